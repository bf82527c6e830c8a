"""What the greedy and POD share: a model that grows by one iteration at a time."""

from __future__ import annotations

import logging
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from rbocp.certificates.rounding import upward
from rbocp.discrete.newton import check_max_iterations
from rbocp.errors import RbocpError
from rbocp.full.problem import Problem
from rbocp.model.history import Iteration, StopReason
from rbocp.model.reduced_model import ReducedModel, check_bound, check_number
from rbocp.offline.diagnosis import cause_of_stagnation, neglected_errors
from rbocp.offline.search import Search, Verdict
from rbocp.parallel import check_shared, collective, guarded, on_root
from rbocp.parameters.box import ParameterValue
from rbocp.reduced.basis import Basis, orthonormalize
from rbocp.threads import threads_for

logger = logging.getLogger(__name__)

# At how many training points a finished model's state and cost are looked at.
SAMPLED = 12


@contextmanager
def working_on(problem: Any) -> Iterator[None]:
    """The frame of a collective call on a problem: errors reach all ranks, and BLAS gets its threads."""
    if not isinstance(problem, Problem):
        raise RbocpError(f"expected an rbocp.Problem, got {problem!r:.80}")
    with guarded(problem.comm), threads_for(problem.unknowns, problem.comm.size):
        yield


class Builder:
    def __init__(self, problem: Problem, training: Any, tol: float, max_iterations: int, bound: str) -> None:
        self.started, box = time.perf_counter(), problem.parameters
        self.problem, self.max_iterations = problem, max_iterations
        with collective(problem.comm):
            self.tol = check_number("tol", tol, 0, or_equal=True)
            check_max_iterations(max_iterations)
            check_bound(bound)
            self.training = box.samples(training, "training set")
        check_shared(problem.comm, self.training, "training set")
        unit = np.array([box.to_unit(mu) for mu in self.training]).reshape(self.training.shape)
        self.search = Search(self.training, unit, self.tol, bound, problem.comm)

    def start(
        self,
        vectors: np.ndarray | None = None,
        starts: np.ndarray | None = None,
        history: tuple[Iteration, ...] = (),
    ) -> None:
        problem = self.problem
        starts = np.zeros((0, len(problem.parameters))) if starts is None else starts
        self.model = ReducedModel(
            Basis.of(problem._operators, vectors), problem._inspector, starts, history, _comm=problem.comm
        )
        self.started -= history[-1].time if history else 0.0

    def extend(self, vectors: Iterable[np.ndarray]) -> bool:
        """Whether the vectors have added anything. Rank 0 decides, so that all ranks hold the same basis."""
        model = self.model
        new = on_root(
            self.problem.comm, lambda: orthonormalize(model._basis.operators, model._basis.vectors, vectors)
        )
        self.model = replace(
            model, _basis=model._basis.extended(new), _starts=np.pad(model._starts, ((0, 0), (0, len(new))))
        )
        return len(new) > 0

    def add_start(self, mu: np.ndarray, adjoint: np.ndarray) -> None:
        row = np.concatenate([mu, self.model._basis.coordinates(adjoint)])
        self.set_starts(np.vstack([self.model._starts, row]))

    def set_starts(self, rows: np.ndarray) -> None:
        self.model = replace(self.model, _starts=rows)

    def record(self, mu: ParameterValue | None, verdict: Verdict, again: bool = False) -> None:
        """Note an iteration, or with `again`, a new verdict on the last one."""
        entry = Iteration(
            mu, verdict.bound, self.model.dimension, time.perf_counter() - self.started, verdict.complete
        )
        history = self.model.history[:-1] if again else self.model.history
        self.model = replace(self.model, history=(*history, entry))
        if self.problem.comm.rank == 0:
            logger.info("iteration %d: %s", len(history) + 1, entry)

    def finish(self, reason: StopReason, verdict: Verdict) -> ReducedModel:
        """The model with its closing message. Rank 0 warns if it is not what was asked for."""
        message = on_root(self.problem.comm, lambda: self._report(reason, verdict))
        self.model = replace(self.model, stop_reason=reason, message=message)
        return self.model

    def _report(self, reason: StopReason, verdict: Verdict) -> str:
        """Log what the build has reached, and return that sentence."""
        model = self.model
        size = f"{model.iterations} iteration{'s' * (model.iterations != 1)} (dimension {model.dimension})"
        reached = self._reached(verdict)
        if reason == StopReason.TOLERANCE:
            message = f"certified {reached} after {size}, by the {self.search.bound} bound"
            logger.info("%s", message)
            if warning := neglected_errors(model, self.search.likely_worst(SAMPLED), self.tol):
                logger.warning("%s", warning)
        elif reason == StopReason.MAX_ITERATIONS:
            message = f"stopped at the limit of {size}, short of tol = {self.tol:g}; reached {reached}"
            logger.warning("%s", message)
        else:
            worst = self.training[self.search.priority.argmax() if verdict.worst is None else verdict.worst]
            cause = cause_of_stagnation(model, worst, self.search.bound, self.tol)
            message = f"stagnated after {size}: {cause}; reached {reached}"
            logger.warning("%s", message)
        return message

    def _reached(self, verdict: Verdict) -> str:
        bound = self.model.history[-1].bound
        points = f"the {len(self.training)} training point{'s' * (len(self.training) != 1)}"
        if bound < np.inf:
            return f"a relative control error of at most {upward(bound)} on {points}"
        unbounded = f"no finite bound on the relative control error at {verdict.unbounded} of {points}"
        if verdict.unbounded == len(self.training):
            return unbounded
        return f"{unbounded}; at the others the relative control error is at most {upward(verdict.finite)}"
