"""Faces, outlines and slices of simplices.

PyVista has filters for these, but the explorer must work without VTK.
"""

import itertools

import numpy as np

from rbocp.control.mesh import Mesh
from rbocp.control.rows import faces

# Facets that meet at a larger angle make an edge of the outline.
CREASE = np.radians(35)


def _faces(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the faces of all cells as sorted rows, the cell of each, and whether the next is the same."""
    corners = cells.shape[1]
    rows = faces(cells, corners - 2).reshape(-1, corners - 1)
    order = np.lexsort(rows.T)
    repeated = ~np.diff(rows[order], axis=0, append=-1).any(axis=1)
    return rows[order], order // corners, repeated


def facets(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the faces on the boundary, and those between two cells."""
    rows, _, repeated = _faces(cells)
    return rows[~repeated & ~np.roll(repeated, 1)], rows[repeated]


def creases(points: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """Return the sharp edges and the rim of a surface."""
    edges, owners, repeated = _faces(triangles)
    corners = points[triangles[owners]]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    sharp = np.abs((normals * np.roll(normals, -1, axis=0)).sum(axis=1)) < np.cos(CREASE)
    return edges[np.where(repeated, sharp, ~np.roll(repeated, 1))]


def section(simplices: np.ndarray, axis: int, position: float) -> np.ndarray:
    """Cut simplices [simplex, corner, column] by the plane column[axis] = position, one dimension lower.

    Further columns are interpolated. A face in the plane is taken from the simplex below it, or at the
    lower end, from the one above.
    """
    heights = simplices[:, :, axis] - position
    heights[np.abs(heights) <= 1e-12 * np.abs(simplices[:, :, axis]).max(initial=0.0)] = 0.0
    if not (heights < 0).any():
        heights = -heights
    _, corners, columns = simplices.shape
    corners_below = (heights < 0).sum(axis=1)
    found = [np.zeros((0, corners - 1, columns))]
    for count in range(1, corners):
        order = heights[corners_below == count].argsort(axis=1)[:, :, None]
        h = np.take_along_axis(heights[corners_below == count, :, None], order, axis=1)
        x = np.take_along_axis(simplices[corners_below == count], order, axis=1)
        # The edge from a corner i below to a corner j above crosses at x_i + h_i / (h_i − h_j) (x_j − x_i).
        i, j = np.array(list(itertools.product(range(count), range(count, corners)))).T
        crossings = x[:, i] + h[:, i] / (h[:, i] - h[:, j]) * (x[:, j] - x[:, i])
        # Four crossings make a quadrilateral, whose diagonal joins the middle two.
        found += [crossings[:, first : first + corners - 1] for first in range(len(i) - corners + 2)]
    return np.concatenate(found)


class Outline:
    """The boundary of a mesh. It is found once, since a geometry moves only the vertices."""

    def __init__(self, mesh: Mesh) -> None:
        self.facets = facets(mesh.cells)[0]
        self.edges = creases(mesh.points, self.facets) if mesh.cells.shape[1] == 4 else self.facets
