"""Enclose dual norms ‖r‖_* = √(rᵀX⁻¹r), with the solver's own error accounted for."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from rbocp.certificates.certificate import Interval
from rbocp.certificates.solvers import Solver, SolverType, factorize
from rbocp.control.jit import kernel
from rbocp.control.law import EPSILON
from rbocp.discrete.operators import Operators

# By the mesh's dimension, up to how many unknowns a norm comes from one triangular solve.
TRIANGULAR_UP_TO = {1: 30_000, 2: 30_000, 3: 8000}


@kernel
def _squared_norms(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    pivots: np.ndarray,
    order: np.ndarray,
    pair: np.ndarray,
) -> tuple[float, float]:
    """Return Σ (L⁻¹r)_i² / D_i for both rows r of `pair`, in one pass over the columns of L."""
    z = np.empty((len(pivots), 2))
    for i in range(len(pivots)):
        z[i, 0] = pair[0, order[i]]
        z[i, 1] = pair[1, order[i]]
    first = second = 0.0
    for j in range(len(pivots)):
        a = z[j, 0]
        b = z[j, 1]
        for entry in range(np.uint64(indptr[j]), np.uint64(indptr[j + 1])):
            row = np.uint32(indices[entry])
            z[row, 0] -= data[entry] * a
            z[row, 1] -= data[entry] * b
        first += a * a / pivots[j]
        second += b * b / pivots[j]
    return first, second


class _TriangularNorms:
    """Dual norms by half a solve: with X = L D Lᵀ, ‖r‖_*² = Σ (L⁻¹r)_i² / D_i."""

    def __init__(self, product: scipy.sparse.csr_array, least_eigenvalue: float) -> None:
        lu = factorize(product)
        lower = scipy.sparse.tril(lu.L, -1, format="csc")
        pivots = lu.U.diagonal()
        self.factors = (lower.indptr, lower.indices, lower.data, pivots, np.argsort(lu.perm_c))
        # The relative error of a norm: a factorization with m entries per row is exact for a matrix within
        # about m² ulps of the diagonal, and so is a substitution.
        m = np.diff(lower.indptr).max() + np.bincount(lower.indices, minlength=1).max() + 2
        regular = pivots.min() > 0 and np.array_equal(lu.perm_r, lu.perm_c)
        self.slack = 1e-12 + 4 * float(m) ** 2 * EPSILON / least_eigenvalue if regular else np.inf

    def __call__(self, vectors: np.ndarray) -> list[Interval]:
        pairs = (_squared_norms(*self.factors, vectors[i : i + 2]) for i in range(0, len(vectors), 2))
        norms = [square**0.5 for pair in pairs for square in pair]
        return [Interval(norm * (1 - self.slack), norm * (1 + self.slack)) for norm in norms]


@dataclass(eq=False)
class DualNorms:
    """The dual norms of one problem. It factors X on first use."""

    operators: Operators
    solver_type: SolverType
    least_eigenvalue: float  # λ, with X ≥ λ diag(X)
    rounding: float  # the relative error of a sum over a row

    @cached_property
    def riesz(self) -> Solver:
        """The solver for X, which turns a residual into its Riesz representative."""
        return self.solver_type(self.operators.product, True, self.operators.space.dimension)

    @cached_property
    def _triangular(self) -> _TriangularNorms | None:
        """The quicker way, if the problem is small and well enough conditioned."""
        if self.operators.size > TRIANGULAR_UP_TO[self.operators.space.dimension]:
            return None
        norms = _TriangularNorms(self.operators.product, self.least_eigenvalue)
        return norms if norms.slack < 1e-4 else None

    @cached_property
    def _scaling(self) -> np.ndarray:
        """The diagonal matrix (λ diag(X))^(−1/2), for which ‖r‖_* ≤ ‖scaling·r‖₂."""
        return 1 / np.sqrt(self.least_eigenvalue * self.operators.product.diagonal())

    def rough(self, vector: np.ndarray) -> float:
        """Bound a dual norm from above with no solve. That overstates it, so it is for tiny vectors."""
        scaled = self._scaling * vector
        return math.sqrt(scaled @ scaled)

    def __call__(self, vectors: np.ndarray) -> list[Interval]:
        """Enclose ‖r‖_* for each row r, of which there is an even number."""
        if self._triangular is not None:
            return self._triangular(vectors)
        # For any w, r·w/‖w‖ ≤ ‖r‖_* ≤ ‖w‖ + ‖r − X w‖_*.
        slack = 1e-12 + self.rounding / self.least_eigenvalue
        norms = []
        for r, w in zip(vectors, self.riesz.solve(vectors, rtol=1e-9), strict=True):
            weighted = self.operators.product @ w
            size = math.sqrt(max(w @ weighted, 0.0))
            lower = max(float(r @ w) / size * (1 - slack), 0.0) if size else 0.0
            norms.append(Interval(lower, size * (1 + slack) + self.rough(r - weighted)))
        return norms
