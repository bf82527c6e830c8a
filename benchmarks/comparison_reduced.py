"""A reconstruction of the method of Bader, Kärcher, Grepl and Veroy, which reduces the control too.

docs/comparison.md states the method and proves its bound.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from comparison_full import NodalProblem, Point
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.optimize import lsq_linear, nnls

from rbocp.discrete.affine import AffineArray, AffineMatrix


class Approximation(NamedTuple):
    """A reduced solution as nodal values, with a control that keeps the lower bound everywhere."""

    theta: np.ndarray
    point: Point  # u_N, y_N, p_N and λ_N
    feasible: np.ndarray  # u_s


def _orthonormal(vectors: Iterable[np.ndarray], product: scipy.sparse.csr_array) -> np.ndarray:
    """Return rows that are orthonormal in `product`, by Gram–Schmidt in two passes, as in rbocp."""
    rows = np.zeros((0, product.shape[0]))
    for vector in vectors:
        square = vector @ (product @ vector)
        for _ in range(2):
            vector = vector - (rows @ (product @ vector)) @ rows
        if (rest := vector @ (product @ vector)) > 1e-26 * square:
            rows = np.vstack([rows, vector / math.sqrt(rest)])
    return rows


def _nearest_in_cone(generators: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Return the weights ≥ 0 of the columns whose sum is nearest to `target`."""
    sizes = np.linalg.norm(generators, axis=0)
    sizes[sizes == 0] = 1.0
    units = generators / sizes

    def is_optimal(weights: np.ndarray) -> bool:
        """Tell whether the weights meet the conditions of optimality, up to round-off."""
        descent = units.T @ (target - units @ weights)
        return bool(np.where(weights > 0, np.abs(descent), descent).max() <= 1e-12 * np.linalg.norm(target))

    weights = nnls(units, target, maxiter=1000 * len(sizes))[0]
    # At a snapshot the problem is degenerate, and SciPy's nnls may silently return a wrong answer.
    if not is_optimal(weights):
        found = lsq_linear(units, target, (0, np.inf), method="bvls", tol=1e-15)
        weights = np.where(found.active_mask == 0, np.maximum(found.x, 0), 0)
        if not is_optimal(weights):
            raise RuntimeError("a reduced problem of the baseline was not solved")
    return weights / sizes


class Baseline:
    """The reduced model on some snapshots, each given with its parameter."""

    def __init__(self, full: NodalProblem, snapshots: Sequence[tuple[Any, Point]]) -> None:
        self.full = full
        operators = full.operators
        points = [point for _, point in snapshots]
        mass = full.mass(full.reference).matrix
        self.slacks = np.array([point.control - full.lower for point in points])
        self.multipliers = np.array([point.multiplier for point in points])
        sigmas = [full.mass(full.theta(mu)).solve(point.multiplier) for mu, point in snapshots]
        # With the bound in the space, both reduced problems are projections onto a cone.
        self.controls = z = _orthonormal([full.lower, *self.slacks, *sigmas], mass)
        self.states = v = _orthonormal([x for p in points for x in (p.state, p.adjoint)], operators.product)

        def projected(family: AffineMatrix) -> AffineArray:
            """Project each term of a matrix onto the space of states."""
            return AffineArray(family.thetas, np.array([v @ (term @ v.T) for term in family.matrices()]))

        self.stiffness = projected(operators.stiffness)
        self.observation = projected(operators.observation)
        self.source = AffineArray(operators.source.thetas, operators.source.terms @ v.T)
        self.target = AffineArray(operators.target.thetas, operators.target.terms @ v.T)
        weighted = [term @ z.T for term in full.masses]
        self.masses = np.array([z @ columns for columns in weighted])
        self.loads = np.array([v @ columns[: operators.size] for columns in weighted])
        self.lower = z @ (mass @ full.lower)
        self.slack_cone = z @ (mass @ self.slacks.T)
        self.multiplier_cone = z @ self.multipliers.T

    def solve(self, mu: Any) -> Approximation:
        """Solve both reduced problems: that for u_N, and that for the feasible control u_s.

        With the state eliminated and u = lower + Z a, the cost is ½ aᵀH a + g·a, where H = L Lᵀ.
        """
        full = self.full
        theta = full.theta(mu)
        stiffness = self.stiffness(theta)
        observation = self.observation(theta)
        target = self.target(theta)
        mass = np.tensordot(full.weights(theta), self.masses, 1)
        load = np.tensordot(full.weights(theta), self.loads, 1)
        # The state is idle + response u.
        response = np.linalg.solve(stiffness, load)
        idle = np.linalg.solve(stiffness, self.source(theta))
        hessian = theta[full.operators.alpha] * mass + response.T @ observation @ response
        gradient = hessian @ self.lower + response.T @ (observation @ idle - target)
        root = cholesky(hessian, lower=True)
        scaled_gradient = solve_triangular(root, gradient, lower=True)

        # The dual of minimizing subject to λ_i·(u − lower) ≥ 0 for each snapshot λ_i
        dual = _nearest_in_cone(solve_triangular(root, self.multiplier_cone, lower=True), scaled_gradient)
        u = self.lower + cho_solve((root, True), self.multiplier_cone @ dual - gradient)
        y = idle + response @ u
        p = np.linalg.solve(stiffness.T, observation @ y - target)
        point = Point(u @ self.controls, y @ self.states, p @ self.states, dual @ self.multipliers)
        slack = _nearest_in_cone(root.T @ self.slack_cone, -scaled_gradient)
        return Approximation(theta, point, full.lower + slack @ self.slacks)


