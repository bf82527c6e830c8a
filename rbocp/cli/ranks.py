"""The processes of one command under mpirun: who prints, and how all of them end together.

A command on a saved model never loads MPI, so until `connect` the rank is the one that the launcher gave.
"""

from __future__ import annotations

import os
import sys
import time
from functools import cache
from typing import TYPE_CHECKING, NoReturn

from rbocp.errors import RbocpError
from rbocp.threads import THREAD_VARIABLES

if TYPE_CHECKING:
    from mpi4py import MPI

# Only for meeting after a failure, so that it cannot match a call in which other ranks are waiting.
_meeting: MPI.Comm | None = None


def _from_launcher(*names: str) -> int:
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdecimal()), 0)


def rank() -> int:
    if _meeting is not None:
        return _meeting.rank
    return _from_launcher("PMI_RANK", "OMPI_COMM_WORLD_RANK", "PMIX_RANK")


def connected() -> bool:
    """Whether other ranks may be waiting for this one."""
    return _meeting is not None and _meeting.size > 1


def _launched() -> int:
    return _from_launcher("PMI_SIZE", "OMPI_COMM_WORLD_SIZE")


def use_one_thread() -> None:
    """One BLAS thread per rank, unless the user has asked for a number. It acts before NumPy is loaded."""
    if _launched() > 1 and not any(name in os.environ for name in THREAD_VARIABLES):
        os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))


@cache
def connect() -> MPI.Comm:
    global _meeting
    from mpi4py import MPI

    if MPI.COMM_WORLD.size == 1 < _launched():
        raise RbocpError(
            f"{_launched()} processes were started, but each is alone: this mpirun belongs to another MPI "
            "than mpi4py does; use the one of your Python environment"
        )
    _meeting = MPI.COMM_WORLD.Dup()
    return MPI.COMM_WORLD


def patience() -> float:
    """Seconds to wait for the others. Higher ranks wait longer, so that the lowest one alone reports."""
    return 3 + 0.5 * min(rank(), 20)


def all_failed() -> bool:
    """Call after a failure: whether all other ranks get here too."""
    if _meeting is None:
        return True
    request, deadline = _meeting.Ibarrier(), time.monotonic() + patience()
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.002)
    return True


def abort(status: int) -> NoReturn:
    """End all ranks, wherever they are."""
    sys.stderr.flush()
    time.sleep(0.2)  # The launcher drops output that it has not passed on yet.
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # MPI would add a message of its own.
    connect().Abort(status)
    raise SystemExit(status)
