"""Sparse solves on PETSc: a factorization where it fits, and GAMG where it does not.

Options with the prefix `rbocp_` override the choice, as in `-rbocp_ksp_type cg -rbocp_pc_type gamg`.
"""

import math
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from rbocp.errors import ConvergenceError, RbocpError
from rbocp.full.multigrid import Multigrid
from rbocp.parallel import from_all, meet
from rbocp.shared_memory import available_bytes

PREFIX = "rbocp_"
# By the mesh's dimension: up to which size PETSc's own factorization, with its quicker solves, beats MUMPS
# on one rank, and up to which size a factorization is used at all.
NATIVE_UP_TO = {1: 10**9, 2: 1_500_000, 3: 8_000}
DIRECT_UP_TO = {1: 10**9, 2: 3_000_000, 3: 100_000}
# The ICNTL for extra workspace, in per cent, and the errors that more of it cures.
MUMPS_ROOM = 14
MUMPS_CRAMPED = (-8, -9, -17, -20)
# A reaction is a penalty where it makes the diagonal this many times its least entry.
PENALTY = 1e4
# The packages whose transposed solves can be trusted. SuperLU_DIST solves with the matrix itself instead.
TRANSPOSING = ("petsc", "mumps")
# Roughly the bytes that a solve takes for each entry of its matrix, and in 3D with a factorization.
BYTES_PER_ENTRY = 250
WITH_FACTORS_IN_3D = 1500


def how_many_fit(entries: int, dimension: int, direct: bool) -> float:
    """Estimate how many solvers of a matrix with so many entries fit into half of the node's free memory."""
    needed = entries * (WITH_FACTORS_IN_3D if direct and dimension == 3 else BYTES_PER_ENTRY)
    return max(available_bytes() / 2 / needed, 1e-9)


