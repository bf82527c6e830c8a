"""The law of one field at many μ, for loops that stay in compiled code. It is the twin of `TreeIntegrator`.

Each μ is a *row*. The switching function is t = gain·V·slopes, with slopes = scales[row]·p.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from rbocp.control.band import Leaves, add_band, add_tested, mass_factors, open_leaves, switching
from rbocp.control.clusters import Array, Clusters
from rbocp.control.cutting import integrate
from rbocp.control.jit import inline, kernel
from rbocp.control.regimes import Shape, shape_of
from rbocp.control.settling import Patches, Settled, decide, settled_moments, sum_settled
from rbocp.control.tree import MARGIN, STRETCH_BYTES, Band, ClusterTree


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
    changes: Array  # per row, whether its patches differ from those of the row before
    scales: Array  # per row, −1/α
    thresholds: Array  # per row

    @classmethod
    def of(cls, tree: ClusterTree, patches: Patches, scales: Array, thresholds: Array) -> Self:
        """Put a tree and the rows' data together."""
        data = np.hstack([part.reshape(len(scales), -1) for part in patches])
        changes = np.append(True, (data[1:] != data[:-1]).any(axis=1))
        stored = (tree.known, tree.vectors, tree.enclosures, tree.crosses, tree.grams)
        shape = shape_of(tree.clusters.leaf_cells)
        return cls(shape, tree.clusters, *stored, *tree.extents, patches, changes, scales, thresholds)


@kernel
def new_band(law: CompiledLaw, row: int, slopes: Array) -> Band:
    """Return a band that holds all kinks of this switching function, and of those near it."""
    patches = Patches(law.patches.weights[row], law.patches.gains[row], law.patches.bounds[row])
    threshold = law.thresholds[row]
    margin = MARGIN * _reach(patches.gains, slopes, law.radii)
    decisions, undecided = decide(
        law.clusters, law.enclosures, law.known, law.vectors[:0], patches, slopes, 0.0, threshold, margin
    )
    settled = Settled(*sum_settled(decisions, law.crosses, law.grams, patches, len(slopes)))
    stretch_nodes = STRETCH_BYTES // (8 * (len(slopes) + 12)) + 1
    leaves = Leaves(*open_leaves(law.clusters, law.known, patches, undecided, stretch_nodes))
    return Band(slopes, 0.0, threshold, margin, decisions, settled, leaves)


@kernel
def holds(band: Band, law: CompiledLaw, row: int, slopes: Array) -> bool:
    """Tell whether a band that was made for the same patches serves this switching function."""
    threshold = law.thresholds[row]
    moved = _reach(law.patches.gains[row], slopes - band.slopes, law.peaks) + abs(threshold - band.threshold)
    return (band.threshold > 0) == (threshold > 0) and moved <= band.margin


@kernel
def _reach(gains: Array, slopes: Array, sizes: Array) -> float:
    """Return how large gain·V·slopes can be, if the basis vectors have these sizes."""
    largest = total = 0.0
    for gain in gains:
        largest = max(largest, abs(gain))
    for j in range(len(slopes)):
        total += abs(slopes[j]) * sizes[j]
    return largest * total


@inline
def _settled(settled: Settled, slopes: Array, threshold: float) -> tuple[Array, Array, Array]:
    """Call `settled_moments`."""
    gram, means, measures, bound_load, bound_sums = settled
    return settled_moments(gram, means, measures, bound_load, bound_sums, slopes, 0.0, threshold)


@kernel
def loads(band: Band, law: CompiledLaw, row: int, slopes: Array) -> tuple[Array, Array]:
    """Return the `load` and the `sums` of `Moments`."""
    threshold = law.thresholds[row]
    load, sums, _ = _settled(band.settled, slopes, threshold)
    t = np.zeros(len(band.leaves.nodes))
    add_band(load, sums, law.shape, band.leaves, law.vectors, slopes, 0.0, threshold, t, np.zeros(len(t)))
    return load, sums


@kernel
def loads_and_slopes(
    band: Band, law: CompiledLaw, row: int, slopes: Array
) -> tuple[Array, Array, Array, Array]:
    """Return those two, the derivative of the load by the `slopes`, and half that of ‖u‖²."""
    yes: Any = np.bool_(True)  # A literal would make Numba compile the kernels below once more.
    no: Any = np.bool_(False)
    threshold = law.thresholds[row]
    leaves = band.leaves
    load, sums, free = _settled(band.settled, slopes, threshold)
    matrix = band.settled.gram.copy()
    for stretch in range(len(leaves.starts) - 1):
        some = slice(leaves.starts[stretch, 0], leaves.starts[stretch + 1, 0])
        own = slice(leaves.starts[stretch, 1], leaves.starts[stretch + 1, 1])
        cells, nodes, gains = leaves.cells[some], leaves.nodes[own], leaves.gains[own]
        t = switching(law.vectors, nodes, gains, slopes, 0.0)
        nodal_load, more, mass, nodal_free = integrate(
            law.shape, cells, leaves.volumes[some], t, leaves.lower[own], leaves.upper[own], threshold, yes
        )
        add_tested(load, law.vectors, nodes, gains, nodal_load, no)
        add_tested(free[1], law.vectors, nodes, gains, nodal_free[1], no)
        for index in range(len(sums)):
            sums[index] += more[index]
        left, right = mass_factors(law.vectors, len(slopes), nodes, gains, cells, mass)
        if len(left):
            half = left.T @ right
            for i in range(len(slopes)):
                for j in range(len(slopes)):
                    matrix[i, j] += half[i, j] + half[j, i]
    return load, sums, matrix, free[1]
