"""Iterative solves with no PETSc: SciPy's Krylov methods, with PyAMG's multigrid if that is installed."""

import logging
from functools import cache, cached_property
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import bicgstab, cg

logger = logging.getLogger(__name__)


@cache
def _pyamg() -> Any:
    """Return PyAMG. If it is missing, say once what it would gain, and return None."""
    try:
        import pyamg
    except ImportError:
        logger.warning("certificates on a mesh this large are quicker with multigrid: pip install pyamg")
        return None
    return pyamg


def _levels(matrix: Any, symmetric: bool, smooth: np.ndarray) -> list[dict[str, Any]]:
    """Return PyAMG's matrices A, P and R on each level. The columns of `smooth` cost little energy."""
    hierarchy = _pyamg().smoothed_aggregation_solver(
        matrix,
        B=smooth,
        symmetry="symmetric" if symmetric else "nonsymmetric",
        # Other weights need an eigenvalue, whose estimate draws from NumPy's global generator.
        smooth=("jacobi", {"weighting": "local", "omega": 1.6}),
        max_coarse=100,
    )
    # Its blocks are slower than plain rows.
    return [
        {name: getattr(level, name).tocsr() for name in "APR" if hasattr(level, name)}
        for level in hierarchy.levels
    ]


class Krylov:
    """Solves with a matrix, scaled to a unit diagonal. `modes` are those of `Space.smooth_modes`."""

    def __init__(self, matrix: scipy.sparse.sparray, symmetric: bool, modes: np.ndarray | None) -> None:
        self.symmetric = symmetric
        self.scaling = np.abs(matrix.diagonal()) ** -0.5
        scaling = scipy.sparse.diags_array(self.scaling)
        self.matrix = scipy.sparse.csr_matrix(scaling @ matrix @ scaling)
        self.levels = []
        if _pyamg() is not None:
            smooth = (np.ones((1, len(self.scaling))) if modes is None else modes) / self.scaling
            self.levels = _levels(
                self.matrix, symmetric, smooth.T / np.abs(smooth).max(axis=1, initial=1e-300)
            )

    def __getstate__(self) -> dict[str, Any]:
        """Leave PyAMG's own objects out of a copy. It keeps the levels, so that ranks can share them."""
        return {name: value for name, value in vars(self).items() if name != "_cycle"}

    @cached_property
    def _cycle(self) -> Any:
        """One V-cycle as an operator, or None."""
        if not self.levels or (pyamg := _pyamg()) is None:
            return None
        levels = [pyamg.MultilevelSolver.Level() for _ in self.levels]
        for level, matrices in zip(levels, self.levels, strict=True):
            vars(level).update(matrices)
        hierarchy = pyamg.MultilevelSolver(levels)
        smoothers = (("gauss_seidel", {"sweep": sweep}) for sweep in ("forward", "backward"))
        pyamg.relaxation.smoothing.change_smoothers(hierarchy, *smoothers)
        return hierarchy.aspreconditioner()

    def solve(self, rhs: np.ndarray, *, rtol: float) -> np.ndarray:
        """Solve for a vector, or for each row of a matrix, as well as the iteration can."""
        if rhs.ndim == 2:
            return np.array([self.solve(row, rtol=rtol) for row in rhs])
        rhs = self.scaling * rhs
        size = np.abs(rhs).max()
        if size == 0:
            return np.zeros(len(rhs))
        method = cg if self.symmetric else bicgstab
        most = 20_000 if self._cycle is None else 2000
        x, _ = method(self.matrix, rhs / size, rtol=rtol, maxiter=most, M=self._cycle)
        return size * self.scaling * x if np.isfinite(x).all() else np.zeros(len(rhs))
