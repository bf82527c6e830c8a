"""Find the training parameter with the largest error, and prove a tolerance on all of them.

Every bound that is reported was computed with the current basis. Batches do not depend on the number of
ranks, so neither does the result.
"""

from dataclasses import dataclass
from typing import ClassVar

from mpi4py import MPI

import numpy as np

from rbocp.certificates.certificate import Certificate
from rbocp.certificates.goals import Goal
from rbocp.certificates.lanes import TOGETHER
from rbocp.certificates.registry import Bound, bound_named
from rbocp.errors import ConvergenceError
from rbocp.model.reduced_model import ReducedModel, contents_of, in_batches
from rbocp.model.solution import Solution, discrete_of
from rbocp.offline.findings import Findings, Verdict
from rbocp.offline.tolerances import Reading, Tolerances
from rbocp.offline.training import TrainingSet
from rbocp.parallel import collective, from_all

# Per iteration, how many suspects get a bound. A sharp one ranks them better, and so needs fewer. So does a
# large mesh, where a bound is dear, and a large basis, where the choice matters less.
SCREENED = 32
ENCLOSED = 12
ON_LARGE_MESH = 8
ON_LARGE_BASIS = 4
LARGE_MESH = 100_000
LARGE_BASIS = 48
# How many points a rank solves before it certifies them. One kind of work at a time stays in the cache.
SOLVED_TOGETHER = 256
# How many points of a sweep are shared out over the ranks at once.
SHARED_TOGETHER = 4096


def _try_to_solve(model: ReducedModel, mu: np.ndarray) -> Solution | None:
    """Return None where the reduced solve fails, as it can on a poor basis."""
    try:
        return model.solve(mu)
    except ConvergenceError:
        return None


def _assess(
    model: ReducedModel, solutions: list[Solution], bound: Bound, goal: Goal
) -> list[tuple[Certificate, float]]:
    """Return each solution's certificate, and the likely share of its bound that the error takes."""
    if bound.assess is None:
        return [(certificate, 1.0) for certificate in in_batches(model, solutions, bound.certify, goal)]
    return in_batches(model, solutions, bound.assess, goal)


def _readings_at(
    model: ReducedModel, points: np.ndarray, bound: Bound, tolerances: Tolerances, goal: Goal
) -> list[list[Reading]]:
    """Solve and certify on this rank, and return per point a reading of each quantity."""
    solutions = [_try_to_solve(model, mu) for mu in points]
    solved = {place: solution for place, solution in enumerate(solutions) if solution is not None}
    # A point at which the solve has failed has infinite bounds, and so needs a snapshot most.
    rows = [[Reading()] * len(tolerances.names)] * len(points)
    certifier = contents_of(model).certifier
    for place, assessed in zip(solved, _assess(model, list(solved.values()), bound, goal), strict=True):
        rows[place] = tolerances.read(certifier, discrete_of(solved[place]), *assessed)
    return rows


@dataclass(eq=False)
class Search:
    """The search of one build, for a `bound` that is to reach the tolerances. It is all collective."""

    training: TrainingSet
    tolerances: Tolerances
    bound: Bound
    comm: MPI.Comm

    points_are: ClassVar[str] = "training point"

    @property
    def size(self) -> int:
        """The number of points that a complete verdict is about."""
        return len(self.training)

    def examine(self, model: ReducedModel, iteration: int, last: bool) -> Verdict:
        """Find a point that is worth a snapshot after this iteration, or prove that there is none.

        A few suspects are looked at first. All points are only if none of those is above the tolerance, or
        if this is the `last` basis, whose bound must cover the whole training set.
        """
        if self.bound.exhaustive or last:
            return self.sweep(model)
        screen = self._screen()
        found = self._evaluate(model, self.training.suspects(self._suspect_count(model)), screen)
        self._remember(found)
        verdict = found.verdict(self.training.spent)
        if verdict.candidate is not None or (verdict.complete and screen is self.bound):
            return verdict
        return self.sweep(model, found if screen is self.bound else None, stop_at_candidate=True)

    def _screen(self) -> Bound:
        """Return the bound for the first points. A random one costs a set-up per basis, which can wait."""
        return bound_named("residual") if self.bound.failure_probability else self.bound

    def _suspect_count(self, model: ReducedModel) -> int:
        """Return how many points are looked at first."""
        count = SCREENED
        if self.bound.assess is not None:
            count = ON_LARGE_BASIS if model.dimension >= LARGE_BASIS else ENCLOSED
        return min(count, ON_LARGE_MESH) if model.unknowns > LARGE_MESH else count

    def sweep(
        self, model: ReducedModel, known: Findings | None = None, stop_at_candidate: bool = False
    ) -> Verdict:
        """Bound all points that are not `known` yet, the likely worst first. This is the linear search."""
        found = known or self._evaluate(model, np.zeros(0, int), self.bound)
        while len(found.indices) < len(self.training):
            waiting = self.training.worst_first()
            waiting = waiting[~np.isin(waiting, found.indices)]
            # A new snapshot makes all these bounds void, so batches grow only as a success becomes likely.
            size = max(len(found.indices) // 3, ENCLOSED) if stop_at_candidate else SHARED_TOGETHER
            if model.unknowns > LARGE_MESH:  # Then two ranks get equal shares, which fill their passes.
                size += -size % (2 * TOGETHER)
            # Neighbours read the same parts of the cluster tree, so they go one after the other.
            found = self._evaluate(model, np.sort(waiting[: min(size, SHARED_TOGETHER)]), self.bound, found)
            self._remember(found)
            if stop_at_candidate and found.verdict(self.training.spent).candidate is not None:
                break
        return found.verdict(self.training.spent)

    def _evaluate(
        self, model: ReducedModel, indices: np.ndarray, bound: Bound, known: Findings | None = None
    ) -> Findings:
        """Share these points out over the ranks, and give every rank all findings, after the `known` ones."""
        ranks = self.comm.size
        tolerances = self.tolerances
        goal = tolerances.goal(None if known is None else known.judgement.scales)
        rows = []
        with collective(self.comm):
            mine = self.training.points[indices[self.comm.rank :: ranks]]
            for first in range(0, len(mine), SOLVED_TOGETHER):
                rows += _readings_at(model, mine[first : first + SOLVED_TOGETHER], bound, tolerances, goal)
        table = np.empty((len(indices), len(tolerances.names), len(Reading._fields)))
        for rank, share in enumerate(from_all(self.comm, rows)):
            table[rank::ranks] = np.reshape(share, (-1, *table.shape[1:]))
        found = Findings(tolerances, bound.assess is not None, indices, table)
        return found if known is None else known.join(found)

    def _remember(self, found: Findings) -> None:
        """Let these findings steer later searches."""
        scores = np.where(found.at_roundoff, 0.0, found.scores)
        self.training.remember(found.indices, scores, found.passed, self.tolerances.unit)
