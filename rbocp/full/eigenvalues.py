"""Eigenvalue bounds that are verified, not only converged.

SLEPc estimates an eigenvalue from the inside of the spectrum, which is the unsafe side. So a slightly larger
σ is accepted only once a factorization shows that σ B − A is positive definite.
"""

from typing import Any, TypeAlias

import numpy as np
import scipy.linalg
import scipy.sparse
from petsc4py import PETSc
from slepc4py import SLEPc

from rbocp.errors import RbocpError
from rbocp.full.solvers import PREFIX, PetscSolver, as_petsc, set_up, use_factors

Matrix: TypeAlias = scipy.sparse.csr_array

DENSE_UP_TO = 100
MUMPS_FROM = 20_000
# MUMPS reads its options by itself. With no prefix it would take those meant for the user's own solvers, and
# low-rank compression or static pivoting makes the inertia meaningless.
_PRIVATE_PREFIX = "rbocpinertia_"


def is_definite(matrix: Matrix, margin: float = 0.0) -> bool:
    """Tell whether matrix − margin·diag(matrix) is positive definite, by the inertia of its LDLᵀ factors."""
    diagonal = matrix.diagonal()
    if diagonal.min() <= 0:
        return False
    scaling = scipy.sparse.diags_array(diagonal**-0.5)
    scaled = (scaling @ matrix @ scaling - margin * scipy.sparse.eye_array(len(diagonal))).tocsr()
    # Gershgorin's discs settle many cases without a factorization.
    for rows, centres in ((scaled, 1.0), (matrix, diagonal)):
        if (abs(rows).sum(axis=1) < (2 * (1 - margin) - 1e-14) * centres).all():
            return True
    mat = as_petsc(scaled)
    pc = PETSc.PC().create(PETSc.COMM_SELF)
    mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    pc.setOptionsPrefix(_PRIVATE_PREFIX)
    pc.setOperators(mat)
    by_mumps = len(diagonal) >= MUMPS_FROM and PETSc.Sys.hasExternalPackage("mumps")
    use_factors(pc, "cholesky", "mumps" if by_mumps else None)
    try:
        # MUMPS counts null pivots and discards its factors, so this fits where a direct solver would not.
        set_up(pc, {24: 1, 31: 1})
        if pc.getFailedReason() == PETSc.PC.FailedReason.FACTOR_OUTMEMORY:
            raise RbocpError("memory ran out while the stability constants were verified")
        return not pc.getFailedReason() and pc.getFactorMatrix().getInertia()[2] == len(diagonal)
    finally:
        pc.destroy()
        mat.destroy()


class Pencil:
    """Eigenproblems A v = λ B v for one positive definite B, on one rank. See `PetscSolver` for `modes`."""

    def __init__(self, matrix: Matrix, dimension: int, modes: np.ndarray | None = None) -> None:
        self.matrix = scipy.sparse.csr_array(matrix)
        self.solver = PetscSolver(self.matrix, True, dimension, modes)

    def _size(self, matrix: Matrix) -> float:
        """Return the largest entry of a matrix, each measured by B's diagonal in its row and column."""
        scaling = scipy.sparse.diags_array(self.matrix.diagonal() ** -0.5)
        return float(abs(scaling @ matrix @ scaling).max())

    def estimate(self, matrix: Matrix) -> tuple[float, np.ndarray]:
        """Estimate the largest eigenvalue from below, and return it with its vector."""
        size = matrix.shape[0]
        if size <= DENSE_UP_TO:
            values, vectors = scipy.linalg.eigh(matrix.toarray(), self.matrix.toarray())
            return float(values[-1]), vectors[:, -1]
        matrix = scipy.sparse.csr_array(matrix)
        mat = as_petsc(matrix * (self.solver.scale / self._size(matrix)))
        eps = SLEPc.EPS().create(PETSc.COMM_SELF)
        vector: Any = mat.createVecRight()
        start = np.random.default_rng(0).standard_normal(size) + 1
        vector.array[:] = start / np.sqrt(self.solver.scale * self.matrix.diagonal())
        if not self.solver.direct:
            self.solver.ksp.setTolerances(rtol=1e-7)
        eps.setOptionsPrefix("rbocp_")
        eps.setOperators(mat, self.solver.mat)
        eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        eps.setDimensions(1, 10)
        eps.setTolerances(1e-2, 60)
        eps.setPurify(False)
        eps.setInitialSpace(vector)
        eps.getST().setKSP(self.solver.ksp)
        try:
            eps.solve()
        except (PETSc.Error, SystemError) as error:  # slepc4py may wrap the one in the other.
            reason = str(error.__cause__ or error).splitlines()[-1].removeprefix("[0] ")
            raise RbocpError(
                f"an eigenvalue for the stability constants could not be estimated ({reason}); "
                f"try -{PREFIX}pc_type lu"
            ) from error
        if eps.getConverged():
            eps.getEigenvector(0, vector)
        v = vector.array.copy()
        # Destroying the eigensolver resets its KSP, which must not be the one that holds the factors.
        spare = PETSc.KSP().create(PETSc.COMM_SELF)
        eps.getST().setKSP(spare)
        for item in (eps, mat, vector, spare):
            item.destroy()
        return float(v @ (matrix @ v) / (v @ (self.matrix @ v))), v

    def verify(self, matrix: Matrix, estimate: float) -> float:
        """Return a proven upper bound on the largest eigenvalue, near the estimate."""
        step = 1e-3 * (abs(estimate) or self._size(matrix))
        for _ in range(40):
            if is_definite((estimate + step) * self.matrix - matrix):
                # The extra covers the factorization's own round-off.
                return estimate + 1.1 * step
            step *= 5
        raise RbocpError("cannot bound an eigenvalue of this problem: its matrices are too badly conditioned")

    def largest(self, matrix: Matrix) -> float:
        """Return a proven upper bound on the largest eigenvalue."""
        return self.verify(matrix, self.estimate(matrix)[0]) if abs(matrix).max() > 0 else 0.0
