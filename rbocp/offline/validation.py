"""Compare a model with full solves on a test set."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rbocp.certificates.registry import bound_named
from rbocp.discrete.identity import difference
from rbocp.errors import RbocpError
from rbocp.full.problem import Problem, operators_of
from rbocp.model.reduced_model import ReducedModel, contents_of
from rbocp.model.solution import Solution
from rbocp.offline.builder import working_on
from rbocp.parallel import call_back, check_shared, collective, from_all


@dataclass(frozen=True, repr=False)
class Validation:
    """True errors beside their bounds, as `validate` returns them. The constructor is not public.

    From `control_error` on, each attribute is an array with one row per entry of `iterations` and one column
    per test parameter.

    Attributes
    ----------
    bound : str
        The name of the certificate.
    samples : numpy.ndarray
        The test parameters, one per row.
    iterations, dimensions : numpy.ndarray
        After how many iterations the model was tested, and the size of its basis then.
    control_error, control_lower, control_upper : numpy.ndarray
        The error ‖u − u_N‖, and the ends of the certificate's interval for it.
    relative_error, relative_bound : numpy.ndarray
        The error ‖u − u_N‖/‖u‖, and the certificate's bound on it.
    total_error, total_lower, total_upper : numpy.ndarray
        The sum of the errors of control, state and adjoint, and the ends of its interval.
    cost, cost_lower, cost_upper : numpy.ndarray
        The optimal cost of the full problem, and the ends of its interval.
    control_norm : numpy.ndarray
        The norm ‖u_N‖ of the reduced control.
    full_time, solve_time, certify_time : numpy.ndarray
        Seconds for the full solve, the reduced solve and the certificate.
    """

    bound: str
    samples: np.ndarray
    iterations: np.ndarray
    dimensions: np.ndarray
    control_error: np.ndarray
    control_lower: np.ndarray
    control_upper: np.ndarray
    relative_error: np.ndarray
    relative_bound: np.ndarray
    total_error: np.ndarray
    total_lower: np.ndarray
    total_upper: np.ndarray
    cost: np.ndarray
    cost_lower: np.ndarray
    cost_upper: np.ndarray
    control_norm: np.ndarray
    full_time: np.ndarray
    solve_time: np.ndarray
    certify_time: np.ndarray

    @property
    def effectivity(self) -> np.ndarray:
        """The control's upper bound over its error; NaN where the error is zero."""
        return self.control_upper / np.where(self.control_error > 0, self.control_error, np.nan)

    @property
    def violations(self) -> np.ndarray:
        """Whether any interval misses the full solution's value. It should be False everywhere."""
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
        """Sum up over the test set, as columns that ``pandas.DataFrame`` takes.

        Returns
        -------
        dict of str to numpy.ndarray
            Per "iteration": its "dimension"; the largest relative "error" and "bound"; "min_effectivity" and
            "max_effectivity"; the number of "violations"; and the medians of "full_time", "solve_time" and
            "certify_time".
        """
        return {
            "iteration": self.iterations,
            "dimension": self.dimensions,
            "error": self.relative_error.max(axis=1),
            "bound": self.relative_bound.max(axis=1),
            "min_effectivity": np.fmin.reduce(self.effectivity, axis=1),
            "max_effectivity": np.fmax.reduce(self.effectivity, axis=1),
            "violations": self.violations.sum(axis=1),
            "full_time": np.median(self.full_time, axis=1),
            "solve_time": np.median(self.solve_time, axis=1),
            "certify_time": np.median(self.certify_time, axis=1),
        }

    def __repr__(self) -> str:
        return (
            f"Validation({self.bound}, {len(self.samples)} parameters: error "
            f"{self.relative_error[-1].max():.2e}, "
            f"bound {self.relative_bound[-1].max():.2e}, {self.violations.sum()} violations)"
        )


def _compare(model: ReducedModel, bound: str, full: Solution, full_time: float) -> list[float]:
    """Return one entry of each of `Validation`'s arrays of results, in the order of its fields."""
    started = time.perf_counter()
    reduced = model.solve(full.mu)
    solved = time.perf_counter()
    certificate = model.certify(reduced, bound)
    certified = time.perf_counter()
    error = full.control.distance(reduced.control)
    norm = full.control.norm()
    relative = error / norm if norm > 0 else np.inf if error > 0 else 0.0
    total = error + full.state.distance(reduced.state) + full.adjoint.distance(reduced.adjoint)
    return [
        *(error, *certificate.control),
        *(relative, certificate.relative_control),
        *(total, *certificate.total),
        *(full.cost, *certificate.cost),
        reduced.control.norm(),
        *(full_time, solved - started, certified - solved),
    ]


def validate(
    problem: Problem,
    model: ReducedModel,
    samples: Any,
    *,
    bound: str = "residual",
    iterations: Sequence[int] | None = None,
    callback: Callable[[int], None] | None = None,
) -> Validation:
    """Measure a model's true errors against full solves, and set its certificates beside them.

    It costs one full solve per sample. Under MPI all ranks must call this, with the same arguments.

    Parameters
    ----------
    problem : Problem
        The full problem.
    model : ReducedModel
        A model of that problem, built or loaded.
    samples : array_like
        The test parameters, one per row, as from ``problem.parameters.random``.
    bound : {"residual", "tight", "paper"}, default "residual"
        The certificate to test.
    iterations : sequence of int, optional
        Test the model as it was after each of these numbers of iterations. The default is all of them.
    callback : callable, optional
        Gets the number of samples that are done, on every rank.

    Returns
    -------
    Validation
        Errors, bounds and times, per entry of `iterations` and per sample.

    Raises
    ------
    RbocpError
        If an argument is invalid, or if the model belongs to another problem.
    ConvergenceError
        If a solve fails.

    Examples
    --------
    >>> import rbocp
    >>> problem = rbocp.problems.thermal_block.problem(n=8)
    >>> model = rbocp.greedy(problem, [0.5, 3.0])
    >>> validation = rbocp.validate(problem, model, problem.parameters.random(5))
    >>> validation.relative_error.shape
    (2, 5)
    >>> print(validation.violations.any())
    False
    """
    with working_on(problem):
        bound_named(bound)
        if not isinstance(model, ReducedModel):
            raise RbocpError(f"expected a reduced model, got {model!r:.80}")
        comm = problem.comm
        with collective(comm):
            samples = problem.parameters.samples(samples, "test set")
            if part := difference(operators_of(problem), contents_of(model).operators):
                raise RbocpError(f"the model belongs to another problem: there is a change in {part}")
        check_shared(comm, samples, "test set")
        counts = list(range(1, model.iterations + 1) if iterations is None else iterations)
        if not counts:
            raise RbocpError("the list of iterations is empty")
        models = [model.truncate(count) for count in counts]

        # All ranks do each full solve together. Then each compares one of those with all models.
        results = []
        for first in range(0, len(samples), comm.size):
            mine = None
            for rank, mu in enumerate(samples[first : first + comm.size]):
                started = time.perf_counter()
                full = problem.solve(mu)
                if rank == comm.rank:
                    mine = (full, time.perf_counter() - started)
            with collective(comm):
                rows = [_compare(entry, bound, *mine) for entry in models] if mine else []
            results += [share for share in from_all(comm, rows) if share]
            call_back(comm, callback, len(results))
        dimensions = np.array([entry.dimension for entry in models])
        return Validation(bound, samples, np.array(counts), dimensions, *np.array(results).T)
