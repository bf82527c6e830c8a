"""Where the reduced Newton iteration starts: at the adjoint of the nearest snapshot."""

import math

import numpy as np

from rbocp.control.channel import NONE
from rbocp.control.law import Derivative, Law, Response
from rbocp.discrete.newton import Start
from rbocp.reduced.basis import Basis


class WarmStarts:
    """The snapshots' adjoints, each with the control law's response there, computed on first use.

    Its derivative steers the first step. If the law does not depend on μ, its load is right too.
    """

    def __init__(self, basis: Basis, rows: np.ndarray) -> None:
        """Take rows that each hold a parameter, followed by the coordinates of its adjoint."""
        operators = basis.operators
        box = operators.box
        if not len(rows):
            rows = np.concatenate([box.reference, np.zeros(len(basis))])[None]
        self.basis = basis
        self.parameters = rows[:, : len(box)]
        self.adjoints = list(rows[:, len(box) :].copy())
        self.in_unit_box = [box.to_unit(mu) for mu in self.parameters]
        used = {operators.alpha}.union(*(channel.coefficients() for channel in operators.channels)) - {NONE}
        self.law_is_fixed = all(isinstance(operators.table.thetas[index], float) for index in used)
        self._responses: dict[int, tuple[Law, Response, np.ndarray]] = {}

    def near(self, mu: np.ndarray, theta: np.ndarray) -> tuple[Law, Start]:
        """Return the control law at μ, and the start that is nearest to μ."""
        operators = self.basis.operators
        unit = operators.box.to_unit(mu)
        distances = [math.dist(unit, point) for point in self.in_unit_box]
        index = distances.index(min(distances))
        p = self.adjoints[index]
        if index not in self._responses:
            law = self.basis.law(operators.table(self.parameters[index]))
            response = law.respond(p, True)
            assert response.derivative is not None
            self._responses[index] = (law, response, response.derivative.dense())
        law_there, response, matrix = self._responses[index]
        law = law_there if self.law_is_fixed else self.basis.law(theta)
        if not self.law_is_fixed:
            response = law.respond(p, False)
        derivative = Derivative([(law_there.alpha / law.alpha, matrix)], [])
        return law, Start(p, response._replace(derivative=derivative), close=self.law_is_fixed)
