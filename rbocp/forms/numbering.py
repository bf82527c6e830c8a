"""A numbering of points and dofs that does not depend on the partition, and gathering into it."""

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse
from dolfinx import fem, la

from rbocp.control.mesh import simplex_volumes
from rbocp.control.rows import inverse_of, row_order
from rbocp.discrete.element import Element
from rbocp.discrete.space import Space
from rbocp.errors import RbocpError
from rbocp.mesh.spaces import at_dofs, cell_dofs, element_of
from rbocp.sharing import joined


class _Sorted(NamedTuple):
    """The dofs of all ranks, once they are sorted."""

    order: np.ndarray  # per dof, its index in DOLFINx's global numbering
    of_global: np.ndarray  # the inverse of that
    points: np.ndarray
    point_dofs: np.ndarray
    dof_points: np.ndarray
    owners: np.ndarray
    size: int


def _sort_dofs(element: Element, pieces: list[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> _Sorted:
    """Sort the dofs, given each rank's keys and components of its own, and the global indices it fixes."""
    keys, components, fixed = map(np.concatenate, zip(*pieces, strict=True))
    is_fixed = np.zeros(len(keys), bool)
    is_fixed[fixed] = True
    by_point = np.lexsort((components, *keys.T[::-1]))  # The last key counts most.
    order = by_point[np.argsort(is_fixed[by_point], kind="stable")]
    of_global = inverse_of(order).astype(np.int32)
    by_point = (order if element.is_scalar_p1 else by_point).reshape(-1, element.components)
    point_dofs = of_global[by_point]
    return _Sorted(
        order=order,
        of_global=of_global,
        points=keys[by_point[:, 0], :-1],
        point_dofs=point_dofs,
        dof_points=(inverse_of(point_dofs.ravel()) // element.components).astype(np.int32),
        owners=np.arange(len(pieces)).repeat([len(piece[0]) for piece in pieces])[order],
        size=int((~is_fixed).sum()),
    )


def _whole_space(element: Element, dofs: _Sorted, pieces: list[np.ndarray]) -> Space:
    """Return the space with each rank's cells. Each point of a cell gets an equal share of its volume."""
    cells = element.canonical(np.concatenate(pieces))
    cells = cells[row_order(cells)]
    volumes = simplex_volumes(dofs.points[element.simplices(cells)])
    count = cells.shape[1]
    shares = volumes.reshape(len(cells), -1).sum(axis=1).repeat(count) / count
    lumped = np.bincount(cells.ravel(), shares)[dofs.dof_points[: dofs.size]]
    space = Space(element, dofs.points, cells, dofs.point_dofs, lumped)
    space.prepare()
    return space


class Numbering:
    """Sorts the element's points by their coordinates, and numbers the free dofs before the Dirichlet ones.

    A "point" or a "dof" in this package is such a number, as in `Space`. A "place" is DOLFINx's index into a
    Function's array on one rank. For scalar P1 the free points come first too, so that a point is its dof.
    `fixed` are this rank's Dirichlet places. The constructor and all methods that gather are collective.
    What they give is shared by the ranks of a node.

    Attributes
    ----------
    size, dofs : int
        The number of free dofs, and of all.
    points, point_dofs, cells : numpy.ndarray
        Those of the whole mesh, as in `Space`. The cells are in a canonical order, within and among them.
    discrete_space : Space
        The space as plain arrays.
    owners, dof_points, dof_components : numpy.ndarray
        The rank that owns each dof, its point, and its component.
    of_local : numpy.ndarray
        The dof at each of this rank's places. The first `owned_dofs` are its own, and the rest are ghosts.
    cell_points, cell_vertices : numpy.ndarray
        The points of each of this rank's cells in DOLFINx's order, and those at its corners. The first
        `owned_cells` are its own.
    """

    def __init__(self, space: fem.FunctionSpace, fixed: np.ndarray) -> None:
        self.space = space
        self.mesh = space.mesh
        self.comm = space.mesh.comm
        self.element = element = element_of(space)
        geometry = self.mesh.geometry
        index_map = space.dofmap.index_map
        self.block = space.dofmap.index_map_bs
        self.owned_dofs = index_map.size_local * self.block
        self.owned_cells = self.mesh.topology.index_map(self.mesh.topology.dim).size_local
        blocks = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
        global_places = self._unrolled(index_map.local_to_global(blocks)).ravel()
        places = cell_dofs(space)
        components = np.zeros(len(global_places), np.int32)
        components[places] = np.arange(element.components)
        # The vertices' indices in the input break ties between the two sides of a crack. Unlike the indices
        # themselves, these powers of them have different means on different edges.
        at_nodes = np.column_stack(
            [geometry.x[:, : geometry.dim], geometry.input_global_indices ** (1 / np.pi)]
        )
        owned = slice(self.owned_dofs)
        piece = at_dofs(space, at_nodes)[owned], components[owned], global_places[fixed]
        dofs = joined(self.comm, piece, partial(_sort_dofs, element))
        self._order, self._of_global = dofs.order, dofs.of_global
        self.points, self.point_dofs, self.dof_points = dofs.points, dofs.point_dofs, dofs.dof_points
        self.owners = dofs.owners
        self.of_local = dofs.of_global[global_places]
        self.dofs = len(dofs.order)
        self.size = dofs.size
        if not self.size:
            raise RbocpError(
                "every vertex has a Dirichlet condition, so there is nothing to solve; refine the mesh"
            )

        self.cell_points = self.dof_points[self.of_local[places[:, :, 0]]]
        self.cell_vertices = self.cell_points[:, : element.corners]
        own_cells = self.cell_points[: self.owned_cells]
        self.discrete_space = joined(
            self.comm, own_cells, partial(_whole_space, element, dofs), (element, dofs)
        )
        self.cells = self.discrete_space.cells
        self.dof_components = self.discrete_space.dof_components

    def beside(self, dofs: np.ndarray, components: np.ndarray | int) -> np.ndarray:
        """Return the dofs of these components at the points of some dofs."""
        return self.point_dofs[self.dof_points[dofs], components] if self.element.shape else dofs

    def function(self, values: np.ndarray) -> fem.Function:
        """Return the Function with these values at all dofs."""
        function = fem.Function(self.space)
        function.x.array[:] = values[self.of_local]
        return function

    def _unrolled(self, blocks: np.ndarray) -> np.ndarray:
        """Return the places in each of DOLFINx's blocks, as [block, place]."""
        return blocks[:, None] * self.block + np.arange(self.block)

    def gather(self, local: np.ndarray) -> np.ndarray:
        """Return the ranks' arrays, joined in the order of the ranks, on every rank."""
        return joined(self.comm, local, np.concatenate)

    def vector(self, values: np.ndarray) -> np.ndarray:
        """Return the values at all dofs, from each rank's values at its places. Ghosts are not read."""
        return joined(self.comm, values[: self.owned_dofs], self.whole_vector)

    def whole_vector(self, pieces: list[np.ndarray]) -> np.ndarray:
        """Return the values at all dofs, from those that each rank owns."""
        return np.concatenate(pieces)[self._order]

    def own_rows(self, matrix: la.MatrixCSR) -> scipy.sparse.csr_array:
        """Return this rank's rows of a DOLFINx matrix, without zeros, and with sorted dofs as columns."""
        size = self.block
        indptr = matrix.indptr[: self.owned_dofs // size + 1]
        data = matrix.data[: indptr[-1] * size**2].reshape(-1, size, size)
        blocks, i, j = np.nonzero(data)
        rows = np.repeat(np.arange(len(indptr) - 1, dtype=np.int32), np.diff(indptr))[blocks]
        columns = matrix.index_map(1).local_to_global(matrix.indices[blocks])
        places = (rows * size + i).astype(np.int32), self._of_global[columns * size + j]
        return scipy.sparse.coo_array(
            (data[blocks, i, j], places), shape=(self.owned_dofs, self.dofs)
        ).tocsr()

    def whole_matrix(self, pieces: list[scipy.sparse.csr_array]) -> scipy.sparse.csr_array:
        """Return a matrix on all dofs, from each rank's `own_rows`."""
        return scipy.sparse.vstack(pieces, format="csr")[self._order]
