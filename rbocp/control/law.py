"""The control law p ↦ u = argmin b(u, p) + α/2 ‖u‖² + λ‖u‖₁ over the admissible set.

It serves the full and the reduced problem alike. Channels integrate the pointwise part. A ball or a budget
couples all points through one multiplier, which is found here.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np

from rbocp.control.channel import NONE, CertifiedIntegrator, Channel, Integrator, Moments, Rule
from rbocp.control.regimes import ABSOLUTE, FREE_MEASURE, FREE_SQUARE, INTEGRAL, SQUARE
from rbocp.errors import RbocpError

EPSILON = float(np.finfo(float).eps)
# The relative error allowed for in an integral of the control.
SUMMED = 64 * EPSILON
# The relative accuracy of a multiplier.
ROOT = 4 * EPSILON
# Stands for a factor just above zero.
TINY = 1e-60


class Derivative(NamedTuple):
    """The operator H = −d(load)/dp = Σ c·matrix + Σ c·factors.T @ factors, symmetric and semidefinite.

    A rough law on nodal values may give a matrix as the vector of its diagonal. The caller must apply those.
    """

    matrices: list[tuple[float, Any]]
    factors: list[tuple[float, np.ndarray]]

    def add(self, moments: Moments, c: float, on_ball: bool, on_budget: bool) -> None:
        """Add c times the derivative of one channel, whose control may be held by its ball or its budget."""
        if moments.matrix is not None:
            self.matrices.append((c, moments.matrix))
        if moments.diagonal is not None:
            self.matrices.append((c, moments.diagonal))
        if moments.factors is not None:
            self.factors.append((c, moments.factors))
        # An active constraint takes away the direction that would violate it: u for a ball, 1 for a budget.
        if (on_ball or on_budget) and moments.free is not None:
            size = moments.sums[FREE_SQUARE if on_ball else FREE_MEASURE]
            if size > 0:
                self.factors.append((-c / size, moments.free[1:] if on_ball else moments.free[:1]))

    def apply(self, p: np.ndarray, total: Callable[[np.ndarray], np.ndarray] = np.asarray) -> np.ndarray:
        """Return H times a vector, or times each column of a matrix. `total` sums over all processes."""
        terms = [c * (matrix @ p) for c, matrix in self.matrices]
        terms += [factors.T @ (c * total(factors @ p)) for c, factors in self.factors]
        return sum(terms[1:], terms[0])

    def dense(self) -> np.ndarray:
        """Return H as a dense matrix, on a reduced basis."""
        terms = [c * matrix for c, matrix in self.matrices] + [c * (f.T @ f) for c, f in self.factors]
        return sum(terms[1:], terms[0])


class Response(NamedTuple):
    """What the law gives for one adjoint."""

    load: np.ndarray  # b(u, v) for each test function v
    square: float  # ‖u‖²
    penalty: float  # α/2 ‖u‖² + λ‖u‖₁
    derivative: Derivative | None
    # Per channel, (scale, shift, threshold) such that u = P(shrink(scale·B*p + shift, threshold)).
    settings: list[tuple[float, float, float]]


@dataclass(eq=False)
class Law:
    """All controls of a problem at one μ, with an integrator and a rule for each channel."""

    integrators: Sequence[Integrator]
    rules: Sequence[Rule]
    theta: np.ndarray
    alpha: float

    def respond(self, p: np.ndarray, derivative: bool = False) -> Response:
        """Return the load and the cost of the controls that are optimal for the adjoint p."""
        loads = []
        settings = []
        slope = Derivative([], [])
        square = linear = 0.0
        for integrator, rule in zip(self.integrators, self.rules, strict=True):
            sparsity = 0.0 if rule.sparsity == NONE else float(self.theta[rule.sparsity])
            shrinkage, shift = self._multipliers(integrator, rule, p, sparsity)
            scale = -1 / self.alpha * shrinkage
            threshold = sparsity / self.alpha * shrinkage
            moments = integrator.moments(p, scale, shift, threshold, derivative)
            if derivative:
                slope.add(moments, -scale, on_ball=shrinkage < 1, on_budget=shift < 0)
            loads.append(moments.load)
            settings.append((scale, shift, threshold))
            square += max(float(moments.sums[SQUARE]), 0.0)
            linear += sparsity * float(moments.sums[ABSOLUTE])
            if shift:
                # A large shift cancels digits, so u misses its budget. The multiplier prices that miss.
                linear -= self.alpha * shift * float(moments.sums[INTEGRAL] - self.theta[rule.budget])
        penalty = self.alpha / 2 * square + linear
        return Response(sum(loads[1:], loads[0]), square, penalty, slope if derivative else None, settings)

    def dual_norm(self, p: np.ndarray) -> float:
        """Return ‖B*p‖ over all channels, for a function p at all unknowns."""
        integrators: Sequence[Any] = self.integrators
        return math.sqrt(sum(integrator.square(p) for integrator in integrators))

    def _multipliers(
        self, integrator: Integrator, rule: Rule, p: np.ndarray, sparsity: float
    ) -> tuple[float, float]:
        """Return the factor by which a ball shrinks the switching function, and a budget's shift of it."""
        scale = -1 / self.alpha
        threshold = sparsity / self.alpha
        if rule.radius != NONE:
            return _ball_shrinkage(integrator, p, scale, threshold, self.theta[rule.radius]), 0.0
        if rule.budget != NONE:
            return 1.0, _budget_shift(integrator, p, scale, threshold, self.theta[rule.budget])
        return 1.0, 0.0

    def add_partials(
        self, partials: np.ndarray, channels: Sequence[Channel], alpha: int, p: np.ndarray
    ) -> None:
        """Add the derivatives of min b(u, p) + α/2 ‖u‖² + λ‖u‖₁ by each coefficient. `alpha` is α's index.

        A ball adds ν/2 (‖u‖² − radius²) to that, and a budget η (∫u − budget). The integrand is then α + ν
        times the energy of `Partials`, with α + ν = α/shrinkage and η = −α·shift.
        """
        for channel, integrator, rule in zip(channels, self.integrators, self.rules, strict=True):
            sparsity = 0.0 if rule.sparsity == NONE else float(self.theta[rule.sparsity])
            shrinkage, shift = self._multipliers(integrator, rule, p, sparsity)
            # A radius of zero has no finite multiplier, and ∫|u| is integrated only beside a threshold.
            shrinkage = max(shrinkage, TINY)
            price = self.alpha / shrinkage
            threshold = 0.0 if rule.sparsity == NONE else max(sparsity / price, TINY**4)
            square, absolute, thetas, slopes = channel.partials(integrator, p, -1 / price, shift, threshold)
            np.add.at(partials, thetas, price * slopes)
            partials[alpha] += square / 2
            by_radius = -(price - self.alpha) * math.sqrt(max(square, 0.0))
            for index, slope in zip(rule, (absolute, by_radius, self.alpha * shift), strict=True):
                if index != NONE:
                    partials[index] += slope

    def control_roundoff(self, p: np.ndarray, response: Response, square_error: float = 0.0) -> float:
        """Bound the distance of the control from the exact one: multipliers come from rounded integrals.

        `square_error` bounds the error in ‖u‖² beyond that of a plain sum.
        """
        total = 0.0
        integrators = cast("Sequence[CertifiedIntegrator]", self.integrators)
        for integrator, rule, (scale, shift, threshold) in zip(
            integrators, self.rules, response.settings, strict=True
        ):
            total += integrator.roundoff(p, scale)
            if not rule.coupled:
                continue
            sums = integrator.moments(p, scale, shift, threshold, True).sums
            sums[SQUARE] = max(sums[SQUARE], 0.0)
            norm = math.sqrt(sums[SQUARE])
            if rule.radius != NONE:
                radius = self.theta[rule.radius]
                if math.sqrt(sums[SQUARE] + square_error) >= radius * (1 - SUMMED) or scale > -1 / self.alpha:
                    # An error e in ‖u‖² moves u by at most √e, and by e/‖u_free‖ if only that part moves.
                    error = SUMMED * sums[SQUARE] + square_error + abs(sums[SQUARE] - radius**2)
                    total += error / math.sqrt(max(sums[FREE_SQUARE], error)) if error else 0.0
            elif shift:
                budget = self.theta[rule.budget]
                miss = abs(sums[INTEGRAL] - budget)
                # ‖δu‖² ≤ δshift·δ∫u, also where the free part changes.
                total += math.sqrt(2 * ROOT * abs(shift) * miss)
                if sums[FREE_MEASURE] > 0:
                    total += (miss + SUMMED * abs(budget)) / math.sqrt(sums[FREE_MEASURE]) + SUMMED * norm
        return float(total)


