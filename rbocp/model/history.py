"""How a model was built."""

from __future__ import annotations

from enum import StrEnum
from typing import NamedTuple

from rbocp.certificates.rounding import upward
from rbocp.parameters.box import ParameterValue


class StopReason(StrEnum):
    TOLERANCE = "tolerance"
    MAX_ITERATIONS = "max_iterations"
    STAGNATION = "stagnation"
    INTERRUPTED = "interrupted"  # a checkpoint of a run that had not ended

    def __repr__(self) -> str:
        return repr(self.value)


class Iteration(NamedTuple):
    mu: ParameterValue | None  # the snapshot's parameter; None for POD modes
    bound: float  # the largest bound on the relative control error found with this iteration's basis
    dimension: int
    time: float  # seconds since the start of the build, over all resumed runs
    complete: bool  # whether `bound` covers the whole training set

    def __repr__(self) -> str:
        where = "POD" if self.mu is None else self.mu
        return (
            f"Iteration({where}; bound={upward(self.bound)}, dimension={self.dimension}, "
            f"time={self.time:.2f}, complete={self.complete})"
        )
