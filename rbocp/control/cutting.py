"""Exact integrals of a piecewise linear control on simplices of any dimension.

The law is u = clip(shrink(t, λ), a, b), with t, a and b affine on each cell, and
shrink(t, λ) = sign(t) max(|t| − λ, 0). A cell on which the law changes regime is cut into simplices on
which it does not, and u is affine on each of those.

Kernels take `shape`, a tuple with one entry per vertex of a simplex. Its length is a constant to the
compiler, which unrolls the loops. Numba's cache does not notice a change in another file: after
changing `level`, `regime_at` or `value_in`, touch tree_kernels.py.
"""

from __future__ import annotations

import numpy as np

from rbocp.control.jit import inline, kernel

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


@inline
def levels(lam: float) -> int:
    return 8 if lam > 0 else 2


@inline
def level(index: int, t: float, a: float, b: float, lam: float) -> float:
    """The affine functions across whose zeros the regime, or the sign of u, may change."""
    if index == 0:
        return t - lam - a
    if index == 1:
        return t - lam - b
    if index == 2:
        return t + lam - a
    if index == 3:
        return t + lam - b
    if index == 4:
        return t - lam
    if index == 5:
        return t + lam
    return a if index == 6 else b


@inline
def regime_at(t: float, a: float, b: float, lam: float) -> int:
    if t >= lam:
        regime, v = FREE, t - lam
    elif t <= -lam:
        regime, v = FREE_NEGATIVE if lam > 0 else FREE, t + lam
    else:
        regime, v = ZERO, 0.0
    if v > b:
        return UPPER
    return LOWER if v < a or a == b else regime


@inline
def value_in(regime: int, t: float, a: float, b: float, lam: float) -> float:
    if regime == LOWER:
        return a
    if regime == UPPER:
        return b
    if regime == ZERO:
        return 0.0
    return t - lam if regime == FREE else t + lam


@inline
def is_free(regime: int) -> bool:
    return FREE <= regime <= FREE_NEGATIVE


@kernel
def split(
    shape: Shape, work: Array, parts: Array, count: int, column: int, lam: float
) -> tuple[Array, Array, int]:
    """Cut the simplices work[:count] along the kinks of one control.

    work[piece, vertex] holds values to interpolate, with t, a, b from `column` on; its last column is
    scratch. parts[piece] is the piece's share of the cell. An edge that crosses a level is bisected there
    until none does. Returns both arrays, grown if need be, and the new count.
    """
    k, last = len(shape), work.shape[2] - 1
    for index in range(levels(lam)):
        for q in range(count):
            for i in range(k):
                t, a, b = work[q, i, column], work[q, i, column + 1], work[q, i, column + 2]
                work[q, i, last] = level(index, t, a, b, lam)
        q = 0
        while q < count:
            up, down = -1, -1
            for i in range(k):
                if work[q, i, last] > 0:
                    up = i
                elif work[q, i, last] < 0:
                    down = i
            if up < 0 or down < 0:
                q += 1
                continue
            if count == len(parts):
                work, parts = np.concatenate((work, work)), np.concatenate((parts, parts))
            high, low = work[q, up, last], work[q, down, last]
            share = high / (high - low)
            for i in range(k):
                for f in range(last + 1):
                    work[count, i, f] = work[q, i, f]
            # Starting at the nearer end keeps a huge bound at the other from swamping the result.
            start, end, way = (up, down, share) if share <= 0.5 else (down, up, low / (low - high))
            for f in range(last):
                middle = work[q, start, f] + way * (work[q, end, f] - work[q, start, f])
                work[q, down, f] = work[count, up, f] = middle
            work[q, down, last] = work[count, up, last] = 0.0
            parts[count] = parts[q] * (low / (low - high))
            parts[q] *= share
            count += 1
    return work, parts, count


@inline
def piece_regime(shape: Shape, work: Array, q: int, column: int, lam: float) -> int:
    k = len(shape)
    t = a = b = 0.0
    for i in range(k):
        t += work[q, i, column]
        a += work[q, i, column + 1]
        b += work[q, i, column + 2]
    return regime_at(t / k, a / k, b / k, lam)


@inline
def piece_value(work: Array, q: int, i: int, column: int, regime: int, lam: float) -> float:
    return value_in(regime, work[q, i, column], work[q, i, column + 1], work[q, i, column + 2], lam)