def bound(full: NodalProblem, approximation: Approximation) -> float:
    """Return the baseline's bound on the control error, with the constants that rbocp computes.

    With Y = ‖r_y‖/β, P = ‖r_p‖/β, δ₁ = ‖u_s − u_N‖, δ₂ = λ_N·(u_s − lower) and G = ‖r_u‖ + κ P,

        ‖u − u_N‖ ≤ c₁ + sqrt(c₁² + c₂),
        c₁ = (G + α δ₁) / 2α,    c₂ = (2 β Y P + C² (Y + κ δ₁/β)² / 4 + G δ₁ + δ₂) / α.
    """
    operators = full.operators
    theta, point, feasible = approximation
    u, y, p, multiplier = point
    constants = full.certifier.constants(theta)
    beta = constants.coercivity
    kappa = constants.control_continuity
    alpha = theta[operators.alpha]
    mass = full.mass(theta)
    stiffness = operators.stiffness(theta)
    load = mass.matrix @ u
    r_y = operators.source(theta) + load[: len(y)] - stiffness @ y
    r_p = operators.observation(theta) @ y - operators.target(theta) - stiffness.T @ p
    big_y, big_p = (norm.upper / beta for norm in full.certifier.dual_norms(np.array([r_y, r_p])))
    r_u = full.norm(theta, alpha * u + np.pad(p, (0, len(u) - len(p))) - mass.solve(multiplier))
    delta_1 = full.norm(theta, feasible - u)
    delta_2 = multiplier @ (feasible - full.lower)

    big_g = r_u + kappa * big_p
    observed = constants.observation_continuity**2 * (big_y + kappa * delta_1 / beta) ** 2 / 4
    c1 = (big_g + alpha * delta_1) / (2 * alpha)
    c2 = (2 * beta * big_y * big_p + observed + big_g * delta_1 + delta_2) / alpha
    return float(c1 + math.sqrt(c1**2 + c2))


def greedy(full: NodalProblem, training: np.ndarray, iterations: int) -> Iterator[Baseline]:
    """Yield the model after each iteration. The next snapshot is where bound/‖u_N‖ is largest."""
    snapshots = [(training[0], full.solve(training[0]))]
    while True:
        model = Baseline(full, snapshots)
        yield model
        if len(snapshots) == iterations:
            return
        found = (model.solve(mu) for mu in training)
        mu = training[np.argmax([bound(full, a) / full.norm(a.theta, a.point.control) for a in found])]
        if any((mu == taken).all() for taken, _ in snapshots):
            raise RuntimeError(f"the baseline's bound is largest at its snapshot {mu}")
        snapshots.append((mu, full.solve(mu)))
