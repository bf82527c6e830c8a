"""Reduce the definiteness of a large matrix to that of small blocks and of one coarse matrix.

Let R copy the unknowns into the subdomains, and let S ≥ RᵀS̃R with a block diagonal S̃. Give each average c
over a face a variable z, and add ρ (cᵀu − z)² on both of its sides. That adds nothing at u = Rx and z = cᵀx,
so S is definite if the sum is. Its Cholesky factorization takes one block at a time, and leaves a coarse
matrix in z. The converse is false, so a failure proves nothing. See docs/proofs.md.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy.linalg
import scipy.sparse

from rbocp.control.law import EPSILON
from rbocp.forms.subdomains import Subdomains
from rbocp.full.dominance import Matrix

# ρ, for a unit diagonal and an average of unit length. More gains little, and adds round-off.
PENALTY = 30.0
# The share of the diagonal that is given up for the round-off of a factorization with that penalty.
MARGIN = 1e-11


class Tearing:
    """The proof for one set of subdomains, on one rank.

    The `pieces` of a matrix are a guess at S̃. Whatever they lack is added, so they decide sharpness only.
    """

    def __init__(self, subdomains: Subdomains) -> None:
        self.subdomains = subdomains
        self.unknowns = unknowns = subdomains.unknowns
        self.owners = subdomains.owners
        self.counts = np.bincount(unknowns)
        self.zero = Matrix((len(unknowns),) * 2)
        self._gather = Matrix((np.ones(len(unknowns)), (unknowns, np.arange(len(unknowns)))))  # Rᵀ
        self._keys = self.owners * len(self.counts) + unknowns
        self._starts = np.flatnonzero(np.diff(self.owners, prepend=-1, append=-1))

    def shared(self, diagonal: np.ndarray, weights: np.ndarray | None = None) -> Matrix:
        """Return pieces of a diagonal matrix. The copies share it by their `weights`, or else equally."""
        shares = 1 / self.counts[self.unknowns]
        if weights is not None:
            totals = np.bincount(self.unknowns, weights)[self.unknowns]
            np.divide(weights, totals, out=shares, where=totals > 0)
        return scipy.sparse.diags_array(diagonal[self.unknowns] * shares).tocsr()

    def _spread(self, matrix: Matrix, weights: np.ndarray) -> Matrix:
        """Return S̃ for a symmetric S, from its entries alone. `weights` are those of `shared`.

        S is the diagonal of its row sums, plus −Sᵢⱼ (xᵢ − xⱼ)² for each pair. The subdomains that hold both
        unknowns share that square. If there are none, it is at least −2 max(Sᵢⱼ, 0) (xᵢ² + xⱼ²).
        """
        size = len(self.counts)
        upper = scipy.sparse.triu(matrix, 1, format="coo")
        holders = self._gather[upper.row].tocoo()
        entries, rows = holders.row, holders.col
        wanted = self.owners[rows] * size + upper.col[entries]
        columns = np.minimum(self._keys.searchsorted(wanted), len(self._keys) - 1)
        found = self._keys[columns] == wanted
        entries = entries[found]
        counts = np.bincount(entries, minlength=upper.nnz)
        half = Matrix((upper.data[entries] / counts[entries], (rows[found], columns[found])), self.zero.shape)
        beside = half + half.T
        lost = 2 * np.maximum(upper.data, 0) * (counts == 0)
        sums = matrix.sum(axis=1) - np.bincount(upper.row, lost, size) - np.bincount(upper.col, lost, size)
        sums -= 8 * EPSILON * (np.diff(matrix.indptr) + self.counts) * abs(matrix).sum(axis=1)
        return beside + (self.shared(sums, weights) - scipy.sparse.diags_array(beside.sum(axis=1)))

    def torn(self, matrix: Matrix, pieces: Matrix) -> Matrix:
        """Return a symmetric, block diagonal S̃ with RᵀS̃R ≤ S, for the symmetric part S of a matrix."""
        entries = ((pieces + pieces.T) / 2).tocoo()
        entries.data[self.owners[entries.row] != self.owners[entries.col]] = 0
        pieces = entries.tocsr()
        rest = matrix - self._gather @ pieces @ self._gather.T
        sizes = abs(pieces).sum(axis=1)
        # The round-off in that product, and in the sums that follow.
        errors = scipy.sparse.diags_array(EPSILON * (self.counts[self.unknowns] / 2 + 3) * sizes)
        # A copy beside a penalty or a stiff material could not bear an equal share of their round-off.
        return (pieces + (self._spread((rest + rest.T).tocsr() / 2, sizes) - errors)).tocsr()

    def _averages(self, torn: Matrix) -> tuple[Matrix, np.ndarray]:
        """Return the averages c as rows on the copies, with one row for each side, and the z of each row."""
        sums, copies, weights = self.subdomains.averages
        # A stiff material must count most, or the soft one beside it would take up any jump. A penalty on the
        # diagonal must not count.
        strengths = abs(torn - scipy.sparse.diags_array(torn.diagonal())).sum(axis=1)
        weights = weights * strengths[copies].min(axis=0)
        count = sums.max(initial=-1) + 1
        sizes = np.bincount(sums, np.abs(weights), count)
        weights = weights / np.where(sizes > 0, sizes, 1.0)[sums]
        places = (np.concatenate([sums, sums + count]), copies.ravel())
        rows = Matrix((np.tile(weights, 2), places), shape=(2 * count, torn.shape[0]))
        kept = np.flatnonzero(np.tile(sizes > 0, 2))
        kept = kept[rows.indices[rows.indptr[kept]].argsort(kind="stable")]
        return rows[kept], np.unique(kept % max(count, 1), return_inverse=True)[1]

    def coarse(self, matrix: Matrix, pieces: Matrix, coupled: bool = True) -> Matrix | None:
        """Return a small matrix whose definiteness implies that of `matrix`, or None if a block fails.

        Unless the blocks are `coupled`, each must be definite by itself, and the small matrix is empty. Then
        no margin is kept, as in `is_definite`.
        """
        torn = self.torn(matrix, pieces)
        diagonal = torn.diagonal()
        if not (diagonal.min() > 0 and np.isfinite(torn.data).all()):
            return None
        averages, variables = self._averages(torn) if coupled else (self.zero[:0], np.zeros(0, int))
        scaling = scipy.sparse.diags_array(diagonal**-0.5)
        torn = (scaling @ torn @ scaling - coupled * MARGIN * scipy.sparse.eye_array(len(diagonal))).tocsr()
        firsts = averages.indices[averages.indptr[:-1]].searchsorted(self._starts)
        averages = averages @ scaling
        lengths = np.sqrt((averages**2).sum(axis=1))
        averages = (scipy.sparse.diags_array(1 / lengths) @ averages).tocsr()
        complements = []
        for (start, stop), (first, last) in zip(pairwise(self._starts), pairwise(firsts), strict=True):
            complement = _eliminated(
                torn[start:stop, start:stop].toarray(), averages[first:last, start:stop].toarray()
            )
            if complement is None:
                return None
            complements.append(scipy.sparse.coo_array(complement))
        if not len(variables):
            return Matrix((0, 0))
        # The blocks have z / length in the place of z.
        spread = Matrix((1 / lengths, (np.arange(len(variables)), variables)))
        return (spread.T @ scipy.sparse.block_diag(complements, format="csr") @ spread).tocsr()


def _eliminated(block: np.ndarray, averages: np.ndarray) -> np.ndarray | None:
    """Return the Schur complement in z of uᵀ block u + ρ |averages u − z|², if that is definite in u."""
    block = block.T  # It is symmetric, and LAPACK works in place on this layout.
    if len(averages):
        block = scipy.linalg.blas.dsyrk(PENALTY, averages.T, beta=1.0, c=block, lower=True, overwrite_c=True)
    factor, failed = scipy.linalg.lapack.dpotrf(block, lower=True, clean=False, overwrite_a=True)
    if failed or not np.isfinite(factor.diagonal()).all():
        return None
    solved = scipy.linalg.solve_triangular(factor, PENALTY * averages.T, lower=True, check_finite=False)
    complement = (PENALTY - MARGIN) * np.eye(len(averages)) - solved.T @ solved
    return complement if np.isfinite(complement).all() else None


@dataclass(frozen=True)
class Pieces:
    """The pieces of a problem's matrices. Those of terms are in the order of a `Comparison`'s factors."""

    tearing: Tearing
    product: Matrix
    terms: dict[str, list[Matrix]]  # for "stiffness" and "observation"
