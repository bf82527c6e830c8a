"""Collective errors: what fails on one rank is raised on all, so that none is left waiting.

Ranks `meet` before each piece of communication. A rank that has failed goes to one meeting too, with its
error. That is the others' next meeting wherever they are, so all of them raise there.
"""

from __future__ import annotations

import hashlib
import os
import sys
import time
import traceback
from array import array
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn, TypeAlias, TypeVar

from rbocp.errors import ConvergenceError, RbocpError

if TYPE_CHECKING:
    from mpi4py import MPI

T = TypeVar("T")
# The ranks that hold a model or a solution together. A loaded or copied one has None, and needs no MPI.
Holders: TypeAlias = "MPI.Comm | None"

# Seconds that a failed rank waits for others that may be stuck in a call of DOLFINx, PETSc or the user.
PATIENCE = 20.0
# A rank that waits at a meeting spins for this many seconds, and then naps for at most as long at a time.
SPIN = 0.001


class Nodes(NamedTuple):
    """How some ranks lie on the nodes of a machine. The ranks of one node can share memory."""

    everyone: MPI.Comm  # all of them, for messages that must not meet the user's
    own: MPI.Comm  # the ranks on this rank's node
    leaders: MPI.Comm | None  # the first rank of each node, if this is one of them
    of_rank: list[int]  # per rank, its node's place among the leaders


@dataclass
class _Team:
    """The communicators of one group of ranks. All meshes on these ranks share them."""

    meetings: MPI.Comm  # for nothing but meetings, so that they match no other call
    solvers: MPI.Comm  # for PETSc's objects
    meetings_held: int = 0
    nodes: Nodes | None = None
    groups: dict[int, MPI.Comm] = field(default_factory=dict)  # by their size

    @property
    def last_meeting(self) -> tuple[int, int]:
        """What tells that meeting from all others, those of other teams included."""
        return id(self), self.meetings_held


_teams: list[_Team] = []


def running_world() -> Any:
    """Return the communicator of all ranks if this program has MPI running, or else None."""
    # A program that has not loaded MPI is serial, and loading it here would need it installed.
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi.COMM_WORLD if mpi is not None and mpi.Is_initialized() and not mpi.Is_finalized() else None


def _team(comm: MPI.Comm) -> _Team:
    """Return the team of these ranks. The first call for them is collective."""
    from mpi4py import MPI

    for team in _teams:
        if comm.Compare(team.meetings) in (MPI.IDENT, MPI.CONGRUENT):
            return team
    _teams.append(_Team(comm.Dup(), comm.Dup()))
    return _teams[-1]


def lasting(comm: MPI.Comm) -> MPI.Comm:
    """Return a communicator of the same ranks that outlives `comm`.

    PETSc can destroy a dropped parallel object only through its communicator, and a mesh frees its own.
    """
    return comm if comm.size == 1 else _team(comm).solvers


def nodes_of(comm: MPI.Comm) -> Nodes:
    """Return how these ranks lie on nodes. The first call for them is collective."""
    from mpi4py import MPI

    team = _team(comm)
    if team.nodes is None:
        meet(comm)
        own = comm.Split_type(MPI.COMM_TYPE_SHARED, comm.rank)
        leaders = comm.Split(0 if own.rank == 0 else MPI.UNDEFINED, comm.rank)
        place = own.bcast(leaders.rank if leaders else None)
        team.nodes = Nodes(comm.Dup(), own, leaders or None, comm.allgather(place))
    return team.nodes


def group_of(comm: MPI.Comm, size: int) -> MPI.Comm:
    """Split the ranks into runs of this size, the last of which may be shorter, and return this rank's.

    It lasts, as the communicator of `lasting` does. The first call for a size is collective.
    """
    from mpi4py import MPI

    if size == 1:
        return MPI.COMM_SELF
    if size == comm.size:
        return lasting(comm)
    team = _team(comm)
    if size not in team.groups:
        meet(comm)
        team.groups[size] = comm.Split(comm.rank // size, comm.rank)
    return lasting(team.groups[size])


def meet(comm: MPI.Comm) -> None:
    """Raise if another rank has failed since the last meeting. Call it before communicating."""
    if comm.size > 1:
        _hold_meeting(_team(comm), None)


def _hold_meeting(team: _Team, error: BaseException | None, patience: float | None = None) -> None:
    """Meet the other ranks, and raise `error`, or else that of the lowest rank that has one.

    A rank with an error ends the job if the others do not come within `patience` seconds.
    """
    comm = team.meetings
    failed = array("i", [error is not None])
    failures = array("i", [0])
    request = comm.Iallreduce(failed, failures)
    if error is not None and patience is not None and not completes_within(request, patience):
        sys.stderr.write("".join(traceback.format_exception(error)))
        sys.stderr.write(
            f"rbocp: rank {comm.rank} has failed and the others do not answer; ending all ranks\n"
        )
        abort(comm, 1)
    _wait(request)
    team.meetings_held += 1
    if not failures[0]:
        return
    reports = comm.allgather(None if error is None else _report(error, comm.rank))
    if error is None:
        error = next(report for report in reports if report is not None)
    # The mark tells an enclosing `collective` or `guarded` that the other ranks know already.
    error.__dict__["_shared_at"] = team.last_meeting
    raise error


def _wait(request: MPI.Request) -> None:
    """Wait for a non-blocking call. MPI would spin all the time, and slow the ranks that still work."""
    started = time.monotonic()
    while not request.Test():
        if (waited := time.monotonic() - started) > SPIN:
            time.sleep(min(waited / 50, SPIN))


def _report(error: BaseException, rank: int) -> RbocpError:
    """Return the error as other ranks get it. A user's own may not survive pickling."""
    kind = ConvergenceError if isinstance(error, ConvergenceError) else RbocpError
    prefix = "" if isinstance(error, RbocpError) else f"{type(error).__name__} on rank {rank}: "
    return kind(f"{prefix}{error}")


def completes_within(request: MPI.Request, seconds: float) -> bool:
    """Wait for a non-blocking call, but no longer than this, and tell whether it has completed."""
    deadline = time.monotonic() + seconds
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.002)
    return True


