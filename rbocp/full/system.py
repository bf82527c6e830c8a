"""The full optimality system, on the distributed mesh, with A(μ) factored once.

A Newton step solves (I + A⁻¹H A⁻ᵀM) δy = A⁻¹r_y, symmetric and definite in the M product. It is solved
on a subspace that grows by one residual at a time, at two back-substitutions each: the conjugate gradient
method, except that the subspace does not depend on H and so serves all Newton steps. Where α is so small that
it grows too large, a factorization of the block system picks the directions.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg.lapack import dgesv

from rbocp.control.law import Derivative, Response
from rbocp.discrete.newton import TOLERANCE, Optimum, Start, newton, step_unit
from rbocp.errors import ConvergenceError
from rbocp.full.block import BlockSolver
from rbocp.full.distribution import Distribution
from rbocp.full.solvers import PetscSolver, parallel_package
from rbocp.full.verification import check_residuals
from rbocp.parallel import guarded

# The size of the subspace at which the block system takes over, or without a direct solver, it starts afresh.
MAX_DIRECTIONS = 60
# The relative accuracy of a Newton step, and with the block system. Rough steps waste no directions.
FORCING, STIFF_FORCING = 0.5, 0.02
# Iterates up to this many times the size of the state leave round-off below Newton's tolerance.
OVERSHOOT = 1000
MAX_RERUNS = 4
# Certificates resolve smaller errors on a coarse mesh, and the full solve is what they are checked against.
TOLERANCE_PER_UNKNOWN = 2e-15


def workspace(size: int) -> np.ndarray:
    """Room for the subspace. Fresh pages are slow, so solves share it; pages never used take no memory."""
    return np.empty((4, MAX_DIRECTIONS * size))


class FullSystem:
    """Only the observed part of a state matters until the end, so states hold just those entries."""

    exact, reuse = False, 0.2

    def __init__(
        self, distribution: Distribution, solver: PetscSolver, theta: np.ndarray, memory: np.ndarray
    ) -> None:
        self.distribution, self.solver, self.theta = distribution, solver, theta
        law = distribution.operators.law(theta, [nodal.at(theta) for nodal in distribution.nodal])
        self.respond, self.alpha, self.total = law.respond, law.alpha, distribution.total
        self.f, self.m = distribution.source(theta), distribution.target(theta)
        self.seen, self.M = distribution.observed(theta)
        # Rows: M-orthonormal states Z, the loads M Z, the adjoints P = A⁻ᵀM Z, and H P.
        self.Z, self.W = (
            part[: MAX_DIRECTIONS * len(self.seen)].reshape(MAX_DIRECTIONS, len(self.seen))
            for part in memory[:2]
        )
        self.P, self.HP = memory[2:].reshape(2, MAX_DIRECTIONS, len(self.f))
        self.hessian = np.empty((MAX_DIRECTIONS, MAX_DIRECTIONS))
        self.count, self.stiff, self.scale = 0, False, 0.0
        self.block: BlockSolver | None = None
        self.tolerance = min(TOLERANCE, TOLERANCE_PER_UNKNOWN * max(distribution.operators.size, 10))

    def _solve(self, load: np.ndarray, transposed: bool = False) -> np.ndarray:
        return self.distribution.spread(self.solver.solve(self.distribution.summed(load), transposed))

    def _everywhere(self, observed: np.ndarray) -> np.ndarray:
        load = np.zeros(len(self.f))
        load[self.seen] = observed
        return load

    def solve(self, max_steps: int) -> Optimum:
        self.y = np.zeros(len(self.seen))
        distribution = self.distribution
        try:
            with guarded(distribution.comm):  # The block system can only be destroyed by all ranks.
                p, response, y, steps = self._iterate(np.zeros(len(self.f)), max_steps)
                # Small α can send iterates far out, and their round-off stays behind. Another run sheds it.
                again = float(self.total(np.array(self.peak))) > OVERSHOOT**2 * self.dot(y, y)
                for _ in range(MAX_RERUNS):
                    if not again:
                        break
                    p, response, y, more = self._iterate(p, max_steps)
                    steps += more
                    gap = y[self.seen] - self.y
                    again = self.dot(gap, gap) > 1e-12 * self.dot(y, y)
        finally:
            self._drop_block()
        tracking = self.dot(y, self._everywhere(self.M @ y[self.seen]) / 2 - self.m)
        cost = tracking + float(distribution.operators.offset(self.theta)) + response.penalty
        optimum = Optimum(distribution.gather(y), distribution.gather(p), cost, steps)
        check_residuals(
            distribution.operators,
            self.theta,
            state=optimum.state,
            adjoint=optimum.adjoint,
            load=distribution.gather(distribution.summed(response.load)),
            iterate=distribution.gather(self._everywhere(self.y)),
            solver_tolerance=self.solver.tolerance,
        )
        return optimum

    def _iterate(self, p: np.ndarray, max_steps: int) -> tuple[np.ndarray, Response, np.ndarray, int]:
        """Run Newton's method from the state self.y, linearized at p."""
        adjoint = self._solve(self._everywhere(self.M @ self.y) - self.m, True)
        self.lag: np.ndarray | None = adjoint - p
        self.scale, self.peak = max(self.scale, self.norm(adjoint)), 0.0
        # gap = A⁻¹(f + load − pulled) − y as of the last back-substitution, where pulled = H δp. Solving only
        # for changes since then keeps the round-off of large terms out of small steps.
        self.load, self.pulled, self.gap = -self.f, np.zeros(len(p)), -self.y
        p, _, steps = newton(self, Start(p), max_steps, self.tolerance)
        self.advance(1.0)
        response = self.respond(p, False)
        return p, response, self._solve(self.f + response.load), steps

    def _drop_block(self) -> None:
        if self.block is not None:
            self.block.destroy()
            self.block = None

    def _linearize(self, derivative: Derivative) -> None:
        self.H = derivative
        self._drop_block()
        self.count = k = 0 if self.stiff else self.count
        self.HP[:k] = derivative.apply(np.ascontiguousarray(self.P[:k].T), self.total).T
        self.hessian[:k, :k] = self.total(self.P[:k] @ self.HP[:k].T) + np.eye(k)

    def _grow(self, direction: np.ndarray, weighted: np.ndarray, size: float) -> bool:
        """Add a direction, given with M times it and its squared norm, unless the subspace holds it."""
        k = self.count
        for _ in range(2):
            shares = self.total(self.W[:k] @ direction)
            if shares @ shares < 1e-24 * size:  # As a residual is, up to round-off.
                break
            direction = direction - shares @ self.Z[:k]
            weighted = self.M @ direction
            before, size = size, self.dot(direction, weighted)
            if size > before / 2:
                break
        else:
            return False
        self.Z[k], self.W[k] = direction / math.sqrt(size), weighted / math.sqrt(size)
        self.P[k] = self._solve(self._everywhere(self.W[k]), True)
        self.HP[k] = self.H.apply(self.P[k], self.total)
        self.hessian[k, : k + 1] = self.hessian[: k + 1, k] = self.total(self.P[: k + 1] @ self.HP[k])
        self.hessian[k, k] += 1
        self.count += 1
        return True

    def _best(self, rhs: np.ndarray) -> np.ndarray:
        """The coordinates of the best correction within the subspace."""
        k = self.count
        return dgesv(self.hessian[:k, :k], self.total(rhs))[2] if k else rhs

    def step(self, p: np.ndarray, response: Response) -> np.ndarray:
        if response.derivative is not None:
            self._linearize(response.derivative)
        load = response.load if self.lag is None else response.load - self.H.apply(self.lag, self.total)
        pending, self.load, k = self.pulled + (load - self.load), load, self.count
        c = self._best(self.W[:k] @ self.gap + self.P[:k] @ pending)
        # δp is the sum of `dp` and the combination `coordinates` of P.
        self.dy, dp, pulled, coordinates = (
            c @ self.Z[:k],
            np.zeros(len(p)),
            c @ self.HP[:k],
            np.zeros(MAX_DIRECTIONS),
        )
        coordinates[:k], flushed = c, 0.0
        for _ in range(100 * MAX_DIRECTIONS):
            change = self._solve(pending - pulled)
            self.gap, self.peak = self.gap + change[self.seen], max(self.peak, change @ change)
            pending = self.pulled = pulled
            direction = residual = self.gap - self.dy
            weighted = self.M @ residual
            square = size = self.dot(residual, weighted)
            if self.count == MAX_DIRECTIONS:
                dp, flushed = dp + coordinates @ self.P, self.dot(self.dy, self.M @ self.dy)
                self.count, coordinates[:] = 0, 0.0
                self.stiff = self.solver.direct and parallel_package() is not None
            if self.stiff:
                self.block = self.block or BlockSolver(self.distribution, self.theta, self.H)
                direction = residual + self.block.solve(self._everywhere(weighted))[self.seen]
                weighted = self.M @ direction
                square = self.dot(direction, weighted)
            if square <= 0 or not self._grow(direction, weighted, square):
                step = dp + coordinates[: self.count] @ self.P[: self.count]
                break
            k = self.count
            c = self._best(self.W[:k] @ residual)
            self.dy, pulled = self.dy + c @ self.Z[:k], pulled + c @ self.HP[:k]
            coordinates[:k] += c
            reached = math.sqrt(size / (flushed + coordinates @ coordinates or size))
            if reached <= (STIFF_FORCING if self.stiff else FORCING):
                step = dp + coordinates[:k] @ self.P[:k]
                # What the last step leaves undone stays in the solution.
                length = self.norm(step)
                goal = self.tolerance * step_unit(self, p, response)
                if length > goal or reached * length <= 0.1 * goal:
                    break
        else:
            raise ConvergenceError(
                "Newton's method did not converge: alpha is too small for the iterative solver"
            )
        self.last = step, pulled
        if self.lag is None:
            return step
        self.scale = max(self.scale, self.norm(step))
        return step + self.lag

    def energies(self) -> tuple[float, float]:
        return self.dot(self.dy, self.M @ self.dy), self.dot(*self.last)

    def advance(self, length: float) -> None:
        self.y, self.gap, self.lag = self.y + length * self.dy, self.gap - length * self.dy, None

    def roundoff_scale(self) -> float:
        return self.scale

    def norm(self, p: np.ndarray) -> float:
        return math.sqrt(self.dot(p, self.distribution.lumped * p))

    def dot(self, p: np.ndarray, load: np.ndarray) -> float:
        return float(self.total(p @ load))
