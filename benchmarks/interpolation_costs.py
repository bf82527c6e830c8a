"""What terms that do not separate cost, and what a greedy with no training set reaches."""

import time
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx.mesh import create_unit_square
from timing import Figures, interleaved

import rbocp
from rbocp import problems


def interpolated(name: str, n: str) -> Figures:
    """Reduce a bundled problem to 1e-4, and time its solves."""
    module = getattr(problems, name)
    problem = module.problem(n=int(n))
    model = rbocp.greedy(problem, module.TRAINING, tol=1e-4, max_iterations=100)
    jobs = {
        "full": (problem.solve, 6),
        "reduced": (model.solve, 60),
        "certified": (lambda mu: model.certify(model.solve(mu)), 20),
    }
    kinks = [len(model.solve(mu).control.active_set.boundary) for mu in model.parameters.random(20)]
    facts = {"unknowns": problem.unknowns, "build": model.history[-1].time, "kinks": float(np.mean(kinks))}
    return interleaved(problem.parameters, jobs) | facts | {"message": model.message}


def _plate(n: int, parameters_and_form: Any, cells: dict[str, Any] | None = None) -> rbocp.Problem:
    """Return the problem of `lognormal` for another form a, which a function gives with its parameters."""
    square = rbocp.Domain(create_unit_square(MPI.COMM_WORLD, n, n), cells=cells)
    y = ufl.TrialFunction(square.space)
    v = ufl.TestFunction(square.space)
    x = ufl.SpatialCoordinate(square.mesh)
    parameters, a = parameters_and_form(square, x, ufl.dot(ufl.grad(y), ufl.grad(v)))
    return rbocp.Problem(
        parameters=parameters,
        a=a,
        f=v * square.dx(),
        bcs=[square.dirichlet(0.0)],
        control=rbocp.Control(square.dx(), lower=-1.0, upper=1.0),
        observation=rbocp.Observation(ufl.sin(2 * np.pi * x[0]) * ufl.sin(np.pi * x[1]), square.dx()),
        alpha=1e-2,
    )


def _lognormal(square: rbocp.Domain, x: Any, flux: Any) -> tuple[list[Any], Any]:
    """Return the conductivity of `lognormal`, with the 16 points per cell that UFL chooses by itself."""
    waves = problems.lognormal.WAVES
    xi = [rbocp.Parameter(square.mesh, f"xi{m + 1}", -3, 3) for m in range(len(waves))]
    logarithm = sum(
        weight * (0.5 * np.exp(-(i**2 + j**2) / 3) * ufl.cos(i * np.pi * x[0]) * ufl.cos(j * np.pi * x[1]))
        for weight, (i, j) in zip(xi, waves, strict=True)
    )
    return xi, ufl.exp(logarithm) * flux * square.dx()


def _uniform(square: rbocp.Domain, x: Any, flux: Any) -> tuple[list[Any], Any]:
    """Return the first mode of that conductivity alone, which separates."""
    xi = rbocp.Parameter(square.mesh, "xi1", -3, 3)
    return [xi], ufl.exp(0.5 * xi) * flux * square.dx()


def stating(rule: str) -> Figures:
    """Time stating the lognormal problem as the first of a process, and its full solve."""
    started = time.perf_counter()
    problem = problems.lognormal.problem(n=176) if rule == "bundled" else _plate(176, _lognormal)
    stated = time.perf_counter() - started
    separable = _plate(176, _uniform)
    jobs = {"full": (problem.solve, 8), "separable": (lambda mu: separable.solve(mu[:1]), 8)}
    return interleaved(problem.parameters, jobs) | {"stated": stated}


def _many_blocks() -> rbocp.Problem:
    """Return a plate of 5 × 5 blocks, each with a conductivity from 0.1 to 1."""
    cells = {f"k{j}": lambda x, j=j: 5 * np.floor(5 * x[1]) + np.floor(5 * x[0]) == j for j in range(25)}

    def blocks(square: rbocp.Domain, x: Any, flux: Any) -> tuple[list[Any], Any]:
        ks = [rbocp.Parameter(square.mesh, name, 0.1, 1, scale="log") for name in cells]
        return ks, sum(k * flux * square.dx(name) for k, name in zip(ks, cells, strict=True))

    return _plate(60, blocks, cells)


def adaptive(name: str) -> Figures:
    """Reduce to 1e-3 with no training set, and compare with full solves at 1,000 new points."""
    problem = _many_blocks() if name == "25_blocks" else getattr(problems, name).problem()
    model = rbocp.greedy(problem, tol=1e-3)
    errors = []
    started = time.perf_counter()
    fulls = [problem.solve(mu) for mu in problem.parameters.random(1000, seed=7)]
    full = (time.perf_counter() - started) / len(fulls)
    for solution in fulls:
        errors.append(solution.control.distance(model.solve(solution.mu).control) / solution.control.norm())
    return {
        "time": model.history[-1].time,
        "full": full,
        "iterations": model.iterations,
        "reason": str(model.stop_reason),
        "above": int(np.sum(np.array(errors) > 1e-3)),
        "largest": max(errors),
    }
