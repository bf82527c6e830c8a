"""Exact integrals of a piecewise linear control on simplices of any dimension.

In the law of regimes.py, the switching function t and the bounds a and b are affine on each cell. A cell on
which the law changes regime is cut into simplices, the *pieces*, on which it does not, and u is affine on
each of those. A simplex has k corners, and every integral comes from the rule for affine f and g,

    ∫ f g = weight (Σ f_i g_i + Σ f_i Σ g_i),    weight = volume / (k (k + 1)).

The kernels share these arrays:

    cells[cell, corner]            the node at each corner
    volumes[cell]                  the cell's measure, with the control's weight
    t[node], a[node], b[node]      the law
    pieces[piece, corner, column]  values that are interpolated when a piece is cut; the last is scratch
    shares[piece]                  the piece's share of its cell's volume

Kernels check no index. In hot loops they cast indices to unsigned integers, which spares Numba the test for a
negative one.
"""

import numpy as np

from rbocp.control.jit import inline, kernel
from rbocp.control.regimes import (
    ABSOLUTE,
    FREE_MEASURE,
    FREE_SQUARE,
    INTEGRAL,
    SQUARE,
    SUMS,
    Array,
    Shape,
    is_free,
    level,
    level_count,
    node_code,
    regime_at,
    value_in,
)
from rbocp.control.usual_cuts import add_corners, add_wedges


@kernel
def split(
    shape: Shape, pieces: Array, shares: Array, count: int, column: int, lam: float
) -> tuple[Array, Array, int]:
    """Cut the first `count` pieces along the kinks of the law that they store from `column` on.

    For each level in turn, an edge that crosses it is bisected there, until none does. The piece keeps the
    half above the level, and the other half is appended. Returns `pieces` and `shares`, which are replaced
    by larger arrays when they are full, and the new count.
    """
    k = len(shape)
    scratch = pieces.shape[2] - 1
    for index in range(level_count(lam)):
        for piece in range(count):
            for i in range(k):
                t, a, b = pieces[piece, i, column], pieces[piece, i, column + 1], pieces[piece, i, column + 2]
                pieces[piece, i, scratch] = level(index, t, a, b, lam)
        piece = 0
        while piece < count:
            above = below = -1
            for i in range(k):
                if pieces[piece, i, scratch] > 0:
                    above = i
                elif pieces[piece, i, scratch] < 0:
                    below = i
            if above < 0 or below < 0:
                piece += 1
                continue
            if count == len(shares):
                pieces, shares = np.concatenate((pieces, pieces)), np.concatenate((shares, shares))
            high, low = pieces[piece, above, scratch], pieces[piece, below, scratch]
            share = high / (high - low)
            for i in range(k):
                for j in range(scratch + 1):
                    pieces[count, i, j] = pieces[piece, i, j]
            # Starting at the nearer end keeps a huge bound at the other from swamping the result.
            near, far, way = (above, below, share) if share <= 0.5 else (below, above, low / (low - high))
            for j in range(scratch):
                crossing = pieces[piece, near, j] + way * (pieces[piece, far, j] - pieces[piece, near, j])
                pieces[piece, below, j] = pieces[count, above, j] = crossing
            pieces[piece, below, scratch] = pieces[count, above, scratch] = 0.0
            shares[count] = shares[piece] * (low / (low - high))
            shares[piece] *= share
            count += 1
    return pieces, shares, count


@inline
def piece_regime(shape: Shape, pieces: Array, piece: int, column: int, lam: float) -> int:
    """Return the regime on a piece. It is read at the centre, because corners may lie on a kink."""
    k = len(shape)
    t = a = b = 0.0
    for i in range(k):
        t += pieces[piece, i, column]
        a += pieces[piece, i, column + 1]
        b += pieces[piece, i, column + 2]
    return regime_at(t / k, a / k, b / k, lam)


@inline
def piece_value(pieces: Array, piece: int, i: int, column: int, regime: int, lam: float) -> float:
    """Return u at corner i of a piece whose regime is known."""
    return value_in(
        regime, pieces[piece, i, column], pieces[piece, i, column + 1], pieces[piece, i, column + 2], lam
    )


@inline
def start_cell(
    shape: Shape, pieces: Array, shares: Array, cells: Array, cell: int, t: Array, a: Array, b: Array
) -> None:
    """Make a cell the only piece. Its columns are t, a and b, and from 3 on its barycentric coordinates."""
    shares[0] = 1.0
    for i in range(len(shape)):
        node = cells[cell, i]
        pieces[0, i, 0], pieces[0, i, 1], pieces[0, i, 2] = t[node], a[node], b[node]
        for j in range(len(shape)):
            pieces[0, i, 3 + j] = 1.0 if i == j else 0.0


