"""XDMF from DOLFINx or meshio. meshio reads the arrays; its own `read` takes only files with one grid."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from string import ascii_lowercase
from xml.etree import ElementTree

import meshio
import numpy as np
from meshio.xdmf.common import xdmf_idx_to_meshio_type, xdmf_to_meshio_type
from meshio.xdmf.main import XdmfReader

from rbocp.errors import RbocpError
from rbocp.mesh.contents import Contents, Elements, GmshModel
from rbocp.mesh.coordinates import match_points
from rbocp.mesh.tag_arrays import TagArray, add_groups, renumbered, tag_arrays

_KINDS = {name.lower(): kind for name, kind in xdmf_to_meshio_type.items()}
# In a mixed topology, points, lines and polygons state their number of nodes. Other kinds end in it.
_COUNTED = {1: "vertex", 2: "line", 3: "polygon"}
_NODE_COUNTS = {"triangle": 3, "quad": 4, "tetra": 4, "pyramid": 5, "wedge": 6, "hexahedron": 8}


@dataclass(frozen=True)
class _Grid:
    points: np.ndarray | None
    blocks: list[Elements]
    arrays: list[tuple[str, np.ndarray]]


def read_xdmf(path: Path, tag_files: Sequence[Path]) -> Contents:
    """Read the first grid of `path` as the mesh, and the whole-number cell arrays of every grid as groups."""
    grids = _grids(path)
    if grids[0].points is None:
        raise RbocpError(f"{path} has no points; if it holds tags, use read_mesh(MESH, tags={path.name!r})")
    contents = Contents(grids[0].points, grids[0].blocks, tags_are_separate=bool(tag_files))
    arrays = list(_tag_arrays(path, grids, contents))
    for file in tag_files:
        found = list(_tag_arrays(file, _grids(file), contents))
        if not found:
            raise RbocpError(
                f"{file} has no tags: it holds no integer array with one value per cell or facet"
            )
        arrays += found
    if any(array.name == "gmsh:physical" and array.values.any() for array in arrays):
        contents.gmsh_model = GmshModel()
    add_groups(contents, arrays, share_numbers=True)
    return contents


def _tag_arrays(file: Path, grids: list[_Grid], contents: Contents) -> Iterator[TagArray]:
    """Yield the arrays of one file, on the mesh's nodes. A grid without points uses those before it."""
    points = contents.points
    for grid in grids:
        points = points if grid.points is None else grid.points
        arrays = [
            array
            for name, values in grid.arrays
            for array in tag_arrays(name, grid.blocks, values, contents.warnings)
        ]
        if not arrays:
            continue
        if any(np.any((block.nodes < 0) | (block.nodes >= len(points))) for block in grid.blocks):
            raise RbocpError(f"the tags in {file} use nodes that the mesh does not have")
        index = match_points(points, contents.points)
        yield from (renumbered(array, index) for array in arrays)


def _grids(path: Path) -> list[_Grid]:
    try:
        root = ElementTree.parse(path).getroot()
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise RbocpError(f"{path} is truncated or is not XDMF: its XML is incomplete ({error})") from error
    try:
        grids = [_grid(path, root, grid) for grid in root.iter("Grid") if grid.find("Topology") is not None]
    except RbocpError:
        raise
    except Exception as error:
        raise RbocpError(f"{path} or its data file is damaged ({type(error).__name__}: {error})") from error
    if not grids:
        raise RbocpError(f"{path} holds no mesh: it has no Grid with a Topology")
    return grids


def _grid(path: Path, root: ElementTree.Element, grid: ElementTree.Element) -> _Grid:
    topology, geometry = grid.findall("Topology")[0], grid.find("Geometry")
    kind = topology.get("TopologyType") or topology.get("Type") or ""
    if kind.lower() == "mixed":
        blocks = _mixed_blocks(_array(path, root, topology).astype(np.int64).ravel().tolist())
    elif kind.lower() in _KINDS:
        nodes = _array(path, root, topology).astype(np.int64)
        count = int(topology.get("NumberOfElements", len(nodes)))
        blocks = [_block(_KINDS[kind.lower()], nodes.reshape(count, -1))] if nodes.size else []
    else:
        raise RbocpError(f"{path} has the topology {kind!r}; rbocp needs intervals, triangles or tetrahedra")

    points = None
    if geometry is not None:
        layout = geometry.get("GeometryType") or geometry.get("Type") or "XYZ"
        if layout.upper() not in ("X", "XY", "XYZ"):
            raise RbocpError(f"{path} has the geometry type {layout!r}; only X, XY and XYZ are read")
        points = _array(path, root, geometry).astype(float)
        points = points if points.ndim == 2 else points.reshape(-1, len(layout))

    arrays = []
    for attribute in grid.findall("Attribute"):
        name = attribute.get("Name", "tags")
        if blocks and attribute.get("Center") == "Cell" and name != "gmsh:geometrical":
            values = _array(path, root, attribute)
            if len(values) != sum(len(block.nodes) for block in blocks):
                raise ValueError(f"{name!r} does not have one value per cell")
            arrays.append((name, values))
    return _Grid(points, blocks, arrays)


def _block(kind: str, nodes: np.ndarray) -> Elements:
    return Elements(kind, meshio.CellBlock(kind, nodes).dim, nodes)


def _mixed_blocks(numbers: list[int]) -> list[Elements]:
    """Split a mixed topology into runs of one kind. meshio fails on points and on second order."""
    runs = groupby(_mixed_elements(numbers), key=lambda element: (element[0], len(element[1])))
    return [_block(kind, np.array([nodes for _, nodes in run])) for (kind, _), run in runs]


def _mixed_elements(numbers: list[int]) -> Iterator[tuple[str, list[int]]]:
    """Yield each element's kind and nodes. Its record is a code, for some kinds a count, and the nodes."""
    position = 0
    while position < len(numbers):
        code = numbers[position]
        if code in _COUNTED:
            kind = _COUNTED[code]
            count = numbers[position + 1]
            position += 2
        else:
            kind = xdmf_idx_to_meshio_type[code]
            count = _NODE_COUNTS.get(kind) or int(kind.lstrip(ascii_lowercase))
            position += 1
        if not 0 < count <= len(numbers) - position or (code in (1, 2) and count != code):
            raise ValueError(f"its mixed topology has a {kind} of {count} nodes, or ends within one")
        yield kind, numbers[position : position + count]
        position += count


def _array(path: Path, root: ElementTree.Element, parent: ElementTree.Element) -> np.ndarray:
    (item,) = parent.findall("DataItem")
    layout = item.attrib.setdefault("Format", "XML")
    text = (item.text or "").strip()
    if "Reference" in item.attrib:
        return XdmfReader(path)._read_data_item(item, root)
    if layout == "XML":
        # DOLFINx writes all digits and no precision, which would mean single precision.
        item.set("Precision", "8")
    else:
        data = path.resolve().parent / text.partition(":")[0]
        if layout == "Binary":
            # meshio writes this name relative to the working directory.
            data = data if data.is_file() else path.parent / data.name
            item.text = str(data)
        if not data.is_file():
            raise RbocpError(f"{path} keeps its arrays in {data}, which is missing; copy the two together")
    values = XdmfReader(path)._read_data_item(item, root)
    if values.size != np.prod([int(length) for length in item.attrib["Dimensions"].split()]):
        raise ValueError(f"{text} does not have the declared size")
    return values
