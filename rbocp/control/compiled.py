"""The law of one field at many μ, for loops that stay in compiled code. It is the twin of `TreeIntegrator`.

Each μ is a *row*. The switching function is t = gain·V·slopes, with slopes = scales[row]·p.

A *window* serves all slopes near its origin. It holds the cells that a kink may then cross. On all others the
load is affine in the slopes, so it is known from its value and its derivative at the origin. Where many rows
will share a window, it is worth narrowing it from whole leaves to single cells.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from rbocp.control.band import Leaves, add_tested, mass_factors, open_leaves, switching
from rbocp.control.clusters import Array, Clusters
from rbocp.control.cutting import integrate
from rbocp.control.jit import kernel
from rbocp.control.regimes import ABSOLUTE, SQUARE, Shape, node_code, shape_of
from rbocp.control.settling import Patches, decide, settled_moments, sum_settled
from rbocp.control.tree import MARGIN, STRETCH_BYTES, ClusterTree

# Narrowing pays if t moves from row to row by less than this share of its enclosure on a leaf.
SLOW = 0.05


class CompiledLaw(NamedTuple):
    """A `ClusterTree`'s arrays, and the control's data at each row."""

    shape: Shape
    clusters: Clusters
    known: Array
    vectors: Array
    enclosures: Array
    crosses: Array
    grams: Array
    peaks: Array
    radii: Array
    patches: Patches  # with the row as every array's first index
    changes: Array  # per row, whether its patches or its threshold differ from those of the row before
    scales: Array  # per row, −1/α
    thresholds: Array  # per row

    @classmethod
    def of(cls, tree: ClusterTree, patches: Patches, scales: Array, thresholds: Array) -> Self:
        """Put a tree and the rows' data together."""
        data = np.hstack([part.reshape(len(scales), -1) for part in (*patches, thresholds)])
        changes = np.append(True, (data[1:] != data[:-1]).any(axis=1))
        stored = (tree.known, tree.vectors, tree.enclosures, tree.crosses, tree.grams)
        shape = shape_of(tree.clusters.leaf_cells)
        return cls(shape, tree.clusters, *stored, *tree.extents, patches, changes, scales, thresholds)


class Integrals(NamedTuple):
    """Integrals of the control over some cells."""

    load: Array
    square: float  # ∫u²
    effort: float  # ∫½u² + threshold·|u|, which is the control's cost over α
    gram: Array  # the derivative of the load by the slopes
    square_slopes: Array  # half that of ∫u²


class Window(NamedTuple):
    """The split of the cells for the slopes near an `origin`."""

    origin: Array
    margin: float  # how far t may move
    threshold: float
    leaves: Leaves  # the cells that a kink may cross
    rest: Integrals  # over all other cells, at the origin


@kernel
def reach(law: CompiledLaw, row: int, slopes: Array, sizes: Array) -> float:
    """Return how large gain·V·slopes can be, if the basis vectors have these sizes."""
    largest = total = 0.0
    for gain in law.patches.gains[row]:
        largest = max(largest, abs(gain))
    for j in range(len(slopes)):
        total += abs(slopes[j]) * sizes[j]
    return largest * total


@kernel
def new_window(law: CompiledLaw, row: int, slopes: Array, pace: float) -> Window:
    """Return a window around these slopes. `pace` is about how far t moves from one row to the next."""
    patches = Patches(law.patches.weights[row], law.patches.gains[row], law.patches.bounds[row])
    threshold = law.thresholds[row]
    enclosure = reach(law, row, slopes, law.radii)
    narrow = not law.changes[row] and pace < SLOW * enclosure
    # A wider window serves more rows, but each of them more slowly.
    margin = max(MARGIN * enclosure, 2 * (pace * enclosure) ** 0.5 if narrow else 0.0)
    decisions, undecided = decide(
        law.clusters, law.enclosures, law.known, law.vectors[:0], patches, slopes, 0.0, threshold, margin
    )
    gram, means, measures, at_bounds, sums = sum_settled(
        decisions, law.crosses, law.grams, patches, len(slopes)
    )
    load, sums, free = settled_moments(gram, means, measures, at_bounds, sums, slopes, 0.0, threshold)
    rest = Integrals(load, sums[SQUARE], sums[SQUARE] / 2 + threshold * sums[ABSOLUTE], gram, free[1])
    stretch_nodes = 2**30 if narrow else STRETCH_BYTES // (8 * (len(slopes) + 12)) + 1
    leaves = Leaves(*open_leaves(law.clusters, law.known, patches, undecided, stretch_nodes))
    if narrow:
        crossed = _may_be_crossed(
            leaves, switching(law.vectors, leaves.nodes, leaves.gains, slopes, 0.0), threshold, margin
        )
        others = Window(slopes, margin, threshold, _some_cells(leaves, crossed, 0), rest)
        yes: Any = np.bool_(True)  # A literal would make Numba compile `integrals` once more.
        rest = integrals(others, law, slopes, yes)
        leaves = _some_cells(leaves, crossed, 1)
    return Window(slopes, margin, threshold, leaves, rest)


