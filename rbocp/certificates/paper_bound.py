"""The `paper` bound: the estimators of Ali and Hinze, with the constants that the problem supplies."""

import math
from collections.abc import Sequence
from dataclasses import replace

from rbocp.certificates.certificate import UNKNOWN, Certificate, Interval
from rbocp.certificates.certifier import Certifier
from rbocp.certificates.goals import Goal
from rbocp.certificates.registry import Bound
from rbocp.certificates.residual_bound import examine
from rbocp.certificates.residuals import Evidence
from rbocp.discrete.solution import DiscreteSolution
from rbocp.reduced.basis import Basis


def _relative(error: float, norm: float) -> float:
    """Return 2Δ_u/‖u_N‖, which bounds the relative error only while it is at most 1."""
    return 0.0 if error == 0 else 2 * error / norm if 2 * error <= norm else math.inf


def paper_certificate(evidence: Evidence, residual: Certificate) -> Certificate:
    """Replace the control's and the total error in the `residual` certificate by the paper's estimators.

    Corollary 4.3:    ‖u − u_N‖ ≤ Δ_u = (‖r_y‖/(ρ₁√α) + κ‖r_p‖/α)/β.
    Theorem 4.2:      δ_uyp = c₃‖r_y‖ + c₄‖r_p‖ ≤ the total error ≤ c₁‖r_y‖ + c₂‖r_p‖ = Δ_uyp.

    Both are widened by the round-off in u and in the data.
    """
    beta, gamma, kappa, _, rho = evidence.constants
    if min(beta, gamma, rho) <= 0:
        return replace(residual, bound=BOUND.name, control=UNKNOWN, total=UNKNOWN, relative_control=math.inf)
    residuals = evidence.residuals
    alpha = residuals.alpha
    r_y = evidence.state
    r_p = evidence.adjoint

    state_weight = 1 / (rho * math.sqrt(alpha))
    coupling = 1 / (rho**2 * beta)
    c1 = (state_weight + (1 + coupling) * (kappa / beta * state_weight + 1)) / beta
    c2 = (kappa / alpha + kappa**2 / (beta * alpha) * (1 + coupling) + 1) / beta
    c3 = 1 / (2 * gamma * max(kappa / beta, 1))
    c4 = 1 / (2 * gamma * max(coupling, 1))
    Delta_u = (state_weight * r_y.upper + kappa / alpha * r_p.upper) / beta
    Delta_uyp = c1 * r_y.upper + c2 * r_p.upper
    delta_uyp = c3 * r_y.lower + c4 * r_p.lower

    control = Delta_u + residuals.control_roundoff + residuals.control_shift
    shift = evidence.total_shift + residuals.control_roundoff
    return replace(
        residual,
        bound=BOUND.name,
        control=Interval(0.0, control),
        total=Interval(max(delta_uyp - shift, 0.0), Delta_uyp + shift),
        relative_control=_relative(control, residuals.control_norm),
    )


def _certify(
    certifier: Certifier, basis: Basis, solutions: Sequence[DiscreteSolution], goal: Goal
) -> list[Certificate]:
    certificates = []
    for solution, (evidence, residual) in zip(solutions, examine(certifier, solutions), strict=True):
        constants = certifier.stability.for_paper(certifier.operators.table(solution.mu), evidence.constants)
        certificates.append(paper_certificate(evidence._replace(constants=constants), residual))
    return certificates


BOUND = Bound("paper", _certify, exhaustive=True, relative_factor=2.0)
