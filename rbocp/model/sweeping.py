"""Solve and certify at many parameters, on all cores or ranks.

Rows are put in an order in which each is near the one before, and cut into pieces. The pieces depend on the
samples alone, so the results do not depend on the number of cores or ranks.
"""

import logging
import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rbocp.certificates.certificate import Certificate
from rbocp.certificates.certifier import Certifier
from rbocp.certificates.goals import Enclose
from rbocp.certificates.registry import Bound
from rbocp.certificates.tight_bound import solve_to_tolerance
from rbocp.discrete.gradient import gradient
from rbocp.discrete.solution import DiscreteSolution
from rbocp.errors import RbocpError
from rbocp.interrupts import undisguised
from rbocp.model.contents import ModelContents
from rbocp.model.progress import progress
from rbocp.model.sweep import Sweep, result_columns, sweep_from
from rbocp.parallel import Holders, check_shared, collective, from_all
from rbocp.parameters.box import Box
from rbocp.reduced.many import allows_chains, solve_in_chains, solve_or_fail
from rbocp.threads import one_thread
from rbocp.workers import shared_out, usable_cores

logger = logging.getLogger(__name__)

# How many solutions a bound gets at a time. It may hold several vectors on the whole mesh for each.
BATCH = 8
# The rows in a piece. There are about PIECES of them, within these limits.
LEAST_ROWS = 8
MOST_ROWS = 256
PIECES = 64
# A core is used for each so many seconds of work that are left.
SECONDS_PER_WORKER = 0.04

# Per row of the samples that has failed, the reason.
Failures = dict[int, str]


def row_of(solution: DiscreteSolution, certificate: Certificate | None, with_gradient: bool) -> list[float]:
    """Return a solution's numbers, in the order of `result_columns`."""
    row = [solution.optimum.cost, math.sqrt(solution.squared_control_norm())]
    if certificate is not None:
        row += [certificate.relative_control, *certificate.cost]
    for name, value in solution.outputs().items():
        row += [value] if certificate is None else [value, *certificate.outputs[name]]
    return row + gradient(solution) if with_gradient else row


def _chain_order(box: Box, samples: np.ndarray) -> np.ndarray:
    """Return an order of rows inside the box in which most are near the one before."""
    if not len(box):
        return np.arange(len(samples))
    if len(box) == 1 or len(samples) < LEAST_ROWS:
        return np.lexsort(samples.T[::-1])
    from scipy.spatial import KDTree  # It is slow to import.

    scaled = np.column_stack(
        [
            np.log(column) if side.scale == "log" else column
            for side, column in zip(box, samples.T, strict=True)
        ]
    )
    widths = np.ptp(scaled, axis=0)
    return KDTree(scaled / np.where(widths > 0, widths, 1.0), leafsize=2).indices


