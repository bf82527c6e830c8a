"""Binary trees of compact clusters of cells, one tree per patch.

Cells are stored in an order in which every cluster is a *span* of them, so halving spans gives all clusters.
"""

from typing import NamedTuple, Self

import numpy as np

Array = np.ndarray

# Clusters of more cells than this are split when the cells are put in order.
ORDERED_DOWN_TO = 24
# The columns of `Clusters.ranges`.
CELL_START, CELL_STOP, NODE_START, NODE_STOP = range(4)


def spans_of(offsets: Array) -> Array:
    """Return the spans between consecutive offsets, as rows of a start and a stop."""
    return np.column_stack([offsets[:-1], offsets[1:]])


def _halves(spans: Array, most: int) -> Array:
    """Return the halves of the spans with more than `most` cells, each pair side by side."""
    starts, stops = spans[spans[:, 1] - spans[:, 0] > most].T
    middles = (starts + stops) // 2
    return np.column_stack([starts, middles, middles, stops]).reshape(-1, 2)


def _levels(spans: Array, most: int) -> list[Array]:
    """Return the spans, their halves, and so on. The last level is empty."""
    levels = [spans]
    while len(levels[-1]):
        levels.append(_halves(levels[-1], most))
    return levels


def owners_of(spans: Array) -> Array:
    """Return the number of its span for each cell in the spans, taking one span after the other."""
    return np.repeat(np.arange(len(spans)), spans[:, 1] - spans[:, 0])


def split_down_to(patch_cells: Array, most: int) -> Array:
    """Return the spans, in order, that are left when patches are halved until none has over `most` cells."""
    return spans_of(np.unique(np.concatenate(_levels(spans_of(patch_cells), most))))


def spatial_order(centres: Array, patch_cells: Array) -> Array:
    """Return an order of the cells within each patch in which the clusters are compact.

    `centres` has a row per cell, and `patch_cells` says where each patch starts. Level by level, the cells
    of each cluster are sorted along the axis on which it is widest.
    """
    order = np.arange(len(centres))
    for spans in _levels(spans_of(patch_cells), ORDERED_DOWN_TO)[:-1]:
        owners = owners_of(spans)
        firsts = np.flatnonzero(np.diff(owners, prepend=-1))
        members = np.arange(len(owners)) + (spans[:, 0] - firsts)[owners]
        points = centres[order[members]]
        widths = np.maximum.reduceat(points, firsts) - np.minimum.reduceat(points, firsts)
        along_widest = points[np.arange(len(points)), widths.argmax(axis=1)[owners]]
        order[members] = order[members[np.lexsort((along_widest, owners))]]
    return order


class Clusters(NamedTuple):
    """The trees over the cells of one control.

    Clusters are numbered level by level. The first `stored` of them store integrals. The others are patches
    so small that their cells are always visited. Nodes are numbered anew, in the order in which the cells
    first use them, so that those of a leaf lie side by side in memory.
    """

    roots: Array  # per patch, its cluster
    children: Array  # per cluster, the first of its two children, or −1 for a leaf
    parents: Array  # per cluster, its parent, or −1 for a root
    ranges: Array  # per cluster, the span of its cells, and then that of a leaf's entries in `leaf_nodes`
    leaf_nodes: Array  # the nodes of one leaf after the other
    leaf_cells: Array  # [cell, corner], by the nodes' places within the leaf
    volumes: Array  # per cell
    nodes: Array  # per node, its number in the control
    stored: int
    leaf_size: int  # a cluster with more cells is split

    @classmethod
    def build(cls, cells: Array, volumes: Array, patch_cells: Array, leaf_size: int) -> Self:
        """Return the trees over cells that are in `spatial_order`."""
        patches = spans_of(patch_cells)
        large = np.diff(patch_cells) >= leaf_size // 6
        spans = np.concatenate([*_levels(patches[large], leaf_size), patches[~large]])
        stored = len(spans) - int((~large).sum())
        # The children follow the large patches' roots, in pairs and in the order of their parents.
        children = np.full(len(spans), -1, np.int64)
        children[spans[:, 1] - spans[:, 0] > leaf_size] = np.arange(large.sum(), stored, 2)
        parents = np.full(len(spans), -1, np.int64)
        parents[large.sum() : stored] = np.flatnonzero(children >= 0).repeat(2)

        node_count = int(cells.max()) + 1
        first_use = np.full(node_count, cells.size)
        np.minimum.at(first_use, cells.ravel(), np.arange(cells.size))
        nodes = np.argsort(first_use, kind="stable")
        cells = np.argsort(nodes)[cells]

        # Each leaf numbers its own nodes. A key stands for a leaf and one of its nodes.
        leaves = np.flatnonzero(children < 0)
        leaves = leaves[np.argsort(spans[leaves, 0])]
        leaf_of_cell = owners_of(spans[leaves])
        keys, places = np.unique(leaf_of_cell[:, None] * node_count + cells, return_inverse=True)
        offsets = np.searchsorted(keys, np.arange(len(leaves) + 1) * node_count)
        node_spans = np.zeros((len(spans), 2), np.int64)
        node_spans[leaves] = spans_of(offsets)
        return cls(
            roots=np.where(large, np.cumsum(large) - 1, stored + np.cumsum(~large) - 1).astype(np.int64),
            children=children,
            parents=parents,
            ranges=np.hstack([spans, node_spans]),
            leaf_nodes=(keys % node_count).astype(np.uint32),
            leaf_cells=(places.reshape(cells.shape) - offsets[leaf_of_cell, None]).astype(np.uint16),
            volumes=volumes,
            nodes=nodes,
            stored=stored,
            leaf_size=leaf_size,
        )
