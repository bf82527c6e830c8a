"""XDMF from DOLFINx or meshio. meshio reads the arrays; its own `read` takes only files with one grid."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from string import ascii_lowercase
from xml.etree import ElementTree

import meshio
import numpy as np

from rbocp.errors import RbocpError
from rbocp.mesh.contents import Contents, Elements, GmshModel
from rbocp.mesh.coordinates import match_points
from rbocp.mesh.meshio_internals import (
    XdmfReader,
    read_data_item,
    xdmf_idx_to_meshio_type,
    xdmf_to_meshio_type,
)
from rbocp.mesh.shapes import SUPPORTED
from rbocp.mesh.tag_arrays import TagArray, add_groups, required, tag_arrays

_KINDS = {name.lower(): kind for name, kind in xdmf_to_meshio_type.items()}
# In a mixed topology, points, lines and polygons state their number of nodes. Other kinds end in it.
_COUNTED = {1: "vertex", 2: "line", 3: "polygon"}
_NODE_COUNTS = {"triangle": 3, "quad": 4, "tetra": 4, "pyramid": 5, "wedge": 6, "hexahedron": 8}


@dataclass(frozen=True)
class _Grid:
    """The points of a grid if it has its own, its elements, and its named arrays with one row per element."""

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
        arrays += required(list(_tag_arrays(file, _grids(file), contents)), file)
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
        yield from (array.renumbered(index) for array in arrays)


def _grids(path: Path) -> list[_Grid]:
    """Read all grids of a file that have elements, and raise if there is none."""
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
    """Read one <Grid> of the file whose XML is `root`."""
    blocks = _blocks(path, root, grid.findall("Topology")[0])
    geometry = grid.find("Geometry")
    points = None if geometry is None else _points(path, root, geometry)
    arrays = []
    for attribute in grid.findall("Attribute"):
        name = attribute.get("Name", "tags")
        if blocks and attribute.get("Center") == "Cell" and name != "gmsh:geometrical":
            values = _array(path, root, attribute)
            if len(values) != sum(len(block.nodes) for block in blocks):
                raise ValueError(f"{name!r} does not have one value per cell")
            arrays.append((name, values))
    return _Grid(points, blocks, arrays)


def _points(path: Path, root: ElementTree.Element, geometry: ElementTree.Element) -> np.ndarray:
    """Return the points of a <Geometry> as rows."""
    layout = geometry.get("GeometryType") or geometry.get("Type") or "XYZ"
    if layout.upper() not in ("X", "XY", "XYZ"):
        raise RbocpError(f"{path} has the geometry type {layout!r}; only X, XY and XYZ are read")
    points = _array(path, root, geometry).astype(float)
    return points if points.ndim == 2 else points.reshape(-1, len(layout))


def _blocks(path: Path, root: ElementTree.Element, topology: ElementTree.Element) -> list[Elements]:
    """Return the elements of a <Topology>, in runs of one kind."""
    name = topology.get("TopologyType") or topology.get("Type") or ""
    if name.lower() not in ("mixed", *_KINDS):
        raise RbocpError(f"{path} has the topology {name!r}; rbocp needs {SUPPORTED}")
    numbers = _array(path, root, topology).astype(np.int64)
    if name.lower() == "mixed":
        elements = _mixed_elements(numbers.ravel().tolist())
        runs = groupby(elements, key=lambda element: (element[0], len(element[1])))
        return [_block(kind, np.array([nodes for _, nodes in run])) for (kind, _), run in runs]
    count = int(topology.get("NumberOfElements", len(numbers)))
    return [_block(_KINDS[name.lower()], numbers.reshape(count, -1))] if numbers.size else []


def _block(kind: str, nodes: np.ndarray) -> Elements:
    """Return elements of a kind that meshio names, with the dimension of that kind."""
    return Elements(kind, meshio.CellBlock(kind, nodes).dim, nodes)


def _mixed_elements(numbers: list[int]) -> Iterator[tuple[str, list[int]]]:
    """Yield the kind and the nodes of each element of a mixed topology.

    Its record is a code, for some kinds a count, and the nodes. meshio fails on points and on second order.
    """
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
    """Return the array of the one <DataItem> in `parent`, after mending what meshio would misread."""
    (item,) = parent.findall("DataItem")
    layout = item.attrib.setdefault("Format", "XML")
    text = (item.text or "").strip()
    if "Reference" in item.attrib:
        return read_data_item(XdmfReader(path), item, root)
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
    values = read_data_item(XdmfReader(path), item, root)
    if values.size != np.prod([int(length) for length in item.attrib["Dimensions"].split()]):
        raise ValueError(f"{text} does not have the declared size")
    return values
