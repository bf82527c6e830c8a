"""Records as the named arrays of a file, and checked access to those of a file that is not trusted."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, is_dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.sparse

from rbocp.errors import RbocpError


def arrays_of(record: Any, prefix: str = "") -> dict[str, np.ndarray]:
    """Return the fields of a dataclass as arrays. Those of a dataclass within it are named "outer/inner"."""
    arrays: dict[str, np.ndarray] = {}
    for entry in fields(record):
        name = prefix + entry.name
        value = getattr(record, entry.name)
        arrays |= arrays_of(value, name + "/") if is_dataclass(value) else {name: np.asarray(value)}
    return arrays


@dataclass(frozen=True)
class Reader:
    """Hands out the arrays of a file, each after a check of its type and shape.

    A shape is given as one length per axis. A length is a number, None for any, or a word from `sizes`, such
    as "vertices" or "thetas". `prefix` comes before every name. `version` is that of the file's format.
    """

    arrays: Mapping[str, np.ndarray]
    version: int
    sizes: dict[str, int] = field(default_factory=dict)
    prefix: str = ""

    def within(self, name: str) -> Self:
        """Return a reader for the arrays whose names start with `name` and a slash."""
        return replace(self, prefix=f"{self.prefix}{name}/")

    def require(self, condition: object, name: str, problem: str) -> None:
        """Raise unless the condition holds, with `problem` as what is wrong with the array `name`."""
        if not condition:
            raise RbocpError(f"the array {self.prefix}{name} {problem}")

    def has(self, name: str) -> bool:
        """Tell whether the file has an array that it need not have."""
        return self.prefix + name in self.arrays

    def _take(self, name: str, kind: str, shape: tuple[int | str | None, ...]) -> np.ndarray:
        """Return an array of this shape and of this NumPy kind: "f" for floats, "i" for integers."""
        self.require(self.has(name), name, "is missing")
        array = self.arrays[self.prefix + name]
        self.require(array.dtype.kind == kind, name, f"has the wrong type {array.dtype}")
        wanted = [self.sizes[length] if isinstance(length, str) else length for length in shape]
        fits = array.ndim == len(wanted) and all(
            w in (None, n) for w, n in zip(wanted, array.shape, strict=True)
        )
        self.require(fits, name, f"has the wrong shape {array.shape}")
        return array

    def floats(self, name: str, *shape: int | str | None, finite: bool = True) -> np.ndarray:
        """Return an array of 64-bit floats. With `finite`, it holds no NaN and no infinity."""
        array = np.require(self._take(name, "f", shape), np.float64, ["C", "W"])
        self.require(not finite or np.isfinite(array).all(), name, "holds NaN or infinity")
        return array

    def indices(self, name: str, limit: int | str, *shape: int | str | None, least: int = 0) -> np.ndarray:
        """Return an array of 32-bit integers in [least, limit). `limit` may be a word from `sizes`."""
        array = self._take(name, "i", shape)
        limit = min(self.sizes[limit] if isinstance(limit, str) else limit, 2**31)
        self.require(
            not array.size or (array.min() >= least and array.max() < limit), name, "is out of range"
        )
        return np.require(array, np.int32, ["C", "W"])

    def sparse(
        self, starts: str, indices: str, values: str, rows: int, columns: int
    ) -> scipy.sparse.csr_array:
        """Return the matrix whose CSR arrays have these names. Its indices are sorted, and none repeats."""
        data = self.floats(values, None)
        indptr = self.indices(starts, len(data) + 1, rows + 1)
        in_order = indptr[0] == 0 and indptr[-1] == len(data) and (np.diff(indptr) >= 0).all()
        self.require(in_order, starts, "is out of order")
        matrix = scipy.sparse.csr_array(
            (data, self.indices(indices, columns, len(data)), indptr), shape=(rows, columns)
        )
        self.require(matrix.has_canonical_format, indices, "is out of order")
        return matrix

    def offsets(self, name: str, count: int, end: int) -> np.ndarray:
        """Return where each of `count` consecutive runs starts, then `end`. No run is empty."""
        array = self.indices(name, end + 1, count + 1)
        self.require(
            array[0] == 0 and array[-1] == end and (np.diff(array) > 0).all(), name, "is out of order"
        )
        return array
