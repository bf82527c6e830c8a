"""VTK's cell for each element: its number, the order of its points, and a positive orientation."""

import numpy as np

from rbocp.discrete.element import Element

# Per kind of cell, by its dimension and whether it is a box: VTK's numbers for it at degree 1 and 2, and the
# points of degree 2 in VTK's order. Each digit is twice a reference coordinate. The corners come first.
_CELLS = {
    (0, False): ((1, 1), "0"),
    (1, False): ((3, 21), "0 2 1"),
    (2, False): ((5, 22), "00 20 02 10 11 01"),
    (3, False): ((10, 24), "000 200 020 002 100 110 010 001 101 011"),
    (2, True): ((9, 28), "00 20 22 02 10 21 12 01 11"),
    (3, True): (
        (12, 29),
        "000 200 220 020 002 202 222 022 "  # corners
        "100 210 120 010 102 212 122 012 001 201 221 021 "  # edges
        "011 211 101 121 110 112 111",  # faces, and the centre
    ),
}


def cell_type(element: Element) -> int:
    """Return VTK's number for the cell of an element."""
    return _CELLS[element.dimension, element.is_box][0][element.degree - 1]


def in_vtk_order(element: Element, nodes: np.ndarray, coordinates: int) -> np.ndarray:
    """Return cells [cell, point, column] with their points in VTK's order, in place of the element's.

    The first columns are so many `coordinates`. VTK takes volumes with their sign, so a cell that would have
    a negative one is mirrored.
    """
    if element.dimension == 0:
        return nodes
    listed = _CELLS[element.dimension, element.is_box][1].split()[: len(element.points)]
    reference = np.array([[int(digit) / 2 for digit in point] for point in listed])
    ordered = nodes[:, _points_at(element, reference)]
    if element.dimension == coordinates:
        middle = element.points.mean(axis=0)
        flipped = np.linalg.det(element.jacobians(nodes[:, : element.corners, :coordinates], middle)) < 0
        # The mirror exchanges the first two corners.
        mirrored = reference.copy()
        mirrored[:, 0] = 1 - (reference[:, 0] if element.is_box else reference.sum(axis=1))
        ordered[flipped] = nodes[flipped][:, _points_at(element, mirrored)]
    return ordered


def _points_at(element: Element, reference: np.ndarray) -> np.ndarray:
    """Return the numbers of the element's points that have these reference coordinates [point, axis]."""
    return (reference[:, None] == element.points).all(axis=2).argmax(axis=1)
