"""`rbocp reduce`."""

from __future__ import annotations

import argparse
import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import rbocp
from rbocp.certificates.registry import BOUNDS
from rbocp.cli import console, problem_file, samples
from rbocp.cli.options import check_output, count, tolerance
from rbocp.errors import RbocpError

if TYPE_CHECKING:
    import numpy as np

    from rbocp.full.problem import Problem
    from rbocp.model.reduced_model import ReducedModel
    from rbocp.parameters.box import Box

HELP = """
Build a certified reduced model and save it.

The greedy saves MODEL after each iteration. The same command resumes an interrupted run, on any
number of ranks, and a lower --tol takes a finished model further.

examples:
  rbocp reduce thermal_block --tol 1e-6 -o block.npz
  mpirun -n 4 rbocp reduce graetz_flow --set nx=400 --set ny=200 --grid 30x20 -o graetz.npz
  rbocp reduce my_problem.py --random 5000 -o mine.npz -ksp_type cg -pc_type gamg
"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("problem", metavar="PROBLEM", help=problem_file.PROBLEM)
    parser.add_argument("-o", "--output", metavar="MODEL", help="the model file (default: PROBLEM.npz)")
    parser.add_argument(
        "--tol",
        type=tolerance,
        default=1e-6,
        help="for the relative control error on the training set (default: 1e-6)",
    )
    parser.add_argument("--max-iterations", type=count, default=30, metavar="COUNT", help="(default: 30)")
    parser.add_argument(
        "--bound",
        choices=BOUNDS,
        default="tight",
        help="the certificate that must reach --tol (default: tight)",
    )
    parser.add_argument("--method", choices=["greedy", "pod"], default="greedy", help="(default: greedy)")
    samples.add_set(parser, "training set", "the file's TRAINING, or else 100 to 2,000 values", seed=0)
    problem_file.add_options(parser)
    parser.set_defaults(kept=_kept)


def _output(options: argparse.Namespace) -> str:
    return f"{Path(options.problem).stem}.npz" if options.output is None else options.output


def _kept(options: argparse.Namespace) -> str:
    if options.method == "pod":
        return "; POD saves only at its end, so the same command starts again"
    if not os.path.exists(_output(options)):
        return " before the first iteration was saved; the same command starts again"
    return f"; every finished iteration is kept in {_output(options)}, and the same command resumes"


def run(options: argparse.Namespace) -> None:
    from rbocp.parallel import on_root

    output = _output(options)
    samples.check_size(options)
    with problem_file.opened(options.problem, options) as file:
        on_root(file.comm, lambda: check_output(output, file.path, options.table))
        problem = file.build()
        box = problem.parameters
        training = samples.chosen(
            options, file, box, "TRAINING", lambda: _default_training(box, options.seed)
        )
        done = on_root(file.comm, lambda: _saved_iterations(output, problem))
        console.say(f"{problem}\n{len(training):,} training values, {file.comm.size} rank(s)")
        settings = {"tol": options.tol, "max_iterations": options.max_iterations, "bound": options.bound}
        with console.Progress("iterations", options.max_iterations) as progress:
            if options.method == "pod":
                model = rbocp.pod(problem, training, callback=reporter(progress), **settings)
                model.save(output)
            else:
                if done:
                    progress(done, f"resuming {output} after iteration {done}")
                model = rbocp.greedy(
                    problem, training, checkpoint=output, callback=reporter(progress), **settings
                )
        console.result(f"{output}: {model.message}")
        if model.stop_reason == "max_iterations":
            console.say("--tol is not reached; run again with a larger --max-iterations to go on")


def reporter(progress: console.Progress) -> Callable[[ReducedModel], None]:
    def report(model: ReducedModel) -> None:
        last = model.history[-1]
        snapshot = f", snapshot at {last.mu}" if last.mu is not None and len(last.mu) else ""
        found = "" if last.complete else "found "
        progress(
            model.iterations,
            f"iteration {model.iterations}: largest bound {found}{last.bound:.2e}, "
            f"dimension {last.dimension}, {last.time:.1f} s{snapshot}",
        )

    return report


def _default_training(box: Box, seed: int) -> np.ndarray:
    counts = {0: 1, 1: 100, 2: 30, 3: 12}
    return box.grid(counts[len(box)]) if len(box) in counts else box.random(2000, seed)


def _saved_iterations(path: str, problem: Problem) -> int:
    """Refuse a file that is anything but a model of this problem."""
    from rbocp.discrete.identity import difference
    from rbocp.full.problem import operators_of
    from rbocp.model.storage import check_storable, read_model

    check_storable(operators_of(problem))
    if not os.path.exists(path):
        return 0
    try:
        saved = read_model(path)
        if part := difference(operators_of(problem), saved.operators):
            raise RbocpError(f"{path} is a model of another problem: there is a change in {part}")
    except RbocpError as error:
        raise RbocpError(f"{error}. It was left as it is; remove it or choose another -o") from error
    return len(saved.history)
