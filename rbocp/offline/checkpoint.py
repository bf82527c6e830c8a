"""Save a greedy after each iteration, and take it up again. A checkpoint is an ordinary model file."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any

import numpy as np

from rbocp.control.channel import NONE
from rbocp.errors import RbocpError
from rbocp.files import check_writable
from rbocp.model.reduced_model import BOUNDS, ReducedModel
from rbocp.model.storage import check_storable, load
from rbocp.offline.builder import Builder
from rbocp.offline.interrupts import deferred
from rbocp.offline.search import SPENT, Verdict
from rbocp.parallel import on_root
from rbocp.parameters.theta import Theta


def remember(builder: Builder, verdict: Verdict) -> None:
    """Put the state of the search into the model, so that a resumed run chooses as an unbroken one."""
    search = builder.search
    candidate = -1 if verdict.candidate is None else verdict.candidate
    state = {
        "training": search.training,
        "priority": search.priority.copy(),
        "status": search.status.copy(),
        "settings": np.array([search.tol, BOUNDS.index(search.bound), candidate], dtype=float),
    }
    builder.model = replace(builder.model, _search=state)


def save(builder: Builder, path: str | os.PathLike[str]) -> None:
    with deferred():
        builder.model.save(path)


def _own_constants(model: ReducedModel) -> list[Theta | None]:
    """They are no part of the problem, but the paper's bound depends on them."""
    thetas = model._basis.operators.table.thetas
    return [None if index == NONE else thetas[index] for index in model._inspector.stability.supplied]


def resume(builder: Builder, path: str | os.PathLike[str]) -> Verdict | None:
    """Start from the file, if there is one. Returns its last verdict if that is about this very search."""
    operators, search = builder.problem._operators, builder.search
    check_storable(operators)

    def read() -> Any:
        check_writable(path)
        if not os.path.exists(path):
            return None
        try:
            saved = load(path)
        except RbocpError as error:
            raise RbocpError(f"{error}. It was left as it is; remove it or choose another path") from error
        if difference := operators.difference(saved._basis.operators):
            raise RbocpError(
                f"{path} is a checkpoint of another problem: there is a change in {difference}. "
                "It was left as it is; remove it or choose another path"
            )
        return saved._basis.vectors, saved._starts, saved.history, saved._search, _own_constants(saved)

    found = on_root(builder.problem.comm, read)
    if found is None:
        builder.start()
        return None
    vectors, starts, history, state, constants = found
    builder.start(vectors, starts, history)
    if not history or not state or not np.array_equal(state["training"], search.training):
        for entry in history:
            if entry.mu is not None:
                search.status[(search.training == entry.mu).all(axis=1)] = SPENT
        return None
    search.priority, search.status = state["priority"], state["status"]
    tol, bound, candidate = state["settings"]
    if tol != search.tol or bound != BOUNDS.index(search.bound) or not -1 <= candidate < len(search.training):
        return None
    # A tolerance is proven for the problem at hand, never taken from a file.
    if constants != _own_constants(builder.model) or history[-1].bound <= tol:
        return None
    if history[-1].bound == np.inf and history[-1].complete:
        return None  # The file does not hold the other points' bounds, which the closing message gives.
    return Verdict(history[-1].bound, history[-1].complete, None if candidate < 0 else int(candidate))
