"""Sparse solvers for the certificates, with no PETSc. Certificates measure what a solve leaves over."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import SuperLU, splu

from rbocp.certificates.krylov import Krylov
from rbocp.errors import RbocpError

# By the mesh's dimension, up to how many unknowns SuperLU's factors fit.
SUPERLU_UP_TO = {1: 3_000_000, 2: 3_000_000, 3: 20_000}


class Solves(Protocol):
    """Solves with one matrix that never changes."""

    def solve(self, rhs: np.ndarray, *, rtol: float) -> np.ndarray:
        """Solve for a vector, or for each row of a matrix. Only an iterative solver heeds `rtol`."""


class Solver(Protocol):
    """Solves with one sparse matrix. `ScipySolver` is one, and `rbocp.full` has one on PETSc."""

    direct: bool  # whether it holds a factorization

    def update(self, matrix: scipy.sparse.csr_array) -> None:
        """Take another matrix with the same pattern."""

    def portable(self) -> Solves | None:
        """Return a solver of this symmetric matrix that is set up and can be sent to other ranks, or None."""

    def solve(self, rhs: np.ndarray, transposed: bool = False, rtol: float = 1e-12) -> np.ndarray:
        """Solve for a vector, or for each row of a matrix. Only an iterative solver heeds `rtol`."""


# Makes a solver from the matrix, whether it is symmetric, the mesh's dimension, and `Space.smooth_modes`.
SolverType = Callable[[scipy.sparse.csr_array, bool, int, np.ndarray | None], Solver]


def factorize(matrix: scipy.sparse.csr_array) -> SuperLU:
    """Factor without pivoting, which a matrix with a definite symmetric part allows."""
    try:
        options = {"SymmetricMode": True}
        return splu(
            matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options, panel_size=4
        )
    except RuntimeError as error:
        raise RbocpError(f"the form a is not coercive at this parameter: {error}") from error


class ScipySolver:
    """SuperLU, or a Krylov method where its factors would be too large."""

    def __init__(
        self, matrix: scipy.sparse.csr_array, symmetric: bool, dimension: int, modes: np.ndarray | None = None
    ) -> None:
        self.symmetric = symmetric
        self.modes = modes
        self.direct = matrix.shape[0] <= SUPERLU_UP_TO[dimension]
        self.update(matrix)

    def update(self, matrix: scipy.sparse.csr_array) -> None:
        """Take another matrix with the same pattern."""
        self.matrix = matrix
        self._lu: SuperLU | None = None
        self._iterations: dict[bool, Krylov] = {}  # for the matrix, and for its transpose

    def _krylov(self, transposed: bool) -> Krylov:
        transposed = transposed and not self.symmetric
        if transposed not in self._iterations:
            matrix = self.matrix.T if transposed else self.matrix
            self._iterations[transposed] = Krylov(matrix, self.symmetric, self.modes)
        return self._iterations[transposed]

    def portable(self) -> Solves | None:
        """Return the iteration, set up. SuperLU's own factors cannot be sent."""
        return None if self.direct else self._krylov(False)

    def solve(self, rhs: np.ndarray, transposed: bool = False, rtol: float = 1e-12) -> np.ndarray:
        """Solve for a vector, or for each row of a matrix."""
        if self.direct:
            self._lu = self._lu or factorize(self.matrix)
            return self._lu.solve(rhs.T, "T" if transposed else "N").T
        return self._krylov(transposed).solve(rhs, rtol=rtol)
