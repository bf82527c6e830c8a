"""The optimal control on cells or facets: a piecewise linear function with kinks inside the cells."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rbocp.control.channel import ActiveSet, FieldPart, Pieces
from rbocp.control.cutting import LOWER, UPPER, ZERO, cut, squared_distance
from rbocp.control.mesh import Locator, simplex_volumes
from rbocp.errors import RbocpError

# A kink this close to a facet, as a share of the cell's height, counts as lying in it.
NEAR = 1e-9


class _Cut(NamedTuple):
    """Pieces in the barycentric coordinates `weights` of their `cells`."""

    cells: np.ndarray
    weights: np.ndarray
    values: np.ndarray
    active: np.ndarray

    @classmethod
    def of(cls, cells: np.ndarray, law: np.ndarray, lam: float) -> _Cut:
        table = cut((0,) * cells.shape[1], cells, law[0], law[1], law[2], lam)
        regime = table[:, 0, 1]
        active = np.select([regime == LOWER, regime == UPPER, regime == ZERO], [-1, 1, 2], 0)
        return cls(table[:, 0, 0].astype(int), table[:, :, 4:], table[:, :, 3], active)

    @classmethod
    def of_separate(cls, law: np.ndarray, lam: float) -> _Cut:
        """For a law given as [t or lower or upper, simplex, vertex]."""
        cells = np.arange(law[0].size, dtype=np.int32).reshape(law[0].shape)
        return cls.of(cells, np.ascontiguousarray(law.reshape(3, -1)), lam)


def _faces(k: int) -> np.ndarray:
    """Row i is the face opposite vertex i of a simplex with k vertices."""
    return np.array([[j for j in range(k) if j != i] for i in range(k)])


def pointwise(t: np.ndarray, lower: np.ndarray, upper: np.ndarray, lam: float) -> np.ndarray:
    """u = clip(shrink(t, λ), lower, upper)."""
    return np.clip(t - np.clip(t, -lam, lam), lower, upper)


@dataclass(frozen=True, eq=False, repr=False)
class FieldControl(FieldPart):
    _points: np.ndarray
    _vertices: np.ndarray
    _cells: np.ndarray
    _volumes: np.ndarray
    _law: np.ndarray  # t, lower and upper at the nodes
    _lam: float

    def __repr__(self) -> str:
        return f"FieldControl(on {len(self._cells)} simplices of dimension {self._cells.shape[1] - 1})"

    def squared_distance(self, other: Any) -> float:
        same = isinstance(other, FieldControl) and (
            other._cells is self._cells
            or (np.array_equal(other._cells, self._cells) and np.array_equal(other._vertices, self._vertices))
        )
        cells, first, second = self._cells, self._law, getattr(other, "_law", self._law)
        if not same:
            cells, first, second = self._aligned(other)
        return squared_distance(
            (0,) * cells.shape[1], cells, self._volumes, first, second, (self._lam, other._lam)
        )

    def _aligned(self, other: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Both laws on nodes of their own per cell, for controls of two problems on one mesh."""
        if isinstance(other, FieldControl) and other._cells.shape == self._cells.shape:
            mine, theirs = self._vertices[self._cells], other._vertices[other._cells]
            match = np.lexsort(theirs.T)[np.argsort(np.lexsort(mine.T))]
            if np.array_equal(mine, theirs[match]):
                cells = np.arange(mine.size, dtype=np.int32).reshape(mine.shape)
                return (
                    cells,
                    self._law.take(self._cells.ravel(), 1),
                    other._law.take(other._cells[match].ravel(), 1),
                )
        raise RbocpError("a distance needs two controls on the same cells of the same mesh")

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self._points[self._vertices], self._cells)

    def __call__(self, points: Any) -> np.ndarray:
        t, lower, upper = self._locator.interpolate(points, self._law)
        return pointwise(t, lower, upper, self._lam)

    @cached_property
    def _cut(self) -> _Cut:
        return _Cut.of(self._cells, self._law, self._lam)

    def _pieces_on(self, points: np.ndarray) -> Pieces:
        parts = self._cut
        corners = points[self._vertices[self._cells[parts.cells]]]
        return Pieces(parts.weights @ corners, parts.values, parts.active)

    @cached_property
    def _pieces(self) -> Pieces:
        return self._pieces_on(self._points)

    def pieces(self, carried: np.ndarray | None = None) -> Pieces:
        return self._pieces if carried is None else self._pieces_on(carried)

    @cached_property
    def active_set(self) -> ActiveSet:
        pieces = self.pieces()
        volumes = simplex_volumes(pieces.points)
        lower, upper, zero = (float(volumes[pieces.active == side].sum()) for side in (-1, 1, 2))
        k, dimension = pieces.points.shape[1:]
        if k == 1:
            boundary = np.zeros((0, 0, dimension))
        else:
            boundary = np.concatenate([self._boundary_in_cells(), self._boundary_between_cells()])
        return ActiveSet(lower, upper, zero, (lower + upper + zero) / float(volumes.sum()), boundary)

    def _switches(self, law: np.ndarray, tolerance: float) -> np.ndarray:
        """Per way of becoming active, where the law is on the verge of it."""
        (t, lower, upper), lam = law, self._lam
        shrunk = t - np.clip(t, -lam, lam)
        gaps = [shrunk - lower, shrunk - upper, *([t - lam, t + lam] if lam > 0 else [])]
        return np.abs(gaps) <= tolerance * np.abs(self._law[0]).max()

    def _boundary_in_cells(self) -> np.ndarray:
        """The faces of inactive pieces on which the control becomes active, unless they lie in a facet."""
        parts, k = self._cut, self._cells.shape[1]
        split = np.bincount(parts.cells)[parts.cells] > 1
        free = np.flatnonzero((parts.active == 0) & split)
        weights, faces = parts.weights[free], _faces(k)
        law = np.einsum("pij,lpj->lpi", weights, self._law[:, self._cells[parts.cells[free]]])
        on = self._switches(law, 1e-13)
        found = (on[:, :, faces].all(axis=3) & ~on.all(axis=2, keepdims=True)).any(axis=0)
        found &= (weights[:, faces].max(axis=2) > NEAR).all(axis=2)
        simplices = self._pieces.points[free][:, faces][found]
        return simplices[simplex_volumes(simplices) > 0]

    def _boundary_between_cells(self) -> np.ndarray:
        """The parts of facets that are active on one side only: data jump there, or a kink runs along it."""
        cells, k = self._cells, self._cells.shape[1]
        cells = np.take_along_axis(cells, self._vertices[cells].argsort(axis=1), axis=1)
        jumps = np.bincount(self._vertices)[self._vertices] > 1
        verge, faces = self._switches(self._law, 10 * NEAR).any(axis=0), _faces(k)
        owners, which = np.nonzero(jumps[cells][:, faces].any(axis=2) | verge[cells][:, faces].all(axis=2))
        nodes, opposite = cells[owners[:, None], faces[which]], cells[owners, which]
        vertices = self._vertices[nodes]
        order = np.lexsort(vertices.T)
        twins = np.flatnonzero((vertices[order[1:]] == vertices[order[:-1]]).all(axis=1))
        corners = self._points[vertices[order[twins]]]
        if not len(twins):
            return corners
        # Each side's law a little way into its cell, so that a kink along the facet is not a tie.
        here, there = (
            self._law[:, nodes[side]]
            + NEAR * (self._law[:, opposite[side], None] - self._law[:, nodes[side]])
            for side in (order[twins], order[twins + 1])
        )
        first = _Cut.of_separate(here, self._lam)
        second = _Cut.of_separate(np.einsum("pij,lpj->lpi", first.weights, there[:, first.cells]), self._lam)
        weights = second.weights @ first.weights[second.cells]
        found = (second.active != 0) != (first.active != 0)[second.cells]
        # That shift leaves slivers where a kink crosses the facet.
        found &= np.abs(np.linalg.det(weights)) > 1e3 * NEAR
        return (weights @ corners[first.cells[second.cells]])[found]
