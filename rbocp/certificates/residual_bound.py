"""The `residual` bound: all errors from the dual norms of two residuals. docs/proofs.md has the proofs.

Names follow the proofs. With x = ‖u − u_N‖, d = ‖y − y_N‖_obs, R_y = ‖r_y‖_*/β and R_p = ‖r_p‖_*/β,
everything comes from

    α x² + d² ≤ C R_y d + κ R_p x.                                                        (1)
"""

import math
from collections.abc import Sequence

from rbocp.certificates.certificate import Certificate, Interval, nothing_known, relative
from rbocp.certificates.certifier import Certifier
from rbocp.certificates.goals import Goal
from rbocp.certificates.output_errors import with_outputs
from rbocp.certificates.registry import Bound
from rbocp.certificates.residuals import Evidence, Residuals, in_groups, measure
from rbocp.discrete.solution import DiscreteSolution
from rbocp.reduced.basis import Basis


def _control_error(state_term: float, adjoint_term: float, residuals: Residuals) -> float:
    """Bound x, given C R_y and κ R_p.

    (1) gives α x² ≤ (C R_y)²/4 + κ R_p x. To its root we add the round-off in u and in the data.
    """
    alpha = residuals.alpha
    root = (adjoint_term + math.hypot(adjoint_term, math.sqrt(alpha) * state_term)) / (2 * alpha)
    return root + residuals.control_roundoff + residuals.control_shift


def roundoff_floor(evidence: Evidence) -> float:
    """Return the bound on x that round-off alone would give."""
    beta, _, kappa, C, _ = evidence.constants
    of_state, of_adjoint = evidence.residuals.roundoff
    return _control_error(C * of_state / beta, kappa * of_adjoint / beta, evidence.residuals)


def residual_certificate(evidence: Evidence) -> Certificate:
    """Enclose the errors of a solution, from what was measured of it."""
    beta, gamma, kappa, C, _ = evidence.constants
    residuals = evidence.residuals
    alpha = residuals.alpha
    eta = residuals.target_roundoff
    r_y = evidence.state
    r_p = evidence.adjoint
    R_y = r_y.upper / beta
    R_p = r_p.upper / beta
    state_term = C * R_y
    adjoint_term = kappa * R_p + evidence.adjoint_correction

    x = _control_error(state_term, adjoint_term, residuals)

    # ‖y − y_N‖ ≤ R_y + κ x/β and ‖p − p_N‖ ≤ R_p + C d/β. For d, (1) may be better than C‖y − y_N‖.
    state = R_y + kappa * x / beta
    d = min(C * state, (state_term + math.hypot(state_term, adjoint_term / math.sqrt(alpha))) / 2) + eta
    adjoint = R_p + C * d / beta

    # ‖r_y‖ ≤ γ‖y − y_N‖ + κ x and ‖r_p‖ ≤ γ‖p − p_N‖ + C²‖y − y_N‖
    least_total = max(
        r_y.lower / max(gamma, kappa),
        r_p.lower / max(gamma, C * C),
        (r_y.lower + r_p.lower) / max(gamma + C * C, kappa),
    )

    # L − β R_y R_p − (κ R_p)²/(2α) ≤ J ≤ L + β R_y R_p + (C R_y)²/2, and η moves J by at most η√(2J) + η²/2.
    lowest_cost = residuals.lagrangian.lower - beta * R_y * R_p - adjoint_term**2 / (2 * alpha)
    highest_cost = residuals.lagrangian.upper + beta * R_y * R_p + state_term**2 / 2
    cost_shift = eta * (math.sqrt(2 * max(highest_cost, 0.0)) + eta / 2)

    return Certificate(
        BOUND.name,
        control=Interval(0.0, x),
        state=Interval(max(r_y.lower - kappa * x, 0.0) / gamma, state),
        adjoint=Interval(max(r_p.lower - C * d, 0.0) / gamma, adjoint),
        total=Interval(
            max(least_total - evidence.total_shift - residuals.control_roundoff, 0.0), x + state + adjoint
        ),
        cost=Interval(max(lowest_cost - cost_shift, 0.0), highest_cost + cost_shift),
        relative_control=relative(x, residuals.control_norm),
        roundoff=x <= 2 * roundoff_floor(evidence),
    )


def certificate_from(evidence: Evidence) -> Certificate:
    """Return `residual_certificate`, or one that claims nothing where the evidence proves nothing."""
    provable = evidence.constants.coercivity > 0 and math.isfinite(
        evidence.state.upper + evidence.adjoint.upper
    )
    return residual_certificate(evidence) if provable else nothing_known(BOUND.name)


def examine(
    certifier: Certifier, solutions: Sequence[DiscreteSolution]
) -> list[tuple[Evidence, Certificate]]:
    """Measure solutions, a few at a time, and certify each."""
    results = []
    for group in in_groups(certifier, solutions):
        constants = [certifier.constants(solution.theta) for solution in group]
        for solution, evidence in zip(group, measure(certifier, group, constants).evidence, strict=True):
            certificate = with_outputs(certifier, certificate_from(evidence), solution)
            results.append(
                (evidence, certificate if solution.proven is None else certificate & solution.proven)
            )
            solution.forget()
    return results


def _certify(
    certifier: Certifier, basis: Basis, solutions: Sequence[DiscreteSolution], goal: Goal
) -> list[Certificate]:
    return [certificate for _, certificate in examine(certifier, solutions)]


BOUND = Bound("residual", _certify)
