"""The reduced solve along a chain of nearby parameters, in compiled code.

Each row starts from the one before, with that row's control law linearized. So its first step needs no pass
over the cells, and one or two passes finish it. The steps and the stopping rule are those of `GalerkinSystem`
and `newton`. There is no damping: a row that would need it ends the chain, and gets the usual solve.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from rbocp.control.compiled import CompiledLaw, holds, loads, loads_and_slopes, new_band
from rbocp.control.jit import kernel
from rbocp.control.regimes import ABSOLUTE, SQUARE
from rbocp.discrete.affine import AffineArray
from rbocp.discrete.newton import TOLERANCE
from rbocp.reduced.basis import Basis
from rbocp.reduced.galerkin import STIFF

Array = np.ndarray

MAX_PASSES = 12
# A step above this share of the one before asks for a new derivative.
REUSE = 0.02
# The last step corrects ‖u‖² with an old derivative, so it may be at most this share of the adjoint.
LAST_STEP = 3e-9


class Chain(NamedTuple):
    """The data of `Projected` with the row as their first index, and room for the results."""

    A: Array
    M: Array
    f: Array
    m: Array
    metric: Array
    states: Array
    adjoints: Array
    costs: Array  # without the offset
    squares: Array  # ‖u‖²
    steps: Array

    @classmethod
    def of(cls, basis: Basis, thetas: Array) -> Self:
        """Sum the terms of a basis for each row of coefficients."""

        def summed(part: AffineArray) -> Array:
            return np.tensordot(thetas[:, part.thetas], part.terms, 1)

        data = map(summed, (basis.stiffness, basis.observation, basis.source, basis.target))
        rows = len(thetas)
        results = (*np.empty((2, rows, len(basis))), *np.empty((2, rows)), np.empty(rows, np.int64))
        return cls(*data, basis.metric, *results)  # type: ignore[call-arg]


@kernel
def _norm(metric: Array, p: Array) -> float:
    """Return the lumped L² norm."""
    return math.sqrt(abs(p @ (metric @ p)))


@kernel
def _step_matrix(S: Array, G: Array, scale: float) -> Array:
    """Return (I + S H)⁻¹ for H = −scale·G, or an empty matrix if that would cost too many digits."""
    matrix = S @ G
    trace = total = 0.0
    for i in range(len(matrix)):
        for j in range(len(matrix)):
            matrix[i, j] *= -scale
            total += matrix[i, j]
        trace += matrix[i, i]
        matrix[i, i] += 1.0
    return np.linalg.inv(matrix).T.copy() if trace <= STIFF and math.isfinite(total) else matrix[:0]


@kernel
def follow(chain: Chain, law: CompiledLaw, inverses: Array, first: int) -> int:
    """Solve the rows after `first`, whose adjoint is known. Return the first that fails, or their number.

    `inverses` are those of A.
    """
    slopes = law.scales[first] * chain.adjoints[first]
    band = new_band(law, first, slopes)
    load, sums, G, square_slopes = loads_and_slopes(band, law, first, slopes)
    passes = 0
    for row in range(first + 1, len(inverses)):
        A, M, inverse, scale = chain.A[row], chain.M[row], inverses[row], law.scales[row]
        S = inverse.T @ (M @ inverse)
        solver = _step_matrix(S, G, scale)
        p = slopes / scale
        y = np.zeros(len(p))
        # Where the row before was slow, its derivative is too old.
        fresh = passes > 2
        stale_band = law.changes[row]
        last_size = math.inf
        for passes in range(MAX_PASSES + 1):
            if passes:
                slopes = scale * p
                if stale_band or not holds(band, law, row, slopes):
                    band = new_band(law, row, slopes)
                    stale_band = False
                if fresh:
                    load, sums, G, square_slopes = loads_and_slopes(band, law, row, slopes)
                    solver = _step_matrix(S, G, scale)
                else:
                    load, sums = loads(band, law, row, slopes)
            if not len(solver):
                return row
            # Residuals are formed from A and M themselves, which corrects the round-off in A⁻¹ and S.
            feasible = y + inverse @ (chain.f[row] + load - A @ y)
            step = ((M @ feasible - chain.m[row] - p @ A) @ inverse) @ solver
            load_change = G @ (scale * step)
            state_change = inverse @ load_change
            y = feasible + state_change
            p = p + step
            size = _norm(chain.metric, step)
            if not math.isfinite(size) or passes == MAX_PASSES:
                return row
            if not passes:
                continue

            work = abs(p @ load)
            effort = -sums[SQUARE] / scale
            unit = _norm(chain.metric, p) / 3 * (effort / work if 0 < effort < work else 1.0)
            # Only a step that has followed a pass foretells the next.
            error = size * min(4 * size / last_size, 1.0) if passes > 1 else size
            if error <= TOLERANCE * unit and size <= LAST_STEP * unit:
                gain = state_change @ (M @ state_change) - step @ load_change
                penalty = -(sums[SQUARE] / 2 + law.thresholds[row] * sums[ABSOLUTE]) / scale
                chain.costs[row] = (
                    feasible @ (M @ feasible) / 2 - feasible @ chain.m[row] - gain / 2 + penalty
                )
                chain.squares[row] = max(sums[SQUARE] + 2 * scale * (square_slopes @ step), 0.0)
                chain.steps[row] = passes + 1
                for j in range(len(p)):
                    chain.states[row, j] = y[j]
                    chain.adjoints[row, j] = p[j]
                break
            if size >= last_size and fresh:
                return row
            fresh = size > REUSE * last_size or size > REUSE * unit
            last_size = size
    return len(inverses)
