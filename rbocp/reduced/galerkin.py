"""The reduced optimality system: small dense matrices, and the control law in their coordinates.

The classes here are the linear algebra that `rbocp.discrete.newton` needs for

    A y = f + load(p),        Aᵀp = M y − m,        with H = −d(load)/dp.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgesvx, dgetrf, dgetri, dgetrs

from rbocp.control.law import Response
from rbocp.discrete.newton import MAX_STEPS, TOLERANCE, Optimum, Start, newton
from rbocp.errors import ConvergenceError, RbocpError
from rbocp.reduced.basis import Basis

# Once S H is this large, forming I + S H costs more digits than Newton's method can make up for.
STIFF = 1e10

Respond = Callable[[np.ndarray, bool], Response]


class Projected(NamedTuple):
    """The problem's data at one μ, in the coordinates of a basis."""

    A: np.ndarray
    M: np.ndarray
    f: np.ndarray
    m: np.ndarray
    metric: np.ndarray  # of the lumped L² norm
    offset: float  # the constant in the cost


def projected(basis: Basis, theta: np.ndarray) -> Projected:
    """Sum the terms of a basis for these coefficients."""
    return Projected(
        A=basis.stiffness(theta),
        M=basis.observation(theta),
        f=basis.source(theta),
        m=basis.target(theta),
        metric=basis.metric,
        offset=float(basis.offset(theta)),
    )


class TooStiff(Exception):
    """Raised in a step in which the trace of S H is above the system's `stiffest`."""


class _DenseSystem:
    """What both ways to solve the system share. At these sizes `dot` is quicker than `@`."""

    exact = True

    def __init__(self, data: Projected, respond: Respond, alpha: float) -> None:
        self.data = data
        self.respond = respond
        self.alpha = alpha
        self.y = np.zeros(len(data.f))

    def norm(self, p: np.ndarray) -> float:
        return math.sqrt(abs(p.dot(self.data.metric.dot(p))))

    def dot(self, p: np.ndarray, load: np.ndarray) -> float:
        return float(p @ load)


class GalerkinSystem(_DenseSystem):
    """The problem (ℙ_N). A Newton step solves (I + S H) δp = A⁻ᵀr_p, with S = A⁻ᵀ M A⁻¹."""

    reuse = 0.01
    stiffest = STIFF

    def __init__(self, data: Projected, respond: Respond, alpha: float) -> None:
        super().__init__(data, respond, alpha)
        if len(data.A):
            lu, pivots, singular = dgetrf(data.A)
            if singular:
                raise RbocpError(
                    "the form a is not coercive at this parameter: its reduced matrix is singular"
                )
            self.inverse = dgetri(lu, pivots, lwork=64 * len(lu))[0]  # with room to work in blocks
            self.S = self.inverse.T.dot(data.M.dot(self.inverse))

    def solve(self, start: Start, max_steps: int = MAX_STEPS, tolerance: float = TOLERANCE) -> Optimum:
        """Run Newton's method, and return the solution with its cost."""
        A, M, _, m, _, offset = self.data
        if not len(A):
            return Optimum(self.y, self.y, offset + self.respond(self.y, False).penalty, 0)
        try:
            p, response, steps = newton(self, start, max_steps, tolerance)
        except TooStiff:
            with suppress(ConvergenceError):
                block = _BlockSystem(self.data, self.respond, self.alpha)
                return block.solve(Start(start.adjoint), max_steps, tolerance)
            # Where a tiny α is the cause, the block system's steps may never get below its tolerance.
            self.stiffest = math.inf
            self.y = np.zeros(len(A))
            return self.solve(start, max_steps, tolerance)
        # The cost of the control before the last step, less what that step gains to second order.
        y = self.feasible
        gain = self.state_drop.dot(M.dot(self.state_drop)) + self.dp.dot(self.load_drop)
        cost = float(y.dot(M.dot(y) / 2 - m) - gain / 2) + offset + response.penalty
        return Optimum(y - self.state_drop, p, cost, steps)

    def step(self, p: np.ndarray, response: Response) -> np.ndarray:
        """Return δp, and note what it does to the state.

        `feasible` is the state of the present control. To first order the step lowers the load by
        `load_drop` = H δp, and so the state by `state_drop` = A⁻¹H δp.
        """
        A, M, f, m, _, _ = self.data
        if response.derivative is not None:
            self.H = response.derivative.dense()
            matrix = self.S.dot(self.H)
            diagonal = matrix.ravel()[:: len(p) + 1]
            if sum(diagonal.tolist()) > self.stiffest:
                raise TooStiff
            diagonal += 1
            self.factors = dgetrf(matrix.T, overwrite_a=True)[:2]
        # Residuals are formed from A and M themselves, which corrects the round-off in A⁻¹ and S.
        self.feasible = self.y + self.inverse.dot(f + response.load - A.dot(self.y))
        adjoint_residual = M.dot(self.feasible) - m - p.dot(A)
        self.dp = self.adjusted(p, dgetrs(*self.factors, adjoint_residual.dot(self.inverse), 1)[0])
        self.load_drop = self.H.dot(self.dp)
        self.state_drop = self.inverse.dot(self.load_drop)
        return self.dp

    def adjusted(self, p: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Return the step to take from p. Newton's own needs no change."""
        return step

    def energies(self) -> tuple[float, float]:
        """Return δyᵀM δy and δpᵀH δp of the last step."""
        dy = self.feasible - self.state_drop - self.y
        return float(dy @ self.data.M @ dy), float(self.dp @ self.load_drop)

    def advance(self, length: float) -> None:
        """Move the state by this share of the last step."""
        full = self.feasible - self.state_drop
        self.y = full if length == 1 else self.y + length * (full - self.y)

    def roundoff_scale(self) -> float:
        """Return the size of the adjoints that the target and the source would have alone."""
        return self.norm(self.data.m @ self.inverse) + self.norm(self.S @ self.data.f)


class _BlockSystem(_DenseSystem):
    """The same equations for a nearly singular A. Steps solve with [[A, H], [−M, Aᵀ]], and never invert A."""

    reuse = 0.0

    def solve(self, start: Start, max_steps: int, tolerance: float) -> Optimum:
        A, M, f, m, _, offset = self.data
        p, _, steps = newton(self, start, max_steps, tolerance)
        y = self.y + self.dy
        response = self.respond(p, False)
        # The error of the Lagrangian is of second order.
        lagrangian = y @ (M @ y / 2 - m) + p @ (f + response.load - A @ y)
        return Optimum(y, p, float(lagrangian) + offset + response.penalty, steps)

    def step(self, p: np.ndarray, response: Response) -> np.ndarray:
        A, M, f, m, _, _ = self.data
        if response.derivative is not None:
            self.H = response.derivative.dense()
        residuals = np.concatenate([f + response.load - A @ self.y, M @ self.y - m - p @ A])
        # The expert driver scales rows and columns, and refines the solution.
        *_, solution, _, _, _, _ = dgesvx(np.block([[A, self.H], [-M, A.T]]), residuals[:, None])
        self.dy, self.dp = solution.reshape(2, -1)
        return self.dp

    def energies(self) -> tuple[float, float]:
        return float(self.dy @ self.data.M @ self.dy), float(self.dp @ self.H @ self.dp)

    def advance(self, length: float) -> None:
        self.y = self.y + length * self.dy

    def roundoff_scale(self) -> float:
        return 0.0  # No large terms are formed.
