"""`rbocp solve`: one row of results per parameter value."""

import argparse
import math
import sys
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rbocp.certificates.registry import bound_named
from rbocp.cli import console, output, problem_file, ranks, samples
from rbocp.cli.table import Table
from rbocp.errors import RbocpError
from rbocp.parameters.box import Box

RESULTS = ("cost", "control_norm")
CERTIFIED_RESULTS = (*RESULTS, "relative_bound", "cost_lower", "cost_upper")
# Rows whose solutions are held, and certified, together.
CHUNK = 8


def run(options: argparse.Namespace) -> None:
    """Solve a problem on all ranks, or solve and certify a saved model on rank 0."""
    if problem_file.is_problem(options.source):
        if options.bound or options.tol:
            raise RbocpError("--bound and --tol apply to a saved model; a PROBLEM gets a full solve")
        with problem_file.opened(options.source, options) as file:
            ranks.on_root(lambda: _check_outputs(options))
            problem = file.build()
            table = ranks.on_root(lambda: _inputs(options, problem.parameters))
            _Solves(options, problem, table, bound=None).report()
    elif ranks.rank() == 0:
        _check_outputs(options)
        model = problem_file.open_model(options.source, options)
        _Solves(options, model, _inputs(options, model.parameters), options.bound or "residual").report()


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
    """Return the rows of --table, or the value of --mu as a table of one row."""
    if options.table is not None:
        return samples.table(options, box)
    if options.mu is None and len(box):
        example = " ".join(f"{name}={value:.3g}" for name, value in box.reference.items())
        raise RbocpError(f"give a --table, or a value such as --mu {example}")
    mu = samples.value(options, box, options.decimal)
    return Table(np.array([mu.tolist()]), extra_names=[], extra=[[]], lines=[1], source="--mu")


def _header(parameters: Sequence[str], results: Sequence[str], extra: Sequence[str]) -> list[str]:
    """Name the output's columns. A column of the input whose name is taken gets the prefix `input_`."""
    given = [*parameters, *extra]
    written: list[str] = []
    for name in given:
        unique = name or "input"
        while unique.casefold() in results or unique in written or (unique != name and unique in given):
            unique = f"input_{unique}"
        if name and unique != name:
            console.warn(f"the column {name!r} is written as {unique!r}, since its name is taken")
        written.append(unique)
    return [*written[: len(parameters)], *results, *written[len(parameters) :]]


def _write(options: argparse.Namespace, header: Sequence[str], rows: Iterable[output.Row]) -> None:
    """Write the rows as they come. The one row of --mu is a bare JSON object, or a list to be read."""
    as_json = options.json or (options.output or "").lower().endswith(".json")
    with output.destination(options.output) as stream:
        if options.table is None and as_json:
            print(output.as_json(header, *rows), file=stream)
        elif options.table is None and options.output is None:
            print(console.aligned(list(zip(header, map(str, *rows), strict=True)), "<"), file=stream)
        else:
            (output.write_json if as_json else output.write_csv)(stream, header, rows)


@dataclass
class _Solves:
    """The solves at the rows of a table, and the count of those that went wrong."""

    options: argparse.Namespace
    solver: Any  # a Problem or a ReducedModel
    table: Table
    bound: str | None  # None for a problem, which has no certificates
    failed_rows: int = 0
    unbounded_rows: int = 0

    @property
    def results(self) -> Sequence[str]:
        """The names of the numbers that each solve gives."""
        return CERTIFIED_RESULTS if self.bound else RESULTS

    def report(self) -> None:
        """Solve and write all rows, and then raise if any has failed."""
        header = _header(self.solver.parameters.names, self.results, self.table.extra_names)
        # Other ranks only take part in the solves. A single solve ends before anything is written.
        rows = list(self._rows()) if ranks.rank() > 0 or self.options.table is None else self._rows()
        if ranks.rank() == 0:
            _write(self.options, header, rows)
        count = len(self.table.lines)
        if self.bound and self.unbounded_rows and bound_named(self.bound).assess is None:
            where = "" if self.options.table is None else f" in {self.unbounded_rows} of {count} rows"
            console.warn(f"the relative bound is infinite{where}; --bound tight is sharper")
        if self.failed_rows:
            raise RbocpError(f"{self.failed_rows} of {count} rows failed and have no results")

    def _rows(self) -> Iterator[output.Row]:
        """Yield each row's parameters, results and other cells."""
        count = len(self.table.lines)
        # Full solutions are as large as the mesh, and slow enough to be shown one by one.
        step = CHUNK if self.bound else 1
        silent = self.options.table is None or (self.options.output is None and sys.stdout.isatty())
        with console.progress("rows", count, silent) as advance:
            for first in range(0, count, step):
                indices = range(first, min(first + step, count))
                for index, numbers in zip(indices, self._solve_what_works(indices), strict=True):
                    yield [*self.table.values[index].tolist(), *numbers, *self.table.extra[index]]
                advance(indices.stop)

    def _solve_what_works(self, indices: Sequence[int]) -> Sequence[output.Row]:
        """Return the results of these rows. One that fails gets a warning and no results."""
        try:
            return self._solve(indices)
        except RbocpError as error:
            if self.options.table is None:
                raise
            if len(indices) > 1:
                return [row for index in indices for row in self._solve_what_works([index])]
            self.failed_rows += 1
            console.warn(f"{self.table.source}, row {self.table.lines[indices[0]]}: {error}")
            return [[None] * len(self.results)]

    def _solve(self, indices: Sequence[int]) -> list[list[float]]:
        """Return the results of these rows, and write their fields if --vtu asks for them."""
        options = self.options
        values = [self.table.values[index] for index in indices]
        if options.tol:
            # This loads Numba, which at start-up is left to `problem_file.open_model`.
            from rbocp.model.reduced_model import solve_together

            solutions = solve_together(self.solver, values, options.tol, options.extrapolate)
        else:
            solutions = [self.solver.solve(mu, extrapolate=options.extrapolate) for mu in values]
        rows = [[float(solution.cost), solution.control.norm()] for solution in solutions]
        if self.bound:
            for row, certificate in zip(rows, self.solver.certify(solutions, self.bound), strict=True):
                row += map(float, (certificate.relative_control, *certificate.cost))
                self.unbounded_rows += certificate.relative_control == math.inf
        if options.vtu:
            for index in indices:
                # An exported solution holds its fields on the whole mesh, so each is dropped at once.
                solutions.pop(0).export(self._vtu_path(index))
        return rows

    def _vtu_path(self, index: int) -> Path:
        """Return the file for a row's fields. Those of a table are numbered from 1, all equally wide."""
        path = Path(self.options.vtu)
        digits = len(str(len(self.table.lines)))
        return path if self.options.table is None else path.with_stem(f"{path.stem}_{index + 1:0{digits}}")
