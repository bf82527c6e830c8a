"""Where a problem's state is observed, inferred from the matrix M of the cost's term ½ yᵀM y.

M couples two unknowns only where an observed cell or facet holds both. It has no entries for Dirichlet
values, so what touches those is inferred from its surroundings. Each component is looked at alone.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from rbocp.control.mesh import Mesh, simplex_volumes
from rbocp.control.rows import is_among
from rbocp.discrete.element import Element
from rbocp.discrete.operators import Operators
from rbocp.discrete.space import Space
from rbocp.plotting.entities import facet_element, facets_of, facets_of_cells, per_simplex
from rbocp.plotting.supports import Region

# An entry of M is round-off below this share of √(M_ii M_jj), and M_ii below its square times the largest.
ROUNDOFF = 1e-13


class _Component(NamedTuple):
    """What M says of one component of the state."""

    mass: Any  # its block of M as [point, point], with zeros for Dirichlet values
    free: np.ndarray  # per point, whether the component has no Dirichlet condition there

    def couples(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Tell for pairs of points whether M has an entry for them."""
        return self.mass[first, second] != 0 if len(first) else np.zeros(0, bool)

    def points_of(self, entities: np.ndarray) -> np.ndarray:
        """Return the mask of the points of these cells or facets."""
        return np.bincount(entities.ravel(), minlength=len(self.free)) > 0

    def has_whole_rows(self, ratio: float) -> np.ndarray:
        """Tell which rows sum to this multiple of their diagonal entry."""
        return np.isclose(self.mass.sum(axis=1), ratio * self.mass.diagonal(), rtol=1e-9, atol=0)

    def with_fixed_cells(self, cells: np.ndarray, inside: np.ndarray) -> np.ndarray:
        """Add to a mask of cells those with no free point, if all their other neighbours are `inside`."""
        known = self.free[cells].any(axis=1)
        beside_observed = self.points_of(cells[inside])[cells].any(axis=1)
        beside_unobserved = self.points_of(cells[known & ~inside])[cells].any(axis=1)
        return inside | (~known & beside_observed & ~beside_unobserved)


def _components(operators: Operators, theta: np.ndarray) -> Iterator[_Component]:
    """Yield each component that is observed anywhere."""
    space = operators.space
    whole = operators.observation(theta).copy()
    whole.resize((space.dofs, space.dofs))
    diagonal = whole.diagonal()
    for dofs in space.point_dofs.T:
        block = whole[dofs][:, dofs].tocoo()
        roots = np.sqrt(diagonal[dofs].clip(0))
        seen = roots > ROUNDOFF * roots.max()
        kept = np.abs(block.data) > ROUNDOFF * roots[block.row] * roots[block.col]
        kept &= seen[block.row] & seen[block.col]
        if kept.any():
            entries = (block.data[kept], (block.row[kept], block.col[kept]))
            yield _Component(scipy.sparse.csr_array(entries, shape=block.shape), dofs < space.unknowns)


def observed(operators: Operators, theta: np.ndarray) -> Region:
    """Return the cells on which any component is observed, and the observed facets apart from those."""
    space = operators.space
    facet = facet_element(space.element)
    outer, inner = facets_of(space)
    inside = np.zeros(len(space.cells), bool)
    sides = [outer[:0]]
    for component in _components(operators, theta):
        if space.element.is_linear:
            cells, facets = _on_linear_elements(component, operators.mesh(theta), outer, inner)
        else:
            cells, facets = _on_other_elements(component, space, outer, inner)
        inside |= cells
        sides.append(facets[~is_among(facets, np.vstack(sides))])
    return Region(per_simplex(space, inside), facet.simplices(np.vstack(sides)))


def sensors(operators: Operators, theta: np.ndarray, region: Region) -> np.ndarray:
    """Return the vertices, as [vertex, 1], that M weighs on their own and that lie outside `region`."""
    cells = operators.space.mesh.cells
    alone = np.zeros(len(operators.space.points), bool)
    for mass, _ in _components(operators, theta):
        alone |= (mass.diagonal() > 0) & (np.diff(mass.indptr) == 1)
    vertices = np.intersect1d(np.flatnonzero(alone), cells)
    return np.setdiff1d(vertices, np.union1d(cells[region.cells], region.facets))[:, None]


