"""Finitely many actuators: U = Rᵐ with the Euclidean norm, and b(u, v) = Σ u_i b_i(v)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import ClassVar, NamedTuple

import numpy as np

from rbocp.control.archive import Reader
from rbocp.control.channel import NONE, Layout, Moments, Rule, Support, VectorPart
from rbocp.control.cutting import SUMS
from rbocp.control.field_function import pointwise
from rbocp.control.law import SUMMED
from rbocp.control.mesh import Mesh
from rbocp.errors import RbocpError


@dataclass(frozen=True)
class ActuatorChannel:
    kind: ClassVar[str] = "actuators"

    rule: Rule
    forms: np.ndarray  # [term, vertex]: b_i is the sum of θ·form over the terms that i owns
    thetas: np.ndarray
    owners: np.ndarray
    bound_thetas: np.ndarray  # [lower or upper, actuator]
    project: Callable[[np.ndarray], np.ndarray] | None = None

    def coefficients(self) -> list[int]:
        return [*self.rule, *self.thetas, *self.bound_thetas.ravel()]

    def bounds(self, theta: np.ndarray) -> np.ndarray:
        return np.where(self.bound_thetas == NONE, [[-np.inf], [np.inf]], theta[self.bound_thetas])

    def check(self, theta: np.ndarray) -> None:
        lower, upper = self.bounds(theta)
        for i in np.flatnonzero(lower > upper):
            raise RbocpError(
                f"the lower bound {lower[i]:g} of actuator {i} is above its upper bound {upper[i]:g}"
            )

    def nodal(self, layout: Layout) -> ActuatorRows:
        mine = (layout.dofs < layout.size) & (True if layout.owned is None else layout.owned)
        rows = np.zeros((len(self.forms), layout.size))
        rows[:, layout.dofs[mine]] = self.forms[:, mine]
        return ActuatorRows(self, rows, layout.total)

    def projection(self) -> ActuatorRows:
        return ActuatorRows(self, self.forms[:, :0], np.asarray)

    def envelope(self, layout: Layout, theta: np.ndarray) -> Moments:
        factors = theta[self.thetas, None] * self.nodal(layout).rows
        return Moments(np.zeros(layout.size), np.zeros(SUMS), factors=factors)

    def growth(self, theta: np.ndarray, typical: np.ndarray) -> float:
        return float(np.bincount(self.owners, (theta[self.thetas] / typical[self.thetas]) ** 2, 1).max())

    def projection_size(self, dimension: int, unknowns: int) -> int:
        return self.bound_thetas.shape[1] * (len(self.forms) + unknowns)

    def support(self) -> Support:
        loads = np.zeros((self.bound_thetas.shape[1], self.forms.shape[1]))
        np.add.at(loads, self.owners, np.abs(self.forms))
        return Support(loads=loads)

    def check_storable(self) -> None:
        if self.project is not None:
            raise RbocpError(
                "a model whose actuators have their own projection cannot be saved, because a model file "
                "holds no code; bounds, a radius and a budget can be saved"
            )

    def arrays(self) -> dict[str, np.ndarray]:
        return {f.name: np.asarray(getattr(self, f.name)) for f in fields(self) if f.name != "project"}

    @classmethod
    def read(cls, reader: Reader) -> ActuatorChannel:
        thetas = reader.indices("thetas", "thetas", None)
        bound_thetas = reader.indices("bound_thetas", "thetas", 2, None, least=NONE)
        return cls(
            rule=Rule(*reader.indices("rule", "thetas", 3, least=NONE).tolist()),
            forms=reader.floats("forms", len(thetas), "dofs"),
            thetas=thetas,
            owners=reader.indices("owners", bound_thetas.shape[1], len(thetas)),
            bound_thetas=bound_thetas,
        )


@dataclass(frozen=True)
class ActuatorRows:
    """The terms in some coordinates, nodal or reduced."""

    channel: ActuatorChannel
    rows: np.ndarray
    total: Callable[[np.ndarray], np.ndarray]

    def extended(self, vectors: np.ndarray) -> ActuatorRows:
        return replace(self, rows=np.hstack([self.rows, self.channel.forms @ vectors.T]))

    def at(self, theta: np.ndarray, dimension: int | None = None) -> ActuatorIntegrator:
        channel = self.channel
        mixing = np.zeros((channel.bound_thetas.shape[1], len(self.rows)))
        mixing[channel.owners, np.arange(len(self.rows))] = theta[channel.thetas]
        return ActuatorIntegrator(
            mixing @ self.rows[:, :dimension], channel.bounds(theta), channel.project, self.total
        )


class ActuatorIntegrator(NamedTuple):
    forms: np.ndarray
    bounds: np.ndarray
    project: Callable[[np.ndarray], np.ndarray] | None
    total: Callable[[np.ndarray], np.ndarray]

    def _values(self, t: np.ndarray, lam: float) -> np.ndarray:
        if self.project is None:
            return pointwise(t, self.bounds[0], self.bounds[1], lam)
        u = np.array(self.project(t.copy()), dtype=float)
        if u.shape != t.shape or not np.isfinite(u).all():
            raise RbocpError(f"the projection must return {len(t)} finite numbers, got {u!r}")
        return u

    def _root_of_slope(self, t: np.ndarray) -> np.ndarray:
        """R with RᵀR the derivative of a user's projection, from differences. It only steers Newton."""
        h = 1e-7 * (np.abs(t).max() or 1.0)
        slope = np.array([self._values(t + e, 0.0) - self._values(t - e, 0.0) for e in h * np.eye(len(t))])
        values, vectors = np.linalg.eigh((slope + slope.T) / (4 * h))
        return np.sqrt(np.clip(values, 0, 1))[:, None] * vectors.T

    def moments(self, p: np.ndarray, scale: float, shift: float, lam: float, derivative: bool) -> Moments:
        t = scale * self.total(self.forms @ p) + shift
        u = self._values(t, lam)
        free = (np.abs(t) >= lam) & (u == t - np.clip(t, -lam, lam)) & (self.bounds[0] < self.bounds[1])
        sums = np.array([u @ u, u.sum(), np.abs(u).sum(), free.sum(), u[free] @ u[free]])
        if not derivative:
            return Moments(u @ self.forms, sums)
        factors = self.forms[free] if self.project is None else self._root_of_slope(t) @ self.forms
        return Moments(u @ self.forms, sums, np.array([free, free * u]) @ self.forms, factors=factors)

    def square(self, p: np.ndarray) -> float:
        return float((self.total(self.forms @ p) ** 2).sum())

    def roundoff(self, p: np.ndarray, scale: float) -> float:
        """A user's projection may cancel digits of its argument, which is huge at small α."""
        return 0.0 if self.project is None else SUMMED * abs(scale) * self.square(p) ** 0.5

    def part(self, p: np.ndarray, scale: float, shift: float, lam: float, mesh: Mesh) -> VectorPart:
        t = scale * (self.forms @ p) + shift
        u = self._values(t, lam)
        active = np.select([u == self.bounds[0], u == self.bounds[1], np.abs(t) < lam], [-1, 1, 2], 0)
        return VectorPart(u, active, self.bounds)
