"""The baseline's full problem: a continuous P1 control with a lower bound at the vertices.

    A y = f + B u,    Aᵀp = M₀ y − m,    α M u + Bᵀp = λ,    λ ≥ 0,    u ≥ lower,    λ·(u − lower) = 0.

M is the control's mass matrix at μ, and B its rows at the free vertices. The multiplier is σ = M⁻¹λ.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, cg

import rbocp
from rbocp.certificates.solvers import ScipySolver
from rbocp.control.channel import Rule
from rbocp.control.field import FieldChannel
from rbocp.full.problem import certifier_of, operators_of

MAX_STEPS = 100


class Point(NamedTuple):
    """Nodal values. The state is without its lifting, and the multiplier is λ."""

    control: np.ndarray
    state: np.ndarray
    adjoint: np.ndarray
    multiplier: np.ndarray


class NodalProblem:
    """An rbocp problem with its control discretized."""

    def __init__(self, problem: rbocp.Problem) -> None:
        self.operators = operators_of(problem)
        self.certifier = certifier_of(problem)
        channel = self.operators.channels[0]
        count = len(self.operators.space.points)
        self.reference = self.theta(problem.parameters.reference)
        if not (
            len(self.operators.channels) == 1
            and isinstance(channel, FieldChannel)
            and channel.rule == Rule()
            and set(channel.sides) == {0}
            and len(np.unique(channel.vertices)) == count
            and all(isinstance(self.operators.table.thetas[i], float) for i in channel.bound_thetas)
            and [self.operators.table.thetas[i] for i in channel.gain_thetas] == [1.0]
            and (channel.gains == 1).all()
            and (channel.patch_gains == 1).all()
        ):
            raise ValueError("the baseline takes one control on all cells, with only a fixed lower bound")
        self.channel = channel
        self.lower = np.empty(count)
        self.lower[channel.vertices] = self.reference[channel.bound_thetas] @ channel.bounds

        # A simplex with k vertices has the mass matrix volume (1 + δ_ij) / (k (k + 1)).
        k = channel.cells.shape[1]
        local = (1 + np.eye(k)).ravel() / (k * (k + 1))
        self.masses = []  # one per patch
        for start, stop in zip(channel.patch_cells[:-1], channel.patch_cells[1:], strict=True):
            cells = channel.vertices[channel.cells[start:stop]]
            places = cells.repeat(k, axis=1).ravel(), np.tile(cells, k).ravel()
            entries = np.outer(channel.volumes[start:stop], local).ravel()
            self.masses.append(scipy.sparse.csr_array((entries, places), shape=(count, count)))
        self._factored: dict[bytes, ScipySolver] = {}

    def theta(self, mu: Any) -> np.ndarray:
        """Return the coefficients of the problem's terms at a parameter value."""
        return self.operators.theta(self.operators.box.value(mu))

    def weights(self, theta: np.ndarray) -> np.ndarray:
        """Return the coefficient of each of `masses`."""
        return self.channel.factors(theta)[0]

    def mass(self, theta: np.ndarray) -> ScipySolver:
        """Return a solver for the control's mass matrix M, which it holds as `.matrix`."""
        weights = self.weights(theta)
        if weights.tobytes() not in self._factored:
            matrix = sum(weight * mass for weight, mass in zip(weights, self.masses, strict=True))
            self._factored[weights.tobytes()] = ScipySolver(matrix, True, 2)
        return self._factored[weights.tobytes()]

    def norm(self, theta: np.ndarray, control: np.ndarray) -> float:
        """Return the L2 norm of a control on the physical domain."""
        return math.sqrt(control @ (self.mass(theta).matrix @ control))

    def solve(self, mu: Any) -> Point:
        """Return the optimum, found by the primal-dual active set method."""
        operators = self.operators
        theta = self.theta(mu)
        n = operators.size
        alpha = theta[operators.alpha]
        mass = self.mass(theta).matrix
        stiffness = ScipySolver(operators.stiffness(theta), operators.symmetric, 2)
        observation = operators.observation(theta)
        source = operators.source(theta)
        target = operators.target(theta)

        def evaluate(u: np.ndarray, f: Any = source, m: Any = target) -> Point:
            """Return the state and adjoint of u, with the gradient of the cost as the multiplier."""
            load = mass @ u
            y = stiffness.solve(f + load[:n])
            p = stiffness.solve(observation @ y - m, transposed=True)
            return Point(u, y, p, alpha * load + mass @ np.pad(p, (0, len(u) - n)))

        def minimize(free: np.ndarray) -> Point:
            """Return the optimum with u = lower outside the vertices `free`, and no bound at those."""

            def spread(values: np.ndarray) -> np.ndarray:
                """Extend values at the free vertices by zero."""
                return np.bincount(free, values, len(self.lower))

            if not len(free):
                return at_bound
            shape = len(free), len(free)
            hessian = LinearOperator(shape, lambda v: evaluate(spread(v), 0, 0).multiplier[free], dtype=float)
            inverse = LinearOperator(shape, ScipySolver(mass[free][:, free], True, 2).solve, dtype=float)
            slack, failed = cg(hessian, -at_bound.multiplier[free], rtol=1e-13, M=inverse)
            if failed:
                raise RuntimeError(f"CG did not converge at {mu}")
            return evaluate(self.lower + spread(slack))

        point = at_bound = evaluate(self.lower)
        active = point.multiplier > 0
        for _ in range(MAX_STEPS):
            point = minimize(np.flatnonzero(~active))
            following = np.where(active, point.multiplier > 0, point.control < self.lower)
            if (following == active).all():
                return point._replace(multiplier=np.where(active, point.multiplier, 0.0))
            active = following
        raise RuntimeError(f"the active set did not settle at {mu}")
