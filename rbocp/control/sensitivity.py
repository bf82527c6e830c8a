"""Kernels for the derivatives of a field's share in the optimal cost, by its weight, gain and bounds.

In the notation of regimes.py, the control minimizes the *energy* e = ½ u² − t u + λ|u| at each point, between
a and b. So the derivative of ∫e by any datum is taken with u held fixed, except where u sits on a bound.
There it moves with that bound, at the price of the *multiplier* de/du = u − t + λ sign(u).
"""

from typing import Any, NamedTuple

import numpy as np

from rbocp.control.cutting import integrate, piece_regime, piece_value, split, start_cell
from rbocp.control.jit import kernel
from rbocp.control.regimes import FAR, LOWER, UPPER, Array, Shape, is_free, node_code, value_in
from rbocp.control.settling import Patches

# The columns of `Sensitivity.integrals`: ∫u², ∫u, ∫|u|, and ∫z u for t = gain·z + shift.
SQUARE, INTEGRAL, ABSOLUTE, WORK = range(4)


class Sensitivity(NamedTuple):
    """Integrals of a control, with its weight."""

    integrals: Array  # [patch, column]
    multipliers: Array  # [lower or upper, known function]: the multiplier's integral against that function

    @classmethod
    def zeros(cls, patches: Patches) -> "Sensitivity":
        """Return the integrals over no cells."""
        return cls(np.zeros((len(patches.weights), 4)), np.zeros(patches.bounds.shape))


@kernel
def add_cells(
    result: Sensitivity,
    shape: Shape,
    cells: Array,
    volumes: Array,
    nodes: tuple[Array, Array, Array, Array],
    gains: Array,
    shift: float,
    lam: float,
    multipliers: Array,
) -> None:
    """Add the integrals over cells to the `result`, and the multiplier's loads to multipliers[side, node].

    `nodes` holds each node's patch, z, a and b. `gains` are given per patch. cutting.py has the rule.
    """
    k = len(shape)
    patches, z, a, b = nodes
    integrals = result.integrals
    t, u, codes = np.empty(len(z)), np.empty(len(z)), np.empty(len(z), np.int16)
    for n in range(len(z)):
        t[n] = gains[patches[n]] * z[n] + shift
        codes[n] = node_code(t[n], a[n], b[n], lam)
        u[n] = value_in(codes[n] & 7, t[n], a[n], b[n], lam)

    crossed = np.empty(len(cells), np.int32)
    count = 0
    for cell in range(len(cells)):
        first = np.uint32(cells[cell, 0])
        whole = True
        sum_u = sum_z = sum_t = uu = uz = 0.0
        for i in range(k):
            node = np.uint32(cells[cell, i])
            whole &= codes[node] == codes[first]
            sum_u += u[node]
            sum_z += z[node]
            sum_t += t[node]
            uu += u[node] * u[node]
            uz += u[node] * z[node]
        if not whole:
            crossed[count] = cell
            count += 1
            continue
        weight = volumes[cell] * (1.0 / (k * (k + 1)))
        patch = np.uint32(patches[first])
        integrals[patch, SQUARE] += weight * (uu + sum_u * sum_u)
        integrals[patch, INTEGRAL] += weight * (k + 1) * sum_u
        integrals[patch, ABSOLUTE] += weight * (k + 1) * abs(sum_u)
        integrals[patch, WORK] += weight * (uz + sum_u * sum_z)
        regime = np.uint32(codes[first] & 7)
        if regime <= UPPER:
            common = sum_u - sum_t + (k + 1) * lam * np.sign(sum_u)
            for i in range(k):
                node = np.uint32(cells[cell, i])
                multipliers[regime, node] += weight * (u[node] - t[node] + common)
    if lam > 0:
        _add_pieces(integrals, shape, cells, volumes, crossed[:count], nodes, t, lam, multipliers)
    else:
        _add_clipped(
            integrals, shape, cells[crossed[:count]], volumes[crossed[:count]], nodes, t, multipliers
        )


@kernel
def _add_clipped(
    integrals: Array,
    shape: Shape,
    cells: Array,
    volumes: Array,
    nodes: tuple[Array, Array, Array, Array],
    t: Array,
    multipliers: Array,
) -> None:
    """Do as `add_cells` with no L1 cost, by the closed forms of `integrate`. ∫|u| is then left out.

    The multiplier u − t is max(a − t, 0) − max(t − b, 0), and either part is a clipped function itself.
    """
    no: Any = np.bool_(False)  # A literal would make Numba compile `integrate` once more.
    patches, z, a, b = nodes
    zero, far = np.zeros(len(t)), np.full(len(t), FAR)
    load = integrate(shape, cells, volumes, t, a, b, 0.0, no)[0]
    below = integrate(shape, cells, volumes, a - t, zero, far, 0.0, no)[0]
    above = integrate(shape, cells, volumes, t - b, zero, far, 0.0, no)[0]
    for n in range(len(t)):
        if load[n] or below[n] or above[n]:
            multipliers[LOWER, n] += below[n]
            multipliers[UPPER, n] -= above[n]
            # ∫u² = ∫u t + ∫u (u − t), and u is at its bound wherever it differs from t.
            integrals[patches[n], SQUARE] += load[n] * t[n] + below[n] * a[n] - above[n] * b[n]
            integrals[patches[n], INTEGRAL] += load[n]
            integrals[patches[n], WORK] += load[n] * z[n]


