"""The reduced solve. Newton's method starts at the adjoint of the nearest snapshot."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rbocp.control.law import Derivative, Law, Response
from rbocp.discrete.newton import Start
from rbocp.discrete.solution import DiscreteSolution
from rbocp.errors import RbocpError
from rbocp.parameters.box import ParameterValue
from rbocp.reduced.basis import Basis
from rbocp.reduced.galerkin import GalerkinSystem, projected
from rbocp.reduced.large import counts_as_large, solve_large
from rbocp.reduced.scratch import solve_without_interpolation


class _AtStart(NamedTuple):
    """The control law at a start and its parameter."""

    alpha: float
    response: Response
    matrix: np.ndarray  # the derivative


class ReducedProblem:
    """A problem on a basis. A row of `starts` is a parameter, followed by the coordinates of its adjoint."""

    def __init__(self, basis: Basis, starts: np.ndarray) -> None:
        self.basis = basis
        self.starts = starts
        box = basis.operators.box
        rows = starts if len(starts) else np.concatenate([box.reference, np.zeros(len(basis))])[None]
        self._parameters = rows[:, : len(box)]
        self._adjoints = list(rows[:, len(box) :].copy())
        self._in_unit_box = [box.to_unit(mu) for mu in self._parameters]
        self._at_starts: dict[int, _AtStart] = {}  # for those that have been used

    def __reduce__(self) -> tuple[Any, ...]:
        """Leave the responses at the starts out of a copy."""
        return ReducedProblem, (self.basis, self.starts)

    def solve(self, mu: Any, extrapolate: bool, max_steps: int) -> DiscreteSolution:
        """Solve (ℙ_N) at a user's μ, which must lie in the box unless we `extrapolate`."""
        mu = self.basis.operators.box.value(mu, extrapolate)
        try:
            if not self.basis.has_moving_gap:
                return self.interpolated(mu, extrapolate, max_steps)
        except RbocpError:
            if not self.basis.rests:
                raise
        # Too few modes can spoil a problem that is sound. If it is not, this names the place.
        return solve_without_interpolation(self.basis, mu, max_steps)

    def interpolated(self, mu: ParameterValue, extrapolate: bool, max_steps: int) -> DiscreteSolution:
        """Solve at a valid μ, with all that does not separate interpolated."""
        basis = self.basis
        theta = basis.operators.theta(mu)
        data = projected(basis, theta)
        if extrapolate and len(basis) and np.linalg.eigvalsh(data.A + data.A.T)[0] <= 0:
            raise RbocpError(f"the form a is not coercive at {mu}")
        unit = basis.operators.box.to_unit(mu)
        distances = [math.dist(unit, point) for point in self._in_unit_box]
        nearest, *others = sorted(range(len(distances)), key=distances.__getitem__)[:2]
        optimum = None
        if counts_as_large(basis) and distances[nearest] > 0:  # A snapshot is its own best start.
            optimum = solve_large(basis, theta, data, self._adjoints[nearest], max_steps)
        if optimum is None:
            law = basis.recent_law(theta)
            start = (
                self._start_for_fixed_law(unit, nearest, *others)
                if basis.operators.law_is_fixed
                else self._start(law, nearest)
            )
            optimum = GalerkinSystem(data, law.respond, law.alpha).solve(start, max_steps)
        return DiscreteSolution(basis.operators, mu, theta, optimum, basis.vectors, basis)

    def _law_at(self, index: int) -> _AtStart:
        """Return what the control law gives at a start, for that start's own parameter."""
        if index not in self._at_starts:
            law = self.basis.law(self.basis.operators.table(self._parameters[index]))
            response = law.respond(self._adjoints[index], True)
            assert response.derivative is not None
            self._at_starts[index] = _AtStart(law.alpha, response, response.derivative.dense())
        return self._at_starts[index]

    def _start(self, law: Law, index: int) -> Start:
        """Start at a snapshot. The derivative at its own parameter steers the first step."""
        there = self._law_at(index)
        p = self._adjoints[index]
        derivative = Derivative([(there.alpha / law.alpha, there.matrix)], [])
        return Start(p, law.respond(p, False)._replace(derivative=derivative))

    def _start_for_fixed_law(self, unit: Sequence[float], index: int, other: int | None = None) -> Start:
        """Start at a snapshot, whose load is known because the control law does not depend on μ.

        The derivative is interpolated towards that of a second snapshot: half way to μ for the first step,
        which makes that step accurate to second order, and all the way for the next.
        """
        there = self._law_at(index)
        first = [(1.0, there.matrix)]
        second = first
        points = self._in_unit_box
        if other is not None and (share := _share_of_way(unit, points[index], points[other])):
            towards = self._law_at(other).matrix
            first = [(1 - share / 2, there.matrix), (share / 2, towards)]
            second = [(1 - share, there.matrix), (share, towards)]
        response = there.response._replace(derivative=Derivative(first, []))
        return Start(self._adjoints[index], response, close=True, closer=Derivative(second, []))


def _share_of_way(point: Sequence[float], start: Sequence[float], end: Sequence[float]) -> float:
    """Return how far along the line from `start` to `end` a point lies, as a share between −1 and 1.

    Return 0 if the point lies more beside the line than along it, as is usual with many parameters.
    """
    length = math.dist(start, end)
    distance = math.dist(start, point)
    along = (distance**2 + length**2 - math.dist(end, point) ** 2) / (2 * length) if length else 0.0
    return min(max(along / length, -1.0), 1.0) if 2 * along**2 > distance**2 else 0.0
