"""Enclose dual norms ‖r‖_* = √(rᵀX⁻¹r), with the solver's own error accounted for.

Loads come as arrays of pairs, as in lanes.py. The costly step turns them into their *images*, from which
norms, dual products and Riesz vectors X⁻¹r follow. Images are linear in the loads.
"""

from abc import ABC, abstractmethod
from contextlib import suppress

import numpy as np
import scipy.sparse

from rbocp.certificates.certificate import Interval
from rbocp.certificates.factors import Factors
from rbocp.certificates.lanes import TOGETHER, dots
from rbocp.certificates.solvers import SUPERLU_UP_TO, Solver, SolverType
from rbocp.discrete.operators import Operators

# Up to this many unknowns X is factored even if the user has asked for an iterative solver.
ALWAYS_FACTORED = 8000
# Factors of a worse conditioned X are too inaccurate to be trusted without measuring what a solve leaves.
LARGEST_SLACK = 1e-2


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


class _BySolver(DualNorms):
    """Norms from any solver. The image of r is what that gives for X⁻¹r."""

    def __init__(self, product: scipy.sparse.csr_array, solver: Solver, scaling: np.ndarray, slack: float):
        self.product = product
        self.solver = solver
        self.scaling = scaling
        self.slack = slack

    def images(self, loads: np.ndarray, roughly: bool = False) -> np.ndarray:
        rows = np.ascontiguousarray(loads.reshape(len(loads), -1).T)
        solved = self.solver.solve(rows, rtol=1e-3 if roughly else 1e-9)
        return np.ascontiguousarray(solved.T).reshape(loads.shape)

    def riesz_vectors(self, images: np.ndarray) -> np.ndarray:
        return images.copy()

    def products(self, loads: np.ndarray, images: np.ndarray, other_images: np.ndarray) -> np.ndarray:
        return dots(loads, other_images)

    def enclose(self, loads: np.ndarray, images: np.ndarray) -> list[list[Interval]]:
        # For any w, r·w/‖w‖ ≤ ‖r‖_* ≤ ‖w‖ + ‖r − X w‖_*.
        weighted = (self.product @ images.reshape(len(images), -1)).reshape(images.shape)
        left = self.scaling[:, None, None] * (loads - weighted)
        sizes = np.sqrt(np.maximum(dots(images, weighted), 0.0))
        lower = np.maximum(dots(loads, images), 0.0) / np.where(sizes > 0, sizes, np.inf) * (1 - self.slack)
        upper = sizes * (1 + self.slack) + np.sqrt(dots(left, left))
        return [list(map(Interval, *ends)) for ends in zip(lower.T.tolist(), upper.T.tolist(), strict=True)]


def factors_of(operators: Operators, solver_type: SolverType, least_eigenvalue: float) -> Factors | None:
    """Return the factors of X ≥ least_eigenvalue·diag(X), unless they are large, inexact or unwanted."""
    product = operators.product
    dimension = operators.space.dimension
    if operators.size > ALWAYS_FACTORED and (
        operators.size > SUPERLU_UP_TO[dimension] or not solver_type(product, True, dimension, None).direct
    ):
        return None
    with suppress(MemoryError):
        factors = Factors(product, least_eigenvalue)
        return factors if factors.slack < LARGEST_SLACK else None
    return None


def dual_norms_of(
    operators: Operators, factors: Factors | None, solver_type: SolverType, scaling: np.ndarray, slack: float
) -> DualNorms:
    """Return the quickest sound way to a problem's dual norms.

    ‖r‖_* ≤ ‖scaling·r‖₂ for every load r, and `slack` is the relative error of a computed norm √(wᵀX w).
    """
    if factors is not None:
        return _ByFactors(factors)
    solver = solver_type(operators.product, True, operators.space.dimension, operators.space.smooth_modes())
    return _BySolver(operators.product, solver, scaling, slack)
