"""What is measured of a solution: its residuals on the whole mesh, and bounds on all their round-off.

For a state y, an adjoint p and the control u that belongs to p,

    r_y = f + load(u) − A y,        r_p = M y − m − Aᵀp.

The section on round-off in docs/proofs.md explains each allowance.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from rbocp.certificates.certificate import Interval
from rbocp.certificates.certifier import Certifier
from rbocp.certificates.lanes import TOGETHER, per_solution
from rbocp.certificates.products import coefficients, form_residuals
from rbocp.certificates.stability import StabilityConstants
from rbocp.control.law import EPSILON, Response
from rbocp.discrete.solution import DiscreteSolution

T = TypeVar("T")
# Squares of tiny numbers underflow, so nothing below this is claimed, unless all is exactly zero.
UNDERFLOW = 1e-140


class Residuals(NamedTuple):
    """What forming the residuals of a solution gives, apart from their norms."""

    roundoff: tuple[float, float]  # bounds on the dual norms of the rounding errors in r_y and r_p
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


class Measurement(NamedTuple):
    """The residuals of a few solutions, each in a lane of these arrays of pairs."""

    vectors: np.ndarray
    images: np.ndarray  # from `DualNorms.images`
    evidence: list[Evidence]


def in_groups(certifier: Certifier, items: Sequence[T]) -> list[Sequence[T]]:
    """Split solutions, or what stands for them, into the groups that `measure` takes."""
    size = certifier.dual_norms.together
    return [items[first : first + size] for first in range(0, len(items), size)]


def measure(
    certifier: Certifier, solutions: Sequence[DiscreteSolution], constants: Sequence[StabilityConstants]
) -> Measurement:
    """Form the residuals of one group of solutions, and enclose their dual norms."""
    operators = certifier.operators
    width = 1 if len(solutions) == 1 else TOGETHER
    pairs = np.zeros((operators.size, 2, width))
    vectors = np.zeros(pairs.shape)
    loads = {place: load.rest for place, load in enumerate((operators.source, operators.target)) if load.rest}
    rests = np.zeros((operators.size if loads else 0, 2, width))
    for lane, solution in enumerate(solutions):
        for place, rest in loads.items():
            rests[:, place, lane] = rest(solution.theta)
        pairs[:, 0, lane] = solution.state
        pairs[:, 1, lane] = solution.adjoint
        vectors[:, 0, lane] = solution.response.load
    thetas = {lane: solution.theta for lane, solution in enumerate(solutions)}
    parts = (operators.stiffness, operators.observation, operators.source, operators.target)
    sums = form_residuals(
        per_solution(pairs),
        (*certifier.matrices, certifier.loads[0], certifier.loads[1]),
        tuple(coefficients(part, thetas, width) for part in parts),  # type: ignore[arg-type]
        pairs,
        vectors,
        rests,
        (operators.stiffness.rounding, certifier.rounding),
        certifier.scaling,
    ).T.tolist()
    images = certifier.dual_norms.images(vectors)
    norms = certifier.dual_norms.enclose(vectors, images)
    evidence = [
        Evidence.of(
            _residuals(certifier, solution, constants[lane], sums[lane]), norms[lane], constants[lane]
        )
        for lane, solution in enumerate(solutions)
    ]
    return Measurement(vectors, images, evidence)


def _residuals(
    certifier: Certifier, solution: DiscreteSolution, constants: StabilityConstants, sums: Sequence[float]
) -> Residuals:
    """Complete the `sums` that `form_residuals` gives for a solution, by what its control contributes."""
    y_errors, p_errors, lagrangian, tracking_size, pairing_size, sizes = sums
    operators = certifier.operators
    theta = solution.theta
    response = solution.response
    alpha = float(theta[operators.alpha])
    control_norm = math.sqrt(response.square)
    floor = UNDERFLOW if sizes else 0.0

    # Round-off in the control. The proofs hold for the exact projection, whose load is within κ times that.
    control_error = solution.law.control_roundoff(solution.adjoint, response)
    load_error = constants.control_continuity * control_error + certifier.source_roundoff(theta)
    integrators: Sequence[Any] = solution.law.integrators
    for integrator, setting in zip(integrators, response.settings, strict=True):
        if (errors := integrator.load_roundoff(solution.adjoint, *setting)) is not None:
            load_error += certifier.rough_norm(errors)

    # The Lagrangian and its round-off. Sums over the mesh add an error like the root of their length.
    lagrangian += float(operators.offset(theta)) + response.penalty
    cost_size = tracking_size + float(operators.offset.magnitude(theta)) + response.penalty
    slack = (certifier.rounding + math.sqrt(operators.size) * EPSILON) * cost_size
    slack += certifier.rounding * pairing_size
    if control_error or load_error:
        slack += penalty_roundoff(response, alpha, control_error) + load_error * operators.norm(
            solution.adjoint
        )

    return Residuals(
        roundoff=(math.sqrt(y_errors) + floor + load_error, math.sqrt(p_errors) + floor),
        control_norm=control_norm,
        control_roundoff=control_error + 1e-14 * control_norm + floor,
        lagrangian=Interval(lagrangian - slack, lagrangian + slack),
        alpha=alpha,
        target_roundoff=certifier.target_roundoff(theta),
    )


def penalty_roundoff(response: Response, alpha: float, control_error: float) -> float:
    """Bound how far an error of this norm in the control moves its cost."""
    norm = math.sqrt(response.square)
    return control_error * (2 * response.penalty / norm + alpha * control_error) if norm else 0.0
