"""The cluster tree, which projects a control onto a reduced basis without visiting the whole mesh.

Each cluster of cells stores the mass Gram matrix of the columns [1, bounds, V], and an enclosure of each
column's values. A cluster on one side of every kink adds its stored matrix; only undecided leaves are cut.
Gram matrices are packed lower triangles, so a new basis vector appends to them and a smaller basis reads
the start of them.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from rbocp.control.channel import Moments
from rbocp.control.cutting import Array, integrate, shape_of
from rbocp.control.tree_kernels import add_tested, decide, leaf_grams, mass_factors, open_leaves, switching

# A cluster with more cells is split. A leaf's nodes must be few enough to be numbered in one byte.
LEAF_CELLS = 24
# Smaller patches are always cut: a Gram matrix each would cost more than it saves.
LEAST_PATCH = 8


def _spans(offsets: Array) -> Array:
    """Return the *spans* between consecutive offsets, as rows of a start and a stop."""
    return np.column_stack([offsets[:-1], offsets[1:]])


def _halves(spans: Array) -> Array:
    """Return the halves of the spans that are too long for a leaf, each pair side by side."""
    starts, stops = spans[spans[:, 1] - spans[:, 0] > LEAF_CELLS].T
    middles = (starts + stops) // 2
    return np.column_stack([starts, middles, middles, stops]).reshape(-1, 2)


def _owners(spans: Array) -> Array:
    """Return the number of its span for each cell in the spans, taking one span after the other."""
    return np.repeat(np.arange(len(spans)), spans[:, 1] - spans[:, 0])


def spatial_order(centres: Array, patch_cells: Array) -> Array:
    """Return an order of the cells within each patch in which the tree's clusters are compact.

    `centres` has a row per cell, and `patch_cells` says where each patch starts. Level by level, the cells
    of each cluster are sorted along the axis on which it is widest.
    """
    order = np.arange(len(centres))
    spans = _spans(patch_cells)
    while len(spans):
        owners = _owners(spans)
        firsts = np.flatnonzero(np.diff(owners, prepend=-1))
        members = np.arange(len(owners)) + (spans[:, 0] - firsts)[owners]
        points = centres[order[members]]
        widths = np.maximum.reduceat(points, firsts) - np.minimum.reduceat(points, firsts)
        along_widest = points[np.arange(len(points)), widths.argmax(axis=1)[owners]]
        order[members] = order[members[np.lexsort((along_widest, owners))]]
        spans = _halves(spans)
    return order


@dataclass(frozen=True)
class ClusterTree:
    """One binary tree of clusters per patch, with each cluster's enclosures and Gram matrix.

    Clusters are numbered level by level. The roots of small patches come last; they have no children, and
    no row in `centres`, `radii` or `grams`.
    """

    roots: Array  # per patch, its cluster
    children: Array  # per cluster, the first of its two children, or −1 for a leaf
    parents: list[Array]  # per level, the clusters that have children
    ranges: Array  # per cluster, the span of its cells, and then that of a leaf's entries in `leaf_nodes`
    leaf_nodes: Array  # the nodes of one leaf after the other
    leaf_cells: Array  # [cell, corner], by the nodes' places within the leaf
    volumes: Array  # per cell
    rows: Array  # [node, column]
    centres: Array  # [cluster, column]: the column's values on the cluster lie in centre ± radius
    radii: Array
    grams: Array  # [cluster, i (i + 1) / 2 + j]: the integral of column i times column j, for j ≤ i
    known: int  # how many columns come before those of V

    @classmethod
    def build(cls, cells: Array, volumes: Array, patch_cells: Array, known_columns: Array) -> Self:
        """Return the tree on an empty basis, over cells that are in `spatial_order`.

        `known_columns` holds the function 1 and the bounds' terms, as rows of values at the nodes.
        """
        known, node_count = known_columns.shape
        patches = _spans(patch_cells)
        large = np.diff(patch_cells) >= LEAST_PATCH
        levels = [patches[large]]
        while len(levels[-1]):
            levels.append(_halves(levels[-1]))
        level_ends = np.cumsum([len(level) for level in levels])
        count = level_ends[-1]
        spans = np.concatenate([*levels, patches[~large]])
        parents = np.flatnonzero(spans[:, 1] - spans[:, 0] > LEAF_CELLS)
        # The children follow the large patches' roots, in pairs and in the order of their parents.
        children = np.full(len(spans), -1, np.int64)
        children[parents] = np.arange(large.sum(), count, 2)

        # Each leaf numbers its own nodes. A key stands for a leaf and one of its nodes.
        leaves = np.flatnonzero(children < 0)
        leaves = leaves[np.argsort(spans[leaves, 0])]
        leaf_of_cell = _owners(spans[leaves])
        keys, places = np.unique(leaf_of_cell[:, None] * node_count + cells, return_inverse=True)
        offsets = np.searchsorted(keys, np.arange(len(leaves) + 1) * node_count)
        node_spans = np.zeros((len(spans), 2), np.int64)
        node_spans[leaves] = _spans(offsets)
        no_columns = np.zeros((count, 0))
        return cls(
            roots=np.where(large, np.cumsum(large) - 1, count + np.cumsum(~large) - 1).astype(np.int64),
            children=children,
            parents=np.split(parents, np.searchsorted(parents, level_ends)),
            ranges=np.hstack([spans, node_spans]),
            leaf_nodes=(keys % node_count).astype(np.int32),
            leaf_cells=(places.reshape(cells.shape) - offsets[leaf_of_cell, None]).astype(np.uint8),
            volumes=volumes,
            rows=np.zeros((node_count, 0)),
            centres=no_columns,
            radii=no_columns,
            grams=no_columns,
            known=known,
        ).extended(known_columns)

    def extended(self, columns: Array) -> Self:
        """Return a tree with more columns, given as rows of nodal values. Only their entries are computed."""
        count, old_entries = self.grams.shape
        rows = np.ascontiguousarray(np.hstack([self.rows, columns.T]))
        size = rows.shape[1]
        grams = np.empty((count, size * (size + 1) // 2))
        grams[:, :old_entries] = self.grams
        new = grams[:, old_entries:]
        lows, highs = np.empty((2, count, len(columns)))
        leaves = np.flatnonzero(self.children[:count] < 0)
        lows[leaves], highs[leaves], new[leaves] = leaf_grams(
            self.ranges[leaves], self.leaf_nodes, self.leaf_cells, self.volumes, rows, self.rows.shape[1]
        )
        for parents in reversed(self.parents):
            child = self.children[parents]
            lows[parents] = np.minimum(lows[child], lows[child + 1])
            highs[parents] = np.maximum(highs[child], highs[child + 1])
            new[parents] = new[child] + new[child + 1]
        return replace(
            self,
            rows=rows,
            centres=np.hstack([self.centres, (highs + lows) / 2]),
            # Beside a huge value, centre ± radius rounds a small one away. The margin keeps it enclosed.
            radii=np.hstack([self.radii, (highs - lows) / 2 * (1 + 1e-13)]),
            grams=grams,
        )

    @cached_property
    def clusters(self) -> tuple[Array, Array, Array, Array, Array, Array]:
        """The arrays that `decide` reads.

        The last, crosses[cluster, i·known + j], copies the known columns j of each Gram matrix. A cluster
        at a bound needs nothing else.
        """
        pairs = np.indices((self.rows.shape[1], self.known)).reshape(2, -1)
        j, i = np.sort(pairs, axis=0)
        crosses = self.grams.take(i * (i + 1) // 2 + j, axis=1)
        return self.roots, self.children, self.centres, self.radii, self.grams, crosses


@dataclass
class TreeIntegrator:
    """A field at one μ on a reduced basis: decided clusters' stored integrals, and a pass over the rest."""

    tree: ClusterTree
    patches: tuple[Array, Array, Array]  # weights, gains and bounds, as tree_kernels.py describes them
    coupled: bool  # whether a ball or a budget needs the inactive set's loads
    # The last undecided leaves and their mesh. Late Newton steps open the same leaves again.
    opened: tuple[bytes | None, Any] = (None, None)

    def moments(self, p: Array, scale: float, shift: float, threshold: float, derivative: bool) -> Moments:
        """Integrate the control that belongs to the adjoint with the coefficients `p`."""
        tree = self.tree
        load, sums, free, matrix, undecided = decide(
            tree.clusters, self.patches, p, scale, shift, threshold, derivative
        )
        key, mesh = self.opened
        if key != undecided.tobytes():
            mesh = open_leaves(
                tree.ranges,
                tree.leaf_nodes,
                tree.leaf_cells,
                tree.volumes,
                tree.rows,
                self.patches,
                undecided,
            )
            self.opened = (undecided.tobytes(), mesh)
        cells, volumes, nodes, gains, lower, upper = mesh
        t = switching(tree.rows, tree.known, nodes, gains, p, scale, shift)
        nodal_load, leaf_sums, mass, nodal_free = integrate(
            shape_of(cells), cells, volumes, t, lower, upper, threshold, derivative
        )
        add_tested(load, tree.rows, tree.known, nodes, gains, nodal_load)
        if not derivative:
            return Moments(load, sums + leaf_sums)
        if self.coupled:
            for row in range(2):
                add_tested(free[row], tree.rows, tree.known, nodes, gains, nodal_free[row])
        left, right = mass_factors(tree.rows, tree.known, len(p), nodes, gains, cells, mass)
        half = left.T @ right
        return Moments(load, sums + leaf_sums, free if self.coupled else None, matrix + half + half.T)
