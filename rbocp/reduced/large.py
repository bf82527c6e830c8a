"""The reduced solve on a large basis, where an exact derivative of the control law would dwarf all else.

A rough law, which takes the control at a few points, brings Newton's method close to the solution. Its
derivative then steers the exact steps, and Anderson's extrapolation makes up for what it misses.
"""

import math
from contextlib import suppress
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dgels

from rbocp.control.law import Law, Response
from rbocp.discrete.newton import Optimum, Start, newton
from rbocp.errors import RbocpError
from rbocp.reduced.basis import Basis
from rbocp.reduced.galerkin import STIFF, GalerkinSystem, Projected, TooStiff, projected

# From this many vectors on, a basis is large.
LARGE = 64
# With several parameters the nearest snapshot is a poor start. On a fine mesh, a rough one then pays earlier.
MEDIUM = 24
FINE_MESH = 20_000
ROUGH_TOLERANCE = 2e-2
ROUGH_STEPS = 30
# The trace of S H says how strongly control and state interact. Beyond this, as at a small α, a rough
# derivative costs more in further steps than it saves.
STRONG = 200
# How many earlier steps an extrapolation uses.
DEPTH = 3


class _RoughlySteered(GalerkinSystem):
    """A system that keeps a derivative for as long as its steps shrink at all well."""

    reuse = 0.2
    stiffest: float = STRONG
    # The adjoints and plain steps while a rough derivative steers the exact law, and otherwise None.
    history: list[tuple[np.ndarray, np.ndarray]] | None = None

    def norm(self, p: np.ndarray) -> float:
        """Return the lumped L² norm as if the basis were orthogonal in it, which spares reading a matrix."""
        return math.sqrt((p * p).dot(self._squared_norms))

    @cached_property
    def _squared_norms(self) -> np.ndarray:
        return self.data.metric.diagonal().copy()

    def approach(self, p: np.ndarray) -> np.ndarray:
        """Return an adjoint that roughly solves the system."""
        return newton(self, Start(p, close=True), ROUGH_STEPS, ROUGH_TOLERANCE)[0]

    def finish(self, law: Law, p: np.ndarray, max_steps: int) -> Optimum:
        """Go on from a rough solution with the exact law, and at first with the rough derivative."""
        self.respond = law.respond
        self.history = []
        self.stiffest = STIFF
        return self.solve(Start(p, law.respond(p), close=True), max_steps)

    def step(self, p: np.ndarray, response: Response) -> np.ndarray:
        if response.derivative is not None:
            self.history = None
        return super().step(p, response)

    def adjusted(self, p: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Step from the combination of the last adjoints whose own step would be least."""
        if self.history is None:
            return step
        earlier = np.array(self.history[-min(DEPTH, len(p)) :])
        self.history.append((p, step))
        if not len(earlier):
            return step
        moves = p - earlier[:, 0]
        changes = step - earlier[:, 1]
        _, shares, singular = dgels(changes.T, step)
        return step if singular else step - shares[: len(moves)].dot(moves + changes)


def counts_as_large(basis: Basis) -> bool:
    """Tell whether `solve_large` is likely to be the quicker way on a basis."""
    operators = basis.operators
    width = max(control.width(len(basis)) for control in basis.controls)
    return width >= (MEDIUM if len(operators.box) > 1 and operators.size >= FINE_MESH else LARGE)


def solve_large(
    basis: Basis, theta: np.ndarray, data: Projected, p: np.ndarray, max_steps: int
) -> Optimum | None:
    """Solve from the adjoint p. Return None if the rough law is of no use, or admits no control."""
    leading = basis.leading
    with suppress(RbocpError, TooStiff):
        law = leading.rough_law(theta)
        p = _RoughlySteered(projected(leading, theta), law.respond, law.alpha).approach(p[: len(leading)])
        law = basis.rough_law(theta)
        system = _RoughlySteered(data, law.respond, law.alpha)
        p = system.approach(np.concatenate([p, np.zeros(len(basis) - len(p))]))
        return system.finish(basis.recent_law(theta), p, max_steps)
    return None
