"""The Newton system as one block matrix, solved roughly by GMRES with multigrid.

The state and the adjoint of a node form one 2 × 2 block, which the smoother inverts as a whole. So it does
not matter whether A or the coupling by H and M is the larger there, and the steps hardly grow as α falls.
"""

import math
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.sparse import bsr_array, csr_array

from rbocp.control.law import Derivative
from rbocp.errors import ConvergenceError
from rbocp.full.distribution import Distribution
from rbocp.full.levels import Levels
from rbocp.parallel import from_all, meet

# The relative accuracy of a solve. A rougher one takes more Newton steps, and a finer one no fewer.
FORCING = 3e-3
RESTART = 100
MAX_ITERATIONS = 200


def _in_corner(rows: csr_array, i: int, j: int) -> bsr_array:
    """Return the matrix of 2 × 2 blocks that has these entries at the place (i, j) of each block."""
    blocks = np.zeros((rows.nnz, 2, 2))
    blocks[:, i, j] = rows.data
    return bsr_array((blocks, rows.indices, rows.indptr), shape=(2 * rows.shape[0], 2 * rows.shape[1]))


class BlockMultigrid:
    """Solves with [[A, H], [−M, Aᵀ]]. All methods are collective.

    `A` and `M` map local states to local loads. The preconditioner has only the sparse part of H.
    """

    def __init__(self, distribution: Distribution, gamg: Any, A: csr_array, M: csr_array) -> None:
        self.distribution = distribution
        self.levels = Levels(distribution, gamg)
        a, transposed, m = (self.levels.project(matrix) for matrix in (A, csr_array(A.T), M))
        self._largest_of_m = self._largest(m[0])
        self._without_h = [
            _in_corner(a[k], 0, 0) + _in_corner(transposed[k], 1, 1) + _in_corner(-m[k], 1, 0)
            for k in range(len(a))
        ]
        self._objects: list[Any] = []  # those of PETSc that belong to one H

    def _largest(self, rows: csr_array) -> float:
        """Return the size of a matrix's largest entry on any rank."""
        return max(from_all(self.distribution.comm, float(np.abs(rows.data).max(initial=0.0))))

    def linearize(self, H: Derivative) -> None:
        """Take a new derivative of the control law."""
        comm = self.distribution.comm
        terms = [c * matrix.tocsr() for c, matrix in H.matrices]
        sparse = sum(terms[1:], terms[0])
        sparse = sparse.copy()  # Its pattern may be shared.
        sparse.eliminate_zeros()
        slopes = self.levels.project(sparse)
        # With the adjoint in this unit H is as large as M, and GMRES weighs both unknowns alike.
        h = self._largest(slopes[0])
        self.balance = math.sqrt(self._largest_of_m / h) if h else self._largest_of_m
        self._release()
        mats = []
        for without_h, slope in zip(self._without_h, slopes, strict=True):
            blocks = without_h + _in_corner(self.balance * slope, 0, 1)
            blocks.data[:, 1, 0] /= self.balance
            csr = blocks.indptr.astype(PETSc.IntType), blocks.indices.astype(PETSc.IntType), blocks.data
            meet(comm)
            mats.append(PETSc.Mat().createBAIJ((blocks.shape, blocks.shape), 2, csr=csr, comm=comm))
        self._objects += mats
        self.ksp = self._create(self._with_factors(mats[0], H) if H.factors else mats[0], mats)
        self.x, self.b = mats[0].createVecs()
        self._objects += [self.ksp, self.x, self.b]

    def _with_factors(self, mat: Any, H: Derivative) -> Any:
        """Return the block matrix with the part of H that has a low rank, as `mat` + U Vᵀ."""
        distribution = self.distribution
        rows = np.array([distribution.summed(row) for _, factors in H.factors for row in factors])
        rows = rows.reshape(len(rows), distribution.owned) * self.levels.scaling
        weights = self.balance * np.concatenate([np.full(len(factors), c) for c, factors in H.factors])
        meet(distribution.comm)
        sizes = (2 * distribution.owned, None), (None, len(rows))
        U, V = (PETSc.Mat().createDense(sizes, comm=distribution.comm).setUp() for _ in range(2))
        U.getDenseArray()[0::2] = rows.T * weights
        V.getDenseArray()[1::2] = rows.T
        U.assemble()
        V.assemble()
        whole = PETSc.Mat().createLRC(mat, U, None, V)
        self._objects += [U, V, whole]
        return whole

    def _create(self, whole: Any, mats: list[Any]) -> Any:
        """Return GMRES for a matrix, with a V-cycle on `mats`, which go from the finest level down."""
        ksp = PETSc.KSP().create(self.distribution.comm)
        ksp.setOptionsPrefix("rbocp_block_")
        ksp.setOperators(whole, mats[0])
        ksp.setType("gmres")
        ksp.setGMRESRestart(RESTART)
        ksp.setTolerances(rtol=FORCING, atol=0.0, max_it=MAX_ITERATIONS)
        pc = ksp.getPC()
        pc.setType("mg")
        pc.setUseAmat(False)
        pc.setMGLevels(len(mats))
        for level, mat in enumerate(reversed(mats)):
            smoother = pc.getMGSmoother(level)
            smoother.setOperators(mat)
            smoother.setType("richardson" if level else "preonly")
            smoother.setTolerances(max_it=1)
            # These are an incomplete factorization of each rank's part, and a complete one of the whole.
            smoother.getPC().setType("bjacobi" if level else "redundant")
            if level:
                pc.setMGInterpolation(level, self.levels.pair_interpolations[-level])
            self._objects.append(smoother)
        ksp.setFromOptions()
        return ksp

    def solve(self, state_load: np.ndarray, adjoint_load: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return δy and δp for the local right-hand sides of the state's and the adjoint's equation."""
        distribution, scaling = self.distribution, self.levels.scaling
        self.b.array[0::2] = scaling * distribution.summed(state_load)
        self.b.array[1::2] = scaling * distribution.summed(adjoint_load) / self.balance
        meet(distribution.comm)
        self.ksp.solve(self.b, self.x)
        if (reason := self.ksp.getConvergedReason()) < 0:
            raise ConvergenceError(f"multigrid did not solve the block system (PETSc reason {reason})")
        dy, dp = scaling * self.x.array[0::2], self.balance * scaling * self.x.array[1::2]
        return distribution.spread(dy), distribution.spread(dp)

    def _release(self) -> None:
        """Free the PETSc objects that belong to the last H."""
        while self._objects:
            self._objects.pop().destroy()

    def destroy(self) -> None:
        """Free all PETSc objects."""
        self._release()
        self.levels.destroy()
