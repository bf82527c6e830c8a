"""What certificates and greedies cost, in units of our own full solve."""

import time
from typing import Any

from mpi4py import MPI  # noqa: F401  (loads the MPI library before DOLFINx)

import numpy as np
from timing import ROUNDS, Figures, interleaved, seconds

import rbocp
from rbocp import problems

TOLERANCES = {"thermal_block": 1e-6, "graetz_flow": 1e-4, "nine_blocks": 1e-4}


def _timed_greedy(
    name: str, sizes: dict[str, int], training: np.ndarray, **options: Any
) -> tuple[Any, Any, Figures]:
    """Run a greedy on a new problem, so that it pays for its constants. Return problem, model and figures.

    A full solve is timed after each iteration, outside the greedy's own time.
    """
    module = getattr(problems, name)
    small = module.problem(**({"nx": 25, "ny": 10} if name == "graetz_flow" else {"n": 24}))
    rbocp.greedy(small, training[:: len(training) // 50], max_iterations=150, **options)  # loads all kernels
    problem = module.problem(**sizes)
    problem.solve(problem.parameters.reference)
    samples = iter(problem.parameters.random(1000, seed=1))
    calls = 3 if problem.unknowns < 50_000 else 1
    full: list[float] = []

    def time_full_solves(_: Any) -> None:
        full.append(seconds(problem.solve, [next(samples) for _ in range(calls)]))

    start = time.perf_counter()
    model = rbocp.greedy(problem, training, max_iterations=150, callback=time_full_solves, **options)
    elapsed = time.perf_counter() - start - calls * sum(full)
    assert model.stop_reason == "tolerance"
    return problem, model, {"time": elapsed, "full": float(np.mean(full)), "iterations": model.iterations}


def greedy(name: str) -> Figures:
    """Time the default greedy of a bundled problem, and give the run of median cost out of three."""
    training = getattr(problems, name).TRAINING
    runs = [_timed_greedy(name, {}, training, tol=TOLERANCES[name])[2] for _ in range(3)]
    return sorted(runs, key=lambda run: run["time"] / run["full"])[1]


def sketched_greedy() -> Figures:
    """Time a greedy with `sketch` on a large mesh and a large training set."""
    training = np.geomspace(0.5, 3, 10_000)[:, None]
    return _timed_greedy("thermal_block", {"n": 500}, training, tol=1e-4, bound="sketch")[2]


def certificates(name: str, n: str = "") -> Figures:
    """Give the cost of each certificate of the default greedy's model, without the reduced solve."""
    module, tol = getattr(problems, name), TOLERANCES[name]
    problem = module.problem(n=int(n)) if n else module.problem()
    model = rbocp.greedy(problem, module.TRAINING, tol=tol)
    count, solves, repeats = (8, 1, ROUNDS) if n else (32, 6, 4 * ROUNDS)
    kinds = {
        "residual": ("residual", None),
        "sketch": ("sketch", None),
        "tight": ("tight", None),
        "tol": ("tight", tol),
    }
    rounds = []
    for seed in range(repeats + 1):
        samples = problem.parameters.random(count, seed=seed)
        solutions = [model.solve(mu) for mu in samples]
        full = seconds(problem.solve, samples[:solves])
        costs = {"full": full}
        for kind, (bound, goal) in kinds.items():

            def certify(given: Any, bound: str = bound, goal: float | None = goal) -> object:
                return model.certify(given, bound, tol=goal)

            costs[kind] = seconds(certify, solutions) / full
            costs[f"{kind} together"] = seconds(certify, [solutions]) / count / full
        rounds.append(costs)
    return {kind: float(np.median([costs[kind] for costs in rounds[1:]])) for kind in rounds[0]}


def blocks(n: str) -> Figures:
    """Time the reduced and the full solve of `nine_blocks` at 1e-4."""
    problem = problems.nine_blocks.problem(n=int(n))
    model = rbocp.greedy(problem, problems.nine_blocks.TRAINING, tol=1e-4, max_iterations=150)
    solves = 6 if problem.unknowns < 50_000 else 1
    jobs = {"reduced": (model.solve, 30), "full": (problem.solve, solves)}
    return interleaved(problem.parameters, jobs, 3 * ROUNDS) | {"dimension": model.dimension}
