"""Exact integrals of a piecewise linear control on simplices of any dimension.

The law is u = clip(shrink(t, λ), a, b), with shrink(t, λ) = sign(t) max(|t| − λ, 0). The switching function t
and the bounds a and b are affine on each cell, and `lam` is the threshold λ. A cell on which the law changes
regime is cut into simplices, the *pieces*, on which it does not, and u is affine on each of those. A simplex
has k corners, and every integral comes from the rule for affine f and g,

    ∫ f g = weight (Σ f_i g_i + Σ f_i Σ g_i),    weight = volume / (k (k + 1)).

The kernels share these arrays:

    cells[cell, corner]            the node at each corner
    volumes[cell]                  the cell's measure, with the control's weight
    t[node], a[node], b[node]      the law
    pieces[piece, corner, column]  values that are interpolated when a piece is cut; the last is scratch
    shares[piece]                  the piece's share of its cell's volume

Kernels check no index. In hot loops they cast indices to unsigned integers, which spares Numba the test for a
negative one. Numba's cache does not notice a change in another file: after changing a function that
other kernels call, touch their files too.
"""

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


@inline
def lone_corner(shape: Shape, cells: Array, cell: int, codes: Array) -> tuple[int, int]:
    """Return the single corner that one kink cuts off a cell, or −1, and the regime of the other corners."""
    k = len(shape)
    free = at_lower = last_free = last_bound = 0
    for i in range(k):
        code = codes[np.uint32(cells[cell, i])]
        free += code == FREE
        at_lower += code == LOWER
        last_free, last_bound = (i, last_bound) if code == FREE else (last_free, i)
    if free == k - 1:
        return last_bound, FREE
    if free == 1 and (at_lower == 0 or at_lower == k - 1):
        return last_free, LOWER if at_lower else UPPER
    return -1, FREE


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
def add_corners(
    shape: Shape,
    cells: Array,
    volumes: Array,
    crossed: Array,
    t: Array,
    a: Array,
    b: Array,
    u: Array,
    codes: Array,
    load: Array,
    sums: Array,
    mass: Array,
    free: Array,
) -> int:
    """Add to the results of `integrate` the `crossed` cells of which one kink cuts off one corner, for λ = 0.

    This usual cut has a closed form. The *tip* is the simplex that is cut off at the corner `apex`, and u is
    an affine function on the whole cell, plus a hat of height `jump` on the tip. `u` and `codes` are given
    per node. The cells that remain move to the front of `crossed`, and their count is returned.
    """
    k = len(shape)
    remaining = 0
    # Per corner i: the affine function; φ_i at the tip's corner on edge i; φ_i summed over the tip's corners.
    affine, reach, phi = np.empty(k), np.empty(k), np.empty(k)
    for cell in crossed:
        apex, regime = lone_corner(shape, cells, cell, codes)
        top = np.uint32(cells[cell, max(apex, 0)])
        at_lower = regime == LOWER or codes[top] == LOWER
        height = t[top] - (a[top] if at_lower else b[top])
        size = 0.0
        for i in range(k):
            size += abs(u[np.uint32(cells[cell, i])])
        # A steep switching function or bound would cancel against its own correction.
        if apex < 0 or height == 0 or abs(height) > 30 * size:
            crossed[remaining] = cell
            remaining += 1
            continue
        weight = tip_weight = volumes[cell] * (1.0 / (k * (k + 1)))
        jump = -height if regime == FREE else height
        total = 0.0
        apex_phi = 1.0
        for i in range(k):
            node = np.uint32(cells[cell, i])
            bound = a[node] if at_lower else b[node]
            affine[i] = t[node] if regime == FREE else bound
            total += affine[i]
            reach[i] = phi[i] = 1.0 if i == apex else height / (height - (t[node] - bound))
            tip_weight *= reach[i]
            apex_phi += 1 - reach[i]
        phi[apex] = apex_phi
        for i in range(k):
            affine_load, hat_load = weight * (affine[i] + total), tip_weight * jump * (phi[i] + (i == apex))
            load[np.uint32(cells[cell, i])] += affine_load + hat_load
            sums[SQUARE] += affine[i] * (affine_load + 2 * hat_load)
        sums[SQUARE] += 2 * tip_weight * jump * jump
        sums[INTEGRAL] += (k + 1) * (weight * total + tip_weight * jump)
        if not len(mass):
            continue

        # The tip's mass matrix, in units of its weight.
        for i in range(k):
            for j in range(k):
                mass[cell, i, j] = phi[i] * phi[j]
        for i in range(k):
            if i == apex:
                mass[cell, i, i] += 1
            else:
                mass[cell, i, i] += reach[i] ** 2
                mass[cell, apex, apex] += (1 - reach[i]) ** 2
                mass[cell, i, apex] += reach[i] * (1 - reach[i])
                mass[cell, apex, i] += reach[i] * (1 - reach[i])
        # The inactive set is the tip, or the rest of the cell. On it, u = t.
        for i in range(k):
            node = np.uint32(cells[cell, i])
            of_one = of_u = 0.0
            for j in range(k):
                mass[cell, i, j] *= tip_weight
                if regime == FREE:
                    mass[cell, i, j] = (2 * weight if i == j else weight) - mass[cell, i, j]
                of_one += mass[cell, i, j]
                of_u += mass[cell, i, j] * t[np.uint32(cells[cell, j])]
            free[0, node] += of_one
            free[1, node] += of_u
            sums[FREE_MEASURE] += of_one
            sums[FREE_SQUARE] += of_u * t[node]
    return remaining


