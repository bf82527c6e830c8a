"""How a model was built."""

from enum import StrEnum
from typing import NamedTuple

from rbocp.certificates.printing import upward
from rbocp.parameters.box import ParameterValue


class StopReason(StrEnum):
    """Why a build has ended. Each member is a string too, so ``model.stop_reason == "tolerance"`` works.

    Attributes
    ----------
    TOLERANCE
        ``"tolerance"``: every training point is certified to `tol`. With no training set, `tol` holds on 99%
        of the box with 99% confidence.
    MAX_ITERATIONS
        ``"max_iterations"``: the limit was reached first, or the model was truncated.
    STAGNATION
        ``"stagnation"``: more iterations would not help. The model's `message` says why.
    INTERRUPTED
        ``"interrupted"``: the model is a checkpoint of a run that had not ended.
    """

    TOLERANCE = "tolerance"
    MAX_ITERATIONS = "max_iterations"
    STAGNATION = "stagnation"
    INTERRUPTED = "interrupted"

    def __repr__(self) -> str:
        return repr(self.value)


class Iteration(NamedTuple):
    """One entry of a model's `history`.

    Attributes
    ----------
    mu : ParameterValue or None
        The snapshot's parameter, or None for POD modes.
    bound : float
        The largest bound on the relative control error that was found with this iteration's basis.
    dimension : int
        The size of that basis.
    time : float
        Seconds since the start of the build, over all resumed runs.
    complete : bool
        Whether `bound` covers the whole training set, and not only the points that were searched. With no
        training set, whether it covers all random points of that iteration's test.
    """

    mu: ParameterValue | None
    bound: float
    dimension: int
    time: float
    complete: bool

    def __repr__(self) -> str:
        where = "POD" if self.mu is None else self.mu
        return (
            f"Iteration({where}; bound={upward(self.bound)}, dimension={self.dimension}, "
            f"time={self.time:.2f}, complete={self.complete})"
        )
