"""A problem's space on a copy of its mesh with other vertex positions."""

import dolfinx
import numpy as np
import ufl

from rbocp.backend import compiled_object
from rbocp.errors import RbocpError
from rbocp.mesh.spaces import cell_dofs
from rbocp.parallel import collective


def moved_space(space: dolfinx.fem.FunctionSpace, positions: np.ndarray) -> dolfinx.fem.FunctionSpace:
    """Return `space` on a new mesh whose vertices lie at `positions`.

    `positions` has a row of coordinates for each place in a Function's array, owned and ghost. The new space
    shares the topology and the dofmap of the old one. So values carry over entry by entry, MeshTags hold on
    both meshes, and a measure carries over as `measure(domain=moved.mesh)`.

    This is collective. The new mesh has one communicator of its own, which DOLFINx frees with it.
    """
    with collective(space.mesh.comm):
        geometry = _moved_geometry(space, np.asarray(positions, float))
    joined = type(compiled_object(space.mesh))(
        space.mesh.comm, compiled_object(space.mesh.topology), compiled_object(geometry)
    )
    # A UFL domain points back to its mesh, so the new mesh needs one of its own.
    mesh = dolfinx.mesh.Mesh(joined, ufl.Mesh(space.mesh.ufl_domain().ufl_coordinate_element()))
    mesh.name = space.mesh.name
    # DOLFINx has no public way to build a space from an existing dofmap. A new one might be numbered anew.
    original = compiled_object(space)
    moved = type(original)(joined, original.element, original.dofmap)
    return dolfinx.fem.FunctionSpace(mesh, space.ufl_element(), moved)


def _moved_geometry(space: dolfinx.fem.FunctionSpace, positions: np.ndarray) -> dolfinx.mesh.Geometry:
    """Copy the geometry of the space's mesh, with each node at the position of its degree of freedom."""
    geometry = space.mesh.geometry
    index_map = space.dofmap.index_map
    expected = ((index_map.size_local + index_map.num_ghosts) * space.dofmap.index_map_bs, geometry.dim)
    if positions.shape != expected:
        raise RbocpError(
            f"expected positions of shape {expected}, a row for each owned and ghost degree of freedom, "
            f"got {positions.shape}"
        )
    # The geometry numbers its nodes in its own way, but within a cell both follow the order of the vertices.
    coordinates = geometry.x[:, : geometry.dim].copy()
    nodes = geometry.dofmaps[0]
    coordinates[nodes] = positions[cell_dofs(space)[:, : nodes.shape[1], 0]]
    return dolfinx.mesh.create_geometry(
        geometry.index_map(),
        geometry.dofmaps[0],
        geometry.cmaps[0],
        coordinates,
        geometry.input_global_indices,
    )
