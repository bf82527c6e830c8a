"""`rbocp reduce`: build a model and save it."""

from __future__ import annotations

import argparse
import os
from collections.abc import Callable
from typing import Any

import rbocp
from rbocp.certificates.printing import upward
from rbocp.cli import console, output, problem_file, ranks, samples
from rbocp.errors import RbocpError

# Points per parameter of the default training set, by the number of parameters. More get random values.
_GRID_POINTS = {0: 1, 1: 100, 2: 30, 3: 12}


def run(options: argparse.Namespace) -> None:
    """Build a model of the problem, or go on with the one that is in the output file."""
    samples.check_size(options)
    if options.adaptive and options.method == "pod":
        raise RbocpError("--adaptive is for the greedy; --method pod needs a training set")
    with problem_file.opened(options.problem, options) as file:
        ranks.on_root(lambda: output.check_file(options.output, file.path, options.table))
        problem = file.build()
        from rbocp.offline.greedy import default_limit

        training = None if options.adaptive else _training_set(options, file, problem)
        saved = ranks.on_root(lambda: _saved_iterations(options.output, problem))
        limit = options.max_iterations or default_limit(training)
        settings = {"tol": options.tol, "max_iterations": limit, "bound": options.bound}
        settings["tolerances"] = dict(options.tolerances)
        if options.method == "pod":
            model = build(rbocp.pod, problem, training, **settings)
            model.save(options.output)
        else:
            model = build(
                rbocp.greedy,
                problem,
                training,
                saved,
                checkpoint=options.output,
                seed=options.seed,
                **settings,
            )
        console.result(f"{options.output}: {model.message}")
        if model.stop_reason == "max_iterations":
            missed = "a tolerance" if options.tolerances else "--tol"
            console.say(f"{missed} is not reached; run again with a larger --max-iterations to go on")


def _training_set(options: argparse.Namespace, file: problem_file.ProblemFile, problem: rbocp.Problem) -> Any:
    """Return the training set that the options or the file give, or else the default one."""
    box = problem.parameters
    points = _GRID_POINTS.get(len(box))
    return samples.chosen(
        options, file, box, "TRAINING", lambda: box.grid(points) if points else box.random(2000, options.seed)
    )


def build(
    method: Callable[..., rbocp.ReducedModel],
    problem: rbocp.Problem,
    training: Any,
    saved: int = 0,
    **settings: Any,
) -> rbocp.ReducedModel:
    """Call `rbocp.greedy` or `rbocp.pod` with these settings, and show each iteration.

    `saved` is the number of iterations that the checkpoint among the settings already holds.
    """
    values = "no training set" if training is None else f"{len(training):,} training values"
    console.say(f"{problem}\n{values}, {problem.comm.size} rank(s)")
    with console.progress("iterations", settings["max_iterations"]) as advance:
        if saved:
            advance(saved, f"resuming {settings['checkpoint']} after iteration {saved}")
        return method(
            problem, training, callback=lambda model: advance(model.iterations, _report(model)), **settings
        )


def _report(model: rbocp.ReducedModel) -> str:
    """Describe the model's last iteration in one line."""
    last = model.history[-1]
    snapshot = f", snapshot at {last.mu}" if last.mu is not None and len(last.mu) else ""
    found = "" if last.complete else "found "
    return (
        f"iteration {model.iterations}: largest bound {found}{upward(last.bound)}, "
        f"dimension {last.dimension}, {last.time:.1f} s{snapshot}"
    )


def _saved_iterations(path: str, problem: rbocp.Problem) -> int:
    """Return how many iterations the file holds, if it exists.

    Raise if it is anything but a model of this problem, or if such a model cannot be saved at all.
    """
    from rbocp.full.problem import operators_of
    from rbocp.model.storage import check_storable

    check_storable(operators_of(problem))
    if not os.path.exists(path):
        return 0
    try:
        model = rbocp.load(path)
        if part := problem_file.changed_part(problem, model, outputs=False):
            raise RbocpError(f"{path} is a model of another problem: there is a change in {part}")
    except RbocpError as error:
        raise RbocpError(f"{error}. It was left as it is; remove it or choose another -o") from error
    return model.iterations
