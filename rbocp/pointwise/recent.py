"""A cache of the last few results, for work that passes over the mesh."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np

T = TypeVar("T")


class Recent(Generic[T]):
    """The results for the last `size` arrays of numbers. A copy of it starts empty."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._results: dict[bytes, T] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Recent, (self.size,)

    def get(self, numbers: np.ndarray, compute: Callable[[], T]) -> T:
        """Return the result for these numbers, from `compute` if it is not at hand. Do not change it."""
        key = numbers.tobytes()
        results = self._results
        if key in results:
            return results[key]
        result = compute()
        # A new dict leaves the old one whole for any other thread that reads it.
        self._results = dict([*results.items(), (key, result)][-self.size :])
        return result
