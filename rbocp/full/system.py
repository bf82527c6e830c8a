"""The full optimality system (Theorem 2.1), on the distributed mesh, with A(μ) factored once.

`FullSystem` is the linear algebra that `rbocp.discrete.newton` needs for

    A y = f + load(p),        Aᵀp = M y − m,        with H = −d(load)/dp.

Steps are solved on a growing `Subspace`, at two back-substitutions per direction. Where α is so small that it
fills up, a factorization of the block system picks better directions. Where A is too large to factor,
a small α is handed over to `AllAtOnceSystem`.
"""

import math
from contextlib import suppress
from functools import partial

import numpy as np

from rbocp.control.law import Response
from rbocp.discrete.newton import TOLERANCE, Optimum, Start, newton, step_unit
from rbocp.errors import ConvergenceError
from rbocp.full.all_at_once import AllAtOnceSystem
from rbocp.full.block import BlockSolver
from rbocp.full.distribution import Distribution
from rbocp.full.seminorm import Direction, Seminorm
from rbocp.full.solvers import PetscSolver, parallel_package
from rbocp.full.subspace import Step, Subspace
from rbocp.full.verification import check_residuals
from rbocp.parallel import guarded, on_root

# The relative accuracy of a Newton step, without and with the block system. Rough steps waste no directions.
FORCING = 0.5
STIFF_FORCING = 0.02
# Iterates up to this many times the size of the state leave round-off below Newton's tolerance.
OVERSHOOT = 1000
MAX_RERUNS = 4
# Certificates resolve smaller errors on a coarse mesh, and the full solve is what they are checked against.
TOLERANCE_PER_UNKNOWN = 2e-15
# With GAMG, a fresh start with `AllAtOnceSystem` pays once the subspace shows so many eigenvalues above
# STIFF, or has so many directions. A few large eigenvalues cost it only a direction each.
STIFF = 10.0
HANDOVER_EIGENVALUES = 4
HANDOVER_DIRECTIONS = 25


class _TooStiffError(Exception):
    """Ends the steps on the subspace, on all ranks at once."""


