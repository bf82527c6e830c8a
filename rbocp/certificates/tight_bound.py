"""The `tight` bound: enclose the errors by the distance to a better solution, and that one's own bound.

For a better control u⁺ with ‖u − u⁺‖ ≤ Δ⁺, the triangle inequality gives

    ‖u⁺ − u_N‖ − Δ⁺ ≤ ‖u − u_N‖ ≤ ‖u⁺ − u_N‖ + Δ⁺,

and the same holds for state and adjoint. The cost and the outputs lie in the better solution's own intervals.
improvement.py supplies the better solutions.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from rbocp.certificates.certificate import Certificate, Interval, nothing_known, relative
from rbocp.certificates.certifier import Certifier
from rbocp.certificates.goals import Goal, Improve
from rbocp.certificates.improvement import Better, improve
from rbocp.certificates.registry import Bound
from rbocp.discrete.solution import DiscreteSolution
from rbocp.errors import ConvergenceError
from rbocp.reduced.basis import Basis

# An error is taken to be at least this share of its bound, as where no better solution was needed.
LEAST_SHARE = 0.1


def _around(distance: float, radius: float) -> Interval:
    """Enclose a norm that differs by at most `radius` from a computed `distance`."""
    return Interval(max(distance * (1 - 1e-12) - radius, 0.0), distance * (1 + 1e-12) + radius)


def tight_certificate(better: Better, norm: float) -> Certificate:
    """Certify a solution, whose control has this norm, by its distance to a better one."""
    known = better.certificate
    control, state, adjoint = (
        _around(distance, error.upper)
        for distance, error in zip(better.distances, (known.control, known.state, known.adjoint), strict=True)
    )
    control = control if better.exact else Interval(0.0, control.upper)
    total = Interval(control.lower + state.lower + adjoint.lower, control.upper + state.upper + adjoint.upper)
    # Either control gives a lower bound on ‖u‖.
    least_norm = better.norm - known.control.upper
    ratio = min(relative(control.upper, norm), control.upper / least_norm if least_norm > 0 else math.inf)
    return Certificate(BOUND.name, control, state, adjoint, total, known.cost, ratio, outputs=known.outputs)


def _assess(
    certifier: Certifier, basis: Basis, solutions: Sequence[DiscreteSolution], goal: Goal
) -> list[tuple[Certificate, float]]:
    results = []
    for case in improve(certifier, basis, solutions, goal):
        first, *others = case.findings
        certificate = nothing_known(BOUND.name) & first.certificate
        for better in others:
            certificate &= tight_certificate(better, first.norm)
        # An error that is proven to be above zero, and is enclosed as asked, is not hidden by round-off.
        roundoff = case.findings[-1].certificate.roundoff and (
            not case.control_is_done or certificate.control.lower == 0
        )
        upper = certificate.control.upper
        likely = min(case.findings[-1].distances[0] / upper, 1.0) if 0 < upper < math.inf else 1.0
        results.append((replace(certificate, roundoff=roundoff), max(likely, LEAST_SHARE)))
    return results


def _certify(
    certifier: Certifier, basis: Basis, solutions: Sequence[DiscreteSolution], goal: Goal
) -> list[Certificate]:
    return [certificate for certificate, _ in _assess(certifier, basis, solutions, goal)]


def solve_to_tolerance(
    certifier: Certifier, basis: Basis, solutions: Sequence[DiscreteSolution], tol: float
) -> list[DiscreteSolution]:
    """Improve solutions until their relative control errors are proven to be at most `tol`, or raise.

    Each comes with that proof. One that the basis already gives well enough is returned as it is.
    """
    improved = []
    for case in improve(certifier, basis, solutions, Improve(tol)):
        first, last = case.findings[0], case.findings[-1]
        if not case.done:
            best = min((better.certificate for better in case.findings), key=lambda c: c.control.upper)
            advice = "Ask for a larger tolerance"
            if last.norm == 0:
                advice = "The control is zero there, and has no relative error; solve without a tolerance"
            raise ConvergenceError(
                f"cannot certify a relative control error of {tol:g} at {case.solution.mu}: "
                f"{'round-off stops' if last.certificate.roundoff else 'refinement ends with'} the bound at "
                f"{best.relative_control:.1e} "
                f"(an absolute error of {best.control.upper:.1e}). {advice}"
            )
        solution = case.solution
        solution.proven = first.certificate & tight_certificate(last, first.norm)
        if solution.proven.relative_control > tol:
            solution = case.best.solution
            solution.proven = tight_certificate(last._replace(distances=case.own_distances()), last.norm)
        solution.forget()
        improved.append(solution)
    return improved


BOUND = Bound("tight", _certify, assess=_assess)
