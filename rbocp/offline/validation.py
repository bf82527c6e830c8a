"""Compare a model with full solves on a test set."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rbocp.certificates.registry import bound_named
from rbocp.discrete.identity import difference
from rbocp.errors import RbocpError
from rbocp.full.problem import Problem, operators_of
from rbocp.model.reduced_model import ReducedModel, contents_of
from rbocp.model.solution import Solution
from rbocp.model.validation import Validation
from rbocp.offline.builder import working_on
from rbocp.offline.snapshots import in_rounds
from rbocp.parallel import call_back, check_shared, collective, from_all


def _compare(
    model: ReducedModel, bound: str, full: Solution, full_time: float, outputs: Sequence[str]
) -> list[float]:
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
    exact, approximate = full.outputs, reduced.outputs
    return [
        *(error, *certificate.control),
        *(relative, certificate.relative_control),
        *(total, *certificate.total),
        *(full.cost, *certificate.cost),
        reduced.control.norm(),
        *(full_time, solved - started, certified - solved),
        *(exact[name] for name in outputs),
        *(certificate.outputs[name].lower for name in outputs),
        *(certificate.outputs[name].upper for name in outputs),
        *(abs(exact[name] - approximate[name]) for name in outputs),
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
    bound : {"residual", "tight", "sketch", "paper"}, default "residual"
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
        outputs = [
            name
            for name in contents_of(model).operators.outputs.names
            if name in operators_of(problem).outputs.names
        ]
        contents_of(model).certifier.share_tools(comm)
        models = [model.truncate(count) for count in counts]

        results = []
        for mine in in_rounds(problem, samples):
            rows = []
            with collective(comm):
                if mine is not None:
                    full = Solution(mine.solution, None)
                    rows = [_compare(entry, bound, full, mine.seconds, outputs) for entry in models]
            results += [share for share in from_all(comm, rows) if share]
            call_back(comm, callback, len(results))
        dimensions = np.array([entry.dimension for entry in models])
        arrays = np.array(results).T
        own, of_outputs = np.split(arrays, [len(arrays) - 4 * len(outputs)])
        by_name = (dict(zip(outputs, part, strict=True)) for part in np.split(of_outputs, 4))
        return Validation(bound, samples, np.array(counts), dimensions, *own, *by_name)
