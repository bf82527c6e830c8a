"""The reduced optimality system: small dense matrices, and the control law in their coordinates."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgesvx, dgetrf, dgetri, dgetrs

from rbocp.control.law import Response
from rbocp.discrete.newton import MAX_STEPS, TOLERANCE, Start, newton
from rbocp.errors import ConvergenceError, RbocpError

# Once S H is this large, forming I + S H costs more digits than Newton's method can make up for.
STIFF = 1e10


class Optimum(NamedTuple):
    state: np.ndarray
    adjoint: np.ndarray
    cost: float
    steps: int


class _TooStiff(Exception):
    pass


class GalerkinSystem:
    """A y = f + load(p) and Aᵀp = M y − m. A Newton step solves (I + S H) δp = r with S = A⁻ᵀ M A⁻¹."""

    exact, reuse = True, 0.01

    def __init__(
        self,
        matrices: tuple[np.ndarray, np.ndarray, np.ndarray],
        vectors: tuple[np.ndarray, np.ndarray],
        respond: Callable[[np.ndarray, bool], Response],
        alpha: float,
    ) -> None:
        (self.A, self.M, self.metric), (self.f, self.m) = matrices, vectors
        self.respond, self.alpha = respond, alpha
        self.stiffest = STIFF

    def solve(
        self, start: Start, offset: float, max_steps: int = MAX_STEPS, tolerance: float = TOLERANCE
    ) -> Optimum:
        p = start.adjoint
        if not len(p):
            return Optimum(p, p, offset + self.respond(p, False).penalty, 0)
        lu, pivots, singular = dgetrf(self.A)
        if singular:
            raise RbocpError("the form a is not coercive at this parameter: its reduced matrix is singular")
        self.inverse = dgetri(lu, pivots)[0]
        self.S = self.inverse.T.dot(self.M.dot(self.inverse))
        self.y = np.zeros(len(p))
        try:
            p, response, steps = newton(self, start, max_steps, tolerance)
        except _TooStiff:
            with suppress(ConvergenceError):
                return _BlockSystem(self).solve(start.adjoint, offset, max_steps, tolerance)
            # Where a tiny α is the cause, the block system's steps may never get below its tolerance.
            self.stiffest = math.inf
            return self.solve(start, offset, max_steps, tolerance)
        # The cost of the control before the last step, less what that step gains to second order.
        y, change = self.feasible, self.change
        gain = change.dot(self.M.dot(change)) + self.dp.dot(self.pulled)
        cost = float(y.dot(self.M.dot(y) / 2 - self.m) - gain / 2) + offset + response.penalty
        return Optimum(y - change, p, cost, steps)

    def step(self, p: np.ndarray, response: Response) -> np.ndarray:
        # At these sizes a call costs more than its arithmetic, and `dot` is the cheapest call.
        if response.derivative is not None:
            self.H = response.derivative.dense()
            matrix = self.S.dot(self.H)
            diagonal = matrix.ravel()[:: len(p) + 1]
            if sum(diagonal.tolist()) > self.stiffest:
                raise _TooStiff
            diagonal += 1
            self.factors = dgetrf(matrix.T, overwrite_a=True)[:2]
        # Residuals are formed from A and M themselves, which corrects the round-off in A⁻¹ and S.
        self.feasible = self.y + self.inverse.dot(self.f + response.load - self.A.dot(self.y))
        residual = self.M.dot(self.feasible) - self.m - p.dot(self.A)
        self.dp = dgetrs(*self.factors, residual.dot(self.inverse), 1)[0]
        self.pulled = self.H.dot(self.dp)
        self.change = self.inverse.dot(self.pulled)
        return self.dp

    def energies(self) -> tuple[float, float]:
        dy = self.feasible - self.change - self.y
        return float(dy @ self.M @ dy), float(self.dp @ self.pulled)

    def advance(self, length: float) -> None:
        full = self.feasible - self.change
        self.y = full if length == 1 else self.y + length * (full - self.y)

    def reach(self) -> float:
        return self.norm(self.m @ self.inverse) + self.norm(self.S @ self.f)

    def norm(self, p: np.ndarray) -> float:
        return math.sqrt(abs(p.dot(self.metric.dot(p))))

    def dot(self, p: np.ndarray, load: np.ndarray) -> float:
        return float(p @ load)


class _BlockSystem:
    """The same equations for a nearly singular A. Steps solve with [[A, H], [−M, Aᵀ]], and never invert A."""

    exact, reuse = True, 0.0

    def __init__(self, system: GalerkinSystem) -> None:
        self.system = system
        self.alpha = system.alpha
        self.respond = system.respond
        self.norm = system.norm
        self.dot = system.dot
        self.y = np.zeros(len(system.f))

    def solve(self, p: np.ndarray, offset: float, max_steps: int, tolerance: float) -> Optimum:
        system = self.system
        p, _, steps = newton(self, Start(p), max_steps, tolerance)
        y = self.y + self.dy
        response = self.respond(p, False)
        # The Lagrangian, whose error is of second order.
        cost = y @ (system.M @ y / 2 - system.m) + p @ (system.f + response.load - system.A @ y)
        return Optimum(y, p, float(cost) + offset + response.penalty, steps)

    def step(self, p: np.ndarray, response: Response) -> np.ndarray:
        system = self.system
        if response.derivative is not None:
            self.H = response.derivative.dense()
        matrix = np.block([[system.A, self.H], [-system.M, system.A.T]])
        state_residual = system.f + response.load - system.A @ self.y
        adjoint_residual = system.M @ self.y - system.m - p @ system.A
        # The expert driver scales rows and columns, and refines the solution.
        *_, solution, _, _, _, _ = dgesvx(matrix, np.concatenate([state_residual, adjoint_residual])[:, None])
        self.dy, self.dp = solution.reshape(2, -1)
        return self.dp

    def energies(self) -> tuple[float, float]:
        return float(self.dy @ self.system.M @ self.dy), float(self.dp @ self.H @ self.dp)

    def advance(self, length: float) -> None:
        self.y = self.y + length * self.dy

    def reach(self) -> float:
        return 0.0  # No large terms are formed.
