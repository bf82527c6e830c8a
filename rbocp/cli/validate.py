"""`rbocp validate`."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

import rbocp
from rbocp.certificates.registry import BOUNDS
from rbocp.cli import comparison, plot, problem_file, samples
from rbocp.cli.options import counts, prepare_folder
from rbocp.errors import RbocpError

if TYPE_CHECKING:
    from rbocp.offline.validation import Validation

HELP = """
Compare a model and its bounds with full solves.

Per iteration it prints the largest relative control error on the test set, the largest bound on it,
and the range of bound/error. The exit status is 3 if any bound is violated.

examples:
  rbocp validate thermal_block block.npz
  mpirun -n 4 rbocp validate graetz_flow graetz.npz --random 200 --bound tight -o checks
"""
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


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("problem", metavar="PROBLEM", help=problem_file.PROBLEM)
    parser.add_argument("model", metavar="MODEL", help="a saved model of that problem")
    parser.add_argument(
        "--bound", choices=BOUNDS, default="residual", help="the certificate (default: residual)"
    )
    parser.add_argument(
        "--iterations",
        type=counts,
        metavar="LIST",
        help="test the model after these, as in 4,8 (default: all)",
    )
    parser.add_argument("-o", "--output", metavar="FOLDER", help="write the table and two figures there")
    samples.add_set(parser, "test set", "the file's TEST, or else 20 random values", seed=1)
    problem_file.add_options(parser)


def run(options: argparse.Namespace) -> int:
    from rbocp.parallel import collective, on_root

    samples.check_size(options)
    with problem_file.opened(options.problem, options) as file:
        with collective(file.comm):
            model = rbocp.load(options.model)
        if options.output is not None:
            on_root(file.comm, lambda: prepare_folder(options.output, *FILES))
        problem = file.build()
        from rbocp.discrete.identity import difference
        from rbocp.full.problem import operators_of
        from rbocp.model.reduced_model import contents_of

        if part := difference(operators_of(problem), contents_of(model).operators):
            raise RbocpError(
                f"{options.model} belongs to another problem: there is a change in {part}. It has "
                f"{model.unknowns:,} unknowns and this one {problem.unknowns:,}; give the "
                "--set values that it was built with"
            )
        box = problem.parameters
        test = samples.chosen(options, file, box, "TEST", lambda: box.random(20, options.seed))
        validation = comparison.compare(problem, model, test, options.bound, options.iterations)
        comparison.show(validation.summary(), FORMATS)
        if options.output is not None:
            on_root(file.comm, lambda: _write(validation, Path(options.output)))
        return comparison.status(validation)


def _write(validation: Validation, folder: Path) -> None:
    table, errors, effectivities = (folder / name for name in FILES)
    comparison.save(validation.summary(), table)
    plot.draw_possible(
        [(errors, "convergence", [validation]), (effectivities, "effectivities", [validation])]
    )
