"""The search of a greedy that has no training set. It proves the tolerance on 99% of the box.

Each basis is tested at random points that are drawn for it alone. If more than a share ε of the box fails, n
of them all pass with a probability below (1 − ε)ⁿ. Iteration i takes the n that makes this at most

    δ_i = δ c / ((i + c − 1)(i + c)),        whose sum over all i ≥ 1 is δ.

So the chance that a build ever stops wrongly is below δ. The test ends at its first failure. *Scouts* at
corners, on faces and at quasi-random points find good snapshots, but have no part in the test.
"""

import math
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from rbocp.model.reduced_model import ReducedModel, contents_of
from rbocp.offline.findings import Findings, Verdict
from rbocp.offline.search import Search
from rbocp.offline.training import SPENT, TrainingSet, largest
from rbocp.parameters.box import Box

# ε, δ and c.
SHARE = 0.01
RISK = 0.01
SPREAD = 30
# Keeps these points apart from those of `Box.random`, with which users test a model.
STREAM = 20_200_917
# How many new scouts are drawn, to choose some that are far from all snapshots.
DRAWN = 64
LEAST_BATCH = 4


def test_size(iteration: int) -> int:
    """Return at how many points the basis of an iteration, counted from 1, is tested."""
    risk = RISK * SPREAD / ((iteration + SPREAD - 1) * (iteration + SPREAD))
    return math.ceil(math.log(risk) / math.log(1 - SHARE))


def _scouts(count: int, random: np.random.Generator) -> np.ndarray:
    """Return points of the unit cube in this many dimensions. Each has its own share of ends."""
    from scipy.stats import qmc  # It is slow to import.

    if not count:
        return np.zeros((1, 0))
    points = (qmc.Sobol(count, scramble=False).random(DRAWN) + random.random(count)) % 1
    at_ends = random.random(points.shape) < random.choice([0.0, 0.5, 1.0], (DRAWN, 1))
    return np.where(at_ends, points.round(), points)


@dataclass(eq=False)
class RandomSearch(Search):
    """A search whose `training` is drawn anew for each basis: the test's points, and then the scouts."""

    seed: int = 0
    _tested: int = field(default=0, init=False)

    points_are: ClassVar[str] = "new random point"

    @property
    def size(self) -> int:
        """The number of points in the last test."""
        return self._tested

    def examine(self, model: ReducedModel, iteration: int, last: bool) -> Verdict:
        """Test a basis until a point fails, or at all points if it is the `last`, and find a snapshot."""
        count = self._tested = test_size(iteration)
        scouts = self._draw(model, iteration)
        screen = self._screen()
        first = np.concatenate([scouts, np.arange(LEAST_BATCH)])
        found = self._evaluate(model, first, screen)
        verdict = self._of_test(found)
        if screen is not self.bound and (last or verdict.candidate is None):
            found = self._evaluate(model, first, self.bound)
            verdict = self._of_test(found)
        while not verdict.complete and (last or verdict.candidate is None):
            done = len(found.indices) - len(scouts)
            batch = count if last else max(done // 2, LEAST_BATCH)
            found = self._evaluate(model, np.arange(done, min(done + batch, count)), self.bound, found)
            verdict = self._of_test(found)
        self._remember(found)
        if verdict.candidate is None:
            return verdict
        overall = found.verdict(self.training.spent)
        return verdict._replace(
            candidate=overall.candidate, bound=verdict.bound if verdict.complete else overall.bound
        )

    def _of_test(self, found: Findings) -> Verdict:
        """Return the verdict on the points of the test alone."""
        return found.verdict(self.training.spent[: self.size])

    def _draw(self, model: ReducedModel, iteration: int) -> np.ndarray:
        """Replace the training set, and return the indices of the scouts that are to be looked at.

        Those are the worst points of the last search, and new ones that are far from all snapshots.
        """
        box: Box = model.parameters
        old = self.training
        wanted = self._suspect_count(model)
        failed = np.where(old.spent, 0.0, np.maximum(old.priority - 1, 0.0))
        kept = old.points[[index for index in largest(failed, wanted // 2) if failed[index] > 0]]

        random = np.random.default_rng([STREAM, self.seed, iteration])
        tests = box.from_unit(random.random((self.size, len(box))))
        snapshots = contents_of(model).reduced.starts[:, : len(box)]
        drawn = TrainingSet(box, np.vstack([snapshots, box.from_unit(_scouts(len(box), random))]))
        drawn.status[: len(snapshots)] = SPENT
        new = drawn.points[drawn.suspects(wanted - len(kept))]

        self.training = TrainingSet(box, np.vstack([tests, kept, new]))
        for mu in snapshots:
            self.training.status[(self.training.points == mu).all(axis=1)] = SPENT
        return np.arange(self.size, len(self.training))