def abort(comm: MPI.Comm, status: int, quietly: bool = False) -> NoReturn:
    """End the job with this exit status, since nothing can be raised on a rank that waits inside MPI.

    `quietly` hides the message that MPI adds of its own.
    """
    sys.stderr.flush()
    time.sleep(0.2)  # The launcher drops output that it has not passed on yet.
    if quietly:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
    comm.Abort(status)
    raise SystemExit(status)


def _is_shared(error: BaseException | None, team: _Team) -> bool:
    """Tell whether the last meeting has raised this error, or its cause, on all ranks."""
    while error is not None and getattr(error, "_shared_at", None) != team.last_meeting:
        error = error.__cause__
    return error is not None


@contextmanager
def _sharing(comm: MPI.Comm, patience: float | None) -> Iterator[None]:
    """End the block with one meeting, to which this rank brings its error if the others lack it."""
    team = _team(comm)
    try:
        yield
    except (KeyboardInterrupt, GeneratorExit):
        raise  # The launcher sends Ctrl-C to every rank.
    except BaseException as error:
        if _is_shared(error, team):
            raise
        _hold_meeting(team, error, patience)
    _hold_meeting(team, None)


@contextmanager
def collective(comm: Holders) -> Iterator[None]:
    """Raise on every rank if the block raises on any. The block may communicate only after a `meet`."""
    with _sharing(comm, None) if comm is not None and comm.size > 1 else nullcontext():
        yield


@contextmanager
def guarded(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank if the block raises on any. The block may communicate in any way.

    If one rank fails and the others reach no meeting within `PATIENCE`, the job is aborted.
    """
    meet(comm)  # A rank that is merely late must not count as stuck.
    with _sharing(comm, PATIENCE) if comm.size > 1 else nullcontext():
        yield


def call_back(comm: MPI.Comm, callback: Callable[[T], object] | None, argument: T) -> None:
    """Run a user's callback on every rank, if it has one. Collective."""
    with guarded(comm):
        try:
            if callback is not None:
                callback(argument)
        except KeyboardInterrupt as stop:  # One rank may raise it by hand, to end a build.
            if comm.size > 1:
                _hold_meeting(_team(comm), stop, PATIENCE)
            raise


def on_root(comm: MPI.Comm | None, work: Callable[[], T]) -> T:
    """Run `work` on rank 0 and hand its result, or its error, to every rank. With no `comm`, just run it."""
    if comm is None or comm.size == 1:
        return work()
    with collective(comm):
        result = work() if comm.rank == 0 else None
    return comm.bcast(result)


def on_first(comm: MPI.Comm, count: int, work: Callable[[MPI.Comm], T]) -> T:
    """Run `work` on a communicator of the first `count` ranks, and hand rank 0's result or error to all."""
    group = group_of(comm, count)
    result = None
    with collective(comm):
        if comm.rank < count:
            with guarded(group):
                result = work(group)
    return comm.bcast(result) if count < comm.size else result  # type: ignore[return-value]


def from_all(comm: MPI.Comm, value: T) -> list[T]:
    """Return every rank's value, in the order of the ranks. Collective."""
    if comm.size == 1:
        return [value]
    meet(comm)
    return comm.allgather(value)


def check_shared(comm: MPI.Comm, values: Any, what: str) -> None:
    """Raise on every rank unless all hold the same array of parameters, which a message calls `what`."""
    if comm.size == 1:
        return
    digest = values.shape, hashlib.sha256((values + 0.0).tobytes()).digest()  # The sum turns -0 into 0.
    if len(set(from_all(comm, digest))) > 1:
        raise RbocpError(
            f"the {what} differs between ranks, but this call is collective; give every rank the same, "
            "and draw random samples with a seed"
        )
