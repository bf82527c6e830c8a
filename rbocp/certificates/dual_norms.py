"""Dual norms by half a solve: with X = L D Lᵀ, ‖r‖_*² = Σ (L⁻¹r)_i² / D_i, for both residuals in one pass."""

from __future__ import annotations

import numpy as np
import scipy.sparse

from rbocp.certificates.solvers import factorize
from rbocp.control.jit import kernel
from rbocp.control.law import EPSILON


@kernel
def _squares(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    pivots: np.ndarray,
    order: np.ndarray,
    pair: np.ndarray,
) -> tuple[float, float]:
    z, first, second = np.empty((len(pivots), 2)), 0.0, 0.0
    for i in range(len(pivots)):
        z[i, 0], z[i, 1] = pair[0, order[i]], pair[1, order[i]]
    for j in range(len(pivots)):
        a, b = z[j, 0], z[j, 1]
        for entry in range(np.uint64(indptr[j]), np.uint64(indptr[j + 1])):
            row = np.uint32(indices[entry])
            z[row, 0] -= data[entry] * a
            z[row, 1] -= data[entry] * b
        first += a * a / pivots[j]
        second += b * b / pivots[j]
    return first, second


class HalfSolver:
    def __init__(self, product: scipy.sparse.csr_array, least_eigenvalue: float) -> None:
        """`least_eigenvalue` is that of the matrix against its diagonal."""
        lu = factorize(product)
        lower, pivots = scipy.sparse.tril(lu.L, -1, format="csc"), lu.U.diagonal()
        self.factors = lower.indptr, lower.indices, lower.data, pivots, np.argsort(lu.perm_c)
        # The relative error of a norm: a factorization with m entries per row is exact for a matrix within
        # about m² ulps of the diagonal, and so is a substitution.
        row = np.diff(lower.indptr).max() + np.bincount(lower.indices, minlength=1).max() + 2
        regular = pivots.min() > 0 and np.array_equal(lu.perm_r, lu.perm_c)
        self.slack = 1e-12 + 4 * float(row) ** 2 * EPSILON / least_eigenvalue if regular else np.inf

    def norms(self, vectors: np.ndarray) -> list[float]:
        """For an even number of rows."""
        return [
            square**0.5
            for i in range(0, len(vectors), 2)
            for square in _squares(*self.factors, vectors[i : i + 2])
        ]
