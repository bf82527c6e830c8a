"""Full solves at many parameters, by groups of ranks that work side by side."""

import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rbocp.discrete.solution import DiscreteSolution
from rbocp.full.problem import Problem, solve_on, solver_of
from rbocp.parallel import collective


class Snapshot(NamedTuple):
    """A full solution, and the seconds that it took."""

    solution: DiscreteSolution
    seconds: float


def in_rounds(problem: Problem, samples: np.ndarray) -> Iterator[Snapshot | None]:
    """Yield in each round this rank's snapshot. Collective.

    Rank r gets the samples r, r + ranks, and so on. In the last round there may be none left for it.
    """
    comm = problem.comm
    group = solver_of(problem).groups()
    first_rank = comm.rank - group.rank
    for first in range(0, len(samples), comm.size):
        mine = None
        with collective(comm), collective(group):
            for rank, mu in enumerate(samples[first + first_rank :][: group.size]):
                started = time.perf_counter()
                solution = solve_on(problem, group, mu)
                if rank == group.rank:
                    mine = Snapshot(solution, time.perf_counter() - started)
        yield mine
