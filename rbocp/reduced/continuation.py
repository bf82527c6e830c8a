"""The reduced solve along a chain of nearby parameters, in compiled code.

Each row starts from the one before, with that row's control law linearized. So its first step needs no pass
over the cells, and one or two passes finish it. The steps and the stopping rule are those of `GalerkinSystem`
and `newton`. There is no damping: a row that would need it ends the chain, and gets the usual solve.
"""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from rbocp.control.compiled import CompiledLaw, Integrals, integrals, new_window, reach
from rbocp.control.jit import inline, kernel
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
        data = (
            part.many(thetas) for part in (basis.stiffness, basis.observation, basis.source, basis.target)
        )
        rows = len(thetas)
        results = (*np.empty((2, rows, len(basis))), *np.empty((2, rows)), np.empty(rows, np.int64))
        return cls(*data, basis.metric, *results)  # type: ignore[call-arg]


@inline
def _dot(first: Array, second: Array) -> float:
    """Return a dot product. At these sizes a call of BLAS costs more than the loop."""
    total = 0.0
    for j in range(np.uint64(len(first))):
        total += first[j] * second[j]
    return total


@kernel
def _add_product(vector: Array, factor: float, matrix: Array, x: Array) -> Array:
    """Return vector + factor · matrix x."""
    result = np.empty(len(vector))
    for i in range(len(vector)):
        total = 0.0
        for j in range(np.uint64(len(x))):
            total += matrix[i, j] * x[j]
        result[i] = vector[i] + factor * total
    return result


@kernel
def _step_matrix(inverse: Array, M: Array, gram: Array, scale: float) -> Array:
    """Return (I + S H)⁻¹A⁻ᵀ for H = −scale·gram, or an empty matrix if that would cost too many digits."""
    transposed = inverse.T.copy()
    matrix = transposed @ (M @ (inverse @ gram))
    trace = total = 0.0
    for i in range(len(matrix)):
        for j in range(len(matrix)):
            matrix[i, j] *= -scale
            total += matrix[i, j]
        trace += matrix[i, i]
        matrix[i, i] += 1.0
    return (
        np.linalg.inv(matrix).copy() @ transposed if trace <= STIFF and math.isfinite(total) else matrix[:0]
    )


@kernel
def follow(chain: Chain, law: CompiledLaw, inverses: Array, first: int) -> int:
    """Solve the rows after `first`, whose adjoint is known. Return the first that fails, or their number.

    `inverses` are those of A. `steering` holds the last derivative that was computed.
    """
    zero = np.zeros(len(chain.metric))
    fresh: Any = np.bool_(True)
    slopes = law.scales[first] * chain.adjoints[first]
    pace = math.inf  # how far the switching function moves from row to row, as a running mean
    window = new_window(law, first, slopes, pace)
    control = steering = integrals(window, law, slopes, fresh)
    passes = 0
    for row in range(first + 1, len(inverses)):
        A, M, inverse, scale = chain.A[row], chain.M[row], inverses[row], law.scales[row]
        transposed = A.T.copy()
        solver = _step_matrix(inverse, M, steering.gram, scale)
        p = slopes / scale
        y = zero
        fresh = passes > 2  # Where the row before was slow, its derivative is too old.
        last_size = math.inf
        for passes in range(MAX_PASSES + 1):
            if passes:
                before = slopes
                slopes = scale * p
                if passes == 1:
                    moved = reach(law, row, slopes - before, law.peaks)
                    pace = 0.75 * pace + 0.25 * moved if row > first + 1 else moved
                outdated = passes == 1 and law.changes[row]
                if outdated or reach(law, row, slopes - window.origin, law.peaks) > window.margin:
                    window = new_window(law, row, slopes, pace)
                control = integrals(window, law, slopes, fresh)
                if fresh:
                    steering = control
                    solver = _step_matrix(inverse, M, steering.gram, scale)
            if not len(solver):
                return row

            # Residuals are formed from A and M themselves, which corrects the round-off in the inverses.
            feasible = _add_product(y, 1.0, inverse, _add_product(chain.f[row] + control.load, -1.0, A, y))
            misfit = _add_product(zero - chain.m[row], 1.0, M, feasible)
            step = _add_product(zero, 1.0, solver, _add_product(misfit, -1.0, transposed, p))
            load_change = _add_product(zero, scale, steering.gram, step)
            y = _add_product(feasible, 1.0, inverse, load_change)
            p = p + step
            size = math.sqrt(abs(_dot(step, _add_product(zero, 1.0, chain.metric, step))))
            if not math.isfinite(size) or passes == MAX_PASSES:
                return row
            if not passes:
                continue

            unit = _step_unit(chain.metric, p, control, scale)
            # Only a step that has followed a pass foretells the next.
            error = size * min(4 * size / last_size, 1.0) if passes > 1 else size
            if error <= TOLERANCE * unit and size <= LAST_STEP * unit:
                # The step is so small that the cost does not see it, but ‖u‖² does, to first order.
                tracking = (_dot(feasible, misfit) - _dot(feasible, chain.m[row])) / 2
                chain.costs[row] = tracking - control.effort / scale
                chain.squares[row] = max(control.square + 2 * scale * _dot(steering.square_slopes, step), 0.0)
                chain.steps[row] = passes + 1
                for j in range(len(p)):
                    chain.states[row, j] = y[j]
                    chain.adjoints[row, j] = p[j]
                break
            if size >= last_size and fresh:
                return row
            fresh = size > REUSE * min(last_size, unit)
            last_size = size
    return len(inverses)


@kernel
def _step_unit(metric: Array, p: Array, control: Integrals, scale: float) -> float:
    """Do as `newton.step_unit`."""
    work = abs(_dot(p, control.load))
    effort = -control.square / scale
    norm = math.sqrt(abs(_dot(p, _add_product(np.zeros(len(p)), 1.0, metric, p))))
    return norm / 3 * (effort / work if 0 < effort < work else 1.0)
