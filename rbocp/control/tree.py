"""The cluster tree, which projects a control onto a reduced basis without visiting the whole mesh.

Each cluster of cells stores an enclosure of the values of the basis V and of the *known* functions, which
are 1 and the bounds' terms, and the integrals of their products. A cluster on one side of every kink is
*settled*, and adds its stored integrals. Only the *band* of leaves along the kinks is cut.

A leaf grows with the basis, so that the Gram matrices take about as much memory as the basis itself.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from rbocp.control.band import Leaves, add_band, add_band_with_derivative, open_leaves, switching
from rbocp.control.channel import Moments
from rbocp.control.cluster_integrals import enclosures_of, integrate_products
from rbocp.control.clusters import ORDERED_DOWN_TO, Array, Clusters
from rbocp.control.regimes import shape_of
from rbocp.control.sensitivity import Sensitivity, add_cells, add_settled
from rbocp.control.settling import Patches, Settled, decide, settled_moments, sum_settled

# From this many basis vectors on, leaves grow with the basis.
LONG_ROWS = 64
# Of so long rows, this many entries are read to decide a leaf. Later basis vectors have small coefficients.
READ_AT_NODES = 24
# A mesh with more cells than this starts with larger leaves.
MANY_CELLS = 50_000
# A leaf's nodes must be few enough to be numbered in two bytes.
LARGEST_LEAF = 16_000
# How far the switching function may move before the band is chosen anew, as a share of its typical
# enclosure on a leaf.
MARGIN = 0.04
# What the nodes of a stretch of the band may take, with their rows of the basis and a dozen other numbers.
STRETCH_BYTES = 500_000
# If its long rows take more than this, a pass over the band mostly waits for memory.
LARGE_BAND_BYTES = 8_000_000


def leaf_size(cells: Array, dimension: int) -> int:
    """Return how many of these cells a leaf may hold, on a basis of this dimension.

    That doubles from time to time as the basis grows, and the tree is then built anew.
    """
    count, corners = cells.shape
    cells_per_node = (1, 1, 2, 6)[corners - 1]
    size = ORDERED_DOWN_TO * (1 if count <= MANY_CELLS else 3 if corners == 4 else 2)
    while dimension >= LONG_ROWS and size < 0.5 * dimension * cells_per_node:
        size *= 2
    return min(size, LARGEST_LEAF)


@dataclass(frozen=True)
class ClusterTree:
    """Clusters with what they store. A new basis vector appends to each row of that."""

    clusters: Clusters
    known: Array  # [node, known function]
    vectors: Array  # [node, basis vector]
    enclosures: Array  # [cluster, centre or radius, column], with the known functions before the basis
    crosses: Array  # [cluster, i·known + j]: the integral of column i times the known function j
    grams: Array  # [cluster, i (i + 1) / 2 + j]: the integral of basis vector i times vector j ≤ i

    @classmethod
    def build(cls, clusters: Clusters, known: Array) -> Self:
        """Return the tree on an empty basis."""
        count = known.shape[1]
        crosses = np.empty((clusters.stored, count * count))
        integrate_products(clusters, known, known, np.full(count, count), crosses, 0)
        return cls(clusters, known, known[:, :0], enclosures_of(clusters, known), crosses, crosses[:, :0])

    def extended(self, columns: Array) -> Self:
        """Return a tree with more basis vectors, given as [node, vector]. Only their entries are computed."""
        vectors = np.hstack([self.vectors, columns])

        def appended(integrals: Array, others: Array, lengths: Array) -> Array:
            result = np.empty((len(integrals), integrals.shape[1] + lengths.sum()))
            result[:, : integrals.shape[1]] = integrals
            integrate_products(self.clusters, columns, others, lengths, result, integrals.shape[1])
            return result

        return replace(
            self,
            vectors=vectors,
            enclosures=np.concatenate([self.enclosures, enclosures_of(self.clusters, columns)], axis=2),
            crosses=appended(self.crosses, self.known, np.full(columns.shape[1], self.known.shape[1])),
            grams=appended(self.grams, vectors, np.arange(self.vectors.shape[1], vectors.shape[1]) + 1),
        )

    @cached_property
    def leading(self) -> Array:
        """The first entries of each node's row, side by side in memory, if rows are long."""
        return self.vectors[:, : READ_AT_NODES if self.vectors.shape[1] >= LONG_ROWS else 0].copy()

    @cached_property
    def rounded(self) -> Array:
        """The basis in single precision, unless its magnitude is extreme."""
        ordinary = 1e-20 < self.extents[0].max() < 1e20
        return self.vectors.astype(np.float32) if ordinary else self.vectors

    @cached_property
    def extents(self) -> tuple[Array, Array]:
        """Per basis vector, its largest magnitude on the clusters, and its mean radius on the leaves."""
        centres, radii = self.enclosures[:, :, self.known.shape[1] :].transpose(1, 0, 2)
        roots = self.clusters.roots[self.clusters.roots < self.clusters.stored]
        leaves = self.clusters.children[: self.clusters.stored] < 0
        peaks = (np.abs(centres[roots]) + radii[roots]).max(axis=0, initial=0.0)
        return peaks, leaves @ radii / max(leaves.sum(), 1)


class Band(NamedTuple):
    """The split of the cells for one switching function t = gain·V·slopes + shift, and for those near it."""

    slopes: Array
    shift: float
    threshold: float
    margin: float  # how far t and the threshold together may move, without a kink leaving the band
    decisions: Array  # a row (cluster, patch, regime) for each settled cluster
    settled: Settled
    leaves: Leaves


