"""Where a problem's controls and boundary conditions lie, read from its operators."""

from typing import NamedTuple

import numpy as np

from rbocp.control.rows import is_among
from rbocp.discrete.element import Element
from rbocp.discrete.operators import Operators
from rbocp.discrete.space import Space
from rbocp.plotting.entities import facet_element, facets_of, per_simplex

# An actuator's load below this share of its largest is round-off.
NO_LOAD = 1e-13


class Region(NamedTuple):
    """A part of the space's `mesh` of simplices."""

    cells: np.ndarray  # a mask of the mesh's cells
    facets: np.ndarray  # [facet, corner], as vertices of the mesh


def _point_loads(space: Space, load: np.ndarray) -> np.ndarray:
    """Return the size of an actuator's load at each point, summed over the components."""
    return load[space.point_dofs].sum(axis=1)


def _are_loaded(element: Element, entities: np.ndarray, loaded: np.ndarray) -> np.ndarray:
    """Tell which cells or facets [entity, point] of this element have all their points `loaded`.

    The corners of a quadratic element are not asked, since on a triangle their functions have the integral 0.
    """
    first = element.corners if entities.shape[1] > element.corners else 0
    return loaded[entities[:, first:]].all(axis=1)


def controlled(operators: Operators) -> Region:
    """Return where any control acts. An actuator acts on the cells or facets whose points it all loads."""
    space = operators.space
    cells = space.mesh.cells
    facet = facet_element(space.element)
    outer, inner = facets_of(space)
    inside = np.zeros(len(cells), bool)
    sides = [facet.simplices(outer[:0])]
    for simplices, loads in (channel.support() for channel in operators.channels):
        if simplices is not None and simplices.shape[1] == cells.shape[1]:
            inside |= is_among(cells, simplices)
        elif simplices is not None and simplices.shape[1] == cells.shape[1] - 1:
            sides.append(simplices)
        for load in () if loads is None else loads:
            loaded = _point_loads(space, load) > (0 if space.element.is_linear else NO_LOAD * load.max())
            covered = _are_loaded(space.element, space.cells, loaded)
            # Cells in corners have all their vertices on the boundary, yet a boundary form misses them.
            if np.isin(np.flatnonzero(loaded), outer).all() and not loaded.all():
                sides.append(facet.simplices(outer[_are_loaded(facet, outer, loaded)]))
            elif covered.any():
                inside |= per_simplex(space, covered)
            else:
                sides.append(facet.simplices(inner[_are_loaded(facet, inner, loaded)]))
    return Region(inside, np.concatenate(sides))


def actuator_marks(operators: Operators, points: np.ndarray) -> tuple[tuple[np.ndarray, str], ...]:
    """Return the centre of each actuator's load among `points`, with its name.

    The names are u₀, u₁, … and for a second set of actuators u′₀, u′₁, …
    """
    subscripts = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
    supports = [channel.support() for channel in operators.channels]
    return tuple(
        (
            np.average(points, axis=0, weights=_point_loads(operators.space, load)),
            "u" + "′" * group + str(index).translate(subscripts),
        )
        for group, loads in enumerate(support.loads for support in supports if support.loads is not None)
        for index, load in enumerate(loads)
        if load.any()
    )


def point_controls(operators: Operators) -> np.ndarray:
    """Return the vertices at which a control on `dP` acts, as [vertex, 1]."""
    supports = [channel.support().simplices for channel in operators.channels]
    return np.vstack([np.empty((0, 1), int), *(s for s in supports if s is not None and s.shape[1] == 1)])


def boundaries(space: Space) -> dict[tuple[int, ...], np.ndarray]:
    """Return facets of the space's `mesh`, by the components that have a Dirichlet condition on them.

    Those with none, under the key (), are the natural boundary. The others include inner facets.
    """
    facet = facet_element(space.element)
    outer, inner = facets_of(space)
    # An inner facet that joins points of the boundary has them fixed for other reasons.
    sides = np.vstack([outer, inner[~np.isin(inner, outer).all(axis=1)]])
    fixed = (space.point_dofs >= space.unknowns)[sides].all(axis=1)  # [facet, component]
    is_shown = fixed.any(axis=1) | (np.arange(len(sides)) < len(outer))
    return {
        tuple(np.flatnonzero(kind).tolist()): facet.simplices(sides[is_shown & (fixed == kind).all(axis=1)])
        for kind in np.unique(fixed[is_shown], axis=0)
    }
