"""Save a greedy after each iteration, and take it up again. A checkpoint is an ordinary model file."""

import os
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rbocp.certificates.registry import BOUNDS
from rbocp.control.channel import NONE
from rbocp.discrete.identity import difference
from rbocp.discrete.outputs import QUANTITIES
from rbocp.errors import RbocpError
from rbocp.files import check_writable
from rbocp.interrupts import deferred
from rbocp.model.contents import ModelContents
from rbocp.model.history import Iteration
from rbocp.model.solution import discrete_of
from rbocp.model.storage import check_storable, read_model
from rbocp.offline.builder import Builder
from rbocp.offline.findings import Verdict
from rbocp.offline.training import SPENT, TrainingSet
from rbocp.parameters.theta import Theta
from rbocp.pointwise.interpolation import Interpolation
from rbocp.sharing import once


class _Saved(NamedTuple):
    """What rank 0 hands on from a checkpoint. The problem itself is never taken from the file."""

    vectors: np.ndarray
    starts: np.ndarray
    history: tuple[Iteration, ...]
    search: dict[str, np.ndarray]
    supplied_constants: list[Theta | None]
    interpolations: list[tuple[np.ndarray, ...]] | None  # the arrays of each, if they fit the problem


def save(builder: Builder, verdict: Verdict, path: str | os.PathLike[str] | None) -> None:
    """Put the state of the search into the model, and write that if there is a `path`.

    With that state, a resumed run chooses its snapshots as an unbroken one does.
    """
    candidate = NONE if verdict.candidate is None else verdict.candidate
    search = {
        "training": builder.training.points,
        "priority": builder.training.priority.copy(),
        "status": builder.training.status.copy(),
        "settings": np.array([builder.tol, BOUNDS.index(builder.bound.name), candidate], dtype=float),
        "tolerances": _further_tolerances(builder),
        "seed": builder.seed,
    }
    builder.contents = replace(builder.contents, search=search)
    if path is not None:
        with deferred():
            builder.model.save(path)


def _further_tolerances(builder: Builder) -> np.ndarray:
    """Return the tolerances on state, adjoint, cost and each output, with 0 for none."""
    given = dict(zip(builder.tolerances.names, builder.tolerances.values, strict=True))
    return np.array([given.get(name, 0.0) for name in (*QUANTITIES[1:], *builder.operators.outputs.names)])


def _supplied_constants(model: ModelContents) -> list[Theta | None]:
    """Return the user's own constants. They are no part of the problem, but the paper's bound uses them."""
    thetas = model.operators.table.thetas
    return [None if index == NONE else thetas[index] for index in model.certifier.stability.supplied]


def _interpolations(model: ModelContents, builder: Builder) -> list[tuple[np.ndarray, ...]] | None:
    """Return the arrays of a model's interpolations, or None if the problem at hand has other terms."""
    saved = {each.coefficient: each for each in model.reduced.basis.interpolations}
    if len(saved) != len(builder.interpolator.interpolations):
        return None
    for own, (other, interpolation) in zip(builder.interpolator.interpolations, saved.items(), strict=True):
        if own.formula.names != other.formula.names or len(own.formula) != len(other.formula):
            return None
        factors = Interpolation(own, *interpolation.arrays).factors
        if not np.allclose(factors.diagonal(), interpolation.factors.diagonal(), rtol=0.5, atol=0):
            return None
    return [interpolation.arrays for interpolation in saved.values()]


def _read(path: str | os.PathLike[str], builder: Builder) -> _Saved | None:
    """Read a checkpoint of this problem, if the file exists. Raise if it is anything else."""
    check_writable(path)
    if not os.path.exists(path):
        return None
    advice = "It was left as it is; remove it or choose another path"
    try:
        model = read_model(path)
    except RbocpError as error:
        raise RbocpError(f"{error}. {advice}") from error
    if part := difference(builder.operators, model.operators, outputs=False):
        raise RbocpError(f"{path} is a checkpoint of another problem: there is a change in {part}. {advice}")
    reduced = model.reduced
    return _Saved(
        reduced.basis.vectors,
        reduced.starts,
        model.history,
        model.search,
        _supplied_constants(model),
        _interpolations(model, builder),
    )


def resume(builder: Builder, path: str | os.PathLike[str]) -> Verdict | None:
    """Start from the file, if there is one. Return its last verdict if this very search goes on from it."""
    check_storable(builder.operators)
    saved = once(builder.problem.comm, lambda: _read(path, builder))
    if saved is None:
        builder.solve_ahead()
        builder.start()
        return None
    if saved.interpolations is not None:
        builder.interpolator.take(saved.interpolations)
    builder.start(saved.vectors, saved.starts, saved.history)
    if saved.interpolations is None:  # Each snapshot then gets its modes anew.
        for mu in saved.starts[:, : len(builder.problem.parameters)]:
            builder.interpolate(discrete_of(builder.problem.solve(mu)))
    if len(builder.seed) and np.array_equal(saved.search.get("seed", ()), builder.seed):
        box = builder.problem.parameters
        builder.search.training = TrainingSet(
            box, box.samples(saved.search["training"], "checkpoint's points")
        )
    training = builder.training
    if not saved.history or not saved.search or not np.array_equal(saved.search["training"], training.points):
        for mu in (entry.mu for entry in saved.history if entry.mu is not None):
            training.status[(training.points == mu).all(axis=1)] = SPENT
        return None
    training.priority = saved.search["priority"]
    training.status = saved.search["status"]

    tol, bound, candidate = saved.search["settings"]
    last = saved.history[-1]
    same_search = (
        tol == builder.tol
        and bound == BOUNDS.index(builder.bound.name)
        and np.array_equal(saved.search["tolerances"], _further_tolerances(builder))
        and np.array_equal(saved.search["seed"], builder.seed)
        and saved.interpolations is not None
        and NONE <= candidate < len(training)
        and saved.supplied_constants == _supplied_constants(builder.contents)
    )
    # The verdict on which a build ends is never taken from a file: it is proven for the problem at hand.
    may_end = candidate < 0 or len(saved.history) >= builder.max_iterations or builder.bound.exhaustive
    if not same_search or may_end:
        return None
    return Verdict(last.bound, last.complete, int(candidate))
