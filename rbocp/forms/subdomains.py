"""Cut a mesh into small, compact subdomains, in a way that does not depend on the ranks.

Each subdomain gets its own *copy* of every unknown in its cells. full/tearing.py proves definiteness from the
matrices on those copies. Its proof holds for any subdomains, so all choices here concern sharpness and time.
"""

from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from rbocp.discrete.element import Element
from rbocp.discrete.space import Space

# The unknowns per subdomain, for a scalar. Dense factorizations of this size are quick.
SIZE = 300
# Where a graded mesh is coarse, subdomains are cut until they fill this share of it, or have few cells.
SHARE = 0.02
FEW_CELLS = 50


class Averages(NamedTuple):
    """Weighted sums over the faces between two subdomains. All arrays have an entry for each summand."""

    sums: np.ndarray  # which sum it belongs to
    copies: np.ndarray  # [side, summand]: the two copies of its unknown
    weights: np.ndarray


@dataclass(frozen=True, eq=False)
class Subdomains:
    """The subdomain of each cell, and the copies, which are sorted by subdomain and then by unknown."""

    labels: np.ndarray  # per cell of the space
    colours: np.ndarray  # per subdomain; two of one colour share no point
    owners: np.ndarray  # per copy, its subdomain
    unknowns: np.ndarray  # per copy
    averages: Averages

    @classmethod
    def of(cls, space: Space) -> Self:
        """Cut the mesh of a space."""
        first, second, facets = _neighbours(space)
        labels = _bisected(space)
        # A part that hangs on by an edge or a vertex could turn about it, so it becomes a subdomain itself.
        same = labels[first] == labels[second]
        graph = scipy.sparse.coo_array((same[same], (first[same], second[same])), shape=(len(labels),) * 2)
        count, labels = connected_components(graph, directed=False)
        rows = np.repeat(labels, space.cells.shape[1])
        touches = scipy.sparse.csr_array(
            (np.ones(len(rows), bool), (rows, space.cells.ravel())), shape=(count, len(space.points))
        )
        owners, points = touches.nonzero()
        dofs = space.point_dofs[points]
        keys = np.sort((owners.astype(np.int64)[:, None] * space.unknowns + dofs)[dofs < space.unknowns])
        sides = np.sort([labels[first[~same]], labels[second[~same]]], axis=0)
        on_facets = np.take_along_axis(space.cells[first[~same]], _facets(space.element)[facets[~same]], 1)
        colours = _coloured((touches @ touches.T).tocsr())
        averages = _averages(space, keys, sides, on_facets)
        return cls(labels, colours, keys // space.unknowns, keys % space.unknowns, averages)

    def doubled(self) -> "Subdomains":
        """Return the subdomains for pairs of functions, in which unknown i has become 2i and 2i + 1."""

        def twice(indices: np.ndarray) -> np.ndarray:
            return (2 * indices[..., None] + np.arange(2)).reshape(*indices.shape[:-1], -1)

        sums, copies, weights = self.averages
        averages = Averages(twice(sums), twice(copies), weights.repeat(2))
        return Subdomains(self.labels, self.colours, self.owners.repeat(2), twice(self.unknowns), averages)


def digests(space: Space, points: np.ndarray) -> np.ndarray:
    """Return a number for each set of points [..., point] that all but surely tells it from the others."""
    codes = np.random.default_rng(0).integers(2**64, size=len(space.points), dtype=np.uint64)
    return sum(codes[column] for column in np.moveaxis(points, -1, 0))


def _facets(element: Element) -> np.ndarray:
    """Return which points of a cell lie on each of its facets, as [facet, point]."""
    corners = range(element.corners)
    facets = [set(corners) - {corner} for corner in corners]
    if element.is_box:
        axes = range(element.dimension)
        facets = [{c for c in corners if c >> axis & 1 == end} for axis in axes for end in (0, 1)]
    return np.array([[i for i, own in enumerate(element.supports) if set(own) <= each] for each in facets])


def _neighbours(space: Space) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return for each inner facet its two cells, and its number within the first."""
    facets = _facets(space.element)
    keys = np.column_stack([digests(space, space.cells[:, facet]) for facet in facets]).ravel()
    order = keys.argsort(kind="stable")
    keys = keys[order]
    pairs = np.flatnonzero(keys[1:] == keys[:-1])
    first, numbers = np.divmod(order[pairs], len(facets))
    return first, order[pairs + 1] // len(facets), numbers


def _bisected(space: Space) -> np.ndarray:
    """Return a label for each cell, from recursive cuts across the longest side."""
    # Unlike a cell's middle, its least coordinates are shared with its neighbours, which keeps cuts smooth.
    corners = space.cells[:, : space.element.corners].T
    places = np.array([np.minimum.reduce([x[corner] for corner in corners]) for x in space.points.T])
    size = SIZE * min(space.element.components, 2)
    most = len(space.cells) * size / space.unknowns
    largest = SHARE * np.ptp(space.points, axis=0).prod()
    labels = np.zeros(len(space.cells), np.int32)
    count = 0
    waiting = [np.arange(len(labels))]
    while waiting:
        cells = waiting.pop()
        own = places[:, cells]
        spans = np.ptp(own, axis=1)
        parts = max(round(len(cells) / most), 2 * (spans.prod() > largest and len(cells) > FEW_CELLS))
        if parts < 2 or spans.max() == 0:
            labels[cells] = count
            count += 1
            continue
        x = own[spans.argmax()]
        middle = np.quantile(x, parts // 2 / parts, method="lower")
        is_left = x < middle if middle > x.min() else x <= middle
        waiting += [cells[~is_left], cells[is_left]]
    return labels


def _coloured(graph: scipy.sparse.csr_array) -> np.ndarray:
    """Give each node of a graph the first colour that none of its neighbours has."""
    colours = np.full(graph.shape[0], -1)
    for node, neighbours in enumerate(np.split(graph.indices, graph.indptr[1:-1])):
        colours[node] = min(set(range(len(neighbours) + 1)) - set(colours[neighbours].tolist()))
    return colours


def _averages(space: Space, keys: np.ndarray, sides: np.ndarray, on_facets: np.ndarray) -> Averages:
    """Return each face's mean of each component and, for displacements, its mean rotations.

    `keys` are subdomain · unknowns + unknown for all copies. The facets between subdomains have the
    subdomains `sides`, as [side, facet], and the points `on_facets`.
    """
    pairs, faces = np.unique(sides.astype(np.int64), axis=1, return_inverse=True)
    found, counts = np.unique(faces.reshape(-1, 1) * len(space.points) + on_facets, return_counts=True)
    faces, points = np.divmod(found, len(space.points))
    components = space.element.components
    summands = [(component, component, counts) for component in range(components)]
    if components == space.points.shape[1]:
        x = [
            x - (np.bincount(faces, counts * x) / np.bincount(faces, counts))[faces]
            for x in space.points[points].T
        ]
        for mode, (i, j) in enumerate(combinations(range(components), 2), components):
            summands += [(mode, i, counts * x[j]), (mode, j, -counts * x[i])]
    sums = np.concatenate([faces * components**2 + mode for mode, _, _ in summands])
    dofs = np.concatenate([space.point_dofs[points, component] for _, component, _ in summands])
    weights = np.concatenate([weight for _, _, weight in summands]).astype(float)
    wanted = pairs[:, np.tile(faces, len(summands))] * space.unknowns + dofs
    copies = np.minimum(keys.searchsorted(wanted), len(keys) - 1)
    # The proof needs both copies to be of one unknown, even if two facets should have had the same digest.
    kept = (dofs < space.unknowns) & (weights != 0) & (keys[copies] == wanted).all(axis=0)
    return Averages(np.unique(sums[kept], return_inverse=True)[1], copies[:, kept], weights[kept])
