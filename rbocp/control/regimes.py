"""The control law at one point, and the names that all kernels for its integrals share.

The law is u = clip(shrink(t, λ), a, b), with shrink(t, λ) = sign(t) max(|t| − λ, 0). Here t is the switching
function, a and b are the bounds, and `lam` is the threshold λ.

Numba's cache does not notice a change in another file: after changing a function that other kernels call,
delete the `__pycache__` folders.
"""

import numpy as np

from rbocp.control.jit import inline

# Regimes: u = a, u = b, u = t − λ, u = t + λ, u = 0. The law is differentiable with slope 1 in FREE and
# FREE_NEGATIVE, which make up the inactive set.
LOWER, UPPER, FREE, FREE_NEGATIVE, ZERO = range(5)
# The bound that stands for none. It is finite so that interpolation between two of them is exact.
FAR = 1e300
# Entries of `sums`: ∫u², ∫u, ∫|u| (only if λ > 0), and over the inactive set ∫1 and ∫u².
SQUARE, INTEGRAL, ABSOLUTE, FREE_MEASURE, FREE_SQUARE = range(5)
SUMS = 5

Shape = tuple[int, ...]
Array = np.ndarray


def shape_of(cells: Array) -> Shape:
    """Return the `shape` that kernels take: a tuple with one entry per corner of a cell.

    The length of a tuple is a constant to the compiler, which unrolls the loops over corners.
    """
    return (0,) * cells.shape[1]


def pointwise(t: Array, lower: Array, upper: Array, threshold: float) -> Array:
    """Return u = clip(shrink(t, threshold), lower, upper), entry by entry."""
    return np.clip(t - np.clip(t, -threshold, threshold), lower, upper)


@inline
def level_count(lam: float) -> int:
    """Return how many levels matter. Without an L1 cost, only those of the two bounds do."""
    return 8 if lam > 0 else 2


@inline
def level(index: int, t: float, a: float, b: float, lam: float) -> float:
    """Return one of the affine functions across whose zeros the regime, or the sign of u, may change."""
    # The mask shows the compiler that the index is in range, which removes a costly error path.
    return (t - lam - a, t - lam - b, t + lam - a, t + lam - b, t - lam, t + lam, a, b)[index & 7]


@inline
def regime_at(t: float, a: float, b: float, lam: float) -> int:
    """Return the regime at one point."""
    if t >= lam:
        regime, shrunk = FREE, t - lam
    elif t <= -lam:
        regime, shrunk = (FREE_NEGATIVE if lam > 0 else FREE), t + lam
    else:
        regime, shrunk = ZERO, 0.0
    if shrunk > b:
        return UPPER
    return LOWER if shrunk < a or a == b else regime


@inline
def value_in(regime: int, t: float, a: float, b: float, lam: float) -> float:
    """Return u by the formula of one regime."""
    if regime == LOWER:
        return a
    if regime == UPPER:
        return b
    if regime == ZERO:
        return 0.0
    return t - lam if regime == FREE else t + lam


@inline
def is_free(regime: int) -> bool:
    """Return whether a regime belongs to the inactive set."""
    return FREE <= regime <= FREE_NEGATIVE


@inline
def node_code(t: float, a: float, b: float, lam: float) -> int:
    """Return a code such that a cell whose nodes all share it needs no cut.

    Its lowest three bits, `code & 7`, are the regime. With an L1 cost, the next eight are the levels' signs.
    """
    code = regime_at(t, a, b, lam)
    if lam > 0:
        for index in range(8):
            if level(index, t, a, b, lam) > 0:
                code += 8 << index
    return code