@inline
def node_code(t: float, a: float, b: float, lam: float) -> int:
    """The regime, and with an L1 cost the levels' signs. A cell whose nodes share a code is not cut."""
    code = regime_at(t, a, b, lam)
    if lam > 0:
        for index in range(8):
            if level(index, t, a, b, lam) > 0:
                code += 8 << index
    return code


@inline
def start_cell(
    shape: Shape, work: Array, parts: Array, cells: Array, c: int, t: Array, a: Array, b: Array
) -> None:
    """Make a cell the only piece, with t, a, b and then its barycentric coordinates as values."""
    parts[0] = 1.0
    for i in range(len(shape)):
        node = cells[c, i]
        work[0, i, 0], work[0, i, 1], work[0, i, 2] = t[node], a[node], b[node]
        for j in range(len(shape)):
            work[0, i, 3 + j] = 1.0 if i == j else 0.0


@inline
def lone_vertex(shape: Shape, cells: Array, c: int, codes: Array) -> tuple[int, int]:
    """If one kink cuts a single vertex off a cell: that vertex, and the regime of the others. Else −1."""
    k, free, lower, last_free, last_other = len(shape), 0, 0, 0, 0
    for i in range(k):
        code = codes[np.uint32(cells[c, i])]
        free, lower = free + (code == FREE), lower + (code == LOWER)
        last_free, last_other = (i, last_other) if code == FREE else (last_free, i)
    if free == k - 1:
        return last_other, FREE
    if free == 1 and (lower == 0 or lower == k - 1):
        return last_free, LOWER if lower else UPPER
    return -1, FREE


@kernel
def integrate(
    shape: Shape, cells: Array, volumes: Array, t: Array, a: Array, b: Array, lam: float, derivative: bool
) -> tuple[Array, Array, Array, Array]:
    """Integrate the control with nodal values t, a, b over cells.

    Returns ∫u φ_i per node and `sums`. With `derivative`, also the mass matrix of the inactive set per
    cell, and ∫φ_i and ∫u φ_i over the inactive set per node. All come from the rule for affine f and g,
    ∫ f g = volume (Σ f_i g_i + Σ f_i Σ g_i) / (k (k + 1)).
    """
    k, nodes = len(shape), len(t)
    load, sums = np.zeros(nodes), np.zeros(SUMS)
    mass = np.zeros((len(cells) if derivative else 0, k, k))
    free = np.zeros((2, nodes if derivative else 0))
    u, codes = np.empty(nodes), np.empty(nodes, np.int16)
    for n in range(nodes):
        codes[n] = node_code(t[n], a[n], b[n], lam)
        u[n] = min(max(t[n] - min(max(t[n], -lam), lam), a[n]), b[n])

    crossed, count = np.empty(len(cells), np.int32), 0
    square = integral = absolute = 0.0
    for c in range(len(cells)):
        code, whole, total, squares = codes[np.uint32(cells[c, 0])], True, 0.0, 0.0
        for i in range(k):
            node = np.uint32(cells[c, i])
            whole &= codes[node] == code
            total += u[node]
            squares += u[node] * u[node]
        if not whole:
            crossed[count] = c
            count += 1
            continue
        w = volumes[c] * (1.0 / (k * (k + 1)))
        for i in range(k):
            node = np.uint32(cells[c, i])
            load[node] += w * (u[node] + total)
        square += w * (squares + total * total)
        integral += w * total
        absolute += w * abs(total)
        if derivative and is_free(code & 7):
            sums[FREE_MEASURE] += volumes[c]
            sums[FREE_SQUARE] += w * (squares + total * total)
            for i in range(k):
                node = np.uint32(cells[c, i])
                free[0, node] += w * (k + 1)
                free[1, node] += w * (u[node] + total)
                for j in range(k):
                    mass[c, i, j] = 2 * w if i == j else w
    sums[SQUARE], sums[INTEGRAL], sums[ABSOLUTE] = square, integral * (k + 1), absolute * (k + 1)

    if lam == 0:
        count = add_corners(
            shape, cells, volumes, crossed[:count], (t, a, b, u), codes, (load, sums, mass, free)
        )
    add_pieces(shape, cells, volumes, crossed[:count], (t, a, b), lam, (load, sums, mass, free))
    return load, sums, mass, free


