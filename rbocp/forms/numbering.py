"""A numbering of points and dofs that does not depend on the partition, and gathering into it."""

from functools import cached_property

import numpy as np
import scipy.sparse
from dolfinx import fem, la

from rbocp.control.mesh import simplex_volumes
from rbocp.discrete.space import Space
from rbocp.errors import RbocpError
from rbocp.mesh.spaces import at_dofs, cell_dofs, element_of
from rbocp.parallel import from_all


class Numbering:
    """Sorts the element's points by their coordinates, and numbers the free dofs before the Dirichlet ones.

    A "point" or a "dof" in this package is such a number, as in `Space`. A "place" is DOLFINx's index into a
    Function's array on one rank. For scalar P1 the free points come first too, so that a point is its dof.
    `fixed` are this rank's Dirichlet places. The constructor and all methods that gather are collective.

    Attributes
    ----------
    size, dofs : int
        The number of free dofs, and of all.
    points, point_dofs, cells : numpy.ndarray
        Those of the whole mesh, as in `Space`. The cells are in a canonical order, within and among them.
    owners : numpy.ndarray
        The rank that owns each dof.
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
        keys = self.gather(at_dofs(space, at_nodes)[: self.owned_dofs])
        is_fixed = np.isin(np.arange(len(keys)), self.gather(global_places[fixed]))

        # The last key counts most.
        by_point = np.lexsort((self.gather(components[: self.owned_dofs]), *keys.T[::-1]))
        self._order = by_point[np.argsort(is_fixed[by_point], kind="stable")]
        self._of_global = np.argsort(self._order).astype(np.int32)
        by_point = (self._order if element.is_scalar_p1 else by_point).reshape(-1, element.components)
        self.of_local = self._of_global[global_places]
        self.points = keys[by_point[:, 0], :-1]
        self.point_dofs = self._of_global[by_point]
        self.owners = self.vector(np.full(self.owned_dofs, self.comm.rank))
        self.dofs = len(keys)
        self.size = int((~is_fixed).sum())
        if not self.size:
            raise RbocpError(
                "every vertex has a Dirichlet condition, so there is nothing to solve; refine the mesh"
            )

        self.cell_points = self.dof_points[self.of_local[places[:, :, 0]]]
        self.cell_vertices = self.cell_points[:, : element.corners]
        cells = element.canonical(self.gather(self.cell_points[: self.owned_cells]))
        self.cells = cells[np.lexsort(cells.T[::-1])]

    @cached_property
    def dof_points(self) -> np.ndarray:
        """The point of each dof."""
        return (self.point_dofs.argsort(axis=None) // self.element.components).astype(np.int32)

    @cached_property
    def dof_components(self) -> np.ndarray:
        """The component of each dof."""
        return self.discrete_space.dof_components

    def beside(self, dofs: np.ndarray, components: np.ndarray | int) -> np.ndarray:
        """Return the dofs of these components at the points of some dofs."""
        return self.point_dofs[self.dof_points[dofs], components] if self.element.shape else dofs

    @cached_property
    def discrete_space(self) -> Space:
        """The space as plain arrays. Each point of a cell gets an equal share of its volume."""
        volumes = simplex_volumes(self.points[self.element.simplices(self.cells)])
        count = self.cells.shape[1]
        shares = volumes.reshape(len(self.cells), -1).sum(axis=1).repeat(count) / count
        lumped = np.bincount(self.cells.ravel(), shares)[self.dof_points[: self.size]]
        return Space(self.element, self.points, self.cells, self.point_dofs, lumped)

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
        return np.concatenate(from_all(self.comm, local)) if self.comm.size > 1 else np.asarray(local)

    def vector(self, values: np.ndarray) -> np.ndarray:
        """Return the values at all dofs, from each rank's values at its places. Ghosts are not read."""
        return self.gather(values[: self.owned_dofs])[self._order]

    def matrix(self, matrix: la.MatrixCSR) -> scipy.sparse.csr_array:
        """Return a distributed DOLFINx matrix as a whole, without its zeros and with sorted indices."""
        size = self.block
        indptr = matrix.indptr[: self.owned_dofs // size + 1]
        data = matrix.data[: indptr[-1] * size**2].reshape(-1, size, size)
        blocks, i, j = np.nonzero(data)
        rows = np.repeat(np.arange(len(indptr) - 1, dtype=np.int32), np.diff(indptr))[blocks]
        columns = matrix.index_map(1).local_to_global(matrix.indices[blocks])
        places = self.of_local[rows * size + i], self._of_global[columns * size + j]
        entries = self.gather(data[blocks, i, j]), tuple(map(self.gather, places))
        return scipy.sparse.coo_array(entries, shape=(self.dofs,) * 2).tocsr()
