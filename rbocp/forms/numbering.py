"""A numbering of the vertices that does not depend on the partition, and gathering into it."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from rbocp.errors import RbocpError
from rbocp.parallel import from_all


def check_space(space: Any) -> None:
    mesh, element = space.mesh, space.ufl_element()
    cell = mesh.topology.cell_name()
    linear = element.embedded_superdegree == 1 and not element.discontinuous and element.family_name == "P"
    if (
        element.is_mixed
        or not linear
        or element.reference_value_shape
        or cell not in ("interval", "triangle", "tetrahedron")
    ):
        raise RbocpError(
            "rbocp needs the scalar, continuous P1 space on simplices (intervals, triangles or tetrahedra), "
            f'functionspace(mesh, ("Lagrange", 1)); got {element} on {cell} cells'
        )
    if mesh.geometry.dofmaps[0].shape[1] != mesh.topology.dim + 1:
        raise RbocpError("rbocp needs P1 on straight simplices, but this mesh has curved, higher-order cells")
    if mesh.geometry.x.dtype != np.float64:
        raise RbocpError(f"rbocp needs a mesh in double precision, got {mesh.geometry.x.dtype}")


class Numbering:
    """Free vertices first and then Dirichlet vertices, each sorted by their coordinates."""

    def __init__(self, space: Any, fixed: np.ndarray) -> None:
        """`fixed` are this rank's Dirichlet dofs."""
        self.space, self.mesh, self.comm = space, space.mesh, space.mesh.comm
        geometry, index_map, self.cell_dofs = self.mesh.geometry, space.dofmap.index_map, space.dofmap.list
        self.owned = index_map.size_local
        everywhere = index_map.local_to_global(np.arange(self.owned + index_map.num_ghosts, dtype=np.int32))
        nodes = np.zeros(len(everywhere), np.int64)
        nodes[self.cell_dofs] = geometry.dofmaps[0]
        nodes = nodes[: self.owned]

        points = self.gather(geometry.x[nodes, : geometry.dim])
        is_fixed = np.zeros(len(points), bool)
        is_fixed[self.gather(everywhere[fixed])] = True
        # The index in the input breaks ties between the two sides of a crack.
        order = np.lexsort((self.gather(geometry.input_global_indices[nodes]), *points.T[::-1], is_fixed))
        self.of_global = np.argsort(order).astype(np.int32)
        self.of_local = self.of_global[everywhere]
        self.points, self.size = points[order], int((~is_fixed).sum())
        self.owners = self.gather(np.full(self.owned, self.comm.rank))[order]
        if not self.size:
            raise RbocpError(
                "every vertex has a Dirichlet condition, so there is nothing to solve; refine the mesh"
            )

        self.owned_cells = self.mesh.topology.index_map(self.mesh.topology.dim).size_local
        cells = np.sort(self.gather(self.of_local[self.cell_dofs[: self.owned_cells]]), axis=1)
        self.cells = cells[np.lexsort(cells.T[::-1])]

    def gather(self, local: np.ndarray) -> np.ndarray:
        """The ranks' arrays, joined in the order of the ranks, on every rank."""
        return np.concatenate(from_all(self.comm, local)) if self.comm.size > 1 else np.asarray(local)

    def vector(self, owned: np.ndarray) -> np.ndarray:
        result = np.empty(len(self.points))
        result[self.of_global] = self.gather(owned)
        return result

    def matrix(self, matrix: Any) -> scipy.sparse.csr_array:
        """From a distributed DOLFINx matrix."""
        indptr = matrix.indptr[: self.owned + 1]
        data = matrix.data[: indptr[-1]]
        kept = data != 0
        rows = np.repeat(self.of_local[: self.owned], np.diff(indptr))[kept]
        columns = matrix.index_map(1).local_to_global(matrix.indices[: indptr[-1]][kept])
        places = self.gather(rows), self.of_global[self.gather(columns)]
        result = scipy.sparse.csr_array((self.gather(data[kept]), places), shape=(len(self.points),) * 2)
        result.sort_indices()
        return result
