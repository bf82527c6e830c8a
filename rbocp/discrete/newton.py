"""Damped semismooth Newton on the adjoint, for the full and the reduced problem.

With the control eliminated, the optimality system is A y = f + load(p), Aᵀp = M y − m. Iterates satisfy the
second equation from the first step on. The first then says that y minimizes a convex dual function, whose
slope along a step of length s is

    slope(s) = −(1 − s) δyᵀM δy − δpᵀH δp − δp·(load(p + s δp) − load(p)),       H = −d(load)/dp.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from rbocp.control.law import Derivative, Response
from rbocp.errors import ConvergenceError, RbocpError

TOLERANCE = 1e-11
MAX_STEPS = 300


class System(Protocol):
    """The linear algebra of one optimality system. It keeps track of the state that belongs to p."""

    alpha: float
    exact: bool  # whether steps solve their linear system to round-off
    reuse: float  # a step below this share of the one before keeps the last derivative

    def respond(self, p: np.ndarray, derivative: bool, /) -> Response:
        """Apply the control law to an adjoint, and give its derivative if that is asked for."""

    def step(self, p: np.ndarray, response: Response) -> np.ndarray:
        """Return the Newton step δp. For a response without a derivative, use the last derivative."""

    def energies(self) -> tuple[float, float]:
        """Return δyᵀM δy and δpᵀH δp of that step."""

    def advance(self, length: float) -> None:
        """Move the state by this share of that step."""

    def roundoff_scale(self) -> float:
        """Return the size of the terms that sum to p, which sets the level of its round-off."""

    def norm(self, p: np.ndarray) -> float:
        """Return the lumped L² norm of an adjoint."""

    def dot(self, p: np.ndarray, load: np.ndarray) -> float:
        """Apply a load to an adjoint."""


class Start(NamedTuple):
    """Where the iteration starts."""

    adjoint: np.ndarray
    response: Response | None = None  # if it is at hand; its derivative may be approximate
    close: bool = False  # whether that derivative should serve the second step too
    closer: Derivative | None = None  # or else this one, if it is given


class Optimum(NamedTuple):
    """The solution of an optimality system, in that system's coordinates."""

    state: np.ndarray
    adjoint: np.ndarray
    cost: float
    steps: int


def check_max_iterations(count: int) -> None:
    """Raise unless a user's `max_iterations` is a positive whole number."""
    if not isinstance(count, int | np.integer) or count < 1:
        raise RbocpError(f"max_iterations is a whole number >= 1, got {count!r}")


def step_unit(system: System, p: np.ndarray, response: Response) -> float:
    """Return the size of a step δp that could change the control by a third of its norm.

    The paper stops at a small ‖δp‖/α, which depends on the problem's units. Without constraints, u = −B*p/α
    changes by its whole norm for δp = p. Bounds make u smaller than that, by about α‖u‖²/|b(u, p)|.
    """
    work = abs(system.dot(p, response.load))
    effort = system.alpha * response.square
    return system.norm(p) / 3 * (effort / work if 0 < effort < work else 1.0)


def newton(
    system: System, start: Start, max_steps: int = MAX_STEPS, tolerance: float = TOLERANCE
) -> tuple[np.ndarray, Response, int]:
    """Iterate until a step changes the control by a share `tolerance`, or round-off stops progress.

    Return the adjoint, the response before the last step, and the number of steps.
    """
    check_max_iterations(max_steps)
    p = start.adjoint
    response = start.response or system.respond(p, True)
    size = last_size = least_size = math.inf
    stalled = 0  # steps in a row that were not half as large as the smallest before
    length = 1.0
    for steps in range(1, max_steps + 1):
        step = system.step(p, response)
        size = system.norm(step)
        if not math.isfinite(size):
            raise ConvergenceError("Newton's method did not converge: a step is NaN or infinite")
        trial = p + step
        stalled = 0 if size < least_size / 2 else stalled + 1

        # Exact steps that shrink fast foretell the next one, which need not be computed to be known small.
        error = size * min(4 * size / last_size, 1) if system.exact and steps > 1 and length == 1 else size
        small = error <= tolerance * system.norm(trial)
        if small and error <= tolerance * step_unit(system, trial, response):
            return trial, response, steps
        # The longer steps have failed to shrink, the larger a step may be and still count as round-off.
        roundoff = 1e-15 if stalled < 3 else 1e-13 if stalled < 12 else 1e-10
        if stalled and size <= roundoff * max(system.roundoff_scale(), system.norm(trial)):
            return trial, response, steps

        new_derivative = not start.close if steps == 1 else size > system.reuse * last_size
        at_trial = system.respond(trial, new_derivative)
        if steps == 1 and start.close:
            at_trial = at_trial._replace(derivative=start.closer)
        # Steps that shrink fast need no damping, and their slope may be lost in round-off.
        damped = steps > 1 and size > least_size / 4
        length = _step_length(system, p, step, response.load, at_trial.load) if damped else 1.0
        p = p + length * step if length < 1 else trial
        response = system.respond(p, True) if length < 1 else at_trial
        system.advance(length)
        last_size = size
        least_size = min(least_size, size)
    raise ConvergenceError(
        f"Newton's method did not converge in {max_steps} iteration(s): the last step had "
        f"|δp|/|p| = {size / (system.norm(p) or size):.1e}. Allow more with max_iterations, or raise alpha"
    )


class _Probe(NamedTuple):
    """The dual function's slope at a share of the step."""

    length: float
    slope: float


def _step_length(
    system: System, p: np.ndarray, step: np.ndarray, load: np.ndarray, full_step_load: np.ndarray
) -> float:
    """Return 1 if the dual function's slope there is negative or small, else roughly where it is zero."""
    state_energy, adjoint_energy = system.energies()

    def probe(length: float, new_load: np.ndarray) -> _Probe:
        slope = -(1 - length) * state_energy - adjoint_energy - system.dot(step, new_load - load)
        return _Probe(length, slope)

    low = _Probe(0.0, -(state_energy + adjoint_energy))
    high = probe(1.0, full_step_load)
    small = -0.1 * low.slope
    if high.slope <= small or small <= 0:
        return 1.0
    for attempt in range(40):
        # The secant alone creeps where the slope has a sharp bend, so bisection takes every second turn.
        if attempt % 2 == 0:
            length = low.length + (high.length - low.length) * low.slope / (low.slope - high.slope)
        else:
            length = math.sqrt(low.length * high.length) if low.length > 0 else high.length / 2
        middle = probe(length, system.respond(p + length * step, False).load)
        if abs(middle.slope) <= small:
            break
        if middle.slope < 0:
            low = middle
        else:
            high = middle
    return length
