"""One BLAS thread for small dense work. More gain nothing, and on a busy machine they wait for each other."""

from __future__ import annotations

import os
import sys
import threading
from contextlib import AbstractContextManager, ContextDecorator, nullcontext
from functools import cache
from typing import Any

# Up to this many unknowns, the dense blocks of a full solve are too small to share out.
SMALL_UP_TO = 100_000
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")


@cache
def _libraries(with_petsc: bool) -> list[Any]:
    """The BLAS libraries of this process. Finding them is slow, and PETSc may bring one of its own."""
    import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, which need not be NumPy's)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


class _OneThread(ContextDecorator):
    """The setting belongs to the process, so the first block to start changes it and the last restores it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._blocks = 0
        self._settings: list[tuple[Any, int]] = []

    def __enter__(self) -> None:
        with self._lock:
            if not self._blocks:
                libraries = _libraries("petsc4py.PETSc" in sys.modules)
                settings = [(library, library.get_num_threads()) for library in libraries]
                self._settings = [(library, count) for library, count in settings if count not in (None, 1)]
                for library, _ in self._settings:
                    library.set_num_threads(1)
            self._blocks += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._blocks -= 1
            if not self._blocks:
                for library, count in self._settings:
                    library.set_num_threads(count)


# A context manager and a decorator.
one_thread = _OneThread()


def threads_for(unknowns: int, ranks: int) -> AbstractContextManager[None]:
    """For work on a whole mesh. A large one keeps the user's setting; under MPI, only one that was given."""
    chosen = ranks == 1 or any(name in os.environ for name in THREAD_VARIABLES)
    return nullcontext() if unknowns > SMALL_UP_TO and chosen else one_thread
