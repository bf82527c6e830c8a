"""The measurements. Each runs in a process of its own, started by run.py, and returns plain numbers."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from baseline import Baseline
from interpolation_costs import adaptive, interpolated, stating
from node_costs import build, full_solves, loaded, size, small_alpha
from proof_costs import blocks, certificates, greedy, sketched_greedy
from sweep_costs import gradients, million, sweeps
from timing import ROUNDS, Figures, interleaved, seconds
from vector_costs import vector

import rbocp
from rbocp.certificates.registry import bound_named
from rbocp.offline.search import Search
from rbocp.offline.tolerances import Tolerances
from rbocp.offline.training import TrainingSet
from rbocp.problems import graetz_flow, thermal_block


def example(name: str) -> Figures:
    """Time full solve, reduced solve and certificates of one example at the paper's size."""
    module, iterations = (thermal_block, 12) if name == "thermal_block" else (graetz_flow, 30)
    problem, baseline = module.problem(), Baseline(name)
    mu = problem.parameters.reference
    assert abs(baseline(mu) / problem.solve(mu).cost - 1) < 1e-4, "the baseline solves another problem"
    model = rbocp.greedy(problem, module.TRAINING, tol=1e-12, max_iterations=iterations, bound="residual")
    assert model.iterations == iterations
    jobs: dict[str, tuple[Callable[[Any], object], int]] = {
        "baseline": (baseline, 6),
        "full": (lambda mu: problem.solve(mu).cost, 6),
        "reduced": (lambda mu: model.solve(mu).cost, 200),
        "certified": (lambda mu: model.certify(model.solve(mu)), 100),
        "tight": (lambda mu: model.certify(model.solve(mu), "tight"), 10),
    }
    return interleaved(problem.parameters, jobs, 3 * ROUNDS)


def growth() -> Figures:
    """Time the thermal block with the same six snapshot parameters on two meshes."""
    problems = {n: thermal_block.problem(n=n) for n in (92, 920)}
    snapshots = problems[92].parameters.grid(6)
    models = {n: rbocp.greedy(problem, snapshots, tol=0, bound="paper") for n, problem in problems.items()}
    assert models[92].dimension == models[920].dimension == 12
    jobs: dict[str, tuple[Callable[[Any], object], int]] = {
        "small": (lambda mu: models[92].solve(mu).cost, 200),
        "large": (lambda mu: models[920].solve(mu).cost, 100),
        "certified": (lambda mu: models[920].certify(models[920].solve(mu)), 2),
        "small sketched": (lambda mu: models[92].certify(models[92].solve(mu), "sketch"), 200),
        "sketched": (lambda mu: models[920].certify(models[920].solve(mu), "sketch"), 50),
        "full": (lambda mu: problems[920].solve(mu).cost, 1),
    }
    large = models[920]
    first_use = seconds(lambda mu: large.certify(large.solve(mu), "sketch"), [1.3])
    solutions = [large.solve(mu) for mu in large.parameters.random(300, seed=99)]
    pairs = zip(large.certify(solutions, "sketch"), large.certify(solutions), strict=True)
    ratios = np.array([ours.control.upper / theirs.control.upper for ours, theirs in pairs])
    overstated = {"least": ratios.min(), "most": ratios.max(), "within 4": (ratios <= 4).mean()}
    return interleaved(problems[92].parameters, jobs) | overstated | {"first use": first_use}


def basis() -> Figures:
    """Time the reduced solve of one Graetz model, cut to several sizes, beside the full solve."""
    problem = graetz_flow.problem()
    whole = rbocp.greedy(problem, graetz_flow.TRAINING, tol=0, max_iterations=80, bound="residual")
    models = [whole.truncate(iterations) for iterations in (5, 10, 20, 40, 80)]
    jobs: dict[str, tuple[Callable[[Any], object], int]] = {
        str(model.dimension): (model.solve, 100) for model in models
    }
    return interleaved(problem.parameters, jobs | {"full": (problem.solve, 6)}, 2 * ROUNDS)


def sweep() -> Figures:
    """Time `residual` certificates on the Graetz training set: by rank 0 alone and by all ranks, in turn."""
    problem, training, world = graetz_flow.problem(), graetz_flow.TRAINING, MPI.COMM_WORLD
    model = rbocp.greedy(problem, training[::7], tol=0, max_iterations=20, bound="residual")

    def timed(comm: MPI.Comm, working: bool) -> float:
        points = TrainingSet(problem.parameters, training)
        start = time.perf_counter()
        if working:
            Search(points, Tolerances(("control",), (0.0,)), bound_named("residual"), comm).sweep(model)
        end, done = time.perf_counter(), world.Ibarrier()
        while not done.Test():  # A blocking wait would keep this rank's core busy.
            time.sleep(0.005)
        return end - start

    pairs = [(timed(MPI.COMM_SELF, world.rank == 0), timed(world, True)) for _ in range(2 * ROUNDS + 1)]
    return dict(zip(("alone", "shared"), np.median(pairs[1:], axis=0), strict=True))


def commands() -> Figures:
    """Time the start-up of `rbocp solve`, and long tables."""
    model = rbocp.greedy(thermal_block.problem(), thermal_block.TRAINING, tol=1e-6)
    small = rbocp.greedy(thermal_block.problem(n=16), thermal_block.TRAINING, tol=1e-4)
    program = str(Path(sys.executable).with_name("rbocp"))

    def timed(*command: str) -> float:
        return seconds(
            lambda _: subprocess.run(
                command, check=True, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
            ),
            [0],
        )

    with tempfile.TemporaryDirectory() as folder:
        model.save(f"{folder}/block.npz")
        small.save(f"{folder}/small.npz")
        imports = sys.executable, "-c", "import numba, scipy.sparse.linalg"
        solve = program, "solve", f"{folder}/block.npz", "--mu", "conductivity=1.7"
        pairs = [(timed(*imports), timed(*solve)) for _ in range(12)]
        figures = dict(zip(("imports", "solve"), np.median(pairs[1:], axis=0), strict=True))
        for rows in (10_000, 100_000):
            np.savetxt(f"{folder}/table.txt", model.parameters.random(rows), header="conductivity")
            figures[f"rows{rows}"] = timed(
                program, "solve", f"{folder}/small.npz", "--table", f"{folder}/table.txt"
            )
    return figures


if __name__ == "__main__":
    measure: dict[str, Callable[..., Figures]] = {
        f.__name__: f
        for f in (
            example,
            certificates,
            greedy,
            sketched_greedy,
            blocks,
            growth,
            basis,
            sweep,
            sweeps,
            million,
            gradients,
            full_solves,
            build,
            small_alpha,
            loaded,
            size,
            vector,
            interpolated,
            stating,
            adaptive,
            commands,
        )
    }
    result = measure[sys.argv[1]](*sys.argv[2:])
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(result))