def _on_linear_elements(
    component: _Component, mesh: Mesh, outer: np.ndarray, inner: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return for P1 the mask of the observed cells, and the observed ones among `outer` and `inner` facets.

    Where values are observed, M couples all vertices of a simplex. Where derivatives are, some of its entries
    are negative, and others may vanish.
    """
    points, cells = mesh
    mass, is_free = component
    differentiated = mass.min(axis=1).toarray().ravel() < 0

    def coupled(simplices: np.ndarray) -> np.ndarray:
        """Return, for each simplex, whether it has free vertices and M couples them all."""
        result = is_free[simplices].any(axis=1)
        for i, j in itertools.combinations_with_replacement(simplices.T, 2):
            result &= (
                component.couples(i, j) | ~(is_free[i] & is_free[j]) | differentiated[[i, j]].all(axis=0)
            )
        return result

    free = is_free[cells]
    known = free.any(axis=1)
    volumes = simplex_volumes(points[cells])
    inside = coupled(cells)
    if not inside[known].all():
        inside &= component.points_of(cells[inside & free.all(axis=1)])[cells].any(axis=1)
    # A full row sums to (1 + d/2) M_ii, so one that does has no observed Dirichlet neighbour.
    whole = component.has_whole_rows((1 + cells.shape[1]) / 2)
    inside &= free.all(axis=1) | ~(whole[cells] & free).any(axis=1)
    # Where the region's rim meets the Dirichlet boundary, the volumes decide.
    while True:
        rim = inside & (component.points_of(cells[known & ~inside])[cells] & ~free).any(axis=1)
        surplus = np.where(differentiated, 0.0, _surplus(mass, cells[inside], volumes[inside]))
        dropped = rim & ((surplus[cells] > volumes[:, None] / 2) | ~free).all(axis=1)
        if not dropped.any():
            break
        inside &= ~dropped
    inside = component.with_fixed_cells(cells, inside)
    sides = np.vstack([outer, inner[is_free[inner].all(axis=1)]])
    apart_from_cells = (is_free & ~component.points_of(cells[inside]))[sides].any(axis=1)
    return inside, sides[coupled(sides) & apart_from_cells]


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


def _on_other_elements(
    component: _Component, space: Space, outer: np.ndarray, inner: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return what `_on_linear_elements` does, for degree 2 and for boxes.

    Their cells have pairs of points that no neighbour shares. Only if a Dirichlet condition hides all those,
    a cell or facet counts as observed because all its free points are.
    """
    element = space.element
    cells = space.cells
    free = component.free
    seen = component.mass.diagonal() > 0

    def all_seen(entities: np.ndarray) -> np.ndarray:
        """Tell which entities have free points, all of which are observed."""
        return free[entities].any(axis=1) & (seen | ~free)[entities].all(axis=1)

    inside, decided = _coupled_within(component, element, cells)
    guessed = ~decided & all_seen(cells)
    if element.degree == 1:
        # On parallelograms a full row sums to (3/2)ᵈ M_ii, and then it has no observed Dirichlet neighbour.
        guessed &= ~(component.has_whole_rows(1.5**element.dimension) & free)[cells].any(axis=1)
    inside = component.with_fixed_cells(cells, inside | guessed)

    sides = np.vstack([outer, inner])
    found, decided = _coupled_within(component, facet_element(element), sides)
    apart_from_cells = (free & ~component.points_of(cells[inside]))[sides].any(axis=1)
    found |= ~decided & all_seen(sides) & apart_from_cells & (np.arange(len(sides)) < len(outer))
    return inside, sides[found & ~is_among(sides, facets_of_cells(element, cells[inside]))]


def _coupled_within(
    component: _Component, element: Element, entities: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Look at the pairs of points of cells or facets [entity, point] whose middle is not on their rim.

    Return per entity whether M couples such a pair, and whether any is free, so that M could do so.
    """
    coupled = np.zeros(len(entities), bool)
    decided = np.zeros(len(entities), bool)
    for i, j in itertools.combinations_with_replacement(range(len(element.points)), 2):
        if (element.geometry().basis(element.points[[i, j]].mean(axis=0)) > 0).all():
            coupled |= component.couples(entities[:, i], entities[:, j])
            decided |= component.free[entities[:, [i, j]]].all(axis=1)
    return coupled, decided
