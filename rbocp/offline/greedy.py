"""The greedy: add the snapshot pair of the worst training parameter until the tolerance is proven."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any

import numpy as np

from rbocp.full.problem import Problem
from rbocp.model.history import StopReason
from rbocp.model.reduced_model import ReducedModel
from rbocp.offline import checkpoint as checkpoints
from rbocp.offline.builder import Builder, working_on
from rbocp.offline.search import SPENT, Verdict
from rbocp.parallel import call_back, on_root


def greedy(
    problem: Problem,
    training: Any,
    *,
    tol: float = 1e-6,
    max_iterations: int = 30,
    bound: str = "tight",
    checkpoint: str | os.PathLike[str] | None = None,
    callback: Callable[[ReducedModel], None] | None = None,
) -> ReducedModel:
    """Build a model whose relative control error is certified to be at most `tol` on the training set.

    One iteration adds one snapshot pair, the first at `training[0]`. `bound` is the certificate that must
    reach `tol`; "paper" is the algorithm of Ali and Hinze, with its exhaustive search. With `checkpoint`, the
    model is saved there after each iteration, and a run starts from what is there. `callback` gets the model
    after each iteration. It logs a warning if it misses `tol`, or if state or cost are far less accurate than
    the control. Collective.
    """
    with working_on(problem):
        return _build(Builder(problem, training, tol, max_iterations, bound), checkpoint, callback)


def _build(
    builder: Builder,
    checkpoint: str | os.PathLike[str] | None,
    callback: Callable[[ReducedModel], None] | None,
) -> ReducedModel:
    problem = builder.problem
    search = builder.search
    verdict = None
    if checkpoint is None:
        builder.start()
    else:
        verdict = checkpoints.resume(builder, checkpoint)
    if not builder.model.history:
        verdict = Verdict(np.inf, False, 0)
    elif verdict is None or (builder.model.iterations >= builder.max_iterations and not verdict.complete):
        verdict = _examine(builder)
        builder.record(builder.model.history[-1].mu, verdict, again=True)

    while (reason := _reason(builder, verdict)) is None:
        assert verdict.candidate is not None
        solution = problem.solve(builder.training[verdict.candidate])
        search.status[verdict.candidate] = SPENT
        if builder.extend(solution._nodal) or not builder.model.history:
            builder.add_start(solution.mu, solution._nodal[1])
            verdict = _examine(builder, unrecorded=True)
            builder.record(solution.mu, verdict)
        else:
            # The paper stops at a snapshot that adds nothing. Otherwise other points may still gain.
            verdict = verdict._replace(candidate=None) if search.bound == "paper" else _examine(builder)
            builder.record(builder.model.history[-1].mu, verdict, again=True)
            continue
        checkpoints.remember(builder, verdict)
        if checkpoint is not None:
            checkpoints.save(builder, checkpoint)
        call_back(problem.comm, callback, builder.model)

    checkpoints.remember(builder, verdict)
    builder.finish(reason, verdict)
    if checkpoint is not None:
        checkpoints.save(builder, checkpoint)
    return builder.model


def _examine(builder: Builder, unrecorded: bool = False) -> Verdict:
    """`unrecorded` says that the basis is one iteration ahead of the history."""
    last = builder.model.iterations + unrecorded >= builder.max_iterations
    return builder.search.examine(builder.model, np.flatnonzero(builder.search.status == SPENT), last)


def _reason(builder: Builder, verdict: Verdict) -> StopReason | None:
    if verdict.complete and verdict.bound <= builder.tol:
        return StopReason.TOLERANCE
    if verdict.candidate is None:
        return StopReason.STAGNATION
    if builder.model.iterations < builder.max_iterations:
        return None
    return StopReason.STAGNATION if _crawling(builder) else StopReason.MAX_ITERATIONS


def _crawling(builder: Builder) -> bool:
    """Whether more iterations are pointless: progress has levelled off, and `tol` is below round-off."""
    model, bounds = builder.model, [entry.bound for entry in builder.model.history]
    levelled = len(bounds) >= 12 and bounds[-6] / 10 < bounds[-1] < 1e-8
    snapshot = model.history[-1].mu
    if builder.search.bound == "paper" or not levelled or snapshot is None:
        return False
    # At a snapshot, all that is left of the error is round-off.
    floor = on_root(
        builder.problem.comm, lambda: model.certify(model.solve(snapshot), "tight").relative_control
    )
    return floor > builder.tol
