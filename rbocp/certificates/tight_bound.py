"""The `tight` bound: enclose the errors by the distance to a better solution, and that one's own bound.

For a better control u⁺ with ‖u − u⁺‖ ≤ Δ⁺, the triangle inequality gives

    ‖u⁺ − u_N‖ − Δ⁺ ≤ ‖u − u_N‖ ≤ ‖u⁺ − u_N‖ + Δ⁺,

and the same holds for state and adjoint. `refinement.rounds` supplies ever better solutions.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from rbocp.certificates.certificate import Certificate, Interval, nothing_known, relative
from rbocp.certificates.certifier import Certifier
from rbocp.certificates.refinement import Round, rounds
from rbocp.certificates.registry import Bound
from rbocp.certificates.residual_bound import examine
from rbocp.discrete.solution import DiscreteSolution, squared_distance
from rbocp.errors import ConvergenceError
from rbocp.reduced.basis import Basis


def _around(distance: float, radius: float) -> Interval:
    """Enclose a norm that differs by at most `radius` from a computed `distance`."""
    return Interval(max(distance * (1 - 1e-12) - radius, 0.0), distance * (1 + 1e-12) + radius)


def tight_certificate(solution: DiscreteSolution, better: Round) -> Certificate:
    """Certify a solution by its distance to a better one."""
    known = better.certificate
    square = 0.0 if better.solution is solution else squared_distance(solution.parts, better.solution.parts)
    control = _around(math.sqrt(square), known.control.upper)
    state = _around(solution.operators.norm(better.state - solution.state), known.state.upper)
    adjoint = _around(solution.operators.norm(better.adjoint - solution.adjoint), known.adjoint.upper)
    total = Interval(control.lower + state.lower + adjoint.lower, control.upper + state.upper + adjoint.upper)
    # Either control gives a lower bound on ‖u‖.
    least_norm = math.sqrt(better.solution.response.square) - known.control.upper
    ratio = min(
        relative(control.upper, math.sqrt(solution.response.square)),
        control.upper / least_norm if least_norm > 0 else math.inf,
    )
    return Certificate(BOUND.name, control, state, adjoint, total, known.cost, ratio, known.roundoff)


def tighten(
    certifier: Certifier, basis: Basis, solution: DiscreteSolution, enough: Callable[[Certificate], bool]
) -> Certificate:
    """Narrow the enclosure of a solution's errors until it is `enough`, or round-off is reached."""
    certificate = nothing_known(BOUND.name)
    for better in rounds(certifier, basis, solution):
        certificate &= tight_certificate(solution, better)
        if enough(certificate):
            certificate = replace(
                certificate, roundoff=certificate.roundoff and certificate.control.lower == 0
            )
            break
    solution.forget()
    return certificate


def solve_to_tolerance(
    certifier: Certifier, basis: Basis, solution: DiscreteSolution, tol: float
) -> DiscreteSolution:
    """Improve a solution until its relative control error is proven to be at most `tol`, or raise."""
    best = nothing_known(BOUND.name)
    for better in rounds(certifier, basis, solution):
        if better.certificate.relative_control <= tol:
            better.solution.proven = tight_certificate(better.solution, better)
            return better.solution
        best &= better.certificate  # of different solutions, so only for the message
    raise ConvergenceError(
        f"cannot certify a relative control error of {tol:g} at {solution.mu}: "
        f"{'round-off stops' if best.roundoff else 'refinement ends with'} the bound at "
        f"{best.relative_control:.1e} "
        f"(an absolute error of {best.control.upper:.1e}). Ask for a larger tolerance"
    )


def _certify(
    certifier: Certifier, basis: Basis, solutions: Sequence[DiscreteSolution], factor: float
) -> list[Certificate]:
    def narrow(certificate: Certificate) -> bool:
        return certificate.control.upper <= factor * certificate.control.lower

    return [
        tighten(certifier, basis, solution, narrow) & replace(residual, roundoff=False)
        for solution, (_, residual) in zip(solutions, examine(certifier, solutions), strict=True)
    ]


BOUND = Bound("tight", _certify, refine=tighten)
