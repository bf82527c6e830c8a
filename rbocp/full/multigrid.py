"""GAMG's levels as plain arrays, so that one rank sets them up and the others of its node solve with them."""

from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from rbocp.errors import ConvergenceError


def rows_of(mat: Any) -> scipy.sparse.csr_array:
    """Return a copy of this rank's rows of a PETSc matrix."""
    indptr, indices, data = mat.getValuesCSR()
    return scipy.sparse.csr_array((data, indices, indptr), shape=(len(indptr) - 1, mat.getSize()[1]))


def _wrapped(matrix: scipy.sparse.csr_array) -> Any:
    """Return a PETSc matrix that reads the arrays of this one, with no copy."""
    indptr, indices = (each.astype(PETSc.IntType, copy=False) for each in (matrix.indptr, matrix.indices))
    return PETSc.Mat().createAIJWithArrays(matrix.shape, (indptr, indices, matrix.data), comm=PETSc.COMM_SELF)


class Multigrid:
    """Solves with a symmetric matrix on one rank, by PETSc's conjugate gradients and V-cycle.

    `matrices` are the levels from the coarsest on. The last is the matrix times `scale`. Each of the
    `interpolations` leads from one level to the next.
    """

    def __init__(
        self,
        matrices: list[scipy.sparse.csr_array],
        interpolations: list[scipy.sparse.csr_array],
        scale: float,
    ) -> None:
        self.matrices = matrices
        self.interpolations = interpolations
        self.scale = scale

    def __reduce__(self) -> tuple[Any, ...]:
        """Leave PETSc's objects out of a copy."""
        return Multigrid, (self.matrices, self.interpolations, self.scale)

    @classmethod
    def of(cls, pc: Any, scale: float) -> Self:
        """Take the levels of a multigrid preconditioner for a matrix times `scale`."""
        pc.setUp()
        levels = range(pc.getMGLevels())
        matrices = [rows_of(pc.getMGSmoother(level).getOperators()[0]) for level in levels]
        return cls(matrices, [rows_of(pc.getMGInterpolation(level)) for level in levels[1:]], scale)

    @cached_property
    def _ksp(self) -> Any:
        """The solver, with the smoothers that GAMG has: Chebyshev's iteration on the diagonal."""
        mats = list(map(_wrapped, self.matrices))
        ksp = PETSc.KSP().create(PETSc.COMM_SELF)
        ksp.setType("cg")
        ksp.setNormType(PETSc.KSP.NormType.NATURAL)  # It is close to the error's norm.
        ksp.setOperators(mats[-1])
        pc = ksp.getPC()
        pc.setType("mg")
        pc.setMGLevels(len(mats))
        for level, mat in enumerate(mats):
            mat.setOption(PETSc.Mat.Option.SPD, True)
            smoother = pc.getMGSmoother(level)
            smoother.setOperators(mat)
            if level:
                pc.setMGInterpolation(level, _wrapped(self.interpolations[level - 1]))
                smoother.getPC().setType("jacobi")
            else:
                smoother.setType("preonly")
                smoother.getPC().setType("lu")
                smoother.getPC().setFactorShift(PETSc.Mat.FactorShiftType.INBLOCKS)
        return ksp

    def solve(self, rhs: np.ndarray, *, rtol: float) -> np.ndarray:
        """Solve for a vector, or for each row of a matrix."""
        if rhs.ndim == 2:
            return np.array([self.solve(row, rtol=rtol) for row in rhs])
        size = np.abs(rhs).max() or 1.0  # Squares of tiny numbers would underflow.
        solution = np.zeros(len(rhs))
        b, x = (PETSc.Vec().createWithArray(each, comm=PETSc.COMM_SELF) for each in (rhs / size, solution))
        self._ksp.setTolerances(rtol=rtol, atol=0.0, max_it=5000)
        self._ksp.solve(b, x)
        if not np.isfinite(solution).all():
            raise ConvergenceError("multigrid did not converge; try -rbocp_pc_type lu")
        return size * self.scale * solution
