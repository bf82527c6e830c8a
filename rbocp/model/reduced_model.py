"""The reduced model that users hold: solve, certify, save and load."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any, TypeVar, overload

import numpy as np

from rbocp.certificates.certificate import Certificate
from rbocp.certificates.certifier import Certifier
from rbocp.certificates.goals import Enclose, Goal
from rbocp.certificates.printing import upward
from rbocp.certificates.registry import bound_named
from rbocp.certificates.stability import StabilityConstants
from rbocp.certificates.tight_bound import solve_to_tolerance
from rbocp.discrete.identity import difference, fingerprint
from rbocp.discrete.newton import MAX_STEPS
from rbocp.discrete.solution import DiscreteSolution
from rbocp.errors import RbocpError
from rbocp.model.contents import ModelContents
from rbocp.model.history import Iteration, StopReason
from rbocp.model.solution import Solution, discrete_of
from rbocp.model.storage import read_model, write_model
from rbocp.model.sweep import Sweep
from rbocp.model.sweeping import BATCH, Sweeper
from rbocp.parallel import Holders, collective, from_all, lasting, on_root
from rbocp.parameters.box import Box
from rbocp.parameters.tables import sample_table
from rbocp.reduced.basis import Basis
from rbocp.reduced.problem import ReducedProblem
from rbocp.sharing import once
from rbocp.threads import one_thread

T = TypeVar("T")


def check_number(name: str, value: Any, above: float, or_equal: bool = False) -> float:
    """Return a user's argument as a float, or raise unless it is a number above `above`."""
    if not isinstance(value, int | float | np.number) or not (value > above or (or_equal and value == above)):
        raise RbocpError(f"{name} must be a number {'>=' if or_equal else '>'} {above:g}, got {value!r}")
    return float(value)