class FullSystem:
    """The system at one μ. Only the observed part of a state matters until the end, so `y` holds just that.

    The state equation's residual is kept as

        gap = A⁻¹(f + load − load_drop) − y,

    where `load_drop` is a recent H δp. It is updated by solving for the changes alone, which keeps the
    round-off of large terms out of small steps.
    """

    exact = False
    reuse = 0.2

    def __init__(
        self, distribution: Distribution, solver: PetscSolver, theta: np.ndarray, memory: np.ndarray
    ) -> None:
        self.distribution = distribution
        self.solver = solver
        self.theta = theta
        self.law = law = distribution.operators.law(theta, [nodal.at(theta) for nodal in distribution.nodal])
        self.respond = law.respond
        self.alpha = law.alpha
        self.f = distribution.share(distribution.operators.source(theta))
        self.m = distribution.share(distribution.operators.target(theta))
        self.observed, self.M = distribution.observed(theta)
        self.y = np.zeros(len(self.observed))
        joined = partial(distribution.joined, self.observed)
        self.seminorm = Seminorm(self.M, distribution.layout.total, joined)
        self.subspace = Subspace(self.seminorm, distribution.layout, memory)
        self.stiff = False  # whether the block system picks the directions
        self.block: BlockSolver | None = None
        self.may_hand_over = solver.gamg is not None
        self.stiffness = 1.0  # the largest eigenvalue that the subspace has shown
        self.adjoint_scale = 0.0
        self.tolerance = min(TOLERANCE, TOLERANCE_PER_UNKNOWN * max(distribution.operators.size, 10))

    def solve(self, max_steps: int) -> Optimum:
        """Solve from a cold start, check the result against the equations, and give it to every rank."""
        with suppress(_TooStiffError):
            return self._solve_on_subspace(max_steps)
        with suppress(ConvergenceError):
            return self._solve_all_at_once(max_steps)
        # Multigrid does not suit every block system. The subspace is slow, but needs only solves with A.
        self.may_hand_over = False
        self.y = np.zeros(len(self.observed))
        self.subspace.count = 0
        return self._solve_on_subspace(max_steps)

    def _solve_on_subspace(self, max_steps: int) -> Optimum:
        """Solve with steps on the subspace."""
        distribution = self.distribution
        try:
            with guarded(distribution.comm):  # The block system can only be destroyed by all ranks.
                p, response, y, steps = self._run_newton(np.zeros(len(self.f)), max_steps)
                # Small α can send iterates far out, and their round-off stays behind. Another run sheds it.
                again = float(distribution.total(self.largest_change)) > OVERSHOOT**2 * self.dot(y, y)
                for _ in range(MAX_RERUNS):
                    if not again:
                        break
                    p, response, y, more = self._run_newton(p, max_steps)
                    steps += more
                    miss = y[self.observed] - self.y
                    again = self.dot(miss, miss) > 1e-12 * self.dot(y, y)
        finally:
            self._drop_block()
        return self._checked(p, response, y, steps)

    def _solve_all_at_once(self, max_steps: int) -> Optimum:
        """Solve with steps by multigrid on the block system."""
        distribution = self.distribution
        system = AllAtOnceSystem(distribution, self.solver.gamg, self.theta, self.law, self.adjoint_scale)
        try:
            with guarded(distribution.comm):  # Its multigrid can only be destroyed by all ranks.
                p, steps = system.solve(self.stiffness, max_steps, self.tolerance)
        finally:
            system.destroy()
        self.y = system.y[self.observed]
        response = self.respond(p, False)
        return self._checked(p, response, self._solve(self.f + response.load), steps)

    def _checked(self, p: np.ndarray, response: Response, y: np.ndarray, steps: int) -> Optimum:
        """Return the whole solution for an adjoint and its control's state, if it meets the equations."""
        distribution = self.distribution
        tracking = self.dot(y, self._everywhere(self.M @ y[self.observed]) / 2 - self.m)
        cost = tracking + float(distribution.operators.offset(self.theta)) + response.penalty
        optimum = Optimum(distribution.gather(y), distribution.gather(p), cost, steps)
        check = partial(
            check_residuals,
            distribution.operators,
            self.theta,
            optimum,
            load=distribution.gather(distribution.summed(response.load)),
            iterate=distribution.gather(self._everywhere(self.y)),
            solver_tolerance=self.solver.tolerance,
        )
        on_root(distribution.comm, check)
        return optimum

    def _run_newton(self, p: np.ndarray, max_steps: int) -> tuple[np.ndarray, Response, np.ndarray, int]:
        """Iterate from the state `y`, linearized at p. Return adjoint, response, whole state and steps."""
        adjoint = self._solve(self._everywhere(self.M @ self.y) - self.m, transposed=True)
        # How far p is from the adjoint of y. The first step makes up for that.
        self.lag: np.ndarray | None = adjoint - p
        self.adjoint_scale = max(self.adjoint_scale, self.norm(adjoint))
        self.largest_change = 0.0  # of the gap, squared
        # For this load the gap is known with no solve.
        self.load = -self.f
        self.load_drop = np.zeros(len(p))
        self.gap = -self.y
        p, _, steps = newton(self, Start(p), max_steps, self.tolerance)
        self.advance(1.0)
        response = self.respond(p, False)
        return p, response, self._solve(self.f + response.load), steps

    def step(self, p: np.ndarray, response: Response) -> np.ndarray:
        """Return the Newton step δp, solved just accurately enough."""
        subspace = self.subspace
        if response.derivative is not None:
            self._drop_block()
            if self.stiff:  # The directions that a block system has picked suit only its own H.
                subspace.count = 0
            subspace.linearize(response.derivative)
        load = response.load
        if self.lag is not None:
            load = load - subspace.H.apply(self.lag, subspace.total)
        # Moving the change of the load into both terms leaves the gap as it is.
        self.load_drop = self.load_drop + (load - self.load)
        self.load = load

        # The first guess is the best that the subspace holds already, and needs no back-substitution.
        step = self.last_step = Step(subspace)
        k = subspace.count
        step.add(subspace.best(subspace.W[:k] @ self.gap + subspace.P[:k] @ self.load_drop))
        dp = self._improve(step, p, response)
        if self.lag is None:
            return dp
        self.adjoint_scale = max(self.adjoint_scale, self.norm(dp))
        return dp + self.lag

    def _improve(self, step: Step, p: np.ndarray, response: Response) -> np.ndarray:
        """Add one direction after another until the step is accurate enough, and return its δp."""
        subspace = self.subspace
        for _ in range(100 * len(step.coordinates)):
            residual = self._residual(step)
            seen = self.seminorm.measured(residual)
            if seen.values is not residual:
                # What M does not see goes straight into the state. In the gap its round-off would stay.
                unseen = residual - seen.values
                self.y, self.gap, residual = self.y + unseen, self.gap - unseen, seen.values
            if step.make_room():
                self.stiff = self.solver.direct and parallel_package() is not None
            if not subspace.grow(self._adjoint_of, self._precondition(seen) if self.stiff else seen):
                return step.dp()
            step.add(subspace.best(subspace.W[: subspace.count] @ residual))
            self._hand_over_if_stiff()

            accuracy = math.sqrt(max(seen.square, 0.0) / (step.square() or abs(seen.square) or 1.0))
            if accuracy <= (STIFF_FORCING if self.stiff else FORCING):
                # What Newton's last step leaves undone stays in the solution, so that one must do better.
                dp = step.dp()
                size = self.norm(dp)
                goal = self.tolerance * step_unit(self, p, response)
                if size > goal or accuracy * size <= 0.1 * goal:
                    return dp
        raise ConvergenceError(
            "Newton's method did not converge: alpha is too small for the iterative solver"
        )

    def _hand_over_if_stiff(self) -> None:
        """Raise `_TooStiffError` if `AllAtOnceSystem` would be quicker than further directions."""
        subspace = self.subspace
        # Actuators alone give H a low rank, and the subspace then needs few directions at any α.
        if self.may_hand_over and subspace.H.matrices:
            eigenvalues = subspace.eigenvalues()
            self.stiffness = float(eigenvalues.max(initial=self.stiffness))
            if (eigenvalues > STIFF).sum() >= HANDOVER_EIGENVALUES or subspace.count >= HANDOVER_DIRECTIONS:
                raise _TooStiffError

    def _residual(self, step: Step) -> np.ndarray:
        """Return what a step leaves of the linearized state equation, at the cost of a back-substitution."""
        change = self._solve(self.load_drop - step.load_drop)
        self.load_drop = step.load_drop
        self.gap = self.gap + change[self.observed]
        self.largest_change = max(self.largest_change, change @ change)
        return self.gap - step.dy

    def _precondition(self, residual: Direction) -> Direction:
        """Return the block system's direction for a residual."""
        self.block = self.block or BlockSolver(self.distribution, self.theta, self.subspace.H)
        change = self.block.solve(self._everywhere(residual.weighted))
        return self.seminorm.measured(residual.values + change[self.observed])

    def _drop_block(self) -> None:
        """Free the block system's factors, if there are any. Collective."""
        if self.block is not None:
            self.block.destroy()
            self.block = None

    def _solve(self, load: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Apply A⁻¹ or A⁻ᵀ to a local load."""
        return self.distribution.spread(self.solver.solve(self.distribution.summed(load), transposed))

    def _adjoint_of(self, load: np.ndarray) -> np.ndarray:
        """Apply A⁻ᵀ to a load on the observed entries."""
        return self._solve(self._everywhere(load), transposed=True)

    def _everywhere(self, values: np.ndarray) -> np.ndarray:
        """Extend values at the observed entries by zeros."""
        load = np.zeros(len(self.f))
        load[self.observed] = values
        return load

    def energies(self) -> tuple[float, float]:
        """Return δyᵀM δy and δpᵀH δp of the last step."""
        step = self.last_step
        return self.dot(step.dy, self.M @ step.dy), self.dot(step.dp(), step.load_drop)

    def advance(self, length: float) -> None:
        """Move the state by this share of the last step."""
        self.y = self.y + length * self.last_step.dy
        self.gap = self.gap - length * self.last_step.dy
        self.lag = None

    def roundoff_scale(self) -> float:
        """Return the size of the largest adjoint that has been formed."""
        return self.adjoint_scale

    def norm(self, p: np.ndarray) -> float:
        """Return the lumped L² norm of an adjoint."""
        return math.sqrt(self.dot(p, self.distribution.lumped * p))

    def dot(self, p: np.ndarray, load: np.ndarray) -> float:
        """Apply a load to an adjoint, over all ranks."""
        return float(self.distribution.total(p @ load))
