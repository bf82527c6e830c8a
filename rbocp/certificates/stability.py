"""The stability constants at any μ, from eigenvalue bounds computed once. See docs/proofs.md."""

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from rbocp.certificates.comparison import Comparison
from rbocp.certificates.inertia import verified_coercivity
from rbocp.control.archive import Reader
from rbocp.control.channel import NONE
from rbocp.control.jit import kernel
from rbocp.discrete.affine import AffineMatrix
from rbocp.discrete.operators import Operators
from rbocp.errors import RbocpError

# A rough bound on β below this share of γ is worth factorizations.
DOUBTFUL = 0.02
# So is, for a system, a bound below this share of the least β at any anchor.
BETWEEN_ANCHORS = 0.1


class StabilityConstants(NamedTuple):
    """The constants of a problem at one parameter, each on its safe side.

    Norms without an index are those of the problem's inner product, or of its control.

    Attributes
    ----------
    coercivity : float
        β, with a(v, v) ≥ β ‖v‖². If it is not positive, no certificate is finite at this parameter.
    continuity : float
        γ, with a(y, v) ≤ γ ‖y‖ ‖v‖.
    control_continuity : float
        κ, with b(u, v) ≤ κ ‖u‖ ‖v‖.
    observation_continuity : float
        C, with ‖v‖_obs ≤ C ‖v‖, where ‖·‖_obs is the norm in the tracking term.
    norm_equivalence : float
        ρ₁, with ρ₁ ‖v‖_H¹ ≤ ‖v‖ and ρ₁ ≤ 1/C. Only the bound "paper" uses it.
    """

    coercivity: float
    continuity: float
    control_continuity: float
    observation_continuity: float
    norm_equivalence: float


@kernel
def _with_one_anchor(
    theta: np.ndarray, anchor: np.ndarray, value: float, low: np.ndarray, high: np.ndarray
) -> float:
    """Return the best `RayleighBound`. It is piecewise linear in t, with corners at 0 and where d_q = 0."""
    best = -np.inf
    for corner in range(-1, len(theta)):
        t = theta[corner] / anchor[corner] if corner >= 0 and theta[corner] * anchor[corner] > 0 else 0.0
        bound = t * value
        for q in range(len(theta)):
            d = theta[q] - t * anchor[q]
            bound += min(d * low[q], d * high[q])
        best = max(best, bound)
    return best


@dataclass(frozen=True)
class RayleighBound:
    """A lower bound on Σ θ_q y_q, where y_q is the Rayleigh quotient of term q at any one vector.

    It is known that low ≤ y ≤ high and anchors·y ≥ values. So for any multipliers t ≥ 0,

        θ·y ≥ t·values + Σ_q min(d_q low_q, d_q high_q),        d = θ − t·anchors.

    With one anchor and low = 0, t = min θ_q/anchor_q gives min-theta. With several, the best t is the dual
    solution of the successive constraint method's linear program; an inexact t costs sharpness only.
    """

    low: np.ndarray
    high: np.ndarray
    anchors: np.ndarray  # [anchor, term]
    values: np.ndarray

    def __call__(self, theta: np.ndarray) -> float:
        """Return the lower bound for the coefficients of these terms."""
        if len(self.values) == 1:
            return _with_one_anchor(theta, self.anchors[0], self.values[0], self.low, self.high)
        t = self._multipliers(theta)
        d = theta - t @ self.anchors
        return float((t @ self.values + np.minimum(d * self.low, d * self.high).sum(axis=1)).max())

    def _multipliers(self, theta: np.ndarray) -> np.ndarray:
        """Return two rows of t to try: the dual solution of the scaled linear program, and zero."""
        from scipy.optimize import linprog

        widths = np.maximum(np.maximum(-self.low, self.high), 1e-300)
        rows = self.anchors * widths
        sizes = np.abs(rows).sum(axis=1)
        size = np.abs(theta * widths).sum() or 1.0
        box = np.column_stack([self.low, self.high]) / widths[:, None]
        result = linprog(theta * widths / size, -rows / sizes[:, None], -self.values / sizes, bounds=box)
        t = np.maximum(-result.ineqlin.marginals, 0) * size / sizes if result.success else 0 * sizes
        return np.array([t, 0 * t])

    @classmethod
    def read(cls, reader: Reader, terms: int) -> Self:
        """Read it from a model file, for a form with this many terms."""
        values = reader.floats("values", None)
        reader.require(len(values), "values", "is empty")
        return cls(
            reader.floats("low", terms),
            reader.floats("high", terms),
            reader.floats("anchors", len(values), terms),
            values,
        )


def _compared_terms(matrix: AffineMatrix) -> int:
    """Return how many factors a `Comparison` of this matrix has."""
    return len(matrix.thetas) + (0 if matrix.rest is None else 2 * len(matrix.rest.terms))