def _csr(matrix: scipy.sparse.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a matrix's CSR arrays, in the types that PETSc takes."""
    return (
        matrix.indptr.astype(PETSc.IntType, copy=False),
        matrix.indices.astype(PETSc.IntType, copy=False),
        matrix.data,
    )


def as_petsc(rows: scipy.sparse.csr_array, comm: MPI.Comm = MPI.COMM_SELF) -> Any:
    """Return a square PETSc matrix with these rows on this rank. Their indices are sorted in place."""
    rows.sort_indices()
    return PETSc.Mat().createAIJ((rows.shape, rows.shape), csr=_csr(rows), comm=comm)


def parallel_package() -> str | None:
    """Name a direct solver of this PETSc that pivots and runs on several ranks, if it has one."""
    return next((name for name in ("mumps", "superlu_dist") if PETSc.Sys.hasExternalPackage(name)), None)


def use_factors(pc: Any, kind: str, package: str | None) -> None:
    """Make a preconditioner a factorization of this kind, from a package or else from PETSc itself."""
    pc.setType(kind)
    if package:
        pc.setFactorSolverType(package)
    else:
        pc.setFactorOrdering("nd")
        pc.setFactorPivot(zeropivot=1e-300)  # The default is absolute, and takes small units for singularity.


def set_up(pc: Any, controls: dict[int, int] | None = None) -> None:
    """Factor, with these ICNTL values if the package is MUMPS.

    MUMPS sizes its workspace by an estimate. Delayed pivots can exceed it, and on several ranks so can mere
    timing. It then gets more room, which later factorizations keep.
    """
    if pc.getFactorSolverType() != "mumps":
        pc.setUp()
        return
    controls = dict(controls or {})
    for _ in range(5):
        pc.setFactorSetUpSolverType()
        factors = pc.getFactorMatrix()
        # Factors that are made this early get no prefix, and would read the options of the user's solvers.
        factors.setOptionsPrefix(pc.getOptionsPrefix())
        for control, value in controls.items():
            factors.setMumpsIcntl(control, value)
        pc.setUp()
        if factors.getMumpsInfog(1) not in MUMPS_CRAMPED:
            return
        controls[MUMPS_ROOM] = 4 * factors.getMumpsIcntl(MUMPS_ROOM) + 100
        # PETSc never factors again with a matrix that has failed in this way.
        matrices = pc.getOperators()
        pc.reset()
        pc.setOperators(*matrices)
    raise RbocpError("a factorization failed: MUMPS keeps running out of workspace")


def _scale_of(rows: scipy.sparse.csr_array, comm: MPI.Comm) -> float:
    """Return the power of two that brings the smallest row to a size near 1. Collective."""
    sizes = abs(rows).sum(axis=1)
    least = min(from_all(comm, float(sizes.min(where=sizes > 0, initial=math.inf))))
    return 2.0 ** -math.frexp(least)[1]


def _set_smooth_modes(mat: Any, modes: np.ndarray | None, comm: MPI.Comm) -> None:
    """Tell multigrid which functions are smooth: these `modes`, or else constants. `mat` is scaled.

    They vanish where a penalty acts. The coarse matrices would otherwise lose all else beside the penalty.
    """
    diagonal = mat.getDiagonal()
    sums = mat.getRowSum()
    penalized = (diagonal.array > PENALTY) & (sums.array >= diagonal.array / 2)
    if any(from_all(comm, penalized.any())) or modes is not None:
        rows = (np.ones((1, len(penalized))) if modes is None else modes) / np.where(
            penalized, diagonal.array, 1.0
        )
        # PETSc wants them orthonormal. Dirichlet conditions may have made some of them dependent.
        gram = np.sum(from_all(comm, rows @ rows.T), axis=0)
        lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
        sizes, directions = np.linalg.eigh(gram / np.outer(lengths, lengths))
        kept = sizes > 1e-10
        rows = (directions[:, kept] / np.sqrt(sizes[kept])).T / lengths @ rows
        vectors = [diagonal.duplicate() for _ in rows]
        for vector, row in zip(vectors, rows, strict=True):
            vector.array[:] = row
        space = PETSc.NullSpace().create(vectors=vectors, comm=comm)
        mat.setNearNullSpace(space)
        for item in (space, *vectors):
            item.destroy()
    diagonal.destroy()
    sums.destroy()


class PetscSolver:
    """Solves with a matrix, given as this rank's rows, and with its transpose.

    `mat` is the matrix times `scale`, a power of two, which keeps its units from PETSc's absolute thresholds.
    `modes` are this rank's entries of `Space.smooth_modes`.
    """

    def __init__(
        self,
        matrix: scipy.sparse.csr_array,
        symmetric: bool,
        dimension: int,
        modes: np.ndarray | None = None,
        comm: MPI.Comm = MPI.COMM_SELF,
    ) -> None:
        self.symmetric = symmetric
        self.dimension = dimension
        self.modes = modes
        self.comm = comm
        self.scale = _scale_of(matrix, comm)
        self.mat = as_petsc(self.scale * matrix, comm)
        if symmetric:
            self.mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            self.mat.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        self.ksp = self._create(self.mat)
        self.direct = self.ksp.getType() == "preonly"
        self._factored = False
        self._transposed: Any = None  # a second KSP, for the transpose, where the first cannot serve
        self._pc = self.ksp.getPC()
        # With no package named, PETSc takes its own on one rank. Multigrid smoothers have no transposes.
        package = self._pc.getFactorSolverType() or ("petsc" if comm.size == 1 else None)
        self._transposes = self.direct and package in TRANSPOSING
        self._arrays = np.zeros((2, matrix.shape[0]))
        self._x, self._b = (PETSc.Vec().createWithArray(row, comm=comm) for row in self._arrays)

    def _create(self, mat: Any) -> Any:
        """Return a KSP that suits the matrix's size, with the user's options applied."""
        size = mat.getSize()[0]
        package = parallel_package()
        ksp = PETSc.KSP().create(self.comm)
        ksp.setOptionsPrefix(PREFIX)
        ksp.setOperators(mat)
        if self.comm.size == 1 and size <= (NATIVE_UP_TO if package else DIRECT_UP_TO)[self.dimension]:
            use_factors(ksp.getPC(), "cholesky" if self.symmetric else "lu", None)
        elif package and size <= DIRECT_UP_TO[self.dimension]:
            use_factors(ksp.getPC(), "cholesky" if self.symmetric and package == "mumps" else "lu", package)
        else:
            ksp.getPC().setType("gamg")
        options = PETSc.Options(PREFIX)
        if options.getString("pc_type", ksp.getPC().getType()) not in ("lu", "cholesky"):
            ksp.setType("cg" if self.symmetric else "gmres")
            ksp.setTolerances(atol=0.0, max_it=5000)
        else:
            ksp.setType("preonly")
        self._customized = any(name.startswith("ksp_") for name in options.getAll())
        self._own_tolerance = options.hasName("ksp_rtol")
        try:
            ksp.setFromOptions()
        except PETSc.Error as error:
            raise RbocpError(
                f"PETSc does not accept the options with the prefix {PREFIX}: "
                f"{str(error).splitlines()[-1].removeprefix('[0] ')}"
            ) from error
        if ksp.getPC().getType() == "gamg":
            _set_smooth_modes(mat, self.modes, self.comm)
        return ksp

    def update(self, matrix: scipy.sparse.csr_array) -> None:
        """Take another matrix with the same pattern."""
        indptr, indices, data = _csr(matrix)
        meet(self.comm)
        self.mat.setValuesCSR(indptr, indices, self.scale * data)
        self.mat.assemble()
        self._factored = False
        if self._transposed is not None:
            self._transposed.getOperators()[0].destroy()
            self._transposed.destroy()
            self._transposed = None

    def portable(self) -> Multigrid | None:
        """Return GAMG's levels as arrays, or None if this is another solver or has the user's options."""
        is_plain = self._pc.getType() == "gamg" and set(PETSc.Options(PREFIX).getAll()) <= {"pc_type"}
        return Multigrid.of(self._pc, self.scale) if is_plain else None

    @property
    def gamg(self) -> Any:
        """The preconditioner if it is GAMG, or else None. Its levels exist after a solve with the matrix."""
        return self._pc if not self.direct and self._pc.getType() == "gamg" else None

    @property
    def tolerance(self) -> float:
        """The relative accuracy that the user has asked of the solves, or 0."""
        return float(self.ksp.getTolerances()[0]) if self._own_tolerance else 0.0

    def solve(self, rhs: np.ndarray, transposed: bool = False, rtol: float = 1e-13) -> np.ndarray:
        """Solve for this rank's entries of a vector, or of each row. Only an iteration heeds `rtol`."""
        if rhs.ndim == 2:
            return np.array([self.solve(row, transposed, rtol) for row in rhs])
        meet(self.comm)
        ksp = self.ksp
        transposed = transposed and not self.symmetric
        if transposed and not self._transposes:
            self._transposed = self._transposed or self._create(self.mat.transpose(PETSc.Mat()))
            ksp = self._transposed
            transposed = False
        elif self._factored and not self._customized:
            # The KSP has checked these factors, and on a small mesh its overhead counts.
            np.multiply(rhs, self.scale, out=self._arrays[1])
            (self._pc.applyTranspose if transposed else self._pc.apply)(self._b, self._x)
            return self._arrays[0].copy()
        if not self.direct and not self._own_tolerance:
            ksp.setTolerances(rtol=rtol)
        self._b.array_w[:] = self.scale * rhs
        try:
            if self.direct and not (self._factored and ksp is self.ksp):
                set_up(ksp.getPC())
            (ksp.solveTranspose if transposed else ksp.solve)(self._b, self._x)
        except PETSc.Error as error:
            raise RbocpError(f"PETSc's linear solver failed: {error}") from error
        if (reason := ksp.getConvergedReason()) < 0:
            if self.direct:
                raise RbocpError(
                    f"a factorization failed (PETSc reason {reason}): the form a is not coercive, or "
                    "memory ran out"
                )
            raise ConvergenceError(
                f"the linear solver did not converge (PETSc reason {reason}); try -{PREFIX}pc_type lu"
            )
        self._factored |= self.direct and ksp is self.ksp
        return self._arrays[0].copy()
