"""The residuals of a reduced solution, tested with a few random functions W instead of all the mesh's.

W f, W A V and their like are small affine sums, and the cluster tree gives W times the control's load. The
section on `sketch` in docs/proofs.md explains the enclosure of a norm, and each allowance for round-off.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse
from scipy.special import gammainccinv, gammaincinv

from rbocp.certificates.certificate import Interval
from rbocp.certificates.certifier import Certifier
from rbocp.certificates.gaussian import Draw
from rbocp.certificates.residuals import UNDERFLOW, Evidence, Residuals, penalty_roundoff
from rbocp.control.law import EPSILON, SUMMED, Law, Response
from rbocp.discrete.affine import AffineArray
from rbocp.reduced.basis import Basis
from rbocp.reduced.galerkin import projected

# How many basis vectors are multiplied by a matrix at a time, which limits the memory.
COLUMNS = 16


class _Sum(NamedTuple):
    """A load at one μ, as the random functions see it."""

    values: np.ndarray  # per function
    roundoff: float  # bounds the dual norm of the rounding errors in its terms
    size: float  # bounds the dual norm of the sum of its terms' magnitudes


class _Control(NamedTuple):
    """A control at one μ, from the cluster tree."""

    response: Response
    tested: np.ndarray  # its load, per function
    size: float  # bounds the norm of the terms that sum to it, however much of them cancels
    roundoff: float  # bounds its distance from the exact control
    square_error: float  # bounds the error in ‖u‖²
    noise: float  # bounds the root mean square of the round-off in `tested` from sums that cancel in B*


class _Tested(NamedTuple):
    """A sum Σ θ_q x_j g_qj of loads g_qj, such as g_qj = A_q v_j, as the random functions see it."""

    thetas: np.ndarray  # per term, the index of its coefficient in θ
    values: np.ndarray  # [term, j, function]
    sizes: np.ndarray  # [term, j, 2]: bounds on the dual norms of the rounding error of g_qj, and of |g_qj|

    @classmethod
    def of_matrices(
        cls,
        certifier: Certifier,
        thetas: np.ndarray,
        matrices: Iterable[scipy.sparse.sparray],
        vectors: np.ndarray,
        functions: np.ndarray,
    ) -> Self:
        """Test each term of a matrix times each of the `vectors`, which are rows."""
        values = np.zeros((len(thetas), len(vectors), functions.shape[1]))
        sizes = np.zeros((len(thetas), len(vectors), 2))
        for q, whole in enumerate(matrices):
            # A term often lives on a small part of the mesh.
            matrix = scipy.sparse.csr_array(whole, copy=True)
            matrix.eliminate_zeros()
            lengths = np.diff(matrix.indptr)
            rows: Any = slice(None) if lengths.all() else np.flatnonzero(lengths)
            matrix = matrix[rows]
            tests = functions[rows]
            weights = certifier.scaling[rows] ** 2
            rounding = (lengths.max() + 1) * EPSILON / 2
            for first in range(0, len(vectors), COLUMNS):
                some = slice(first, first + COLUMNS)
                columns = np.ascontiguousarray(vectors[some].T)
                loads = matrix @ columns
                values[q, some] = loads.T @ tests
                sizes[q, some, 0] = rounding * np.sqrt(weights @ (abs(matrix) @ np.abs(columns)) ** 2)
                sizes[q, some, 1] = np.sqrt(weights @ loads**2)
        return cls(thetas, values, sizes)

    @classmethod
    def of_loads(cls, certifier: Certifier, loads: AffineArray, functions: np.ndarray) -> Self:
        """Test each term of a vector. Its one x_j is 1."""
        sizes = np.zeros((len(loads.thetas), 1, 2))
        # A term that is not zero must not pass for zero because its squares underflow.
        sizes[:, 0, 1] = [certifier.rough_norm(term) + UNDERFLOW * term.any() for term in loads.terms]
        return cls(loads.thetas, (loads.terms @ functions)[:, None], sizes)

    def __call__(self, theta: np.ndarray, x: np.ndarray) -> _Sum:
        """Return the sum for these coefficients."""
        coefficients = (theta[self.thetas, None] * x).ravel()
        values = self.values.reshape(len(coefficients), self.values.shape[2])
        return _Sum(coefficients.dot(values), *np.abs(coefficients).dot(self.sizes.reshape(-1, 2)).tolist())


class Sketch:
    """One draw of random functions, with a basis and its problem tested by them.

    Each `Evidence` from it is wrong with at most the given `probability`. It keeps no reference to the basis.
    """

    def __init__(self, certifier: Certifier, basis: Basis, drawn: Draw, probability: float) -> None:
        operators = certifier.operators
        functions = drawn.functions
        count = functions.shape[1]
        self.probability = probability

        # The mean square of W r is ‖r‖_*² χ²/count. Two residuals have a lower and an upper end each.
        least, most = (
            math.sqrt(2 * end(count / 2, probability / 4) / count) for end in (gammaincinv, gammainccinv)
        )
        self.least = least * (1 - drawn.spread) - drawn.roundoff
        self.most = most * (1 + drawn.spread) + drawn.roundoff

        A, M = operators.stiffness, operators.observation
        vectors = basis.vectors
        self.A = _Tested.of_matrices(certifier, A.thetas, A.matrices(), vectors, functions)
        self.At = _Tested.of_matrices(
            certifier, A.thetas, (term.T for term in A.matrices()), vectors, functions
        )
        self.M = _Tested.of_matrices(certifier, M.thetas, M.matrices(), vectors, functions)
        self.f = _Tested.of_loads(certifier, operators.source, functions)
        self.m = _Tested.of_loads(certifier, operators.target, functions)
        padded = np.pad(functions, ((0, operators.space.dofs - operators.size), (0, 0)))
        self.controls = [control.sketched(padded, len(basis)) for control in basis.controls]

        # The relative error of a sum over the basis and the terms, and of one over the mesh too.
        self.short_sum = SUMMED + len(basis) * EPSILON + certifier.rounding
        self.long_sum = self.short_sum + math.sqrt(operators.size) * EPSILON
        self.size = drawn.size  # of the functions, in the norm of X
        self.rough_size = math.sqrt(
            np.einsum("ij,ij->i", functions, functions) @ certifier.scaling**-2 / count
        )
        # Per basis vector: its norm, and a bound on that of its share in the rounding error of a sum.
        row_sums = abs(operators.product).sum(axis=1)
        self.norms = np.array(
            [[operators.norm(v), len(basis) * EPSILON * math.sqrt(row_sums @ v**2)] for v in vectors]
        ).reshape(-1, 2)

    def evidence(
        self, certifier: Certifier, basis: Basis, law: Law, y: np.ndarray, p: np.ndarray
    ) -> Evidence:
        """Measure the solution with the coordinates y and p, given the control law on the basis."""
        theta = law.theta
        constants = certifier.constants(theta)
        _, gamma, kappa, C, _ = constants
        # Bounds on the norms of y and p, and on how far the rounded sums that users get are from them.
        (y_size, y_spread), (p_size, p_spread) = np.abs([y, p]).dot(self.norms).tolist()
        control = self._control(law, p, kappa * p_size, kappa * p_spread)
        response = control.response

        one = np.ones(1)
        f, ay = self.f(theta, one), self.A(theta, y)
        m, my, ap = self.m(theta, one), self.M(theta, y), self.At(theta, p)
        y_terms = f.size + ay.size
        p_terms = m.size + my.size + ap.size
        floor = UNDERFLOW if y_terms or p_terms or control.tested.any() else 0.0

        # Errors that do not depend on W change the residuals. The others change what W sees of them.
        y_roundoff = ay.roundoff + gamma * y_spread + kappa * control.roundoff + floor
        y_roundoff += certifier.source_roundoff(theta)
        p_roundoff = my.roundoff + ap.roundoff + gamma * p_spread + C * C * y_spread + floor
        y_noise = (
            self.long_sum * y_terms * self.rough_size + self.short_sum * control.size * kappa * self.size
        )
        y_noise += control.noise
        p_noise = self.long_sum * p_terms * self.rough_size
        state = self._enclose(f.values + control.tested - ay.values, y_noise, y_roundoff)
        adjoint = self._enclose(my.values - m.values - ap.values, p_noise, p_roundoff)

        data = projected(basis, theta)
        lagrangian = y.dot(data.M.dot(y) / 2 - data.m) + p.dot(data.f + response.load - data.A.dot(y))
        lagrangian = float(lagrangian) + data.offset + response.penalty
        slack = p_size * (y_roundoff + self.long_sum * y_terms) + y_size * (
            p_roundoff + self.long_sum * p_terms
        )
        slack += self.long_sum * (float(basis.operators.offset.magnitude(theta)) + response.penalty)
        slack += (
            penalty_roundoff(response, law.alpha, control.roundoff) + law.alpha * control.square_error / 2
        )
        residuals = Residuals(
            roundoff=(y_roundoff + y_noise / self.least, p_roundoff + p_noise / self.least),
            control_norm=math.sqrt(max(response.square - control.square_error, 0.0)),
            control_roundoff=control.roundoff + floor,
            lagrangian=Interval(lagrangian - slack, lagrangian + slack),
            alpha=law.alpha,
            target_roundoff=certifier.target_roundoff(theta),
        )
        return Evidence(state, adjoint, 0.0, residuals, constants)

    def _control(self, law: Law, p: np.ndarray, size: float, spread: float) -> _Control:
        """Integrate the control. `size` bounds the terms of B*p, and `spread` its rounding error."""
        integrators = [
            tests.at(law.theta, own) for tests, own in zip(self.controls, law.integrators, strict=True)
        ]
        law = replace(law, integrators=integrators)
        response = law.respond(p)
        pairs = zip(integrators, response.settings, strict=True)
        loads, bound_sizes, errors = zip(
            *(integrator.tested(p, *setting) for integrator, setting in pairs), strict=True
        )
        scales = sum(abs(scale) for scale, _, _ in response.settings)
        terms = math.sqrt(response.square) + scales * size + sum(bound_sizes)
        square_error = self.long_sum * terms**2
        roundoff = (
            law.control_roundoff(p, response, square_error) + self.long_sum * terms + spread / law.alpha
        )
        error = sum(errors)
        noise = math.sqrt(np.mean(error**2)) if isinstance(error, np.ndarray) else 0.0
        return _Control(response, sum(loads[1:], loads[0]), terms, roundoff, square_error, noise)

    def _enclose(self, tested: np.ndarray, noise: float, roundoff: float) -> Interval:
        """Enclose ‖r‖_*, from W(r + e) with ‖e‖_* ≤ `roundoff`, whose root mean square is off by `noise`."""
        seen = math.sqrt(tested.dot(tested) / len(tested))
        return Interval(
            max((seen - noise) / self.most - roundoff, 0.0), (seen + noise) / self.least + roundoff
        )
