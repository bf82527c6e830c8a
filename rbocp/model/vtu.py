"""A solution as one VTU file, for ParaView. docs/command-line.md lists its arrays.

Where a control acts, its pieces stand in for the mesh's cells. All three fields are affine on each piece, so
the file holds them exactly.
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
from rbocp.discrete.solution import DiscreteSolution
from rbocp.files import atomic_write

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

# VTK's vertex, line, triangle and tetrahedron, by their number of corners.
_CELL_TYPES = np.array([0, 1, 3, 5, 10], np.uint8)
_NUMBER_TYPES = {"f8": "Float64", "i8": "Int64", "i4": "Int32", "u1": "UInt8"}


# The columns of a node: three coordinates, and then these.
STATE, ADJOINT, CONTROL, COLUMNS = range(3, 7)


class _Block(NamedTuple):
    """Simplices of one dimension: the pieces of one control, or the cells on which none acts."""

    corners: np.ndarray  # [simplex, corner, column]
    active: np.ndarray
    part: int  # the control's index, or −1
    overlay: bool  # whether other cells cover the same place


def write_solution(
    solution: DiscreteSolution, state: np.ndarray, adjoint: np.ndarray, path: str | os.PathLike[str]
) -> None:
    """Write a solution atomically, as VTU whatever the name. `state` and `adjoint` are at the vertices."""
    blocks = _blocks(solution, state, adjoint)
    for block in blocks:
        _orient(block.corners, solution.mesh.points.shape[1])
    nodes, connectivity = _merged(np.concatenate([block.corners.reshape(-1, COLUMNS) for block in blocks]))
    counts = [len(block.corners) for block in blocks]
    sizes = np.repeat([block.corners.shape[1] for block in blocks], counts)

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
        "Cells": {"connectivity": connectivity, "offsets": np.cumsum(sizes), "types": _CELL_TYPES[sizes]},
        "PointData": {"state": nodes[:, STATE], "adjoint": nodes[:, ADJOINT]},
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
    """Return the cells on which no control acts, and then the pieces of each control that is a field."""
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
        overlay = simplices.shape[1] < cells.shape[1]
        if not overlay:
            covered = is_among(cells, simplices)
            overlay = bool((covered & taken).any())
            if not overlay:
                taken |= covered
        blocks.append(_Block(pieces.points, pieces.active, index, overlay))
    rest = cells[~taken]
    return [_Block(nodal[rest], np.zeros(len(rest)), -1, False), *blocks]


def _orient(corners: np.ndarray, dimension: int) -> None:
    """Give every cell a positive volume, in place, since VTK takes volumes with their sign."""
    if corners.shape[1] == dimension + 1:
        flipped = np.linalg.det(corners[:, 1:, :dimension] - corners[:, :1, :dimension]) < 0
        corners[flipped, :2] = corners[flipped, 1::-1]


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