@kernel
def _add_pieces(
    integrals: Array,
    shape: Shape,
    cells: Array,
    volumes: Array,
    crossed: Array,
    nodes: tuple[Array, Array, Array, Array],
    t: Array,
    lam: float,
    multipliers: Array,
) -> None:
    """Do as `add_cells` for the cells that a kink crosses, piece by piece."""
    k = len(shape)
    patches, z, a, b = nodes
    pieces, shares = np.empty((16, k, k + 4)), np.empty(16)
    u = np.empty(k)
    for cell in crossed:
        patch = patches[cells[cell, 0]]
        start_cell(shape, pieces, shares, cells, cell, t, a, b)
        pieces, shares, count = split(shape, pieces, shares, 1, 0, lam)
        for piece in range(count):
            regime = piece_regime(shape, pieces, piece, 0, lam)
            weight = volumes[cell] * shares[piece] / (k * (k + 1))
            sum_u = sum_t = uu = 0.0
            for i in range(k):
                u[i] = piece_value(pieces, piece, i, 0, regime, lam)
                sum_u += u[i]
                sum_t += pieces[piece, i, 0]
                uu += u[i] * u[i]
            integrals[patch, SQUARE] += weight * (uu + sum_u * sum_u)
            integrals[patch, INTEGRAL] += weight * (k + 1) * sum_u
            integrals[patch, ABSOLUTE] += weight * (k + 1) * abs(sum_u)
            common = sum_u - sum_t + (k + 1) * lam * np.sign(sum_u)
            for j in range(k):
                # The integrals of u and of the multiplier against the cell's hat function j.
                of_u = of_multiplier = 0.0
                for i in range(k):
                    of_u += pieces[piece, i, 3 + j] * (u[i] + sum_u)
                    of_multiplier += pieces[piece, i, 3 + j] * (u[i] - pieces[piece, i, 0] + common)
                integrals[patch, WORK] += weight * of_u * z[cells[cell, j]]
                if regime <= UPPER:
                    multipliers[regime, cells[cell, j]] += weight * of_multiplier


@kernel
def add_settled(
    result: Sensitivity,
    decisions: Array,
    crosses: Array,
    grams: Array,
    patches: Patches,
    slopes: Array,
    shift: float,
    lam: float,
) -> None:
    """Add the integrals over a tree's settled clusters, for z = V·slopes. tree.py describes the arrays."""
    known = patches.bounds.shape[1]
    # The weights with which a cluster's packed Gram matrix gives ∫z².
    pairs = np.empty(len(slopes) * (len(slopes) + 1) // 2)
    for i in range(len(slopes)):
        for j in range(i + 1):
            pairs[i * (i + 1) // 2 + j] = slopes[i] * slopes[j] * (1 if i == j else 2)
    for index in range(len(decisions)):
        cluster, patch, regime = decisions[index, 0], decisions[index, 1], decisions[index, 2]
        weight = patches.weights[patch]
        gain = patches.gains[patch]
        u = uu = uz = 0.0  # the integrals of u, u² and u z
        if is_free(regime):
            z = zz = 0.0
            for i in range(len(slopes)):
                z += slopes[i] * crosses[cluster, (known + i) * known]
            for j in range(np.uint64(len(pairs))):
                zz += pairs[j] * grams[cluster, j]
            constant = value_in(regime, shift, 0.0, 0.0, lam)
            u = gain * z + constant * crosses[cluster, 0]
            uz = gain * zz + constant * z
            uu = gain * uz + constant * u
        else:
            bound = patches.bounds[regime]
            for i in range(known):
                u += bound[i] * crosses[cluster, i]
            for j in range(known):
                u_known = z_known = 0.0
                for i in range(known):
                    u_known += bound[i] * crosses[cluster, i * known + j]
                for i in range(len(slopes)):
                    z_known += slopes[i] * crosses[cluster, (known + i) * known + j]
                uu += bound[j] * u_known
                uz += bound[j] * z_known
                of_constants = (lam * np.sign(u) - shift) * crosses[cluster, j]
                result.multipliers[regime, j] += weight * (u_known - gain * z_known + of_constants)
        result.integrals[patch, SQUARE] += weight * uu
        result.integrals[patch, ABSOLUTE] += weight * abs(u)
        result.integrals[patch, INTEGRAL] += weight * u
        result.integrals[patch, WORK] += weight * uz
