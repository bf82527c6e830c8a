"""Kernels for the derivatives of a field's share in the optimal cost, by its weight, gain and bounds.

In the notation of regimes.py, the control minimizes the *energy* e = ½ u² − t u + λ|u| at each point, between
a and b. So the derivative of ∫e by any datum is taken with u held fixed, except where u sits on a bound.
There it moves with that bound, at the price of the *multiplier* de/du = u − t + λ sign(u).
"""

from typing import NamedTuple

import numpy as np

from rbocp.control.cutting import piece_regime, piece_value, split, start_cell
from rbocp.control.jit import inline, kernel
from rbocp.control.regimes import UPPER, Array, Shape, is_free, node_code, value_in
from rbocp.control.settling import Patches

# The columns of `Sensitivity.integrals`: ∫u², ∫|u|, ∫t u, and ∫z u for t = gain·z + shift.
SQUARE, ABSOLUTE, WORK, WORK_PER_GAIN = range(4)


class Sensitivity(NamedTuple):
    """Integrals of a control, with its weight."""

    integrals: Array  # [patch, column]
    multipliers: Array  # [lower or upper, known function]: the multiplier's integral against that function

    @classmethod
    def zeros(cls, patches: Patches) -> "Sensitivity":
        """Return the integrals over no cells."""
        return cls(np.zeros((len(patches.weights), 4)), np.zeros(patches.bounds.shape))


@inline
def _add_simplex(
    shape: Shape, volume: float, regime: int, lam: float, corners: Array, integrals: Array, loads: Array
) -> None:
    """Add the integrals over a simplex in one regime. `corners` holds u, t and z as [corner, function].

    `loads` gets, per corner, the multiplier's integral against that corner's hat function.
    """
    k = len(shape)
    weight = volume / (k * (k + 1))
    u = t = z = uu = ut = uz = 0.0
    for i in range(k):
        u += corners[i, 0]
        t += corners[i, 1]
        z += corners[i, 2]
        uu += corners[i, 0] * corners[i, 0]
        ut += corners[i, 0] * corners[i, 1]
        uz += corners[i, 0] * corners[i, 2]
    integrals[SQUARE] += weight * (uu + u * u)
    integrals[ABSOLUTE] += weight * (k + 1) * abs(u)
    integrals[WORK] += weight * (ut + u * t)
    integrals[WORK_PER_GAIN] += weight * (uz + u * z)
    if regime <= UPPER:
        for i in range(k):
            loads[i] = weight * (corners[i, 0] - corners[i, 1] + u - t + (k + 1) * lam * np.sign(u))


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

    `nodes` holds each node's patch, z, a and b. `gains` are given per patch.
    """
    k = len(shape)
    patches, z, a, b = nodes
    t = np.empty(len(z))
    codes = np.empty(len(z), np.int16)
    for n in range(len(z)):
        t[n] = gains[patches[n]] * z[n] + shift
        codes[n] = node_code(t[n], a[n], b[n], lam)
    pieces, shares = np.empty((16, k, k + 4)), np.empty(16)
    corners, loads, integrals = np.empty((k, 3)), np.empty(k), np.zeros(4)
    for cell in range(len(cells)):
        code = codes[cells[cell, 0]]
        whole = True
        for i in range(k):
            node = np.uint32(cells[cell, i])
            whole &= codes[node] == code
            corners[i, 0] = value_in(code & 7, t[node], a[node], b[node], lam)
            corners[i, 1] = t[node]
            corners[i, 2] = z[node]
        if whole:
            _add_simplex(shape, volumes[cell], code & 7, lam, corners, integrals, loads)
            for i in range(k if code & 7 <= UPPER else 0):
                multipliers[code & 7, cells[cell, i]] += loads[i]
        else:
            start_cell(shape, pieces, shares, cells, cell, t, a, b)
            pieces, shares, count = split(shape, pieces, shares, 1, 0, lam)
            for piece in range(count):
                regime = piece_regime(shape, pieces, piece, 0, lam)
                for i in range(k):
                    corners[i, 0] = piece_value(pieces, piece, i, 0, regime, lam)
                    corners[i, 1] = pieces[piece, i, 0]
                    corners[i, 2] = 0.0
                    for j in range(k):
                        corners[i, 2] += pieces[piece, i, 3 + j] * z[cells[cell, j]]
                _add_simplex(shape, volumes[cell] * shares[piece], regime, lam, corners, integrals, loads)
                for i in range(k if regime <= UPPER else 0):
                    for j in range(k):
                        multipliers[regime, cells[cell, j]] += pieces[piece, i, 3 + j] * loads[i]
        patch = patches[cells[cell, 0]]
        if cell == len(cells) - 1 or patches[cells[cell + 1, 0]] != patch:
            for column in range(4):
                result.integrals[patch, column] += integrals[column]
                integrals[column] = 0.0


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
        result.integrals[patch, WORK] += weight * (gain * uz + shift * u)
        result.integrals[patch, WORK_PER_GAIN] += weight * uz
