"""Newton's method on the state and the adjoint at once, for small α where A is too large to factor.

No step solves with A. Each takes the residuals of both equations as they are, and reduces them by a few
cycles of `BlockMultigrid`. What it leaves undone is part of the next step's residuals.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from rbocp.control.law import Derivative, Law, Response
from rbocp.discrete.newton import Start, newton
from rbocp.errors import ConvergenceError
from rbocp.full.block_multigrid import BlockMultigrid
from rbocp.full.distribution import Distribution

# From a cold start the edge of the active set creeps, by a layer per step that thins with α. So α falls in
# stages, by this factor each. The first has about this stiffness, at which a cold start takes few steps.
STAGE_FACTOR = 10.0
FIRST_STIFFNESS = 100.0
# A stage ends with a step that could change the control by no more than a third of its norm.
STAGE_TOLERANCE = 1.0
# The relative change of α in a difference quotient.
NUDGE = 1e-6
# The round-off of a step is at most that of an adjoint this many times as large as the iterates.
ROUNDOFF_MARGIN = 100.0


class AllAtOnceSystem:
    """The system at one μ, as `rbocp.discrete.newton` needs it. All methods are collective.

    `gamg` is the preconditioner of A. `adjoint_scale` is the norm of the adjoint for the state zero.
    """

    exact = False
    reuse = 0.2

    def __init__(
        self, distribution: Distribution, gamg: Any, theta: np.ndarray, law: Law, adjoint_scale: float
    ) -> None:
        self.distribution = distribution
        self.law = law
        self.alpha = law.alpha  # that of the current stage
        self.adjoint_scale = adjoint_scale
        self.largest_adjoint = 0.0
        self.f = distribution.share(distribution.operators.source(theta))
        self.m = distribution.share(distribution.operators.target(theta))
        self.A = distribution.local_rows(distribution.stiffness, theta)
        self.M = distribution.local_rows(distribution.observation, theta)
        self.y = np.zeros(len(self.f))
        self.multigrid = BlockMultigrid(distribution, gamg, self.A, self.M)

    def solve(self, stiffness: float, max_steps: int, tolerance: float) -> tuple[np.ndarray, int]:
        """Return the adjoint and the number of steps, and leave the state in `y`.

        `stiffness` estimates the largest eigenvalue of A⁻¹H A⁻ᵀM, which is proportional to 1/α.
        """
        stages = max(math.ceil(math.log(stiffness / FIRST_STIFFNESS, STAGE_FACTOR)), 0)
        self.alpha = self.law.alpha * STAGE_FACTOR**stages
        p = np.zeros(len(self.f))
        steps = 0
        for stage in range(stages, -1, -1):
            start = Start(p, self._lower_alpha(p, self.law.alpha * STAGE_FACTOR**stage) if steps else None)
            p, steps = self._iterate(start, steps, max_steps, STAGE_TOLERANCE)
        return self._iterate(Start(p), steps, max_steps, tolerance)

    def _iterate(self, start: Start, steps: int, max_steps: int, tolerance: float) -> tuple[np.ndarray, int]:
        """Run Newton's method at the current α. Return the adjoint, and the steps with those before."""
        if steps >= max_steps:
            raise ConvergenceError(f"Newton's method did not converge in {max_steps} iteration(s)")
        p, _, more = newton(self, start, max_steps - steps, tolerance)
        self.advance(1.0)
        return p, steps + more

    def _lower_alpha(self, p: np.ndarray, alpha: float) -> Response:
        """Go on to a smaller α, and return the response to p that it would have with the same active set.

        The true response would drive the control into its bounds, and so lose what the last stage has found.
        With the active set held, the load is linear in 1/α, and a difference quotient gives its slope.
        """
        factor = self.alpha / alpha
        response = self.respond(p, True)
        self.alpha /= 1 + NUDGE
        slope = (self.respond(p, False).load - response.load) / NUDGE
        self.alpha = alpha
        self.largest_adjoint /= factor
        assert response.derivative is not None
        H = Derivative(*([(factor * c, term) for c, term in terms] for terms in response.derivative))
        return response._replace(load=response.load + (factor - 1) * slope, derivative=H)

    def respond(self, p: np.ndarray, derivative: bool) -> Response:
        """Apply the control law of the current stage."""
        return replace(self.law, alpha=self.alpha).respond(p, derivative)

    def step(self, p: np.ndarray, response: Response) -> np.ndarray:
        """Return a rough Newton step δp."""
        if response.derivative is not None:
            self.H = response.derivative
            self.multigrid.linearize(self.H)
        self.dy, self.dp = self.multigrid.solve(
            self.f + response.load - self.A @ self.y, self.M @ self.y - self.m - self.A.T @ p
        )
        self.largest_adjoint = max(self.largest_adjoint, self.norm(p + self.dp))
        return self.dp

    def energies(self) -> tuple[float, float]:
        """Return δyᵀM δy and δpᵀH δp of the last step."""
        load_drop = self.H.apply(self.dp, self.distribution.layout.total)
        return self.dot(self.dy, self.M @ self.dy), self.dot(self.dp, load_drop)

    def advance(self, length: float) -> None:
        """Move the state by this share of the last step."""
        self.y = self.y + length * self.dy

    def roundoff_scale(self) -> float:
        """Return the size of an adjoint that has as much round-off as a step."""
        return min(self.adjoint_scale, ROUNDOFF_MARGIN * self.largest_adjoint)

    def norm(self, p: np.ndarray) -> float:
        """Return the lumped L² norm of an adjoint."""
        return math.sqrt(self.dot(p, self.distribution.lumped * p))

    def dot(self, p: np.ndarray, load: np.ndarray) -> float:
        """Apply a load to an adjoint, over all ranks."""
        return float(self.distribution.total(p @ load))

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self.multigrid.destroy()
