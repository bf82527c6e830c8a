"""Vectors and sparse matrices of the form Σ θ_q(μ) term_q + rest(μ). Calling one with θ evaluates that sum.

The *rest* holds what does not separate. Most problems have none.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse

from rbocp.control.archive import Reader
from rbocp.control.jit import kernel
from rbocp.control.law import EPSILON
from rbocp.pointwise.coefficient import Coefficient
from rbocp.pointwise.terms import ExactRest, Rest

# Of a form, once it is separated.
MAX_TERMS = 500


@dataclass(frozen=True)
class AffineArray:
    """A number, a vector or a dense matrix that depends on μ."""

    thetas: np.ndarray  # per term, the index of its coefficient in θ
    terms: np.ndarray  # [term, ...]
    rest: Rest | None = None

    def __call__(self, theta: np.ndarray) -> np.ndarray:
        """Return the sum for these coefficients."""
        return self.separable(theta) if self.rest is None else self.separable(theta) + self.rest(theta)

    def separable(self, theta: np.ndarray) -> np.ndarray:
        """Return the sum without the rest."""
        if self.terms.ndim <= 2:
            return theta[self.thetas].dot(self.terms)
        count, rows, columns = self.terms.shape
        return theta[self.thetas].dot(self.terms.reshape(count, rows * columns)).reshape(rows, columns)

    def many(self, thetas: np.ndarray) -> np.ndarray:
        """Return the sum for each row of coefficients."""
        sums = np.tensordot(thetas[:, self.thetas], self.terms, 1)
        return sums if self.rest is None else sums + np.array([self.rest(theta) for theta in thetas])

    def magnitude(self, theta: np.ndarray) -> np.ndarray:
        """Return Σ |θ_q| |term_q| and as much for the rest. That is the scale of the sum's round-off."""
        size = np.abs(theta[self.thetas]) @ np.abs(self.terms)
        return size if self.rest is None else size + self.rest.magnitude(theta)

    def add_partials(self, partials: np.ndarray, theta: np.ndarray, *factors: np.ndarray) -> None:
        """Add the derivatives by each entry of θ of left·A right, of left·vector, or of factor · number."""
        weights = np.outer(*factors) if len(factors) == 2 else factors[0]
        np.add.at(
            partials, self.thetas, self.terms.reshape(len(self.thetas), weights.size).dot(weights.ravel())
        )
        if self.rest is not None:
            self.rest.add_partials(partials, theta, weights)

    def arrays(self) -> dict[str, np.ndarray]:
        """Return what the model file stores, apart from the rest."""
        return {"thetas": self.thetas, "terms": self.terms}

    @classmethod
    def read(cls, reader: Reader, *shape: int | None) -> Self:
        """Read it from a model file, with terms of this shape."""
        thetas = reader.indices("thetas", "thetas", None)
        return cls(thetas, reader.floats("terms", len(thetas), *shape))


@kernel
def _products(
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    sizes: np.ndarray,
    x: np.ndarray,
    z: np.ndarray,
) -> np.ndarray:
    """Do the work of `AffineMatrix.products`, given the entries of A and of |A|."""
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


@kernel
def _summed(
    starts: np.ndarray, entries: np.ndarray, values: np.ndarray, theta: np.ndarray, count: int, absolute: bool
) -> np.ndarray:
    """Return Σ θ_q term_q, or with `absolute` Σ |θ_q term_q|, from the CSR arrays of the terms."""
    result = np.zeros(count)
    for q in range(len(theta)):
        for place in range(np.uint64(starts[q]), np.uint64(starts[q + 1])):
            summand = theta[q] * values[place]
            result[np.uint32(entries[place])] += abs(summand) if absolute else summand
    return result


def is_symmetric(matrix: scipy.sparse.csr_array) -> bool:
    """Tell whether a matrix is symmetric up to round-off. The smaller of its two rows judges each pair."""
    sizes = (abs(matrix) + abs(matrix.T)).sum(axis=1)
    skew = (matrix - matrix.T).tocoo()
    return bool((np.abs(skew.data) <= 2 * EPSILON * np.minimum(sizes[skew.row], sizes[skew.col])).all())


def _compressed(
    values: np.ndarray, entries: np.ndarray, starts: np.ndarray, count: int
) -> scipy.sparse.csr_array:
    """Return terms as [term, entry] among `count` entries, in the one layout that the kernel takes."""
    arrays = (values, entries.astype(np.int32), starts.astype(np.int32))
    return scipy.sparse.csr_array(arrays, shape=(len(starts) - 1, count))


