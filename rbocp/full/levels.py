"""The coarse spaces that GAMG has found for A, put to use for other matrices."""

from typing import Any

import numpy as np
import scipy.sparse
from petsc4py import PETSc
from scipy.sparse import csr_array

from rbocp.full.distribution import Distribution
from rbocp.full.multigrid import rows_of
from rbocp.parallel import from_all, meet

# A level with at most this many unknowns is cheap to factor, so none below it is used.
COARSEST = 500


class Levels:
    """The levels of a GAMG that is set up, from the finest down. All methods are collective.

    On the finest, an unknown is a nodal value divided by `scaling`. That takes out all units and any penalty.
    """

    def __init__(self, distribution: Distribution, gamg: Any) -> None:
        self.comm = distribution.comm
        size = distribution.layout.size
        scaling = distribution.operators.product_diagonal[distribution.local] ** -0.5
        self.scaling = scaling[: distribution.owned]
        # The ranks' local vectors, one after the other, count as a level above the finest.
        sizes = from_all(self.comm, size)
        self._first, self._all = sum(sizes[: self.comm.rank]), sum(sizes)
        entries = scaling, distribution.places[distribution.local], np.arange(size + 1)
        spreading = csr_array(entries, shape=(size, distribution.operators.size))
        # Per level, the map to the one above it.
        self._maps = [self._matrix(spreading, distribution.owned)]
        # The same between the levels proper, for two unknowns that lie side by side.
        self.pair_interpolations = []
        for level in range(gamg.getMGLevels() - 1, 0, -1):
            interpolation = gamg.getMGInterpolation(level)
            if interpolation.getSize()[0] <= COARSEST:
                break
            rows, columns = rows_of(interpolation), interpolation.getLocalSize()[1]
            if len(self._maps) == 1:
                rows.data /= self.scaling.repeat(np.diff(rows.indptr))
            self._maps.append(self._matrix(rows, columns))
            pairs = scipy.sparse.kron(rows, scipy.sparse.eye_array(2), format="csr")
            self.pair_interpolations.append(self._matrix(pairs, 2 * columns))

    def _matrix(self, rows: csr_array, columns: int) -> Any:
        """Return a PETSc matrix with these rows on this rank, which owns so many of its columns."""
        rows = rows if rows.has_sorted_indices else rows.sorted_indices()
        csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
        meet(self.comm)
        sizes = (rows.shape[0], None), (columns, rows.shape[1])
        return PETSc.Mat().createAIJ(sizes, csr=csr, comm=self.comm)

    def project(self, local: csr_array) -> list[csr_array]:
        """Return this rank's rows, on each level, of a map from local states to local loads."""
        size = local.shape[0]
        shifted = csr_array((local.data, local.indices + self._first, local.indptr), shape=(size, self._all))
        mat = self._matrix(shifted, size)
        levels = []
        for interpolation in self._maps:
            meet(self.comm)
            finer, mat = mat, mat.ptap(interpolation)
            finer.destroy()
            levels.append(rows_of(mat))
        mat.destroy()
        return levels

    def destroy(self) -> None:
        """Free the PETSc objects."""
        for mat in (*self._maps, *self.pair_interpolations):
            mat.destroy()