@kernel
def integrate(
    shape: Shape, cells: Array, volumes: Array, t: Array, a: Array, b: Array, lam: float, derivative: bool
) -> tuple[Array, Array, Array, Array]:
    """Integrate the control over cells.

    With φ the nodes' hat functions and χ the inactive set, the results are:

    - load[node], which is ∫ u φ;
    - sums, which SQUARE and so on index;
    - mass[cell, i, j], which is ∫ χ φ_i φ_j over the cell;
    - free[0, node] and free[1, node], which are ∫ χ φ and ∫ χ u φ.

    What involves χ is computed only with `derivative`; without it, `mass` and `free` are empty.
    """
    k = len(shape)
    load = np.zeros(len(t))
    sums = np.zeros(SUMS)
    mass = np.zeros((len(cells) if derivative else 0, k, k))
    free = np.zeros((2, len(t) if derivative else 0))
    u, codes = np.empty(len(t)), np.empty(len(t), np.int16)
    for n in range(len(t)):
        codes[n] = node_code(t[n], a[n], b[n], lam)
        u[n] = min(max(t[n] - min(max(t[n], -lam), lam), a[n]), b[n])

    # Cells in one regime are integrated here. Those that a kink crosses are put aside.
    crossed = np.empty(len(cells), np.int32)
    count = 0
    square = integral = absolute = 0.0
    for cell in range(len(cells)):
        code = codes[np.uint32(cells[cell, 0])]
        whole = True
        total = squares = 0.0
        for i in range(k):
            node = np.uint32(cells[cell, i])
            whole &= codes[node] == code
            total += u[node]
            squares += u[node] * u[node]
        if not whole:
            crossed[count] = cell
            count += 1
            continue
        weight = volumes[cell] * (1.0 / (k * (k + 1)))
        for i in range(k):
            node = np.uint32(cells[cell, i])
            load[node] += weight * (u[node] + total)
        square += weight * (squares + total * total)
        integral += weight * total
        absolute += weight * abs(total)
        if derivative and is_free(code & 7):
            sums[FREE_MEASURE] += volumes[cell]
            sums[FREE_SQUARE] += weight * (squares + total * total)
            for i in range(k):
                node = np.uint32(cells[cell, i])
                free[0, node] += weight * (k + 1)
                free[1, node] += weight * (u[node] + total)
                for j in range(k):
                    mass[cell, i, j] = 2 * weight if i == j else weight
    sums[SQUARE], sums[INTEGRAL], sums[ABSOLUTE] = square, integral * (k + 1), absolute * (k + 1)

    if lam == 0:
        count = add_corners(shape, cells, volumes, crossed[:count], t, a, b, u, codes, load, sums, mass, free)
        if k == 4 and not derivative:
            count = add_wedges(cells, volumes, crossed[:count], t, a, b, u, codes, load, sums)
    add_pieces(shape, cells, volumes, crossed[:count], t, a, b, lam, load, sums, mass, free)
    return load, sums, mass, free


@kernel
def add_pieces(
    shape: Shape,
    cells: Array,
    volumes: Array,
    crossed: Array,
    t: Array,
    a: Array,
    b: Array,
    lam: float,
    load: Array,
    sums: Array,
    mass: Array,
    free: Array,
) -> None:
    """Add the `crossed` cells to the results of `integrate`, piece by piece. This serves any cut."""
    k = len(shape)
    pieces, shares = np.empty((16, k, k + 4)), np.empty(16)
    # u at the corners of a piece, and each hat function of the cell summed over those corners.
    u, phi = np.empty(k), np.empty(k)
    for cell in crossed:
        start_cell(shape, pieces, shares, cells, cell, t, a, b)
        pieces, shares, count = split(shape, pieces, shares, 1, 0, lam)
        for piece in range(count):
            regime = piece_regime(shape, pieces, piece, 0, lam)
            weight = volumes[cell] * shares[piece] / (k * (k + 1))
            inactive = len(mass) > 0 and is_free(regime)
            total = squares = 0.0
            for i in range(k):
                u[i] = piece_value(pieces, piece, i, 0, regime, lam)
                total += u[i]
                squares += u[i] ** 2
            sums[SQUARE] += weight * (squares + total**2)
            sums[INTEGRAL] += weight * (k + 1) * total
            sums[ABSOLUTE] += weight * (k + 1) * abs(total)
            for j in range(k):
                phi[j] = product = 0.0
                for i in range(k):
                    phi[j] += pieces[piece, i, 3 + j]
                    product += pieces[piece, i, 3 + j] * u[i]
                load[cells[cell, j]] += weight * (product + total * phi[j])
                if inactive:
                    free[0, cells[cell, j]] += weight * (k + 1) * phi[j]
                    free[1, cells[cell, j]] += weight * (product + total * phi[j])
            if inactive:
                sums[FREE_MEASURE] += volumes[cell] * shares[piece]
                sums[FREE_SQUARE] += weight * (squares + total**2)
                for j in range(k):
                    for m in range(k):
                        product = phi[j] * phi[m]
                        for i in range(k):
                            product += pieces[piece, i, 3 + j] * pieces[piece, i, 3 + m]
                        mass[cell, j, m] += weight * product


