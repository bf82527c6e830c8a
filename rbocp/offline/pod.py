"""Proper orthogonal decomposition: a basis from the snapshots of all training parameters."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from rbocp.discrete.operators import Operators
from rbocp.full.problem import Problem
from rbocp.model.history import StopReason
from rbocp.model.reduced_model import ReducedModel
from rbocp.offline.builder import Builder, working_on
from rbocp.parallel import call_back, on_root
from rbocp.reduced.basis import DEPENDENT, orthonormalize

# At most this many snapshots serve as starting points for Newton's method.
STARTS = 100


def _modes(operators: Operators, snapshots: np.ndarray) -> np.ndarray:
    """From a QR factorization in the Y product. The correlation matrix would lose half the digits."""
    span = orthonormalize(operators, snapshots[:0], snapshots)
    coordinates = span @ (operators.product @ snapshots.T)
    # States and adjoints differ in size by orders of magnitude, and both matter in relative terms.
    sizes = np.linalg.norm(coordinates, axis=0)
    left, values, _ = np.linalg.svd(coordinates / np.where(sizes > 0, sizes, 1.0), full_matrices=False)
    return left[:, values > DEPENDENT * values.max(initial=0.0)].T @ span


def pod(
    problem: Problem,
    training: Any,
    *,
    tol: float = 1e-6,
    max_iterations: int = 30,
    bound: str = "tight",
    callback: Callable[[ReducedModel], None] | None = None,
) -> ReducedModel:
    """Like `greedy`, but one iteration adds the next two POD modes. It solves at every training parameter."""
    with working_on(problem):
        return _build(Builder(problem, training, tol, max_iterations, bound), callback)


def _build(builder: Builder, callback: Callable[[ReducedModel], None] | None) -> ReducedModel:
    problem = builder.problem
    builder.start()
    snapshots = np.array([problem.solve(mu)._nodal for mu in builder.training])
    modes = on_root(problem.comm, lambda: _modes(problem._operators, snapshots.reshape(-1, problem.unknowns)))
    starts = np.unique(np.linspace(0, len(snapshots) - 1, STARTS).astype(int))
    weighted = problem._operators.product @ snapshots[starts, 1].T
    while True:
        used = 2 * builder.model.iterations
        builder.extend(modes[used : used + 2])
        builder.set_starts(np.hstack([builder.training[starts], (builder.model._basis.vectors @ weighted).T]))
        spent, last = used + 2 >= len(modes), builder.model.iterations + 1 >= builder.max_iterations
        verdict = builder.search.examine(builder.model, np.zeros(0, int), last or spent)
        builder.record(None, verdict)
        call_back(problem.comm, callback, builder.model)
        if verdict.complete and verdict.bound <= builder.tol:
            return builder.finish(StopReason.TOLERANCE, verdict)
        if spent or verdict.candidate is None:
            return builder.finish(StopReason.STAGNATION, verdict)
        if last:
            return builder.finish(StopReason.MAX_ITERATIONS, verdict)
