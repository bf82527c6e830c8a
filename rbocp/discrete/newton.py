"""Damped semismooth Newton on the adjoint, for the full and the reduced problem.

With the control eliminated, the optimality system is A y = f + load(p), Aᵀp = M y − m. Iterates satisfy the
second equation from the first step on. The first then says that y minimizes a convex dual function, whose
slope along a step of length s is

    slope(s) = −(1 − s) δyᵀM δy − δpᵀH δp − δp·(load(p + s δp) − load(p)),       H = −d(load)/dp.
"""

from __future__ import annotations

import math
from typing import NamedTuple, Protocol

import numpy as np

from rbocp.control.law import Response
from rbocp.errors import ConvergenceError, RbocpError

TOLERANCE = 1e-11
MAX_STEPS = 300


class System(Protocol):
    """The linear algebra of one optimality system. It keeps track of the state that belongs to p."""

    alpha: float
    exact: bool  # whether steps solve their linear system to round-off
    reuse: float  # a step below this share of the one before keeps the last derivative

    def respond(self, p: np.ndarray, derivative: bool) -> Response: ...

    def step(self, p: np.ndarray, response: Response) -> np.ndarray:
        """The Newton step δp. A response without a derivative means: use the last one."""

    def energies(self) -> tuple[float, float]:
        """δyᵀM δy and δpᵀH δp of that step."""

    def advance(self, length: float) -> None:
        """Note that this share of the step was taken."""

    def reach(self) -> float:
        """The size of the terms that sum to p, which sets the level of round-off."""

    def norm(self, p: np.ndarray) -> float: ...

    def dot(self, p: np.ndarray, load: np.ndarray) -> float: ...


class Start(NamedTuple):
    adjoint: np.ndarray
    response: Response | None = None  # if it is at hand; its derivative may be approximate
    close: bool = False  # whether that derivative should serve the second step too


class Result(NamedTuple):
    adjoint: np.ndarray
    response: Response  # before the last step
    steps: int


def check_max_iterations(count: int) -> None:
    if not isinstance(count, int | np.integer) or count < 1:
        raise RbocpError(f"max_iterations is a whole number >= 1, got {count!r}")


def step_unit(system: System, p: np.ndarray, response: Response) -> float:
    """The size of a step δp that could change the control by a third of its norm.

    The paper stops at a small ‖δp‖/α, which depends on the problem's units. Without constraints, u = −B*p/α
    changes by its whole norm for δp = p. Bounds make u smaller than that, by about α‖u‖²/|b(u, p)|.
    """
    work = abs(system.dot(p, response.load))
    effort = system.alpha * response.square
    return system.norm(p) / 3 * (effort / work if 0 < effort < work else 1.0)


def newton(system: System, start: Start, max_steps: int = MAX_STEPS, tolerance: float = TOLERANCE) -> Result:
    """Iterate until a step changes the control by a share `tolerance`, or round-off stops progress."""
    check_max_iterations(max_steps)
    p, response = start.adjoint, start.response or system.respond(start.adjoint, True)
    last = least = size = math.inf
    idle, length = 0, 1.0
    for steps in range(1, max_steps + 1):
        step = system.step(p, response)
        size, trial = system.norm(step), p + step
        if not math.isfinite(size):
            raise ConvergenceError("Newton's method did not converge: a step is NaN or infinite")
        idle = 0 if size < least / 2 else idle + 1
        # Exact steps that shrink fast foretell the next one, which need not be computed to be known small.
        error = size * min(4 * size / last, 1) if system.exact and steps > 1 and length == 1 else size
        if error <= tolerance * system.norm(trial) and error <= tolerance * step_unit(
            system, trial, response
        ):
            return Result(trial, response, steps)
        # The longer steps have failed to shrink, the larger a step may be and still count as round-off.
        noise = 1e-15 if idle < 3 else 1e-13 if idle < 12 else 1e-10
        if idle and size <= noise * max(system.reach(), system.norm(trial)):
            return Result(trial, response, steps)

        refresh = not start.close if steps == 1 else size > system.reuse * last
        after, length = system.respond(trial, refresh), 1.0
        # Steps that shrink fast need no damping, and their slope may be lost in round-off.
        if steps > 1 and size > least / 4:
            length = _length(system, p, step, response.load, after.load)
        if length < 1:
            trial = p + length * step
            after = system.respond(trial, True)
        system.advance(length)
        p, response, last, least = trial, after, size, min(least, size)
    raise ConvergenceError(
        f"Newton's method did not converge in {max_steps} iteration(s): the last step had "
        f"|δp|/|p| = {size / (system.norm(p) or size):.1e}. Allow more with max_iterations, or raise alpha"
    )


def _length(
    system: System, p: np.ndarray, step: np.ndarray, load: np.ndarray, full_load: np.ndarray
) -> float:
    """1 if the dual function's slope there is negative or small, else roughly where it is zero."""
    curvature, stiffness = system.energies()

    def slope(length: float, new_load: np.ndarray) -> float:
        return -(1 - length) * curvature - stiffness - system.dot(step, new_load - load)

    low, high, at_low, at_high = 0.0, 1.0, -(curvature + stiffness), slope(1.0, full_load)
    small = -0.1 * at_low
    if at_high <= small or small <= 0:
        return 1.0
    length = 1.0
    for attempt in range(40):
        # The secant alone creeps where the slope has a sharp bend, so bisection takes every second turn.
        if attempt % 2 == 0:
            length = low + (high - low) * at_low / (at_low - at_high)
        else:
            length = math.sqrt(low * high) if low > 0 else high / 2
        value = slope(length, system.respond(p + length * step, False).load)
        if abs(value) <= small:
            break
        if value < 0:
            low, at_low = length, value
        else:
            high, at_high = length, value
    return length
