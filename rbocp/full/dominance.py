"""Definiteness and eigenvalue bounds from diagonal dominance, which take solves but no inertia.

The comparison matrix ⟨S⟩ has the diagonal of S, and minus the magnitudes of its other entries. A symmetric S
is positive definite if ⟨S⟩v > 0 for some v > 0. Any such v will do, so the solves that find it may be
inexact. This is sharp for M-matrices, and fails for most others. See docs/proofs.md.
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse

from rbocp.control.law import EPSILON
from rbocp.errors import RbocpError
from rbocp.full.solvers import PetscSolver

Matrix: TypeAlias = scipy.sparse.csr_array

# What is proved still holds if each entry is wrong by this share of its size.
MARGIN = 1e-13
# With positive entries beside the diagonal that sum to this share of it, no solve is worth trying.
HOPELESS = 0.01
# Inverse iteration ends once the upper bound is within this factor of the lower one, or after these steps.
CLOSE = 1.02
MAX_STEPS = 8
# The accuracy of a solve. Each solves for a correction, so that their accuracies multiply.
ACCURACY = 1e-5


class Enclosure(NamedTuple):
    """An estimate of a largest eigenvalue from below, a proven upper bound, and the vector of that proof."""

    lower: float
    upper: float
    vector: np.ndarray


def _allowance(*matrices: Matrix) -> float:
    """Return the share of |S|v that covers `MARGIN` and the round-off in Sv, for a sum S of such matrices."""
    return MARGIN + 2 * EPSILON * (sum(int(np.diff(each.indptr).max()) for each in matrices) + 4)


def _comparison(matrix: Matrix) -> Matrix:
    """Return ⟨S⟩ less its allowance, so that a computed product with v > 0 is below the exact ⟨S⟩v."""
    doubled = scipy.sparse.diags_array(2 * np.maximum(matrix.diagonal(), 0))
    return (doubled - (1 + _allowance(matrix)) * abs(matrix)).tocsr()


def is_promising(matrix: Matrix) -> bool:
    """Tell whether a symmetric matrix is so near to an M-matrix that `Dominance.of` is worth its solves."""
    diagonal = matrix.diagonal()
    if not diagonal.min() > 0:
        return False
    sizes = abs(matrix).sum(axis=1) / diagonal
    positive = (sizes + matrix.sum(axis=1) / diagonal) / 2 - 1
    # Without one dominant row there is no v, and the matrix may be singular, which keeps a solver busy.
    return bool(positive.mean() < HOPELESS and sizes.min() < 2 - MARGIN)


class Dominance:
    """A symmetric X with a `witness`: a vector w > 0 with ⟨X⟩w > 0, which proves X definite.

    `solver` solves with X.
    """

    def __init__(self, comparison: Matrix, solver: PetscSolver, witness: np.ndarray) -> None:
        self.comparison = comparison
        self.solver = solver
        self.witness = witness

    @classmethod
    def of(cls, matrix: Matrix, solver: PetscSolver) -> "Dominance | None":
        """Look for a witness by solving ⟨X⟩w = diag(X). The matrix need not be definite."""
        comparison = _comparison(matrix)
        diagonal = matrix.diagonal()
        witness = image = np.zeros(len(diagonal))
        for _ in range(MAX_STEPS // 2):
            try:
                witness = witness + solver.solve(diagonal - image, rtol=ACCURACY)
            except RbocpError:
                return None
            image = comparison @ witness
            if not (np.isfinite(image).all() and witness.min() > 0 and witness @ image > 0):
                return None
            if (image > diagonal / 4).all():
                return cls(comparison, solver, witness)
        return None

    def enclose(self, matrix: Matrix, product: Matrix, start: np.ndarray) -> Enclosure:
        """Enclose the largest eigenvalue of a symmetric A against X, which is `product`, from a start v > 0.

        For any τ ≥ 0 it is at most τ + max (Bv)ᵢ/(⟨X⟩v)ᵢ, if B is A − τX with magnitudes beside the diagonal.
        """
        shift = _shift(matrix, product)
        majorant = _majorant(matrix, product, shift)
        lower = float((matrix.diagonal() / product.diagonal()).max())
        v = start
        upper, best = math.inf, start
        for step in range(MAX_STEPS + 1):
            load, image = majorant @ v, self.comparison @ v
            lower = max(lower, float(v @ (matrix @ v) / (v @ (product @ v))))
            ratio, vector = self._least_ratio(majorant, v, load, image)
            has_stalled = step > 1 and (shift + ratio) * CLOSE**0.5 > upper
            if shift + ratio < upper:
                upper, best = shift + ratio, vector
            load = np.maximum(load, 0)
            # The iteration tends to the eigenvalue of B. If that is far above A's, then signs matter in A.
            quotient = float(v @ load / (v @ image)) if v @ image > 0 else 0.0
            is_futile = not quotient > 0 or shift + quotient > 2 * lower
            if upper <= CLOSE * lower or has_stalled or is_futile or step == MAX_STEPS:
                break
            v = np.abs(v + self.solver.solve(load / quotient - image, rtol=ACCURACY))
        return Enclosure(lower, upper * (1 + MARGIN), best)

    def _least_ratio(
        self, majorant: Matrix, v: np.ndarray, load: np.ndarray, image: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """Return the least max (Bu)ᵢ/(⟨X⟩u)ᵢ, but at least 0, among some u = v + εw, and that u.

        `load` is Bv and `image` is ⟨X⟩v. Where those all but vanish, the witness outweighs a solve's error.
        """
        w = self.witness * (v.max() / self.witness.max())
        own_load, own_image = majorant @ w, self.comparison @ w
        least, best = math.inf, 1.0
        for share in 0.25 ** np.arange(10):
            below = image + share * own_image
            if below.min() > 0 and (ratio := float(((load + share * own_load) / below).max())) < least:
                least, best = ratio, share
        return max(least, 0.0), v + best * w


def _shift(matrix: Matrix, product: Matrix) -> float:
    """Return the least τ ≥ 0 for which A − τX is not negative where X has a negative entry of some weight.

    It takes out of A what is like a stiffness matrix, whose entries cancel and whose magnitudes do not.
    """
    diagonal = product.diagonal()
    rows = np.repeat(diagonal, np.diff(product.indptr))
    counts = product.data < -1e-10 * np.minimum(rows, diagonal[product.indices])
    inverses = np.divide(1.0, product.data, out=np.zeros(len(counts)), where=counts)
    ratios = matrix.multiply(Matrix((inverses, product.indices, product.indptr), shape=product.shape))
    return float(ratios.data.max(initial=0.0))


def _majorant(matrix: Matrix, product: Matrix, shift: float) -> Matrix:
    """Return A − τX with magnitudes beside the diagonal, plus the allowance for forming and applying it."""
    rest, sizes = matrix, abs(matrix)
    if shift:
        rest, sizes = matrix - shift * product, sizes + shift * abs(product)
    negative = scipy.sparse.diags_array(2 * np.minimum(rest.diagonal(), 0))
    return (abs(rest) + negative + _allowance(matrix, product) * sizes).tocsr()
