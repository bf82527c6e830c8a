"""Bound a matrix's terms that do not separate by fixed matrices, so that the usual constants cover them.

Such a term is S(g), linear in the values of its coefficient g. It is compared with R = S(g₀), the term at the
reference parameter, and with its *envelope* E, for which |vᵀS(δ) v| ≤ max |δ| · vᵀE v. For any number t,

    t R + low · E  ≤  S(g)  ≤  t R + high · E,

where [low, high] holds ±(g − t g₀). If the coefficient has a `sign`, then E = sign · S(1), and it need
only hold sign · (g − t g₀). With t = min g/g₀ that is min-theta, point by point. See docs/proofs.md.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from rbocp.discrete.affine import AffineMatrix
from rbocp.discrete.operators import Operators
from rbocp.pointwise.coefficient import Coefficient

# Where the coefficient at the reference parameter varies by more than this, ratios may be a poor choice.
CONTRAST = 1e6
# The error of an assembled entry, as a share of the magnitudes in its row.
ROUNDOFF = 1e-13

_references: WeakKeyDictionary[Coefficient, np.ndarray] = WeakKeyDictionary()


class _Choice(NamedTuple):
    """The factors of R and E in a lower and in an upper bound of one term."""

    lower: tuple[float, float]
    upper: tuple[float, float]


def _by_ratios(h: np.ndarray, h0: np.ndarray) -> _Choice:
    """Choose t as the least and the largest ratio, where h0 is positive. Both come with their sign."""
    positive = h0 > 1e-30 * h0.max()
    if positive.all():
        ratios = h / h0
        return _Choice((ratios.min(), 0.0), (ratios.max(), 0.0))
    ratios = h[positive] / h0[positive]
    least, most = ratios.min(), ratios.max()
    h, h0 = h[~positive], h0[~positive]
    return _Choice((least, (h - least * h0).min(initial=0.0)), (most, (h - most * h0).max(initial=0.0)))


def _choices(coefficient: Coefficient, theta: np.ndarray, reference: np.ndarray) -> list[_Choice]:
    """Return the comparisons of one term that are worth trying."""
    if coefficient not in _references:
        _references[coefficient] = (coefficient.sign or 1) * coefficient.deciding(reference)
    h0 = _references[coefficient]
    h = (coefficient.sign or 1) * coefficient.deciding(theta)
    choices = [_by_ratios(h, h0)] if coefficient.sign and h0.max() > 0 else []
    if choices and CONTRAST * h0.min() > h0.max():
        return choices
    for t in (1.0, 0.0):
        gaps = h - t * h0
        low, high = (gaps.min(), gaps.max()) if coefficient.sign else np.abs(gaps).max() * np.array([-1, 1])
        choices.append(_Choice((t, low), (t, high)))
    return choices


class Comparison:
    """A matrix at one μ, as factors of its separable terms, and then of R and E for each other term.

    X ≥ `least` · diag(X) is known of the inner product. Only a matrix with a rest takes a pass over the mesh.
    """

    def __init__(self, matrix: AffineMatrix, operators: Operators, theta: np.ndarray, least: float) -> None:
        self._separable = theta[matrix.thetas]
        self._theta = theta
        self._coefficients = matrix.coefficients
        self._choices = [_choices(each, theta, operators.reference) for each in self._coefficients]
        self._roundoff = 0.0
        if matrix.rest is not None:
            sizes = matrix.with_values(matrix.rest.magnitude(theta))
            rows = (sizes.sum(axis=0) + sizes.sum(axis=1)) / 2
            self._roundoff = ROUNDOFF * float((rows / operators.product_diagonal).max()) / least

    @property
    def is_rough(self) -> bool:
        """Whether a term enters as a perturbation, whose bound falls to zero before the true value."""
        return any(len(choices) > 1 for choices in self._choices)

    def lower(self, bound: Callable[[np.ndarray], float], sign: int = 1) -> float:
        """Bound the Rayleigh quotient of sign · matrix from below, given such a `bound` for any factors."""
        if not self._choices:
            return bound(sign * self._separable)
        options = [[choice.lower if sign > 0 else choice.upper for choice in own] for own in self._choices]

        def with_factors(chosen: Sequence[tuple[float, float]]) -> float:
            return bound(sign * np.concatenate([self._separable, *chosen]))

        chosen = [own[0] for own in options]
        for index, own in enumerate(options):
            if len(own) > 1:
                chosen = max(
                    ([*chosen[:index], pair, *chosen[index + 1 :]] for pair in own), key=with_factors
                )
        return with_factors(chosen) - self._roundoff

    def magnitudes(self) -> np.ndarray:
        """Return the factors for the norms of the terms' skew parts. That of E stands for its whole term."""
        sizes = (
            (0.0, 0.0 if c.symmetric else np.abs(c.deciding(self._theta)).max()) for c in self._coefficients
        )
        return np.concatenate([np.abs(self._separable), *sizes])
