"""Which DOLFINx spaces rbocp takes, and how their degrees of freedom sit on the cells."""

from typing import Any

import basix
import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from rbocp.backend import compiled_object
from rbocp.discrete.element import Element
from rbocp.errors import RbocpError

_SIMPLICES = ("interval", "triangle", "tetrahedron")
_BOXES = ("quadrilateral", "hexahedron")
_TAKEN = 'rbocp takes continuous Lagrange elements of degree 1 or 2, such as ("P", 2) or ("P", 1, (3,))'


def check_cells(mesh: dolfinx.mesh.Mesh, name: str) -> None:
    """Raise unless a mesh has one kind of cell that rbocp knows. Messages call it `name`."""
    kinds = [kind.name for kind in compiled_object(mesh.topology).cell_types]
    if len(kinds) > 1 or kinds[0] not in (*_SIMPLICES, *_BOXES):
        raise RbocpError(
            f"{name} has {' and '.join(kinds)} cells; rbocp needs one kind of cell: intervals, triangles, "
            "quadrilaterals, tetrahedra or hexahedra"
        )


def create_space(mesh: dolfinx.mesh.Mesh, element: Any) -> fem.FunctionSpace:
    """Return the space of a user's element, or raise if there is none or rbocp does not take it."""
    try:
        space = fem.functionspace(mesh, element)
    except Exception as error:
        raise RbocpError(
            f"DOLFINx knows no element {element!r:.80} on this mesh ({error}); {_TAKEN}"
        ) from error
    element_of(space)
    return space


def element_of(space: fem.FunctionSpace) -> Element:
    """Return the element of a space, or raise with the reason why rbocp does not take it."""
    given = space.ufl_element()
    parts = given.sub_elements or [given]
    if given.is_mixed and any(part != parts[0] or part.reference_value_shape for part in parts):
        raise RbocpError(
            "the state has a mixed element of different parts, as a saddle-point system such as Stokes has. "
            "The form of such a system is not coercive, and all of rbocp's bounds rest on coercivity. For "
            'coupled fields whose form is coercive, give them one element, such as ("P", 1, (3,))'
        )
    part = parts[0]
    if part.sobolev_space in (ufl.HCurl, ufl.HDiv):
        kind = "H(curl)" if part.sobolev_space == ufl.HCurl else "H(div)"
        reason = f"is an {kind} element, whose degrees of freedom are no values at points"
    elif part.discontinuous or part.family_name == "CR":
        reason = "is discontinuous, so it lies outside H¹, where rbocp's norms and bounds live"
    elif part.family_name != "P" or part.element_family != basix.ElementFamily.P:
        reason = "is no Lagrange element"
    elif part.degree > 2:
        reason = (
            f"has the degree {part.degree}, and a control that is cut into affine pieces gains nothing by it"
        )
    elif len(given.reference_value_shape) > 1:
        reason = "has tensors as values; list their entries in a vector"
    else:
        topology = space.mesh.topology
        element = Element(
            topology.dim, part.degree, topology.cell_name() in _BOXES, given.reference_value_shape
        )
        lagrange = part.basix_element
        if lagrange.interpolation_is_identity and np.allclose(lagrange.points, element.points):
            return element
        reason = (
            "is a variant whose degrees of freedom are not the values at the usual points, in their order"
        )
    raise RbocpError(f"the element {part.family_name} {part.degree} of the state {reason}. {_TAKEN}")


def check_space(space: fem.FunctionSpace) -> None:
    """Raise unless rbocp takes a space and its mesh."""
    mesh = space.mesh
    check_cells(mesh, "the mesh")
    if mesh.geometry.dofmaps[0].shape[1] != element_of(space).corners:
        raise RbocpError(
            "rbocp needs cells with straight edges, but this mesh has curved, higher-order cells"
        )
    if mesh.geometry.x.dtype != np.float64:
        raise RbocpError(f"rbocp needs a mesh in double precision, got {mesh.geometry.x.dtype}")


def fixed_places(space: fem.FunctionSpace, bcs: list[fem.DirichletBC]) -> np.ndarray:
    """Return the places in a Function's array that conditions fix, or raise if one has another space."""
    for bc in bcs:
        own = bc.function_space
        path = own.component()
        is_part = len(path) == 1 and path[0] < space.num_sub_spaces
        expected = compiled_object(space.sub(path[0]) if is_part else space)
        if (
            own.mesh is not expected.mesh
            or own.element.signature != expected.element.signature
            or not np.array_equal(own.dofmap.map(), expected.dofmap.map())
        ):
            raise RbocpError("a Dirichlet condition belongs to another space than the form a")
    return np.concatenate([np.zeros(0, np.int32), *(bc.dof_indices()[0] for bc in bcs)])


def cell_dofs(space: fem.FunctionSpace) -> np.ndarray:
    """Return the places in a Function's array for each of this rank's cells, as [cell, point, component]."""
    element = element_of(space)
    dofs = space.dofmap.list
    if space.ufl_element().is_mixed:
        return dofs.reshape(len(dofs), element.components, len(element.supports)).transpose(0, 2, 1)
    return dofs[:, :, None] * element.components + np.arange(element.components, dtype=np.int32)


def at_dofs(space: fem.FunctionSpace, at_nodes: np.ndarray) -> np.ndarray:
    """Return for each place in a Function's array the mean of a value at the vertices around its point.

    `at_nodes` has a row for each node of the mesh's geometry. For its coordinates, the result has no other
    round-off than that of the mean, and is the same from every cell and rank. Tabulated coordinates are not.
    """
    dofs = cell_dofs(space)
    nodes = space.mesh.geometry.dofmaps[0]
    index_map = space.dofmap.index_map
    count = (index_map.size_local + index_map.num_ghosts) * space.dofmap.index_map_bs
    result = np.zeros((count, at_nodes.shape[1]))
    for point, corners in enumerate(element_of(space).supports):
        values = at_nodes[nodes[:, corners]]
        result[dofs[:, point]] = (np.sort(values, axis=1) if len(corners) > 2 else values).mean(1)[:, None]
    return result
