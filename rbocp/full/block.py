"""The Newton system as one block matrix, for small α."""

import math
from typing import Any

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from rbocp.control.law import Derivative
from rbocp.errors import ConvergenceError
from rbocp.full.distribution import Distribution
from rbocp.full.solvers import MUMPS_ROOM, parallel_package, set_up, use_factors
from rbocp.parallel import from_all


class BlockSolver:
    """The factors of [[A, H], [−M, Aᵀ]], with the sparse part of H. The subspace makes up for the rest."""

    def __init__(self, distribution: Distribution, theta: np.ndarray, derivative: Derivative) -> None:
        self.distribution = distribution
        places = distribution.places[distribution.local]
        # Scaling by the diagonal of X, and making H as large as M, takes out all units and any penalty.
        self.scaling = distribution.operators.product_diagonal[distribution.local] ** -0.5

        def scaled(matrix: Any) -> scipy.sparse.coo_array:
            block = scipy.sparse.coo_array(matrix)
            block.data = block.data * self.scaling[block.row] * self.scaling[block.col]
            return block

        def largest(blocks: list[scipy.sparse.coo_array]) -> float:
            mine = max((np.abs(block.data).max(initial=0.0) for block in blocks), default=0.0)
            return max(from_all(distribution.comm, float(mine)))

        a = scaled(distribution.local_rows(distribution.stiffness, theta))
        m = scaled(distribution.local_rows(distribution.observation, theta))
        slopes = [scaled(c * matrix.tocsr()) for c, matrix in derivative.matrices]
        self.balance = math.sqrt(largest([m]) / h) if (h := largest(slopes)) else largest([m])
        blocks = [(0, 0, a), (1, 1, a.T), (1, 0, -m / self.balance)]
        blocks += [(0, 1, self.balance * slope) for slope in slopes]
        # The two unknowns of a degree of freedom lie side by side, so each rank keeps its rows.
        sizes = 2 * distribution.owned, 2 * distribution.operators.size
        self.mat: Any = PETSc.Mat().createAIJ((sizes, sizes), nnz=0, comm=distribution.comm)
        rows = np.concatenate([2 * places[block.row] + i for i, _, block in blocks])
        columns = np.concatenate([2 * places[block.col] + j for _, j, block in blocks])
        self.mat.setPreallocationCOO(rows, columns)
        self.mat.setValuesCOO(np.concatenate([block.data for _, _, block in blocks]))
        self.ksp = PETSc.KSP().create(distribution.comm)
        self.ksp.setOptionsPrefix("rbocp_block_")
        self.ksp.setOperators(self.mat)
        self.ksp.setType("preonly")
        use_factors(self.ksp.getPC(), "lu", parallel_package())
        self.ksp.setFromOptions()
        set_up(self.ksp.getPC(), {MUMPS_ROOM: 200})  # This system delays many pivots.
        self.x, self.b = self.mat.createVecs()

    def solve(self, weighted: np.ndarray) -> np.ndarray:
        """Return the e with r + e = (I + A⁻¹H A⁻ᵀM)⁻¹ r, given M r."""
        scaling = self.scaling[: self.distribution.owned]
        self.b.array[0::2] = 0.0
        self.b.array[1::2] = scaling * self.distribution.summed(weighted) / self.balance
        self.ksp.solve(self.b, self.x)
        if self.ksp.getConvergedReason() < 0:
            raise ConvergenceError("Newton's method did not converge: its block system could not be factored")
        return self.distribution.spread(scaling * self.x.array[0::2])

    def destroy(self) -> None:
        """Free the PETSc objects. Collective."""
        for item in (self.ksp, self.mat, self.x, self.b):
            item.destroy()
