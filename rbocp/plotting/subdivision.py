"""Finite element functions on simplices so small that a picture may take them as affine."""

import itertools

import numpy as np
import scipy.sparse

from rbocp.control.rows import row_ids
from rbocp.discrete.space import Space

# The numbers of parts into which an edge may be cut. The even ones put a corner at each point of degree 2.
PARTS = (1, 2, 4, 8, 16)
# A subdivision is as fine as it can be with this many simplices.
SIMPLICES = 50_000


def subdivided(space: Space, simplices: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Cut simplices into smaller ones, and evaluate functions of the space at their corners.

    Parameters
    ----------
    space : Space
        The space. For scalar P1 nothing is cut.
    simplices : numpy.ndarray
        Cells, facets or edges of its `mesh`, as vertices ``[simplex, corner]``.
    values : numpy.ndarray
        Scalar functions as ``[point, column]``. The coordinates are such functions too.

    Returns
    -------
    numpy.ndarray
        Their values as ``[small simplex, corner, column]``.
    """
    element = space.element
    count, corners = simplices.shape
    fitting = [parts for parts in PARTS if count * parts ** (corners - 1) <= SIMPLICES]
    parts = max([element.degree, *fitting])
    if element.is_scalar_p1 or parts == 1 or not count:
        return values[simplices]
    cells = space.cells[_owners(space, simplices)]
    local = (simplices[:, :, None] == cells[:, None, : element.corners]).argmax(axis=2)
    weights = _small_simplices(corners - 1, parts)
    result = np.empty((count, len(weights), corners, values.shape[1]))
    # Simplices that lie alike in their cells share the values of the basis.
    kinds = row_ids(local)
    for kind, first in enumerate(np.unique(kinds, return_index=True)[1]):
        basis = element.basis(weights @ element.points[local[first]])  # [small simplex, corner, point]
        result[kinds == kind] = basis @ values[cells[kinds == kind]][:, None]
    return result.reshape(-1, corners, values.shape[1])


def _owners(space: Space, simplices: np.ndarray) -> np.ndarray:
    """Return for each simplex a cell of the space that has all its vertices."""

    def incidence(rows: np.ndarray) -> scipy.sparse.csr_array:
        """Return the matrix [row, point] that is 1 where the row holds the point."""
        starts = np.arange(0, rows.size + 1, rows.shape[1])
        arrays = (np.ones(rows.size, np.int8), rows.ravel(), starts)
        return scipy.sparse.csr_array(arrays, shape=(len(rows), len(space.points)))

    shared = (incidence(simplices) @ incidence(space.cells[:, : space.element.corners]).T).tocoo()
    holds_all = shared.data == simplices.shape[1]
    owners = np.empty(len(simplices), int)
    owners[shared.row[holds_all]] = shared.col[holds_all]
    return owners


def _small_simplices(dimension: int, parts: int) -> np.ndarray:
    """Return partsᵈ equal simplices that fill one, as barycentric coordinates [simplex, corner, its corner].

    The large one is parts ≥ x₁ ≥ … ≥ x_d ≥ 0. A small one is a path through a unit cube, with one step along
    each axis.
    """
    origins = np.array(list(itertools.product(range(parts), repeat=dimension)))
    steps = np.eye(dimension, dtype=int)[list(itertools.permutations(range(dimension)))]
    paths = np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
    x = (origins[:, None, None] + paths).reshape(-1, dimension + 1, dimension)
    weights = -np.diff(x, axis=2, prepend=parts, append=0) / parts
    return weights[(weights >= 0).all(axis=(1, 2))]
