"""The processes of one command under mpirun: who prints, and how all of them end together.

A command on a saved model loads MPI only to share rows out. Until `connect` the rank is the launcher's.
Nothing here loads NumPy, which must wait for `use_one_thread`.
"""

import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

from rbocp import parallel
from rbocp.errors import RbocpError
from rbocp.threads import THREAD_VARIABLES

# A communicator only for meeting after a failure, so that it cannot match a call in which other ranks wait.
_meeting: Any = None


def _from_launcher(*names: str) -> int:
    """Return the number in the first of these environment variables that holds one, or else 0."""
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdecimal()), 0)


def _launched() -> int:
    """Return how many processes mpirun has started, or 0 without it."""
    return _from_launcher("PMI_SIZE", "OMPI_COMM_WORLD_SIZE")


def rank() -> int:
    """Return the rank of this process, without loading MPI."""
    if _meeting is not None:
        return _meeting.rank
    return _from_launcher("PMI_RANK", "OMPI_COMM_WORLD_RANK", "PMIX_RANK")


def use_one_thread() -> None:
    """Give each rank one BLAS thread, unless the user has asked for a number. Call it before NumPy loads."""
    if _launched() > 1 and not any(name in os.environ for name in THREAD_VARIABLES):
        os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))


@cache
def connect() -> Any:
    """Return the communicator of all ranks. The first call starts MPI, and is collective."""
    global _meeting
    from mpi4py import MPI

    if MPI.COMM_WORLD.size == 1 < _launched():
        raise RbocpError(
            f"{_launched()} processes were started, but each is alone: this mpirun belongs to another MPI "
            "than mpi4py does; use the one of your Python environment"
        )
    _meeting = MPI.COMM_WORLD.Dup()
    return MPI.COMM_WORLD


def connect_if_possible() -> Any:
    """Return the communicator if mpirun has started several ranks and mpi4py can join them, or else None."""
    if _launched() > 1:
        with suppress(ImportError, RuntimeError, RbocpError):  # mpi4py may be there without an MPI library.
            return connect()
    return None


def connected() -> bool:
    """Tell whether other ranks may be waiting for this one."""
    return _meeting is not None and _meeting.size > 1


def on_root(work: Callable[[], Any]) -> Any:
    """Run `work` on rank 0 and hand its result, or its error, to every rank of the command."""
    return parallel.on_root(connect(), work)


def patience() -> float:
    """Return the seconds to wait for the others. Higher ranks wait longer, so the lowest alone reports."""
    return 3 + 0.5 * min(rank(), 20)


def all_failed() -> bool:
    """Wait after a failure, and tell whether all other ranks have got here too."""
    if not connected():
        return True
    return parallel.completes_within(_meeting.Ibarrier(), patience())


def end_all(status: int) -> int:
    """End all ranks with this exit status, wherever they are. A process that is alone just gets it back."""
    if connected():
        parallel.abort(connect(), status, quietly=True)
    return status
