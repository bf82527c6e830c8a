"""The seminorm of the observation, kept accurate where M is singular on the entries that it touches.

An observed strain does not see a rotation, and an observed difference does not see a sum. But dᵀM d has the
round-off of all of d, so it says nothing once the part that M does not see is far larger than the rest.
That part changes nothing in a Newton step, and is then left out.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from rbocp.control.law import EPSILON

# A state may be mostly unseen if dᵀM d is below this share of dᵀdiag(M) d.
UNSEEN = 1e-8
# The accuracy of the part that is seen, and the most steps towards it.
ACCURACY = 1e-10
MAX_STEPS = 20_000
# The round-off in M d, as a share of diag(M) d.
NOISE = 30 * EPSILON


class Direction(NamedTuple):
    """The observed entries of a state d, with M d and dᵀM d."""

    values: np.ndarray
    weighted: np.ndarray
    square: float


class Seminorm:
    """One rank's share of M. `total` sums numbers over the ranks, and `joined` their shares of a load."""

    def __init__(
        self,
        M: scipy.sparse.csr_array,
        total: Callable[[Any], Any],
        joined: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        self.M = M
        self.total = total
        self.joined = joined
        self.diagonal = M.diagonal()
        self.unseen = UNSEEN

    def measured(self, values: np.ndarray) -> Direction:
        """Return a state, or if M hardly sees that, a far smaller one that looks the same to M."""
        direction, size = self._with_size(values)
        if direction.square >= self.unseen * size:
            return direction
        seen = self._seen_part(direction.weighted, NOISE**2 * size)
        if seen is None:
            return direction
        direction, size = self._with_size(seen)
        if size > 0:  # A smooth state has a small share too, if derivatives are observed on a fine mesh.
            self.unseen = min(self.unseen, direction.square / size / 100)
        return direction

    def _with_size(self, values: np.ndarray) -> tuple[Direction, float]:
        """Return a state as it is, and dᵀdiag(M) d."""
        weighted = self.M @ values
        square, size = self.total(np.array([values @ weighted, values @ (self.diagonal * values)])).tolist()
        return Direction(values, weighted, square), size

    def _seen_part(self, load: np.ndarray, noise: float) -> np.ndarray | None:
        """Solve M d = load by conjugate gradients, which never add what M does not see.

        They stop at the latest where the residual's square reaches that of the load's `noise`. If they fail,
        the result is None.
        """
        diagonal = self.joined(self.diagonal)
        inverse = np.divide(1.0, diagonal, out=np.zeros(len(load)), where=diagonal > 0)
        solution = np.zeros(len(load))
        search = scaled = inverse * self.joined(load)
        square = float(self.total(scaled @ load))
        enough = max(ACCURACY**2 * square, noise)
        for _ in range(MAX_STEPS):
            if square <= enough:
                return solution
            weighted = self.M @ search
            curvature = float(self.total(search @ weighted))
            if curvature <= 0:
                break
            solution += square / curvature * search
            load = load - square / curvature * weighted
            scaled = inverse * self.joined(load)
            last, square = square, float(self.total(scaled @ load))
            search = scaled + square / last * search
        return None
