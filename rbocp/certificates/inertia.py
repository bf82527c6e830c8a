"""The coercivity at one μ from factorizations, where comparing with the reference parameter proves none."""

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import SuperLU

from rbocp.certificates.solvers import factorize
from rbocp.discrete.operators import Operators
from rbocp.errors import RbocpError
from rbocp.pointwise.coefficient import blame

# By the mesh's dimension, up to how many unknowns that is tried.
FACTORED_UP_TO = {1: 3_000_000, 2: 3_000_000, 3: 150_000}
# The share of its diagonal by which a matrix must be definite, for the round-off of its factors.
MARGIN = 1e-13
INVERSE_ITERATIONS = 8


def _definite_factors(matrix: scipy.sparse.csr_array, diagonal: np.ndarray) -> SuperLU | None:
    """Return the factors of matrix − MARGIN · diagonal if that is positive definite, as their pivots show."""
    try:
        factors = factorize(matrix - scipy.sparse.diags_array(MARGIN * diagonal))
    except RbocpError:
        return None
    is_symmetric = np.array_equal(factors.perm_r, factors.perm_c)
    return factors if is_symmetric and (factors.U.diagonal() > 0).all() else None


def verified_coercivity(operators: Operators, theta: np.ndarray) -> float:
    """Return a β for which A − βX is shown to be definite, or 0. Raise if A itself is not."""
    stiffness = operators.stiffness
    if operators.size > FACTORED_UP_TO[operators.space.dimension]:
        return 0.0
    matrix = stiffness(theta)
    matrix = (matrix + matrix.T) / 2
    diagonal = np.abs(matrix.diagonal())
    factors = _definite_factors(matrix, diagonal)
    if factors is None:
        culprit = blame(stiffness.coefficients, theta, with_parameters=True)
        raise RbocpError(f"the form a is not coercive{culprit or ' at this parameter'}")

    # Inverse iteration estimates β from above.
    v = np.random.default_rng(0).standard_normal(operators.size) / np.sqrt(operators.product_diagonal)
    for _ in range(INVERSE_ITERATIONS):
        v = factors.solve(operators.product @ v)
        v /= operators.norm(v)
    beta = float(v @ (matrix @ v)) / 2
    for _ in range(20):
        if _definite_factors(matrix - 1.1 * beta * operators.product, diagonal) is not None:
            return beta
        beta /= 4
    return 0.0
