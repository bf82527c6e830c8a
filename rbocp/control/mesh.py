"""A simplex mesh as plain arrays, and finding points in it."""

import math
from typing import Any, NamedTuple

import numpy as np

from rbocp.errors import RbocpError


class Mesh(NamedTuple):
    """The coordinates of points, and the vertices of each simplex among them."""

    points: np.ndarray
    cells: np.ndarray


def simplex_volumes(corners: np.ndarray) -> np.ndarray:
    """Return the measure of simplices given as [simplex, corner, coordinate]. A point has measure 1."""
    edges = corners[:, 1:] - corners[:, :1]
    dimension = edges.shape[1]
    if dimension == edges.shape[2]:
        return np.abs(np.linalg.det(edges)) / math.factorial(dimension)
    if dimension == 2:
        return np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1) / 2
    return np.linalg.norm(edges, axis=2).prod(axis=1)


class Locator:
    """Evaluates piecewise linear functions on some cells or facets, at any points."""

    def __init__(self, points: np.ndarray, cells: np.ndarray) -> None:
        from scipy.spatial import KDTree  # It is slow to import, and a solve does not need it.

        self.points = points
        self.cells = cells
        corners = points[cells]
        self.centres = corners.mean(axis=1)
        self.radii = np.linalg.norm(corners - self.centres[:, None], axis=2).max(axis=1)
        self.slack = 1e-10 * max(np.abs(points).max(), 1e-300)
        self.tree = KDTree(self.centres)

    def interpolate(self, where: Any, values: np.ndarray) -> np.ndarray:
        """Return values[..., vertex] at the points `where`, given as rows, and NaN outside the cells."""
        points, shape = self._as_points(where)
        cells = np.zeros(len(points), int)
        weights = np.full((len(points), self.cells.shape[1]), np.nan)
        todo = np.flatnonzero(np.isfinite(points).all(axis=1))
        # Most points lie in a cell with one of the nearest centres. The others try all within reach.
        for rank in range(1, min(6, len(self.cells)) + 1):
            if len(todo):
                cells[todo] = self.tree.query(points[todo], k=[rank])[1][:, 0]
                weights[todo] = self.weights(points[todo], cells[todo])
                todo = todo[np.isnan(weights[todo, 0])]
        reach = self.radii.max() + self.slack
        for index in todo:
            near = np.array(self.tree.query_ball_point(points[index], reach), dtype=int)
            distances = np.linalg.norm(self.centres[near] - points[index], axis=1)
            near = near[distances <= self.radii[near] + self.slack]
            if len(near):
                found = self.weights(np.tile(points[index], (len(near), 1)), near)
                first_inside = np.argmin(np.isnan(found[:, 0]))
                cells[index] = near[first_inside]
                weights[index] = found[first_inside]
        return (values[..., self.cells[cells]] * weights).sum(axis=-1).reshape(values.shape[:-1] + shape)

    def _as_points(self, where: Any) -> tuple[np.ndarray, tuple[int, ...]]:
        """Check a user's points. Return them as rows, with the shape that one value per point has."""
        dimension = self.points.shape[1]
        try:
            points = np.asarray(where, dtype=float)
        except (TypeError, ValueError) as error:
            raise RbocpError(f"points must be numbers, got {where!r}") from error
        if dimension == 1 and points.ndim < 2:
            points = points[..., None]
        if points.ndim == 0 or not dimension <= points.shape[-1] <= 3 or points[..., dimension:].any():
            raise RbocpError(
                f"expected one row of {dimension} coordinates per point, got shape {points.shape}"
            )
        return points[..., :dimension].reshape(-1, dimension), points.shape[:-1]

    def is_outside(self, points: np.ndarray, corners: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Tell which points lie outside their cells, given the share of each corner in them."""
        miss = np.linalg.norm(np.einsum("pi,pid->pd", shares, corners) - points, axis=1)
        return (shares.min(axis=1) < -1e-9) | (miss > self.slack)

    def weights(self, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Return the basis functions of each point's cell at that point, or NaN if it lies outside."""
        corners = self.points[self.cells[cells]]
        edges = corners[:, 1:] - corners[:, :1]
        offsets = (points - corners[:, 0])[:, :, None]
        # The normal equations also serve facets, which have fewer edges than there are coordinates.
        rest = np.linalg.solve(edges @ edges.transpose(0, 2, 1), edges @ offsets)[:, :, 0]
        weights = np.column_stack([1 - rest.sum(axis=1), rest])
        outside = self.is_outside(points, corners, weights)
        # A point on a face must not see the opposite vertex, whose value may stand for "no bound".
        weights[weights < 1e-13] = 0.0
        weights /= weights.sum(axis=1, keepdims=True)
        weights[outside] = np.nan
        return weights
