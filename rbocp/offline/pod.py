"""Proper orthogonal decomposition: a basis from the snapshots of all training parameters."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from rbocp.discrete.operators import Operators
from rbocp.full.problem import Problem, operators_of
from rbocp.model.history import StopReason
from rbocp.model.reduced_model import ReducedModel
from rbocp.offline.builder import Builder, working_on
from rbocp.offline.findings import Verdict
from rbocp.offline.snapshots import in_rounds
from rbocp.parallel import call_back, collective
from rbocp.reduced.basis import DEPENDENT, orthonormalize
from rbocp.reduced.scratch import solve_without_interpolation
from rbocp.sharing import joined, once

# At most this many snapshots serve as starting points for Newton's method.
STARTS = 100


def _modes(operators: Operators, snapshots: np.ndarray) -> np.ndarray:
    """Return the modes of snapshots as rows, the most important first.

    They come from a QR factorization in the Y product. The correlation matrix would lose half the digits.
    """
    span = orthonormalize(operators, snapshots[:0], snapshots)
    coordinates = span @ (operators.product @ snapshots.T)
    # States and adjoints differ in size by orders of magnitude, and both matter in relative terms.
    sizes = np.linalg.norm(coordinates, axis=0)
    left, values, _ = np.linalg.svd(coordinates / np.where(sizes > 0, sizes, 1.0), full_matrices=False)
    return left[:, values > DEPENDENT * values.max(initial=0.0)].T @ span


def _decomposed(problem: Problem, points: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Take all snapshots. Return their modes, and X times the adjoints at the `starts`, as columns."""
    operators = operators_of(problem)
    ranks = problem.comm.size
    mine = [(each.solution.state, each.solution.adjoint) for each in in_rounds(problem, points) if each]

    def decompose(of_ranks: list[Any]) -> tuple[np.ndarray, np.ndarray]:
        pairs = np.array([of_ranks[index % ranks][index // ranks] for index in range(len(points))])
        for own in of_ranks:
            own.clear()
        return _modes(operators, pairs.reshape(-1, operators.size)), operators.product @ pairs[starts, 1].T

    return joined(problem.comm, mine, decompose)


def _examine(builder: Builder, last: bool) -> Verdict:
    """Search with the present basis. Where the interpolation fails the worst point, improve that."""
    while True:
        verdict = builder.search.examine(builder.model, builder.model.iterations + 1, last)
        if verdict.candidate is None or not builder.basis.rests:
            return verdict
        mu = builder.problem.parameters.value(builder.training.points[verdict.candidate])
        with collective(builder.problem.comm):
            exact = solve_without_interpolation(builder.basis, mu)
        # A basis that still grows needs no more than its own accuracy, which one improvement gives it.
        if not builder.interpolator.is_limiting(builder.contents, exact) or not builder.interpolate(exact):
            return verdict
        if not last:
            return builder.search.examine(builder.model, builder.model.iterations + 1, last)


def pod(
    problem: Problem,
    training: Any,
    *,
    tol: float = 1e-6,
    tolerances: Mapping[str, float] | None = None,
    max_iterations: int = 30,
    bound: str = "tight",
    callback: Callable[[ReducedModel], None] | None = None,
) -> ReducedModel:
    """Build a reduced model from POD modes, with the same certificates as `greedy`.

    It solves the full problem at every training point, so it suits small training sets. Each iteration then
    adds the next two modes. Under MPI all ranks must call this, with the same arguments.

    Parameters
    ----------
    problem : Problem
        The full problem.
    training : array_like
        The parameter values, one per row, at which snapshots are taken and `tol` is proven.
    tol : float, default 1e-6
        The relative control error ‖u − u_N‖/‖u‖ to reach.
    tolerances : mapping of str to float, optional
        Further relative errors to reach, for "state", "adjoint", "cost" or an output's name. Where one of
        these or the control is zero, its error is measured against its largest size on the training set. An
        output that vanishes or changes its sign counts as at least a tenth of that size. The model's
        `message` says where that has happened.
    max_iterations : int, default 30
        The limit on iterations, and so on half the number of modes.
    bound : {"tight", "residual", "sketch", "paper"}, default "tight"
        The certificate that must reach `tol`.
    callback : callable, optional
        Gets the model after each iteration, on every rank.

    Returns
    -------
    ReducedModel
        The model, on every rank. Its `stop_reason` and `message` say what was reached.

    Raises
    ------
    RbocpError
        If an argument is invalid.
    ConvergenceError
        If a full solve fails.

    Examples
    --------
    >>> import rbocp
    >>> problem = rbocp.problems.thermal_block.problem(n=8)
    >>> rbocp.pod(problem, problem.parameters.grid(8), tol=1e-3).stop_reason
    'tolerance'
    """
    with working_on(problem):
        builder = Builder(problem, training, tol, tolerances, max_iterations, bound)
        builder.start()
        points = builder.training.points
        starts = np.unique(np.linspace(0, len(points) - 1, STARTS).astype(int))
        modes, weighted_adjoints = _decomposed(problem, points, starts)
        while True:
            used = 2 * builder.model.iterations
            builder.extend(modes[used : used + 2])
            coordinates = once(problem.comm, lambda: (builder.basis.vectors @ weighted_adjoints).T)
            builder.set_starts(np.hstack([points[starts], coordinates]))
            out_of_modes = used + 2 >= len(modes)
            at_limit = builder.model.iterations + 1 >= max_iterations
            verdict = _examine(builder, last=at_limit or out_of_modes)
            builder.record(None, verdict)
            call_back(problem.comm, callback, builder.model)
            if verdict.proven:
                return builder.finish(StopReason.TOLERANCE, verdict)
            if out_of_modes or verdict.candidate is None:
                return builder.finish(StopReason.STAGNATION, verdict)
            if at_limit:
                return builder.finish(StopReason.MAX_ITERATIONS, verdict)