@dataclass(frozen=True)
class Stability:
    """Verified eigenvalue bounds of a problem's terms. `rbocp.full.constants` computes them.

    A term that does not separate counts as the two matrices that comparison.py compares it with.
    """

    coercivity: RayleighBound  # of the symmetric parts of a
    continuity: RayleighBound  # the same, for −θ
    skew: np.ndarray  # per term of a, the norm of its skew part
    observation: RayleighBound  # of the observation's terms, for −θ
    typical: np.ndarray  # the coefficients at which the channels' envelopes were taken
    envelopes: np.ndarray  # [group, channel]: the largest eigenvalue of a group's first envelopes, or 0
    further_envelopes: np.ndarray  # the largest eigenvalue of each envelope that is not its channel's first
    scalars: np.ndarray  # ρ₁ for H¹, and `least_eigenvalue`
    supplied: np.ndarray  # the indices of the problem's own β, γ, κ and ρ₁, for the paper's estimators

    @property
    def least_eigenvalue(self) -> float:
        """A λ with X ≥ λ diag(X)."""
        return float(self.scalars[1])

    def control_continuity(self, operators: Operators, theta: np.ndarray) -> float:
        """Return κ for these coefficients."""
        growths = [channel.growths(theta, self.typical) for channel in operators.channels]
        kappa = math.sqrt((self.envelopes * [own[0] for own in growths]).max(axis=1).sum())
        further = [growth for own in growths for growth in own[1:]]
        return kappa + float(np.sqrt(self.further_envelopes * further).sum()) if further else kappa

    def may_factor(self, operators: Operators) -> bool:
        """Tell whether β may need factorizations although all separates.

        In a slender body that changes its shape, large terms cancel, and an anchor proves little far from it.
        """
        return operators.space.element.components > 1 and len(self.coercivity.values) > 1

    def at(self, operators: Operators, theta: np.ndarray, kappa: float | None = None) -> StabilityConstants:
        """Return the constants for these coefficients. `kappa` is κ, if that is known."""
        of_a = Comparison(operators.stiffness, operators, theta, self.least_eigenvalue)
        of_observation = Comparison(operators.observation, operators, theta, self.least_eigenvalue)
        C = math.sqrt(max(-of_observation.lower(self.observation, -1), 0.0))
        beta = of_a.lower(self.coercivity)
        gamma = -of_a.lower(self.continuity, -1) + float(of_a.magnitudes() @ self.skew)
        if operators.stiffness.rest is not None and beta <= DOUBTFUL * gamma * of_a.is_rough:
            beta = max(beta, verified_coercivity(operators, theta))
        elif self.may_factor(operators) and beta < BETWEEN_ANCHORS * self.coercivity.values.min():
            with suppress(RbocpError):  # Where a is not coercive, the certificate is infinite.
                beta = max(beta, verified_coercivity(operators, theta))
        return StabilityConstants(
            coercivity=beta,
            continuity=max(gamma, beta),  # Only an edited file can put γ below β.
            control_continuity=self.control_continuity(operators, theta) if kappa is None else kappa,
            observation_continuity=C,
            norm_equivalence=1 / max(1 / float(self.scalars[0]), C),
        )

    def for_paper(self, theta: np.ndarray, computed: StabilityConstants) -> StabilityConstants:
        """Put the constants that the problem supplies in place of the computed ones."""
        names = ("coercivity", "continuity", "control_continuity", "norm_equivalence")
        pairs = zip(names, self.supplied, strict=True)
        return computed._replace(**{name: float(theta[index]) for name, index in pairs if index != NONE})

    @classmethod
    def read(cls, reader: Reader, operators: Operators) -> Self:
        """Read it from a model file, for this problem."""
        terms = _compared_terms(operators.stiffness)
        scalars = reader.floats("scalars", 2)
        envelopes = reader.floats("envelopes", None, len(operators.channels))
        typical = reader.floats("typical", "thetas")
        further = np.zeros(0)
        if reader.version >= 4:
            counts = (
                len(channel.growths(operators.reference, typical)) - 1 for channel in operators.channels
            )
            further = reader.floats("further_envelopes", sum(counts))
        is_positive = (scalars > 0).all() and (envelopes >= 0).all() and (further >= 0).all()
        reader.require(is_positive, "scalars", "or envelopes is not positive")
        return cls(
            coercivity=RayleighBound.read(reader.within("coercivity"), terms),
            continuity=RayleighBound.read(reader.within("continuity"), terms),
            skew=reader.floats("skew", terms),
            observation=RayleighBound.read(
                reader.within("observation"), _compared_terms(operators.observation)
            ),
            typical=typical,
            envelopes=envelopes,
            further_envelopes=further,
            scalars=scalars,
            supplied=reader.indices("supplied", "thetas", 4, least=NONE),
        )
