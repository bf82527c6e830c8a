"""What large builds and solves cost in time and memory, on any number of ranks."""

import os
import resource
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any
from unittest import mock

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx.mesh import create_unit_cube
from memory import watching
from timing import Figures, interleaved, seconds

import rbocp
from rbocp.certificates import krylov
from rbocp.parallel import meet
from rbocp.problems import graetz_flow, thermal_block

WORLD = MPI.COMM_WORLD


def block(dimension: str, n: int, alpha: float = 1e-2, comm: MPI.Comm = WORLD) -> rbocp.Problem:
    """Return the thermal block in two or three dimensions."""
    if dimension == "2":
        return thermal_block.problem(comm, n=n, alpha=alpha)
    halves = {"left": lambda x: x[0] < 0.5, "right": lambda x: x[0] >= 0.5}
    cube = rbocp.Domain(create_unit_cube(comm, n, n, n), cells=halves)
    flux = ufl.dot(ufl.grad(ufl.TrialFunction(cube.space)), ufl.grad(ufl.TestFunction(cube.space)))
    k = rbocp.Parameter(cube.mesh, "conductivity", 0.5, 3.0, scale="log", reference=1.0)
    return rbocp.Problem(
        parameters=[k],
        a=k * flux * cube.dx("left") + flux * cube.dx("right"),
        bcs=[cube.dirichlet(0.0)],
        control=rbocp.Control(cube.dx(), lower=1 + 2 * ufl.SpatialCoordinate(cube.mesh)[0]),
        observation=rbocp.Observation(1.0, cube.dx()),
        alpha=alpha,
    )


def _built(
    dimension: str, n: int, tol: float, points: int = 100
) -> tuple[rbocp.Problem, rbocp.ReducedModel, Figures]:
    """Run the default greedy on a grid of training points. The time includes the mesh and the set-up."""
    WORLD.barrier()
    start = time.perf_counter()
    problem = block(dimension, n)
    stated = time.perf_counter() - start
    model = rbocp.greedy(problem, problem.parameters.grid(points), tol=tol)
    assert model.stop_reason == "tolerance"
    figures = {"time": time.perf_counter() - start, "stated": stated, "iterations": model.iterations}
    return problem, model, figures | {"unknowns": problem.unknowns}


def _warm_up(dimension: str) -> None:
    """Load all kernels and forms."""
    _built(dimension, 40 if dimension == "2" else 8, 1e-4)


def build(dimension: str, n: str, tol: str, points: str, watched: str = "") -> Figures:
    """Time a build. If it is `watched`, which slows it, give the ranks' peak above their idle memory."""
    _warm_up(dimension)
    processes = WORLD.allgather(os.getpid())
    with ExitStack() as stack:
        used = stack.enter_context(watching(processes)) if watched and WORLD.rank == 0 else {}
        figures = _built(dimension, int(n), float(tol), int(points))[2]
    return figures | ({"memory": used["peak"] - used["idle"]} if used else {})


def size(dimension: str, n: str, tol: str) -> Figures:
    """Time a build on one rank and its answers, and give the whole process's peak memory."""
    _warm_up(dimension)
    problem, model, figures = _built(dimension, int(n), float(tol))
    figures["memory"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    jobs: dict[str, tuple[Callable[[Any], object], int]] = {
        "reduced": (model.solve, 20),
        "certified": (lambda mu: model.certify(model.solve(mu)), 1),
        "proven": (lambda mu: model.certify(model.solve(mu), "tight", tol=float(tol)), 1),
        "full": (problem.solve, 1),
    }
    return figures | interleaved(problem.parameters, jobs, 2)


def _by_ranks(work: Callable[[rbocp.Problem, int], object], make: Callable[..., Any], rounds: int) -> Figures:
    """Time some work on a problem, by rank 0 alone and by all ranks in turn. The first round warms up."""
    problems = {"alone": make(MPI.COMM_SELF) if WORLD.rank == 0 else None, "together": make(WORLD)}
    times: dict[str, list[float]] = {name: [] for name in problems}
    for seed in range(rounds + 1):
        for name, problem in problems.items():
            meet(WORLD)
            times[name].append(0.0 if problem is None else seconds(partial(work, problem), [seed]))
    return {name: float(np.median(each[1:])) for name, each in times.items()}


def full_solves() -> Figures:
    """Time full solves of several problems, and a POD, on one rank and on all."""

    def solves(count: int, problem: rbocp.Problem, seed: int) -> object:
        return [problem.solve(mu).cost for mu in problem.parameters.random(count, seed=seed)]

    figures = {"10 Graetz solves": _by_ranks(partial(solves, 10), graetz_flow.problem, 15)}
    for dimension, n in (("2", 600), ("3", 36), ("3", 44), ("3", 50)):
        name = f"{dimension}D, {(n - 1) ** int(dimension):,} unknowns"
        figures[name] = _by_ranks(partial(solves, 1), partial(block, dimension, n, 1e-2), 3)
    figures["POD of 40 snapshots"] = _by_ranks(
        lambda problem, _: rbocp.pod(problem, problem.parameters.grid(40)), partial(block, "2", 200, 1e-2), 3
    )
    return figures


def small_alpha(dimension: str, n: str) -> Figures:
    """Time full solves at two values of α. The caller's options must choose the iterative path in 2D."""
    problems = {str(alpha): block(dimension, int(n), alpha) for alpha in (1e-2, 1e-8)}
    jobs: dict[str, tuple[Callable[[Any], object], int]] = {
        name: (problem.solve, 1) for name, problem in problems.items()
    }
    return interleaved(problems["0.01"].parameters, jobs, 3)


def loaded(n: str) -> Figures:
    """Time the `residual` certificate of a 3D model: as built, and loaded with and without PyAMG."""
    problem = block("3", int(n))
    models = {"built": rbocp.greedy(problem, [0.5, 3.0, 1.2], tol=1e-2)}
    with tempfile.TemporaryDirectory() as folder:
        models["built"].save(f"{folder}/model.npz")
        models |= {name: rbocp.load(f"{folder}/model.npz") for name in ("PyAMG", "Jacobi")}
    with mock.patch.object(krylov, "_pyamg", lambda: None):
        models["Jacobi"].certify(models["Jacobi"].solve(1))
    jobs: dict[str, tuple[Callable[[Any], object], int]] = {
        name: (lambda mu, model=model: model.certify(model.solve(mu)), 2)  # type: ignore[misc]
        for name, model in models.items()
    }
    return interleaved(problem.parameters, jobs | {"full": (problem.solve, 1)}, 3)
