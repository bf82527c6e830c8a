"""Find the training parameter with the largest error, and prove a tolerance on all of them.

Old estimates only order the search. Every bound that is reported was computed with the current basis. Batches
do not depend on the number of ranks, so neither does the result.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from rbocp.certificates.bounds import Certificate
from rbocp.certificates.refinement import tighten
from rbocp.errors import ConvergenceError
from rbocp.model.reduced_model import ReducedModel
from rbocp.model.solution import Solution
from rbocp.parallel import collective, from_all

# What is known of a training point: nothing yet; an estimate; that its snapshot would add nothing.
UNSEEN, SEEN, SPENT = range(3)
# Per iteration, how many points get a cheap bound, and how many of those an expensive one.
# On a large mesh a bound costs nearly as much as a snapshot, so a quarter as many are looked at.
SCREENED, EXAMINED, LARGE = 32, 8, 100_000
# Estimates this close count as equal, and the lowest index wins.
TIE = 1e-6

Certify = Callable[[ReducedModel, list[Solution]], list[Certificate]]


class Findings(NamedTuple):
    """Bounds on the control error at some training points."""

    indices: np.ndarray
    relative: np.ndarray
    rough: np.ndarray  # Δ/‖u_N‖, which is no bound but is finite
    roundoff: np.ndarray

    def join(self, other: Findings) -> Findings:
        return Findings(*(np.concatenate(pair) for pair in zip(self, other, strict=True)))

    def where(self, chosen: np.ndarray) -> Findings:
        return Findings(*(column[chosen] for column in self))

    def scores(self) -> np.ndarray:
        """Infinite relative bounds rank first, in the order of their rough values."""
        return np.where(np.isfinite(self.relative), self.relative, 1e100 * np.minimum(self.rough, 1e100))

    def worst(self) -> int | None:
        if not len(self.indices):
            return None
        scores = self.scores()
        return int(self.indices[scores >= scores.max() * (1 - TIE)].min())


class Verdict(NamedTuple):
    bound: float  # the largest that was found
    complete: bool  # whether all training points were looked at
    candidate: int | None  # the worst point that is above the tolerance and could still be improved
    unbounded: int = 0  # how many points have no finite bound
    finite: float = 0.0  # the largest bound among the others
    worst: int | None = None  # the point with the largest bound, whether or not it can be improved


def _largest(scores: np.ndarray, count: int) -> np.ndarray:
    """The places of the largest scores. Rounding keeps round-off from reordering ties."""
    with np.errstate(divide="ignore"):
        return np.argsort(-np.round(np.log(scores), 4), kind="stable")[:count]


def _screen(model: ReducedModel, solutions: list[Solution]) -> list[Certificate]:
    return model.certify(solutions, "residual")


def _solved(model: ReducedModel, mu: np.ndarray) -> Solution | None:
    """None where the reduced solve fails, as it can on a poor basis. That point needs a snapshot most."""
    try:
        return model.solve(mu)
    except ConvergenceError:
        return None


def _row(solution: Solution, certificate: Certificate) -> tuple[float, float, bool]:
    """The columns of `Findings` at one point."""
    rough = relative = certificate.relative_control
    if relative == np.inf:
        rough = certificate.control.upper / (solution.control.norm() or 1.0)
    # An error that is proven to be above zero can still be reduced.
    return relative, rough, certificate.roundoff and certificate.control.lower == 0


class Search:
    def __init__(
        self, training: np.ndarray, unit: np.ndarray, tol: float, bound: str, comm: MPI.Comm
    ) -> None:
        self.training, self.unit, self.tol, self.bound, self.comm = training, unit, tol, bound, comm
        # A point's last estimate, as a share of the largest one at that time.
        self.priority = np.zeros(len(training))
        self.status = np.full(len(training), UNSEEN)

    def _evaluate(self, model: ReducedModel, indices: np.ndarray, certify: Certify) -> Findings:
        rows = []
        with collective(self.comm):
            mine = indices[self.comm.rank :: self.comm.size]
            # Doing one kind of work at a time keeps its data in the cache.
            for first in range(0, len(mine), 256):
                batch = mine[first : first + 256]
                solutions = [_solved(model, mu) for mu in self.training[batch]]
                certificates = iter(certify(model, [entry for entry in solutions if entry is not None]))
                for index, solution in zip(batch, solutions, strict=True):
                    found = (
                        (np.inf, np.inf, False) if solution is None else _row(solution, next(certificates))
                    )
                    rows.append((index, *found))
        table = np.empty((len(indices), 4))
        for rank, share in enumerate(from_all(self.comm, rows)):
            table[rank :: self.comm.size] = np.reshape(share, (-1, 4))
        return Findings(indices, table[:, 1], table[:, 2], table[:, 3] > 0)

    def _tighten(self, model: ReducedModel, solution: Solution, goal: float = -1.0) -> Certificate:
        """Refine until the enclosure is sharp, or the relative bound is within `goal`."""
        found = tighten(
            model._inspector, model._basis, solution, lambda c: c.relative_control <= goal or self._sharp(c)
        )
        solution._forget()
        return found

    def _enclose(self, model: ReducedModel, solutions: list[Solution]) -> list[Certificate]:
        return [self._tighten(model, solution) for solution in solutions]

    def _decide(self, model: ReducedModel, solutions: list[Solution]) -> list[Certificate]:
        """The search's own bound. For `tight`, no more work is done than it takes to prove the tolerance."""
        if self.bound != "tight":
            return model.certify(solutions, self.bound)
        return [
            cheap if cheap.relative_control <= self.tol else self._tighten(model, solution, self.tol)
            for solution, cheap in zip(solutions, model.certify(solutions), strict=True)
        ]

    def _sharp(self, certificate: Certificate) -> bool:
        """Whether an enclosure is narrow enough: to 1% where the tolerance is inside it."""
        lower, upper = certificate.control
        undecided = (
            lower < upper
            and certificate.relative_control * lower / upper <= self.tol < certificate.relative_control
        )
        return upper <= (1.01 if undecided else 1.3) * lower

    def _verdict(self, found: Findings, complete: bool) -> Verdict:
        open_ = (found.relative > self.tol) & ~found.roundoff & (self.status[found.indices] != SPENT)
        finite = np.isfinite(found.relative)
        return Verdict(
            float(found.relative.max(initial=0.0)),
            complete,
            found.where(open_).worst(),
            int((~finite).sum()),
            float(found.relative[finite].max(initial=0.0)),
            found.worst(),
        )

    def _remember(self, found: Findings) -> None:
        self.status[found.indices] = np.maximum(self.status[found.indices], SEEN)
        scores = np.where(found.roundoff | (self.status[found.indices] == SPENT), 0.0, found.scores())
        self.priority[found.indices] = scores / (scores.max(initial=0.0) or 1.0)

    def sweep(self, model: ReducedModel, first: Findings | None = None, give_up: bool = False) -> Verdict:
        """Bound all points, the likely worst first. With `give_up`, stop at a batch that has a candidate."""
        order = _largest(self._expected(), len(self.training))
        found = first or self._evaluate(model, order[:0], self._decide)
        order, done, size = order[~np.isin(order, found.indices)], 0, SCREENED if give_up else 4096
        while done < len(order):
            # Neighbours read the same parts of the tree, so they go one after the other.
            found = found.join(self._evaluate(model, np.sort(order[done : done + size]), self._decide))
            done, size = done + size, min(2 * size, 4096)
            if (
                give_up
                and done < len(order)
                and (verdict := self._verdict(found, False)).candidate is not None
            ):
                self._remember(found)
                return verdict
        self._remember(found)
        return self._verdict(found, True)

    def _distances(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From every training point to the nearest of these, and which that is."""
        from scipy.spatial import KDTree

        distances, nearest = KDTree(self.unit[indices]).query(self.unit)
        return distances, indices[nearest]

    def _expected(self) -> np.ndarray:
        """Priorities, where a point never seen takes that of its nearest neighbour."""
        seen = np.flatnonzero(self.status != UNSEEN)
        return self.priority[self._distances(seen)[1]] if len(seen) and self.unit.size else self.priority

    def _pool(self, chosen: np.ndarray, count: int) -> np.ndarray:
        """Points that were bad before, and points spread over the regions that are far from all snapshots."""
        if len(self.training) <= count or not self.unit.size:
            return np.arange(len(self.training))
        gaps = self._distances(chosen)[0] if len(chosen) else np.ones(len(self.training))
        # Errors are largest near the boundary, where the basis extrapolates.
        reach = 1 + np.linalg.norm(self.unit - self.unit.mean(axis=0), axis=1) ** 2 * 4
        known = self.priority * np.minimum(gaps / gaps.max(initial=1e-300) * 2, 1) * (self.status == SEEN)
        pool = [index for index in _largest(known, count // 4) if known[index] > 0]
        while len(pool) < count:
            for index in pool if len(pool) <= count // 4 else pool[-1:]:
                gaps = np.minimum(gaps, 2 * np.linalg.norm(self.unit - self.unit[index], axis=1))
            scores = np.round(gaps * reach, 9)
            if scores.max() == 0:
                break
            pool.append(scores.argmax())
            gaps[pool[-1]] = 0
        return np.array(pool, dtype=int)

    def likely_worst(self, count: int) -> np.ndarray:
        """Some training parameters at which the errors of the last basis should be large."""
        return self.training[self._pool(np.flatnonzero(self.status == SPENT), count)]

    def examine(self, model: ReducedModel, chosen: np.ndarray, last: bool) -> Verdict:
        """The verdict on a basis whose snapshots are at the `chosen` points."""
        if self.bound == "paper" or last:
            return self.sweep(model)
        thrift = 4 if model.unknowns > LARGE else 1
        found = self._evaluate(model, self._pool(chosen, SCREENED // thrift), _screen)
        self._remember(found)
        if self.bound == "tight":
            suspects = found.where((found.relative > self.tol) & (self.status[found.indices] != SPENT))
            indices = suspects.indices[_largest(suspects.scores(), EXAMINED // thrift)]
            settled = found.where(found.relative <= self.tol)
            found = self._evaluate(model, indices, self._enclose).join(settled)
        verdict = self._verdict(found, len(found.indices) == len(self.training))
        return (
            verdict
            if verdict.candidate is not None or verdict.complete
            else self.sweep(model, found, give_up=True)
        )
