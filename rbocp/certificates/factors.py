"""The factors X = L D Lᵀ of the inner product, with triangular solves for several vectors at once.

Half a solve, s = D^(−1/2) L⁻¹ r, turns the dual norm of a load r into the Euclidean norm of s. The other half
turns s into the Riesz vector X⁻¹r, and white noise into a draw from N(0, X⁻¹).
"""

import math

import numpy as np
import scipy.sparse

from rbocp.certificates.lanes import Lanes, get, per_vector, put, zero
from rbocp.certificates.solvers import factorize
from rbocp.control.jit import kernel
from rbocp.control.law import EPSILON

Array = np.ndarray


@kernel
def _forward(
    lanes: Lanes, columns: tuple[Array, Array, Array], scales: Array, order: Array, r: Array
) -> Array:
    """Return D^(−1/2) L⁻¹ r. `columns` are those of L below its diagonal, in the CSC format."""
    indptr, rows, values = columns
    s = np.empty_like(r)
    for i in range(len(r)):
        put(s, i, get(r, order[i], lanes))
    for j in range(len(r)):
        solved = get(s, j, lanes)
        for entry in range(indptr[j], indptr[j + 1]):
            put(s, rows[entry], get(s, rows[entry], lanes) - values[entry] * solved)
        put(s, j, scales[j] * solved)
    return s


@kernel
def _backward(
    lanes: Lanes, columns: tuple[Array, Array, Array], scales: Array, order: Array, s: Array
) -> Array:
    """Return L⁻ᵀ D^(−1/2) s."""
    indptr, rows, values = columns
    one = np.uint64(1)
    z = np.empty_like(s)
    for j in range(len(s) - 1, -1, -1):
        # Two sums, so that an addition need not wait for the one before.
        first = scales[j] * get(s, j, lanes)
        second = zero(lanes)
        entry = indptr[j + 1]
        while entry > indptr[j] + one:
            entry -= one + one
            second -= values[entry + one] * get(z, rows[entry + one], lanes)
            first -= values[entry] * get(z, rows[entry], lanes)
        if entry > indptr[j]:
            second -= values[entry - one] * get(z, rows[entry - one], lanes)
        put(z, j, first + second)
    result = np.empty_like(s)
    for i in range(len(s)):
        put(result, order[i], get(z, i, lanes))
    return result


@kernel
def _drop_diagonal(indptr: Array, rows: Array, values: Array) -> tuple[Array, Array, Array]:
    """Return the entries below the diagonal of a CSC matrix, in the memory of its `rows` and `values`."""
    starts = np.zeros(len(indptr), np.uint64)
    count = 0
    for j in range(len(indptr) - 1):
        for entry in range(indptr[j], indptr[j + 1]):
            if rows[entry] > j:
                rows[count] = rows[entry]
                values[count] = values[entry]
                count += 1
        starts[j + 1] = count
    return starts, rows[:count], values[:count]


@kernel
def _growth(columns: tuple[Array, Array, Array], pivots: Array, weights: Array) -> tuple[float, int]:
    """Return the largest row sum of |L| D |L|ᵀ, scaled by `weights` on both sides, and L's longest line."""
    indptr, rows, values = columns
    sums = np.zeros(len(pivots))
    lengths = np.zeros(len(pivots), np.int64)
    longest = 0
    for j in range(len(pivots)):
        column = weights[j]
        for entry in range(indptr[j], indptr[j + 1]):
            column += abs(values[entry]) * weights[rows[entry]]
        sums[j] += pivots[j] * column
        for entry in range(indptr[j], indptr[j + 1]):
            sums[rows[entry]] += abs(values[entry]) * pivots[j] * column
            lengths[rows[entry]] += 1
        longest = max(longest, lengths[j], np.int64(indptr[j + 1] - indptr[j]))
    return (sums * weights).max(), longest


class Factors:
    """SuperLU's factors of X, given a λ with X ≥ λ diag(X). Vectors are arrays of pairs, as in lanes.py.

    Both halves of a solve are exact for a matrix whose norms differ from those of X by at most the share
    `slack`. Of that, `substitution_error` depends on the vector. docs/proofs.md derives both.
    """

    def __init__(self, product: scipy.sparse.csr_array, least_eigenvalue: float) -> None:
        lu = factorize(product)
        lower = lu.L
        pivots = lu.U.diagonal()
        regular = pivots.min() > 0 and np.array_equal(lu.perm_r, lu.perm_c)
        order = np.argsort(lu.perm_c).astype(np.uint32)
        del lu
        columns = _drop_diagonal(lower.indptr, lower.indices.astype(np.uint32), lower.data)
        self._arrays = (columns, np.abs(pivots) ** -0.5, order)
        growth, longest = _growth(columns, pivots, product.diagonal()[order] ** -0.5)
        backward_error = (longest + 4) * EPSILON / 2 * growth / least_eigenvalue
        size = len(pivots)
        slack = 1e-12 + size * EPSILON + (5 + 2 * math.log2(size)) * backward_error
        self.substitution_error = backward_error * math.sqrt(least_eigenvalue / growth)
        self.slack = slack if regular else math.inf

    def whiten(self, loads: Array) -> Array:
        """Return D^(−1/2) L⁻¹ times each load."""
        return _forward(per_vector(loads), *self._arrays, loads)

    def colour(self, white: Array) -> Array:
        """Return L⁻ᵀ D^(−1/2) times each vector, which is the transpose of `whiten`."""
        return _backward(per_vector(white), *self._arrays, white)
