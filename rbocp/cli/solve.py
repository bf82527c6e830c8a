"""`rbocp solve`: one row of results per parameter value."""

import argparse
import math
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from rbocp.certificates.registry import Bound, bound_named
from rbocp.cli import console, output, problem_file, ranks, samples
from rbocp.cli.table import Table
from rbocp.errors import RbocpError
from rbocp.parallel import collective, on_root
from rbocp.parameters.box import Box

# The library's own modules load Numba, which at start-up is left to `problem_file.open_model`. So they are
# imported where they are used.

# A model's rows are swept and written in blocks, which grow from the first size to the last.
FIRST_BLOCK = 128
LAST_BLOCK = 32_768

# The results of some rows as [row, column], and the reason for each row of the table that has failed.
Results = tuple[list[list[float]], dict[int, str]]


def run(options: argparse.Namespace) -> None:
    """Solve a problem on all ranks together, or share the rows of a saved model out over them."""
    samples.check_size(options)
    if problem_file.is_problem(options.source):
        if options.bound not in (None, "none") or options.tol:
            raise RbocpError("--bound and --tol apply to a saved model; a PROBLEM gets a full solve")
        with problem_file.opened(options.source, options) as file:
            ranks.on_root(lambda: _check_outputs(options))
            problem = file.build()
            table = ranks.on_root(lambda: _inputs(options, problem.parameters))
            _FullSolves(options, problem, table, bound=None).report()
        return
    comm = ranks.connect_if_possible() if _has_rows(options) else None
    if comm is None and ranks.rank() > 0:
        return
    on_root(comm, lambda: _check_outputs(options))
    with collective(comm):
        model = problem_file.open_model(options.source, options, comm)
    table = on_root(comm, lambda: _inputs(options, model.parameters))
    bound = None if options.bound == "none" else bound_named(options.bound or "residual")
    from rbocp.model.reduced_model import contents_of

    if bound and bound.failure_probability and not contents_of(model).operators.system_separates:
        console.warn(f"a term does not separate, so the bound is residual and not {bound.name}")
    _Sweeps(options, model, table, bound, comm).report()


def _has_rows(options: argparse.Namespace) -> bool:
    """Tell whether the command is for a set of values, and not for the one of --mu."""
    return options.table is not None or bool(options.grid or options.random)


def _check_outputs(options: argparse.Namespace) -> None:
    """Raise unless the files of -o and --vtu have fitting names and can be written."""
    if options.output is not None:
        if Path(options.output).suffix.lower() in (".vtu", ".npz", ".py", ".png"):
            raise RbocpError(f"-o writes CSV or JSON, which {options.output} is not; for fields use --vtu")
        output.check_file(options.output, options.source, options.table)
    if options.vtu is not None:
        if not options.vtu.lower().endswith(".vtu"):
            raise RbocpError(f"--vtu takes a file name that ends in .vtu, got {options.vtu!r}")
        output.check_file(options.vtu, options.source, options.table)


def _inputs(options: argparse.Namespace, box: Box) -> Table:
    """Return the rows of --table, --grid or --random, or the value of --mu as a table of one row."""
    if options.table is not None:
        return samples.table(options, box)
    if options.grid:
        values, source = box.grid(*options.grid), "--grid"
    elif options.random:
        values, source = box.random(options.random, options.seed), "--random"
    elif options.mu is None and len(box):
        example = " ".join(f"{name}={value:.3g}" for name, value in box.reference.items())
        raise RbocpError(f"give a --table, a --grid, --random values, or a value such as --mu {example}")
    else:
        values, source = np.array([samples.value(options, box, options.decimal).tolist()]), "--mu"
    return Table(values, [], extra=[[]] * len(values), lines=range(1, len(values) + 1), source=source)


def _header(parameters: Sequence[str], results: Sequence[str], extra: Sequence[str]) -> list[str]:
    """Name the output's columns, and warn of each column of the input whose name is taken."""
    from rbocp.model.sweep import input_columns

    given = [*parameters, *extra]
    written = input_columns(given, results)
    for name, unique in zip(given, written, strict=True):
        if name and unique != name:
            console.warn(f"the column {name!r} is written as {unique!r}, since its name is taken")
    return [*written[: len(parameters)], *results, *written[len(parameters) :]]


def _write(options: argparse.Namespace, header: Sequence[str], rows: Iterable[output.Row]) -> None:
    """Write the rows as they come. The one row of --mu is a bare JSON object, or a list to be read."""
    as_json = options.json or (options.output or "").lower().endswith(".json")
    with output.destination(options.output) as stream:
        if not _has_rows(options) and as_json:
            print(output.as_json(header, *rows), file=stream)
        elif not _has_rows(options) and options.output is None:
            print(console.aligned(list(zip(header, map(str, *rows), strict=True)), "<"), file=stream)
        else:
            (output.write_json if as_json else output.write_csv)(stream, header, rows)