@dataclass(frozen=True, eq=False)
class Sweeper:
    """A model, and what is asked of it at each row. The arguments are those of `ReducedModel.sweep`."""

    contents: ModelContents
    bound: Bound | None
    tol: float | None = None
    gradient: bool = False
    extrapolate: bool = False
    in_chains: bool = True  # whether to solve in compiled code where the problem allows it
    # Gets each row's index and solution, perhaps in another process. An RbocpError makes the row fail.
    visit: Callable[[int, DiscreteSolution], None] | None = None

    @cached_property
    def columns(self) -> list[str]:
        """The names of the results."""
        operators = self.contents.operators
        return result_columns(
            operators.box.names, operators.outputs.names, self.bound is not None, self.gradient
        )

    @cached_property
    def _has_chains(self) -> bool:
        return self.in_chains and allows_chains(self.contents.reduced)

    @cached_property
    def _forkable(self) -> Certifier | None:
        """A certifier that a forked process may use, which rules out PETSc's solvers: they call MPI."""
        certifier = self.contents.certifier
        return certifier if self.bound is None and self.tol is None else certifier.without_petsc()

    def sweep(self, samples: np.ndarray, comm: Holders) -> Sweep:
        """Do `run` for a user, who sees its progress and is warned of rows that fail."""
        operators = self.contents.operators
        if comm is not None:
            check_shared(comm, samples, "set of samples")
            asked = (self.columns, self.bound and self.bound.name, self.tol, self.extrapolate)
            if len(set(from_all(comm, repr(asked)))) > 1:
                raise RbocpError("an argument differs between ranks, but this sweep is collective")
        speaks = comm is None or comm.rank == 0
        with progress() as advance:
            table, failures = self.run(samples, advance if speaks else lambda done, total: None, comm)
        if failures and speaks:
            row, reason = next(iter(failures.items()))
            logger.warning(
                "%d of %d rows failed, and their results are NaN. The first is row %d: %s",
                len(failures),
                len(samples),
                row,
                reason,
            )
        return sweep_from(
            samples,
            table,
            operators.box.names,
            operators.outputs.names,
            self.bound is not None,
            self.gradient,
        )

    @one_thread
    def run(
        self, samples: np.ndarray, advance: Callable[[int, int], None], comm: Holders = None
    ) -> tuple[np.ndarray, Failures]:
        """Return the results as [column, sample]. With a `comm` it is collective, and each rank gets all.

        `advance` hears how many of how many rows are done, as far as this rank can tell.
        """
        pieces = self._pieces(samples)
        table = np.full((len(self.columns), len(samples)), np.nan)
        failures: Failures = {}

        def work_on(mine: Sequence[np.ndarray], cores: int) -> None:
            total = sum(map(len, mine))
            done = 0
            with undisguised(), closing(self._results(samples, mine, cores)) as results:  # type: ignore[type-var]
                for piece, (rows, failed) in results:
                    table[:, mine[piece]] = rows.T
                    failures.update(failed)
                    done += len(rows)
                    advance(max(done * len(samples) // total, 1), len(samples))

        if comm is None or comm.size == 1:
            work_on(pieces, usable_cores() if self._forkable else 1)
        else:
            if self.bound is not None or self.tol is not None:
                self.contents.certifier.share_tools(comm)
            with collective(comm):
                work_on(pieces[comm.rank :: comm.size], 1)
            own = np.concatenate([np.zeros(0, int), *pieces[comm.rank :: comm.size]])
            for share, part, failed in from_all(comm, (own, table[:, own], failures)):
                table[:, share] = part
                failures.update(failed)
        return table, dict(sorted(failures.items()))

    def _pieces(self, samples: np.ndarray) -> list[np.ndarray]:
        """Return the indices of the rows in each piece. Rows outside the box come last."""
        box = self.contents.operators.box
        inside = box.holds(samples)
        order = np.flatnonzero(inside)
        order = np.concatenate([order[_chain_order(box, samples[order])], np.flatnonzero(~inside)])
        size = min(max(len(samples) // PIECES, LEAST_ROWS), MOST_ROWS)
        # Each piece starts a chain, which costs as much as several of its solves.
        if self._has_chains and self.bound is None and self.tol is None:
            size = max(size, MOST_ROWS // 2)
        # A small first piece loads what all others need, and tells how long they will take.
        return np.split(order, range(LEAST_ROWS, len(order), size))

    def _results(
        self, samples: np.ndarray, pieces: Sequence[np.ndarray], cores: int
    ) -> Iterator[tuple[int, tuple[np.ndarray, Failures]]]:
        """Yield each piece's number and results, in any order."""
        if not pieces:
            return
        started = time.perf_counter()
        yield 0, self._piece(samples, pieces[0])
        left = (time.perf_counter() - started) * sum(map(len, pieces[1:])) / len(pieces[0])
        cores = min(cores, len(pieces) - 1, int(left / SECONDS_PER_WORKER))
        yield from shared_out(lambda piece: self._piece(samples, pieces[piece]), range(1, len(pieces)), cores)

    def _piece(self, samples: np.ndarray, indices: np.ndarray) -> tuple[np.ndarray, Failures]:
        """Return the results at some rows of the samples, as [row, column]."""
        reduced = self.contents.reduced
        if self._has_chains:
            outcomes = solve_in_chains(reduced, samples[indices], self.extrapolate)
        else:
            outcomes = [solve_or_fail(reduced, mu, self.extrapolate) for mu in samples[indices]]
        rows: dict[int, list[float]] = {}
        failures: Failures = {}
        solved = []
        for index, outcome in zip(indices.tolist(), outcomes, strict=True):
            if isinstance(outcome, RbocpError):
                failures[index] = str(outcome)
            else:
                solved.append((index, outcome))
        batches = [solved[first : first + BATCH] for first in range(0, len(solved), BATCH)]
        while batches:
            batch = batches.pop()
            try:
                rows.update(self._finish(batch))
            except RbocpError as error:
                if len(batch) > 1:  # Find out which of them fail.
                    batches += [[entry] for entry in batch]
                else:
                    failures[batch[0][0]] = str(error)
                    batch[0][1].forget()
        missing = [math.nan] * len(self.columns)
        return np.array([rows.get(index, missing) for index in indices.tolist()]), failures

    def _finish(self, batch: Sequence[tuple[int, DiscreteSolution]]) -> Iterator[tuple[int, list[float]]]:
        """Refine and certify a few solutions as asked, and yield each one's index and row."""
        certifier = self._forkable or self.contents.certifier
        basis = self.contents.reduced.basis
        solutions = [solution for _, solution in batch]
        if self.tol is not None:
            solutions = solve_to_tolerance(certifier, basis, solutions, self.tol)
        certificates: Sequence[Certificate | None] = [None] * len(batch)
        if self.bound is not None:
            certificates = self.bound.certify(certifier, basis, solutions, Enclose(1.5, narrow_outputs=True))
        for (index, _), solution, certificate in zip(batch, solutions, certificates, strict=True):
            row = row_of(solution, certificate, self.gradient)
            if self.visit is not None:
                self.visit(index, solution)
            solution.forget()
            yield index, row
