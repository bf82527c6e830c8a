"""The optimality system, linearized at a few solutions: K (δy, δp) = (A δy + H δp, Aᵀδp − M δy).

A Newton step solves K (δy, δp) = (r_y, r_p). H = −d(load)/dp is taken roughly, since it only steers.
Vectors are arrays of pairs, with a lane per solution, as in lanes.py.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from rbocp.certificates.certifier import Certifier
from rbocp.certificates.lanes import per_solution, per_vector
from rbocp.certificates.products import (
    add_combination,
    adjoint_energies,
    coefficients,
    newton_product,
    tested_with,
)
from rbocp.control.law import Derivative, Law
from rbocp.discrete.solution import DiscreteSolution
from rbocp.errors import RbocpError
from rbocp.reduced.basis import Basis

# Control and state interact through the eigenvalues of A⁻ᵀM A⁻¹H. Up to this size they need no coarse solve.
WEAK = 4.0


class Linearization:
    """K on the whole mesh. `solutions` gives the solution of each lane that is in use."""

    def __init__(self, certifier: Certifier, solutions: dict[int, DiscreteSolution], width: int) -> None:
        operators = certifier.operators
        self.matrices = certifier.matrices
        thetas = {lane: solution.theta for lane, solution in solutions.items()}
        self.thetas = tuple(
            coefficients(part, thetas, width) for part in (operators.stiffness, operators.observation)
        )
        # H is a diagonal matrix, plus other terms c·matrix, and terms c·factors.T @ factors of low rank.
        self.slopes = np.zeros((operators.size, width))
        self.others: list[tuple[int, float, Any]] = []
        self.low_rank: list[tuple[int, float, np.ndarray]] = []
        for lane, solution in solutions.items():
            exact: Sequence[Any] = solution.law.integrators
            law = operators.law(solution.theta, [integrator.rough() for integrator in exact])
            derivative = _rough_derivative(law, solution.adjoint) or Derivative([], [])
            for c, matrix in derivative.matrices:
                if isinstance(matrix, np.ndarray):
                    self.slopes[:, lane] += c * matrix
                else:
                    self.others.append((lane, c, matrix))
            self.low_rank += [(lane, c, factors) for c, factors in derivative.factors]

    def __call__(self, steps: np.ndarray) -> np.ndarray:
        """Return K times the steps."""
        result = newton_product(per_solution(steps), self.matrices, self.thetas, self.slopes, steps)  # type: ignore[arg-type]
        for lane, c, matrix in self.others:
            result[:, 0, lane] += c * (matrix @ steps[:, 1, lane])
        for lane, c, factors in self.low_rank:
            result[:, 0, lane] += (c * (factors @ steps[:, 1, lane])) @ factors
        return result

    def energies(self, steps: np.ndarray) -> np.ndarray:
        """Return δpᵀH δp per lane, which is about α times the squared change of the control."""
        energies = adjoint_energies(per_solution(steps), self.slopes, steps)
        for lane, c, matrix in self.others:
            energies[lane] += c * steps[:, 1, lane] @ (matrix @ steps[:, 1, lane])
        for lane, c, factors in self.low_rank:
            energies[lane] += c * ((factors @ steps[:, 1, lane]) ** 2).sum()
        return np.maximum(energies, 0.0)


class CoarseSolver:
    """K⁻¹ on a small basis, for those lanes in `solutions` whose control and state interact strongly."""

    def __init__(self, basis: Basis, solutions: dict[int, DiscreteSolution]) -> None:
        self.vectors = np.ascontiguousarray(basis.vectors)
        self.factors = {}
        size = len(basis)
        for lane, solution in solutions.items():
            theta = solution.theta
            derivative = _rough_derivative(basis.rough_law(theta), _adjoint_on(basis, solution))
            if derivative is None:
                continue
            matrix = np.empty((2 * size, 2 * size), order="F")
            matrix[:size, :size] = basis.stiffness(theta)
            matrix[:size, size:] = derivative.dense()
            matrix[size:, :size] = -basis.observation(theta)
            matrix[size:, size:] = matrix[:size, :size].T
            plain = dgetrf(matrix[:size, :size])[0]
            lu, pivots, singular = dgetrf(matrix, overwrite_a=True)
            # det K / (det A)² is the product of 1 + λ over the eigenvalues λ of the interaction.
            if not singular and _log_determinant(lu) - 2 * _log_determinant(plain) > math.log(1 + WEAK):
                self.factors[lane] = (lu, pivots)

    def improve(self, steps: np.ndarray, left: np.ndarray) -> None:
        """Add to the steps what removes, on the basis, the residuals that they have `left`."""
        tested = tested_with(per_vector(left), self.vectors, left)
        solved = np.zeros_like(tested)
        for lane, factors in self.factors.items():
            solved[:, :, lane] = dgetrs(*factors, tested[:, :, lane].T.ravel())[0].reshape(2, -1).T
        add_combination(per_vector(steps), steps, self.vectors, solved)


def _rough_derivative(law: Law, p: np.ndarray) -> Derivative | None:
    """Return a rough law's H, or None if its ball or budget, unlike the exact one, admits no control."""
    try:
        return law.respond(p, True).derivative
    except RbocpError:
        return None


def _log_determinant(lu: np.ndarray) -> float:
    """Return log |det| of a matrix, from its LU factors."""
    return float(np.log(np.abs(lu.diagonal()) + 1e-300).sum())


def _adjoint_on(basis: Basis, solution: DiscreteSolution) -> np.ndarray:
    """Return the coordinates of a solution's adjoint, projected onto a basis."""
    vectors = solution.vectors
    if vectors is not None and len(vectors) >= len(basis) and basis.begins_with(vectors[: len(basis)]):
        return solution.optimum.adjoint[: len(basis)]
    return basis.coordinates(solution.adjoint)
