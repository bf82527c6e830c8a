"""Empirical interpolation (Barrault, Maday, Nguyen and Patera, 2004), for the reduced solve alone.

A coefficient is replaced by the combination of its values at a few *samples* μ_j that meets it at as many
*points* x_i. With G_ij = g(x_i, μ_j) = L U, for L with a unit diagonal,

    g(·, μ) ≈ Σ_j c_j(μ) q_j,        c(μ) = L⁻¹ g(x_i, μ),        q = g(·, μ_j) U⁻¹.

The *mode* q_j is what the earlier ones leave of g(·, μ_j), scaled to 1 at x_j. So a new mode changes no old
one. Certificates measure the exact problem, so no choice of samples or points can make a bound wrong.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg.blas import dtrsv

from rbocp.pointwise.coefficient import Coefficient
from rbocp.pointwise.formula import Formula
from rbocp.pointwise.recent import Recent

MAX_MODES = 1000


@dataclass(frozen=True, eq=False)
class Interpolation:
    """The samples and the points of one coefficient."""

    coefficient: Coefficient
    samples: np.ndarray  # [mode, parameter of the formula]
    points: np.ndarray
    iterations: np.ndarray  # per mode, the iteration of the build that has added it

    @classmethod
    def empty(cls, coefficient: Coefficient) -> Self:
        """Return the interpolation without modes."""
        return cls(coefficient, np.zeros((0, len(coefficient.thetas))), *np.zeros((2, 0), np.int64))

    def __len__(self) -> int:
        return len(self.points)

    @property
    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """All that defines it beside its coefficient."""
        return self.samples, self.points, self.iterations

    def extended(self, samples: np.ndarray, points: np.ndarray, iteration: int) -> Self:
        """Return a copy with more modes, or this one if there are none."""
        if not len(points):
            return self
        return replace(
            self,
            samples=np.vstack([self.samples, samples]),
            points=np.concatenate([self.points, points]),
            iterations=np.concatenate([self.iterations, np.full(len(points), iteration)]),
        )

    def after(self, iterations: int) -> Self:
        """Return the interpolation as it was after so many iterations."""
        count = np.searchsorted(self.iterations, iterations, side="right")
        return type(self)(
            self.coefficient, self.samples[:count], self.points[:count], self.iterations[:count]
        )

    @cached_property
    def at_points(self) -> Formula:
        """The coefficient's formula at the points alone."""
        return self.coefficient.formula.at(self.points)

    @cached_property
    @np.errstate(all="ignore")  # A damaged file may have a pivot of zero.
    def factors(self) -> np.ndarray:
        """L and U in one matrix, as LAPACK stores them. The order of the points needs no pivoting."""
        count = len(self)
        factors = np.array([self.at_points(sample) for sample in self.samples]).reshape(count, count).T
        for j in range(count):
            factors[j, j:] -= factors[j, :j] @ factors[:j, j:]
            factors[j + 1 :, j] -= factors[j + 1 :, :j] @ factors[:j, j]
            factors[j + 1 :, j] /= factors[j, j]
        return factors

    @property
    def is_sound(self) -> bool:
        """Whether the factors exist. Only those of a damaged file may not."""
        return bool(np.isfinite(self.factors).all() and self.factors.diagonal().all())

    @cached_property
    def _weights(self) -> Recent[np.ndarray]:
        return Recent(1)

    def weights(self, theta: np.ndarray) -> np.ndarray:
        """Return c(μ), or raise if the coefficient is not finite at a point."""
        parameters = theta[self.coefficient.thetas]

        def compute() -> np.ndarray:
            values = self.coefficient.finite(self.at_points(parameters), theta, self.points)
            return dtrsv(self.factors, values, lower=1, diag=1) if len(self) else values

        return self._weights.get(parameters, compute)

    def add_partials(self, partials: np.ndarray, theta: np.ndarray, weights: np.ndarray) -> None:
        """Add the derivatives of Σ weights · c by each entry of θ."""
        if len(self):
            thetas = self.coefficient.thetas
            at_points = dtrsv(self.factors, weights, lower=1, diag=1, trans=1)
            np.add.at(partials, thetas, self.at_points.gradient(theta[thetas], at_points))


class Modes(NamedTuple):
    """An interpolated `Term`, with the entries that each mode gives, as a basis sees them."""

    interpolation: Interpolation
    scale: int
    entries: np.ndarray  # [mode, ...]

    def weights(self, theta: np.ndarray) -> np.ndarray:
        """Return the number by which each mode is multiplied."""
        return theta[self.scale] * self.interpolation.weights(theta)

    def add_partials(self, partials: np.ndarray, theta: np.ndarray, slopes: np.ndarray) -> None:
        """Add the derivatives of Σ slopes · weights by each entry of θ."""
        partials[self.scale] += slopes @ self.interpolation.weights(theta)
        self.interpolation.add_partials(partials, theta, theta[self.scale] * slopes)

    @property
    def rows(self) -> np.ndarray:
        """The entries, with one row per mode."""
        return self.entries.reshape(len(self.entries), int(np.prod(self.entries.shape[1:])))


class InterpolatedRest(NamedTuple):
    """What stands for an `ExactRest` on a basis, term by term. It visits no part of the mesh."""

    terms: tuple[Modes, ...]

    def __call__(self, theta: np.ndarray) -> np.ndarray:
        """Return the entries."""
        sums = [term.weights(theta).dot(term.rows).reshape(term.entries.shape[1:]) for term in self.terms]
        return sum(sums[1:], sums[0])

    def magnitude(self, theta: np.ndarray) -> np.ndarray:
        """Return the entries' magnitudes. No bound relies on them."""
        return np.abs(self(theta))

    def add_partials(self, partials: np.ndarray, theta: np.ndarray, weights: np.ndarray) -> None:
        """Add the derivatives of Σ weights · entries by each entry of θ."""
        for term in self.terms:
            term.add_partials(partials, theta, term.rows.dot(np.ravel(weights)))
