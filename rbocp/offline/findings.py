"""What a search has found at training points, and what the build concludes from that."""

from typing import NamedTuple, Self

import numpy as np

# Estimates this close count as equal, and the lowest index wins.
TIE = 1e-6


class Findings(NamedTuple):
    """Bounds on the control error at some training points, one entry each."""

    indices: np.ndarray  # into the training set
    bounds: np.ndarray  # on the relative error; may be infinite
    estimates: (
        np.ndarray
    )  # the middle of the enclosure, or Δ/‖u_N‖ beside an infinite bound; they rank points
    at_roundoff: np.ndarray  # whether no larger basis could lower the bound

    def join(self, other: Self) -> Self:
        """Return these findings followed by the others."""
        return type(self)(*(np.concatenate(pair) for pair in zip(self, other, strict=True)))

    def where(self, mask: np.ndarray) -> Self:
        """Return the entries in the mask."""
        return type(self)(*(column[mask] for column in self))

    def scores(self) -> np.ndarray:
        """Return finite numbers that rank the points. Those with infinite bounds come first."""
        return np.where(np.isfinite(self.bounds), self.estimates, 1e100 * np.minimum(self.estimates, 1e100))

    def worst(self) -> int | None:
        """Return the training point with the largest score, if there is any."""
        scores = self.scores()
        return int(self.indices[scores >= scores.max() * (1 - TIE)].min()) if len(scores) else None


class Verdict(NamedTuple):
    """The outcome of a search with one basis."""

    bound: float  # the largest that was found
    complete: bool  # whether all training points were looked at
    candidate: int | None  # the worst point that is above the tolerance and could still be improved
    unbounded: int = 0  # how many points have no finite bound
    largest_finite: float = 0.0  # the largest bound among the others
    worst: int | None = None  # the point with the largest bound, whether or not it can be improved

    def proves(self, tol: float) -> bool:
        """Tell whether this tolerance holds on the whole training set."""
        return self.complete and self.bound <= tol
