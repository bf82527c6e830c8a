"""Work that one rank does for all. Each node then holds one copy of the large arrays in its result.

All functions here are collective. With no communicator, or one of a single rank, they just do the work. The
work itself must not communicate, and its result must not be changed afterwards.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import cache
from typing import TYPE_CHECKING, Any, BinaryIO, TypeVar

import numpy as np

from rbocp import shared_memory
from rbocp.parallel import Holders, collective, from_all, meet, nodes_of
from rbocp.parcels import pack, unpack

if TYPE_CHECKING:
    from mpi4py import MPI

logger = logging.getLogger(__name__)

T = TypeVar("T")
Pieces = list[tuple[int, np.ndarray]]

# Of a result with fewer bytes, each rank gets its own copy.
SHARED_FROM = 1_000_000
# MPI counts the bytes of a message in 32 bits.
LONGEST_MESSAGE = 2**30


def side_by_side(
    comm: Holders,
    tasks: Sequence[Callable[[], Any]],
    costs: Sequence[float] | None = None,
    common: Any = None,
) -> list[Any]:
    """Do independent tasks on different ranks, and give every rank all results, or the first error.

    Each task in turn goes to the rank with the least work so far, by their rough `costs`. So rank 0 does the
    first. `common` is what all ranks hold already, and the results may refer to: see `parcels.pack`.
    """
    if comm is None or comm.size == 1:
        return [task() for task in tasks]
    loads = np.zeros(comm.size)
    mine = []
    for index, cost in enumerate(costs or [1.0] * len(tasks)):
        rank = int(loads.argmin())
        loads[rank] += cost
        if rank == comm.rank:
            mine.append(index)
    with collective(comm):
        # Each result has its own memory, so that one that is kept does not keep the others.
        packed = {index: pack(tasks[index](), common) for index in mine}
    parcels = comm.allgather({index: parcel for index, (parcel, _) in packed.items()})
    results = {}
    with collective(comm):
        for source, own in enumerate(parcels):
            for index, parcel in own.items():
                memory = _spread(comm, source, parcel.size, packed.pop(index)[1] if index in packed else [])
                results[index] = unpack(parcel, memory, common)
    if any(parcel.size >= SHARED_FROM for parcel in parcels[comm.rank].values()):
        shared_memory.return_freed_memory()
    return [results[index] for index in range(len(tasks))]


def once(comm: Holders, work: Callable[[], T], common: Any = None) -> T:
    """Do one task on rank 0, as `side_by_side` does."""
    return side_by_side(comm, [work], common=common)[0]


def joined(comm: MPI.Comm, piece: Any, join: Callable[[list[Any]], T], common: Any = None) -> T:
    """Return what `join` makes of the ranks' pieces, in their order. Only rank 0 sees them all."""
    if comm.size == 1:
        return join([piece])
    from mpi4py.util import pkl5  # It sends arrays of any length, and does not copy them first.

    meet(comm)
    pieces = pkl5.Intracomm(nodes_of(comm).everyone).gather(piece)
    return once(comm, lambda: join(pieces or []), common)


def _spread(comm: MPI.Comm, source: int, size: int, pieces: Pieces) -> np.ndarray:
    """Return on every rank the `size` bytes that `source` has as `pieces`, each with its offset."""
    if size >= SHARED_FROM:
        with ExitStack() as files:
            if (file := _file_of_node(comm, size, files)) is not None:
                return _through_files(comm, source, size, pieces, file)
    memory = np.empty(size, np.uint8)
    for offset, piece in pieces:
        memory[offset : offset + len(piece)] = piece
    if size:
        meet(comm)
        _broadcast(comm, source, memory)
    return memory


def _broadcast(comm: MPI.Comm, source: int, memory: np.ndarray) -> None:
    """Copy the bytes of `source` into those of all other ranks."""
    for first in range(0, len(memory), LONGEST_MESSAGE):
        comm.Bcast(memory[first : first + LONGEST_MESSAGE], source)


def _file_of_node(comm: MPI.Comm, size: int, files: ExitStack) -> BinaryIO | None:
    """Open a new file on each node, which `files` will close. Return None on all ranks if any cannot."""
    meet(comm)
    node = nodes_of(comm).own
    file = handle = None
    fault = ""
    try:
        if node.rank == 0:
            file = files.enter_context(shared_memory.create(size))
            handle = shared_memory.Handle.of(file)
    except OSError as error:
        fault = error.strerror or str(error)
    meet(comm)
    handle = node.bcast(handle)
    try:
        if handle is not None:
            file = file or files.enter_context(handle.open())
            shared_memory.mapped(file, size)  # A limit on the address space shows here.
    except OSError as error:
        fault = error.strerror or str(error)
    faults = [each for each in from_all(comm, fault) if each]
    if faults and comm.rank == 0 and not _warned():
        _warned().append(faults[0])
        logger.warning(
            "the ranks cannot use shared memory (%s), so each keeps its own copy of the large arrays. "
            "Results are the same. If memory runs out, enlarge %s or use fewer ranks per node",
            faults[0],
            shared_memory.FOLDER,
        )
    return None if faults else file


@cache
def _warned() -> list[str]:
    """Return the faults of which this process has warned. One is enough."""
    return []


def _through_files(comm: MPI.Comm, source: int, size: int, pieces: Pieces, file: BinaryIO) -> np.ndarray:
    """Do `_spread`, given the file of this rank's node."""
    shared_memory.keep_working_memory()
    nodes = nodes_of(comm)
    for offset, piece in pieces:
        file.seek(offset)
        file.write(piece.data)
    file.flush()
    if max(nodes.of_rank) > 0:
        memory = shared_memory.mapped(file, size, writes_through=True)
        meet(comm)
        if nodes.leaders is not None:
            _broadcast(nodes.leaders, nodes.of_rank[source], memory)
    meet(comm)
    return shared_memory.mapped(file, size)
