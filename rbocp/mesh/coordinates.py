"""Checks of a mesh's coordinates, which do not depend on the unit of length.

A length is compared with the cells around it, or with the round-off of the coordinates that it comes from.
"""

from itertools import combinations

import numpy as np
from scipy.spatial import KDTree

from rbocp.errors import RbocpError
from rbocp.mesh.shapes import Shape

# The relative error of a coordinate that was written with 16 digits, and of one that was also rotated.
WRITTEN = 1e-15
_TRANSFORMED = 1e-14


def own_axes(points: np.ndarray, cells: np.ndarray, shape: Shape, name: str) -> np.ndarray:
    """Return the axes along which the mesh extends: a mesh in the plane y = 1 has the axes x and z."""
    dim = shape.dim
    if not np.isfinite(points).all():
        raise RbocpError(f"{name} is damaged: some coordinates are not finite")
    if points.shape[1] < dim:
        raise RbocpError(f"{name} has cells of dimension {dim} but only {points.shape[1]} coordinates")
    longest_first = np.argsort(-np.ptp(points, axis=0), kind="stable")
    axes = np.sort(longest_first[:dim])
    if not all(
        _is_level(points[:, axis], points[:, axes], cells[:, frame])
        for axis in longest_first[dim:]
        for frame in shape.frames
    ):
        place = "along a coordinate axis" if dim == 1 else "in a coordinate plane"
        group = "Surface" if dim == 1 else "Volume"
        raise RbocpError(
            f"{name} has only {shape.plural}, and they do not lie {place}. If they bound the domain, add a "
            f"Physical {group} and mesh with `gmsh -{dim + 1}`: Gmsh saves physical groups only"
        )
    return axes


def _is_level(heights: np.ndarray, points: np.ndarray, cells: np.ndarray) -> bool:
    """Tell whether a coordinate is constant, both over the whole mesh and on the scale of each cell.

    `heights` is that coordinate of each vertex, and `points` holds those along which the mesh extends.
    `cells` are simplices.
    """
    roundoff = _TRANSFORMED * max(np.abs(points).max(), np.abs(heights).max())
    if np.ptp(heights) <= roundoff:
        return True
    if np.ptp(heights) > 1e-10 * np.ptp(points, axis=0).max() + roundoff:
        return False
    edges = points[cells[:, 1:]] - points[cells[:, :1]]
    longest = np.linalg.norm(edges, axis=2).max(axis=1)
    rise = np.ptp(heights[cells], axis=1) - roundoff
    # A cell's width is its determinant over longest^(dim − 1). A slope of 1e-3 changes its size by 5e-7.
    return bool(np.all(rise * longest ** (points.shape[1] - 1) <= 1e-3 * np.abs(np.linalg.det(edges))))


def count_twins(points: np.ndarray, boundary: np.ndarray, cells: np.ndarray) -> int:
    """Count the vertices in `boundary` that lie on an earlier one, as seen from the edges that meet there."""
    near = cells[np.isin(cells, boundary).any(axis=1)]
    shortest = np.full(len(points), np.inf)
    for start, end in combinations(near.T, 2):
        lengths = np.linalg.norm(points[start] - points[end], axis=1)
        np.minimum.at(shortest, start, lengths)
        np.minimum.at(shortest, end, lengths)
    shortest = shortest[boundary]
    places = points[boundary]
    # Two vertices are twins if each is within the other's reach, a tiny part of its shortest edge.
    reach = np.minimum(1e-6 * shortest + WRITTEN * np.abs(places).max(axis=1), 0.1 * shortest)
    neighbours = KDTree(places).query_ball_point(places, reach)
    return sum(
        any(
            other < vertex and np.linalg.norm(places[other] - places[vertex]) <= reach[other]
            for other in found
        )
        for vertex, found in enumerate(neighbours)
    )


def count_hanging(points: np.ndarray, edges: np.ndarray) -> int:
    """Count the vertices that end one of `edges` inside a longer one, which starts at the same vertex."""
    starts, ends = np.vstack([edges, edges[:, ::-1]]).T
    steps = points[ends] - points[starts]
    lengths = np.linalg.norm(steps, axis=1)
    # Two rows are near each other if their edges leave one vertex in one direction.
    rays = KDTree(np.column_stack([starts, steps / lengths[:, None]]))
    pairs = rays.query_pairs(1e-5, output_type="ndarray")
    shorter, longer = np.take_along_axis(pairs, lengths[pairs].argsort(axis=1), axis=1).T
    return len(np.unique(ends[shorter[lengths[shorter] < 0.99 * lengths[longer]]]))


def match_points(points: np.ndarray, mesh_points: np.ndarray) -> np.ndarray:
    """Return the mesh's index of each point, or -1. A file of tags may have a numbering of its own."""
    width = min(points.shape[1], mesh_points.shape[1])
    points = points[:, :width]
    mesh_points = mesh_points[:, :width]
    if np.array_equal(points, mesh_points, equal_nan=True):
        return np.arange(len(points))
    # Coordinates that single precision holds exactly were probably stored in it.
    is_single = np.array_equal(points, points.astype(np.float32))
    roundoff = (1e-7 if is_single else _TRANSFORMED) * np.abs(mesh_points).max(axis=0)
    # Each axis is measured by its own extent, so that a thin mesh is like any other.
    extent = np.ptp(mesh_points, axis=0)
    unit = np.where(extent > _TRANSFORMED * np.abs(mesh_points).max(), extent, extent.max() or 1.0)
    places, first = np.unique(mesh_points / unit, axis=0, return_index=True)
    tree = KDTree(places)
    distance, nearest = tree.query(points / unit)
    # A match is within the precision of the files, and much nearer than the next vertex of the mesh.
    spacing = tree.query(places[nearest], k=2)[0][:, 1]
    precision = np.linalg.norm((1e-6 * extent.max() + roundoff) / unit)
    return np.where(distance <= np.minimum(precision, spacing / 4), first[nearest], -1)
