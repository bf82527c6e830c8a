"""The subspace on which the full problem's Newton steps are solved.

A step solves (I + A⁻¹H A⁻ᵀM) δy = A⁻¹r_y, which is symmetric and definite in the M product. The subspace
grows by one residual at a time. That is the conjugate gradient method, except that the subspace does not
depend on H, and so serves all Newton steps.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dgesv

from rbocp.control.channel import Layout
from rbocp.control.law import Derivative
from rbocp.full.seminorm import Direction, Seminorm

MAX_DIRECTIONS = 60


def workspace(size: int) -> np.ndarray:
    """Return room for a subspace. Fresh pages are slow, so solves share it. Unused pages take no memory."""
    return np.empty((4, MAX_DIRECTIONS * size))


class Subspace:
    """M-orthonormal states Z, with their loads W = M Z, their adjoints P = A⁻ᵀM Z, and H P.

    Each is an array of which the first `count` rows are in use. States hold only their observed entries.
    """

    def __init__(self, seminorm: Seminorm, layout: Layout, memory: np.ndarray) -> None:
        self.seminorm = seminorm
        self.M = M = seminorm.M
        self.total = layout.total
        self.Z, self.W = memory[:2, : MAX_DIRECTIONS * M.shape[0]].reshape(2, MAX_DIRECTIONS, M.shape[0])
        self.P, self.HP = memory[2:].reshape(2, MAX_DIRECTIONS, layout.size)
        self.hessian = np.empty((MAX_DIRECTIONS, MAX_DIRECTIONS))  # I + P H Pᵀ
        self.count = 0

    def linearize(self, H: Derivative) -> None:
        """Take a new derivative of the control law. That costs no back-substitution."""
        self.H = H
        k = self.count
        self.HP[:k] = H.apply(np.ascontiguousarray(self.P[:k].T), self.total).T
        self.hessian[:k, :k] = self.total(self.P[:k] @ self.HP[:k].T) + np.eye(k)

    def grow(self, adjoint_of: Callable[[np.ndarray], np.ndarray], new: Direction) -> bool:
        """Add a direction. Return False if it is not new.

        `adjoint_of` applies A⁻ᵀ to a load on the observed entries.
        """
        direction, weighted, square = new
        if square <= 0:
            return False
        k = self.count
        for _ in range(2):  # Gram–Schmidt, once more if much of the direction has cancelled
            shares = self.total(self.W[:k] @ direction)
            if shares @ shares < 1e-24 * square:  # A residual is orthogonal already, up to round-off.
                break
            before = square
            direction, weighted, square = self.seminorm.measured(direction - shares @ self.Z[:k])
            if square > before / 2:
                break
        else:
            return False
        self.Z[k] = direction / math.sqrt(square)
        self.W[k] = weighted / math.sqrt(square)
        self.P[k] = adjoint_of(self.W[k])
        self.HP[k] = self.H.apply(self.P[k], self.total)
        self.hessian[k, : k + 1] = self.hessian[: k + 1, k] = self.total(self.P[: k + 1] @ self.HP[k])
        self.hessian[k, k] += 1
        self.count += 1
        return True

    def eigenvalues(self) -> np.ndarray:
        """Return the eigenvalues of I + A⁻¹H A⁻ᵀM on the subspace. There are none after an overflow."""
        hessian = self.hessian[: self.count, : self.count]
        return np.linalg.eigvalsh(hessian) if np.isfinite(hessian).all() else np.empty(0)

    def best(self, rhs: np.ndarray) -> np.ndarray:
        """Return the coordinates of the best correction, given this rank's share of W times a residual."""
        k = self.count
        return dgesv(self.hessian[:k, :k], self.total(rhs))[2] if k else rhs


class Step:
    """A Newton step in the making: a sum of corrections from a subspace that may be emptied in between."""

    def __init__(self, subspace: Subspace) -> None:
        self.subspace = subspace
        self.dy = np.zeros(subspace.Z.shape[1])
        self.load_drop = np.zeros(subspace.P.shape[1])  # H δp
        self.coordinates = np.zeros(len(subspace.Z))
        # δp and ‖δy‖²_M when the subspace was last emptied. `coordinates` hold what came since.
        self.earlier_dp = np.zeros(len(self.load_drop))
        self.earlier_square = 0.0

    def add(self, correction: np.ndarray) -> None:
        """Add a correction, given by its coordinates."""
        k = len(correction)
        self.dy = self.dy + correction @ self.subspace.Z[:k]
        self.load_drop = self.load_drop + correction @ self.subspace.HP[:k]
        self.coordinates[:k] += correction

    def dp(self) -> np.ndarray:
        """Return the step of the adjoint."""
        k = self.subspace.count
        return self.earlier_dp + self.coordinates[:k] @ self.subspace.P[:k]

    def square(self) -> float:
        """Return roughly ‖δy‖²_M."""
        return self.earlier_square + float(self.coordinates @ self.coordinates)

    def make_room(self) -> bool:
        """Empty the subspace if it is full, and tell whether it was."""
        subspace = self.subspace
        if subspace.count < len(self.coordinates):
            return False
        self.earlier_dp = self.dp()
        self.earlier_square = float(subspace.total(self.dy @ (subspace.M @ self.dy)))
        self.coordinates[:] = 0.0
        subspace.count = 0
        return True
