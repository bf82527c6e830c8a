"""Compare a model with full solves on a test set."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rbocp.errors import RbocpError
from rbocp.full.problem import Problem
from rbocp.model.reduced_model import ReducedModel, check_bound
from rbocp.model.solution import Solution
from rbocp.offline.builder import working_on
from rbocp.parallel import call_back, check_shared, collective, from_all


@dataclass(frozen=True, repr=False)
class Validation:
    """Arrays of results have one row per entry of `iterations` and one column per test parameter."""

    bound: str
    samples: np.ndarray
    iterations: np.ndarray
    dimensions: np.ndarray
    control_error: np.ndarray  # ‖u − u_N‖
    control_lower: np.ndarray
    control_upper: np.ndarray
    relative_error: np.ndarray  # ‖u − u_N‖/‖u‖
    relative_bound: np.ndarray
    total_error: np.ndarray
    total_lower: np.ndarray
    total_upper: np.ndarray
    cost: np.ndarray  # of the full problem
    cost_lower: np.ndarray
    cost_upper: np.ndarray
    control_norm: np.ndarray  # of the reduced solution
    full_time: np.ndarray  # seconds
    solve_time: np.ndarray
    certify_time: np.ndarray

    @property
    def effectivity(self) -> np.ndarray:
        """The control's upper bound over its error; NaN where the error is zero."""
        return self.control_upper / np.where(self.control_error > 0, self.control_error, np.nan)

    @property
    def violations(self) -> np.ndarray:
        """Where any enclosure misses the full solution's value."""
        return (
            (self.control_error < self.control_lower)
            | (self.control_error > self.control_upper)
            | (self.relative_error > self.relative_bound)
            | (self.total_error < self.total_lower)
            | (self.total_error > self.total_upper)
            | (self.cost < self.cost_lower)
            | (self.cost > self.cost_upper)
        )

    def summary(self) -> dict[str, np.ndarray]:
        """Per iteration: the worst errors and bounds over the test set, and median times in seconds."""
        return {
            "iteration": self.iterations,
            "dimension": self.dimensions,
            "error": self.relative_error.max(axis=1),
            "bound": self.relative_bound.max(axis=1),
            "min_effectivity": np.fmin.reduce(self.effectivity, axis=1),
            "max_effectivity": np.fmax.reduce(self.effectivity, axis=1),
            "violations": self.violations.sum(axis=1),
            **{
                name: np.median(getattr(self, name), axis=1)
                for name in ("full_time", "solve_time", "certify_time")
            },
        }

    def __repr__(self) -> str:
        return (
            f"Validation({self.bound}, {len(self.samples)} parameters: error "
            f"{self.relative_error[-1].max():.2e}, "
            f"bound {self.relative_bound[-1].max():.2e}, {self.violations.sum()} violations)"
        )


def _compare(model: ReducedModel, full: Solution, bound: str, full_time: float) -> list[float]:
    start = time.perf_counter()
    reduced = model.solve(full.mu)
    solved = time.perf_counter()
    certificate = model.certify(reduced, bound)
    times = full_time, solved - start, time.perf_counter() - solved
    error, norm = full.control.distance(reduced.control), full.control.norm()
    relative = error / norm if norm > 0 else np.inf if error > 0 else 0.0
    total = error + full.state.distance(reduced.state) + full.adjoint.distance(reduced.adjoint)
    errors = error, *certificate.control, relative, certificate.relative_control, total, *certificate.total
    return [*errors, full.cost, *certificate.cost, reduced.control.norm(), *times]


def validate(
    problem: Problem,
    model: ReducedModel,
    samples: Any,
    *,
    bound: str = "residual",
    iterations: Sequence[int] | None = None,
    callback: Callable[[int], None] | None = None,
) -> Validation:
    """True errors beside their bounds, for the model after each of `iterations` (by default all).

    Full solves run on all ranks together, and the rest is shared out. `callback` gets the number of test
    parameters done. Collective.
    """
    with working_on(problem):
        return _validate(problem, model, samples, bound, iterations, callback)


def _validate(
    problem: Problem,
    model: ReducedModel,
    samples: Any,
    bound: str,
    iterations: Sequence[int] | None,
    callback: Callable[[int], None] | None,
) -> Validation:
    check_bound(bound)
    if not isinstance(model, ReducedModel):
        raise RbocpError(f"expected a reduced model, got {model!r:.80}")
    comm = problem.comm
    with collective(comm):
        samples = problem.parameters.samples(samples, "test set")
        if difference := problem._operators.difference(model._basis.operators):
            raise RbocpError(f"the model belongs to another problem: there is a change in {difference}")
    check_shared(problem.comm, samples, "test set")
    counts = list(range(1, model.iterations + 1) if iterations is None else iterations)
    if not counts:
        raise RbocpError("the list of iterations is empty")
    models, rows = [model.truncate(count) for count in counts], []
    for first in range(0, len(samples), comm.size):
        mine = None
        for rank, mu in enumerate(samples[first : first + comm.size]):
            start = time.perf_counter()
            full = problem.solve(mu)
            mine = (full, time.perf_counter() - start) if rank == comm.rank else mine
        with collective(comm):
            row = mine and [_compare(entry, mine[0], bound, mine[1]) for entry in models]
        rows += [entry for entry in from_all(comm, row) if entry]
        call_back(comm, callback, len(rows))
    dimensions = np.array([entry.dimension for entry in models])
    return Validation(bound, samples, np.array(counts), dimensions, *np.array(rows).T)
