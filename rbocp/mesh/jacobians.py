"""Refuse cells onto which the reference cell does not map one to one.

The determinant of the map's Jacobian must keep one sign in a cell, and either sign will do. It is constant on
a simplex and affine on a quadrilateral, so their corners decide. On a hexahedron it is quadratic along each
axis, and can vanish inside although it has one sign at all eight corners.
"""

from functools import reduce

import numpy as np

from rbocp.errors import RbocpError
from rbocp.mesh.coordinates import WRITTEN
from rbocp.mesh.shapes import Shape

# The values and the slopes of the two linear shape functions at 0, 1/2 and 1.
_VALUES = np.array([[1, 0], [0.5, 0.5], [0, 1]])
_SLOPES = np.array([[-1.0, 1.0]] * 3)
# These take a hexahedron's corners to its 3 × 3 × 3 lattice, and to the derivatives along each axis there.
_LATTICE = reduce(np.kron, [_VALUES] * 3)
_TANGENTS = [reduce(np.kron, [_SLOPES if i == axis else _VALUES for i in range(3)]) for axis in range(3)]
# This takes the values of a triquadratic polynomial on the lattice to its Bernstein coefficients.
_BERNSTEIN = reduce(np.kron, [np.array([[1, 0, 0], [-0.5, 2, -0.5], [0, 0, 1]])] * 3)
# The corners of the eight halves of a hexahedron, as points of the lattice.
_FIRST_HALF = np.array([0, 1, 3, 4, 9, 10, 12, 13])
_HALVES = np.add.outer(_FIRST_HALF, _FIRST_HALF)
# Each halving brings the coefficients four times nearer to the values.
_MAX_HALVINGS = 6
_CELLS_AT_ONCE = 2048


def check_jacobians(points: np.ndarray, cells: np.ndarray, shape: Shape, name: str) -> None:
    """Raise for cells that have zero size, or that are collapsed, twisted or not convex."""

    def refuse(is_bad: np.ndarray, what: str, remedy: str) -> None:
        """Raise if there are such cells, with their number and the place of the first."""
        if is_bad.any():
            place = ", ".join(f"{x:.6g}" for x in points[cells[is_bad.argmax()]].mean(axis=0))
            raise RbocpError(f"{name} has {is_bad.sum()} {what}, the first at ({place}){remedy}")

    signs = np.column_stack([_orientations(points[cells[:, frame]]) for frame in shape.frames])
    refuse(~signs.any(axis=1), "cells of zero size", "; mesh it again")
    if not shape.is_box:
        return

    simplices = "triangles" if shape.dim == 2 else "tetrahedra"
    again = f"mesh it again, finer or smoothed there, or with {simplices}"
    flat = "two edges there lie in a line" if shape.dim == 2 else "three edges there lie in a plane"
    twisted = f"{shape.plural} that are twisted or not convex"
    refuse(
        np.ptp(signs, axis=1) == 2,
        twisted,
        ": the Jacobian changes its sign from corner to corner. Check that the vertices are in the order "
        f"that the format prescribes, or {again}",
    )
    refuse(
        ~signs.all(axis=1),
        f"collapsed {shape.plural}",
        f": the Jacobian is zero at a corner, since vertices coincide or {flat}; {again}",
    )
    if shape.dim == 3:
        is_folded = _folded(points[shape.switch_order(cells)], signs[:, 0], _MAX_HALVINGS)
        refuse(is_folded, twisted, f": the Jacobian vanishes between the corners; {again}")


def _orientations(simplices: np.ndarray) -> np.ndarray:
    """Return the sign of each simplex's determinant, or 0 if its coordinates' round-off could explain it."""
    edges = simplices[:, 1:] - simplices[:, :1]
    uncertainty = WRITTEN * np.einsum("cij,cj->c", _cofactor_sizes(edges), np.abs(simplices).max(axis=1))
    determinants = np.linalg.det(edges)
    return np.where(np.abs(determinants) <= uncertainty, 0, np.sign(determinants)).astype(np.int8)


def _cofactor_sizes(matrices: np.ndarray) -> np.ndarray:
    """Return |∂ det / ∂ entry| for each entry of each matrix."""
    if matrices.shape[1] == 1:
        return np.ones_like(matrices)
    if matrices.shape[1] == 2:
        return np.abs(matrices[:, ::-1, ::-1])
    return np.abs(np.cross(matrices[:, [1, 2, 0]], matrices[:, [2, 0, 1]]))


def _folded(corners: np.ndarray, signs: np.ndarray, halvings: int) -> np.ndarray:
    """Tell for each hexahedron, with corners in tensor order, whether its determinant loses the given sign.

    A polynomial lies between its Bernstein coefficients. Where neither they nor its values decide, the halves
    of the cell do. A cell that is undecided after the last of the `halvings` is as good as folded.
    """
    is_folded = np.zeros(len(corners), dtype=bool)
    for start in range(0, len(corners), _CELLS_AT_ONCE):
        batch = slice(start, start + _CELLS_AT_ONCE)
        local = corners[batch] - corners[batch, :1]
        # The first axis of a Kronecker product is the slowest, and that of tensor order the fastest.
        along_z, along_y, along_x = (weights @ local for weights in _TANGENTS)
        values = signs[batch, None] * np.einsum("cpi,cpi->cp", np.cross(along_x, along_y), along_z)
        is_folded[batch] = values.min(axis=1) <= 0
        undecided = np.flatnonzero(~is_folded[batch] & ((values @ _BERNSTEIN.T).min(axis=1) <= 0))
        if halvings:
            halves = (_LATTICE @ local[undecided])[:, _HALVES].reshape(-1, 8, 3)
            found = _folded(halves, signs[start + undecided].repeat(8), halvings - 1)
            undecided = undecided[found.reshape(-1, 8).any(axis=1)]
        is_folded[start + undecided] = True
    return is_folded
