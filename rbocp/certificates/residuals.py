"""Residuals of a solution in the full space, and their dual norms, with round-off accounted for."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rbocp.certificates.bounds import Evidence, Interval
from rbocp.certificates.dual_norms import HalfSolver
from rbocp.certificates.solvers import ScipySolver, Solver, SolverType, krylov
from rbocp.certificates.stability import Stability, StabilityConstants
from rbocp.control.law import EPSILON
from rbocp.discrete.operators import Operators
from rbocp.model.solution import Solution

# Above this size a factorization per parameter costs more than Krylov steps with the factors of X.
REFACTOR_UP_TO = 30_000
UNDERFLOW = 1e-140
# The round-off of data that hold the state's offset, in ulps of that offset.
DATA_ULPS = 8


class Residuals(NamedTuple):
    vectors: np.ndarray  # r_y = f + load − A y and r_p = M y − m − Aᵀp
    noise: tuple[float, float]  # bounds on the dual norms of their rounding errors
    norm: float  # ‖u‖
    blur: float  # the rounding error of u
    lagrangian: Interval  # J(u, y) + r_y(p)
    alpha: float
    target_roundoff: float  # see Evidence

    def evidence(self, norms: Sequence[Interval], drift: float = 0.0) -> Evidence:
        state, adjoint = (
            Interval(max(norm.lower - noise, 0.0), norm.upper + noise)
            for norm, noise in zip(norms, self.noise, strict=True)
        )
        return Evidence(
            state,
            adjoint,
            self.noise,
            drift,
            self.norm,
            self.blur,
            self.lagrangian,
            self.alpha,
            self.target_roundoff,
        )


class Inspector:
    """Measures solutions of one problem. It holds the factorizations, so models of a problem share it."""

    def __init__(self, operators: Operators, stability: Stability, solver_type: SolverType) -> None:
        self.operators, self.stability, self.solver_type = operators, stability, solver_type
        self._workspace: Solver | None = None
        self._factored = b""

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy factors anew, as a loaded model does, so it needs no PETSc."""
        return Inspector, (self.operators, self.stability, ScipySolver)

    def constants(self, theta: np.ndarray) -> StabilityConstants:
        operators = self.operators
        return self.stability.at(
            theta, theta[operators.stiffness.thetas], theta[operators.observation.thetas], operators.channels
        )

    @cached_property
    def riesz(self) -> Solver:
        return self.solver_type(self.operators.product, True, self.operators.cells.shape[1] - 1)

    @cached_property
    def _half_solver(self) -> HalfSolver | None:
        """For a problem that is small and well enough conditioned."""
        if self.operators.size > (8000 if self.operators.cells.shape[1] == 4 else REFACTOR_UP_TO):
            return None
        half = HalfSolver(self.operators.product, self.stability.least_eigenvalue)
        return half if half.slack < 1e-4 else None

    @cached_property
    def _scaling(self) -> np.ndarray:
        """‖r‖_* ≤ ‖scaling·r‖₂, because X ≥ λ diag(X)."""
        return 1 / np.sqrt(self.stability.least_eigenvalue * self.operators.product.diagonal())

    @cached_property
    def rounding(self) -> float:
        """The relative error of any sum in an entry of a residual: half an ulp for each operation."""
        a, m = self.operators.stiffness, self.operators.observation
        row = max(np.diff(a.indptr).max(), np.diff(m.indptr).max())
        terms = max(len(part.thetas) for part in (a, m, self.operators.source, self.operators.target))
        return float(row + terms + 2) * EPSILON / 2

    @cached_property
    def _lifting_roundoff(self) -> np.ndarray:
        """Per term of the lifting, the round-off in the state's level that subtracting it leaves."""
        terms = self.operators.lifting.terms
        # The errors in A g are of either sign, and add up like the root of the cells along a line.
        steps = self.operators.size ** (0.5 / (self.operators.cells.shape[1] - 1))
        return EPSILON * (DATA_ULPS * np.abs(terms).max(axis=1) + steps * np.ptp(terms, axis=1))

    @cached_property
    def _observed_measures(self) -> np.ndarray:
        """Per term of M, its part of ‖1‖²_obs."""
        return self.operators.observation.terms.sum(axis=1)

    def _target_roundoff(self, theta: np.ndarray) -> float:
        """The round-off in data as large as the lifting, as a change of the target. See docs/proofs.md."""
        operators = self.operators
        level = float(np.abs(theta[operators.lifting.thetas]) @ self._lifting_roundoff)
        return level * math.sqrt(max(theta[operators.observation.thetas] @ self._observed_measures, 0.0))

    def rough_norm(self, vector: np.ndarray) -> float:
        """An upper bound on a dual norm that costs no solve. It overstates, so it is for tiny vectors."""
        scaled = self._scaling * vector
        return math.sqrt(scaled @ scaled)

    def dual_norms(self, vectors: np.ndarray) -> list[Interval]:
        """‖r‖_* per row, of which there are pairs. For any w, r·w/‖w‖ ≤ ‖r‖_* ≤ ‖w‖ + ‖r − X w‖_*."""
        if (half := self._half_solver) is not None:
            return [
                Interval(norm * (1 - half.slack), norm * (1 + half.slack)) for norm in half.norms(vectors)
            ]
        norms = []
        for r, w in zip(vectors, self.riesz.solve(vectors, rtol=1e-9), strict=True):
            weighted = self.operators.product @ w
            size = math.sqrt(max(w @ weighted, 0.0))
            slack = 1e-12 + self.rounding / self.stability.least_eigenvalue
            lower = max(float(r @ w) / size * (1 - slack), 0.0) if size else 0.0
            norms.append(Interval(lower, size * (1 + slack) + self.rough_norm(r - weighted)))
        return norms

    def residuals(self, solution: Solution) -> Residuals:
        operators, theta, (y, p), response = (
            self.operators,
            solution._theta,
            solution._nodal,
            solution._response,
        )
        ay, ay_size, ap, ap_size = operators.stiffness.products(theta, y, p)
        my, my_size = operators.observation.products(theta, y, y[:0])
        m, m_size = operators.target(theta), operators.target.magnitude(theta)
        vectors = np.array([operators.source(theta) + response.load - ay, my - m - ap])
        # |A| |y| dwarfs the other parts on a fine mesh, so its operations are counted apart.
        y_rest = operators.source.magnitude(theta) + np.abs(response.load) + np.abs(ay)
        y_error = operators.stiffness.rounding * ay_size + self.rounding * y_rest
        p_error = operators.stiffness.rounding * ap_size + self.rounding * (my_size + m_size + np.abs(ap))
        # Squares of tiny numbers underflow, so nothing is claimed below a floor, unless all is exactly zero.
        floor = UNDERFLOW if any(part.any() for part in (y_rest, ay_size, ap_size, my_size, m_size)) else 0.0
        noise = (self.rough_norm(y_error) + floor, self.rough_norm(p_error) + floor)
        norm, alpha = math.sqrt(response.square), float(theta[operators.alpha])
        # The proofs hold for the exact projection, whose load differs from ours by at most κ·blur.
        blur = solution._law.uncertainty(p, response)
        pushed = self.constants(theta).control_continuity * blur if blur else 0.0
        noise = (noise[0] + pushed, noise[1])

        value = float(y @ (my / 2 - m) + operators.offset(theta) + response.penalty + vectors[0] @ p)
        size = np.abs(y) @ (my_size + m_size) + operators.offset.magnitude(theta) + response.penalty
        # Sums over the mesh add an error that grows like the root of their length.
        slack = float((self.rounding + math.sqrt(len(y)) * EPSILON) * size)
        slack += self.rounding * float((y_rest + ay_size) @ np.abs(p))
        if blur:
            slack += blur * (2 * response.penalty / norm + alpha * blur) if norm else 0.0
            slack += pushed * operators.norm(p)
        lagrangian = Interval(value - slack, value + slack)
        return Residuals(
            vectors, noise, norm, blur + 1e-14 * norm + floor, lagrangian, alpha, self._target_roundoff(theta)
        )

    def solve(self, theta: np.ndarray, rhs: np.ndarray, transposed: bool) -> np.ndarray:
        """Roughly A(μ)⁻¹ or A(μ)⁻ᵀ times a vector."""
        operators, key = self.operators, theta[self.operators.stiffness.thetas].tobytes()
        if key != self._factored or self._workspace is None:
            matrix = operators.stiffness(theta)
            if operators.size > REFACTOR_UP_TO and self.riesz.direct:
                x, done = krylov(
                    matrix.T if transposed else matrix, rhs, operators.symmetric, self.riesz.solve, 1e-5, 25
                )
                if done:
                    return x
            self._factored = b""
            if self._workspace is None:
                self._workspace = self.solver_type(matrix, operators.symmetric, operators.cells.shape[1] - 1)
            else:
                self._workspace.update(matrix)
            self._factored = key
        return self._workspace.solve(rhs, transposed, rtol=1e-6)
