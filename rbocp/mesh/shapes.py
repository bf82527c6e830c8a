"""The shapes of elements: simplices, quadrilaterals and hexahedra, with their corners and faces.

Corners are in the order of VTK and Gmsh: around a quadrilateral, and for a hexahedron around its bottom and
then in the same way around its top. The sense is free, so MED's hexahedra, which go round the other way, fit
too. Basix has tensor order instead, in which corner i lies at the binary digits of i.
"""

import re
from dataclasses import dataclass

import numpy as np

from rbocp.control.rows import faces

# What a message says that rbocp takes.
SUPPORTED = "intervals, triangles, quadrilaterals, tetrahedra or hexahedra"

# This exchange turns the order of VTK into tensor order, and back.
_TENSOR_ORDER = [0, 1, 3, 2, 4, 5, 7, 6]
# The corners of the edges and facets, by the dimensions of the cell and of the face, in the order of Abaqus.
BOX_FACES: dict[tuple[int, int], list[tuple[int, ...]]] = {
    (2, 1): [(0, 1), (1, 2), (2, 3), (3, 0)],
    (3, 1): [(0, 1), (1, 2), (2, 3), (3, 0), (4, 5), (5, 6), (6, 7), (7, 4), (0, 4), (1, 5), (2, 6), (3, 7)],
    (3, 2): [(0, 1, 2, 3), (4, 7, 6, 5), (0, 4, 5, 1), (1, 5, 6, 2), (2, 6, 7, 3), (3, 7, 4, 0)],
}
# Each corner with its neighbours, in an order that gives all corners of a sound cell the same orientation.
_BOX_FRAMES: dict[int, list[tuple[int, ...]]] = {
    2: [(0, 1, 3), (1, 2, 0), (2, 3, 1), (3, 0, 2)],
    3: [
        *[(0, 1, 3, 4), (1, 2, 0, 5), (2, 3, 1, 6), (3, 0, 2, 7)],
        *[(4, 7, 5, 0), (5, 4, 6, 1), (6, 5, 7, 2), (7, 6, 4, 3)],
    ],
}


@dataclass(frozen=True)
class Shape:
    """A shape under Basix's `name` and meshio's `kind`. A box is a quadrilateral or a hexahedron."""

    name: str
    plural: str
    kind: str
    dim: int
    is_box: bool = False

    @property
    def corner_count(self) -> int:
        """The number of corners."""
        return 2**self.dim if self.is_box else self.dim + 1

    @property
    def frames(self) -> list[tuple[int, ...]]:
        """The simplices of corners whose edges give the Jacobian at each corner. A simplex needs one."""
        return _BOX_FRAMES[self.dim] if self.is_box else [tuple(range(self.dim + 1))]

    def face_shape(self, dim: int) -> "Shape":
        """Return the shape of the faces of one dimension."""
        return BOXES[dim] if self.is_box and dim > 1 else SIMPLICES[dim]

    def faces(self, cells: np.ndarray, dim: int) -> np.ndarray:
        """Return the sorted vertices of all faces of one dimension, a row for each, cell after cell."""
        if not self.is_box:
            by_cell = faces(cells, dim)
        elif 0 < dim < self.dim:
            by_cell = np.sort(cells[:, BOX_FACES[self.dim, dim]], axis=2)
        else:
            by_cell = np.sort(cells, axis=1)
        return by_cell.reshape(-1, self.face_shape(dim).corner_count)

    def switch_order(self, cells: np.ndarray) -> np.ndarray:
        """Return cells that are in the order of VTK in tensor order, or the other way round."""
        if not self.is_box:
            return cells
        return np.ascontiguousarray(cells[:, _TENSOR_ORDER[: self.corner_count]])


# Both are indexed by dimension.
SIMPLICES = (
    Shape("point", "points", "vertex", 0),
    Shape("interval", "lines", "line", 1),
    Shape("triangle", "triangles", "triangle", 2),
    Shape("tetrahedron", "tetrahedra", "tetra", 3),
)
BOXES = {
    2: Shape("quadrilateral", "quadrilaterals", "quad", 2, is_box=True),
    3: Shape("hexahedron", "hexahedra", "hexahedron", 3, is_box=True),
}
_BY_NAME = {name: shape for shape in (*SIMPLICES, *BOXES.values()) for name in (shape.name, shape.kind)}
_BY_NAME["curve"] = SIMPLICES[1]


def family(kind: str) -> str:
    """Return meshio's name for a type of element without its order: "wedge" for wedge18 or a Lagrange one."""
    return re.sub(r"^vtk_lagrange_|\d+$", "", kind.lower())


def shape_of(kind: str, node_count: int) -> Shape | None:
    """Return the shape of a type of element, of any order, or None for wedges, pyramids and the like."""
    if kind == "polygon":
        return {3: SIMPLICES[2], 4: BOXES[2]}.get(node_count)
    return _BY_NAME.get(family(kind))
