"""Lagrange elements of degree 1 and 2 in NumPy alone, with their points in the order that Basix gives them.

A cell is a *simplex*, or a *box*: a quadrilateral or a hexahedron. Bit k of the number of a box's corner is
its k-th reference coordinate. The map from the reference cell has degree 1, so a box need not be affine.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product

import numpy as np

# Newton's method for a point in a box stops at this step in reference coordinates, or after this many.
CONVERGED = 1e-13
MAX_STEPS = 25


@dataclass(frozen=True)
class Element:
    """The kind of cell, the degree, and the `shape` of a value: () for a scalar, or (components,)."""

    dimension: int
    degree: int = 1
    is_box: bool = False
    shape: tuple[int, ...] = ()

    @property
    def corners(self) -> int:
        """The number of a cell's vertices. They are the first of its points."""
        return 2**self.dimension if self.is_box else self.dimension + 1

    @property
    def components(self) -> int:
        """The number of degrees of freedom at each point."""
        return self.shape[0] if self.shape else 1

    @property
    def is_linear(self) -> bool:
        """Whether its functions are affine on each cell."""
        return self.degree == 1 and not self.is_box

    @property
    def is_scalar_p1(self) -> bool:
        """Whether it is the paper's element."""
        return self.is_linear and not self.shape

    def __str__(self) -> str:
        name = f"{'Q' if self.is_box else 'P'}{self.degree}"
        return f"{name} with {self.components} components" if self.shape else name

    def geometry(self, dimension: int | None = None) -> "Element":
        """Return the scalar element of degree 1 on the cells, or on their faces of a lower dimension."""
        dimension = self.dimension if dimension is None else dimension
        return Element(dimension, is_box=self.is_box and dimension > 1)

    @cached_property
    def supports(self) -> list[tuple[int, ...]]:
        """Per point, the corners in whose middle it lies: those of a vertex, an edge, a face or the cell."""
        corners = range(self.corners)
        vertices: list[tuple[int, ...]] = [(corner,) for corner in corners]
        if self.degree == 1:
            return vertices
        if not self.is_box:
            return vertices + list(combinations(corners, 2))[::-1]
        # The corners of a face agree in some bits.
        faces = {
            tuple(corner for corner in corners if corner & fixed == first & fixed)
            for fixed, first in product(corners, corners)
        }
        return sorted(faces, key=lambda face: (len(face), face))

    @cached_property
    def points(self) -> np.ndarray:
        """The reference coordinates of the points, as [point, axis]."""
        if self.is_box:
            corners = 1.0 * (np.arange(self.corners)[:, None] >> np.arange(self.dimension) & 1)
        else:
            corners = np.eye(self.corners)[:, 1:]
        return np.array([corners[list(support)].mean(axis=0) for support in self.supports])

    def basis(self, reference: np.ndarray) -> np.ndarray:
        """Return the function of each point at reference coordinates [..., axis], as [..., point]."""
        if self.is_box:
            x = reference
            along = (
                [1 - x, x] if self.degree == 1 else [(1 - x) * (1 - 2 * x), 4 * x * (1 - x), x * (2 * x - 1)]
            )
            places = (self.points * self.degree).astype(int)
            return np.stack(along, axis=-1)[..., np.arange(self.dimension), places].prod(axis=-1)
        hats = np.concatenate([1 - reference.sum(axis=-1, keepdims=True), reference], axis=-1)
        if self.degree == 1:
            return hats
        first, second = np.transpose(self.supports[self.corners :])
        return np.concatenate([hats * (2 * hats - 1), 4 * hats[..., first] * hats[..., second]], axis=-1)

    def jacobians(self, corners: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """Return the Jacobians of cells [..., corner, coordinate], as [..., coordinate, axis]."""
        geometry = self.geometry()
        # Along one axis the map is affine, so a difference is its derivative.
        along = np.eye(self.dimension)
        start = reference[..., None, :] * (1 - along) * self.is_box
        slopes = geometry.basis(start + along) - geometry.basis(start)  # [..., axis, corner]
        return np.swapaxes(slopes @ (corners - corners[..., :1, :]), -1, -2)

    def pull_back(
        self, corners: np.ndarray, points: np.ndarray, guess: np.ndarray | float = 0.5
    ) -> np.ndarray:
        """Return the reference coordinates of points [..., coordinate] in cells [..., corner, coordinate].

        For a point beside a facet, they are those of the nearest point on it. Far outside a box they mean
        nothing. Newton's method starts at the `guess`.
        """
        geometry = self.geometry()
        points = points - corners[..., 0, :]
        corners = corners - corners[..., :1, :]
        reference = np.broadcast_to(guess, (*points.shape[:-1], self.dimension))
        for _ in range(MAX_STEPS):
            miss = points - (geometry.basis(reference)[..., None, :] @ corners)[..., 0, :]
            transposed = np.swapaxes(self.jacobians(corners, reference), -1, -2)
            normal = transposed @ np.swapaxes(transposed, -1, -2)
            # Outside a box the map may be singular. This keeps the step finite, and changes no solution.
            normal += (1e-15 * normal + 1e-300) * np.eye(self.dimension)
            step = np.linalg.solve(normal, transposed @ miss[..., None])[..., 0]
            last, reference = reference, np.clip(reference + step, -1.0, 2.0)
            if np.abs(reference - last).max(initial=0.0) < CONVERGED:
                break
        return reference

    def canonical_order(self, vertices: np.ndarray) -> np.ndarray:
        """Return an order of the corners of cells [cell, corner] that follows from their numbers alone.

        It is a symmetry of the reference cell, which starts at the lowest vertex and goes on to its
        neighbours by their numbers.
        """
        if not self.is_box:
            return vertices.argsort(axis=1)
        first = vertices.argmin(axis=1)[:, None]
        neighbours = np.take_along_axis(vertices, first ^ (1 << np.arange(self.dimension)), axis=1)
        return first ^ ((1 << neighbours.argsort(axis=1)) @ self.geometry().points.astype(int).T)

    def canonical(self, cells: np.ndarray) -> np.ndarray:
        """Return cells [cell, point] with their corners in `canonical_order`, and other points to match."""
        bits = 1 << self.canonical_order(cells[:, : self.corners])
        # A point is known by the set of its corners.
        point_of_set = np.zeros(1 << self.corners, int)
        point_of_set[[sum(1 << corner for corner in each) for each in self.supports]] = range(cells.shape[1])
        sets = np.column_stack([bits[:, list(support)].sum(axis=1) for support in self.supports])
        return np.take_along_axis(cells, point_of_set[sets], axis=1)

    def split(self, vertices: np.ndarray) -> np.ndarray:
        """Cut cells [cell, corner] into simplices, given as their corners [cell, simplex, corner].

        A box's lowest vertex is joined to the simplices of each face that does not hold it. So neighbours
        cut their common face alike, a quadrilateral has two triangles, and a hexahedron six tetrahedra.
        """
        if not self.is_box:
            return np.broadcast_to(np.arange(self.corners), (len(vertices), 1, self.corners))
        first = vertices.argmin(axis=1)[:, None]
        corners = np.arange(self.corners)
        face = self.geometry(self.dimension - 1)
        simplices = []
        for axis in range(self.dimension):
            far = first ^ corners[corners >> axis & 1 == 1]
            bases = np.take_along_axis(far[:, None], face.split(np.take_along_axis(vertices, far, 1)), 2)
            simplices.append(np.dstack([first.repeat(bases.shape[1], axis=1), bases]))
        return np.hstack(simplices)

    def simplices(self, cells: np.ndarray) -> np.ndarray:
        """Return the vertices of the simplices of `split`, one row each, for cells [cell, point]."""
        vertices = cells[:, : self.corners]
        if not self.is_box:
            return np.ascontiguousarray(vertices)
        return np.take_along_axis(vertices[:, None], self.split(vertices), 2).reshape(-1, self.dimension + 1)
