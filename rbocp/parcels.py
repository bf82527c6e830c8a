"""A Python object as a short pickle and its large arrays, so that those can travel apart from it."""

import dataclasses
import io
import math
import pickle
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

# Smaller arrays stay in the pickle.
LARGE_BYTES = 16_384
# Each large array starts at a multiple of this, as vector instructions like it.
ALIGNMENT = 64

Path = tuple[str | int, ...]


class _Slot(NamedTuple):
    """Where a large array lies among a parcel's bytes."""

    offset: int
    dtype: str
    shape: tuple[int, ...]
    order: Any  # "C" or "F"

    def within(self, memory: np.ndarray) -> np.ndarray:
        """Return the array, as a view of those bytes."""
        dtype = np.dtype(self.dtype)
        own = memory[self.offset : self.offset + math.prod(self.shape) * dtype.itemsize]
        # It must not look like a slice of something larger. SciPy would copy it into each new sparse matrix,
        # and a transpose would then share its indices but not its entries.
        return np.frombuffer(own.data, dtype).reshape(self.shape, order=self.order)


class Parcel(NamedTuple):
    """An object without its large arrays, which take `size` bytes."""

    pickled: bytes
    slots: list[_Slot]
    size: int


def parts_of(value: Any, path: Path = ()) -> Iterator[tuple[Path, Any]]:
    """Yield an object and all in its dataclass fields and tuples, each with the way to it. Caches are not."""
    if isinstance(value, int | float | str | None):
        return
    yield path, value
    if dataclasses.is_dataclass(value):
        for field in dataclasses.fields(value):
            yield from parts_of(getattr(value, field.name), (*path, field.name))
    elif isinstance(value, tuple):
        for index, item in enumerate(value):
            yield from parts_of(item, (*path, index))


def _part_at(value: Any, path: Path) -> Any:
    """Return the part that `parts_of` has found this way."""
    for step in path:
        value = value[step] if isinstance(step, int) else getattr(value, step)
    return value


class _Packer(pickle.Pickler):
    """Writes a number in place of a large array, and a path in place of a part of `common`.

    Equal views of the same memory arrive as one array, whatever their size. A sparse matrix and its transpose
    rely on that: SciPy sorts their entries in place, which must move the indices of both.
    """

    def __init__(self, file: io.BytesIO, common: Any) -> None:
        super().__init__(file, pickle.HIGHEST_PROTOCOL)
        self.paths = {id(part): path for path, part in parts_of(common)}
        self.numbers: dict[tuple[Any, ...], int] = {}  # of the large arrays, by their view
        self.arrays: list[np.ndarray] = []
        self.small: dict[tuple[Any, ...], np.ndarray] = {}  # the first small array of each view

    def persistent_id(self, obj: Any) -> Path | int | list[np.ndarray] | None:
        if id(obj) in self.paths:
            return self.paths[id(obj)]
        if type(obj) is not np.ndarray or obj.dtype.kind not in "biuf":
            return None
        view = obj.ctypes.data, obj.dtype.str, obj.shape, obj.strides
        if obj.nbytes < LARGE_BYTES:
            first = self.small.setdefault(view, obj)
            return None if first is obj else [first]
        if view not in self.numbers:
            self.numbers[view] = len(self.arrays)
            self.arrays.append(obj)
        return self.numbers[view]


class _Unpacker(pickle.Unpickler):
    """Puts back what `_Packer` has left out."""

    def __init__(self, pickled: bytes, arrays: Sequence[np.ndarray], common: Any) -> None:
        super().__init__(io.BytesIO(pickled))
        self.arrays = arrays
        self.common = common

    def persistent_load(self, pid: Path | int | list[np.ndarray]) -> Any:
        if isinstance(pid, list):
            return pid[0]
        return self.arrays[pid] if isinstance(pid, int) else _part_at(self.common, pid)


def pack(value: Any, common: Any = None) -> tuple[Parcel, list[tuple[int, np.ndarray]]]:
    """Return an object's parcel, and the offset and the bytes of each of its large arrays.

    `common` is what the receiver has already. Its parts are not packed, and the receiver uses its own.
    """
    file = io.BytesIO()
    packer = _Packer(file, common)
    packer.dump(value)
    slots = []
    pieces = []
    size = 0
    for array in packer.arrays:
        order: Any = "F" if np.isfortran(array) else "C"
        slots.append(_Slot(size, array.dtype.str, array.shape, order))
        pieces.append((size, array.ravel(order).view(np.uint8)))
        size += -(-array.nbytes // ALIGNMENT) * ALIGNMENT
    return Parcel(file.getvalue(), slots, size), pieces


def unpack(parcel: Parcel, memory: np.ndarray, common: Any = None) -> Any:
    """Return the object of a parcel that a rank of this job has packed. Its large arrays lie in `memory`."""
    return _Unpacker(parcel.pickled, [slot.within(memory) for slot in parcel.slots], common).load()
