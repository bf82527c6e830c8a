"""From a file's contents to a checked mesh: one shape, each cell once, no unused nodes, its own dimension."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from rbocp.control.rows import find_rows, multiplicities, row_ids
from rbocp.errors import RbocpError
from rbocp.mesh.contents import Contents, Elements, Label
from rbocp.mesh.coordinates import count_hanging, count_twins, own_axes
from rbocp.mesh.flat_face import flat_face_warnings
from rbocp.mesh.jacobians import check_jacobians
from rbocp.mesh.shapes import BOX_FACES, SUPPORTED, Shape, family


@dataclass(frozen=True)
class CheckedMesh:
    """A mesh in plain arrays, with the vertices of each cell in the order of Basix.

    `groups[dim]` holds the groups of one dimension. A group of cells has their indices, and any other group
    has sorted rows of vertices.
    """

    shape: Shape
    points: np.ndarray
    cells: np.ndarray
    groups: list[dict[Label, np.ndarray]]
    warnings: list[str]


def checked_mesh(contents: Contents, name: str) -> CheckedMesh:
    """Return the mesh of the elements of highest dimension. Warnings are phrases that follow `name`."""
    dim = max((block.dim for block in contents.elements if len(block.nodes)), default=0)
    if dim == 0:
        raise RbocpError(f"{name} has no cells; in Gmsh, put the surfaces or volumes in a physical group")
    blocks = [block for block in contents.elements if block.dim == dim and len(block.nodes)]
    shape = _common_shape(blocks, name)
    if any(block.nodes.shape[1] > shape.corner_count for block in blocks):
        contents.warnings.append("has cells of second or higher order; only their corner vertices are used")

    cells = _distinct_cells(blocks, len(contents.points), name)
    used = np.unique(cells)
    # The extra last entry takes the index -1, a missing node, to itself.
    vertex_of_node = np.full(len(contents.points) + 1, -1, dtype=np.int64)
    vertex_of_node[used] = np.arange(len(used))
    cells = vertex_of_node[cells]

    points = contents.points[used].astype(float)
    axes = own_axes(points, cells, shape, name)
    points = np.ascontiguousarray(points[:, axes])
    check_jacobians(points, cells, shape, name)
    contents.warnings += flat_face_warnings(contents, used, axes)
    _check_joints(points, cells, shape, name, contents.warnings)

    members = _members(contents, blocks, shape, vertex_of_node)
    groups = [_locate(members[each], each, cells, shape, contents) for each in range(dim + 1)]
    return CheckedMesh(shape, points, shape.switch_order(cells), groups, contents.warnings)


def _distinct_cells(blocks: list[Elements], node_count: int, name: str) -> np.ndarray:
    """Return the corners of each cell once, in the file's order. Gmsh 2.2 repeats a cell for each group."""
    cells = np.vstack([block.corners for block in blocks]).astype(np.int64)
    if cells.min() < 0 or cells.max() >= node_count:
        raise RbocpError(f"{name} is damaged: a cell uses a node that the file does not have")
    _, first = np.unique(row_ids(np.sort(cells, axis=1)), return_index=True)
    return cells[np.sort(first)]


def _check_joints(
    points: np.ndarray, cells: np.ndarray, shape: Shape, name: str, warnings: list[str]
) -> None:
    """Raise if more than two cells share a facet, and warn if parts touch without sharing their vertices."""
    facets = shape.faces(cells, shape.dim - 1)
    sides = multiplicities(facets)
    if sides.max() > 2:
        raise RbocpError(f"{name} has a facet in more than two cells, so some of its cells overlap")
    if twins := count_twins(points, np.unique(facets[sides == 1]), cells):
        warnings.append(
            f"has {twins} vertices that lie on others, so its parts are not joined there; "
            "in Gmsh, join them with Coherence or BooleanFragments"
        )
    if shape.is_box and (hanging := count_hanging(points, _outer_edges(cells, shape, sides == 1))):
        warnings.append(
            f"has at least {hanging} hanging vertices, which lie inside an edge of another cell, so its "
            "cells are not joined there; use a conforming mesh, in which neighbours share a whole facet"
        )


def _outer_edges(cells: np.ndarray, shape: Shape, is_outer: np.ndarray) -> np.ndarray:
    """Return each edge of the boundary of a mesh of boxes once. `is_outer` marks the rows of its facets."""
    cell, side = np.nonzero(is_outer.reshape(len(cells), -1))
    corners = np.array(BOX_FACES[shape.dim, shape.dim - 1])
    edges = shape.face_shape(shape.dim - 1).faces(cells[cell[:, None], corners[side]], 1)
    return edges[np.unique(row_ids(edges), return_index=True)[1]]


