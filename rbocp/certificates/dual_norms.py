"""Enclose dual norms ‖r‖_* = √(rᵀX⁻¹r), with the solver's own error accounted for.

Loads come as arrays of pairs, as in lanes.py. The costly step turns them into their *images*, from which
norms, dual products and Riesz vectors X⁻¹r follow. Images are linear in the loads.
"""

import math
from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.sparse

from rbocp.certificates.certificate import Interval
from rbocp.certificates.factors import Factors
from rbocp.certificates.lanes import TOGETHER, dots
from rbocp.certificates.solvers import SUPERLU_UP_TO, Solver, SolverType, Solves
from rbocp.control.law import EPSILON
from rbocp.discrete.operators import Operators

# Up to this many unknowns X is factored even if the user has asked for an iterative solver.
ALWAYS_FACTORED = 8000
# Factors of a worse conditioned X are too inaccurate to be trusted without measuring what a solve leaves.
LARGEST_SLACK = 1e-2
# An iteration ends when the bound on what it leaves is about this share of the norm. That adds its square.
LEFT_OVER = 3e-3


class DualNorms(ABC):
    """The dual norms of one problem."""

    factors: Factors | None = None
    together = 1  # how many solutions are worth a common pass

    @abstractmethod
    def images(self, loads: np.ndarray, roughly: bool = False) -> np.ndarray:
        """Return the images of loads. Rough ones may be cheaper, and serve only to steer an iteration."""

    @abstractmethod
    def riesz_vectors(self, images: np.ndarray) -> np.ndarray:
        """Return X⁻¹r for each load r, as a new array."""

    @abstractmethod
    def products(self, loads: np.ndarray, images: np.ndarray, other_images: np.ndarray) -> np.ndarray:
        """Return rᵀX⁻¹s for each load r and its counterpart s, as [state or adjoint, solution]."""

    @abstractmethod
    def enclose(self, loads: np.ndarray, images: np.ndarray) -> list[list[Interval]]:
        """Enclose ‖r‖_* for each load, as [solution][state or adjoint]."""

    def __call__(self, pair: np.ndarray) -> list[Interval]:
        """Enclose ‖r‖_* for the two rows of an array."""
        loads = np.ascontiguousarray(pair.T[:, :, None])
        return self.enclose(loads, self.images(loads))[0]


class _ByFactors(DualNorms):
    """Norms from half a solve. The image of r is D^(−1/2) L⁻¹r, for X = L D Lᵀ."""

    factors: Factors
    together = TOGETHER

    def __init__(self, factors: Factors) -> None:
        self.factors = factors

    def images(self, loads: np.ndarray, roughly: bool = False) -> np.ndarray:
        return self.factors.whiten(loads)

    def riesz_vectors(self, images: np.ndarray) -> np.ndarray:
        return self.factors.colour(images)

    def products(self, loads: np.ndarray, images: np.ndarray, other_images: np.ndarray) -> np.ndarray:
        return dots(images, other_images)

    def enclose(self, loads: np.ndarray, images: np.ndarray) -> list[list[Interval]]:
        slack = self.factors.slack
        pairs = np.sqrt(dots(images, images)).T.tolist()
        return [[Interval(norm * (1 - slack), norm * (1 + slack)) for norm in pair] for pair in pairs]


@dataclass(eq=False)
class _BySolver(DualNorms):
    """Norms from any solver. The image of r is what that gives for X⁻¹r."""

    product: scipy.sparse.csr_array
    solver: Solves
    scaling: np.ndarray
    slack: float  # the relative error of a computed norm √(wᵀX w)
    rtol: float

    def images(self, loads: np.ndarray, roughly: bool = False) -> np.ndarray:
        rows = np.ascontiguousarray(loads.reshape(len(loads), -1).T)
        solved = self.solver.solve(rows, rtol=1e-3 if roughly else min(self.rtol, 1e-4))
        return np.ascontiguousarray(solved.T).reshape(loads.shape)

    def riesz_vectors(self, images: np.ndarray) -> np.ndarray:
        return images.copy()

    def products(self, loads: np.ndarray, images: np.ndarray, other_images: np.ndarray) -> np.ndarray:
        return dots(loads, other_images)

    def enclose(self, loads: np.ndarray, images: np.ndarray) -> list[list[Interval]]:
        # For any w, r·w/‖w‖ ≤ ‖r‖_*, and ‖r‖_*² = ‖w‖² + 2 w·e + ‖e‖_*² with e = r − X w.
        weighted = (self.product @ images.reshape(len(images), -1)).reshape(images.shape)
        left = loads - weighted
        overlaps = np.abs(dots(images, left))
        left *= self.scaling[:, None, None]
        rests = np.sqrt(dots(left, left))
        sizes = np.sqrt(np.maximum(dots(images, weighted), 0.0))
        lower = np.maximum(dots(loads, images), 0.0) / np.where(sizes > 0, sizes, np.inf) * (1 - self.slack)
        upper = (
            np.sqrt(sizes**2 + 2 * overlaps + rests**2) * (1 + len(loads) * EPSILON) + 2 * self.slack * sizes
        )
        return [list(map(Interval, *ends)) for ends in zip(lower.T.tolist(), upper.T.tolist(), strict=True)]


def _solver_of(operators: Operators, solver_type: SolverType) -> Solver:
    """Return a solver of X, which sets itself up on first use."""
    return solver_type(operators.product, True, operators.space.dimension, operators.space.smooth_modes())


def portable_inverse(
    operators: Operators, solver_type: SolverType, least_eigenvalue: float
) -> Factors | Solves | None:
    """Return X⁻¹ in a form that ranks can share, as factors or multigrid. X ≥ least_eigenvalue·diag(X)."""
    solver = cache(lambda: _solver_of(operators, solver_type))
    small = operators.size <= ALWAYS_FACTORED
    if small or (operators.size <= SUPERLU_UP_TO[operators.space.dimension] and solver().direct):
        with suppress(MemoryError):
            factors = Factors(operators.product, least_eigenvalue)
            if factors.slack < LARGEST_SLACK:
                return factors
    return solver().portable()


def dual_norms_of(
    operators: Operators,
    inverse: Factors | Solves | None,
    solver_type: SolverType,
    least_eigenvalue: float,
    scaling: np.ndarray,
    rounding: float,
) -> DualNorms:
    """Return the quickest sound way to a problem's dual norms, given its `portable_inverse`.

    X ≥ least_eigenvalue·diag(X), `scaling` is the inverse root of that diagonal matrix, and `rounding` is the
    relative error of a sum over a row.
    """
    if isinstance(inverse, Factors):
        return _ByFactors(inverse)
    return _BySolver(
        operators.product,
        inverse or _solver_of(operators, solver_type),
        scaling,
        slack=1e-12 + rounding / least_eigenvalue,
        rtol=LEFT_OVER * math.sqrt(least_eigenvalue),
    )
