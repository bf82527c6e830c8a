"""Draw finite element functions w from nearly N(0, X⁻¹). For a fixed load r, w·r is then N(0, ‖r‖_*²).

With factors of X, a draw is half a solve applied to white noise. Without them, a polynomial in X stands in
for its inverse root.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
from numpy.polynomial import Chebyshev
from numpy.polynomial.chebyshev import chebpts1

from rbocp.certificates.certifier import Certifier
from rbocp.certificates.lanes import TOGETHER
from rbocp.control.law import EPSILON

# How far a polynomial may be from the inverse root, as a share of it.
POLYNOMIAL_ERROR = 0.05
# A polynomial of a higher degree would cost more than the sketch can save.
MAX_DEGREE = 2000


class Draw(NamedTuple):
    """Random functions, and how far they are from the ideal ones."""

    functions: np.ndarray  # [unknown, function]
    spread: float  # without round-off, w·r has a standard deviation within (1 ± spread) ‖r‖_*
    roundoff: float  # round-off changes the root mean square of the w·r by at most this times ‖r‖_*
    size: float  # a bound on the root mean square of the ‖w‖


class _Colouring(NamedTuple):
    """A linear map from white noise to draws, both as arrays of pairs."""

    apply: Callable[[np.ndarray], np.ndarray]
    spread: float
    roundoff: float  # bounds the error ‖δw‖ as a share of the noise's Euclidean norm


def inverse_root(low: float, high: float) -> tuple[Chebyshev, float] | None:
    """Return a polynomial q, and a proven bound on |√x q(x) − 1| for low ≤ x ≤ high, or None."""
    degree = 2 + int(math.sqrt(high / low))
    while degree <= MAX_DEGREE:
        polynomial = Chebyshev.interpolate(lambda x: x**-0.5, degree, domain=[low, high])
        # In s = √x the error is a polynomial of degree d. At 4d Chebyshev points, it reaches at least the
        # share cos(π/8) of its largest magnitude.
        points = (chebpts1(4 * (2 * degree + 1)) + 1) / 2
        roots = math.sqrt(low) + points * (math.sqrt(high) - math.sqrt(low))
        error = float(np.abs(roots * polynomial(roots**2) - 1).max()) / math.cos(math.pi / 8) + 1e-6
        if error <= POLYNOMIAL_ERROR:
            return polynomial, error
        degree += 1 + degree // 5
    return None


def _by_polynomial(product: scipy.sparse.csr_array, least_eigenvalue: float) -> _Colouring | None:
    """Return ξ ↦ S q(S X S) ξ, where S scales X to a unit diagonal, or None if X is too badly conditioned."""
    scaling = product.diagonal() ** -0.5
    scaled = scipy.sparse.diags_array(scaling) @ product @ scipy.sparse.diags_array(scaling)
    # The lower end is verified, and Gershgorin's discs give the upper.
    low = least_eigenvalue * (1 - 1e-6)
    high = float(abs(scaled).sum(axis=1).max()) * (1 + 1e-6)
    found = inverse_root(low, high)
    if found is None:
        return None
    polynomial, spread = found
    identity = scipy.sparse.eye_array(len(scaling))
    doubled = ((2 * scaled - (high + low) * identity) * (2 / (high - low))).tocsr()

    def apply(noise: np.ndarray) -> np.ndarray:
        # Clenshaw's recurrence, for the matrix whose spectrum is mapped into [−1, 1].
        columns = noise.reshape(len(noise), -1)
        last = np.zeros_like(columns)
        before = np.zeros_like(columns)
        for coefficient in polynomial.coef[:0:-1]:
            before -= coefficient * columns
            last, before = np.subtract(doubled @ last, before, out=before), last
        result = doubled @ last / 2 - before + polynomial.coef[0] * columns
        return (scaling[:, None] * result).reshape(noise.shape)

    # Each step rounds a sum over a row. Its terms are at most Σ j |c_j| ‖ξ‖, and no later step magnifies it.
    operations = int(np.diff(doubled.indptr).max()) + 8
    terms = float(np.abs(polynomial.coef) @ np.arange(1, len(polynomial) + 1))
    return _Colouring(apply, spread, 4 * operations * len(polynomial) * terms * math.sqrt(high) * EPSILON)


def draw(certifier: Certifier, count: int, seed: list[int]) -> Draw | None:
    """Draw so many functions, a multiple of 2·TOGETHER. Return None if X is too badly conditioned."""
    operators = certifier.operators
    factors = certifier.dual_norms.factors
    if factors is None:
        colouring = _by_polynomial(operators.product, certifier.stability.least_eigenvalue)
    else:
        colouring = _Colouring(factors.colour, factors.slack, factors.substitution_error)
    if colouring is None:
        return None
    generator = np.random.default_rng(seed)
    functions = np.empty((operators.size, count))
    square = 0.0
    for first in range(0, count, 2 * TOGETHER):
        noise = generator.standard_normal((operators.size, 2, TOGETHER))
        square += float(np.vdot(noise, noise))
        functions[:, first : first + 2 * TOGETHER] = colouring.apply(noise).reshape(operators.size, -1)
    length = math.sqrt(square / count)
    # Single precision makes the functions quicker to read. With D = diag(X), ‖δw‖² ≤ Λ δwᵀD δw.
    diagonal = operators.product_diagonal
    rounded = functions.astype(np.float32)
    functions -= rounded
    largest = float((abs(operators.product) @ diagonal**-0.5 * diagonal**-0.5).max())
    lost = math.sqrt(largest * (np.einsum("ij,ij->i", functions, functions) @ diagonal) / count)
    functions[:] = rounded
    roundoff = colouring.roundoff * length + 1.01 * lost
    if not roundoff <= POLYNOMIAL_ERROR:
        return None
    return Draw(functions, colouring.spread, roundoff, (1 + colouring.spread) * length + roundoff)