@kernel
def _may_be_crossed(leaves: Leaves, t: Array, threshold: float, margin: float) -> Array:
    """Return 1 for each cell of one stretch that a kink may cross when t moves by the margin, and else 0."""
    codes = np.empty(len(t), np.int64)
    for m in range(len(t)):
        below = node_code(t[m] - margin, leaves.lower[m], leaves.upper[m], threshold)
        codes[m] = (
            below if below == node_code(t[m] + margin, leaves.lower[m], leaves.upper[m], threshold) else -1
        )
    crossed = np.zeros(len(leaves.cells), np.int64)
    for cell in range(len(crossed)):
        code = codes[leaves.cells[cell, 0]]
        for i in range(leaves.cells.shape[1]):
            crossed[cell] |= code < 0 or codes[leaves.cells[cell, i]] != code
    return crossed


@kernel
def _some_cells(leaves: Leaves, labels: Array, label: int) -> Leaves:
    """Return the cells of one stretch that have this label, with their own nodes alone."""
    room = len(leaves.nodes)
    cells, volumes = np.empty_like(leaves.cells), np.empty_like(leaves.volumes)
    nodes, gains, lower, upper = np.zeros_like(leaves.nodes), np.zeros(room), np.zeros(room), np.zeros(room)
    places = np.full(room, -1)
    count = used = 0
    for cell in range(len(labels)):
        if labels[cell] != label:
            continue
        for i in range(cells.shape[1]):
            m = leaves.cells[cell, i]
            if places[m] < 0:
                places[m] = used
                nodes[used], gains[used] = leaves.nodes[m], leaves.gains[m]
                lower[used], upper[used] = leaves.lower[m], leaves.upper[m]
                used += 1
            cells[count, i] = places[m]
        volumes[count] = leaves.volumes[cell]
        count += 1
    used = (used + 3) // 4 * 4
    starts = np.zeros((2, 2), np.int64)
    starts[1, 0], starts[1, 1] = count, used
    return Leaves(
        starts, cells[:count], volumes[:count], nodes[:used], gains[:used], lower[:used], upper[:used]
    )


@kernel
def integrals(window: Window, law: CompiledLaw, slopes: Array, derivative: bool) -> Integrals:
    """Integrate the control for slopes within the window. The last two fields need `derivative`."""
    rest = window.rest
    leaves = window.leaves
    size = len(slopes)
    load, square_slopes = np.empty(size), np.empty(size)
    square, effort = rest.square, rest.effort
    for i in range(size):
        change = 0.0
        for j in range(size):
            change += rest.gram[i, j] * (slopes[j] - window.origin[j])
        move = slopes[i] - window.origin[i]
        load[i] = rest.load[i] + change
        square_slopes[i] = rest.square_slopes[i] + change
        square += move * (2 * rest.square_slopes[i] + change)
        effort += (slopes[i] - move / 2) * change
    gram = rest.gram.copy() if derivative else rest.gram

    no: Any = np.bool_(False)  # A literal would make Numba compile the kernels below once more.
    for stretch in range(len(leaves.starts) - 1):
        some = slice(leaves.starts[stretch, 0], leaves.starts[stretch + 1, 0])
        own = slice(leaves.starts[stretch, 1], leaves.starts[stretch + 1, 1])
        cells, nodes, gains = leaves.cells[some], leaves.nodes[own], leaves.gains[own]
        t = switching(law.vectors, nodes, gains, slopes, 0.0)
        nodal_load, sums, mass, free = integrate(
            law.shape,
            cells,
            leaves.volumes[some],
            t,
            leaves.lower[own],
            leaves.upper[own],
            window.threshold,
            derivative,
        )
        add_tested(load, law.vectors, nodes, gains, nodal_load, no)
        square += sums[SQUARE]
        effort += sums[SQUARE] / 2 + window.threshold * sums[ABSOLUTE]
        if not derivative:
            continue
        add_tested(square_slopes, law.vectors, nodes, gains, free[1], no)
        left, right = mass_factors(law.vectors, size, nodes, gains, cells, mass)
        if len(left):
            half = left.T @ right
            for i in range(size):
                for j in range(size):
                    gram[i, j] += half[i, j] + half[j, i]
    return Integrals(load, square, effort, gram, square_slopes)