@kernel
def add_wedges(
    cells: Array,
    volumes: Array,
    crossed: Array,
    t: Array,
    a: Array,
    b: Array,
    u: Array,
    codes: Array,
    load: Array,
    sums: Array,
) -> int:
    """Do as `add_corners` for tetrahedra that one kink cuts into two wedges, but without the derivative.

    The corners p and q are free, and r and s are at a bound. So u is that bound, plus the gap t − bound on
    the wedge at p and q. Three tetrahedra make up that wedge, and the gap is 0 at their corners on the kink.
    """
    remaining = 0
    square = integral = 0.0
    for cell in crossed:
        p = q = r = s = np.uint32(0)
        free = 0
        size = 0.0
        for i in range(4):
            node = np.uint32(cells[cell, i])
            here = codes[node] == FREE
            p, q, r, s = (node, p, r, s) if here else (p, q, node, r)
            free += here
            size += abs(u[node])
        at_lower = codes[r] == LOWER
        bound_p, bound_q = (a[p], a[q]) if at_lower else (b[p], b[q])
        gap_p, gap_q, gap_r, gap_s = t[p] - bound_p, t[q] - bound_q, t[r] - u[r], t[s] - u[s]
        if free != 2 or codes[r] != codes[s] or gap_p * gap_q == 0 or abs(gap_p + gap_q) > 30 * size:
            crossed[remaining] = cell
            remaining += 1
            continue
        # How far the kink lies along the edge from p to r, and so on.
        pr, ps = gap_p / (gap_p - gap_r), gap_p / (gap_p - gap_s)
        qr, qs = gap_q / (gap_q - gap_r), gap_q / (gap_q - gap_s)
        # Per tetrahedron, its share of the volume times the sum of the gap at its corners.
        first, second, third = (
            pr * ps * (1 - qs) * gap_p,
            pr * (1 - qr) * qs * gap_p,
            qr * qs * (gap_p + gap_q),
        )
        gap_loads = (
            first * (4 - pr - ps) + second * (3 - pr) + third + qr * qs * gap_p,
            first * (1 - qs) + second * (2 - qr - qs) + third * (3 - qr - qs) + qr * qs * gap_q,
            first * pr + second * (pr + qr) + third * qr,
            first * (ps + qs) + second * qs + third * qs,
        )
        nodes, bounds = (p, q, r, s), (bound_p, bound_q, u[r], u[s])
        weight = volumes[cell] / 20
        total = bound_p + bound_q + u[r] + u[s]
        for i in range(4):
            load[nodes[i]] += weight * (bounds[i] + total + gap_loads[i])
            square += weight * bounds[i] * (bounds[i] + total + 2 * gap_loads[i])
        square += weight * 2 * ((first + second) * gap_p + third * (gap_p + gap_q) - qr * qs * gap_p * gap_q)
        integral += weight * 5 * (total + first + second + third)
    sums[SQUARE] += square
    sums[INTEGRAL] += integral
    return remaining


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