def _root(excess: Callable[[float], float], low: float, high: float) -> float:
    """Return the zero of a function that changes sign between `low` and `high`, to the accuracy ROOT."""
    from scipy.optimize import brentq  # It is slow to import, and most problems never need it.

    return float(brentq(excess, low, high, xtol=1e-30 * (high - low), rtol=ROOT, maxiter=300, disp=False))


def _ball_shrinkage(
    integrator: Integrator, p: np.ndarray, scale: float, threshold: float, radius: float
) -> float:
    """Return the largest σ ≤ 1 for which u = clip(σ·shrink(t)) has ‖u‖ ≤ radius."""

    def excess(sigma: float) -> float:
        sums = integrator.moments(p, sigma * scale, 0.0, sigma * threshold, False).sums
        return math.sqrt(max(sums[SQUARE], 0.0)) - radius

    if excess(1.0) <= 0:
        return 1.0
    least = excess(0.0)
    if least > 8 * EPSILON * radius:
        raise RbocpError(
            f"no control is admissible: the bounds need a norm of {least + radius:g}, above the "
            f"radius {radius:g}"
        )
    return 0.0 if least >= 0 else _root(excess, 0.0, 1.0)


def _budget_shift(
    integrator: Integrator, p: np.ndarray, scale: float, threshold: float, budget: float
) -> float:
    """Return the largest shift ≤ 0 for which ∫u ≤ budget."""

    def excess(shift: float) -> float:
        return float(integrator.moments(p, scale, shift, threshold, False).sums[INTEGRAL]) - budget

    sums = integrator.moments(p, scale, 0.0, threshold, False).sums
    over = sums[INTEGRAL] - budget
    if over <= 0:
        return 0.0
    # ∫u² / |∫u| is a typical value of u, and so a first guess at the size of the shift.
    guess = sums[SQUARE] / (abs(sums[INTEGRAL]) + over)
    # A control that is round-off beside a negative budget tells nothing.
    low = -(guess if guess and sums[ABSOLUTE] > 1e-8 * over else 1.0)
    high = 0.0
    # Move [low, high] down until it holds the root.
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
