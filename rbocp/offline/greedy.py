"""The greedy: add snapshot pairs where the error is large, until the tolerance is proven."""

import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from rbocp.full.problem import Problem
from rbocp.model.history import StopReason
from rbocp.model.reduced_model import ReducedModel
from rbocp.offline.builder import Builder, working_on
from rbocp.offline.checkpoint import resume, save
from rbocp.offline.findings import Verdict
from rbocp.offline.training import SPENT
from rbocp.parallel import call_back, on_root
from rbocp.parameters.box import check_seed


def default_limit(training: Any) -> int:
    """Return the default of `max_iterations`, for a training set or None."""
    return 200 if training is None else 30


def greedy(
    problem: Problem,
    training: Any = None,
    *,
    tol: float = 1e-6,
    tolerances: Mapping[str, float] | None = None,
    max_iterations: int | None = None,
    bound: str = "tight",
    checkpoint: str | os.PathLike[str] | None = None,
    callback: Callable[[ReducedModel], None] | None = None,
    seed: int = 0,
) -> ReducedModel:
    """Build a reduced model whose relative control error is certified, on a training set or with none.

    Each iteration solves the full problem at a training point with a large error, and adds its state and
    adjoint to the basis. The search may stop before it has seen every point, but the last one bounds them
    all. Under MPI all ranks must call this, with the same arguments.

    With no training set, it draws its own points. It stops when, with 99% confidence, the tolerance holds on
    99% of the box, as measured on the parameters' scales. For that, a basis must pass at about 1,000 random
    points that had no part in choosing it. What does not separate is interpolated as `tol` needs.

    A build that misses `tol` still returns its model, with valid certificates, and logs a warning. So does
    one whose state or cost is far less accurate than its control.

    Parameters
    ----------
    problem : Problem
        The full problem.
    training : array_like, optional
        The parameter values on which `tol` is proven, one per row, as from ``problem.parameters.grid``.
        The first gives the first snapshot.
    tol : float, default 1e-6
        The relative control error ‖u − u_N‖/‖u‖ to reach.
    tolerances : mapping of str to float, optional
        Further relative errors to reach, for "state", "adjoint", "cost" or an output's name. Where one of
        these or the control is zero, its error is measured against its largest size on the training set. An
        output that vanishes or changes its sign counts as at least a tenth of that size. The model's
        `message` says where that has happened.
    max_iterations : int, optional
        The limit on snapshots, those in a checkpoint included. The default is 30 with a training set, and 200
        without.
    bound : {"tight", "residual", "sketch", "paper"}, default "tight"
        The certificate that must reach `tol`. "tight" gives the smallest basis. With "residual" the basis
        grows until the cheap certificate proves `tol` too. "sketch" needs a still larger basis, but is the
        quickest for many training points on a large mesh; it fails with probability at most 1e-12 per point.
        "paper" is the algorithm of Ali and Hinze, which bounds every training point in each iteration.
    checkpoint : str or path-like, optional
        A model file that is written after each iteration. If it exists, the build goes on from it, also with
        another training set, tolerance or number of ranks.
    callback : callable, optional
        Gets the model after each iteration, on every rank.
    seed : int, default 0
        The seed of the points that are drawn if there is no training set. They differ from those of
        ``problem.parameters.random``, whatever its seed.

    Returns
    -------
    ReducedModel
        The model, on every rank. Its `stop_reason` and `message` say what was reached.

    Raises
    ------
    RbocpError
        If an argument is invalid, or if `checkpoint` cannot be written or belongs to another problem.
    ConvergenceError
        If a full solve fails.

    Examples
    --------
    >>> import rbocp
    >>> problem = rbocp.problems.thermal_block.problem(n=8)
    >>> model = rbocp.greedy(problem, problem.parameters.grid(20), tol=1e-4)
    >>> model.stop_reason
    'tolerance'
    >>> model.history[-1].bound <= 1e-4
    True
    >>> print(rbocp.greedy(problem, tol=1e-3).message.partition(" (")[0])
    with 99% confidence, the tolerance holds on 99% of the box
    """
    with working_on(problem):
        max_iterations = default_limit(training) if max_iterations is None else max_iterations
        own_seed = check_seed(seed) if training is None else None
        builder = Builder(problem, training, tol, tolerances, max_iterations, bound, own_seed)
        verdict = _start(builder, checkpoint)
        while (reason := _reason_to_stop(builder, verdict)) is None:
            assert verdict.candidate is not None
            snapshot = builder.snapshot(verdict.candidate)
            builder.training.status[verdict.candidate] = SPENT
            grown = builder.extend([snapshot.state, snapshot.adjoint])
            if not (builder.interpolate(snapshot) or grown) and builder.model.history:
                # The paper stops at a snapshot that adds nothing. Otherwise other points may still gain.
                verdict = verdict._replace(candidate=None) if builder.bound.exhaustive else _examine(builder)
                builder.revise(verdict)
                continue
            start = np.concatenate([snapshot.mu, builder.basis.coordinates(snapshot.adjoint)])
            builder.set_starts(np.vstack([builder.contents.reduced.starts, start]))
            verdict = _examine(builder, unrecorded=1)
            builder.record(snapshot.mu, verdict)
            save(builder, verdict, checkpoint)
            call_back(problem.comm, callback, builder.model)
        builder.finish(reason, verdict)
        save(builder, verdict, checkpoint)
        return builder.model


def _start(builder: Builder, checkpoint: str | os.PathLike[str] | None) -> Verdict:
    """Set up the first model, empty or from a checkpoint, and return the verdict on it."""
    verdict = None
    if checkpoint is None:
        builder.solve_ahead()
        builder.start()
    else:
        verdict = resume(builder, checkpoint)
    if not builder.model.history:
        return Verdict(bound=np.inf, complete=False, candidate=0)
    if verdict is None:
        verdict = _examine(builder)
        builder.revise(verdict)
    return verdict


def _examine(builder: Builder, unrecorded: int = 0) -> Verdict:
    """Search with the present basis, which is `unrecorded` iterations ahead of the history."""
    iteration = builder.model.iterations + unrecorded
    return builder.search.examine(builder.model, iteration, last=iteration >= builder.max_iterations)


def _reason_to_stop(builder: Builder, verdict: Verdict) -> StopReason | None:
    """Return why the build ends after this verdict, or None if it goes on."""
    if verdict.proven:
        return StopReason.TOLERANCE
    if verdict.candidate is None:
        return StopReason.STAGNATION
    if builder.model.iterations < builder.max_iterations:
        return None
    return StopReason.STAGNATION if _is_hopeless(builder) else StopReason.MAX_ITERATIONS


def _is_hopeless(builder: Builder) -> bool:
    """Tell whether more iterations are pointless: progress has levelled off, and `tol` is below round-off."""
    model = builder.model
    bounds = [entry.bound for entry in model.history]
    levelled = len(bounds) >= 12 and bounds[-6] / 10 < bounds[-1] < 1e-8
    mu = model.history[-1].mu
    if builder.bound.exhaustive or not levelled or mu is None:
        return False
    # At a snapshot, all that is left of the error is round-off.
    floor = on_root(builder.problem.comm, lambda: model.certify(model.solve(mu), "tight").relative_control)
    return floor > builder.tol
