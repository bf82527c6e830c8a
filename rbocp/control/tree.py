"""The cluster tree, which projects a control onto a reduced basis without visiting the whole mesh.

Each cluster of cells stores the mass Gram matrix of the columns [1, bounds, V], and an enclosure of each
column's values. A cluster on one side of every kink adds its stored matrix; only undecided leaves are cut.
Gram matrices are packed lower triangles, so a new basis vector appends to them and a smaller basis reads
the start of them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from rbocp.control.channel import Moments
from rbocp.control.cutting import integrate
from rbocp.control.tree_kernels import add_tested, decide, leaf_grams, mass_factors, open_leaves, switching

LEAF_CELLS = 24
# Smaller patches are always cut: a Gram matrix each would cost more than it saves.
LEAST_PATCH = 8


def halves(starts: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which ranges of cells are split, and the starts and stops of their halves, side by side."""
    split = stops - starts > LEAF_CELLS
    starts, stops = starts[split], stops[split]
    middles = (starts + stops) // 2
    return split, np.column_stack([starts, middles]).ravel(), np.column_stack([middles, stops]).ravel()


def _members(starts: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All indices in the ranges, and the range of each."""
    counts = stops - starts
    owner = np.repeat(np.arange(len(counts)), counts)
    return np.arange(len(owner)) + (starts - (np.cumsum(counts) - counts))[owner], owner


def spatial_order(centres: np.ndarray, patch_cells: np.ndarray) -> np.ndarray:
    """An order of the cells of each patch in which every range that `halves` makes is compact."""
    order = np.arange(len(centres))
    starts, stops = patch_cells[:-1], patch_cells[1:]
    while len(starts):
        members, owner = _members(starts, stops)
        points, firsts = centres[order[members]], np.flatnonzero(np.diff(owner, prepend=-1))
        widths = np.maximum.reduceat(points, firsts) - np.minimum.reduceat(points, firsts)
        key = points[np.arange(len(points)), widths.argmax(axis=1)[owner]]
        order[members] = order[members[np.lexsort((key, owner))]]
        _, starts, stops = halves(starts, stops)
    return order


@dataclass(frozen=True)
class ClusterTree:
    roots: np.ndarray  # one per patch
    children: np.ndarray  # the first of two, or −1; a child comes after its parent
    ranges: np.ndarray  # start and stop of a cluster's cells, and of a leaf's entries in `leaf_nodes`
    leaf_nodes: np.ndarray
    leaf_cells: np.ndarray  # the cells, by their nodes' places within the leaf
    volumes: np.ndarray
    centres: np.ndarray
    radii: np.ndarray
    grams: np.ndarray  # the roots of small patches come last, and have none
    levels: list[np.ndarray]  # the clusters that have children, by depth
    rows: np.ndarray  # the columns' values at the nodes
    known: int = 0  # how many columns come before those of V

    @classmethod
    def build(
        cls, cells: np.ndarray, volumes: np.ndarray, patch_cells: np.ndarray, nodes: int
    ) -> ClusterTree:
        """A tree with no columns yet, over cells that are in `spatial_order`."""
        large = np.diff(patch_cells) >= LEAST_PATCH
        starts, stops = patch_cells[:-1][large], patch_cells[1:][large]
        spans, children, levels, count = [], [], [], 0
        while len(starts):
            spans.append(np.column_stack([starts, stops]))
            split, starts, stops = halves(starts, stops)
            levels.append(count + np.flatnonzero(split))
            count += len(split)
            children.append(np.where(split, count + 2 * (np.cumsum(split) - 1), -1))
        spans.append(np.column_stack([patch_cells[:-1][~large], patch_cells[1:][~large]]))
        first_child = np.concatenate([*children, np.full(len(spans[-1]), -1)]).astype(np.int64)
        roots = np.where(large, np.cumsum(large) - 1, count + np.cumsum(~large) - 1).astype(np.int64)
        ranges = np.zeros((len(first_child), 4), np.int64)
        ranges[:, :2] = np.concatenate(spans)

        leaves = np.flatnonzero(first_child < 0)
        leaves = leaves[np.argsort(ranges[leaves, 0])]
        leaf_of_cell = _members(ranges[leaves, 0], ranges[leaves, 1])[1]
        keys, places = np.unique(leaf_of_cell[:, None] * nodes + cells, return_inverse=True)
        offsets = np.searchsorted(keys, np.arange(len(leaves) + 1) * nodes)
        ranges[leaves, 2], ranges[leaves, 3] = offsets[:-1], offsets[1:]
        leaf_cells = (places.reshape(cells.shape) - offsets[leaf_of_cell, None]).astype(np.uint8)
        leaf_nodes, nothing = (keys % nodes).astype(np.int32), np.zeros((count, 0))
        return cls(
            roots,
            first_child,
            ranges,
            leaf_nodes,
            leaf_cells,
            volumes,
            nothing,
            nothing,
            nothing,
            levels,
            np.zeros((nodes, 0)),
        )

    def extended(self, columns: np.ndarray) -> ClusterTree:
        """A tree with more columns, given as rows of nodal values. Only their entries are computed."""
        count, first, old = len(self.grams), self.rows.shape[1], self.grams.shape[1]
        rows = np.ascontiguousarray(np.hstack([self.rows, columns.T]))
        size = rows.shape[1]
        grams = np.empty((count, size * (size + 1) // 2))
        grams[:, :old] = self.grams
        lows, highs, new = np.empty((count, size - first)), np.empty((count, size - first)), grams[:, old:]
        leaves = np.flatnonzero(self.children[:count] < 0)
        lows[leaves], highs[leaves], new[leaves] = leaf_grams(
            self.ranges[leaves], self.leaf_nodes, self.leaf_cells, self.volumes, rows, first
        )
        for parents in reversed(self.levels):
            child = self.children[parents]
            lows[parents] = np.minimum(lows[child], lows[child + 1])
            highs[parents] = np.maximum(highs[child], highs[child + 1])
            new[parents] = new[child] + new[child + 1]
        centres = np.hstack([self.centres, (highs + lows) / 2])
        # Beside a huge value, centre ± radius rounds a small one away. The margin keeps it enclosed.
        radii = np.hstack([self.radii, (highs - lows) / 2 * (1 + 1e-13)])
        return replace(self, centres=centres, radii=radii, grams=grams, rows=rows, known=self.known or size)

    @cached_property
    def clusters(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """With a copy of each Gram matrix's known columns, which is all that an active cluster reads."""
        i, j = np.indices((self.rows.shape[1], self.known)).reshape(2, -1)
        i, j = np.maximum(i, j), np.minimum(i, j)
        crosses = self.grams.take(i * (i + 1) // 2 + j, axis=1)
        return self.roots, self.children, self.centres, self.radii, self.grams, crosses


class TreeIntegrator:
    """A control at one μ on a reduced basis: decided clusters' stored integrals, and a pass over the rest."""

    def __init__(
        self, tree: ClusterTree, weights: np.ndarray, gains: np.ndarray, bounds: np.ndarray, coupled: bool
    ) -> None:
        """Only a ball or a budget, which make the control `coupled`, need the inactive set's loads."""
        self.tree, self.data, self.coupled = tree, (weights, gains, bounds), coupled
        self.leaves = tree.ranges, tree.leaf_nodes, tree.leaf_cells, tree.volumes, tree.rows
        self._open: tuple[bytes, Any] = b"", None

    def moments(self, p: np.ndarray, scale: float, shift: float, lam: float, derivative: bool) -> Moments:
        rows, known = self.tree.rows, self.tree.known
        load, sums, free, matrix, opened = decide(
            self.tree.clusters, p, self.data, (scale, shift, lam), derivative
        )
        # Late Newton steps open the same leaves again.
        key, mesh = self._open
        if mesh is None or key != opened.tobytes():
            _, mesh = self._open = opened.tobytes(), open_leaves(self.leaves, opened, self.data)
        cells, volumes, nodes, gains, a, b = mesh
        t = switching(rows, known, nodes, gains, p, scale, shift)
        nodal, more, mass, nodal_free = integrate(
            (0,) * cells.shape[1], cells, volumes, t, a, b, lam, derivative
        )
        add_tested(load, rows, known, nodes, gains, nodal)
        if not derivative:
            return Moments(load, sums + more)
        if self.coupled:
            for row in range(2):
                add_tested(free[row], rows, known, nodes, gains, nodal_free[row])
        left, right = mass_factors(rows, known, len(p), nodes, gains, cells, mass)
        half = left.T @ right
        return Moments(load, sums + more, free if self.coupled else None, matrix + half + half.T)
