"""Kernels for the band: the leaves of a cluster tree that a kink may cross, as small meshes of their own.

`vectors` is the basis V as [node, vector]. Indices are cast to unsigned integers in hot loops, which spares
Numba the test for a negative one.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from rbocp.control.channel import Moments
from rbocp.control.clusters import CELL_START, CELL_STOP, NODE_START, NODE_STOP, Array, Clusters
from rbocp.control.cutting import integrate
from rbocp.control.jit import kernel
from rbocp.control.prefetching import prefetch
from rbocp.control.regimes import Shape, shape_of
from rbocp.control.settling import Patches

_PLACES = 8192
# How many leaves, and how many nodes, are fetched ahead.
_LEAVES_AHEAD = 4
_NODES_AHEAD = 16


class Leaves(NamedTuple):
    """The band, in *stretches* that fit into the processor's cache, so that each is read from memory once.

    A stretch numbers its own nodes. They are padded to a multiple of four, so that a loop can serve four.
    """

    starts: Array  # [stretch, cells or nodes]: where each stretch starts, and where the last one ends
    cells: Array
    volumes: Array  # per cell, with the control's weight
    nodes: Array  # per node, its number in the tree
    gains: Array  # per node
    lower: Array  # per node
    upper: Array  # per node


@kernel
def open_leaves(
    clusters: Clusters, known: Array, patches: Patches, undecided: Array, stretch_nodes: int
) -> tuple[Array, Array, Array, Array, Array, Array, Array]:
    """Return the fields of `Leaves` for what `decide` left undecided, in stretches of about so many nodes."""
    weights, gains, bounds = patches
    ranges, leaf_nodes = clusters.ranges, clusters.leaf_nodes
    k = np.uint64(clusters.leaf_cells.shape[1])
    cell_count = node_room = 0
    for leaf in undecided[:, 0]:
        cell_count += ranges[leaf, CELL_STOP] - ranges[leaf, CELL_START]
        node_room += ranges[leaf, NODE_STOP] - ranges[leaf, NODE_START]
    starts = np.zeros((node_room // stretch_nodes + 2, 2), np.int64)
    node_room += 4 * len(starts)
    cells, volumes = np.empty((cell_count, clusters.leaf_cells.shape[1]), np.int32), np.empty(cell_count)
    nodes, node_gains = np.zeros(node_room, np.uint32), np.zeros(node_room)
    # Where a node was last put, by the low bits of its number. An entry counts only if `nodes` confirms it,
    # and a node that is put twice does no harm.
    places = np.zeros(_PLACES, np.uint32)
    leaf_places = np.empty(4 * clusters.leaf_size, np.int32)
    corners, leaf_corners = cells.reshape(-1), clusters.leaf_cells.reshape(-1)
    cell = np.uint64(0)
    count = stretch = 0
    for index in range(len(undecided)):
        coming = undecided[min(index + _LEAVES_AHEAD, len(undecided) - 1), 0]
        prefetch(leaf_nodes, ranges[coming, NODE_START], clusters.leaf_size)
        prefetch(clusters.leaf_cells, ranges[coming, CELL_START], clusters.leaf_size)
        prefetch(clusters.volumes, ranges[coming, CELL_START], clusters.leaf_size)
        leaf, patch = undecided[index, 0], undecided[index, 1]
        first_cell, first_node = np.uint64(ranges[leaf, CELL_START]), np.uint64(ranges[leaf, NODE_START])
        length = np.uint64(ranges[leaf, CELL_STOP] - ranges[leaf, CELL_START])
        base = starts[stretch, 1]
        for i in range(np.uint64(ranges[leaf, NODE_STOP] - ranges[leaf, NODE_START])):
            node = leaf_nodes[first_node + i]
            slot = np.uint32(node % _PLACES)
            nodes[np.uint64(count)] = node
            place = places[slot]
            place = place if (place >= base) & (nodes[place] == node) else np.uint32(count)
            places[slot] = place
            leaf_places[i] = place - base
            node_gains[place] = gains[patch]
            count += place == count
        for i in range(length):
            volumes[cell + i] = weights[patch] * clusters.volumes[first_cell + i]
        for i in range(length * k):
            corners[cell * k + i] = leaf_places[leaf_corners[first_cell * k + i]]
        cell += length
        if count - base >= stretch_nodes or index == len(undecided) - 1:
            count = (count + 3) // 4 * 4
            stretch += 1
            starts[stretch, 0], starts[stretch, 1] = cell, count

    lower, upper = np.full(count, bounds[0, 0]), np.full(count, bounds[1, 0])
    for m in range(count if bounds.shape[1] > 1 else 0):
        prefetch(known, nodes[min(m + 2 * _NODES_AHEAD, count - 1)], 0)
        for j in range(1, bounds.shape[1]):
            lower[m] += known[nodes[m], j] * bounds[0, j]
            upper[m] += known[nodes[m], j] * bounds[1, j]
    return starts[: stretch + 1], cells, volumes, nodes[:count], node_gains[:count], lower, upper


@kernel
def switching(vectors: Array, nodes: Array, gains: Array, slopes: Array, shift: float) -> Array:
    """Return t = gain·V·slopes + shift at the `nodes` of `Leaves`, which have these `gains`."""
    t = np.empty(len(nodes))
    for m in range(len(nodes)):
        prefetch(vectors, nodes[min(m + _NODES_AHEAD, len(nodes) - 1)], 1)
        product = 0.0
        for j in range(np.uint64(len(slopes))):
            product += vectors[nodes[m], j] * slopes[j]
        t[m] = gains[m] * product + shift
    return t


@kernel
def add_tested(result: Array, vectors: Array, nodes: Array, gains: Array, nodal: Array, cold: bool) -> None:
    """Test a load on the nodes of `Leaves` with the first `vectors`: result[j] += Σ gain·nodal·V_j.

    They are `cold` if their rows have not just been read.
    """
    total = np.zeros(len(result))
    for m in range(0, len(nodes), 4):
        r0, r1, r2, r3 = nodes[m], nodes[m + 1], nodes[m + 2], nodes[m + 3]
        for coming in range(m + _NODES_AHEAD, min(m + _NODES_AHEAD + 4, len(nodes)) if cold else 0):
            prefetch(vectors, nodes[coming], 1)
        s0, s1 = gains[m] * nodal[m], gains[m + 1] * nodal[m + 1]
        s2, s3 = gains[m + 2] * nodal[m + 2], gains[m + 3] * nodal[m + 3]
        for j in range(np.uint64(len(total))):
            total[j] += s0 * vectors[r0, j] + s1 * vectors[r1, j] + s2 * vectors[r2, j] + s3 * vectors[r3, j]
    for j in range(len(result)):
        result[j] += total[j]


@kernel
def add_band(
    load: Array,
    sums: Array,
    shape: Shape,
    leaves: Leaves,
    vectors: Array,
    slopes: Array,
    shift: float,
    lam: float,
    t: Array,
    nodal_load: Array,
) -> None:
    """Add gain·V·slopes + shift to t, and update the band's `nodal_load`, and its `load` on the basis.

    From zeros in all three, that integrates the band. Its integrals are added to the `sums`.
    """
    no: Any = np.bool_(False)  # A literal would make Numba compile the kernels below once more.
    for stretch in range(len(leaves.starts) - 1):
        cells = slice(leaves.starts[stretch, 0], leaves.starts[stretch + 1, 0])
        own = slice(leaves.starts[stretch, 1], leaves.starts[stretch + 1, 1])
        nodes, gains, a, b = leaves.nodes[own], leaves.gains[own], leaves.lower[own], leaves.upper[own]
        own_t, own_load = t[own], nodal_load[own]
        change = switching(vectors, nodes, gains, slopes, shift)
        for m in range(len(nodes)):
            own_t[m] += change[m]
        new, more, _, _ = integrate(shape, leaves.cells[cells], leaves.volumes[cells], own_t, a, b, lam, no)
        for m in range(len(nodes)):
            change[m], own_load[m] = new[m] - own_load[m], new[m]
        add_tested(load, vectors, nodes, gains, change, no)
        for index in range(len(sums)):
            sums[index] += more[index]


def add_band_with_derivative(
    moments: Moments, leaves: Leaves, vectors: Array, slopes: Array, shift: float, lam: float
) -> None:
    """Add the band's share to the load, sums and matrix of `moments`, and to its `free` rows if any."""
    load, sums, free, matrix = moments[:4]
    for (first_cell, first_node), (last_cell, last_node) in pairwise(leaves.starts.tolist()):
        cells, volumes = (array[first_cell:last_cell] for array in leaves[1:3])
        nodes, gains, a, b = (array[first_node:last_node] for array in leaves[3:])
        t = switching(vectors, nodes, gains, slopes, shift)
        nodal_load, more, mass, nodal_free = integrate(shape_of(cells), cells, volumes, t, a, b, lam, True)
        add_tested(load, vectors, nodes, gains, nodal_load, False)
        sums += more
        if free is not None:
            for row in range(2):
                add_tested(free[row], vectors, nodes, gains, nodal_free[row], False)
        left, right = mass_factors(vectors, len(slopes), nodes, gains, cells, mass)
        half = left.T @ right
        matrix += half + half.T


@kernel
def mass_factors(
    vectors: Array, dimension: int, nodes: Array, gains: Array, cells: Array, mass: Array
) -> tuple[Array, Array]:
    """Return L and R such that the matrices mass[cell, i, j], tested with gain·V, sum to LᵀR + RᵀL.

    The cells are those of `Leaves`. L is gain·V, and R is L times the lower triangle of the assembled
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
                left[place, j] = gains[m] * vectors[row, j]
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