@kernel
def add_corners(
    shape: Shape,
    cells: Array,
    volumes: Array,
    crossed: Array,
    law: tuple[Array, Array, Array, Array],
    codes: Array,
    results: tuple[Array, Array, Array, Array],
) -> int:
    """The usual cut, in closed form. Other cells move to the front of `crossed`; returns their count.

    u is an affine function g on the whole cell, plus a hat of height `jump` on the corner that is cut off.
    """
    (t, a, b, u), (load, sums, mass, free) = law, results
    k, left = len(shape), 0
    g, shares, phi = np.empty(k), np.empty(k), np.empty(k)
    for c in crossed:
        apex, regime = lone_vertex(shape, cells, c, codes)
        top = np.uint32(cells[c, max(apex, 0)])
        lower = regime == LOWER or codes[top] == LOWER
        height, size = t[top] - (a[top] if lower else b[top]), 0.0
        for i in range(k):
            size += abs(u[np.uint32(cells[c, i])])
        # A steep switching function or bound would cancel against its own correction.
        if apex < 0 or height == 0 or abs(height) > 30 * size:
            crossed[left] = c
            left += 1
            continue
        w = corner = volumes[c] * (1.0 / (k * (k + 1)))
        jump, total, rest = -height if regime == FREE else height, 0.0, 1.0
        for i in range(k):
            node = np.uint32(cells[c, i])
            bound = a[node] if lower else b[node]
            g[i] = t[node] if regime == FREE else bound
            total += g[i]
            # The corner's vertex on edge i has φ_i = shares[i]. phi[i] sums φ_i over the corner's vertices.
            shares[i] = phi[i] = 1.0 if i == apex else height / (height - (t[node] - bound))
            corner *= shares[i]
            rest += 1 - shares[i]
        phi[apex] = rest
        for i in range(k):
            affine, hat = w * (g[i] + total), corner * jump * (phi[i] + (i == apex))
            load[np.uint32(cells[c, i])] += affine + hat
            sums[SQUARE] += g[i] * (affine + 2 * hat)
        sums[SQUARE] += 2 * corner * jump * jump
        sums[INTEGRAL] += (k + 1) * (w * total + corner * jump)
        if not len(mass):
            continue
        for i in range(k):
            for j in range(k):
                mass[c, i, j] = phi[i] * phi[j]
        for i in range(k):
            if i == apex:
                mass[c, i, i] += 1
            else:
                mass[c, i, i] += shares[i] ** 2
                mass[c, apex, apex] += (1 - shares[i]) ** 2
                mass[c, i, apex] += shares[i] * (1 - shares[i])
                mass[c, apex, i] += shares[i] * (1 - shares[i])
        for i in range(k):
            node, ones, controls = np.uint32(cells[c, i]), 0.0, 0.0
            for j in range(k):
                mass[c, i, j] *= corner
                if regime == FREE:
                    mass[c, i, j] = (2 * w if i == j else w) - mass[c, i, j]
                ones += mass[c, i, j]
                controls += mass[c, i, j] * t[np.uint32(cells[c, j])]
            free[0, node] += ones
            free[1, node] += controls
            sums[FREE_MEASURE] += ones
            sums[FREE_SQUARE] += controls * t[node]
    return left


