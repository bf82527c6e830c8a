"""What a search has found at training points, and what the build concludes from that."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType
from typing import NamedTuple, Self

import numpy as np

from rbocp.offline.tolerances import Judgement, Reading, Tolerances

# Estimates this close count as equal, and the lowest index wins.
TIE = 1e-6


class Verdict(NamedTuple):
    """The outcome of a search with one basis."""

    bound: float  # the largest that was found for the control
    complete: bool  # whether all training points were looked at
    candidate: int | None  # the worst point that is above a tolerance and could still be improved
    proven: bool = False  # whether all tolerances hold on the whole training set
    unbounded: int = 0  # at how many points the control has no finite bound
    largest_finite: float = 0.0  # the largest bound among the others
    worst: int | None = None  # the point with the largest bound, whether or not it can be improved
    further: Mapping[str, float] = MappingProxyType({})  # the largest bound of each other quantity
    # Per quantity that vanishes: at how many points a scale has replaced its size, and that scale.
    replaced: Mapping[str, tuple[int, float]] = MappingProxyType({})


@dataclass(frozen=True, eq=False)
class Findings:
    """The errors at some training points. Those where a quantity vanishes depend on the other points."""

    tolerances: Tolerances
    sharp: bool  # whether the bound is
    indices: np.ndarray  # into the training set
    table: np.ndarray  # [point, quantity, field of `Reading`]

    def join(self, other: Self) -> Self:
        """Return these findings followed by the others."""
        indices = np.concatenate([self.indices, other.indices])
        return type(self)(self.tolerances, self.sharp, indices, np.concatenate([self.table, other.table]))

    @cached_property
    def _readings(self) -> Reading:
        return Reading(*self.table.transpose(2, 0, 1))

    @cached_property
    def judgement(self) -> Judgement:
        """The relative errors."""
        return self.tolerances.judge(self._readings, self.sharp)

    @cached_property
    def _fails(self) -> np.ndarray:
        return ~(self.judgement.bounds <= self.tolerances.values)

    @property
    def passed(self) -> np.ndarray:
        """Per point, whether all tolerances are proven there."""
        return ~self._fails.any(axis=1)

    @property
    def at_roundoff(self) -> np.ndarray:
        """Per point, whether round-off limits a bound, and a larger basis could help no other that fails."""
        stuck = self._readings.at_roundoff > 0
        return stuck.any(axis=1) & ~(self._fails & ~stuck).any(axis=1)

    @cached_property
    def scores(self) -> np.ndarray:
        """Finite numbers that rank the points. Those with infinite bounds come first."""
        bounds, estimates = self.judgement[:2]
        scores = np.where(np.isfinite(bounds), estimates, 1e100 * np.minimum(estimates, 1e100))
        return (scores * self.tolerances.weights).max(axis=1)

    def _worst(self, among: np.ndarray) -> int | None:
        """Return the training point with the largest score among some, if there is any."""
        scores = self.scores[among]
        return int(self.indices[among][scores >= scores.max() * (1 - TIE)].min()) if len(scores) else None

    def verdict(self, spent: np.ndarray) -> Verdict:
        """Sum up, given for each point of the training set whether its snapshot has been taken.

        If that is given for the first points alone, the others only tell how large the quantities get.
        """
        names = self.tolerances.names
        counted = np.flatnonzero(self.indices < len(spent))
        bounds = self.judgement.bounds[counted]
        replaced = self.judgement.replaced[counted]
        instead = self.judgement.instead
        improvable = ~self.passed[counted] & ~self.at_roundoff[counted] & ~spent[self.indices[counted]]
        largest = bounds.max(axis=0, initial=0.0).tolist()
        finite = np.isfinite(bounds[:, 0])
        complete = len(counted) == len(spent)
        counts = zip(names, replaced.sum(axis=0).tolist(), instead.tolist(), strict=True)
        return Verdict(
            bound=largest[0],
            complete=complete,
            candidate=self._worst(counted[improvable]),
            proven=complete and bool(self.passed[counted].all()),
            unbounded=int((~finite).sum()),
            largest_finite=float(bounds[finite, 0].max(initial=0.0)),
            worst=self._worst(counted),
            further=dict(zip(names[1:], largest[1:], strict=True)),
            replaced={name: (count, scale) for name, count, scale in counts if count},
        )
