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
        # A point's last estimate, as a share of the largest one at that time.
        self.priority = np.zeros(len(points))

    def __len__(self) -> int:
        return len(self.points)

    @property
    def spent(self) -> np.ndarray:
        """Per point, whether its snapshot has been taken."""
        return self.status == SPENT

    def remember(self, indices: np.ndarray, scores: np.ndarray) -> None:
        """Note how large the errors at these points seem to be."""
        self.status[indices] = np.maximum(self.status[indices], SEEN)
        scores = np.where(self.spent[indices], 0.0, scores)
        self.priority[indices] = scores / (scores.max(initial=0.0) or 1.0)

    def _nearest(self, among: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return for every point its distance to the nearest of those in the mask, and that one's index."""
        from scipy.spatial import KDTree

        distances, nearest = KDTree(self.in_unit_box[among]).query(self.in_unit_box)
        return distances, np.flatnonzero(among)[nearest]

    def worst_first(self) -> np.ndarray:
        """Return all indices by falling priority. A point never seen takes that of its nearest neighbour."""
        seen = self.status != UNSEEN
        expected = self.priority[self._nearest(seen)[1]] if seen.any() and self.points.size else self.priority
        return largest(expected, len(self))

    def suspects(self, count: int) -> np.ndarray:
        """Return up to `count` points at which the error is likely to be large.

        A quarter were bad before. The others are spread over the regions that are far from all snapshots.
        """
        if len(self) <= count or not self.points.size:
            return np.arange(len(self))
        unit = self.in_unit_box
        gaps = self._nearest(self.spent)[0] if self.spent.any() else np.ones(len(self))

        # A snapshot that has since been taken nearby makes an old estimate count for less.
        discount = np.minimum(gaps / gaps.max(initial=1e-300) * 2, 1)
        known = self.priority * discount * (self.status == SEEN)
        chosen = [index for index in largest(known, count // 4) if known[index] > 0]

        # Errors are largest near the boundary, where the basis extrapolates.
        remoteness = 1 + np.linalg.norm(unit - unit.mean(axis=0), axis=1) ** 2 * 4
        newly_chosen = list(chosen)
        while len(chosen) < count:
            for index in newly_chosen:
                gaps = np.minimum(gaps, 2 * np.linalg.norm(unit - unit[index], axis=1))
            scores = np.round(gaps * remoteness, 9)
            if scores.max() == 0:
                break
            newly_chosen = [scores.argmax()]
            chosen += newly_chosen
        return np.array(chosen, dtype=int)
