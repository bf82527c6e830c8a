"""Kernels of the cluster tree. `ClusterTree` describes its arrays, and cutting.py the law's t, a, b and λ.

The columns of rows[node, column] are the function 1, the bounds' terms, and the basis V; the first `known` of
them are not of V. The adjoint is p = V·coefficients. `patches` is the control's data at one μ: the weight and
the gain per patch, and bounds[a or b, known column], which gives each bound as a combination of the columns.

Indices are cast to unsigned integers in hot loops, which spares Numba the test for a negative one.
"""

import numpy as np

from rbocp.control.cutting import (
    ABSOLUTE,
    FREE_MEASURE,
    FREE_SQUARE,
    INTEGRAL,
    SQUARE,
    SUMS,
    ZERO,
    Array,
    is_free,
    level,
    level_count,
    regime_at,
    value_in,
)
from rbocp.control.jit import inline, kernel

# The columns of `ranges`: where a cluster's cells start and stop, and a leaf's entries in `leaf_nodes`.
CELL_START, CELL_STOP, NODE_START, NODE_STOP = range(4)


@inline
def cluster_regime(centres: Array, radii: Array, cluster: int, law: Array, known: int, lam: float) -> int:
    """Return the regime on a whole cluster, or −1 if a kink may cross it.

    law[t or a or b, column] gives each function as a combination c of the columns. On the cluster its values
    lie in centre·c ± radius·|c|, which is t ± dt, a ± da or b ± db.
    """
    t = a = b = dt = da = db = 0.0
    row = np.uint64(cluster)
    for j in range(np.uint64(law.shape[1])):
        t += centres[row, j] * law[0, j]
        dt += radii[row, j] * abs(law[0, j])
    for j in range(np.uint64(known)):
        a += centres[row, j] * law[1, j]
        b += centres[row, j] * law[2, j]
        da += radii[row, j] * abs(law[1, j])
        db += radii[row, j] * abs(law[2, j])
    # One radius for each function of `level`, and indexed in the same way.
    level_radii = (dt + da, dt + db, dt + da, dt + db, dt, dt, da, db)
    for index in range(level_count(lam)):
        if abs(level(index, t, a, b, lam)) < level_radii[index & 7]:
            return -1
    return regime_at(t, a, b, lam)


