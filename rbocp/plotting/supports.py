"""Where a problem's control, observation and boundary conditions lie, read from its operators."""

import itertools
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from rbocp.control.mesh import simplex_volumes
from rbocp.control.rows import is_among
from rbocp.discrete.operators import Operators
from rbocp.plotting.simplices import facets


class Region(NamedTuple):
    """A part of the mesh."""

    cells: np.ndarray  # a mask of the mesh's cells
    facets: np.ndarray  # [facet, corner], as vertices of the mesh


def controlled(operators: Operators) -> Region:
    """Return where any control acts. An actuator acts on the simplices whose vertices it all loads."""
    cells = operators.space.mesh.cells
    outer, inner = facets(cells)
    inside = np.zeros(len(cells), bool)
    sides = [outer[:0]]
    for simplices, loads in (channel.support() for channel in operators.channels):
        if simplices is not None and simplices.shape[1] == cells.shape[1]:
            inside |= is_among(cells, simplices)
        elif simplices is not None and simplices.shape[1] == outer.shape[1]:
            sides.append(simplices)
        for load in () if loads is None else loads:
            loaded = operators.space.at_points(load) > 0
            covered = loaded[cells].all(axis=1)
            # Cells in corners have all their vertices on the boundary, yet a boundary form misses them.
            if np.isin(np.flatnonzero(loaded), outer).all() and not loaded.all():
                sides.append(outer[loaded[outer].all(axis=1)])
            elif covered.any():
                inside |= covered
            else:
                sides.append(inner[loaded[inner].all(axis=1)])
    return Region(inside, np.concatenate(sides))


def actuator_marks(operators: Operators, points: np.ndarray) -> tuple[tuple[np.ndarray, str], ...]:
    """Return the centre of each actuator's load among `points`, with its name.

    The names are u₀, u₁, … and for a second set of actuators u′₀, u′₁, …
    """
    subscripts = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
    supports = [channel.support() for channel in operators.channels]
    return tuple(
        (
            np.average(points, axis=0, weights=operators.space.at_points(load)),
            "u" + "′" * group + str(index).translate(subscripts),
        )
        for group, loads in enumerate(support.loads for support in supports if support.loads is not None)
        for index, load in enumerate(loads)
        if load.any()
    )


def _surplus(mass: Any, cells: np.ndarray, volumes: np.ndarray) -> np.ndarray:
    """Return, per vertex, the volume of these cells around it that M does not account for.

    With a constant weight, M_ij = c·(volume around the edge ij) and M_ii = 2c·(volume around i).
    """
    corners = cells.shape[1]
    pairs = cells.repeat(corners, axis=1).ravel(), np.tile(cells, corners).ravel()
    around = scipy.sparse.csr_array((volumes.repeat(corners**2), pairs), shape=mass.shape)
    around.sum_duplicates()  # SciPy 1.13.0 does not do so by itself.
    ratios = (mass - scipy.sparse.diags_array(mass.diagonal() / 2)).multiply(around.power(-1))
    # Cells that are not observed lower a ratio, so the largest is c.
    c = ratios.max(axis=1).toarray().ravel()
    return around.diagonal() - np.divide(mass.diagonal(), 2 * c, out=np.zeros(len(c)), where=c > 0)


def observed(operators: Operators, theta: np.ndarray) -> Region:
    """Return what is observed, as read from the observation's mass matrix M.

    M couples two free vertices where an observed simplex holds both. It has no entries for Dirichlet
    vertices, so the cells that touch them are inferred.
    """
    points, cells = operators.mesh(theta)
    size = operators.space.unknowns
    mass = operators.observation(theta).copy()
    mass.resize((len(points), len(points)))

    def coupled(simplices: np.ndarray) -> np.ndarray:
        """Return, for each simplex, whether it has free vertices and M couples them all."""
        result = (simplices < size).any(axis=1)
        for i, j in itertools.combinations_with_replacement(simplices.T, 2):
            if len(i):
                result &= (mass[i, j] > 0) | (np.maximum(i, j) >= size)
        return result

    def vertices_of(chosen: np.ndarray) -> np.ndarray:
        """Return the mask of the vertices of the chosen cells."""
        return np.bincount(cells[chosen].ravel(), minlength=len(points)) > 0

    free = cells < size
    known = free.any(axis=1)
    volumes = simplex_volumes(points[cells])
    inside = coupled(cells)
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
    beside_observed = vertices_of(inside)[cells].any(axis=1)
    beside_unobserved = vertices_of(known & ~inside)[cells].any(axis=1)
    inside |= ~known & beside_observed & ~beside_unobserved
    outer, inner = facets(cells)
    sides = np.vstack([outer, inner[(inner < size).all(axis=1)]])
    apart_from_cells = ((sides < size) & ~vertices_of(inside)[sides]).any(axis=1)
    return Region(inside, sides[coupled(sides) & apart_from_cells])


def point_controls(operators: Operators) -> np.ndarray:
    """Return the vertices at which a control on `dP` acts, as [vertex, 1]."""
    supports = [channel.support().simplices for channel in operators.channels]
    return np.vstack([np.empty((0, 1), int), *(s for s in supports if s is not None and s.shape[1] == 1)])


def sensors(operators: Operators, theta: np.ndarray, region: Region) -> np.ndarray:
    """Return the vertices, as [vertex, 1], that M weighs on their own and that lie outside `region`."""
    mass = operators.observation(theta)
    alone = (mass.diagonal() > 0) & (mass.sum(axis=1) == mass.diagonal())
    covered = np.union1d(operators.space.mesh.cells[region.cells], region.facets)
    return np.setdiff1d(np.flatnonzero(alone), covered)[:, None]


def boundaries(operators: Operators) -> tuple[np.ndarray, np.ndarray]:
    """Return the Dirichlet facets, inner ones too, and the natural ones."""
    outer, inner = facets(operators.space.mesh.cells)
    fixed = (outer >= operators.space.unknowns).all(axis=1)
    within = (inner >= operators.space.unknowns).all(axis=1) & ~np.isin(inner, outer).all(axis=1)
    return np.vstack([outer[fixed], inner[within]]), outer[~fixed]
