"""The reduced solve. Newton's method starts at the adjoint of the nearest snapshot."""

import math
from typing import Any

import numpy as np

from rbocp.control.channel import NONE
from rbocp.control.law import Derivative, Law, Response
from rbocp.discrete.newton import Start
from rbocp.discrete.solution import DiscreteSolution
from rbocp.errors import RbocpError
from rbocp.reduced.basis import Basis
from rbocp.reduced.galerkin import GalerkinSystem, projected


class ReducedProblem:
    """A problem on a basis. A row of `starts` is a parameter, followed by the coordinates of its adjoint."""

    def __init__(self, basis: Basis, starts: np.ndarray) -> None:
        self.basis = basis
        self.starts = starts
        operators = basis.operators
        box = operators.box
        rows = starts if len(starts) else np.concatenate([box.reference, np.zeros(len(basis))])[None]
        self._parameters = rows[:, : len(box)]
        self._adjoints = list(rows[:, len(box) :].copy())
        self._in_unit_box = [box.to_unit(mu) for mu in self._parameters]
        used = {operators.alpha}.union(*(channel.coefficients() for channel in operators.channels)) - {NONE}
        self._law_is_fixed = all(isinstance(operators.table.thetas[index], float) for index in used)
        # Per start that has been used: the control law at its parameter, its response, and its derivative.
        self._responses: dict[int, tuple[Law, Response, np.ndarray]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        """Leave the responses at the starts out of a copy."""
        return ReducedProblem, (self.basis, self.starts)

    def solve(self, mu: Any, extrapolate: bool, max_steps: int) -> DiscreteSolution:
        """Solve (ℙ_N) at a user's μ, which must lie in the box unless we `extrapolate`."""
        basis = self.basis
        mu = basis.operators.box.value(mu, extrapolate)
        theta = basis.operators.theta(mu)
        law, start = self._start_near(mu, theta)
        data = projected(basis, theta)
        if extrapolate and len(basis) and np.linalg.eigvalsh(data.A + data.A.T)[0] <= 0:
            raise RbocpError(f"the form a is not coercive at {mu}")
        optimum = GalerkinSystem(data, law.respond, law.alpha).solve(start, max_steps)
        return DiscreteSolution(basis.operators, mu, theta, optimum, basis.vectors, basis.law)

    def _start_near(self, mu: np.ndarray, theta: np.ndarray) -> tuple[Law, Start]:
        """Return the control law at μ, and the start that is nearest to μ.

        The law's derivative at that start steers the first step. If the law does not depend on μ, its load
        there is right too.
        """
        unit = self.basis.operators.box.to_unit(mu)
        distances = [math.dist(unit, point) for point in self._in_unit_box]
        index = distances.index(min(distances))
        p = self._adjoints[index]
        if index not in self._responses:
            law = self.basis.law(self.basis.operators.table(self._parameters[index]))
            response = law.respond(p, True)
            assert response.derivative is not None
            self._responses[index] = (law, response, response.derivative.dense())
        law_there, response, matrix = self._responses[index]
        law = law_there if self._law_is_fixed else self.basis.law(theta)
        response = response if self._law_is_fixed else law.respond(p, False)
        derivative = Derivative([(law_there.alpha / law.alpha, matrix)], [])
        return law, Start(p, response._replace(derivative=derivative), close=self._law_is_fixed)