@dataclass(frozen=True)
class AffineMatrix:
    """A square sparse matrix that depends on μ. A term stores only its own part of the CSR pattern."""

    thetas: np.ndarray  # per term, the index of its coefficient in θ
    terms: scipy.sparse.csr_array  # [term, entry of the pattern]
    indices: np.ndarray
    indptr: np.ndarray
    rest: ExactRest | None = None

    @classmethod
    def of(
        cls,
        thetas: np.ndarray,
        matrices: list[scipy.sparse.csr_array],
        size: int,
        further: Sequence[scipy.sparse.sparray] = (),
    ) -> Self:
        """Put matrices on one pattern, which is symmetric and has the diagonal, as factorizations want it.

        It has room for the entries of `further` matrices too.
        """
        pattern = sum(map(abs, [*matrices, *further]), scipy.sparse.eye_array(size, format="csr"))
        pattern = (pattern + pattern.T).tocsr()
        pattern.eliminate_zeros()
        pattern.sort_indices()
        indices = pattern.indices.astype(np.int32)
        empty = cls(
            thetas[:0], scipy.sparse.csr_array((0, pattern.nnz)), indices, pattern.indptr.astype(np.int32)
        )
        entries = [np.zeros(0, int)]
        values = [np.zeros(0)]
        for matrix in matrices:
            term = scipy.sparse.coo_array(matrix.sorted_indices())
            kept = term.data != 0
            entries.append(empty.entries(term.row[kept], term.col[kept]))
            values.append(term.data[kept])
        starts = np.cumsum([len(part) for part in values])
        terms = _compressed(np.concatenate(values), np.concatenate(entries), starts, pattern.nnz)
        return cls(thetas, terms, empty.indices, empty.indptr)

    @property
    def size(self) -> int:
        """The number of rows."""
        return len(self.indptr) - 1

    @property
    def coefficients(self) -> list[Coefficient]:
        """The coefficient of each term of the rest."""
        return [] if self.rest is None else [term.coefficient for term in self.rest.terms]

    @cached_property
    def rows(self) -> np.ndarray:
        """The row of each entry of the pattern."""
        return np.arange(self.size, dtype=np.int32).repeat(np.diff(self.indptr))

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the places of these entries in the pattern, which must have them."""
        keys = self.rows.astype(np.int64) * self.size + self.indices
        return keys.searchsorted(rows.astype(np.int64) * self.size + columns)

    def with_values(self, values: np.ndarray) -> scipy.sparse.csr_array:
        """Return the matrix with these values on the pattern."""
        return scipy.sparse.csr_array((values, self.indices, self.indptr), shape=(self.size, self.size))

    def values(self, theta: np.ndarray, absolute: bool = False) -> np.ndarray:
        """Return the entries of the sum, or with `absolute` the sums of its terms' magnitudes."""
        terms = self.terms
        values = _summed(
            terms.indptr, terms.indices, terms.data, theta[self.thetas], len(self.indices), absolute
        )
        if self.rest is not None:
            values += self.rest.magnitude(theta) if absolute else self.rest(theta)
        return values

    def __call__(self, theta: np.ndarray) -> scipy.sparse.csr_array:
        """Return the sum for these coefficients, on the whole pattern."""
        return self.with_values(self.values(theta))

    def matrices(self) -> list[scipy.sparse.csr_array]:
        """Return the terms, apart from the rest, as SciPy matrices without zeros."""
        return self._matrices

    @cached_property
    def _matrices(self) -> list[scipy.sparse.csr_array]:
        matrices = []
        for start, stop in itertools.pairwise(self.terms.indptr):
            entries = self.terms.indices[start:stop]
            indptr = entries.searchsorted(self.indptr).astype(np.int32)
            arrays = (self.terms.data[start:stop], self.indices[entries], indptr)
            matrices.append(scipy.sparse.csr_array(arrays, shape=(self.size, self.size)))
        return matrices

    def add_partials(self, partials: np.ndarray, theta: np.ndarray, *factors: np.ndarray) -> None:
        """Add the derivatives of left·A right by each entry of θ, given those two factors."""
        left, right = factors
        np.add.at(partials, self.thetas, [left @ (matrix @ right) for matrix in self.matrices()])
        if self.rest is not None:
            self.rest.add_partials(partials, theta, left[self.rows] * right[self.indices])

    def is_symmetric(self) -> bool:
        """Tell whether every term is symmetric up to round-off."""
        return all(map(is_symmetric, self.matrices())) and all(each.symmetric for each in self.coefficients)

    @cached_property
    def rounding(self) -> float:
        """The error of `products`, entry by entry and in any order of summation, as a share of |A| |x|.

        A summand is rounded once for each term that is not zero in its entry, and once for each entry in its
        row. Columns are as long as rows, since the pattern is symmetric. The rest counts as two terms.
        """
        terms = np.bincount(self.terms.indices).max(initial=0) + 2 * (self.rest is not None)
        return float(terms + np.diff(self.indptr).max(initial=0)) * EPSILON / 2

    def products(self, theta: np.ndarray, x: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Return the rows A x, |A| |x|, Aᵀz and |A|ᵀ|z|, from one pass, where |A| = Σ |θ_q| |A_q|.

        An empty z skips the last two.
        """
        return _products(self.indptr, self.indices, self.values(theta), self.values(theta, True), x, z)

    def arrays(self) -> dict[str, np.ndarray]:
        """Return what the model file stores, apart from the rest."""
        return {
            "thetas": self.thetas,
            "indices": self.indices,
            "indptr": self.indptr,
            "starts": self.terms.indptr,
            "entries": self.terms.indices,
            "values": self.terms.data,
        }

    @classmethod
    def read(cls, reader: Reader, size: int) -> Self:
        """Read it from a model file. Check that it has the pattern of `of`, on which solvers rely."""
        thetas = reader.indices("thetas", "thetas", None)
        indices = reader.indices("indices", size, None)
        indptr = reader.offsets("indptr", size, len(indices))
        reader.require(len(thetas) <= MAX_TERMS, "thetas", f"has more than the limit of {MAX_TERMS} terms")
        if reader.version < 3:  # Each term has the whole pattern.
            terms = scipy.sparse.csr_array(reader.floats("terms", len(thetas), len(indices)))
        else:
            terms = reader.sparse("starts", "entries", "values", len(thetas), len(indices))
        rows = np.repeat(np.arange(size), np.diff(indptr))
        places = rows * size + indices
        mirrored = np.sort(indices.astype(np.int64) * size + rows)
        reader.require(
            (np.diff(places) > 0).all() and (rows == indices).sum() == size and (places == mirrored).all(),
            "indices",
            "is not a sorted, symmetric pattern with a diagonal",
        )
        return cls(
            thetas, _compressed(terms.data, terms.indices, terms.indptr, len(indices)), indices, indptr
        )
