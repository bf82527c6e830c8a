"""How work is timed. Jobs take turns, so that a drift of the machine's speed drops out of their ratios."""

import time
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

Figures = dict[str, Any]
ROUNDS = 5


def seconds(work: Callable[[Any], object], inputs: Iterable[Any]) -> float:
    """Return the mean time of one call."""
    inputs, start = list(inputs), time.perf_counter()
    for entry in inputs:
        work(entry)
    return (time.perf_counter() - start) / len(inputs)


def interleaved(
    box: Any, jobs: dict[str, tuple[Callable[[Any], object], int]], count: int = ROUNDS
) -> Figures:
    """Return per job the median over rounds of its mean time. Each round has new parameters; one warms up."""
    rounds = [
        {name: seconds(work, box.random(calls, seed=seed)) for name, (work, calls) in jobs.items()}
        for seed in range(count + 1)
    ]
    return {name: float(np.median([times[name] for times in rounds[1:]])) for name in jobs}
