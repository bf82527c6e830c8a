"""A numbering of the vertices that does not depend on the partition, and gathering into it."""

import numpy as np
import scipy.sparse
from dolfinx import fem, la

from rbocp.errors import RbocpError
from rbocp.parallel import from_all


class Numbering:
    """Numbers the free vertices first and then the Dirichlet vertices, each sorted by their coordinates.

    A "vertex" in this package is such a number, and a "dof" is DOLFINx's index on one rank. `fixed` are this
    rank's Dirichlet dofs. The constructor and all methods are collective.

    Attributes
    ----------
    size : int
        The number of free vertices.
    points, owners : numpy.ndarray
        The coordinates of each vertex of the whole mesh, and the rank that owns it.
    cells : numpy.ndarray
        The vertices of each cell of the whole mesh, sorted within and among the cells.
    of_local : numpy.ndarray
        The vertex of each of this rank's dofs. The first `owned_dofs` are its own, and the rest are ghosts.
    cell_vertices : numpy.ndarray
        The vertices of each of this rank's cells, in DOLFINx's order. The first `owned_cells` are its own.
    """

    def __init__(self, space: fem.FunctionSpace, fixed: np.ndarray) -> None:
        self.space = space
        self.mesh = space.mesh
        self.comm = space.mesh.comm
        geometry = self.mesh.geometry
        index_map = space.dofmap.index_map
        self.owned_dofs = index_map.size_local
        self.owned_cells = self.mesh.topology.index_map(self.mesh.topology.dim).size_local
        global_dofs = index_map.local_to_global(
            np.arange(self.owned_dofs + index_map.num_ghosts, dtype=np.int32)
        )
        # The geometry numbers its nodes in its own way, but within a cell both follow the vertices.
        nodes = np.zeros(len(global_dofs), np.int64)
        nodes[space.dofmap.list] = geometry.dofmaps[0]
        nodes = nodes[: self.owned_dofs]

        points = self.gather(geometry.x[nodes, : geometry.dim])
        is_fixed = np.isin(np.arange(len(points)), self.gather(global_dofs[fixed]))
        # The last key counts most. The index in the input breaks ties between the two sides of a crack.
        self._order = np.lexsort(
            (self.gather(geometry.input_global_indices[nodes]), *points.T[::-1], is_fixed)
        )
        self._of_global = np.argsort(self._order).astype(np.int32)
        self.of_local = self._of_global[global_dofs]
        self.points = points[self._order]
        self.owners = self.vector(np.full(self.owned_dofs, self.comm.rank))
        self.size = int((~is_fixed).sum())
        if not self.size:
            raise RbocpError(
                "every vertex has a Dirichlet condition, so there is nothing to solve; refine the mesh"
            )

        self.cell_vertices = self.of_local[space.dofmap.list]
        cells = np.sort(self.gather(self.cell_vertices[: self.owned_cells]), axis=1)
        self.cells = cells[np.lexsort(cells.T[::-1])]

    def gather(self, local: np.ndarray) -> np.ndarray:
        """Return the ranks' arrays, joined in the order of the ranks, on every rank."""
        return np.concatenate(from_all(self.comm, local)) if self.comm.size > 1 else np.asarray(local)

    def vector(self, values: np.ndarray) -> np.ndarray:
        """Return the values at all vertices, from each rank's values at its dofs. Ghosts are not read."""
        return self.gather(values[: self.owned_dofs])[self._order]

    def matrix(self, matrix: la.MatrixCSR) -> scipy.sparse.csr_array:
        """Return a distributed DOLFINx matrix as a whole, without its zeros and with sorted indices."""
        indptr = matrix.indptr[: self.owned_dofs + 1]
        data = matrix.data[: indptr[-1]]
        kept = data != 0
        rows = np.repeat(self.of_local[: self.owned_dofs], np.diff(indptr))[kept]
        columns = self._of_global[matrix.index_map(1).local_to_global(matrix.indices[: indptr[-1]][kept])]
        entries = self.gather(data[kept]), (self.gather(rows), self.gather(columns))
        return scipy.sparse.coo_array(entries, shape=(len(self.points),) * 2).tocsr()
