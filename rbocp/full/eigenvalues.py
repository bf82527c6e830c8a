"""Eigenvalue bounds that are verified, not only converged.

SLEPc estimates an eigenvalue from the inside of the spectrum, which is the unsafe side. So a slightly larger
σ is accepted only once σ B − A is shown to be positive definite. A factorization can always decide that. On a
large mesh it is the last resort, after the cheaper proofs of dominance.py and tearing.py.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from petsc4py import PETSc
from slepc4py import SLEPc

from rbocp.errors import RbocpError
from rbocp.full.dominance import MARGIN, Dominance, Enclosure, Matrix, is_promising
from rbocp.full.solvers import PREFIX, PetscSolver, as_petsc, set_up, use_factors
from rbocp.full.tearing import Tearing

DENSE_UP_TO = 100
MUMPS_FROM = 20_000
# By the mesh's dimension, the size from which proofs without a factorization are tried first.
LARGE_FROM = {1: math.inf, 2: 20_000, 3: 20_000}
# Their bound is taken if it is within this factor of an estimate.
ACCEPTED = 1.2
# The multiples of an estimate that tearing tries.
STEPS = (1.1, 1.3)
# MUMPS reads its options by itself. With no prefix it would take those meant for the user's own solvers, and
# low-rank compression or static pivoting makes the inertia meaningless.
_PRIVATE_PREFIX = "rbocpinertia_"


def symmetric_part(matrix: Matrix) -> Matrix:
    """Return the symmetric part."""
    return ((matrix + matrix.T) / 2).tocsr()


def is_definite(matrix: Matrix, margin: float = 0.0, shortcut: Callable[[], bool] = lambda: False) -> bool:
    """Tell whether matrix − margin·diag(matrix) is positive definite, by the inertia of its LDLᵀ factors.

    No factors are needed if `shortcut` says that it is.
    """
    diagonal = matrix.diagonal()
    if diagonal.min() <= 0:
        return False
    scaling = scipy.sparse.diags_array(diagonal**-0.5)
    scaled = (scaling @ matrix @ scaling - margin * scipy.sparse.eye_array(len(diagonal))).tocsr()
    # Gershgorin's discs settle many cases without a factorization.
    for rows, centres in ((scaled, 1.0), (matrix, diagonal)):
        if (abs(rows).sum(axis=1) < (2 * (1 - margin) - 1e-14) * centres).all():
            return True
    if shortcut():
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
    """Eigenproblems A v = λ B v for one symmetric B, on one rank. See `PetscSolver` for `modes`.

    All but `is_definite` need B to be positive definite. No result depends on which calls came before.
    With a `tearing`, B and each A come with their `pieces`, as in `Tearing`. None stands for zero.
    """

    def __init__(
        self,
        matrix: Matrix,
        dimension: int,
        modes: np.ndarray | None = None,
        tearing: Tearing | None = None,
        pieces: Matrix | None = None,
    ) -> None:
        self.matrix = scipy.sparse.csr_array(matrix)
        self.dimension = dimension
        self.modes = modes
        self.tearing = tearing
        self.pieces = pieces
        self.is_large = matrix.shape[0] >= LARGE_FROM[dimension]

    @cached_property
    def solver(self) -> PetscSolver:
        """The solver with B."""
        return PetscSolver(self.matrix, True, self.dimension, self.modes)

    @cached_property
    def dominance(self) -> Dominance | None:
        """The proof that B is dominant, if B is large and has one."""
        return Dominance.of(self.matrix, self.solver) if self.is_large and is_promising(self.matrix) else None

    @cached_property
    def _ground(self) -> Enclosure:
        """The enclosure for diag(B). Its vector is smooth, and so a good start for mass matrices."""
        assert self.dominance is not None
        diagonal = scipy.sparse.diags_array(self.matrix.diagonal()).tocsr()
        return self.dominance.enclose(diagonal, self.matrix, self.dominance.witness)

    def is_definite(self) -> bool:
        """Tell whether B is positive definite by more than round-off."""
        return self.dominance is not None or is_definite(
            self.matrix, MARGIN, lambda: self._by_tearing(self.matrix, self.pieces)
        )

    def is_sharply_dominant(self) -> bool:
        """Tell whether dominance proves B definite, and loses little of its least eigenvalue."""
        return self.dominance is not None and self._ground.upper <= ACCEPTED * self._ground.lower

    def _by_tearing(self, matrix: Matrix, pieces: Matrix | None, coupled: bool = True) -> bool:
        """Tell whether tearing shows a matrix to be positive definite. False proves nothing."""
        if self.tearing is None:
            return False
        coarse = self.tearing.coarse(matrix, self.tearing.zero if pieces is None else pieces, coupled)
        return coarse is not None and (coarse.shape[0] == 0 or is_definite(symmetric_part(coarse), MARGIN))

    def is_semidefinite(self, matrix: Matrix, pieces: Matrix | None, round_off: float) -> bool:
        """Tell whether the symmetric part of a matrix, plus round_off · diag(B), is positive definite."""
        extra = round_off * self.matrix.diagonal()
        matrix = symmetric_part(matrix) + scipy.sparse.diags_array(extra).tocsr()
        if self.tearing is not None and pieces is not None:
            pieces = pieces + self.tearing.shared(extra)
        return is_definite(matrix, shortcut=lambda: self._by_tearing(matrix, pieces, coupled=False))

    def largest_skew(self, skew: Matrix, pieces: Matrix | None) -> float:
        """Bound the norm of a skew matrix N, which is the largest eigenvalue of [[0, N], [Nᵀ, 0]]."""
        if self.tearing is None or self.pieces is None or pieces is None:
            modes = None if self.modes is None else np.tile(self.modes, 2)
            doubled = Pencil(scipy.sparse.block_diag([self.matrix] * 2, format="csr"), self.dimension, modes)
            matrix = scipy.sparse.block_array([[None, skew], [skew.T, None]], format="csr")
        else:  # The two functions take turns, so that a subdomain's unknowns stay together.
            product, own = (scipy.sparse.kron(m, np.eye(2), "csr") for m in (self.matrix, self.pieces))
            matrix, pieces = (scipy.sparse.kron(m, [[0, 1], [-1, 0]], "csr") for m in (skew, pieces))
            modes = None if self.modes is None else self.modes.repeat(2, axis=1)
            doubled = Pencil(product, self.dimension, modes, Tearing(self.tearing.subdomains.doubled()), own)
        doubled.dominance = None  # The entries of N cancel, so their magnitudes say little.
        return doubled.largest(matrix, pieces)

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

    def verify(
        self, matrix: Matrix, estimate: float, pieces: Matrix | None = None, steps: tuple[float, ...] = STEPS
    ) -> float:
        """Return a proven upper bound on the largest eigenvalue, near the estimate."""
        # In 2D a solver for σB − A would factor it, which decides the matter anyway.
        if self.dimension == 3 and self.dominance is not None and estimate > 0:
            for bound in (1.02 * estimate, ACCEPTED * estimate):
                if Pencil(symmetric_part(bound * self.matrix - matrix), 3, self.modes).dominance is not None:
                    return bound * (1 + 1e-4)  # The extra covers the round-off in forming that matrix.
        if self.pieces is not None and estimate > 0:
            for bound in (step * estimate for step in steps):
                own = bound * self.pieces if pieces is None else bound * self.pieces - pieces
                if self._by_tearing(bound * self.matrix - matrix, own):
                    return bound * (1 + 1e-4)
        step = 1e-3 * (abs(estimate) or self._size(matrix))
        for _ in range(40):
            if is_definite((estimate + step) * self.matrix - matrix):
                # The extra covers the factorization's own round-off.
                return estimate + 1.1 * step
            step *= 5
        raise RbocpError("cannot bound an eigenvalue of this problem: its matrices are too badly conditioned")

    def largest(
        self,
        matrix: Matrix,
        pieces: Matrix | None = None,
        estimate: float | None = None,
        steps: tuple[float, ...] = STEPS,
    ) -> float:
        """Return a proven upper bound on the largest eigenvalue, given the `estimate` if there is one."""
        if abs(matrix).max() == 0:
            return 0.0
        upper = math.inf
        if self.dominance is not None:
            lower, upper, _ = self.dominance.enclose(symmetric_part(matrix), self.matrix, self._ground.vector)
            if upper <= ACCEPTED * lower:
                return upper
        if estimate is None:
            estimate = self.estimate(matrix)[0]
        return upper if upper <= ACCEPTED * estimate else self.verify(matrix, estimate, pieces, steps)
