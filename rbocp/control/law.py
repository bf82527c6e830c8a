"""The control law p ↦ u = argmin b(u, p) + α/2 ‖u‖² + λ‖u‖₁ over the admissible set.

It serves the full and the reduced problem alike. Channels integrate the pointwise part. A ball or a budget
couples all points through one multiplier, which is found here.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from rbocp.control.channel import NONE, Integrator, Moments, NodalIntegrator, Rule
from rbocp.control.cutting import ABSOLUTE, FREE_MEASURE, FREE_SQUARE, INTEGRAL, SQUARE
from rbocp.errors import RbocpError

EPSILON = float(np.finfo(float).eps)
# The relative error allowed for in an integral of the control.
SUMMED = 64 * EPSILON
# The relative accuracy of a multiplier.
ROOT = 4 * EPSILON


class Derivative(NamedTuple):
    """H = −d(load)/dp = Σ c·matrix + Σ c·factors.T @ factors, symmetric and semidefinite."""

    matrices: list[tuple[float, Any]]
    factors: list[tuple[float, np.ndarray]]

    def apply(self, p: np.ndarray, total: Callable[[np.ndarray], np.ndarray] = np.asarray) -> np.ndarray:
        """H times a vector, or times each column of a matrix."""
        terms = [c * (matrix @ p) for c, matrix in self.matrices]
        terms += [factors.T @ (c * total(factors @ p)) for c, factors in self.factors]
        return sum(terms[1:], terms[0])

    def dense(self) -> np.ndarray:
        terms = [c * matrix for c, matrix in self.matrices] + [c * (f.T @ f) for c, f in self.factors]
        return sum(terms[1:], terms[0])


class Response(NamedTuple):
    """What the law gives for one adjoint."""

    load: np.ndarray  # b(u, v) for each test function v
    square: float  # ‖u‖²
    penalty: float  # α/2 ‖u‖² + λ‖u‖₁
    derivative: Derivative | None
    settings: list[tuple[float, float, float]]  # per channel, u = clip(shrink(scale·B*p + shift, lam))


class Law:
    """All controls of a problem at one μ."""

    def __init__(
        self, integrators: Sequence[Integrator], rules: Sequence[Rule], theta: np.ndarray, alpha: float
    ):
        self.integrators, self.rules, self.theta, self.alpha = integrators, rules, theta, alpha

    def respond(self, p: np.ndarray, derivative: bool = False) -> Response:
        loads, settings, slope = [], [], Derivative([], [])
        square = linear = 0.0
        for integrator, rule in zip(self.integrators, self.rules, strict=True):
            sparsity = 0.0 if rule.sparsity == NONE else float(self.theta[rule.sparsity])
            scale, shift, lam = -1 / self.alpha, 0.0, sparsity / self.alpha
            shrinkage = 1.0
            if rule.radius != NONE:
                shrinkage = _ball(integrator, p, scale, lam, self.theta[rule.radius])
                scale, lam = shrinkage * scale, shrinkage * lam
            elif rule.budget != NONE:
                shift = _budget(integrator, p, scale, lam, self.theta[rule.budget])
            moments = integrator.moments(p, scale, shift, lam, derivative)
            if derivative:
                _add_derivative(slope, moments, -scale, on_ball=shrinkage < 1, on_budget=shift < 0)
            loads.append(moments.load)
            settings.append((scale, shift, lam))
            square += max(float(moments.sums[SQUARE]), 0.0)
            linear += sparsity * float(moments.sums[ABSOLUTE])
            if shift:
                # A large shift cancels digits, so u misses its budget. The multiplier prices that miss.
                linear -= self.alpha * shift * float(moments.sums[INTEGRAL] - self.theta[rule.budget])
        penalty = self.alpha / 2 * square + linear
        return Response(sum(loads[1:], loads[0]), square, penalty, slope if derivative else None, settings)

    def control_roundoff(self, p: np.ndarray, response: Response) -> float:
        """How far the control may be from the exact one, since multipliers come from rounded integrals."""
        total, integrators = 0.0, cast("Sequence[NodalIntegrator]", self.integrators)
        for integrator, rule, setting in zip(integrators, self.rules, response.settings, strict=True):
            total += integrator.roundoff(p, setting[0])
            if not rule.coupled:
                continue
            sums = integrator.moments(p, *setting, True).sums
            norm, free = math.sqrt(sums[SQUARE]), math.sqrt(max(sums[FREE_MEASURE], 0.0))
            scale, shift, _ = setting
            if rule.radius != NONE:
                radius = self.theta[rule.radius]
                if norm >= radius * (1 - SUMMED) or scale > -1 / self.alpha:
                    # An error e in ‖u‖² moves u by at most √e, and by e/‖u_free‖ if only that part moves.
                    error = SUMMED * sums[SQUARE] + abs(sums[SQUARE] - radius**2)
                    total += error / math.sqrt(max(sums[FREE_SQUARE], error)) if error else 0.0
            elif shift:
                budget = self.theta[rule.budget]
                miss = abs(sums[INTEGRAL] - budget)
                # ‖δu‖² ≤ δshift·δ∫u, also where the free part changes.
                total += math.sqrt(2 * ROOT * abs(shift) * miss)
                total += (miss + SUMMED * abs(budget)) / free + SUMMED * norm if free else 0.0
        return float(total)


def _add_derivative(slope: Derivative, moments: Moments, c: float, on_ball: bool, on_budget: bool) -> None:
    if moments.matrix is not None:
        slope.matrices.append((c, moments.matrix))
    if moments.factors is not None:
        slope.factors.append((c, moments.factors))
    # An active constraint takes away the direction that would violate it: u for a ball, 1 for a budget.
    if (on_ball or on_budget) and moments.free is not None:
        size = moments.sums[FREE_SQUARE if on_ball else FREE_MEASURE]
        if size > 0:
            slope.factors.append((-c / size, moments.free[1:] if on_ball else moments.free[:1]))


def _root(excess: Callable[[float], float], low: float, high: float) -> float:
    from scipy.optimize import brentq

    return float(brentq(excess, low, high, xtol=1e-30 * (high - low), rtol=ROOT, maxiter=300, disp=False))


def _ball(integrator: Integrator, p: np.ndarray, scale: float, lam: float, radius: float) -> float:
    """The largest σ ≤ 1 for which u = clip(σ·shrink(t)) has ‖u‖ ≤ radius."""

    def excess(sigma: float) -> float:
        square = integrator.moments(p, sigma * scale, 0.0, sigma * lam, False).sums[SQUARE]
        return math.sqrt(max(square, 0.0)) - radius

    if excess(1.0) <= 0:
        return 1.0
    least = excess(0.0)
    if least > 8 * EPSILON * radius:
        raise RbocpError(
            f"no control is admissible: the bounds need a norm of {least + radius:g}, above the "
            f"radius {radius:g}"
        )
    return 0.0 if least >= 0 else _root(excess, 0.0, 1.0)


def _budget(integrator: Integrator, p: np.ndarray, scale: float, lam: float, budget: float) -> float:
    """The largest shift ≤ 0 for which ∫u ≤ budget."""

    def excess(shift: float) -> float:
        return float(integrator.moments(p, scale, shift, lam, False).sums[INTEGRAL]) - budget

    sums = integrator.moments(p, scale, 0.0, lam, False).sums
    over = sums[INTEGRAL] - budget
    if over <= 0:
        return 0.0
    # ∫u² / |∫u| is a typical value of u, and so a first guess at the size of the shift.
    guess = sums[SQUARE] / (abs(sums[INTEGRAL]) + over)
    # A control that is round-off beside a negative budget tells nothing.
    high, low = 0.0, -(guess if guess and sums[ABSOLUTE] > 1e-8 * over else 1.0)
    for _ in range(100):
        over = excess(low)
        if over < 0:
            while not high and excess(low / 4096) < 0:  # The guess was in other units.
                low /= 4096
            return _root(excess, low, high)
        if over <= 64 * EPSILON * abs(budget):
            return float(low)
        high, low = low, 8 * low
    raise RbocpError(
        f"no control is admissible: the lower bound needs {over + budget:g}, above the budget {budget:g}"
    )
