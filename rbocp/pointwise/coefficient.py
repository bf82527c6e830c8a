"""A coefficient g(x, μ) that does not separate, at the quadrature points of some cells, facets or vertices.

Those are its *entities*. What g multiplies is, on each, a polynomial times one of a few *factors* c(x). So
integrals need only the *moments*

    moments[factor, entity, k] = Σ_point g[entity, point] · factors[factor, entity, point] · shapes[point, k],

where `shapes` are the rule's weights times a basis of those polynomials. The first factor is 1, and is not
stored. A conductivity has one moment per cell, which is its mean.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from rbocp.errors import RbocpError
from rbocp.pointwise.formula import Formula
from rbocp.pointwise.recent import Recent


@dataclass(frozen=True, eq=False)
class Coefficient:
    """A formula whose points go entity by entity, and the way from its values to its moments."""

    formula: Formula
    thetas: np.ndarray  # per parameter of the formula, its index in θ
    factors: np.ndarray  # [factor, entity, point]
    shapes: np.ndarray  # [point, k]
    centres: np.ndarray  # [entity, coordinate], on the mesh as given
    label: str  # what messages call it
    # Of one in a bilinear form, what is known of the rest of the integrand at every point:
    sign: int = 0  # 1 or −1 if that is symmetric and semidefinite, with weights that are not negative
    symmetric: bool = False

    @classmethod
    def at_points(cls, formula: Formula, thetas: np.ndarray, points: np.ndarray, label: str) -> Self:
        """Return the coefficient whose moments are its values at these points."""
        return cls(formula, thetas, np.zeros((0, len(points), 1)), np.ones((1, 1)), points, label)

    @property
    def moment_shape(self) -> tuple[int, int, int]:
        """The numbers of factors, entities and polynomials. Moments are this array, flattened."""
        return len(self.factors) + 1, len(self.centres), self.shapes.shape[1]

    @cached_property
    def _values(self) -> Recent[np.ndarray]:
        return Recent(1)

    def values(self, theta: np.ndarray) -> np.ndarray:
        """Return g at all points, or raise if it is not finite."""
        parameters = theta[self.thetas]
        return self._values.get(parameters, lambda: self.finite(self.formula(parameters), theta))

    def finite(self, values: np.ndarray, theta: np.ndarray, points: np.ndarray | None = None) -> np.ndarray:
        """Return the values at these points, by default all, or raise if one is not finite."""
        if not np.isfinite(values).all():
            first = int(np.isfinite(values).argmin())
            point = first if points is None else int(points[first])
            raise RbocpError(f"{self.label} is NaN or infinite {self.place(theta, point)}")
        return values

    def near(self, point: int) -> str:
        """Say, for a message, where a point lies."""
        return "near x = (" + ", ".join(f"{x:.4g}" for x in self.centres[point // len(self.shapes)]) + ")"

    def place(self, theta: np.ndarray, point: int) -> str:
        """Say that, and which values the coefficient's parameters have."""
        values = zip(self.formula.names, theta[self.thetas], strict=True)
        return f"{self.near(point)} at " + ", ".join(f"{name}={value:g}" for name, value in values)

    def moments(self, values: np.ndarray) -> np.ndarray:
        """Return the moments of any values at the points."""
        values = values.reshape(len(self.centres), len(self.shapes))
        rows = [values @ self.shapes, *((values * factor) @ self.shapes for factor in self.factors)]
        return np.concatenate(rows).ravel()

    def deciding(self, theta: np.ndarray) -> np.ndarray:
        """Return the numbers on which alone integrals depend: a mean per entity if that does, or else g.

        With a `sign`, an integral of a square is a sum of these times numbers of that sign.
        """
        values = self.values(theta)
        return self.moments(values) / self.shapes.sum() if self.moment_shape[::2] == (1, 1) else values

    def add_partials(self, partials: np.ndarray, theta: np.ndarray, weights: np.ndarray) -> None:
        """Add the derivatives of Σ weights · moments by each entry of θ."""
        plain, *others = weights.reshape(self.moment_shape) @ self.shapes.T
        at_points = sum((factor * other for factor, other in zip(self.factors, others, strict=True)), plain)
        np.add.at(partials, self.thetas, self.formula.gradient(theta[self.thetas], at_points.ravel()))

    def on(self, entities: np.ndarray) -> Self:
        """Return the coefficient on these entities, which may repeat."""
        count = len(self.shapes)
        formula = self.formula.at((entities[:, None] * count + np.arange(count)).ravel())
        return replace(
            self, formula=formula, factors=self.factors[:, entities], centres=self.centres[entities]
        )

    def times(self, other: Self) -> Self:
        """Return the product with a coefficient that has one point on each of as many entities."""
        formula = self.formula.times(other.formula.at(np.arange(len(self.centres)).repeat(len(self.shapes))))
        names = self.formula.names + other.formula.names
        indices = dict(zip(names, [*self.thetas, *other.thetas], strict=True))
        thetas = np.array([indices[name] for name in formula.names], np.int64)
        return replace(self, formula=formula, thetas=thetas, sign=0, symmetric=False)


def blame(coefficients: Sequence[Coefficient], theta: np.ndarray, with_parameters: bool = False) -> str:
    """Say where a coefficient takes the wrong sign, to follow the words that a form is not coercive.

    One with no `sign` is named where it is largest. If there is nothing to say, the text is empty.
    """
    for coefficient in sorted(coefficients, key=lambda each: not each.sign):
        values = coefficient.values(theta)
        point = int((coefficient.sign * values if coefficient.sign else -np.abs(values)).argmin())
        if coefficient.sign * values[point] <= 0:
            place = coefficient.place(theta, point) if with_parameters else coefficient.near(point)
            return f": {coefficient.label} is {values[point]:.3g} {place}"
    return ""
