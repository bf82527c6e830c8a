"""Finitely many actuators: U = Rᵐ with the Euclidean norm, and b(u, v) = Σ u_i b_i(v).

This is the example to copy for a new kind of control. It has one class for each step of channel.py:

1. `ActuatorChannel` is the `Channel`: the data for all μ, as the arrays that a model file stores.
2. `ActuatorRows` is both its `Nodal` and its `Projection`: the data in the coordinates of the adjoint.
3. `ActuatorIntegrator` is every integrator: the data at one μ. Its `moments` is the heart of a kind.
4. `ActuatorTests` is its `Sketched`: the data for the further test functions of the certificate "sketch".

A kind inherits from none of these protocols. List its channel in kinds.py; mypy then reports what it lacks.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple

import numpy as np

from rbocp.control.archive import Reader, arrays_of
from rbocp.control.channel import NONE, Layout, Moments, Partials, Rule, Support, Tested, VectorPart
from rbocp.control.law import SUMMED
from rbocp.control.mesh import Mesh
from rbocp.control.regimes import SUMS, pointwise
from rbocp.errors import RbocpError
from rbocp.pointwise.interpolation import InterpolatedRest
from rbocp.pointwise.terms import ExactRest


@dataclass(frozen=True)
class ActuatorChannel:
    """The actuators of one control. Each form b_i(μ) is the sum of θ(μ) · form over the terms that i owns."""

    kind: ClassVar[str] = "actuators"

    rule: Rule
    forms: np.ndarray  # [term, degree of freedom]
    thetas: np.ndarray  # per term, the index of its coefficient in θ
    owners: np.ndarray  # per term, its actuator
    bound_thetas: np.ndarray  # [lower or upper, actuator]: an index into θ, or NONE for no bound
    project: Callable[[np.ndarray], np.ndarray] | None = None  # a user's projection, in place of bounds
    rests: Mapping[str, ExactRest] = field(default_factory=dict)

    @property
    def count(self) -> int:
        """The number m of actuators."""
        return self.bound_thetas.shape[1]

    # The data at one μ.

    def rest_sizes(self) -> dict[str, int]:
        """Return no names, since the forms must separate."""
        return {}

    def frozen(self, theta: np.ndarray, one: int) -> ActuatorChannel:
        """Return this channel, which has no rests."""
        return self

    def coefficients(self) -> list[int]:
        """Return the indices into θ of the rule, the terms and the bounds."""
        return [*self.rule, *self.thetas, *self.bound_thetas.ravel()]

    def bounds(self, theta: np.ndarray) -> np.ndarray:
        """Return the bounds as [lower or upper, actuator]. They are infinite where there is none."""
        return np.where(self.bound_thetas == NONE, [[-np.inf], [np.inf]], theta[self.bound_thetas])

    def check(self, theta: np.ndarray) -> None:
        """Raise if an actuator's lower bound is above its upper bound."""
        lower, upper = self.bounds(theta)
        for i in np.flatnonzero(lower > upper):
            raise RbocpError(
                f"the lower bound {lower[i]:g} of actuator {i} is above its upper bound {upper[i]:g}"
            )

    # For the full and the reduced solve.

    def reach(self, owned: np.ndarray) -> np.ndarray:
        """Return nothing, since a process applies the forms to its own degrees of freedom."""
        return np.zeros(0, np.int32)

    def nodal(self, layout: Layout) -> ActuatorRows:
        """Return the terms on the unknowns that this process owns, so that a sum counts each once."""
        mine = (layout.dofs < layout.size) & (True if layout.owned is None else layout.owned)
        rows = np.zeros((len(self.forms), layout.size))
        rows[:, layout.dofs[mine]] = self.forms[:, mine]
        return ActuatorRows(self, rows, layout.total)

    def projection(self, rests: Mapping[str, InterpolatedRest]) -> ActuatorRows:
        """Return the terms on an empty basis. Every process holds the whole basis, so nothing is summed."""
        return ActuatorRows(self, self.forms[:, :0], total=np.asarray)

    def projection_size(self, dimension: int, unknowns: int, modes: int) -> int:
        """Return the size of the largest arrays that `ActuatorRows.at` makes."""
        return self.count * (len(self.forms) + unknowns)

    # For the gradient of the optimal cost.

    def partials(
        self,
        integrator: ActuatorIntegrator,
        p: np.ndarray,
        scale: float,
        shift: float,
        threshold: float,
    ) -> Partials:
        """Differentiate the energy by each term's coefficient, and by each bound that holds its actuator."""
        t = scale * (integrator.forms @ p) + shift
        u = integrator.control(t, threshold)
        by_terms = -scale * u[self.owners] * (integrator.terms @ p)
        shrunk = t - np.clip(t, -threshold, threshold)
        held = np.array([shrunk < u, shrunk > u]) & (self.bound_thetas != NONE)
        multipliers = u - t + threshold * np.sign(u)
        thetas = np.concatenate([self.thetas, self.bound_thetas[held]])
        return Partials(
            u @ u, np.abs(u).sum(), thetas, np.concatenate([by_terms, multipliers[held.nonzero()[1]]])
        )

    # For the constant κ of the certificates. By Cauchy–Schwarz, with the sums over the terms q of actuator i,
    #     b_i(v)² ≤ Σ (θ_q / typical_q)² · Σ (typical_q form_q(v))².

    def envelopes(self, layout: Layout, typical: np.ndarray) -> list[Moments]:
        """Return the operator of the second sum, over all terms."""
        factors = typical[self.thetas, None] * self.nodal(layout).rows
        return [Moments(np.zeros(layout.size), np.zeros(SUMS), factors=factors)]

    def growths(self, theta: np.ndarray, typical: np.ndarray) -> list[float]:
        """Return the first sum, for the actuator that makes it largest."""
        squared_ratios = (theta[self.thetas] / typical[self.thetas]) ** 2
        return [float(np.bincount(self.owners, weights=squared_ratios, minlength=1).max())]

    # For pictures and for the model file.

    def support(self) -> Support:
        """Return the size of each actuator's load at each degree of freedom."""
        loads = np.zeros((self.count, self.forms.shape[1]))
        np.add.at(loads, self.owners, np.abs(self.forms))
        return Support(loads=loads)

    def check_storable(self) -> None:
        """Raise if the user gave a projection, which is code."""
        if self.project is not None:
            raise RbocpError(
                "a model whose actuators have their own projection cannot be saved, because a model file "
                "holds no code; bounds, a radius and a budget can be saved"
            )

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the fields that are arrays, for the model file."""
        return {name: array for name, array in arrays_of(self).items() if name not in ("project", "rests")}

    @classmethod
    def read(cls, reader: Reader) -> ActuatorChannel:
        """Rebuild the channel from a model file, checking every shape and index."""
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
    """The terms in the coordinates of the adjoint: the unknowns of one process, or a reduced basis."""

    channel: ActuatorChannel
    rows: np.ndarray  # [term, coordinate]
    total: Callable[[np.ndarray], np.ndarray]  # sums an array over the processes that share the coordinates

    def extended(self, vectors: np.ndarray) -> ActuatorRows:
        """Return a copy with a further column for each new basis vector."""
        return replace(self, rows=np.hstack([self.rows, self.channel.forms @ vectors.T]))

    def at(self, theta: np.ndarray, dimension: int | None = None) -> ActuatorIntegrator:
        """Sum each actuator's terms with these coefficients, on the first `dimension` coordinates or all."""
        channel = self.channel
        mixing = np.zeros((channel.count, len(self.rows)))
        mixing[channel.owners, np.arange(len(self.rows))] = theta[channel.thetas]
        terms = self.rows[:, :dimension]
        return ActuatorIntegrator(mixing @ terms, terms, channel.bounds(theta), channel.project, self.total)

    def width(self, dimension: int) -> int:
        """Return the dimension itself."""
        return dimension

    def roughly_at(self, theta: np.ndarray, dimension: int) -> ActuatorIntegrator:
        """Return the exact integrator, which is cheap as it is."""
        return self.at(theta, dimension)

    def compiled(self, thetas: np.ndarray, alphas: np.ndarray, dimension: int) -> None:
        """Return None, so that a sweep solves row by row."""

    def sketched(self, functions: np.ndarray, dimension: int) -> ActuatorTests:
        """Return the terms' values at these test functions."""
        return ActuatorTests(replace(self, rows=self.channel.forms @ functions))


