"""The cells and facets of a space with all their points, and the simplices that pictures draw for them."""

import numpy as np

from rbocp.control.rows import row_ids
from rbocp.discrete.element import Element
from rbocp.discrete.space import Space
from rbocp.plotting.simplices import facets


def facet_element(element: Element) -> Element:
    """Return the scalar element on the facets of an element. Its `simplices` are facets of a space's mesh."""
    dimension = element.dimension - 1
    return Element(dimension, element.degree if dimension else 1, element.is_box and dimension > 1)


def facets_of_cells(element: Element, cells: np.ndarray) -> np.ndarray:
    """Return each facet of each cell [cell, point], as [facet, point] in the order of `facet_element`."""
    x = element.points
    # On each facet one of these vanishes.
    heights = np.hstack([x, 1 - x]) if element.is_box else element.geometry().basis(x)
    local = np.array([np.flatnonzero(height == 0) for height in heights.T])
    return cells[:, local].reshape(-1, local.shape[1])


def facets_of(space: Space) -> tuple[np.ndarray, np.ndarray]:
    """Return the facets on the boundary, and those between two cells, each as [facet, point]."""
    if space.element.is_linear:
        return facets(space.cells)
    rows = facets_of_cells(space.element, space.cells)
    corners = rows[:, : facet_element(space.element).corners]
    _, first, counts = np.unique(row_ids(np.sort(corners, axis=1)), return_index=True, return_counts=True)
    return rows[first[counts == 1]], rows[first[counts > 1]]


def per_simplex(space: Space, values: np.ndarray) -> np.ndarray:
    """Repeat a value per cell of a space for each simplex of its `mesh`."""
    return values.repeat(len(space.mesh.cells) // len(space.cells))
