"""Ever better solutions at one μ, from a factorization of A(μ) and a basis that grows.

This costs a full solve or more, but works at any contrast and α. It takes over where corrections.py stalls.
"""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse

from rbocp.certificates.certificate import Certificate, Interval
from rbocp.certificates.certifier import Certifier
from rbocp.certificates.residual_bound import residual_certificate
from rbocp.certificates.residuals import Evidence, Measurement, measure
from rbocp.discrete.solution import DiscreteSolution
from rbocp.errors import ConvergenceError
from rbocp.reduced.basis import Basis
from rbocp.reduced.scratch import ScratchBasis

logger = logging.getLogger(__name__)

MAX_ROUNDS = 250


class Round(NamedTuple):
    """`certificate` holds for the control of `solution`, together with this `state` and `adjoint`."""

    solution: DiscreteSolution
    state: np.ndarray
    adjoint: np.ndarray
    certificate: Certificate


def _correct(
    certifier: Certifier,
    solution: DiscreteSolution,
    measured: Measurement,
    observation: scipy.sparse.csr_array,
) -> tuple[np.ndarray, np.ndarray, Certificate]:
    """Return e_y = A⁻¹r_y, e_p = A⁻ᵀ(r_p + M e_y), and a certificate for the control with (y + e_y, p + e_p).

    That pair solves both equations for the control as it is. What an inexact solve leaves over enters the
    bound as an ordinary residual.
    """
    operators = certifier.operators
    *_, residuals, constants = measured.evidence[0]
    r_y, r_p = measured.vectors[:, :, 0].T
    e_y = certifier.solve_stiffness(solution.theta, r_y, transposed=False)
    observed = observation @ e_y
    e_p = certifier.solve_stiffness(solution.theta, r_p + observed, transposed=True)

    a_y, a_y_size, a_p, a_p_size = operators.stiffness.products(solution.theta, e_y, e_p)
    left = np.array([r_y - a_y, r_p + observed - a_p])
    rough_norm = certifier.rough_norm
    y_roundoff = residuals.roundoff[0] + certifier.rounding * rough_norm(a_y_size)
    p_roundoff = residuals.roundoff[1] + certifier.rounding * rough_norm(a_p_size)
    norms = [Interval(0.0, rough_norm(row)) for row in left]
    if norms[0].upper > y_roundoff or norms[1].upper > p_roundoff:
        norms = certifier.dual_norms(left)

    # The Lagrangian J + r_y(p) is quadratic in (y, p), so its change is known exactly.
    changes = np.array([r_p @ e_y, observed @ e_y / 2, left[0] @ e_p])
    slack = (
        p_roundoff * operators.norm(e_y) + y_roundoff * operators.norm(e_p) + 1e-12 * np.abs(changes).sum()
    )
    low, high = residuals.lagrangian
    corrected = residuals._replace(
        roundoff=(y_roundoff, p_roundoff),
        lagrangian=Interval(float(low + changes.sum() - slack), float(high + changes.sum() + slack)),
    )
    adjoint_correction = solution.law.dual_norm(e_p) * (1 + 1e-12)
    certificate = residual_certificate(Evidence.of(corrected, norms, constants, adjoint_correction))
    # Round-off that comes from e_y and e_p is no limit, since it shrinks with them.
    lasting = y_roundoff <= 2 * residuals.roundoff[0] and p_roundoff <= 2 * residuals.roundoff[1]
    return e_y, e_p, replace(certificate, roundoff=certificate.roundoff and lasting)


def rounds(certifier: Certifier, basis: Basis, solution: DiscreteSolution) -> Iterator[Round]:
    """Yield the solution and then better ones, each with a bound, until round-off is reached.

    A round corrects state and adjoint, adds the corrections to a scratch copy of the basis, and solves there.
    """
    constants = certifier.constants(solution.theta)
    if constants.coercivity <= 0:
        return
    observation = certifier.operators.observation(solution.theta)
    scratch = None
    best = math.inf
    stalled = 0  # rounds in a row in which neither the solution nor its bound has improved
    for _ in range(MAX_ROUNDS):
        measured = measure(certifier, [solution], [constants])
        e_y, e_p, certificate = _correct(certifier, solution, measured, observation)
        found = Round(solution, solution.state + e_y, solution.adjoint + e_p, certificate)
        if certificate.control.upper > best / 2:
            # Where A is nearly singular, e_p magnifies round-off, and the bound is better without it.
            plain = residual_certificate(measured.evidence[0])
            if plain.control.upper < certificate.control.upper:
                certificate = plain
                found = found._replace(state=solution.state, adjoint=solution.adjoint)
        stalled = stalled + 1 if scratch and scratch.settled and certificate.control.upper > best / 2 else 0
        best = min(best, certificate.control.upper)
        if stalled == 3:
            certificate = replace(certificate, roundoff=True)
        yield found._replace(certificate=certificate)

        if certificate.roundoff:
            return
        scratch = scratch or ScratchBasis(basis, solution)
        grown = scratch.extend(e_y, e_p)
        tolerance = min(max(certificate.relative_control / 10, 1e-13), 1e-3) if grown else 1e-13
        try:
            solution = scratch.solve(tolerance)
        except ConvergenceError as error:  # The bounds so far hold all the same.
            logger.warning("refinement at %s ends early: %s", solution.mu, error)
            return
    logger.warning(
        "the bound at %s was still improving after %d rounds of refinement", solution.mu, MAX_ROUNDS
    )
