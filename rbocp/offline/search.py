"""Find the training parameter with the largest error, and prove a tolerance on all of them.

Every bound that is reported was computed with the current basis. Batches do not depend on the number of
ranks, so neither does the result.
"""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from rbocp.certificates.certificate import Certificate
from rbocp.certificates.goals import Enclose, Goal
from rbocp.certificates.registry import Bound, bound_named
from rbocp.errors import ConvergenceError
from rbocp.model.reduced_model import ReducedModel, in_batches
from rbocp.model.solution import Solution
from rbocp.offline.findings import Findings, Verdict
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
# A sharp bound encloses an error above the tolerance within this factor.
FACTOR = 1.5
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


def _findings_at(
    model: ReducedModel, points: np.ndarray, bound: Bound, goal: Goal
) -> list[tuple[float, float, bool]]:
    """Solve and certify on this rank, and return per point its bound, estimate and round-off flag."""
    solutions = [_try_to_solve(model, mu) for mu in points]
    solved = {place: solution for place, solution in enumerate(solutions) if solution is not None}
    # A point at which the solve has failed needs a snapshot most.
    rows = [(np.inf, np.inf, False)] * len(points)
    for place, (certificate, share) in zip(
        solved, _assess(model, list(solved.values()), bound, goal), strict=True
    ):
        lower, upper = certificate.control
        relative = certificate.relative_control
        estimate = share * (upper / (solved[place].control.norm() or 1.0) if relative == np.inf else relative)
        # An error that is proven to be above zero can still be reduced.
        rows[place] = (relative, estimate, certificate.roundoff and lower == 0)
    return rows


@dataclass(eq=False)
class Search:
    """The search of one build, for a `bound` that is to reach `tol`. All its methods are collective."""

    training: TrainingSet
    tol: float
    bound: Bound
    comm: MPI.Comm

    def examine(self, model: ReducedModel, last: bool) -> Verdict:
        """Find a point that is worth a snapshot, or prove that there is none.

        A few suspects are looked at first. All points are only if none of those is above the tolerance, or
        if this is the `last` basis, whose bound must cover the whole training set.
        """
        if self.bound.exhaustive or last:
            return self.sweep(model)
        # A random bound costs a set-up for each basis, which can wait while the deterministic one fails.
        screen = bound_named("residual") if self.bound.failure_probability else self.bound
        found = self._evaluate(model, self.training.suspects(self._suspect_count(model)), screen)
        self._remember(found)
        verdict = self._verdict(found)
        if verdict.candidate is not None or (verdict.complete and screen is self.bound):
            return verdict
        return self.sweep(model, found if screen is self.bound else None, stop_at_candidate=True)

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
            # Neighbours read the same parts of the cluster tree, so they go one after the other.
            found = found.join(
                self._evaluate(model, np.sort(waiting[: min(size, SHARED_TOGETHER)]), self.bound)
            )
            self._remember(found)
            if stop_at_candidate and self._verdict(found).candidate is not None:
                break
        return self._verdict(found)

    def _evaluate(self, model: ReducedModel, indices: np.ndarray, bound: Bound) -> Findings:
        """Share these points out over the ranks, and give every rank all findings."""
        ranks = self.comm.size
        rows = []
        with collective(self.comm):
            mine = self.training.points[indices[self.comm.rank :: ranks]]
            for first in range(0, len(mine), SOLVED_TOGETHER):
                rows += _findings_at(
                    model, mine[first : first + SOLVED_TOGETHER], bound, Enclose(FACTOR, self.tol)
                )
        table = np.empty((len(indices), 3))
        for rank, share in enumerate(from_all(self.comm, rows)):
            table[rank::ranks] = np.reshape(share, (-1, 3))
        bounds, estimates, at_roundoff = table.T
        return Findings(indices, bounds, estimates, at_roundoff > 0)

    def _remember(self, found: Findings) -> None:
        """Let these findings steer later searches."""
        scores = np.where(found.at_roundoff, 0.0, found.scores())
        self.training.remember(found.indices, scores, found.bounds <= self.tol, self.tol)

    def _verdict(self, found: Findings) -> Verdict:
        """Sum up the findings."""
        improvable = (found.bounds > self.tol) & ~found.at_roundoff & ~self.training.spent[found.indices]
        finite = np.isfinite(found.bounds)
        return Verdict(
            bound=float(found.bounds.max(initial=0.0)),
            complete=len(found.indices) == len(self.training),
            candidate=found.where(improvable).worst(),
            unbounded=int((~finite).sum()),
            largest_finite=float(found.bounds[finite].max(initial=0.0)),
            worst=found.worst(),
        )
