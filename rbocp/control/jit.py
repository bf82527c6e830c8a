"""How kernels are compiled."""

from typing import TypeVar

import numba

F = TypeVar("F")


def kernel(function: F) -> F:
    """Compile a function on first use, and cache it on disk where there is a place to write.

    Sums may be reordered so that they vectorize; NaN and infinity keep their meaning.
    """
    options = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy", "nogil": True}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # A read-only install with a read-only home.
        return numba.njit(**options)(function)


def inline(function: F) -> F:
    """Compile a small function into each kernel that calls it."""
    return numba.njit(forceinline=True, fastmath={"reassoc", "contract"}, error_model="numpy")(function)
