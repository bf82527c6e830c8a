"""Refine a solution on a scratch copy of the basis: the `tight` certificate, and solving to a tolerance."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rbocp.certificates.bounds import (
    Certificate,
    Interval,
    around,
    nothing_known,
    relative,
    residual_certificate,
)
from rbocp.certificates.residuals import Inspector, Residuals
from rbocp.certificates.stability import StabilityConstants
from rbocp.control.law import Derivative, Response
from rbocp.discrete.newton import Start
from rbocp.errors import ConvergenceError
from rbocp.model.solution import Solution
from rbocp.reduced.basis import Basis, bordered, orthonormalize
from rbocp.reduced.galerkin import GalerkinSystem

logger = logging.getLogger(__name__)

MAX_ROUNDS = 250


class Round(NamedTuple):
    """`certificate` holds for the solution's control, together with this `state` and `adjoint`."""

    solution: Solution
    state: np.ndarray
    adjoint: np.ndarray
    norm: float
    certificate: Certificate


class Scratch:
    """A basis that grows for one μ. Its control is integrated by a plain pass, so it needs no tree."""

    def __init__(self, basis: Basis, solution: Solution) -> None:
        self.operators, self.first, theta = basis.operators, solution, solution._theta
        self.vectors, self.law = basis.vectors, solution._law
        self.stiffness, self.observation = self.operators.stiffness(theta), self.operators.observation(theta)
        self.loads = np.array([self.operators.source(theta), self.operators.target(theta)])
        self.A, self.M, self.metric = basis.stiffness(theta), basis.observation(theta), basis.metric
        self.settled = False  # whether the last solve has moved the adjoint by round-off only
        self.f, self.m = basis.source(theta), basis.target(theta)
        if solution._vectors is basis.vectors:
            self.p = solution._coordinates[1]
        else:
            self.p = np.zeros(len(basis))
            self.extend(solution._nodal)
            self.p = self.vectors @ (self.operators.product @ solution._nodal[1])

    def extend(self, vectors: tuple[np.ndarray, np.ndarray]) -> bool:
        new = orthonormalize(self.operators, self.vectors, vectors, least=1e-10)
        self.vectors, columns = np.vstack([self.vectors, new]), np.ascontiguousarray(new.T)
        observed, weighted = self.observation @ columns, self.operators.lumped[:, None] * columns
        self.A = bordered(self.A, self.vectors, self.stiffness @ columns, self.stiffness.T @ columns)
        self.M = bordered(self.M, self.vectors, observed, observed)
        self.metric = bordered(self.metric, self.vectors, weighted, weighted)
        self.f, self.m = np.hstack([[self.f, self.m], self.loads @ columns])
        self.p = np.append(self.p, np.zeros(len(new)))
        return len(new) > 0

    def respond(self, p: np.ndarray, derivative: bool) -> Response:
        response, slope = self.law.respond(p @ self.vectors, derivative), None
        if response.derivative is not None:
            slope = Derivative([(1.0, self.vectors @ response.derivative.apply(self.vectors.T))], [])
        return response._replace(load=self.vectors @ response.load, derivative=slope)

    def solve(self, tolerance: float) -> Solution:
        operators, theta = self.operators, self.first._theta
        system = GalerkinSystem((self.A, self.M, self.metric), (self.f, self.m), self.respond, self.law.alpha)
        before = self.p
        y, self.p, cost, steps = system.solve(
            Start(self.p), float(operators.offset(theta)), tolerance=tolerance
        )
        self.settled = system.norm(self.p - before) <= 1e-13 * max(system.reach(), system.norm(self.p))
        solution = Solution(
            operators, self.first.mu, theta, cost, self.first.iterations + steps, (y, self.p), self.vectors
        )
        solution._law = self.law
        return solution


def _corrected(
    inspector: Inspector,
    solution: Solution,
    residuals: Residuals,
    observation: Any,
    constants: StabilityConstants,
) -> tuple[np.ndarray, np.ndarray, Certificate]:
    """e_y = A⁻¹r_y, e_p = A⁻ᵀ(r_p + M e_y), and a certificate for the control with (y + e_y, p + e_p).

    That pair solves both equations for the control as it is. What an inexact solve leaves over enters the
    bound as an ordinary residual.
    """
    operators, theta = inspector.operators, solution._theta
    integrators: Any = solution._law.integrators
    r_y, r_p = residuals.vectors
    e_y = inspector.solve(theta, r_y, False)
    seen = observation @ e_y
    e_p = inspector.solve(theta, r_p + seen, True)
    a_y, y_size, a_p, p_size = operators.stiffness.products(theta, e_y, e_p)
    left = np.array([r_y - a_y, r_p + seen - a_p])
    noise = residuals.noise
    noise = (
        noise[0] + inspector.rounding * inspector.rough_norm(y_size),
        noise[1] + inspector.rounding * inspector.rough_norm(p_size),
    )
    norms = [Interval(0.0, inspector.rough_norm(row)) for row in left]
    if norms[0].upper > noise[0] or norms[1].upper > noise[1]:
        norms = inspector.dual_norms(left)
    # The Lagrangian J + r_y(p) is quadratic in (y, p), so its change is known exactly.
    changes = np.array([r_p @ e_y, seen @ e_y / 2, left[0] @ e_p])
    slack = noise[1] * operators.norm(e_y) + noise[0] * operators.norm(e_p) + 1e-12 * np.abs(changes).sum()
    low, high = residuals.lagrangian
    moved = residuals._replace(
        noise=noise,
        lagrangian=Interval(float(low + changes.sum() - slack), float(high + changes.sum() + slack)),
    )
    drift = math.sqrt(sum(integrator.square(e_p) for integrator in integrators)) * (1 + 1e-12)
    certificate = residual_certificate(moved.evidence(norms, drift), constants)
    # Round-off that comes from e_y and e_p is no limit, since it shrinks with them.
    lasting = all(total <= 2 * own for total, own in zip(noise, residuals.noise, strict=True))
    return e_y, e_p, replace(certificate, roundoff=certificate.roundoff and lasting)


