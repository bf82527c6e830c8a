"""From a file's contents to a checked simplicial mesh: each cell once, no unused nodes, its own dimension."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np

from rbocp.control.rows import faces, find_rows, multiplicities, row_ids
from rbocp.errors import RbocpError
from rbocp.mesh.contents import Contents, Elements, Label
from rbocp.mesh.coordinates import check_volumes, count_twins, own_axes
from rbocp.mesh.flat_face import flat_face_warnings

_SIMPLEX = re.compile(r"(vertex|line|triangle|tetra)\d*|VTK_LAGRANGE_(CURVE|TRIANGLE|TETRAHEDRON)")


@dataclass(frozen=True)
class Simplices:
    """A mesh in plain arrays.

    `groups[dim]` holds the groups of one dimension. A group of cells has their indices, and any other group
    has sorted rows of vertices.
    """

    points: np.ndarray
    cells: np.ndarray
    groups: list[dict[Label, np.ndarray]]
    warnings: list[str]


def simplices(contents: Contents, name: str) -> Simplices:
    """Return the mesh of the elements of highest dimension. Warnings are phrases that follow `name`."""
    dim = max((block.dim for block in contents.elements if len(block.nodes)), default=0)
    if dim == 0:
        raise RbocpError(f"{name} has no cells; in Gmsh, put the surfaces or volumes in a physical group")
    blocks = [block for block in contents.elements if block.dim == dim and len(block.nodes)]
    _check_kinds(blocks, name)
    if any(block.nodes.shape[1] > dim + 1 for block in blocks):
        contents.warnings.append("has cells of second or higher order; only their corner vertices are used")

    cells = _distinct_cells(blocks, len(contents.points), name)
    used = np.unique(cells)
    # The extra last entry takes the index -1, a missing node, to itself.
    vertex_of_node = np.full(len(contents.points) + 1, -1, dtype=np.int64)
    vertex_of_node[used] = np.arange(len(used))
    cells = vertex_of_node[cells]

    points = contents.points[used].astype(float)
    axes = own_axes(points, cells, name)
    points = np.ascontiguousarray(points[:, axes])
    check_volumes(points, cells, name)
    contents.warnings += flat_face_warnings(contents, used, axes)
    _check_joints(points, cells, name, contents.warnings)

    members = _members(contents, blocks, vertex_of_node)
    groups = [_locate(members[each], each, cells, contents) for each in range(dim + 1)]
    return Simplices(points, cells, groups, contents.warnings)


def _distinct_cells(blocks: list[Elements], node_count: int, name: str) -> np.ndarray:
    """Return the corners of each cell once, in the file's order. Gmsh 2.2 repeats a cell for each group."""
    cells = np.vstack([block.corners for block in blocks]).astype(np.int64)
    if cells.min() < 0 or cells.max() >= node_count:
        raise RbocpError(f"{name} is damaged: a cell uses a node that the file does not have")
    _, first = np.unique(row_ids(np.sort(cells, axis=1)), return_index=True)
    return cells[np.sort(first)]


def _check_joints(points: np.ndarray, cells: np.ndarray, name: str, warnings: list[str]) -> None:
    """Raise if more than two cells share a facet, and warn if parts touch without sharing their vertices."""
    dim = points.shape[1]
    facets = faces(cells, dim - 1).reshape(-1, dim)
    sides = multiplicities(facets)
    if sides.max() > 2:
        raise RbocpError(f"{name} has a facet in more than two cells, so some of its cells overlap")
    if twins := count_twins(points, np.unique(facets[sides == 1]), cells):
        warnings.append(
            f"has {twins} vertices that lie on others, so its parts are not joined there; "
            "in Gmsh, join them with Coherence or BooleanFragments"
        )


def _members(
    contents: Contents, cells: list[Elements], vertex_of_node: np.ndarray
) -> list[dict[Label, np.ndarray]]:
    """Return for each dimension the sorted corners of each group's elements, in the mesh's numbering.

    `vertex_of_node` gives that numbering, with -1 for the file's nodes that the mesh does not keep.
    """
    # A node set also lists the nodes on the edges of second-order cells, which the mesh does not keep.
    is_midnode = np.zeros(len(vertex_of_node), dtype=bool)
    for block in cells:
        is_midnode[block.nodes[:, block.dim + 1 :].clip(max=len(vertex_of_node) - 1)] = True
    is_midnode &= vertex_of_node < 0
    is_midnode[-1] = False

    parts: list[dict[Label, list[np.ndarray]]] = [defaultdict(list) for _ in range(4)]
    for label, block in contents.tagged:
        if not len(block.nodes):
            continue
        corners = block.corners.astype(np.int64).clip(-1, len(vertex_of_node) - 1)
        if block.dim == 0:
            corners = corners[~is_midnode[corners[:, 0]]]
        parts[block.dim][label].append(np.sort(vertex_of_node[corners], axis=1))
    return [{label: np.vstack(found[label]) for label in sorted(found, key=_order)} for found in parts]


def _order(label: Label) -> tuple[bool, int, str]:
    """Return the key that sorts groups by number, and after them those without one by name."""
    return label.number is None, label.number or 0, label.name or ""


def _locate(
    members: dict[Label, np.ndarray], dim: int, cells: np.ndarray, contents: Contents
) -> dict[Label, np.ndarray]:
    """Return those members of the groups of one dimension that are entities of the mesh."""
    if not members:
        return {}
    codimension = cells.shape[1] - 1 - dim
    table = faces(cells, dim).reshape(-1, dim + 1)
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


def _check_kinds(blocks: list[Elements], name: str) -> None:
    """Raise unless all cells are simplices and have all their corners."""
    counts: Counter[str] = Counter()
    for block in blocks:
        counts[block.kind] += len(block.nodes)
    if not all(_SIMPLEX.fullmatch(kind) for kind in counts):
        listed = " and ".join(
            f"{count} {kind.replace('quad', 'quadrilateral')}" for kind, count in counts.items()
        )
        raise RbocpError(
            f"{name} has {listed} cells; rbocp needs intervals, triangles or tetrahedra only. "
            "Mesh it again with those; in Gmsh, without Recombine (Mesh.RecombineAll = 0)"
        )
    if any(block.nodes.shape[1] <= block.dim for block in blocks):
        raise RbocpError(f"{name} is damaged: its cells have too few nodes")
