"""The training set, with what earlier iterations have learnt of where the errors are large.

That knowledge only decides where the search looks first. It never enters a bound.
"""

import numpy as np

from rbocp.parameters.box import Box

# What is known of a training point: nothing yet; an estimate; that its snapshot would add nothing.
UNSEEN, SEEN, SPENT = range(3)


def largest(scores: np.ndarray, count: int) -> np.ndarray:
    """Return the places of the largest scores, in order. Rounding keeps round-off from reordering ties."""
    with np.errstate(divide="ignore"):
        return np.argsort(-np.round(np.log(scores), 4), kind="stable")[:count]


class TrainingSet:
    """Parameter values, one per row, that are referred to by their indices."""

    def __init__(self, box: Box, points: np.ndarray) -> None:
        self.points = points
        self.in_unit_box = np.array([box.to_unit(mu) for mu in points]).reshape(points.shape)
        self.status = np.full(len(points), UNSEEN)
        # Of a point that was within the tolerance, its last estimate as a share of that. Of any other, 1 plus
        # its last estimate as a share of the largest one at that time.
        self.priority = np.zeros(len(points))

    def __len__(self) -> int:
        return len(self.points)

    @property
    def spent(self) -> np.ndarray:
        """Per point, whether its snapshot has been taken."""
        return self.status == SPENT

    @property
    def _passed(self) -> np.ndarray:
        """Per point, whether it was within the tolerance when it was last seen."""
        return (self.status != UNSEEN) & (self.priority <= 1)

    def remember(self, indices: np.ndarray, scores: np.ndarray, passed: np.ndarray, tol: float) -> None:
        """Note how large the errors at these points seem to be, and which of them are within `tol`."""
        self.status[indices] = np.maximum(self.status[indices], SEEN)
        scores = np.where(self.spent[indices], 0.0, scores)
        shares = scores / (scores.max(initial=0.0) or 1.0)
        passed = passed | (scores == 0)
        self.priority[indices] = np.where(
            passed, np.minimum(scores, tol) / (tol or 1.0), 1 + np.maximum(shares, 1e-9)
        )

    def _nearest(self, among: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return for every point its distance to the nearest of those in the mask, and that one's index."""
        from scipy.spatial import KDTree

        distances, nearest = KDTree(self.in_unit_box[among]).query(self.in_unit_box)
        return distances, np.flatnonzero(among)[nearest]

    def _gaps(self) -> np.ndarray:
        """Return each point's distance to the nearest snapshot."""
        return self._nearest(self.spent)[0] if self.spent.any() else np.ones(len(self))

    def _remoteness(self) -> np.ndarray:
        """Return a weight that favours the boundary, where the basis extrapolates and errors are largest."""
        return 1 + np.linalg.norm(self.in_unit_box - self.in_unit_box.mean(axis=0), axis=1) ** 2 * 4

    def worst_first(self) -> np.ndarray:
        """Return all indices, in the order in which a point above the tolerance is likely to turn up first.

        A point is expected to be as bad as the nearest one that has passed, and worse the further that is.
        """
        passed = self._passed
        if not passed.any() or not self.points.size:
            return largest(self.priority, len(self))
        distances, nearest = self._nearest(passed)
        remoteness = self._remoteness()
        doubt = distances / (self._gaps().mean() or 1.0) * remoteness / remoteness.mean()
        history = np.where(self.priority > 1, self.priority - 0.5, 1.0)
        return largest((self.priority[nearest] + doubt / 2) * history, len(self))

    def suspects(self, count: int) -> np.ndarray:
        """Return up to `count` points at which the error is likely to be large.

        A quarter were bad before. The others are spread over the regions that are far from all snapshots.
        """
        if len(self) <= count or not self.points.size:
            return np.arange(len(self))
        unit = self.in_unit_box
        gaps = self._gaps()

        # A snapshot that has since been taken nearby makes an old estimate count for less.
        discount = np.minimum(gaps / gaps.max(initial=1e-300) * 2, 1)
        known = np.maximum(self.priority - 1, 0) * discount * (self.status == SEEN)
        chosen = [index for index in largest(known, count // 4) if known[index] > 0]

        weights = self._remoteness() * np.where(self.status == UNSEEN, 1.0, self.priority / 2 + 1e-3)
        newly_chosen = list(chosen)
        while len(chosen) < count:
            for index in newly_chosen:
                gaps = np.minimum(gaps, 2 * np.linalg.norm(unit - unit[index], axis=1))
            scores = np.round(gaps * weights, 9)
            if scores.max() == 0:
                break
            newly_chosen = [scores.argmax()]
            chosen += newly_chosen
        return np.array(chosen, dtype=int)
