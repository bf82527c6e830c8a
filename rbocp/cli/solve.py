"""`rbocp solve`."""

from __future__ import annotations

import argparse
import math
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rbocp.certificates.registry import BOUNDS, bound_named
from rbocp.cli import console, problem_file, ranks, records, samples
from rbocp.cli.options import check_output, tolerance
from rbocp.errors import RbocpError

if TYPE_CHECKING:
    from rbocp.cli.table import Table

HELP = """
Solve and certify at one parameter value, or at each row of a table.

A saved MODEL needs no DOLFINx. A PROBLEM gets a full solve, which has no certificate.

examples:
  rbocp solve block.npz --mu conductivity=1.7
  rbocp solve block.npz --mu conductivity=1.7 --bound tight --json --vtu block.vtu
  rbocp solve graetz.npz --table cases.csv > results.csv
  mpirun -n 4 rbocp solve graetz_flow --set nx=400 --mu peclet=11 length=1.15
"""
RESULTS = ("cost", "control_norm")
CERTIFIED = ("relative_bound", "cost_lower", "cost_upper")
# Rows whose solutions are held, and certified, together.
CHUNK = 8


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="MODEL|PROBLEM", help=f"a saved model, {problem_file.PROBLEM}")
    group = parser.add_argument_group("parameter values")
    choice = group.add_mutually_exclusive_group()
    samples.add_value(choice)
    choice.add_argument("--table", metavar="FILE", help="one solve per row; - is standard input")
    samples.add_table_format(group)
    samples.add_extrapolate(group)
    group = parser.add_argument_group("accuracy of a model's answer")
    group.add_argument("--bound", choices=BOUNDS, help="the certificate (default: residual)")
    group.add_argument("--tol", type=tolerance, help="refine until the relative control error is this small")
    group = parser.add_argument_group("output")
    group.add_argument("--json", action="store_true", help="write JSON; an infinite bound is null")
    group.add_argument("-o", "--output", metavar="FILE", help="write CSV, or JSON, to this file")
    group.add_argument("--vtu", metavar="FILE", help="write the fields for ParaView; rows are numbered")
    problem_file.add_options(parser)


def run(options: argparse.Namespace) -> int:
    if not problem_file.is_problem(options.source):
        if ranks.rank() > 0:
            return 0
        _check_outputs(options)
        model = problem_file.open_model(options.source, options)
        return _Run(options, model, _inputs(options, model), certified=True).report()

    if options.bound or options.tol:
        raise RbocpError("--bound and --tol apply to a saved model; a PROBLEM gets a full solve")
    from rbocp.parallel import on_root

    with problem_file.opened(options.source, options) as file:
        on_root(file.comm, lambda: _check_outputs(options))
        problem = file.build()
        return _Run(options, problem, on_root(file.comm, lambda: _inputs(options, problem)), False).report()


def _check_outputs(options: argparse.Namespace) -> None:
    if options.output is not None:
        if Path(options.output).suffix.lower() in (".vtu", ".npz", ".py", ".png"):
            raise RbocpError(f"-o writes CSV or JSON, which {options.output} is not; for fields use --vtu")
        check_output(options.output, options.source, options.table)
    if options.vtu is not None:
        if not options.vtu.lower().endswith(".vtu"):
            raise RbocpError(f"--vtu takes a file name that ends in .vtu, got {options.vtu!r}")
        check_output(options.vtu, options.source, options.table)


def _inputs(options: argparse.Namespace, solver: Any) -> Table:
    import numpy as np

    from rbocp.cli.table import Table

    box = solver.parameters
    if options.table is not None:
        return samples.table(options, box)
    if options.mu is None and len(box):
        example = " ".join(f"{name}={value:.3g}" for name, value in box.reference.items())
        raise RbocpError(f"give a --table, or a value such as --mu {example}")
    mu = samples.value(options, box) if options.mu else box.reference
    return Table(np.array([mu.tolist()]), [], [[]], [1])


