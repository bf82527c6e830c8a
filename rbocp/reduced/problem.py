"""The reduced solve."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rbocp.discrete.solution import DiscreteSolution
from rbocp.errors import RbocpError
from rbocp.reduced.basis import Basis
from rbocp.reduced.galerkin import GalerkinSystem, projected
from rbocp.reduced.warm_starts import WarmStarts


@dataclass(frozen=True, eq=False)
class ReducedProblem:
    """A problem on a basis, with the points at which Newton's method may start."""

    basis: Basis
    starts: np.ndarray  # per row, a parameter and the coordinates of its adjoint

    def __reduce__(self) -> tuple[Any, ...]:
        """Leave the responses at the starts out of a copy."""
        return ReducedProblem, (self.basis, self.starts)

    @cached_property
    def _warm_starts(self) -> WarmStarts:
        return WarmStarts(self.basis, self.starts)

    def solve(self, mu: Any, extrapolate: bool, max_steps: int) -> DiscreteSolution:
        """Solve (ℙ_N) at a user's μ, which must lie in the box unless we `extrapolate`."""
        basis = self.basis
        mu = basis.operators.box.value(mu, extrapolate)
        theta = basis.operators.theta(mu)
        law, start = self._warm_starts.near(mu, theta)
        data = projected(basis, theta)
        if extrapolate and len(basis) and np.linalg.eigvalsh(data.A + data.A.T)[0] <= 0:
            raise RbocpError(f"the form a is not coercive at {mu}")
        optimum = GalerkinSystem(data, law.respond, law.alpha).solve(start, max_steps)
        return DiscreteSolution(basis.operators, mu, theta, optimum, basis.vectors, basis.law)
