"""What the greedy and POD share: a model that grows by one iteration at a time."""

import logging
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np

from rbocp.certificates.printing import upward
from rbocp.certificates.registry import bound_named
from rbocp.discrete.newton import check_max_iterations
from rbocp.discrete.outputs import QUANTITIES
from rbocp.discrete.solution import DiscreteSolution
from rbocp.errors import RbocpError
from rbocp.full.problem import Problem, certifier_of, operators_of, solve_on, solver_of
from rbocp.model.contents import ModelContents
from rbocp.model.history import Iteration, StopReason
from rbocp.model.reduced_model import ReducedModel
from rbocp.model.solution import discrete_of
from rbocp.offline.diagnosis import cause_of_stagnation, neglected_errors
from rbocp.offline.findings import Verdict
from rbocp.offline.interpolating import Interpolator
from rbocp.offline.random_search import RISK, SHARE, RandomSearch
from rbocp.offline.search import Search
from rbocp.offline.tolerances import Tolerances
from rbocp.offline.training import TrainingSet
from rbocp.parallel import check_shared, collective, guarded, on_root
from rbocp.parameters.box import ParameterValue
from rbocp.reduced.basis import Basis, orthonormalize
from rbocp.reduced.problem import ReducedProblem
from rbocp.sharing import once
from rbocp.threads import threads_for

logger = logging.getLogger(__name__)

# At how many training points a finished model's state and cost are looked at.
SAMPLED = 12


@contextmanager
def working_on(problem: Any) -> Iterator[None]:
    """Frame a collective call on a problem: errors reach all ranks, and BLAS gets its threads."""
    if not isinstance(problem, Problem):
        raise RbocpError(f"expected an rbocp.Problem, got {problem!r:.80}")
    with guarded(problem.comm), threads_for(problem.unknowns, problem.comm.size):
        yield


def _called(quantity: str) -> str:
    """Return what a quantity is called at the start of a sentence."""
    return f"The optimal {quantity}" if quantity in QUANTITIES else f"The output {quantity!r}"


