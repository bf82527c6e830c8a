"""`rbocp reproduce`: the experiments of Ali and Hinze."""

import argparse
from functools import partial
from pathlib import Path

import numpy as np

import rbocp
from rbocp.cli import console, output, plot, problem_file, ranks, reduce, validate

TOLERANCE = 1e-8
# The parameter values at which the paper shows an experiment's optimal control.
SHOWN_CONTROLS = {"graetz_flow": [(5, 0.8), (18, 1.2)]}


def run(options: argparse.Namespace) -> int:
    """Build the paper's model, write its table and figures, and return the exit status."""
    name = options.experiment
    folder = Path(options.output)
    with problem_file.opened(name, options) as file:
        ranks.on_root(lambda: output.prepare_folder(options.output, f"{name}.csv", f"{name}.png"))
        problem = file.build()
        model = reduce.build(
            rbocp.greedy,
            problem,
            file.module.TRAINING,
            tol=TOLERANCE,
            max_iterations=options.max_iterations,
            bound="paper",
        )
        validation = validate.compare(problem, model, file.module.TEST, "paper")
        columns = _columns(validation)
        validate.show(columns)
        if not columns["is_bound"].all():
            console.result("* above 1, where the paper's estimate 2 Delta_u / |u_N| is no bound")
        ranks.on_root(lambda: validate.save(columns, folder / f"{name}.csv"))

        pictures = {folder / f"{name}.png": partial(rbocp.plotting.convergence, validation)}
        if name in SHOWN_CONTROLS:
            pictures[folder / f"{name}_domain.png"] = partial(rbocp.plotting.domain, problem)
            for mu in SHOWN_CONTROLS[name]:
                path = folder / f"{name}_control_{'_'.join(map(str, mu))}.png"
                pictures[path] = partial(rbocp.plotting.control, problem.solve(mu))
        ranks.on_root(lambda: plot.draw_possible(pictures))
        return validate.status(validation)


def _columns(validation: "rbocp.Validation") -> dict[str, np.ndarray]:
    """Return the table. As in the paper, its bound is max 2Δ_u/‖u_N‖, which is one only up to 1."""
    summary = validation.summary()
    with np.errstate(divide="ignore"):
        estimate = (2 * validation.control_upper / validation.control_norm).max(axis=1)
    columns = {name: summary[name] for name in ("iteration", "dimension", "error")}
    return columns | {"bound": estimate, "is_bound": estimate <= 1}
