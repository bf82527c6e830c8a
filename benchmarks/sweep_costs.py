"""What sweeps and gradients cost, against a loop over `solve`."""

import os
import resource
import time
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx.mesh import create_unit_square
from proof_costs import TOLERANCES
from timing import ROUNDS, Figures, seconds

import rbocp
from rbocp import problems


def _model(name: str) -> Any:
    """Return the default greedy's model of a bundled problem."""
    module = getattr(problems, name)
    return rbocp.greedy(module.problem(), module.TRAINING, tol=TOLERANCES.get(name, 1e-4), max_iterations=150)


def sweeps(name: str, bound_name: str, rows: str) -> Figures:
    """Give the time per row of a loop and of a sweep on one and two cores, and the median of their ratios."""
    model = _model(name)
    bound = None if bound_name == "none" else bound_name

    def one_by_one(mu: np.ndarray) -> object:
        solution = model.solve(mu)
        return solution.cost if bound is None else model.certify(solution, bound)

    def swept(samples: np.ndarray, cores: int) -> float:
        os.environ["NUMBA_NUM_THREADS"] = str(cores)
        return seconds(lambda _: model.sweep(samples, bound=bound), [0]) / len(samples)

    rounds = []
    for seed in range(2 * ROUNDS):
        samples = model.parameters.random(int(rows), seed)
        rounds.append(
            (seconds(one_by_one, samples[: len(samples) // 5]), swept(samples, 1), swept(samples, 2))
        )
    loop, one, two = np.array(rounds[1:]).T
    return {
        "loop": np.median(loop),
        "one": np.median(one),
        "gain": np.median(loop / one),
        "cores": np.median(one / two),
    }


def million(bound_name: str) -> Figures:
    """Time a million rows of the thermal block on all cores, and give what they add to the peak of memory."""
    model = _model("thermal_block")
    bound = None if bound_name == "none" else bound_name
    model.sweep(model.parameters.random(1000), bound=bound)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    start = time.perf_counter()
    sweep = model.sweep(model.parameters.random(10**6), bound=bound)
    elapsed = time.perf_counter() - start
    assert np.isfinite(sweep.cost).all()
    return {"time": elapsed, "memory": 1024 * (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before)}


def _parameters_in_the_control(kind: str) -> Any:
    """Return a block whose control law holds parameters, so that its gradient needs a pass over the cells."""
    block = rbocp.Domain(create_unit_square(MPI.COMM_WORLD, 92, 92), cells={"left": lambda x: x[0] < 0.5})
    y, v = ufl.TrialFunction(block.space), ufl.TestFunction(block.space)
    k, weight, gain, limit = (
        rbocp.Parameter(block.mesh, name, 0.8, 1.2) for name in ("k", "w", "g", "limit")
    )
    flux = ufl.dot(ufl.grad(y), ufl.grad(v))
    controls: dict[str, Any] = {
        "bounds": rbocp.Control(block.dx(), lower=limit, upper=3 * limit, weight=weight, gain=gain),
        "sparsity": rbocp.Control(block.dx(), upper=3 * limit, weight=weight, sparsity=0.01 * gain),
        "ball": rbocp.Control(block.dx(), upper=2.5, radius=1.5 * limit, weight=weight, gain=gain),
        "loads": rbocp.Actuators([gain * v * block.dx("left"), weight * v * block.dx()], upper=limit),
    }
    return rbocp.Problem(
        parameters=[k, weight, gain, limit],
        a=k * flux * block.dx("left") + flux * block.dx(),
        bcs=block.dirichlet(0.0),
        control=controls[kind],
        observation=rbocp.Observation(1.0, block.dx()),
        alpha=1e-2 * k,
    )


def _added_share(solve: Callable[[Any], Any], samples: np.ndarray) -> float:
    """Return the time of a gradient that follows its solve, as a share of that solve."""
    times = []
    for mu in samples:
        start = time.perf_counter()
        solution = solve(mu)
        solved = time.perf_counter()
        assert len(solution.gradient)
        times.append((solved - start, time.perf_counter() - solved))
    solving, differentiating = np.median(times, axis=0)
    return float(differentiating / solving)


def gradients(name: str) -> Figures:
    """Give what the gradient adds to a full and to a reduced solve."""
    problem = (
        getattr(problems, name).problem() if name in problems.__all__ else _parameters_in_the_control(name)
    )
    box = problem.parameters
    model = _model(name) if name in TOLERANCES else rbocp.greedy(problem, box.random(100), tol=1e-3)
    return {
        "full": _added_share(problem.solve, box.random(20)),
        "reduced": _added_share(model.solve, box.random(500)),
    }
