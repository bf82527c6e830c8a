"""The optimal control on cells or facets: a piecewise linear function with kinks inside the cells."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from rbocp.control.channel import ActiveSet, Corners, FieldPart, Part, Pieces
from rbocp.control.cutting import cut, squared_distance
from rbocp.control.mesh import Locator, simplex_volumes
from rbocp.control.regimes import LOWER, UPPER, ZERO, pointwise, shape_of
from rbocp.errors import RbocpError

# A kink this close to a facet, as a share of the cell's height, counts as lying in it.
NEAR = 1e-9


class Cut(NamedTuple):
    """The pieces into which the kinks of a law cut some cells."""

    cells: np.ndarray  # per piece, the cell that it lies in
    weights: np.ndarray  # [piece, corner, corner of the cell]: barycentric coordinates
    values: np.ndarray  # [piece, corner]: the control
    active: np.ndarray  # per piece, as in `Pieces`

    @classmethod
    def of(cls, cells: np.ndarray, law: np.ndarray, threshold: float) -> Self:
        """Cut cells along the kinks of a law that is given as [t or lower or upper, node]."""
        table = cut(shape_of(cells), cells, law[0], law[1], law[2], threshold)
        regime = table[:, 0, 1]
        active = np.select([regime == LOWER, regime == UPPER, regime == ZERO], [-1, 1, 2], 0)
        return cls(table[:, 0, 0].astype(int), table[:, :, 3:], table[:, :, 2], active)

    @classmethod
    def of_separate(cls, law: np.ndarray, threshold: float) -> Self:
        """Cut simplices that share no nodes, with a law given as [t or lower or upper, simplex, corner]."""
        cells = np.arange(law[0].size, dtype=np.int32).reshape(law[0].shape)
        return cls.of(cells, np.ascontiguousarray(law.reshape(3, -1)), threshold)


def _faces(simplices: np.ndarray) -> np.ndarray:
    """Return the corners of each face of these simplices. Row i is the face opposite corner i."""
    corners = range(simplices.shape[1])
    return np.array([[j for j in corners if j != i] for i in corners])


@dataclass(frozen=True, eq=False, repr=False)
class FieldControl(FieldPart):
    """The control u = clip(shrink(t, threshold), lower, upper), with t and the bounds affine on each cell."""

    points: np.ndarray  # per vertex of the mesh, its physical coordinates
    vertices: np.ndarray  # per node, its vertex
    cells: np.ndarray  # [cell, corner]: nodes
    volumes: np.ndarray  # per cell, its measure with the control's weight
    law: np.ndarray  # [t or lower or upper, node]
    threshold: float

    def squared_distance(self, other: Part) -> float:
        """Return ‖u − other‖², or raise unless both act on the same cells."""
        if isinstance(other, FieldControl) and other.cells.shape == self.cells.shape:
            thresholds = (self.threshold, other.threshold)
            shape = shape_of(self.cells)
            if other.cells is self.cells or (
                np.array_equal(other.cells, self.cells) and np.array_equal(other.vertices, self.vertices)
            ):
                return squared_distance(shape, self.cells, self.volumes, self.law, other.law, thresholds)
            # Two problems on one mesh differ in their nodes and cell order, so each cell gets its own nodes.
            mine = self.vertices[self.cells]
            theirs = other.vertices[other.cells]
            match = np.lexsort(theirs.T)[np.argsort(np.lexsort(mine.T))]
            if np.array_equal(mine, theirs[match]):
                cells = np.arange(mine.size, dtype=np.int32).reshape(mine.shape)
                first = self.law.take(self.cells.ravel(), axis=1)
                second = other.law.take(other.cells[match].ravel(), axis=1)
                return squared_distance(shape, cells, self.volumes, first, second, thresholds)
        raise RbocpError("a distance needs two controls on the same cells of the same mesh")

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self.points[self.vertices], self.cells)

    def __call__(self, points: Any) -> np.ndarray:
        """Return the values at points given as rows, and NaN where the control does not act."""
        t, lower, upper = self._locator.interpolate(points, self.law)
        return pointwise(t, lower, upper, self.threshold)

    def at_corners(self) -> Corners:
        """Return the values at the corners of the control's cells."""
        t, lower, upper = self.law
        values = pointwise(t, lower, upper, self.threshold)
        return Corners(
            self.vertices[self.cells], values[self.cells], bool(np.bincount(self.vertices).max() > 1)
        )

    @cached_property
    def _cut(self) -> Cut:
        return Cut.of(self.cells, self.law, self.threshold)

    @cached_property
    def _physical_pieces(self) -> Pieces:
        return self.pieces(self.points)

    def pieces(self, carried: np.ndarray | None = None) -> Pieces:
        """Cut the control along its kinks, interpolating `carried` in place of the coordinates."""
        if carried is None:
            return self._physical_pieces
        corners = carried[self.vertices[self.cells[self._cut.cells]]]
        return Pieces(self._cut.weights @ corners, self._cut.values, self._cut.active)

    @cached_property
    def active_set(self) -> ActiveSet:
        """Where the control is at a bound or zero."""
        pieces = self.pieces()
        volumes = simplex_volumes(pieces.points)
        lower, upper, zero = (float(volumes[pieces.active == side].sum()) for side in (-1, 1, 2))
        if self.cells.shape[1] == 1:  # The control acts at points.
            boundary = np.zeros((0, 0, self.points.shape[1]))
        else:
            boundary = np.concatenate([self._boundary_in_cells(), self._boundary_between_cells()])
        return ActiveSet(lower, upper, zero, (lower + upper + zero) / float(volumes.sum()), boundary)

    def _on_kinks(self, law: np.ndarray, tolerance: float) -> np.ndarray:
        """Return, for each way of becoming active, which values of `law` are on the verge of it."""
        t, lower, upper = law
        shrunk = t - np.clip(t, -self.threshold, self.threshold)
        gaps = [shrunk - lower, shrunk - upper]
        if self.threshold > 0:
            gaps += [t - self.threshold, t + self.threshold]
        return np.abs(gaps) <= tolerance * np.abs(self.law[0]).max()

    def _boundary_in_cells(self) -> np.ndarray:
        """Return the faces of inactive pieces on which the control becomes active, except those in facets."""
        owners = self._cut.cells
        in_cut_cell = np.bincount(owners)[owners] > 1
        free = np.flatnonzero((self._cut.active == 0) & in_cut_cell)
        weights = self._cut.weights[free]
        faces = _faces(self.cells)
        law = np.einsum("pij,lpj->lpi", weights, self.law[:, self.cells[owners[free]]])
        on_kink = self._on_kinks(law, 1e-13)  # [kink, piece, corner]
        # A face counts if a kink holds all its corners, but not the whole piece.
        in_kink = (on_kink[:, :, faces].all(axis=3) & ~on_kink.all(axis=2, keepdims=True)).any(axis=0)
        off_facets = (weights[:, faces].max(axis=2) > NEAR).all(axis=2)
        simplices = self.pieces().points[free][:, faces][in_kink & off_facets]
        return simplices[simplex_volumes(simplices) > 0]

    def _boundary_between_cells(self) -> np.ndarray:
        """Return the parts of facets that are active on one side only.

        That needs data that jump at a vertex of the facet, or a kink that runs along it.
        """
        # With corners in the order of their vertices, both cells of a facet list it alike.
        cells = np.take_along_axis(self.cells, self.vertices[self.cells].argsort(axis=1), axis=1)
        faces = _faces(cells)
        jumps = np.bincount(self.vertices)[self.vertices] > 1
        on_kink = self._on_kinks(self.law, 10 * NEAR).any(axis=0)
        owners, which = np.nonzero(jumps[cells][:, faces].any(axis=2) | on_kink[cells][:, faces].all(axis=2))
        nodes = cells[owners[:, None], faces[which]]
        opposite = cells[owners, which]

        # Sorting puts the two sides of a facet next to each other.
        vertices = self.vertices[nodes]
        order = np.lexsort(vertices.T)
        twins = np.flatnonzero((vertices[order[1:]] == vertices[order[:-1]]).all(axis=1))
        corners = self.points[vertices[order[twins]]]
        if not len(twins):
            return corners

        # Each side's law is taken a little way into its cell, so that a kink along the facet is not a tie.
        law = self.law[:, nodes] + NEAR * (self.law[:, opposite, None] - self.law[:, nodes])
        # The facet is cut by the law of one side, and each piece again by that of the other.
        first = Cut.of_separate(law[:, order[twins]], self.threshold)
        other_law = np.einsum("pij,lpj->lpi", first.weights, law[:, order[twins + 1]][:, first.cells])
        second = Cut.of_separate(other_law, self.threshold)
        weights = second.weights @ first.weights[second.cells]
        one_sided = (second.active != 0) != (first.active != 0)[second.cells]
        # The step into the cells leaves slivers where a kink crosses the facet.
        no_sliver = np.abs(np.linalg.det(weights)) > 1e3 * NEAR
        return (weights @ corners[first.cells[second.cells]])[one_sided & no_sliver]