@kernel
def add_pieces(
    shape: Shape,
    cells: Array,
    volumes: Array,
    crossed: Array,
    law: tuple[Array, Array, Array],
    lam: float,
    results: tuple[Array, Array, Array, Array],
) -> None:
    """Any cut, piece by piece."""
    (load, sums, mass, free), k = results, len(shape)
    work, parts = np.empty((16, k, k + 4)), np.empty(16)
    values, phi = np.empty(k), np.empty(k)
    for c in crossed:
        start_cell(shape, work, parts, cells, c, law[0], law[1], law[2])
        work, parts, count = split(shape, work, parts, 1, 0, lam)
        for q in range(count):
            regime, w = piece_regime(shape, work, q, 0, lam), volumes[c] * parts[q] / (k * (k + 1))
            inactive, total, squares = len(mass) > 0 and is_free(regime), 0.0, 0.0
            for i in range(k):
                values[i] = piece_value(work, q, i, 0, regime, lam)
                total += values[i]
                squares += values[i] ** 2
            sums[SQUARE] += w * (squares + total**2)
            sums[INTEGRAL] += w * (k + 1) * total
            sums[ABSOLUTE] += w * (k + 1) * abs(total)
            for j in range(k):
                phi[j] = product = 0.0
                for i in range(k):
                    phi[j] += work[q, i, 3 + j]
                    product += work[q, i, 3 + j] * values[i]
                load[cells[c, j]] += w * (product + total * phi[j])
                if inactive:
                    free[0, cells[c, j]] += w * (k + 1) * phi[j]
                    free[1, cells[c, j]] += w * (product + total * phi[j])
            if inactive:
                sums[FREE_MEASURE] += volumes[c] * parts[q]
                sums[FREE_SQUARE] += w * (squares + total**2)
                for j in range(k):
                    for m in range(k):
                        product = phi[j] * phi[m]
                        for i in range(k):
                            product += work[q, i, 3 + j] * work[q, i, 3 + m]
                        mass[c, j, m] += w * product


@kernel
def squared_distance(
    shape: Shape, cells: Array, volumes: Array, first: Array, second: Array, lams: tuple[float, float]
) -> float:
    """∫(u − w)², with rows t, a, b of each control. Cuts follow both, and u − w itself is integrated."""
    k, nodes = len(shape), first.shape[1]
    difference, codes = np.empty(nodes), np.empty(nodes, np.int32)
    for n in range(nodes):
        one = node_code(first[0, n], first[1, n], first[2, n], lams[0])
        two = node_code(second[0, n], second[1, n], second[2, n], lams[1])
        codes[n] = (one << 12) + two
        difference[n] = value_in(one & 7, first[0, n], first[1, n], first[2, n], lams[0])
        difference[n] -= value_in(two & 7, second[0, n], second[1, n], second[2, n], lams[1])
    work, parts = np.empty((16, k, 7)), np.empty(16)
    result = 0.0
    for c in range(len(cells)):
        whole, total, squares = True, 0.0, 0.0
        for i in range(k):
            node = np.uint32(cells[c, i])
            whole &= codes[node] == codes[np.uint32(cells[c, 0])]
            total += difference[node]
            squares += difference[node] ** 2
        if whole:
            result += volumes[c] * (squares + total**2)
            continue
        parts[0] = 1.0
        for i in range(k):
            for f in range(3):
                work[0, i, f], work[0, i, 3 + f] = first[f, cells[c, i]], second[f, cells[c, i]]
        work, parts, count = split(shape, work, parts, 1, 0, lams[0])
        work, parts, count = split(shape, work, parts, count, 3, lams[1])
        for q in range(count):
            one, two = piece_regime(shape, work, q, 0, lams[0]), piece_regime(shape, work, q, 3, lams[1])
            total = squares = 0.0
            for i in range(k):
                gap = piece_value(work, q, i, 0, one, lams[0]) - piece_value(work, q, i, 3, two, lams[1])
                total += gap
                squares += gap**2
            result += volumes[c] * parts[q] * (squares + total**2)
    return result / (k * (k + 1))


@kernel
def cut(shape: Shape, cells: Array, t: Array, a: Array, b: Array, lam: float) -> Array:
    """All pieces, as [piece, vertex, (cell, regime, share of the cell, u, barycentric coordinates)]."""
    k = len(shape)
    work, parts = np.empty((16, k, k + 4)), np.empty(16)
    pieces, found = np.empty((len(cells) + 64, k, 4 + k)), 0
    for c in range(len(cells)):
        start_cell(shape, work, parts, cells, c, t, a, b)
        work, parts, count = split(shape, work, parts, 1, 0, lam)
        if found + count > len(pieces):
            pieces = np.concatenate((pieces, np.empty((len(pieces) // 4 + count, k, 4 + k))))
        for q in range(count):
            regime = piece_regime(shape, work, q, 0, lam)
            for i in range(k):
                pieces[found, i, 0], pieces[found, i, 1], pieces[found, i, 2] = c, regime, parts[q]
                pieces[found, i, 3] = piece_value(work, q, i, 0, regime, lam)
                for j in range(k):
                    pieces[found, i, 4 + j] = work[q, i, 3 + j]
            found += 1
    return pieces[:found]
