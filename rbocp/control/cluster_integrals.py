"""What clusters store of functions on the nodes: enclosures of their values, and integrals of their products.

Functions are the columns of an array [node, column]. A child has a higher number than its parent, so one
pass from the last cluster to the first measures the leaves, and combines children for the others.
"""

import numpy as np

from rbocp.control.clusters import CELL_START, CELL_STOP, NODE_START, NODE_STOP, Array, Clusters
from rbocp.control.jit import inline, kernel


@inline
def nodes_of(clusters: Clusters, leaf: int) -> Array:
    """Return the nodes of a leaf."""
    return clusters.leaf_nodes[clusters.ranges[leaf, NODE_START] : clusters.ranges[leaf, NODE_STOP]]


@kernel
def enclosures_of(clusters: Clusters, columns: Array) -> Array:
    """Return the values of the columns on each cluster, as [cluster, centre or radius, column]."""
    ends = np.empty((clusters.stored, 2, columns.shape[1]))
    for cluster in range(clusters.stored - 1, -1, -1):
        child = clusters.children[cluster]
        for j in range(columns.shape[1]):
            if child >= 0:
                low = min(ends[child, 0, j], ends[child + 1, 0, j])
                high = max(ends[child, 1, j], ends[child + 1, 1, j])
            else:
                low, high = np.inf, -np.inf
                for node in nodes_of(clusters, cluster):
                    low, high = min(low, columns[node, j]), max(high, columns[node, j])
            ends[cluster, 0, j], ends[cluster, 1, j] = low, high
    for cluster in range(clusters.stored):
        for j in range(columns.shape[1]):
            low, high = ends[cluster, 0, j], ends[cluster, 1, j]
            ends[cluster, 0, j] = (high + low) / 2
            # Beside a huge value, centre ± radius rounds a small one away. The margin keeps it enclosed.
            ends[cluster, 1, j] = (high - low) / 2 * (1 + 1e-13)
    return ends


@kernel
def _mass_times(clusters: Clusters, leaf: int, columns: Array) -> Array:
    """Return a leaf's mass matrix times the columns, as [node of the leaf, column]."""
    k = clusters.leaf_cells.shape[1]
    width = np.uint64(columns.shape[1])
    nodes = nodes_of(clusters, leaf)
    weighted = np.zeros((len(nodes), columns.shape[1]))
    total = np.empty(columns.shape[1])
    for cell in range(clusters.ranges[leaf, CELL_START], clusters.ranges[leaf, CELL_STOP]):
        weight = clusters.volumes[cell] / (k * (k + 1))
        for j in range(width):
            total[j] = 0.0
        for i in range(k):
            node = nodes[clusters.leaf_cells[cell, i]]
            for j in range(width):
                total[j] += columns[node, j]
        for i in range(k):
            place = clusters.leaf_cells[cell, i]
            node = nodes[place]
            for j in range(width):
                weighted[place, j] += weight * (columns[node, j] + total[j])
    return weighted


@kernel
def integrate_products(
    clusters: Clusters, left: Array, right: Array, lengths: Array, result: Array, first: int
) -> None:
    """Integrate each column i of `left` times the first lengths[i] columns of `right`, over each cluster.

    The integrals go into result[cluster], one after the other and from `first` on.
    """
    start, stop = np.uint64(first), np.uint64(first + lengths.sum())
    for cluster in range(clusters.stored - 1, -1, -1):
        child = clusters.children[cluster]
        if child >= 0:
            for j in range(start, stop):
                result[cluster, j] = result[child, j] + result[child + 1, j]
            continue
        nodes = nodes_of(clusters, cluster)
        weighted = _mass_times(clusters, cluster, left)
        result[cluster, start:stop] = 0.0
        place = start
        for i in range(len(lengths)):
            for m in range(len(nodes)):
                factor, node = weighted[m, i], nodes[m]
                for j in range(np.uint64(lengths[i])):
                    result[cluster, place + j] += factor * right[node, j]
            place += np.uint64(lengths[i])