@dataclass
class _Solves:
    """The solves at the rows of a table, and the count of those that went wrong."""

    options: argparse.Namespace
    solver: Any  # a Problem or a ReducedModel
    table: Table
    bound: Bound | None
    comm: Any = None  # of the ranks that share a model's rows
    failed_rows: int = 0
    unbounded_rows: int = 0

    @property
    def columns(self) -> list[str]:
        """The names of the numbers that each solve gives."""
        raise NotImplementedError

    def blocks(self) -> Iterator[range]:
        """Yield the rows that are solved before any of them is written."""
        raise NotImplementedError

    def solve(self, block: range, advance: Callable[[int], None]) -> Results:
        """Solve these rows, and write their fields if --vtu asks for them."""
        raise NotImplementedError

    def report(self) -> None:
        """Solve and write all rows, and then raise if any has failed."""
        header = _header(self.solver.parameters.names, self.columns, self.table.extra_names)
        if ranks.rank() > 0:  # Other ranks only take part in the solves.
            deque(self._rows(), maxlen=0)
        else:  # A single solve ends before anything is written.
            _write(self.options, header, self._rows() if _has_rows(self.options) else list(self._rows()))
        count = len(self.table.lines)
        if self.bound and self.unbounded_rows and self.bound.assess is None:
            where = f" in {self.unbounded_rows} of {count} rows" * _has_rows(self.options)
            console.warn(f"the relative bound is infinite{where}; --bound tight is sharper")
        if self.failed_rows:
            raise RbocpError(f"{self.failed_rows} of {count} rows failed and have no results")

    def _rows(self) -> Iterator[output.Row]:
        """Yield each row's parameters, results and other cells. One that fails gets a warning instead."""
        table = self.table
        relative_bound = self.columns.index("relative_bound") if self.bound else None
        silent = not _has_rows(self.options) or (self.options.output is None and sys.stdout.isatty())
        with console.progress("rows", len(table.lines), silent) as advance:
            for block in self.blocks():
                rows, failures = self.solve(block, advance)
                for index, row in zip(block, rows, strict=True):
                    numbers: output.Row = row
                    if index in failures:
                        if not _has_rows(self.options):
                            raise RbocpError(failures[index])
                        self.failed_rows += 1
                        console.warn(f"{table.source}, row {table.lines[index]}: {failures[index]}")
                        numbers = [None] * len(self.columns)
                    elif relative_bound is not None:
                        self.unbounded_rows += row[relative_bound] == math.inf
                    yield [*table.values[index].tolist(), *numbers, *table.extra[index]]
                advance(block.stop)

    def vtu_path(self, index: int) -> Path:
        """Return the file for a row's fields. Those of a table are numbered from 1, all equally wide."""
        path = Path(self.options.vtu)
        digits = len(str(len(self.table.lines)))
        return path.with_stem(f"{path.stem}_{index + 1:0{digits}}") if _has_rows(self.options) else path


class _FullSolves(_Solves):
    """The solves of a problem. They are slow enough to be shown one by one."""

    @cached_property
    def columns(self) -> list[str]:
        from rbocp.full.problem import operators_of
        from rbocp.model.sweep import result_columns

        outputs = operators_of(self.solver).outputs.names
        return result_columns(self.solver.parameters.names, outputs, False, self.options.gradient)

    def blocks(self) -> Iterator[range]:
        return (range(index, index + 1) for index in range(len(self.table.lines)))

    def solve(self, block: range, advance: Callable[[int], None]) -> Results:
        from rbocp.model.solution import discrete_of
        from rbocp.model.sweeping import row_of

        try:
            solution = self.solver.solve(self.table.values[block.start], extrapolate=self.options.extrapolate)
            if self.options.vtu:
                solution.export(self.vtu_path(block.start))
        except RbocpError as error:
            return [[]], {block.start: str(error)}
        return [row_of(discrete_of(solution), None, self.options.gradient)], {}


class _Sweeps(_Solves):
    """The solves of a saved model."""

    @cached_property
    def columns(self) -> list[str]:
        return self._sweeper(0).columns

    def _sweeper(self, first: int) -> Any:
        """Return the `Sweeper` for a block that starts at this row."""
        from rbocp.model.reduced_model import contents_of
        from rbocp.model.solution import Solution
        from rbocp.model.sweeping import Sweeper

        options = self.options
        return Sweeper(
            contents_of(self.solver),
            self.bound,
            options.tol,
            options.gradient,
            options.extrapolate,
            # A few rows are solved before the compiled loop would be loaded.
            in_chains=len(self.table.lines) > FIRST_BLOCK,
            visit=options.vtu and (lambda row, found: Solution(found).export(self.vtu_path(first + row))),
        )

    def blocks(self) -> Iterator[range]:
        count = len(self.table.lines)
        block = range(min(FIRST_BLOCK, count))
        while block:
            yield block
            block = range(block.stop, min(block.stop + min(4 * len(block), LAST_BLOCK), count))

    def solve(self, block: range, advance: Callable[[int], None]) -> Results:
        values = self.table.values[block.start : block.stop]
        table, failures = self._sweeper(block.start).run(
            values, lambda done, _: advance(block.start + done), self.comm
        )
        return table.T.tolist(), {block.start + row: reason for row, reason in failures.items()}