class Builder:
    """A model in the making, with the checked arguments of its build. All its methods are collective.

    With a `seed`, there is no `training` set, and the search draws its own points.
    """

    contents: ModelContents

    def __init__(
        self,
        problem: Problem,
        training: Any,
        tol: float,
        tolerances: Any,
        max_iterations: int,
        bound: str,
        seed: int | None = None,
    ) -> None:
        self.started = time.perf_counter()
        self.problem = problem
        self.operators = operators_of(problem)
        self.max_iterations = max_iterations
        self._ahead: dict[int, DiscreteSolution] = {}
        with collective(problem.comm):
            self.tolerances = Tolerances.checked(tol, tolerances, self.operators.outputs.names)
            self.tol = self.tolerances.values[0]
            check_max_iterations(max_iterations)
            self.bound = bound_named(bound)
            box = problem.parameters
            points = box.samples(training if seed is None else [box.reference], "training set")
            self.seed = np.array([] if seed is None else [seed], dtype=float)
        check_shared(problem.comm, points, "training set")
        check_shared(problem.comm, self.seed, "seed")
        # A random bound needs sums that separate, and gives way to "residual" without them.
        self._replaced_bound = bool(self.bound.failure_probability) and not self.operators.system_separates
        if self._replaced_bound:
            self.bound = bound_named("residual")
        arguments = (TrainingSet(box, points), self.tolerances, self.bound, problem.comm)
        self.search = Search(*arguments) if seed is None else RandomSearch(*arguments, int(seed))
        self.interpolator = Interpolator(self.operators, self.tolerances, self.bound, problem.comm)
        self._jump = on_root(problem.comm, self.interpolator.moving_jump)
        if self._jump and problem.comm.rank == 0:
            logger.warning("%s", self._jump)

    @property
    def training(self) -> TrainingSet:
        """The points of the search."""
        return self.search.training

    @property
    def model(self) -> ReducedModel:
        """The model as it is now."""
        return ReducedModel(self.contents, self.problem.comm)

    @property
    def basis(self) -> Basis:
        """The basis as it is now."""
        return self.contents.reduced.basis

    def solve_ahead(self) -> None:
        """Solve at the first training point now, if the idle ranks can then make the certificates' tools."""
        problem, mu = self.problem, self.training.points[0]
        if solver_of(problem).crew_size == 1 < problem.comm.size:
            optimum = certifier_of(problem).make_tools(
                problem.comm, lambda: solve_on(problem, MPI.COMM_SELF, mu).optimum
            )
            value = problem.parameters.value(mu)
            self._ahead[0] = DiscreteSolution(self.operators, value, self.operators.theta(value), optimum)

    def snapshot(self, index: int) -> DiscreteSolution:
        """Return the full solution at a training point."""
        return self._ahead.pop(index, None) or discrete_of(self.problem.solve(self.training.points[index]))

    def start(
        self,
        vectors: np.ndarray | None = None,
        starts: np.ndarray | None = None,
        history: tuple[Iteration, ...] = (),
    ) -> None:
        """Begin with an empty model, or with these parts of an earlier one."""
        if self.problem.comm.size > 1:
            certifier_of(self.problem).make_tools(self.problem.comm)
        starts = np.zeros((0, len(self.problem.parameters))) if starts is None else starts
        reduced = ReducedProblem(Basis.of(self.operators, vectors, self.problem.comm), starts)
        self.contents = self.interpolator.applied(ModelContents(reduced, certifier_of(self.problem), history))
        self.started -= history[-1].time if history else 0.0

    def extend(self, vectors: Iterable[np.ndarray]) -> bool:
        """Add vectors, and tell whether the basis has grown. Rank 0 decides, so all ranks hold the same."""
        comm = self.problem.comm
        new = once(comm, lambda: orthonormalize(self.operators, self.basis.vectors, vectors))
        starts = np.pad(self.contents.reduced.starts, ((0, 0), (0, len(new))))
        reduced = ReducedProblem(self.basis.extended(new, comm), starts)
        self.contents = self.interpolator.applied(replace(self.contents, reduced=reduced))
        return len(new) > 0

    def interpolate(self, exact: DiscreteSolution) -> bool:
        """Add the modes that a solution in the basis needs, and tell whether it needs any."""
        before = self.interpolator.modes
        self.contents = self.interpolator.improved(self.contents, exact, len(self.contents.history) + 1)
        return self.interpolator.modes > before

    def set_starts(self, rows: np.ndarray) -> None:
        """Replace the starts of Newton's method by rows of a parameter and its adjoint's coordinates."""
        self.contents = replace(self.contents, reduced=ReducedProblem(self.basis, rows))

    def record(self, mu: ParameterValue | None, verdict: Verdict) -> None:
        """Add an iteration to the history, and log it."""
        elapsed = time.perf_counter() - self.started
        entry = Iteration(mu, verdict.bound, len(self.basis), elapsed, verdict.complete)
        self.contents = replace(self.contents, history=(*self.contents.history, entry))
        if self.problem.comm.rank == 0:
            logger.info("iteration %d: %s", len(self.contents.history), entry)

    def revise(self, verdict: Verdict) -> None:
        """Give the last iteration a new verdict."""
        *earlier, last = self.contents.history
        self.contents = replace(self.contents, history=tuple(earlier))
        self.record(last.mu, verdict)

    def finish(self, reason: StopReason, verdict: Verdict) -> ReducedModel:
        """Return the model with its closing message. Rank 0 warns if it is not what was asked for."""
        message = on_root(self.problem.comm, lambda: self._report(reason, verdict))
        self.contents = replace(self.contents, stop_reason=reason, message=message)
        return self.model

    def _report(self, reason: StopReason, verdict: Verdict) -> str:
        """Log what the build has reached, and return that sentence."""
        model = self.model
        points = self.training.points
        modes = f", {self.interpolator.modes} interpolation modes" * bool(self.interpolator.interpolations)
        iterations = f"{model.iterations} iteration{'s' * (model.iterations != 1)}"
        size = f"{iterations} (dimension {model.dimension}{modes})"
        reached = self._reached(verdict)
        if reason == StopReason.TOLERANCE:
            message = f"certified {reached} after {size}, by the {self.bound.name} bound"
            if isinstance(self.search, RandomSearch):
                further = zip(self.tolerances.names[1:], self.tolerances.values[1:], strict=True)
                wanted = " and ".join([f"tol = {self.tol:g}", *(f"{x:g} for {name}" for name, x in further)])
                message = (
                    f"with {1 - RISK:.0%} confidence, the tolerance holds on {1 - SHARE:.0%} of the box "
                    f"({wanted}): {message}"
                )
            if self.bound.failure_probability:
                message += (
                    f", which fails with probability at most {self.bound.failure_probability:g} per point"
                )
            message += self._remarks(verdict)
            # A control that is zero everywhere is more often a mistake than an answer.
            is_idle = verdict.replaced.get("control", (0, 0))[0] == self.search.size
            logger.log(logging.WARNING if is_idle else logging.INFO, "%s", message)
            if warning := neglected_errors(model, points[self.training.suspects(SAMPLED)], self.tolerances):
                logger.warning("%s", warning)
            return message
        missed = self._missed(verdict)
        if reason == StopReason.MAX_ITERATIONS:
            message = f"stopped at the limit of {size}, short of {missed}; reached {reached}"
        elif verdict.bound <= self.tol:
            cause = f"round-off, or the slack in the {self.bound.name} bound, keeps {missed} out of reach"
            message = f"stagnated after {size}: {cause}; reached {reached}"
        else:
            worst = self.training.priority.argmax() if verdict.worst is None else verdict.worst
            cause = cause_of_stagnation(model, points[worst], self.bound.name, self.tol)
            message = f"stagnated after {size}: {cause}; reached {reached}"
        message += self._remarks(verdict)
        logger.warning("%s", message)
        return message

    def _missed(self, verdict: Verdict) -> str:
        """Name the tolerances that are not proven."""
        wanted = dict(zip(self.tolerances.names, self.tolerances.values, strict=True))
        others = [
            f"{wanted[name]:g} for {name}" for name, bound in verdict.further.items() if bound > wanted[name]
        ]
        control = [f"tol = {self.tol:g}"] if verdict.bound > self.tol or not others else []
        return " and ".join(control + others)

    def _remarks(self, verdict: Verdict) -> str:
        """Return further sentences, first on each quantity whose errors are not all relative to its size."""
        remarks = [
            f"{_called(name)} is zero, or too small for a relative bound, at {count} of the "
            f"{self.search.size} {self.search.points_are}s, "
            f"where its error is measured against {upward(scale)}"
            for name, (count, scale) in verdict.replaced.items()
        ]
        if self._replaced_bound:
            remarks.append("The residual bound has taken the place of sketch, since a term does not separate")
        return "".join(f". {remark}" for remark in [*remarks, self._jump] if remark)

    def _reached(self, verdict: Verdict) -> str:
        """Say what is proven of the last basis."""
        bound = self.contents.history[-1].bound
        points = f"the {self.search.size} {self.search.points_are}{'s' * (self.search.size != 1)}"
        if verdict.further:
            points += (
                " (" + ", ".join(f"{name}: {upward(each)}" for name, each in verdict.further.items()) + ")"
            )
        if bound < np.inf:
            return f"a relative control error of at most {upward(bound)} on {points}"
        unbounded = f"no finite bound on the relative control error at {verdict.unbounded} of {points}"
        if verdict.unbounded == self.search.size:
            return unbounded
        others = f"at the others the relative control error is at most {upward(verdict.largest_finite)}"
        return f"{unbounded}; {others}"
