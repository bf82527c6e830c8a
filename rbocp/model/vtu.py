"""A solution as one VTU file, for ParaView. docs/command-line.md lists its arrays.

For a linear element, a control's pieces stand in for the mesh's cells where it acts, since all three fields
are affine on each piece. For any other, the file has all the cells, and the pieces lie over them. Either way
it holds the fields exactly.
"""

import base64
import html
import logging
import os
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from rbocp.control.channel import FieldPart, VectorPart
from rbocp.control.rows import is_among
from rbocp.discrete.element import Element
from rbocp.discrete.solution import DiscreteSolution
from rbocp.discrete.space import Space
from rbocp.files import atomic_write
from rbocp.model.vtk_cells import cell_type, in_vtk_order

logger = logging.getLogger(__name__)

# The suffixes by which a program would expect something else than VTU. Any other is just part of a name.
_OTHER_FORMATS = {
    "VTK and ParaView": "vtk vtp vti vtr vts vtm vtmb vtkhdf pvtu pvtp pvti pvtr pvts pvd pvsm series",
    "simulation data": "xdmf xmf xdmf2 xdmf3 xml bp bp4 bp5 h5 hdf hdf5 he5 nc cgns exo ex2 med case plt tec",
    "meshes": "msh gmsh geo mesh meshb inp unv bdf nas stl obj ply off gltf glb x3d vrml wrl step stp",
    "arrays": "npz npy mat pkl pickle parquet feather",
    "tables and text": "csv tsv txt dat json yaml yml toml xls xlsx ods html htm md tex py ipynb",
    "pictures and films": "png jpg jpeg gif bmp tif tiff webp svg pdf eps ps mp4 avi mov webm ogv",
    "archives": "zip gz tgz bz2 xz zst tar 7z",
}
_OTHER_SUFFIXES = {f".{suffix}" for suffixes in _OTHER_FORMATS.values() for suffix in suffixes.split()}

_NUMBER_TYPES = {"f8": "Float64", "i8": "Int64", "i4": "Int32", "u1": "UInt8"}


# The columns of a node are three coordinates, the components of state and adjoint, and the control.
FIELDS = slice(3, -1)
CONTROL = -1
# A point outside the domain gets its values from the best of this many nearest cells.
NEAREST = 8


class _Block(NamedTuple):
    """Cells of one kind: the pieces of one control, or cells of the mesh."""

    element: Element
    nodes: np.ndarray  # [cell, point, column], in the element's order
    active: np.ndarray
    part: int  # the control's index, or −1
    overlay: bool  # whether other cells cover the same place


def write_solution(
    solution: DiscreteSolution, state: np.ndarray, adjoint: np.ndarray, path: str | os.PathLike[str]
) -> None:
    """Write a solution atomically, as VTU whatever the name. `state` and `adjoint` are at the points."""
    coordinates = solution.mesh.points.shape[1]
    blocks = _blocks(solution, state, adjoint)
    ordered = [in_vtk_order(block.element, block.nodes, coordinates) for block in blocks]
    nodes, connectivity = _merged(np.concatenate([cells.reshape(-1, cells.shape[2]) for cells in ordered]))
    counts = [len(block.nodes) for block in blocks]
    sizes = np.repeat([block.nodes.shape[1] for block in blocks], counts)
    types = np.repeat([cell_type(block.element) for block in blocks], counts).astype(np.uint8)
    fields = np.hsplit(nodes[:, FIELDS], 2)
    if state.shape[1:] == (2,) and coordinates == 2:
        # ParaView takes only three components for a vector.
        fields = [np.pad(field, ((0, 0), (0, 1))) for field in fields]

    facts = {
        "cost": np.array([solution.optimum.cost]),
        **{f"mu_{name}": np.array([value]) for name, value in solution.mu.items()},
        **{f"output_{name}": np.array([value]) for name, value in solution.outputs().items()},
        **{
            f"actuators_{index}": part.values
            for index, part in enumerate(solution.parts)
            if isinstance(part, VectorPart)
        },
    }
    sections = {
        "Points": {"points": nodes[:, :3]},
        "Cells": {"connectivity": connectivity, "offsets": np.cumsum(sizes), "types": types},
        "PointData": {"state": fields[0], "adjoint": fields[1]},
    }
    if any(block.part >= 0 for block in blocks):
        sections["PointData"]["control"] = nodes[:, CONTROL]
        sections["CellData"] = {
            "active": np.concatenate([block.active for block in blocks]).astype(np.int32),
            "part": np.repeat([block.part for block in blocks], counts).astype(np.int32),
            "overlay": np.repeat([block.overlay for block in blocks], counts).astype(np.uint8),
        }

    with atomic_write(path) as file:
        file.write(
            b'<?xml version="1.0" encoding="UTF-8"?>\n<VTKFile type="UnstructuredGrid" version="1.0" '
            b'byte_order="LittleEndian" header_type="UInt64">\n<UnstructuredGrid>\n'
        )
        _write_section(file, "FieldData", facts)
        file.write(f'<Piece NumberOfPoints="{len(nodes)}" NumberOfCells="{len(sizes)}">\n'.encode())
        for tag, arrays in sections.items():
            _write_section(file, tag, arrays)
        file.write(b"</Piece>\n</UnstructuredGrid>\n</VTKFile>\n")
    _warn_of_other_format(Path(path))