class ReducedModel:
    """A reduced basis model, which solves its problem at any parameter and proves a bound on its error.

    `greedy`, `pod` and `load` return one; the constructor is not public. A model never changes. Solving and
    certifying need no DOLFINx, and never communicate, so each MPI rank may ask its own questions.

    Examples
    --------
    >>> import rbocp
    >>> problem = rbocp.problems.thermal_block.problem(n=8)
    >>> model = rbocp.greedy(problem, problem.parameters.grid(10), tol=1e-3)
    >>> model.stop_reason
    'tolerance'
    >>> solution = model.solve({"conductivity": 1.7})
    >>> model.certify(solution, "tight").relative_control < 1e-3
    True
    """

    def __init__(self, contents: ModelContents, comm: Holders = None) -> None:
        self._contents = contents
        self._comm = comm

    def __reduce__(self) -> tuple[Any, ...]:
        """Let a copy belong to no communicator, like a loaded model."""
        return ReducedModel, (self._contents,)

    @property
    def parameters(self) -> Box:
        """The parameter box, with its `names`, `reference`, `grid` and `random`."""
        return self._contents.operators.box

    @property
    def dimension(self) -> int:
        """The number of basis vectors. State and adjoint share them, and an iteration adds up to two."""
        return len(self._contents.reduced.basis)

    @property
    def iterations(self) -> int:
        """The number of iterations that have built the basis."""
        return len(self.history)

    @property
    def unknowns(self) -> int:
        """The number of unknowns of the full problem's state."""
        return self._contents.operators.size

    @property
    def history(self) -> tuple[Iteration, ...]:
        """One `Iteration` per iteration, with its `mu`, `bound`, `dimension`, `time` and `complete`."""
        return self._contents.history

    @property
    def stop_reason(self) -> StopReason:
        """Why the build has ended, as "tolerance", "max_iterations", "stagnation" or "interrupted"."""
        return self._contents.stop_reason

    @property
    def message(self) -> str:
        """What the build has reached, in a sentence."""
        return self._contents.message

    @property
    def fingerprint(self) -> str:
        """A digest of the full problem, as in `Problem.fingerprint`."""
        return fingerprint(self._contents.operators)

    def __repr__(self) -> str:
        bound = f", bound {upward(self.history[-1].bound)}" if self.history else ""
        return (
            f"ReducedModel({self.parameters}; dimension {self.dimension} of {self.unknowns}, "
            f"{self.iterations} iterations{bound}, stopped on {self.stop_reason})"
        )

    @one_thread
    def solve(
        self, mu: Any, *, tol: float | None = None, extrapolate: bool = False, max_iterations: int = MAX_STEPS
    ) -> Solution:
        """Solve the reduced problem at one parameter.

        Parameters
        ----------
        mu : mapping, sequence or float
            The parameter: values by name, values in declared order, or one number.
        tol : float, optional
            If given, the solution's relative control error is certified to be at most this. Where the basis
            is not good enough, the solution is corrected on the full mesh.
        extrapolate : bool, default False
            Whether `mu` may lie outside the box. Certificates hold there too.
        max_iterations : int, default 300
            The limit on Newton steps.

        Returns
        -------
        Solution
            The optimal control, state, adjoint and cost.

        Raises
        ------
        RbocpError
            If `mu` is malformed or outside the box, or if the problem's data make no sense there.
        ConvergenceError
            If Newton's method reaches its limit, or if round-off keeps `tol` out of reach.

        Examples
        --------
        >>> import rbocp
        >>> problem = rbocp.problems.thermal_block.problem(n=8)
        >>> model = rbocp.greedy(problem, [1.0])
        >>> solution = model.solve(2.5, tol=1e-8)
        >>> model.certify(solution).relative_control <= 1e-8
        True
        """
        contents = self._contents
        tol = None if tol is None else check_number("tol", tol, 0)
        solution = contents.reduced.solve(mu, extrapolate, max_iterations)
        if tol is not None:
            solution = solve_to_tolerance(contents.certifier, contents.reduced.basis, [solution], tol)[0]
        return Solution(solution)

    def sweep(
        self,
        samples: Any,
        *,
        bound: str | None = "residual",
        tol: float | None = None,
        gradient: bool = False,
        extrapolate: bool = False,
        comm: Holders = None,
    ) -> Sweep:
        """Solve and certify at many parameters, several times faster than a loop, and on all cores.

        A row that fails, as one outside the box does, gets NaN, and one warning tells of all such rows. Long
        work shows its progress, and Ctrl-C stops it. Only numbers are kept, so a million rows are fine.

        Parameters
        ----------
        samples : array_like or mapping
            One row per parameter value, as from ``parameters.random``, or a list of what `solve` takes. A
            mapping or a ``pandas.DataFrame`` gives a column for each parameter's name.
        bound : {"residual", "tight", "sketch", "paper"} or None, default "residual"
            The certificate, as for `certify`. None gives none, and is the fastest by far.
        tol : float, optional
            As for `solve`: each row's relative control error is certified to be at most this.
        gradient : bool, default False
            Whether to give the derivative of the cost too.
        extrapolate : bool, default False
            Whether rows may lie outside the box.
        comm : mpi4py.MPI.Comm, optional
            Ranks that share the rows out. All must call this with the same arguments, and each gets all
            results. Without it, one process uses its cores, or as many as NUMBA_NUM_THREADS says.

        Returns
        -------
        Sweep
            Arrays of the cost, the control's norm, the outputs, and their bounds.

        Raises
        ------
        RbocpError
            If the samples are no table of numbers with a column per parameter, or differ between the ranks,
            or if another argument is invalid.

        Examples
        --------
        >>> import rbocp
        >>> problem = rbocp.problems.thermal_block.problem(n=8)
        >>> model = rbocp.greedy(problem, problem.parameters.grid(10), tol=1e-4)
        >>> sweep = model.sweep(model.parameters.random(50))
        >>> print(f"the mean cost is in [{sweep.cost_lower.mean():.3f}, {sweep.cost_upper.mean():.3f}]")
        the mean cost is in [0.449, 0.449]
        """
        _check_comm(comm)
        with collective(comm):
            rows = sample_table(self.parameters, samples)
            chosen = None if bound is None else bound_named(bound)
            tol = None if tol is None else check_number("tol", tol, 0)
        sweeper = Sweeper(self._contents, chosen, tol, bool(gradient), bool(extrapolate))
        return sweeper.sweep(rows, comm)

    @overload
    def certify(
        self, solution: Solution, bound: str = ..., *, factor: float = ..., tol: float | None = ...
    ) -> Certificate: ...

    @overload
    def certify(
        self, solution: Iterable[Solution], bound: str = ..., *, factor: float = ..., tol: float | None = ...
    ) -> list[Certificate]: ...

    def certify(
        self,
        solution: Solution | Iterable[Solution],
        bound: str = "residual",
        *,
        factor: float = 1.5,
        tol: float | None = None,
    ) -> Certificate | list[Certificate]:
        """Prove bounds on the errors of a solution, against the finite element solution.

        Parameters
        ----------
        solution : Solution or iterable of Solution
            Any solution of this model's problem, or several. Several are quicker than one by one.
        bound : {"residual", "tight", "sketch", "paper"}, default "residual"
            "residual" costs half a back-substitution, and may overstate the error a thousandfold. "tight"
            costs a few of them, and encloses the error from both sides. "sketch" is about three times
            "residual", does not visit the whole mesh, and fails with probability at most 1e-12. Its first use
            costs a few full solves, and a solution that the basis has not given gets "residual" instead.
            "paper" gives the estimators of Ali and Hinze, at the cost of "residual".
        factor : float, default 1.5
            For "tight": work until the control's interval has upper/lower at most this, or is at round-off.
            The outputs' intervals are narrowed along with it.
        tol : float, optional
            For "tight": stop as soon as ``relative_control <= tol`` is proven. Where the error is larger, it
            is enclosed within `factor` as usual.

        Returns
        -------
        Certificate or list of Certificate
            One for each solution.

        Raises
        ------
        RbocpError
            If the bound is unknown, `factor` is not above 1, `tol` is not above 0, or a solution belongs to
            another problem.

        Examples
        --------
        >>> import rbocp
        >>> problem = rbocp.problems.thermal_block.problem(n=8)
        >>> model = rbocp.greedy(problem, [0.5, 3.0])
        >>> error = model.certify(model.solve(1.7), "tight").control
        >>> 0 < error.upper <= 1.5 * error.lower
        True
        >>> model.certify(model.solve(1.7), "tight", tol=0.05).relative_control <= 0.05
        True
        """
        chosen = bound_named(bound)
        tol = None if tol is None else check_number("tol", tol, 0)
        goal = Enclose(check_number("factor", factor, 1), tol, narrow_outputs=True)
        solutions = list(solution) if isinstance(solution, Iterable) else [solution]
        self._check(solutions)
        certificates = in_batches(self, solutions, chosen.certify, goal)
        return certificates if isinstance(solution, Iterable) else certificates[0]

    def _check(self, solutions: Sequence[Solution]) -> None:
        """Raise unless these are solutions, and all belong to this model's problem."""
        for solution in solutions:
            if not isinstance(solution, Solution):
                raise RbocpError(f"certify takes a solution, as from model.solve(mu); got {solution!r}")
        for operators in dict.fromkeys(discrete_of(solution).operators for solution in solutions):
            if part := difference(self._contents.operators, operators):
                raise RbocpError(f"this solution belongs to another problem: {part} differs")

    def constants(self, mu: Any, *, extrapolate: bool = False) -> StabilityConstants:
        """Return the stability constants that all bounds but "paper" use at one parameter.

        Parameters
        ----------
        mu : mapping, sequence or float
            The parameter, as for `solve`.
        extrapolate : bool, default False
            Whether `mu` may lie outside the box.

        Returns
        -------
        StabilityConstants
            Its `coercivity`, `continuity`, `control_continuity`, `observation_continuity` and
            `norm_equivalence`, each on its safe side.

        Raises
        ------
        RbocpError
            If `mu` is malformed or outside the box.
        """
        theta = self._contents.operators.theta(self.parameters.value(mu, extrapolate))
        return self._contents.certifier.constants(theta)

    def truncate(self, iterations: int) -> ReducedModel:
        """Return the model as it was after fewer iterations. It is less accurate, and solves faster.

        Parameters
        ----------
        iterations : int
            How many iterations to keep, from 1 to this model's own number.

        Returns
        -------
        ReducedModel
            A model that shares this one's large arrays.

        Raises
        ------
        RbocpError
            If `iterations` is out of that range.
        """
        if not isinstance(iterations, int | np.integer) or not 1 <= iterations <= self.iterations:
            raise RbocpError(
                f"this model can be cut to 1 to {self.iterations} iterations, got {iterations!r}"
            )
        if iterations == self.iterations:
            return self
        last = self.history[iterations - 1]
        reduced = self._contents.reduced
        # A greedy has one start per iteration. Those of POD belong to no iteration.
        starts = reduced.starts if last.mu is None else reduced.starts[:iterations]
        columns = len(self.parameters) + last.dimension
        contents = replace(
            self._contents,
            reduced=ReducedProblem(
                reduced.basis.truncated(last.dimension, iterations), starts[:, :columns].copy()
            ),
            history=self.history[:iterations],
            stop_reason=StopReason.MAX_ITERATIONS,
            message=f"cut to {iterations} of {self.iterations} iterations",
            search={},
        )
        return ReducedModel(contents, self._comm)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model to one file, which `load` opens. An old file is replaced only by a complete one.

        If the model was built under MPI, all ranks must call this, and rank 0 writes.

        Parameters
        ----------
        path : str or path-like
            Where to write. The name is used as it is; ``.npz`` is the usual suffix.

        Raises
        ------
        RbocpError
            If the file cannot be written, or if a control has a `projection`, since a file holds no code.
        """
        on_root(self._comm, lambda: write_model(self._contents, path))


@one_thread
def in_batches(
    model: ReducedModel,
    solutions: Sequence[Solution],
    work: Callable[[Certifier, Basis, Sequence[DiscreteSolution], Goal], list[T]],
    goal: Goal,
) -> list[T]:
    """Apply a function of a `Bound` to solutions that need no check, a few at a time."""
    contents = contents_of(model)
    discrete = [discrete_of(entry) for entry in solutions]
    # A batch takes as many steps as its hardest member, and similar parameters are similarly hard.
    order = sorted(range(len(discrete)), key=lambda place: discrete[place].mu.tolist())
    results: dict[int, T] = {}
    for first in range(0, len(order), BATCH):
        places = order[first : first + BATCH]
        batch = [discrete[place].in_terms_of(contents.operators) for place in places]
        found = work(contents.certifier, contents.reduced.basis, batch, goal)
        results.update(zip(places, found, strict=True))
    return [results[place] for place in range(len(order))]


def contents_of(model: ReducedModel) -> ModelContents:
    """Give the rest of the package what a model keeps from its users."""
    return model._contents  # noqa: SLF001


def _check_comm(comm: Any) -> None:
    """Raise unless a user's argument is None or a communicator."""
    if comm is not None and not hasattr(comm, "allgather"):
        raise RbocpError(f"comm is an MPI communicator, such as MPI.COMM_WORLD; got {comm!r:.80}")


