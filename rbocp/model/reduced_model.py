"""The reduced model: solve, certify, save."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any, overload

import numpy as np

from rbocp.certificates.bounds import Certificate, nothing_known, paper_certificate, residual_certificate
from rbocp.certificates.refinement import refine, tighten
from rbocp.certificates.residuals import Inspector
from rbocp.certificates.rounding import upward
from rbocp.certificates.stability import StabilityConstants
from rbocp.discrete.newton import MAX_STEPS, Start
from rbocp.errors import RbocpError
from rbocp.model.history import Iteration, StopReason
from rbocp.model.solution import Solution
from rbocp.parallel import on_root
from rbocp.parameters.box import Box
from rbocp.reduced.basis import Basis
from rbocp.reduced.galerkin import GalerkinSystem
from rbocp.reduced.starts import Starts
from rbocp.threads import one_thread

if TYPE_CHECKING:
    from mpi4py import MPI

BOUNDS = ("paper", "residual", "tight")
# Residuals that go through the Riesz solver together.
BATCH = 8


def check_bound(bound: str) -> None:
    if bound not in BOUNDS:
        raise RbocpError(f"unknown bound {bound!r}; choose from {', '.join(BOUNDS)}")


def check_number(name: str, value: Any, above: float, or_equal: bool = False) -> float:
    if not isinstance(value, int | float | np.number) or not (value > above or (or_equal and value == above)):
        raise RbocpError(f"{name} must be a number {'>=' if or_equal else '>'} {above:g}, got {value!r}")
    return float(value)


@dataclass(frozen=True, eq=False, repr=False)
class ReducedModel:
    """Made by `greedy`, `pod` or `load`. It is immutable, and only `save` communicates."""

    _basis: Basis
    _inspector: Inspector
    _starts: np.ndarray  # per row, a parameter and the coordinates of its adjoint, where Newton may start
    history: tuple[Iteration, ...] = ()
    stop_reason: StopReason = StopReason.INTERRUPTED
    message: str = ""  # what the build reached, in a sentence
    _search: dict[str, np.ndarray] = field(default_factory=dict)  # what a resumed greedy needs
    _comm: MPI.Comm | None = None

    @property
    def parameters(self) -> Box:
        return self._basis.operators.box

    @property
    def dimension(self) -> int:
        return len(self._basis)

    @property
    def iterations(self) -> int:
        return len(self.history)

    @property
    def unknowns(self) -> int:
        """Of the full problem's state."""
        return self._basis.operators.size

    @property
    def fingerprint(self) -> str:
        return self._basis.operators.fingerprint

    def __repr__(self) -> str:
        bound = f", bound {upward(self.history[-1].bound)}" if self.history else ""
        return (
            f"ReducedModel({self.parameters}; dimension {self.dimension} of {self.unknowns}, "
            f"{self.iterations} iterations{bound}, stopped on {self.stop_reason})"
        )

    def __getstate__(self) -> dict[str, Any]:
        """A copy belongs to no communicator, like a loaded model."""
        return {entry.name: getattr(self, entry.name) for entry in fields(self)} | {"_comm": None}

    @cached_property
    def _newton_starts(self) -> Starts:
        return Starts(self._basis, self._starts)

    @one_thread
    def solve(
        self, mu: Any, *, tol: float | None = None, extrapolate: bool = False, max_iterations: int = MAX_STEPS
    ) -> Solution:
        """The reduced optimal solution.

        With `tol`, one whose relative control error is certified to be at most that. A scratch copy of the
        basis is enriched where needed, at the cost of solves on the full mesh.
        """
        basis, operators = self._basis, self._basis.operators
        mu = operators.box.value(mu, extrapolate)
        theta = operators.theta(mu)
        starts = self._newton_starts
        law, p, response = starts.near(mu, theta)
        matrices = basis.stiffness(theta), basis.observation(theta), basis.metric
        if extrapolate and self.dimension and np.linalg.eigvalsh(matrices[0] + matrices[0].T)[0] <= 0:
            raise RbocpError(f"the form a is not coercive at {mu}")
        system = GalerkinSystem(matrices, (basis.source(theta), basis.target(theta)), law.respond, law.alpha)
        start = Start(p, response, starts.fixed)
        y, p, cost, steps = system.solve(start, float(operators.offset(theta)), max_iterations)
        solution = Solution(
            operators, mu, theta, cost, steps, (y, p), basis.vectors, lambda p: basis.law(theta).respond(p)
        )
        if tol is None or self.certify(solution).relative_control <= check_number("tol", tol, 0):
            return solution
        return refine(self._inspector, basis, solution, tol)

    @overload
    def certify(self, solution: Solution, bound: str = ..., *, factor: float = ...) -> Certificate: ...

    @overload
    def certify(
        self, solution: Iterable[Solution], bound: str = ..., *, factor: float = ...
    ) -> list[Certificate]: ...

    @one_thread
    def certify(
        self, solution: Solution | Iterable[Solution], bound: str = "residual", *, factor: float = 1.5
    ) -> Certificate | list[Certificate]:
        """Enclose the errors of a solution, or of each of many.

        "residual" costs one back-substitution per residual. "paper" is the estimators of Ali and Hinze, at
        the same cost. "tight" solves with A(μ) until the control's enclosure has upper/lower <= `factor`.
        """
        check_bound(bound)
        check_number("factor", factor, 1)
        if isinstance(solution, Solution):
            self._check([solution])
            return self._certify([solution], bound, factor)[0]
        solutions = list(solution) if isinstance(solution, Iterable) else [solution]
        self._check(solutions)
        return [
            c
            for i in range(0, len(solutions), BATCH)
            for c in self._certify(solutions[i : i + BATCH], bound, factor)
        ]

    def _certify(self, given: Sequence[Solution], bound: str, factor: float) -> list[Certificate]:
        inspector = self._inspector
        solutions = [solution._translated(inspector.operators) for solution in given]
        for solution in given:
            if solution._operators is not inspector.operators:
                solution._forget()
        residuals = []
        for solution in solutions:
            residuals.append(inspector.residuals(solution))
            if len(solutions) > 1:
                solution._forget()
        norms = inspector.dual_norms(np.concatenate([entry.vectors for entry in residuals]))
        certificates = []
        for index, solution in enumerate(solutions):
            evidence, constants = (
                residuals[index].evidence(norms[2 * index : 2 * index + 2]),
                inspector.constants(solution._theta),
            )
            proven = constants.coercivity > 0 and math.isfinite(evidence.state.upper + evidence.adjoint.upper)
            certificate = residual_certificate(evidence, constants) if proven else nothing_known("residual")
            if solution._proven is not None:
                certificate &= solution._proven
            if bound == "paper":
                certificate = paper_certificate(
                    evidence,
                    inspector.stability.for_paper(inspector.operators.table(solution.mu), constants),
                    certificate,
                )
            elif bound == "tight":
                tight = tighten(
                    inspector, self._basis, solution, lambda c: c.control.upper <= factor * c.control.lower
                )
                certificate = tight & replace(certificate, roundoff=False)
            certificates.append(certificate)
            solution._forget()
        return certificates

    def _check(self, solutions: Sequence[Solution]) -> None:
        origins = {}
        for solution in solutions:
            if not isinstance(solution, Solution):
                raise RbocpError(f"certify takes a solution, as from model.solve(mu); got {solution!r}")
            origins[id(solution._operators)] = solution._operators
        for operators in origins.values():
            if difference := self._basis.operators.difference(operators):
                raise RbocpError(f"this solution belongs to another problem: {difference} differs")

    def constants(self, mu: Any, *, extrapolate: bool = False) -> StabilityConstants:
        """The computed stability constants, as the `residual` and `tight` certificates use them."""
        return self._inspector.constants(self._basis.operators.theta(self.parameters.value(mu, extrapolate)))

    def truncate(self, iterations: int) -> ReducedModel:
        """The model as it was after this many iterations."""
        if not isinstance(iterations, int | np.integer) or not 1 <= iterations <= self.iterations:
            raise RbocpError(
                f"this model can be cut to 1 to {self.iterations} iterations, got {iterations!r}"
            )
        if iterations == self.iterations:
            return self
        history = self.history[:iterations]
        dimension = history[-1].dimension
        starts = self._starts if history[-1].mu is None else self._starts[:iterations]
        return replace(
            self,
            _basis=self._basis.truncated(dimension),
            _starts=starts[:, : len(self.parameters) + dimension].copy(),
            history=history,
            stop_reason=StopReason.MAX_ITERATIONS,
            message=f"cut to {iterations} of {self.iterations} iterations",
            _search={},
        )

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model to one file, atomically. Collective if the model was built under MPI."""
        from rbocp.model.storage import write_model

        if self._comm is None:
            write_model(self, path)
        else:
            on_root(self._comm, lambda: write_model(self, path))
