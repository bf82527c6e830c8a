"""Share independent pieces of work out over the cores of this machine.

Threads would mostly wait for Python's global lock. So the workers are forked processes, which start within
milliseconds, and share the model's memory with this one.
"""

import gc
import math
import multiprocessing
import os
import signal
import sys
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any, TypeVar

from rbocp.parallel import running_world

T = TypeVar("T")

# The variables in which launchers say how many ranks they have started.
_RANK_COUNTS = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
# How many pieces a worker is given ahead, so that it never waits for the next.
_AHEAD = 2


def _from_environment(name: str) -> int:
    """Return the whole number in an environment variable, or else 0."""
    text = os.environ.get(name, "").strip()
    return int(text) if text.isdecimal() else 0


def usable_cores() -> int:
    """Return on how many cores this process may work.

    That is one where forking is not sound: outside Linux, in a worker of a pool, and among several MPI ranks.
    Otherwise it is the process's cores, within a container's quota and within NUMBA_NUM_THREADS.
    """
    among_ranks = any(_from_environment(name) > 1 for name in _RANK_COUNTS)
    if (world := running_world()) is not None:
        among_ranks |= world.size > 1
    if sys.platform != "linux" or multiprocessing.parent_process() is not None or among_ranks:
        return 1
    cores = len(os.sched_getaffinity(0))
    with suppress(OSError, ValueError, ZeroDivisionError):
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        cores = min(cores, math.ceil(int(quota) / int(period)))
    return min(cores, _from_environment("NUMBA_NUM_THREADS") or cores)


def _serve(work: Callable[[int], Any], pipe: Connection, others: Sequence[Connection]) -> None:
    """Do the pieces that come through the pipe, until it closes. This runs in a worker."""
    # Ctrl-C reaches the whole process group, and is the parent's to handle.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    gc.freeze()  # Objects of the parent may hold MPI or PETSc resources, which are not ours to free.
    for other in others:  # So that the pipe closes when the parent ends, however it does.
        other.close()
    with suppress(EOFError, OSError):
        while True:
            piece = pipe.recv()
            try:
                pipe.send((piece, work(piece)))
            except Exception:
                pipe.send((piece, None))


def _fork(work: Callable[[int], Any], count: int, processes: dict[Any, Any]) -> None:
    """Start up to this many workers, and put each into `processes` under our end of its pipe."""
    # Where the system refuses another process, those that have started do the work.
    with suppress(OSError), warnings.catch_warnings():
        # Python warns of forking beside other threads, such as those of BLAS. A worker needs none of them.
        warnings.simplefilter("ignore", DeprecationWarning)
        for _ in range(count):
            context = multiprocessing.get_context("fork")
            ours, theirs = context.Pipe()
            process = context.Process(target=_serve, args=(work, theirs, [*processes, ours]), daemon=True)
            process.start()
            processes[ours] = process
            theirs.close()


def shared_out(work: Callable[[int], T], pieces: Sequence[int], cores: int) -> Iterator[tuple[int, T]]:
    """Yield each piece with its result, which is never None, in any order. Closing this ends the workers.

    This process is one of the `cores`. It also takes over what a worker leaves undone, by an error or by its
    death. So an error is raised here, with its traceback.
    """
    processes: dict[Any, Any] = {}
    pipe: Any
    waiting = deque(pieces)
    try:
        _fork(work, cores - 1, processes)
        given: dict[Any, list[int]] = {pipe: [] for pipe in processes}
        while waiting or any(given.values()):
            for pipe, theirs in given.items():
                # The last pieces are not given ahead, so that all end together.
                while len(waiting) > 1 and len(theirs) < (_AHEAD if len(waiting) > 2 * cores else 1):
                    theirs.append(waiting.popleft())
                    with suppress(OSError):
                        pipe.send(theirs[-1])
            if waiting:
                piece = waiting.popleft()
                yield piece, work(piece)
            while ready := wait(
                [pipe for pipe in given if given[pipe]], 0 if waiting or not any(given.values()) else None
            ):
                pipe = ready[0]
                try:
                    piece, result = pipe.recv()
                except (EOFError, OSError):
                    waiting.extend(given.pop(pipe))
                    continue
                given[pipe].remove(piece)
                yield piece, work(piece) if result is None else result
    finally:
        for pipe, process in processes.items():
            process.kill()
            pipe.close()
        for process in processes.values():
            process.join()