class _Pass(NamedTuple):
    """A pass over a band for one switching function, and what it has left."""

    band: Band
    slopes: Array
    shift: float
    t: Array  # per node of the band
    nodal_load: Array
    load: Array  # on the basis

    @classmethod
    def at_zero(cls, band: Band) -> Self:
        """Return the start for a first pass."""
        nodes, dimension = len(band.leaves.nodes), len(band.slopes)
        return cls(band, np.zeros(dimension), 0.0, np.zeros(nodes), np.zeros(nodes), np.zeros(dimension))


@dataclass(eq=False)
class TreeIntegrator:
    """A field at one μ on a reduced basis. It keeps its last band, which serves the late steps of a solve."""

    tree: ClusterTree
    patches: Patches
    coupled: bool  # whether a ball or a budget needs the inactive set's loads
    # If a bound does not separate: from the multipliers of the columns that stand for that, to partials by θ.
    through_rests: Callable[[Array], Array] | None = None
    band: Band | None = None
    _last: _Pass | None = None  # kept only for a large band

    def __post_init__(self) -> None:
        self._largest_gain = max(map(abs, self.patches.gains.tolist()))

    def band_for(self, slopes: Array, shift: float, threshold: float) -> Band:
        """Return a band that holds all kinks of this switching function."""
        tree = self.tree
        band = self.band
        peaks, radii = tree.extents
        dimension = len(slopes)
        if band is not None and len(band.slopes) == dimension and (band.threshold > 0) == (threshold > 0):
            moved = self._largest_gain * np.abs(slopes - band.slopes).dot(peaks[:dimension])
            if moved + abs(shift - band.shift) + abs(threshold - band.threshold) <= band.margin:
                return band
        margin = MARGIN * self._largest_gain * float(np.abs(slopes).dot(radii[:dimension]))
        decisions, undecided = decide(
            tree.clusters,
            tree.enclosures,
            tree.known,
            tree.leading if dimension >= LONG_ROWS else tree.leading[:0],
            self.patches,
            slopes,
            shift,
            threshold,
            margin,
        )
        settled = Settled(*sum_settled(decisions, tree.crosses, tree.grams, self.patches, dimension))
        stretch_nodes = STRETCH_BYTES // (8 * (dimension + 12)) + 1
        leaves = Leaves(*open_leaves(tree.clusters, tree.known, self.patches, undecided, stretch_nodes))
        self.band = Band(slopes, shift, threshold, margin, decisions, settled, leaves)
        return self.band

    def loads(self, slopes: Array, shift: float, threshold: float) -> tuple[Moments, Band, Array]:
        """Return the moments without the derivative, the band that was used, and the load on its nodes."""
        start = _Pass.at_zero(self.band_for(slopes, shift, threshold))
        return self._go_on(start, self.tree.vectors, slopes, shift, threshold), start.band, start.nodal_load

    def _go_on(self, last: _Pass, vectors: Array, slopes: Array, shift: float, threshold: float) -> Moments:
        """Go from the last pass, whose arrays are updated, to this t. `vectors` multiply only the change."""
        band, last_slopes, last_shift, t, nodal_load, load = last
        settled_load, sums, _ = settled_moments(*band.settled, slopes, shift, threshold)
        shape = shape_of(band.leaves.cells)
        change = (slopes - last_slopes, shift - last_shift)
        add_band(load, sums, shape, band.leaves, vectors, *change, threshold, t, nodal_load)
        if len(slopes) >= LONG_ROWS and 8 * len(slopes) * len(t) > LARGE_BAND_BYTES:
            self._last = last._replace(slopes=slopes, shift=shift)
        return Moments(settled_load + load, sums)

    def sensitivity(
        self, p: Array, scale: float, shift: float, threshold: float, patch_nodes: Array
    ) -> Sensitivity:
        """Return the integrals that the control's derivatives are made of.

        `patch_nodes` says where each patch's nodes start. The tree renumbers nodes only within a patch.
        """
        tree = self.tree
        slopes = scale * p
        band = self.band_for(slopes, shift, threshold)
        leaves = band.leaves
        result = Sensitivity.zeros(self.patches)
        add_settled(result, band.decisions, tree.crosses, tree.grams, self.patches, slopes, shift, threshold)
        patches = patch_nodes[1:-1].searchsorted(leaves.nodes, side="right")
        z = switching(tree.vectors, leaves.nodes, np.ones(len(patches)), slopes, 0.0)
        loads = np.zeros((2, len(z)))
        # The cells of each stretch number its own nodes.
        cells = leaves.cells
        if len(leaves.starts) > 2:
            cells = (
                cells + leaves.starts[:-1, 1].repeat(np.diff(leaves.starts[:, 0])).astype(np.int32)[:, None]
            )
        nodes = (patches, z, leaves.lower, leaves.upper)
        add_cells(
            result, shape_of(cells), cells, leaves.volumes, nodes, self.patches.gains, shift, threshold, loads
        )
        return result._replace(
            multipliers=result.multipliers + loads.dot(tree.known.take(leaves.nodes, axis=0))
        )

    def moments(self, p: Array, scale: float, shift: float, threshold: float, derivative: bool) -> Moments:
        """Integrate the control that belongs to the adjoint with the coefficients `p`."""
        slopes = scale * p
        band = self.band_for(slopes, shift, threshold)
        if not derivative:
            if self._last is not None and self._last.band is band:
                # Within the band's margin a change is so small that single precision will do for it.
                return self._go_on(self._last, self.tree.rounded, slopes, shift, threshold)
            return self._go_on(_Pass.at_zero(band), self.tree.vectors, slopes, shift, threshold)
        load, sums, free = settled_moments(*band.settled, slopes, shift, threshold)
        moments = Moments(load, sums, free if self.coupled else None, band.settled.gram.copy())
        add_band_with_derivative(moments, band.leaves, self.tree.vectors, slopes, shift, threshold)
        return moments