class ActuatorTests(NamedTuple):
    """The terms, with further test functions for their coordinates."""

    terms: ActuatorRows

    def at(self, theta: np.ndarray, integrator: ActuatorIntegrator) -> ActuatorIntegrator:
        """Return the integrator, with each actuator's values at the test functions added."""
        return integrator._replace(tests=self.terms.at(theta).forms)


class ActuatorIntegrator(NamedTuple):
    """The actuators at one μ. The control is u = P(shrink(t, threshold)), for t = scale·B*p + shift."""

    forms: np.ndarray  # [actuator, coordinate]: the matrix of B*
    terms: np.ndarray  # [term, coordinate]: what `forms` are summed from
    bounds: np.ndarray  # [lower or upper, actuator]
    project: Callable[[np.ndarray], np.ndarray] | None
    total: Callable[[np.ndarray], np.ndarray]
    tests: np.ndarray = np.zeros((0, 0))  # [actuator, test function], if it is sketched

    def moments(
        self, p: np.ndarray, scale: float, shift: float, threshold: float, derivative: bool
    ) -> Moments:
        """Return the load B u and the sums of u, and if asked the derivative. Here an integral is a sum."""
        t = scale * self.total(self.forms @ p) + shift
        u = self.control(t, threshold)
        load = u @ self.forms
        # χ marks the entries that follow t: those that neither the L1 cost nor a bound holds.
        shrunk = t - np.clip(t, -threshold, threshold)
        free = (np.abs(t) >= threshold) & (u == shrunk) & (self.bounds[0] < self.bounds[1])
        sums = np.array([u @ u, u.sum(), np.abs(u).sum(), free.sum(), u[free] @ u[free]])
        if not derivative:
            return Moments(load, sums)
        # B χ B* = factors.T @ factors has a low rank, so it is never formed on the mesh.
        factors = self.forms[free] if self.project is None else self._root_of_slope(t) @ self.forms
        return Moments(load, sums, free=np.array([free, free * u]) @ self.forms, factors=factors)

    def tested(self, p: np.ndarray, scale: float, shift: float, threshold: float) -> Tested:
        """Return the load on the test functions. A bound is one number, so nothing cancels in it."""
        return Tested(self.control(scale * (self.forms @ p) + shift, threshold) @ self.tests)

    def rough(self) -> ActuatorIntegrator:
        """Return this integrator, which is cheap as it is."""
        return self

    def load_roundoff(self, p: np.ndarray, scale: float, shift: float, threshold: float) -> None:
        """Return None: an entry of the load is a short sum, like those of f."""

    def square(self, p: np.ndarray) -> float:
        """Return ‖B*p‖²."""
        return float((self.total(self.forms @ p) ** 2).sum())

    def roundoff(self, p: np.ndarray, scale: float) -> float:
        """Bound the rounding in P. A user's projection may cancel digits of t, which is huge at small α."""
        return 0.0 if self.project is None else SUMMED * abs(scale) * self.square(p) ** 0.5

    def part(self, p: np.ndarray, scale: float, shift: float, threshold: float, mesh: Mesh) -> VectorPart:
        """Return the control as users see it. `p` is the whole adjoint, so nothing is communicated."""
        t = scale * (self.forms @ p) + shift
        u = self.control(t, threshold)
        active = np.select([u == self.bounds[0], u == self.bounds[1], np.abs(t) < threshold], [-1, 1, 2], 0)
        return VectorPart(u, active, self.bounds)

    def control(self, t: np.ndarray, threshold: float) -> np.ndarray:
        """Return u, by clipping or by the user's projection, which comes with no L1 cost."""
        if self.project is None:
            return pointwise(t, self.bounds[0], self.bounds[1], threshold)
        u = np.array(self.project(t.copy()), dtype=float)
        if u.shape != t.shape or not np.isfinite(u).all():
            raise RbocpError(f"the projection must return {len(t)} finite numbers, got {u!r}")
        return u

    def _root_of_slope(self, t: np.ndarray) -> np.ndarray:
        """Return R such that RᵀR is the derivative of the user's projection at t, by central differences."""
        h = 1e-7 * (np.abs(t).max() or 1.0)
        changes = np.array([self.control(t + e, 0.0) - self.control(t - e, 0.0) for e in h * np.eye(len(t))])
        # The derivative of a projection is symmetric, with eigenvalues between 0 and 1.
        values, vectors = np.linalg.eigh((changes + changes.T) / (4 * h))
        return np.sqrt(np.clip(values, 0, 1))[:, None] * vectors.T