@kernel
def decide(
    clusters: tuple[Array, Array, Array, Array, Array, Array],
    patches: tuple[Array, Array, Array],
    coefficients: Array,
    scale: float,
    shift: float,
    lam: float,
    derivative: bool,
) -> tuple[Array, Array, Array, Array, Array]:
    """Integrate over the clusters that no kink can cross, for t = scale·gain·p + shift.

    Returns the load, sums, free and matrix of `Moments` on the basis, of which the last two need
    `derivative`. The fifth result has a row (leaf, patch) for each leaf that is left undecided.
    """
    roots, children, centres, radii, grams, crosses = clusters
    weights, gains, bounds = patches
    known, dimension = bounds.shape[1], len(coefficients)
    size = known + dimension
    load, free = np.zeros(dimension), np.zeros((2, dimension))
    sums = np.zeros(SUMS)
    matrix = np.zeros((dimension, dimension) if derivative else (0, 0))
    undecided = np.empty((len(children) // 2 + len(roots), 2), np.int32)
    count = 0

    # t, a and b as combinations of the columns. In a regime, u is one of these rows plus a constant.
    law = np.zeros((3, size))
    # A patch's decided clusters, summed by regime: `gram` for the two free ones, `cross` for the two bounds.
    gram, cross = np.empty((2, size * (size + 1) // 2)), np.empty((2, size * known))
    used = np.empty(4, np.bool_)
    u, product = np.empty(size), np.empty(size)
    stack = np.empty(128, np.int64)

    for patch in range(len(roots)):
        weight, gain = weights[patch], gains[patch]
        law[0, 0] = shift
        for j in range(dimension):
            law[0, known + j] = scale * gain * coefficients[j]
        for j in range(known):
            law[1, j], law[2, j] = bounds[0, j], bounds[1, j]

        # Walk down the tree, as far as clusters are undecided.
        used[:] = False
        stack[0] = roots[patch]
        top = 1
        while top:
            top -= 1
            cluster = stack[top]
            regime = cluster_regime(centres, radii, cluster, law, known, lam) if cluster < len(grams) else -1
            if regime < 0 and children[cluster] >= 0:
                stack[top], stack[top + 1] = children[cluster] + 1, children[cluster]
                top += 2
            elif regime < 0:
                undecided[count, 0], undecided[count, 1] = cluster, patch
                count += 1
            elif regime != ZERO:
                row, side = np.uint64(cluster), np.uint64(regime % 2)
                if is_free(regime):
                    if not used[regime]:
                        gram[side] = 0.0
                    for j in range(np.uint64(gram.shape[1])):
                        gram[side, j] += grams[row, j]
                else:  # A bound has no part in V, so the known columns are enough.
                    if not used[regime]:
                        cross[side] = 0.0
                    for j in range(np.uint64(cross.shape[1])):
                        cross[side, j] += crosses[row, j]
                used[regime] = True
                if lam > 0:  # u keeps its sign on the cluster, so ∫|u| = |∫u|.
                    total = value_in(regime, 0.0, 0.0, 0.0, lam) * crosses[row, 0]
                    for i in range(size):
                        total += law[0 if is_free(regime) else regime + 1, i] * crosses[row, i * known]
                    sums[ABSOLUTE] += weight * abs(total)

        # Each regime's integrals come from product[i] = ∫ u·(column i), which is its Gram matrix times u.
        for regime in range(4):
            if not used[regime]:
                continue
            for j in range(size):
                u[j] = law[0 if is_free(regime) else regime + 1, j]
                product[j] = 0.0
            u[0] += value_in(regime, 0.0, 0.0, 0.0, lam)
            for i in range(size):
                if is_free(regime):
                    start = np.uint64(i * (i + 1) // 2)
                    total = 0.0
                    for j in range(np.uint64(i)):
                        total += gram[regime % 2, start + j] * u[j]
                        product[j] += gram[regime % 2, start + j] * u[i]
                    product[i] += total + gram[regime % 2, start + np.uint64(i)] * u[i]
                else:
                    for j in range(known):
                        product[i] += cross[regime, i * known + j] * u[j]
            square = 0.0
            for j in range(size):
                square += weight * u[j] * product[j]
            sums[SQUARE] += square
            sums[INTEGRAL] += weight * product[0]
            for j in range(dimension):
                load[j] += weight * gain * product[known + j]
            if derivative and is_free(regime):
                sums[FREE_MEASURE] += weight * gram[regime % 2, 0]
                sums[FREE_SQUARE] += square
                for i in range(dimension):
                    first = (known + i) * (known + i + 1) // 2
                    free[0, i] += weight * gain * gram[regime % 2, first]
                    free[1, i] += weight * gain * product[known + i]
                    for j in range(i + 1):
                        matrix[i, j] += weight * gain**2 * gram[regime % 2, first + known + j]
                        matrix[j, i] = matrix[i, j]
    return load, sums, free, matrix, undecided[:count]


@kernel
def open_leaves(
    ranges: Array,
    leaf_nodes: Array,
    leaf_cells: Array,
    volumes: Array,
    rows: Array,
    patches: tuple[Array, Array, Array],
    undecided: Array,
) -> tuple[Array, Array, Array, Array, Array, Array]:
    """Join the leaves that `decide` left undecided into a small mesh, with nodes of its own.

    Returns its cells and their weighted volumes, and per node its row in `rows`, its gain and its two bounds.
    The nodes are padded to a multiple of four, so that a loop over the columns can serve four rows at once.
    """
    weights, gains, bounds = patches
    k = np.uint64(leaf_cells.shape[1])
    cell_count = node_room = 0
    for leaf in undecided[:, 0]:
        cell_count += ranges[leaf, CELL_STOP] - ranges[leaf, CELL_START]
        node_room += ranges[leaf, NODE_STOP] - ranges[leaf, NODE_START]
    cells, cell_volumes = np.empty((cell_count, leaf_cells.shape[1]), np.int32), np.empty(cell_count)
    nodes, node_gains = np.zeros(node_room + 4, np.uint32), np.zeros(node_room + 4)
    # Where each node of the whole mesh, and each node of the present leaf, is in the small mesh. Clearing
    # `places` would cost as much as the whole mesh, so an entry counts only if `nodes` confirms it.
    places, leaf_places = np.empty(len(rows), np.uint32), np.empty(256, np.int32)
    corners, leaf_corners = cells.reshape(-1), leaf_cells.reshape(-1)
    cell = np.uint64(0)
    count = 0
    for index in range(len(undecided)):
        leaf, patch = undecided[index, 0], undecided[index, 1]
        first_cell, first_node = np.uint64(ranges[leaf, CELL_START]), np.uint64(ranges[leaf, NODE_START])
        length = np.uint64(ranges[leaf, CELL_STOP] - ranges[leaf, CELL_START])
        for i in range(np.uint64(ranges[leaf, NODE_STOP] - ranges[leaf, NODE_START])):
            node = np.uint32(leaf_nodes[first_node + i])
            place = np.uint32(min(places[node], count))
            nodes[np.uint64(count)] = node
            place = place if nodes[place] == node else np.uint32(count)
            places[node] = leaf_places[i] = place
            node_gains[place] = gains[patch]
            count += place == count
        for i in range(length):
            cell_volumes[cell + i] = weights[patch] * volumes[first_cell + i]
        for i in range(length * k):
            corners[cell * k + i] = leaf_places[leaf_corners[first_cell * k + i]]
        cell += length

    count = (count + 3) // 4 * 4
    lower, upper = np.full(count, bounds[0, 0]), np.full(count, bounds[1, 0])
    for j in range(1, bounds.shape[1]):
        for m in range(count):
            lower[m] += rows[nodes[m], j] * bounds[0, j]
            upper[m] += rows[nodes[m], j] * bounds[1, j]
    return cells, cell_volumes, nodes[:count], node_gains[:count], lower, upper


@kernel
def switching(
    rows: Array, known: int, nodes: Array, gains: Array, coefficients: Array, scale: float, shift: float
) -> Array:
    """Return t = scale·gain·p + shift at the `nodes` of `open_leaves`, which have these `gains`."""
    t = np.empty(len(nodes))
    first = np.uint64(known)
    for m in range(0, len(nodes), 4):
        r0, r1, r2, r3 = nodes[m], nodes[m + 1], nodes[m + 2], nodes[m + 3]
        p0 = p1 = p2 = p3 = 0.0
        for j in range(np.uint64(len(coefficients))):
            p0 += rows[r0, first + j] * coefficients[j]
            p1 += rows[r1, first + j] * coefficients[j]
            p2 += rows[r2, first + j] * coefficients[j]
            p3 += rows[r3, first + j] * coefficients[j]
        t[m], t[m + 1], t[m + 2], t[m + 3] = p0, p1, p2, p3
    for m in range(len(nodes)):
        t[m] = scale * gains[m] * t[m] + shift
    return t


@kernel
def add_tested(result: Array, rows: Array, known: int, nodes: Array, gains: Array, nodal: Array) -> None:
    """Test a load on the nodes of `open_leaves` with the basis: result[j] += Σ gain·nodal·V_j."""
    total = np.zeros(len(result))
    for m in range(0, len(nodes), 4):
        r0, r1, r2, r3 = nodes[m], nodes[m + 1], nodes[m + 2], nodes[m + 3]
        s0, s1 = gains[m] * nodal[m], gains[m + 1] * nodal[m + 1]
        s2, s3 = gains[m + 2] * nodal[m + 2], gains[m + 3] * nodal[m + 3]
        for j in range(np.uint64(len(total))):
            column = np.uint64(known) + j
            total[j] += (
                s0 * rows[r0, column] + s1 * rows[r1, column] + s2 * rows[r2, column] + s3 * rows[r3, column]
            )
    for j in range(len(result)):
        result[j] += total[j]


@kernel
def mass_factors(
    rows: Array, known: int, dimension: int, nodes: Array, gains: Array, cells: Array, mass: Array
) -> tuple[Array, Array]:
    """Return L and R such that the matrices mass[cell, i, j], tested with gain·V, sum to LᵀR + RᵀL.

    The cells are those of `open_leaves`. L is gain·V, and R is L times the lower triangle of the assembled
    matrix, with half its diagonal. Both have rows only for the nodes of cells that are partly inactive.
    """
    k = cells.shape[1]
    places = np.full(len(nodes), -1)
    count = 0
    for cell in range(len(cells)):
        if mass[cell, 0, 0] != 0:
            for i in range(k):
                if places[cells[cell, i]] < 0:
                    places[cells[cell, i]] = count
                    count += 1
    left, right = np.empty((count, dimension)), np.zeros((count, dimension))
    diagonal = np.zeros(count)
    for m in range(len(nodes)):
        if places[m] >= 0:
            row, place = nodes[m], np.uint64(places[m])
            for j in range(np.uint64(dimension)):
                left[place, j] = gains[m] * rows[row, np.uint64(known) + j]
    for cell in range(len(cells)):
        if mass[cell, 0, 0] != 0:
            for i in range(k):
                row = np.uint64(places[cells[cell, i]])
                diagonal[row] += mass[cell, i, i] / 2
                for m in range(i):
                    column = np.uint64(places[cells[cell, m]])
                    entry = mass[cell, i, m]
                    for j in range(np.uint64(dimension)):
                        right[row, j] += entry * left[column, j]
    for m in range(count):
        for j in range(np.uint64(dimension)):
            right[m, j] += diagonal[m] * left[m, j]
    return left, right


@kernel
def leaf_grams(
    ranges: Array, leaf_nodes: Array, leaf_cells: Array, volumes: Array, rows: Array, first: int
) -> tuple[Array, Array, Array]:
    """Measure the columns from `first` on, on the leaves whose `ranges` are given.

    Returns their minima and their maxima as [leaf, new column], and per leaf the entries that they append
    to its packed Gram matrix.
    """
    k, size = leaf_cells.shape[1], rows.shape[1]
    offset = first * (first + 1) // 2
    lows, highs = np.full((len(ranges), size - first), np.inf), np.full((len(ranges), size - first), -np.inf)
    grams = np.zeros((len(ranges), size * (size + 1) // 2 - offset))
    for leaf in range(len(ranges)):
        nodes = leaf_nodes[ranges[leaf, NODE_START] : ranges[leaf, NODE_STOP]]
        # The leaf's mass matrix times the new columns.
        weighted = np.zeros((len(nodes), size - first))
        for cell in range(ranges[leaf, CELL_START], ranges[leaf, CELL_STOP]):
            weight = volumes[cell] / (k * (k + 1))
            for j in range(first, size):
                total = 0.0
                for i in range(k):
                    total += rows[nodes[leaf_cells[cell, i]], j]
                for i in range(k):
                    m = leaf_cells[cell, i]
                    weighted[m, j - first] += weight * (rows[nodes[m], j] + total)
        for m in range(len(nodes)):
            values = rows[nodes[m]]
            for i in range(first, size):
                lows[leaf, i - first] = min(lows[leaf, i - first], values[i])
                highs[leaf, i - first] = max(highs[leaf, i - first], values[i])
                gram_row = grams[leaf, i * (i + 1) // 2 - offset :]
                factor = weighted[m, i - first]
                for j in range(np.uint64(i + 1)):
                    gram_row[j] += factor * values[j]
    return lows, highs, grams