def _warn_of_other_format(path: Path) -> None:
    """Warn if the name promises another format than VTU."""
    if path.suffix.lower() in _OTHER_SUFFIXES:
        logger.warning(
            "%s was written as VTU, although its name ends in %s; name it %s so that ParaView can open it",
            path,
            path.suffix,
            path.name.removesuffix(path.suffix).removesuffix(".vtu") + ".vtu",
        )


def _blocks(solution: DiscreteSolution, state: np.ndarray, adjoint: np.ndarray) -> list[_Block]:
    """Return the cells that no pieces stand in for, and then the pieces of each control that is a field."""
    space = solution.operators.space
    points, cells = solution.mesh
    in_3d = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    nodal = np.column_stack([in_3d, state, adjoint, np.zeros(len(points))])
    taken = np.zeros(len(cells), bool)
    blocks = []
    for index, (channel, part) in enumerate(zip(solution.operators.channels, solution.parts, strict=True)):
        simplices = channel.support().simplices
        if not isinstance(part, FieldPart) or simplices is None:
            continue
        pieces = part.pieces(carried=nodal)
        pieces.points[:, :, CONTROL] = pieces.values
        if not space.element.is_linear:
            pieces.points[:, :, FIELDS] = _fields_at(pieces.points, space, nodal)
        overlay = simplices.shape[1] < cells.shape[1] or not space.element.is_linear
        if not overlay:
            covered = is_among(cells, simplices)
            overlay = bool((covered & taken).any())
            if not overlay:
                taken |= covered
        blocks.append(_Block(Element(simplices.shape[1] - 1), pieces.points, pieces.active, index, overlay))
    rest = cells[~taken] if space.element.is_linear else space.cells
    return [_Block(space.element, nodal[rest], np.zeros(len(rest)), -1, False), *blocks]


def _fields_at(corners: np.ndarray, space: Space, nodal: np.ndarray) -> np.ndarray:
    """Return state and adjoint at the corners [piece, corner, column] of pieces, for a nonlinear element.

    `nodal` has the columns at the space's points. The corners come with these interpolated linearly between
    vertices, so only those at kinks have to be looked for in the mesh.
    """
    coordinates = space.points.shape[1]
    rows = np.vstack([nodal, corners.reshape(-1, nodal.shape[1])])
    distinct, places = _merged(rows[:, :CONTROL])
    at_kink = np.ones(len(distinct), bool)
    at_kink[places[: len(nodal)]] = False
    values = distinct[:, FIELDS.start :]
    if at_kink.any():
        values[at_kink] = _evaluated(
            space, nodal[:, :coordinates], nodal[:, FIELDS], distinct[at_kink, :coordinates]
        )
    return values[places[len(nodal) :]].reshape(*corners.shape[:2], values.shape[1])


def _evaluated(space: Space, points: np.ndarray, values: np.ndarray, where: np.ndarray) -> np.ndarray:
    """Return functions with values [point, column] at the physical `points`, at other points `where`.

    The straight simplices of a hexahedron stick out of a face that is not flat. Beyond the domain, the
    functions are continued from the cell that is missed least.
    """
    element = space.element
    locator = space.locator(points)
    found = locator.interpolate(where, values.T).T
    outside = np.flatnonzero(np.isnan(found[:, 0]))
    if len(outside):
        ranks = np.arange(1, min(NEAREST, len(space.cells)) + 1)
        cells = space.cells[locator.tree.query(where[outside], k=ranks)[1]]  # [outside, candidate, point]
        reference = element.pull_back(points[cells[:, :, : element.corners]], where[outside, None])
        best = np.arange(len(outside)), np.abs(reference - 0.5).max(axis=2).argmin(axis=1)
        found[outside] = np.einsum("op,opc->oc", element.basis(reference[best]), values[cells[best]])
    return found


def _merged(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows without repeats, and each row's place among them. Corners at a jump stay apart."""
    # One sort by a mixture of the columns brings equal rows together, far quicker than np.unique by rows.
    order = np.argsort(sum(column * np.exp(k / 2) for k, column in enumerate(rows.T)))
    rows = rows[order]
    new = np.append(True, (rows[1:] != rows[:-1]).any(axis=1))
    places = np.empty(len(rows), np.int64)
    places[order] = np.cumsum(new) - 1
    return rows[new], places


def _write_section(file: BinaryIO, tag: str, arrays: dict[str, np.ndarray]) -> None:
    """Write one XML element that holds these arrays in base64."""
    file.write(f"<{tag}>\n".encode())
    for name, array in arrays.items():
        code = array.dtype.str[1:]
        data = array.astype(f"<{code}", copy=False).tobytes()
        label = html.escape("".join(letter if letter.isprintable() else " " for letter in name))
        file.write(
            f'<DataArray Name="{label}" type="{_NUMBER_TYPES[code]}" NumberOfTuples="{len(array)}" '
            f'NumberOfComponents="{array.size // len(array)}" format="binary">'.encode()
        )
        file.write(base64.b64encode(len(data).to_bytes(8, "little") + data))
        file.write(b"</DataArray>\n")
    file.write(f"</{tag}>\n".encode())