def load(path: str | PathLike[str], *, comm: Holders = None) -> ReducedModel:
    """Open a saved model or checkpoint. That needs no DOLFINx, PETSc or MPI, and runs no code from the file.

    Parameters
    ----------
    path : str or path-like
        A file that `ReducedModel.save` or a checkpoint of `greedy` wrote, in this or an earlier release.
    comm : mpi4py.MPI.Comm, optional
        Ranks that all make this call, with the same path. Rank 0 then reads the file, and the ranks of each
        node share one copy. By default each process reads and holds its own.

    Returns
    -------
    ReducedModel
        The model. With `comm` it is like one that these ranks have built, so its `save` is collective.

    Raises
    ------
    RbocpError
        If the file is missing, is damaged, or has a newer format, or if the ranks of `comm` name several.

    Examples
    --------
    >>> import rbocp
    >>> problem = rbocp.problems.thermal_block.problem(n=8)
    >>> rbocp.greedy(problem, [0.5, 3.0]).save("block.npz")
    >>> rbocp.load("block.npz").parameters
    conductivity in [0.5, 3] (log)
    """
    _check_comm(comm)
    if comm is None or comm.size == 1:
        return ReducedModel(read_model(path))
    if len(set(from_all(comm, str(path)))) > 1:
        raise RbocpError(
            "the path differs between ranks, but `comm` makes them share one model; leave it out"
        )

    def read() -> tuple[ModelContents, dict[str, Any], str]:
        contents = read_model(path)
        return contents, contents.operators.caches(), uuid.uuid4().hex

    contents, caches, mark = once(comm, read)
    contents.certifier.mark = mark
    contents.operators.with_caches(caches)
    return ReducedModel(contents, lasting(comm))
