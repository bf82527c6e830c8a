"""Memory that the processes of one node share: a file with no name in /dev/shm, which each of them maps.

The system frees such a file when its last mapping goes, however the processes end. So each process drops its
arrays when it likes, and a kill leaves nothing behind. MPI's shared windows could only be freed by all ranks
at once.
"""

import ctypes
import errno
import math
import mmap
import os
import sys
import tempfile
import weakref
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import BinaryIO, NamedTuple, Self

import numpy as np

FOLDER = "/dev/shm"
# This much of the folder stays free. MPI keeps its own buffers there, and crashes if they cannot grow.
SPARE_BYTES = 32_000_000
# By their numbers in `mallopt`, the GNU C library's limits on free bytes at the heap's end, and on a block
# in the heap. The second is the value that it would reach by itself.
HEAP_LIMITS = {-1: 2**28, -3: 2**25}


@cache
def _libc() -> ctypes.CDLL:
    """Return the C library. Python's own mmap keeps a file open for each mapping, and those run out."""
    libc = ctypes.CDLL(None, use_errno=True)
    libc.mmap.restype = ctypes.c_void_p
    libc.mmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t, *[ctypes.c_int] * 3, ctypes.c_long]
    libc.munmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t]
    return libc


def create(size: int) -> BinaryIO:
    """Return a new file with no name, with its `size` bytes reserved. Raise OSError if there is no room."""
    if sys.platform != "linux":
        raise OSError(errno.ENOSYS, "it is supported on Linux alone")
    usage = os.statvfs(FOLDER)
    free = usage.f_bavail * usage.f_frsize
    if usage.f_blocks and size + SPARE_BYTES > free:
        raise OSError(
            errno.ENOSPC, f"{FOLDER} has {free / 1e6:.0f} MB free, too few for {size / 1e6:.0f} more"
        )
    file = tempfile.TemporaryFile(dir=FOLDER)  # noqa: SIM115
    try:
        os.posix_fallocate(file.fileno(), 0, size)
    except OSError:
        file.close()
        raise
    return file


class Handle(NamedTuple):
    """How another process finds a file with no name, for as long as its maker keeps it open."""

    path: str
    inode: int
    changed: int

    @classmethod
    def of(cls, file: BinaryIO) -> Self:
        """Return the handle of an open file."""
        status = os.fstat(file.fileno())
        return cls(f"/proc/{os.getpid()}/fd/{file.fileno()}", status.st_ino, status.st_ctime_ns)

    def open(self) -> BinaryIO:
        """Open the file, or raise OSError. In a container of its own, a process may see another one there."""
        status = os.stat(self.path)
        if (status.st_ino, status.st_ctime_ns) != (self.inode, self.changed):
            raise OSError(errno.ESRCH, "the ranks cannot see each other's files")
        return open(self.path, "r+b")


class _Mapping:
    """A mapped file, as NumPy takes it. It is unmapped when the last array on it has gone."""

    def __init__(self, address: int, size: int) -> None:
        self.__array_interface__ = {
            "data": (address, False),
            "shape": (size,),
            "typestr": "|u1",
            "version": 3,
        }
        weakref.finalize(self, _libc().munmap, address, size).atexit = False


def mapped(file: BinaryIO, size: int, writes_through: bool = False) -> np.ndarray:
    """Return a file's bytes as an array, which outlives the file's closing.

    Unless it `writes_through`, a process that changes it gets its own copy of that page. So no rank can spoil
    another's numbers, and the kernels need no second version for read-only arrays.
    """
    kind = mmap.MAP_SHARED if writes_through else mmap.MAP_PRIVATE
    address = _libc().mmap(None, size, mmap.PROT_READ | mmap.PROT_WRITE, kind, file.fileno(), 0)
    if address == ctypes.c_void_p(-1).value:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return np.asarray(_Mapping(address, size))


def available_bytes() -> float:
    """Return how much more memory this node can give, within a container's limit, or infinity if unknown."""
    available = math.inf
    with suppress(OSError, ValueError, IndexError):
        available = 1024.0 * int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0])
    with suppress(OSError, ValueError):
        available = min(available, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return available


def _has_gnu_heap() -> bool:
    """Tell whether the C library is GNU's."""
    return sys.platform == "linux" and hasattr(_libc(), "malloc_trim")


def return_freed_memory() -> None:
    """Give the system back what this process has freed. The GNU C library keeps it otherwise."""
    if _has_gnu_heap():
        _libc().malloc_trim(0)


@cache
def keep_working_memory() -> None:
    """Let the heap keep room for a certificate's vectors.

    A rank whose lasting arrays are all shared has little else there. It would give that room back after each
    step, and fetch it page by page for the next, which costs a quarter of its time.
    """
    if _has_gnu_heap() and not any(name.startswith("MALLOC_") for name in os.environ):
        for limit, value in HEAP_LIMITS.items():
            _libc().mallopt(limit, value)