def rounds(inspector: Inspector, basis: Basis, solution: Solution) -> Iterator[Round]:
    """The solution and then better ones, each with a bound, until round-off is reached."""
    constants, scratch = inspector.constants(solution._theta), None
    if constants.coercivity <= 0:
        return
    observation = inspector.operators.observation(solution._theta)
    best, idle = math.inf, 0
    for _ in range(MAX_ROUNDS):
        (y, p), residuals = solution._nodal, inspector.residuals(solution)
        e_y, e_p, certificate = _corrected(inspector, solution, residuals, observation, constants)
        state, adjoint = y + e_y, p + e_p
        if certificate.control.upper > best / 2:
            # Where A is nearly singular, e_p magnifies round-off, and the bound is better without it.
            plain = residual_certificate(
                residuals.evidence(inspector.dual_norms(residuals.vectors)), constants
            )
            if plain.control.upper < certificate.control.upper:
                state, adjoint, certificate = y, p, plain
        idle = idle + 1 if scratch and scratch.settled and certificate.control.upper > best / 2 else 0
        best = min(best, certificate.control.upper)
        if idle == 3:
            certificate = replace(certificate, roundoff=True)
        yield Round(solution, state, adjoint, residuals.norm, certificate)

        if certificate.roundoff:
            return
        scratch = scratch or Scratch(basis, solution)
        grown = scratch.extend((e_y, e_p))
        tolerance = min(max(certificate.relative_control / 10, 1e-13), 1e-3) if grown else 1e-13
        try:
            solution = scratch.solve(tolerance)
        except ConvergenceError as error:  # The bounds so far hold all the same.
            logger.warning("refinement at %s ends early: %s", solution.mu, error)
            return
    logger.warning(
        "the bound at %s was still improving after %d rounds of refinement", solution.mu, MAX_ROUNDS
    )


def _transfer(better: Round, solution: Solution, norm: float) -> Certificate:
    """A certificate for `solution`, from its distance to a better one and that one's bounds."""
    operators, (y, p), known = solution._operators, solution._nodal, better.certificate
    distance = 0.0 if better.solution is solution else solution.control.distance(better.solution.control)
    control = around(distance, known.control.upper)
    state = around(operators.norm(better.state - y), known.state.upper)
    adjoint = around(operators.norm(better.adjoint - p), known.adjoint.upper)
    total = Interval(control.lower + state.lower + adjoint.lower, control.upper + state.upper + adjoint.upper)
    least = better.norm - known.control.upper
    ratio = min(relative(control.upper, norm), control.upper / least if least > 0 else math.inf)
    return Certificate("tight", control, state, adjoint, total, known.cost, ratio, known.roundoff)


def tighten(
    inspector: Inspector, basis: Basis, solution: Solution, enough: Callable[[Certificate], bool]
) -> Certificate:
    """Refine the enclosure of a solution's errors until it is `enough`, or round-off is reached."""
    certificate, norm = nothing_known("tight"), None
    for better in rounds(inspector, basis, solution):
        norm = better.norm if norm is None else norm
        certificate &= _transfer(better, solution, norm)
        if enough(certificate):
            return replace(certificate, roundoff=certificate.roundoff and certificate.control.lower == 0)
    return certificate


def refine(inspector: Inspector, basis: Basis, solution: Solution, tol: float) -> Solution:
    """A solution whose relative control error is proven to be at most `tol`."""
    best = nothing_known("tight")
    for better in rounds(inspector, basis, solution):
        best &= better.certificate  # of different solutions, so only for the message
        if better.certificate.relative_control <= tol:
            found = better.solution
            found._proven = _transfer(better, found, better.norm)
            return found
    raise ConvergenceError(
        f"cannot certify a relative control error of {tol:g} at {solution.mu}: "
        f"{'round-off stops' if best.roundoff else 'refinement ends with'} the bound at "
        f"{best.relative_control:.1e} "
        f"(an absolute error of {best.control.upper:.1e}). Ask for a larger tolerance"
    )
