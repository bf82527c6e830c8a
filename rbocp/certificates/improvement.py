"""Find ever better solutions, each with a proven bound, until a goal is met or round-off is reached.

Cheap corrections come first, for several solutions at once. Where they stall, as at a high contrast or a
small α, the rounds of refinement.py take over.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from rbocp.certificates.certificate import Certificate
from rbocp.certificates.certifier import Certifier
from rbocp.certificates.corrections import corrections
from rbocp.certificates.demands import Demands
from rbocp.certificates.goals import Goal
from rbocp.certificates.output_errors import with_outputs
from rbocp.certificates.refinement import Round, rounds
from rbocp.certificates.residual_bound import certificate_from, roundoff_floor
from rbocp.certificates.residuals import Evidence, in_groups, measure
from rbocp.certificates.stability import StabilityConstants
from rbocp.discrete.solution import DiscreteSolution, squared_distance
from rbocp.reduced.basis import Basis

# Corrections aim at this share of the bound that would be enough, since they can only foresee it roughly.
AIM = 0.9
# They aim to lower a bound to at most the first share of it, and have failed if it stays above the second.
LEAST_GAIN = 0.4
NO_GAIN = 0.7
# Their linearization is rough, so they do not aim below this share of how far they move the control.
ROUGHNESS = 0.003


class Better(NamedTuple):
    """What is known of a better solution."""

    certificate: Certificate  # of its own errors
    norm: float  # of its control
    distances: tuple[float, float, float]  # of its control, state and adjoint from the first solution's
    exact: bool = True  # or else the distance of the controls is only an upper bound


@dataclass(eq=False)
class Case:
    """The improvement of one solution."""

    certifier: Certifier
    solution: DiscreteSolution
    constants: StabilityConstants
    goal: Goal
    demands: Demands  # those of the goal on other quantities than the control
    findings: list[Better] = field(default_factory=list)  # the first is about the solution itself
    best: Round = field(init=False)  # the last one, or one before it if corrections have done harm
    floor: float = 0.0  # the bound that round-off alone would give
    slack: float = 0.0  # the round-off in the controls of the solution and of all candidates
    stalled: bool = False  # whether corrections have stopped helping

    def enough(self, moved: float = 0.0) -> float:
        """Return the bound that would meet the goal, if the control is at least `moved` from the first."""
        certificate, norm, distances, _ = self.findings[-1]
        distance = max(distances[0], moved)
        limit = self.demands.limit(certificate, (distance, *distances[1:]), norm)
        return min(self.goal.radius(distance, norm), limit)

    @property
    def done(self) -> bool:
        """Whether the goal is met."""
        return self.best.certificate.control.upper <= self.enough()

    @property
    def control_is_done(self) -> bool:
        """Whether the goal is met as far as the control goes."""
        last = self.findings[-1]
        return self.best.certificate.control.upper <= self.goal.radius(last.distances[0], last.norm)

    @property
    def ended(self) -> bool:
        """Whether the goal is met, or is out of reach."""
        at_roundoff = self.best.certificate.roundoff and (self.stalled or self.enough() <= self.floor)
        return self.done or at_roundoff or self.best.certificate.control.upper == math.inf

    def note(self, found: Round) -> None:
        """Measure the distance to a better solution, and keep that."""
        first = self.solution
        own = None if found.state is first.state else found.state
        certificate = with_outputs(self.certifier, found.certificate, first, own)
        better = Better(certificate, math.sqrt(found.solution.response.square), (0.0, 0.0, 0.0))
        if found.state is not first.state:
            norm = first.operators.norm
            others = norm(found.state - first.state), norm(found.adjoint - first.adjoint)
            better = better._replace(distances=(0.0, *others))
            if found.solution is not first:
                better = self._with_distance(better, found.solution)
        self.findings.append(better)
        self.best = found

    def _with_distance(self, better: Better, solution: DiscreteSolution) -> Better:
        """Fill in the distance of the controls. A cheap upper bound will do if it proves a tolerance."""
        first = self.solution
        error = better.certificate.control.upper
        tolerated = self.goal.radius(0.0, better.norm)
        if error < tolerated:
            # The control law is a projection of −B*p/α, which brings no two points further apart.
            most = first.law.dual_norm(solution.adjoint - first.adjoint) / first.law.alpha + self.slack
            if most + error <= tolerated and error <= self.goal.radius(most, better.norm):
                return better._replace(distances=(most, *better.distances[1:]), exact=False)
        distance = math.sqrt(squared_distance(first.parts, solution.parts))
        return better._replace(distances=(distance, *better.distances[1:]))

    def own_distances(self) -> tuple[float, float, float]:
        """Return how far the best solution is from the state and adjoint that its certificate is about."""
        solution, state, adjoint, _ = self.best
        norm = solution.operators.norm
        return 0.0, norm(state - solution.state), norm(adjoint - solution.adjoint)

    def take(self, candidate: DiscreteSolution, evidence: Evidence) -> None:
        """Note the solution itself or a corrected one, unless that is worse than the one before."""
        certificate = certificate_from(evidence)
        if candidate is not self.solution:
            before = self.best.certificate.control.upper
            self.stalled |= not certificate.control.upper <= NO_GAIN * before
            if not certificate.control.upper < before:
                return
            # The error of the Lagrangian is of second order.
            candidate.optimum = candidate.optimum._replace(cost=sum(evidence.residuals.lagrangian) / 2)
        elif candidate.proven is not None:
            certificate = replace(certificate & candidate.proven, roundoff=certificate.roundoff)
        if certificate.control.upper < math.inf:
            self.floor = roundoff_floor(evidence)
        self.slack += evidence.residuals.control_roundoff
        self.note(Round(candidate, candidate.state, candidate.adjoint, certificate))

    def target(self, moved: float) -> float:
        """Return the bound, round-off aside, at which corrections that move the control so far may end."""
        enough = max(AIM * self.enough(moved), ROUGHNESS * moved)
        present = self.findings[-1].certificate.control.upper
        return max(min(enough, LEAST_GAIN * present) - self.floor, self.floor / 20)

    def corrected(self, steps: np.ndarray) -> DiscreteSolution:
        """Return the best solution, moved by steps[unknown, state or adjoint]."""
        last = self.best.solution
        optimum = last.optimum._replace(
            state=last.state + steps[:, 0], adjoint=last.adjoint + steps[:, 1], steps=last.optimum.steps + 1
        )
        solution = DiscreteSolution(last.operators, last.mu, last.theta, optimum)
        solution.law = last.law
        solution.mesh = self.solution.mesh
        return solution


def _one_pass(
    certifier: Certifier, basis: Basis, group: Sequence[tuple[Case, DiscreteSolution]]
) -> list[tuple[Case, DiscreteSolution]]:
    """Measure the candidate of each case, and return better candidates for the cases that need them."""
    cases, candidates = zip(*group, strict=True)
    measured = measure(certifier, candidates, [case.constants for case in cases])
    for case, candidate, evidence in zip(cases, candidates, measured.evidence, strict=True):
        case.take(candidate, evidence)
    lanes = {lane: candidates[lane] for lane, case in enumerate(cases) if not case.ended and not case.stalled}
    if not lanes:
        return []
    steps, stalled = corrections(
        certifier, basis, lanes, measured, lambda lane, moved: cases[lane].target(moved)
    )
    for lane in stalled:
        cases[lane].stalled = True
    return [(cases[lane], cases[lane].corrected(steps[:, :, lane])) for lane in lanes if lane not in stalled]


def improve(
    certifier: Certifier, basis: Basis, solutions: Sequence[DiscreteSolution], goal: Goal
) -> Iterator[Case]:
    """Yield each solution's case, once it has ended. Its vectors on the mesh are dropped after that."""
    cases = [
        Case(certifier, each, certifier.constants(each.theta), goal, Demands(certifier, basis, each, goal))
        for each in solutions
    ]
    waiting = [(case, case.solution) for case in cases]
    while waiting:
        waiting = [
            entry for group in in_groups(certifier, waiting) for entry in _one_pass(certifier, basis, group)
        ]
    for case in cases:
        if not case.ended:
            for found in rounds(certifier, basis, case.best.solution):
                case.note(found)
                if case.done:
                    break
        yield case
        case.solution.forget()
