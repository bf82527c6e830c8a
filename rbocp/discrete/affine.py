"""Vectors and sparse matrices of the form Σ θ_q(μ) term_q. Calling one with θ evaluates that sum."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse

from rbocp.control.archive import Reader
from rbocp.control.jit import kernel
from rbocp.control.law import EPSILON

# Of a form, once it is separated.
MAX_TERMS = 500


@dataclass(frozen=True)
class AffineArray:
    """A number, a vector or a dense matrix that depends on μ."""

    thetas: np.ndarray  # per term, the index of its coefficient in θ
    terms: np.ndarray  # [term, ...]

    def __call__(self, theta: np.ndarray) -> np.ndarray:
        """Return the sum for these coefficients."""
        if self.terms.ndim <= 2:
            return theta[self.thetas].dot(self.terms)
        count, rows, columns = self.terms.shape
        return theta[self.thetas].dot(self.terms.reshape(count, rows * columns)).reshape(rows, columns)

    def magnitude(self, theta: np.ndarray) -> np.ndarray:
        """Return Σ |θ_q| |term_q|, the scale of the sum's round-off."""
        return np.abs(theta[self.thetas]) @ np.abs(self.terms)

    def paired(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return leftᵀ term right for each term of a matrix."""
        count, rows, columns = self.terms.shape
        return self.terms.reshape(count * rows, columns).dot(right).reshape(count, rows).dot(left)

    @classmethod
    def read(cls, reader: Reader, *shape: int | None) -> Self:
        """Read it from a model file, with terms of this shape."""
        thetas = reader.indices("thetas", "thetas", None)
        return cls(thetas, reader.floats("terms", len(thetas), *shape))


@kernel
def _products(
    indptr: np.ndarray,
    indices: np.ndarray,
    terms: np.ndarray,
    theta: np.ndarray,
    x: np.ndarray,
    z: np.ndarray,
) -> np.ndarray:
    """Do the work of `AffineMatrix.products`."""
    values = np.zeros(len(indices))
    sizes = np.zeros(len(indices))
    for q in range(len(theta)):
        for e in range(len(indices)):
            values[e] += theta[q] * terms[q, e]
            sizes[e] += abs(theta[q] * terms[q, e])
    result = np.zeros((4 if len(z) else 2, len(x)))
    for i in range(len(x)):
        product = size = 0.0
        entry = np.uint32(indptr[i])
        end = np.uint32(indptr[i + 1])
        # A while loop is not vectorized, which for rows this short is faster.
        while entry < end:
            j = np.uint32(indices[entry])
            product += values[entry] * x[j]
            size += sizes[entry] * abs(x[j])
            if len(z):
                result[2, j] += values[entry] * z[i]
                result[3, j] += sizes[entry] * abs(z[i])
            entry += np.uint32(1)
        result[0, i] = product
        result[1, i] = size
    return result


def is_symmetric(matrix: scipy.sparse.csr_array) -> bool:
    """Tell whether a matrix is symmetric up to round-off. The smaller of its two rows judges each pair."""
    sizes = (abs(matrix) + abs(matrix.T)).sum(axis=1)
    skew = (matrix - matrix.T).tocoo()
    return bool((np.abs(skew.data) <= 2 * EPSILON * np.minimum(sizes[skew.row], sizes[skew.col])).all())


@dataclass(frozen=True)
class AffineMatrix:
    """A square sparse matrix that depends on μ. Its terms share one CSR pattern."""

    thetas: np.ndarray  # per term, the index of its coefficient in θ
    terms: np.ndarray  # [term, entry]
    indices: np.ndarray
    indptr: np.ndarray

    @classmethod
    def of(cls, thetas: np.ndarray, matrices: list[scipy.sparse.csr_array], size: int) -> Self:
        """Put matrices on one pattern, which is symmetric and has the diagonal, as factorizations want it."""
        symmetric = (abs(matrix) + abs(matrix.T) for matrix in matrices)
        pattern = sum(symmetric, scipy.sparse.eye_array(size)).tocsr()
        pattern.eliminate_zeros()
        pattern.sort_indices()
        rows = np.repeat(np.arange(size), np.diff(pattern.indptr))
        terms = np.array([matrix[rows, pattern.indices] for matrix in matrices]).reshape(-1, pattern.nnz)
        return cls(thetas, terms, pattern.indices.astype(np.int32), pattern.indptr.astype(np.int32))

    def _matrix(self, data: np.ndarray) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array((data, self.indices, self.indptr), shape=(len(self.indptr) - 1,) * 2)

    def __call__(self, theta: np.ndarray) -> scipy.sparse.csr_array:
        """Return the sum for these coefficients."""
        return self._matrix(theta[self.thetas] @ self.terms)

    def matrices(self) -> list[scipy.sparse.csr_array]:
        """Return the terms as SciPy matrices."""
        return [self._matrix(data) for data in self.terms]

    def paired(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return leftᵀ term right for each term."""
        return np.array([left @ (matrix @ right) for matrix in self.matrices()])

    def is_symmetric(self) -> bool:
        """Tell whether every term is symmetric up to round-off."""
        return all(is_symmetric(matrix) for matrix in self.matrices())

    @cached_property
    def rounding(self) -> float:
        """The error of `products`, entry by entry and in any order of summation, as a share of |A| |x|.

        A summand is rounded once for each term that is not zero in its entry, and once for each entry in its
        row. Columns are as long as rows, since the pattern is symmetric.
        """
        terms = np.count_nonzero(self.terms, axis=0)
        return float(terms.max(initial=0) + np.diff(self.indptr).max(initial=0)) * EPSILON / 2

    def products(self, theta: np.ndarray, x: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Return the rows A x, |A| |x|, Aᵀz and |A|ᵀ|z|, from one pass, where |A| = Σ |θ_q| |A_q|.

        An empty z skips the last two.
        """
        return _products(self.indptr, self.indices, self.terms, theta[self.thetas], x, z)

    @classmethod
    def read(cls, reader: Reader, size: int) -> Self:
        """Read it from a model file. Check that it has the pattern of `of`, on which solvers rely."""
        thetas = reader.indices("thetas", "thetas", None)
        indices = reader.indices("indices", size, None)
        terms = reader.floats("terms", len(thetas), len(indices))
        indptr = reader.offsets("indptr", size, len(indices))
        reader.require(len(thetas) <= MAX_TERMS, "terms", f"has more than the limit of {MAX_TERMS} terms")
        rows = np.repeat(np.arange(size), np.diff(indptr))
        places = rows * size + indices
        mirrored = np.sort(indices.astype(np.int64) * size + rows)
        reader.require(
            (np.diff(places) > 0).all() and (rows == indices).sum() == size and (places == mirrored).all(),
            "indices",
            "is not a sorted, symmetric pattern with a diagonal",
        )
        return cls(thetas, terms, indices, indptr)