def _members(
    contents: Contents, cells: list[Elements], shape: Shape, vertex_of_node: np.ndarray
) -> list[dict[Label, np.ndarray]]:
    """Return for each dimension the sorted corners of each group's elements, in the mesh's numbering.

    `vertex_of_node` gives that numbering, with -1 for the file's nodes that the mesh does not keep.
    """
    # A node set also lists the nodes on the edges of second-order cells, which the mesh does not keep.
    is_midnode = np.zeros(len(vertex_of_node), dtype=bool)
    for block in cells:
        is_midnode[block.nodes[:, shape.corner_count :].clip(max=len(vertex_of_node) - 1)] = True
    is_midnode &= vertex_of_node < 0
    is_midnode[-1] = False

    parts: list[dict[Label, list[np.ndarray]]] = [defaultdict(list) for _ in range(4)]
    for label, block in contents.tagged:
        if not len(block.nodes) or block.dim > shape.dim:
            continue
        corners = block.corners.astype(np.int64).clip(-1, len(vertex_of_node) - 1)
        face = shape.face_shape(block.dim)
        if block.shape != face or corners.shape[1] < face.corner_count:
            # Elements of another shape, such as triangles among hexahedra, are no entities of the mesh.
            corners = np.full((len(corners), face.corner_count), -1)
        if block.dim == 0:
            corners = corners[~is_midnode[corners[:, 0]]]
        parts[block.dim][label].append(np.sort(vertex_of_node[corners], axis=1))
    return [{label: np.vstack(found[label]) for label in sorted(found, key=_order)} for found in parts]


def _order(label: Label) -> tuple[bool, int, str]:
    """Return the key that sorts groups by number, and after them those without one by name."""
    return label.number is None, label.number or 0, label.name or ""


def _locate(
    members: dict[Label, np.ndarray], dim: int, cells: np.ndarray, shape: Shape, contents: Contents
) -> dict[Label, np.ndarray]:
    """Return those members of the groups of one dimension that are entities of the mesh."""
    if not members:
        return {}
    codimension = shape.dim - dim
    table = shape.faces(cells, dim)
    kind = "cell or facet" if codimension < 2 else ("vertex", "edge")[dim]
    groups = {}
    for label, rows in zip(members, find_rows(table, list(members.values())), strict=True):
        found = np.unique(rows[rows >= 0])
        strays = np.count_nonzero(rows < 0)
        problem = (
            f"{strays} elements in the group {label.name or label.number} that are no {kind} of the mesh"
        )
        if strays and codimension < 2 and contents.tags_are_separate:
            raise RbocpError(f"the tags do not fit the mesh: there are {problem}")
        # Files often tag a point beside the mesh. Its group stays empty, and only using it is an error.
        if strays and (codimension < 2 or len(found)):
            contents.warnings.append(f"has {problem}; they are left out")
        if len(found) or codimension >= 2:
            groups[label] = table[found] if codimension else found
    return groups


def _common_shape(blocks: list[Elements], name: str) -> Shape:
    """Return the shape of the cells. Raise unless they have the same, known shape and all their corners."""
    shapes = [block.shape for block in blocks]
    if any(block.shape and block.nodes.shape[1] < block.shape.corner_count for block in blocks):
        raise RbocpError(f"{name} is damaged: its cells have too few nodes")
    if shapes[0] and len(set(shapes)) == 1:
        return shapes[0]

    by_name = defaultdict(list)
    for block in blocks:
        by_name[block.shape.name if block.shape else family(block.kind)].append(block)
    listed = " and ".join(f"{_count(parts)} {shape_name}" for shape_name, parts in by_name.items())
    needed = "cells of one shape" if all(shapes) else f"cells of one shape: {SUPPORTED}"
    if blocks[0].dim == 2:
        simplices = "triangles"
        boxes = "quadrilaterals with Mesh.RecombineAll = 1 and Mesh.SubdivisionAlgorithm = 1"
    else:
        simplices = "tetrahedra"
        boxes = "hexahedra from those with Mesh.SubdivisionAlgorithm = 2"
    raise RbocpError(
        f"{name} has {listed} cells; rbocp needs {needed}. Mesh it again; Gmsh makes only {simplices} "
        f"without Recombine (Mesh.RecombineAll = 0), and only {boxes}"
    )


def _count(blocks: list[Elements]) -> int:
    """Count the cells in blocks of one shape. Gmsh 2.2 repeats a cell for each of its groups."""
    if blocks[0].kind.startswith("poly"):
        return sum(len(block.nodes) for block in blocks)
    width = min(block.corners.shape[1] for block in blocks)
    return int(row_ids(np.vstack([block.corners[:, :width] for block in blocks])).max()) + 1