def _header(parameters: Sequence[str], results: Sequence[str], extra: Sequence[str]) -> list[str]:
    """Results keep their names. A column of the input whose name is taken gets the prefix `input_`."""
    given, names = [*parameters, *extra], list(results)
    for name in given:
        unique = name or "input"
        while unique.casefold() in results or unique in names or (unique != name and unique in given):
            unique = f"input_{unique}"
        if name and unique != name:
            console.warn(f"the column {name!r} is written as {unique!r}, since its name is taken")
        names.append(unique)
    own = names[len(results) :]
    return [*own[: len(parameters)], *results, *own[len(parameters) :]]


class _Run:
    def __init__(self, options: argparse.Namespace, solver: Any, table: Table, certified: bool) -> None:
        self.options, self.solver, self.table, self.certified = options, solver, table, certified
        self.results = RESULTS + CERTIFIED if certified else RESULTS
        self.single = options.table is None
        self.failures = self.unbounded = 0

    def report(self) -> int:
        options, rows = self.options, self._rows()
        header = _header(self.solver.parameters.names, self.results, self.table.extra_names)
        as_json = options.json or (options.output or "").lower().endswith(".json")
        if ranks.rank() > 0:
            for _ in rows:
                pass
        elif self.single:
            (row,) = rows
            with records.destination(options.output) as stream:
                if as_json:
                    print(records.as_json(header, row), file=stream)
                elif options.output:
                    records.write_csv(stream, header, [row])
                else:
                    print(console.aligned(list(zip(header, map(str, row), strict=True)), "<"), file=stream)
        else:
            with records.destination(options.output) as stream:
                (records.write_json if as_json else records.write_csv)(stream, header, rows)
        if self.unbounded and bound_named(options.bound or "residual").refine is None:
            where = "" if self.single else f" in {self.unbounded} of {len(self.table.lines)} rows"
            console.warn(f"the relative bound is infinite{where}; --bound tight is sharper")
        if self.failures:
            raise RbocpError(f"{self.failures} of {len(self.table.lines)} rows failed and have no results")
        return 0

    def _rows(self) -> Iterator[records.Row]:
        table, count = self.table, len(self.table.lines)
        # Full and refined solutions are as large as the mesh, and slow enough to be shown one by one.
        step = CHUNK if self.certified and not self.options.tol else 1
        silent = self.single or (self.options.output is None and sys.stdout.isatty())
        with console.Progress("rows", count, silent) as progress:
            for first in range(0, count, step):
                indices = range(first, min(first + step, count))
                for index, numbers in zip(indices, self._tolerantly(indices), strict=True):
                    yield [*table.values[index].tolist(), *numbers, *table.extra[index]]
                progress(indices.stop)

    def _tolerantly(self, indices: range) -> Sequence[records.Row]:
        """One row that fails must not cost the results of the others."""
        try:
            return self._solve(indices)
        except RbocpError as error:
            if self.single:
                raise
            if len(indices) > 1:
                return [row for index in indices for row in self._tolerantly(range(index, index + 1))]
            self.failures += 1
            console.warn(f"{samples.row_name(self.options, self.table.lines[indices[0]])}: {error}")
            return [[None] * len(self.results)]

    def _solve(self, indices: range) -> list[list[float]]:
        options = self.options
        keywords = {"extrapolate": options.extrapolate} | ({"tol": options.tol} if options.tol else {})
        solutions = [self.solver.solve(self.table.values[index], **keywords) for index in indices]
        rows = [[float(solution.cost), solution.control.norm()] for solution in solutions]
        if self.certified:
            certificates = self.solver.certify(solutions, options.bound or "residual")
            for row, certificate in zip(rows, certificates, strict=True):
                row += map(float, (certificate.relative_control, *certificate.cost))
                self.unbounded += certificate.relative_control == math.inf
        if options.vtu:
            for index in indices:
                solutions.pop(0).export(self._vtu(index))
        return rows

    def _vtu(self, index: int) -> Path:
        path, digits = Path(self.options.vtu), len(str(len(self.table.lines)))
        return path if self.single else path.with_stem(f"{path.stem}_{index + 1:0{digits}}")
