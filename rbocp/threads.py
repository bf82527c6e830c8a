"""One BLAS thread for small dense work. More gain nothing, and on a busy machine they wait for each other."""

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
    """Return the BLAS libraries of this process.

    Finding them is slow, so the result is cached. PETSc may bring a library of its own, so `with_petsc`,
    which tells whether it is loaded, is the key of that cache.
    """
    import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, which need not be NumPy's)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


class _OneThread(ContextDecorator):
    """Limits BLAS to one thread inside a block or a function. Blocks may be nested or run in several threads.

    The setting belongs to the process, so the first block to start changes it and the last restores it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._open_blocks = 0
        self._settings: list[tuple[Any, int]] = []

    def __enter__(self) -> None:
        with self._lock:
            if not self._open_blocks:
                libraries = _libraries("petsc4py.PETSc" in sys.modules)
                settings = [(library, library.get_num_threads()) for library in libraries]
                self._settings = [(library, count) for library, count in settings if count not in (None, 1)]
                for library, _ in self._settings:
                    library.set_num_threads(1)
            self._open_blocks += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._open_blocks -= 1
            if not self._open_blocks:
                for library, count in self._settings:
                    library.set_num_threads(count)


# A context manager and a decorator.
one_thread = _OneThread()


def threads_for(unknowns: int, ranks: int) -> AbstractContextManager[None]:
    """Return the context in which to work on a whole mesh with this many unknowns and MPI ranks.

    A small mesh gets one thread. A large one keeps the user's setting; under MPI, only one that was given
    in the environment.
    """
    may_keep_setting = ranks == 1 or any(name in os.environ for name in THREAD_VARIABLES)
    return nullcontext() if unknowns > SMALL_UP_TO and may_keep_setting else one_thread
