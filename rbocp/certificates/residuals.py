"""What is measured of a solution: its residuals on the whole mesh, and bounds on all their round-off.

For a state y, an adjoint p and the control u that belongs to p,

    r_y = f + load(u) − A y,        r_p = M y − m − Aᵀp.

The section on round-off in docs/proofs.md explains each allowance.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from rbocp.certificates.certificate import Interval
from rbocp.certificates.certifier import Certifier
from rbocp.certificates.stability import StabilityConstants
from rbocp.control.law import EPSILON
from rbocp.discrete.solution import DiscreteSolution

# Squares of tiny numbers underflow, so nothing below this is claimed, unless all is exactly zero.
UNDERFLOW = 1e-140


class Residuals(NamedTuple):
    """The residual vectors of a solution, and what else one pass over the mesh gives."""

    vectors: np.ndarray  # the rows r_y and r_p
    roundoff: tuple[float, float]  # bounds on the dual norms of their rounding errors
    control_norm: float  # ‖u‖
    control_roundoff: float  # a bound on the rounding error of u
    lagrangian: Interval  # L = J(u, y) + r_y(p)
    alpha: float
    target_roundoff: float  # η: the round-off in large data is worth a change of the target by this ‖·‖_obs

    @property
    def control_shift(self) -> float:
        """How far a change of the target by η can move the optimal control: η/(2√α)."""
        return self.target_roundoff / (2 * math.sqrt(self.alpha))


class Evidence(NamedTuple):
    """All numbers that enter a bound's formulas."""

    state: Interval  # ‖r_y‖_*, round-off included
    adjoint: Interval  # ‖r_p‖_*, round-off included
    adjoint_correction: float  # ‖B*e_p‖, if the control belongs to the adjoint p − e_p instead of p
    residuals: Residuals
    constants: StabilityConstants

    @classmethod
    def of(
        cls,
        residuals: Residuals,
        norms: Sequence[Interval],
        constants: StabilityConstants,
        adjoint_correction: float = 0.0,
    ) -> Self:
        """Widen the dual `norms` of the computed vectors, so that they hold those of the exact residuals."""
        state, adjoint = (
            Interval(max(norm.lower - roundoff, 0.0), norm.upper + roundoff)
            for norm, roundoff in zip(norms, residuals.roundoff, strict=True)
        )
        return cls(state, adjoint, adjoint_correction, residuals, constants)

    @property
    def total_shift(self) -> float:
        """How far a change of the target by η can move control, state and adjoint together."""
        beta, _, kappa, C, _ = self.constants
        return self.residuals.control_shift * (1 + kappa / beta) + C * self.residuals.target_roundoff / beta


def residuals_of(certifier: Certifier, solution: DiscreteSolution) -> Residuals:
    """Form the residuals of a solution. A name that ends in `_size` is a sum of its terms' magnitudes."""
    operators = certifier.operators
    theta = solution.theta
    y = solution.state
    p = solution.adjoint
    response = solution.response
    alpha = float(theta[operators.alpha])
    control_norm = math.sqrt(response.square)

    ay, ay_size, ap, ap_size = operators.stiffness.products(theta, y, p)
    my, my_size = operators.observation.products(theta, y, y[:0])
    m = operators.target(theta)
    vectors = np.array([operators.source(theta) + response.load - ay, my - m - ap])

    # Round-off in the residuals. |A| |y| dwarfs the rest on a fine mesh, so its operations are counted apart.
    loads_size = operators.source.magnitude(theta) + np.abs(response.load) + np.abs(ay)
    misfit_size = my_size + operators.target.magnitude(theta)
    y_errors = operators.stiffness.rounding * ay_size + certifier.rounding * loads_size
    p_errors = operators.stiffness.rounding * ap_size + certifier.rounding * (misfit_size + np.abs(ap))
    floor = UNDERFLOW if any(size.any() for size in (loads_size, ay_size, ap_size, misfit_size)) else 0.0

    # Round-off in the control. The proofs hold for the exact projection, whose load is within κ times that.
    control_error = solution.law.control_roundoff(p, response)
    load_error = certifier.constants(theta).control_continuity * control_error if control_error else 0.0

    # The Lagrangian and its round-off. Sums over the mesh add an error like the root of their length.
    lagrangian = float(y @ (my / 2 - m) + operators.offset(theta) + response.penalty + vectors[0] @ p)
    cost_size = np.abs(y) @ misfit_size + operators.offset.magnitude(theta) + response.penalty
    slack = float((certifier.rounding + math.sqrt(len(y)) * EPSILON) * cost_size)
    slack += certifier.rounding * float((loads_size + ay_size) @ np.abs(p))
    if control_error:
        if control_norm:
            slack += control_error * (2 * response.penalty / control_norm + alpha * control_error)
        slack += load_error * operators.norm(p)

    rough_norm = certifier.dual_norms.rough
    return Residuals(
        vectors,
        roundoff=(rough_norm(y_errors) + floor + load_error, rough_norm(p_errors) + floor),
        control_norm=control_norm,
        control_roundoff=control_error + 1e-14 * control_norm + floor,
        lagrangian=Interval(lagrangian - slack, lagrangian + slack),
        alpha=alpha,
        target_roundoff=certifier.target_roundoff(theta),
    )
