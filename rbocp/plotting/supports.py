"""Where a problem's control, observation and boundary conditions lie, read from its operators."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse

from rbocp.control.mesh import simplex_volumes
from rbocp.plotting.simplices import facets

if TYPE_CHECKING:
    from rbocp.discrete.operators import Operators

# Per region, a mask of the mesh's cells and a list of facets by their vertices.
Region = tuple[np.ndarray, np.ndarray]


def _among(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    labels = np.unique(np.sort(np.vstack([rows, others]), axis=1), axis=0, return_inverse=True)[1].ravel()
    return np.isin(labels[: len(rows)], labels[len(rows) :])


def controlled(operators: Operators) -> Region:
    cells = operators.space.mesh.cells
    outer, inner = facets(cells)
    inside, sides = np.zeros(len(cells), bool), [outer[:0]]
    channel: Any
    for channel in operators.channels:
        if channel.kind == "field":
            simplices = channel.vertices[channel.cells]
            if simplices.shape[1] == cells.shape[1]:
                inside |= _among(cells, simplices)
            else:
                sides.append(simplices)
            continue
        for owner in np.unique(channel.owners):
            support = channel.forms[channel.owners == owner].any(axis=0)
            covered = support[cells].all(axis=1)
            # Cells in corners have all their vertices on the boundary, yet a boundary form misses them.
            if np.isin(np.flatnonzero(support), outer).all() and not support.all():
                sides.append(outer[support[outer].all(axis=1)])
            elif covered.any():
                inside |= covered
            else:
                sides.append(inner[support[inner].all(axis=1)])
    return inside, np.concatenate(sides)


def actuator_centres(operators: Operators, theta: np.ndarray) -> tuple[np.ndarray, ...]:
    """Per set of actuators, the centre of each one's form."""
    points, centres = operators.mesh(theta).points, []
    channel: Any
    for channel in operators.channels:
        if channel.kind == "actuators":
            sizes = np.zeros((channel.bound_thetas.shape[1], len(points)))
            np.add.at(sizes, channel.owners, np.abs(channel.forms))
            total = sizes.sum(axis=1, keepdims=True)
            centres.append(sizes @ points / np.where(total > 0, total, np.nan))
    return tuple(centres)


def _surplus(mass: Any, cells: np.ndarray, volumes: np.ndarray) -> np.ndarray:
    """Per vertex, the volume of these cells around it that M does not account for.

    With a constant weight, M_ij = c·(volume around the edge ij) and M_ii = 2c·(volume around i).
    """
    k, count = cells.shape[1], mass.shape[0]
    pairs = cells.repeat(k, axis=1).ravel(), np.tile(cells, k).ravel()
    around = scipy.sparse.csr_array((volumes.repeat(k * k), pairs), shape=mass.shape)
    around.sum_duplicates()  # SciPy 1.13.0 does not do so by itself.
    ratios = (mass - scipy.sparse.diags_array(mass.diagonal() / 2)).multiply(around.power(-1))
    # Cells that are not observed lower a ratio, so the largest is c.
    c = ratios.max(axis=1).toarray().ravel()
    return around.diagonal() - np.divide(mass.diagonal(), 2 * c, out=np.zeros(count), where=c > 0)


def observed(operators: Operators, theta: np.ndarray) -> Region:
    """From the mass matrix M, which couples two free vertices where an observed simplex holds both.

    M has no entries for Dirichlet vertices, so the cells that touch them are inferred.
    """
    (points, cells), size = operators.mesh(theta), operators.size
    mass = operators.observation(theta).copy()
    mass.resize((len(points), len(points)))

    def coupled(simplices: np.ndarray) -> np.ndarray:
        result = (simplices < size).any(axis=1)
        for i, j in itertools.combinations_with_replacement(simplices.T, 2):
            if len(i):
                result &= (mass[i, j] > 0) | (np.maximum(i, j) >= size)
        return result

    def vertices_of(chosen: np.ndarray) -> np.ndarray:
        return np.bincount(cells[chosen].ravel(), minlength=len(points)) > 0

    free, volumes = cells < size, simplex_volumes(points[cells])
    inside, known = coupled(cells), free.any(axis=1)
    if not inside[known].all():
        inside &= vertices_of(inside & free.all(axis=1))[cells].any(axis=1)
    # A full row sums to (1 + d/2) M_ii, so one that does has no observed Dirichlet neighbour.
    whole = np.isclose(mass.sum(axis=1), (1 + cells.shape[1]) / 2 * mass.diagonal(), rtol=1e-9, atol=0)
    inside &= free.all(axis=1) | ~(whole[cells] & free).any(axis=1)
    # Where the region's rim meets the Dirichlet boundary, the volumes decide.
    while True:
        rim = inside & (vertices_of(known & ~inside)[cells] & ~free).any(axis=1)
        surplus = _surplus(mass, cells[inside], volumes[inside])
        dropped = rim & ((surplus[cells] > volumes[:, None] / 2) | ~free).all(axis=1)
        if not dropped.any():
            break
        inside &= ~dropped
    # A cell with no free vertex goes with its neighbours.
    beside, apart = (vertices_of(chosen)[cells].any(axis=1) for chosen in (inside, known & ~inside))
    inside |= ~known & beside & ~apart
    outer, inner = facets(cells)
    sides = np.vstack([outer, inner[(inner < size).all(axis=1)]])
    return inside, sides[coupled(sides) & ((sides < size) & ~vertices_of(inside)[sides]).any(axis=1)]


def boundaries(operators: Operators) -> tuple[np.ndarray, np.ndarray]:
    """The Dirichlet facets, inner ones too, and the natural ones."""
    outer, inner = facets(operators.space.mesh.cells)
    fixed = (outer >= operators.size).all(axis=1)
    within = (inner >= operators.size).all(axis=1) & ~np.isin(inner, outer).all(axis=1)
    return np.vstack([outer[fixed], inner[within]]), outer[~fixed]