@kernel
def squared_norm(shape: Shape, cells: Array, volumes: Array, t: Array) -> float:
    """Return ∫t²."""
    k = len(shape)
    result = 0.0
    for cell in range(len(cells)):
        total = squares = 0.0
        for i in range(k):
            value = t[np.uint32(cells[cell, i])]
            total += value
            squares += value * value
        result += volumes[cell] * (squares + total * total)
    return result / (k * (k + 1))


@kernel
def squared_distance(
    shape: Shape, cells: Array, volumes: Array, first: Array, second: Array, lams: tuple[float, float]
) -> float:
    """Return ∫(u − w)² for two controls, each given as [t or a or b, node], with their thresholds `lams`.

    Cells are cut along the kinks of both, and u − w itself is integrated, so a tiny distance keeps its
    digits. A piece stores the first law from column 0 on, and the second from column 3 on.
    """
    k = len(shape)
    difference, codes = np.empty(first.shape[1]), np.empty(first.shape[1], np.int32)
    for n in range(len(codes)):
        of_u = node_code(first[0, n], first[1, n], first[2, n], lams[0])
        of_w = node_code(second[0, n], second[1, n], second[2, n], lams[1])
        codes[n] = (of_u << 12) + of_w
        difference[n] = value_in(of_u & 7, first[0, n], first[1, n], first[2, n], lams[0])
        difference[n] -= value_in(of_w & 7, second[0, n], second[1, n], second[2, n], lams[1])
    pieces, shares = np.empty((16, k, 7)), np.empty(16)
    result = 0.0
    for cell in range(len(cells)):
        whole = True
        total = squares = 0.0
        for i in range(k):
            node = np.uint32(cells[cell, i])
            whole &= codes[node] == codes[np.uint32(cells[cell, 0])]
            total += difference[node]
            squares += difference[node] ** 2
        if whole:
            result += volumes[cell] * (squares + total**2)
            continue
        shares[0] = 1.0
        for i in range(k):
            for j in range(3):
                pieces[0, i, j], pieces[0, i, 3 + j] = first[j, cells[cell, i]], second[j, cells[cell, i]]
        pieces, shares, count = split(shape, pieces, shares, 1, 0, lams[0])
        pieces, shares, count = split(shape, pieces, shares, count, 3, lams[1])
        for piece in range(count):
            of_u = piece_regime(shape, pieces, piece, 0, lams[0])
            of_w = piece_regime(shape, pieces, piece, 3, lams[1])
            total = squares = 0.0
            for i in range(k):
                gap = piece_value(pieces, piece, i, 0, of_u, lams[0])
                gap -= piece_value(pieces, piece, i, 3, of_w, lams[1])
                total += gap
                squares += gap**2
            result += volumes[cell] * shares[piece] * (squares + total**2)
    return result / (k * (k + 1))


@kernel
def cut(shape: Shape, cells: Array, t: Array, a: Array, b: Array, lam: float) -> Array:
    """Return the pieces of all cells, as a table [piece, corner, column].

    The columns are the piece's cell, its regime, u, and from 3 on the barycentric coordinates in the cell.
    """
    k = len(shape)
    pieces, shares = np.empty((16, k, k + 4)), np.empty(16)
    table = np.empty((len(cells) + 64, k, 3 + k))
    found = 0
    for cell in range(len(cells)):
        start_cell(shape, pieces, shares, cells, cell, t, a, b)
        pieces, shares, count = split(shape, pieces, shares, 1, 0, lam)
        if found + count > len(table):
            table = np.concatenate((table, np.empty((len(table) // 4 + count, k, 3 + k))))
        for piece in range(count):
            regime = piece_regime(shape, pieces, piece, 0, lam)
            for i in range(k):
                table[found, i, 0], table[found, i, 1] = cell, regime
                table[found, i, 2] = piece_value(pieces, piece, i, 0, regime, lam)
                for j in range(3, 3 + k):
                    table[found, i, j] = pieces[piece, i, j]
            found += 1
    return table[:found]
