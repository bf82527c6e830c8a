"""`rbocp validate`: the table of true errors and their bounds, which `rbocp reproduce` shows too."""

from __future__ import annotations

import argparse
from collections.abc import Iterable
from functools import partial
from pathlib import Path

import numpy as np

import rbocp
from rbocp.cli import console, output, plot, problem_file, ranks, samples
from rbocp.errors import RbocpError

VIOLATED = 3  # the exit status
FILES = ("validation.csv", "validation.png", "effectivities.png")
FORMATS = {
    "iteration": "d",
    "dimension": "d",
    "error": ".2e",
    "bound": ".2e",
    "min_effectivity": ".3g",
    "max_effectivity": ".3g",
    "violations": "d",
}


def run(options: argparse.Namespace) -> int:
    """Compare a saved model with full solves of its problem, and return the exit status."""
    samples.check_size(options)
    with problem_file.opened(options.problem, options) as file:
        model = rbocp.load(options.model, comm=ranks.connect())
        if options.output is not None:
            ranks.on_root(lambda: output.prepare_folder(options.output, *FILES))
        problem = file.build()
        if part := problem_file.changed_part(problem, model):
            raise RbocpError(
                f"{options.model} belongs to another problem: there is a change in {part}. It has "
                f"{model.unknowns:,} unknowns and this one {problem.unknowns:,}; give the "
                "--set values that it was built with"
            )
        box = problem.parameters
        test = samples.chosen(options, file, box, "TEST", lambda: box.random(20, options.seed))
        validation = compare(problem, model, test, options.bound, options.iterations)
        show(validation.summary(), validation.outputs)
        if options.output is not None:
            ranks.on_root(lambda: _write_files(validation, Path(options.output)))
        return status(validation)


def _write_files(validation: rbocp.Validation, folder: Path) -> None:
    """Write the table and the two charts."""
    table, errors, effectivities = (folder / name for name in FILES)
    save(validation.summary(), table)
    plot.draw_possible(
        {
            errors: partial(rbocp.plotting.convergence, validation),
            effectivities: partial(rbocp.plotting.effectivities, validation),
        }
    )


def compare(
    problem: rbocp.Problem,
    model: rbocp.ReducedModel,
    test: np.ndarray,
    bound: str,
    iterations: list[int] | None = None,
) -> rbocp.Validation:
    """Call `rbocp.validate`, and show its progress."""
    with console.progress("test values", len(test)) as advance:
        return rbocp.validate(problem, model, test, bound=bound, iterations=iterations, callback=advance)


def show(columns: dict[str, np.ndarray], outputs: Iterable[str] = ()) -> None:
    """Print the columns in `FORMATS`, and those of the outputs. A star marks where "is_bound" is false."""
    of_outputs = {f"{name}_{column}": ".2e" for name in outputs for column in ("error", "width")}
    cells = {
        name: [name, *(format(value, form) for value in columns[name])]
        for name, form in (FORMATS | of_outputs).items()
        if name in columns
    }
    if "is_bound" in columns:
        stars = [" ", *np.where(columns["is_bound"], " ", "*")]
        cells["bound"] = [cell + star for cell, star in zip(cells["bound"], stars, strict=True)]
    console.result(console.aligned(list(zip(*cells.values(), strict=True))))


def save(columns: dict[str, np.ndarray], path: Path) -> None:
    """Write all the columns as CSV."""
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    with output.destination(path) as stream:
        output.write_csv(stream, list(columns), rows)
    console.say(f"wrote {path}")


def status(validation: rbocp.Validation) -> int:
    """Say whether every bound held, and return the exit status."""
    rows, columns = validation.violations.nonzero()
    if not len(rows):
        console.say(f"every bound holds at all {len(validation.samples)} test values")
        return 0
    console.say(
        f"rbocp: error: a bound is violated in {len(rows)} of {validation.violations.size} cases, first at "
        f"iteration {validation.iterations[rows[0]]} and mu = {validation.samples[columns[0]].tolist()}"
    )
    return VIOLATED
