"""Gmsh 2.2 and 4.1, through meshio's readers for single sections.

`meshio.read` itself keeps only the first unnamed group of an entity and one group per name, fails on
Mesh.SaveAll, and accepts some truncated files.
"""

from __future__ import annotations

import io
import re
import tempfile
from pathlib import Path
from typing import Any

import meshio
import numpy as np
from meshio.gmsh import _gmsh22, _gmsh41, common, main

from rbocp.errors import RbocpError
from rbocp.mesh.contents import Contents, Elements, GmshModel
from rbocp.mesh.rows import find_numbers
from rbocp.mesh.text import open_text

RESAVE = "save it again with `gmsh FILE -save -format msh41`"
# meshio allocates an array as long as the highest node number of a 4.1 file.
MAX_NODE_NUMBER = 200_000_000


def is_gmsh(path: Path) -> bool:
    """Tell whether a file begins as one of Gmsh does, whatever its suffix."""
    with open_text(path) as text:
        head = text.read(65536)
    if head and "$MeshFormat".startswith(head):
        raise RbocpError(f"{path} is truncated: it ends in its first line")
    return bool(re.search(r"^\s*\$MeshFormat", head, re.MULTILINE))


def read_gmsh(path: Path) -> Contents:
    """Read a text or binary Gmsh file."""
    with path.open("rb") as file:
        head = file.read(65536)
    if re.search(rb"\$MeshFormat\s+[\d.]+ 1 ", head):
        return _Reader(path).read(path)
    # meshio needs UTF-8 without blank lines, in a real file.
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "mesh.msh")
        with open_text(path) as text, copy.open("w", encoding="utf-8") as clean:
            clean.writelines(f"{line}\n" for line in map(str.strip, text) if line)
        return _Reader(path).read(copy)


class _Stream(io.BufferedReader):
    """meshio iterates over the file only to reach a section's end marker. Nothing may come before that."""

    section = ""

    def __next__(self) -> bytes:
        line = self.readline()
        if not line or line.strip() not in (b"", f"$End{self.section}".encode()):
            raise ValueError("its length is not the one declared")
        return line


class _Names(dict):
    """Turns meshio's `names[name] = (number, dim)` round: Gmsh allows one name in several dimensions."""

    def __setitem__(self, name: str, value: np.ndarray) -> None:
        super().__setitem__((int(value[1]), int(value[0])), name)


class _Reader:
    """One pass over the sections of a file."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.version, self.is_text, self.size = "", True, 8
        self.names = _Names()
        self.entity_groups: Any = ({}, {}, {}, {})
        self.surface_centres: np.ndarray | None = None
        self.node_numbers = np.empty(0, dtype=np.int64)
        self.contents = Contents(np.empty((0, 3)))
        self.members: list[tuple[int, Elements]] = []

    def read(self, file: Path) -> Contents:
        sections = {
            "MeshFormat": self._format,
            "PhysicalNames": lambda stream: common._read_physical_names(stream, self.names),
            "Entities": self._entities,
            "PartitionedEntities": self._partitioned,
            "Nodes": self._nodes,
            "ParametricNodes": self._parametric,
            "Elements": self._elements,
        }
        with _Stream(io.FileIO(file)) as stream:
            while line := stream.readline():
                if not line.startswith(b"$"):
                    continue
                stream.section = line[1:].strip().decode(errors="replace")
                try:
                    sections.get(stream.section, self._skip)(stream)
                except RbocpError:
                    raise
                except Exception as error:
                    if "parametric" in str(error):
                        self._parametric(stream)
                    raise self._damaged(stream, error) from error
        if not self.contents.elements:
            raise RbocpError(f"{self.path} has no elements: it is truncated, or was saved before meshing")
        return self._named()

    def _damaged(self, stream: _Stream, error: Exception) -> RbocpError:
        stream.seek(0)
        end = f"$End{stream.section}".encode()
        if not any(line.strip() == end for line in iter(stream.readline, b"")):
            return RbocpError(f"{self.path} is truncated: it ends inside the section ${stream.section[:40]}")
        cause = str(error)[:200] or type(error).__name__
        return RbocpError(f"{self.path} is damaged: the section ${stream.section} cannot be read ({cause})")

    def _named(self) -> Contents:
        contents = self.contents
        for number, elements in self.members:
            contents.tagged.append(((self.names.get((elements.dim, number)), number), elements))
        dims = [dim for dim, _ in self.names] + [dim for dim in range(4) if self.entity_groups[dim]]
        if self.members or self.surface_centres is not None:
            contents.gmsh_model = GmshModel(max(dims, default=0), self.surface_centres)
        if self.names and not self.members:
            contents.warnings.append(
                "names physical groups but puts no element in them, as Mesh.SaveAll does in format 2.2; "
                "use format 4.1 or turn that option off"
            )
        if any("\ufffd" in name for name in self.names.values()):
            contents.warnings.append("has group names that are not UTF-8; select those groups by number")
        return contents

    def _skip(self, stream: _Stream) -> None:
        end = f"$End{stream.section}".encode()
        if not any(line.strip() == end for line in iter(stream.readline, b"")):
            raise EOFError

    def _partitioned(self, stream: _Stream) -> None:
        raise RbocpError(f"{self.path} is partitioned; save it in one piece, and read_mesh distributes it")

    def _parametric(self, stream: _Stream) -> None:
        raise RbocpError(f"{self.path} has parametric nodes; save it with Mesh.SaveParametric = 0")

    def _format(self, stream: _Stream) -> None:
        self.version, self.size, self.is_text = main._read_header(stream)
        if self.version not in ("2", "2.0", "2.1", "2.2", "4.1"):
            raise RbocpError(f"{self.path} has Gmsh format {self.version}, not 2.2 or 4.1; {RESAVE}")

    def _entities(self, stream: _Stream) -> None:
        """Read each entity's groups and bounding box. meshio's reader drops the boxes."""

        def numbers(dtype: str, count: int) -> np.ndarray:
            found = np.fromfile(stream, dtype, int(count), sep=" " if self.is_text else "")
            if len(found) < count:
                raise EOFError
            return found

        size = f"u{self.size}"
        centres = []
        for dim, count in enumerate(numbers(size, 4)):
            for _ in range(count):
                (entity,) = numbers("i4", 1)
                box = numbers("f8", 6 if dim else 3).reshape(-1, 3)
                self.entity_groups[dim][entity] = list(numbers("i4", numbers(size, 1)[0]))
                if dim:
                    numbers("i4", numbers(size, 1)[0])  # These entities bound it.
                # OpenCASCADE pads a box by 1e-7 in any unit, so only its centre tells where a surface is.
                if dim == 2 and np.any(box[0] != box[1]):
                    centres.append(box.mean(axis=0))
        common._fast_forward_to_end_block(stream, "Entities")
        self.surface_centres = np.array(centres) if centres else None

    def _nodes(self, stream: _Stream) -> None:
        if self.version == "4.1":
            points, numbers, _ = _gmsh41._read_nodes(stream, self.is_text, self.size)
        elif self.is_text:
            points, numbers = _gmsh22._read_nodes(stream, True)
            numbers = numbers - 1
        else:
            # meshio refuses gaps in the numbering here.
            record = [("number", "i4"), ("x", "f8", 3)]
            nodes = np.fromfile(stream, record, int(stream.readline()))
            common._fast_forward_to_end_block(stream, "Nodes")
            points, numbers = nodes["x"], nodes["number"] - 1
        if len(np.unique(numbers)) < len(numbers):
            raise ValueError("two nodes have the same number")
        self.contents.points, self.node_numbers = points, numbers.astype(np.int64)

    def _elements(self, stream: _Stream) -> None:
        if not len(self.node_numbers):
            self._skip(stream)
        elif self.version == "4.1":
            self._elements_by_entity(stream)
        else:
            self._elements_with_tags(stream)

    def _elements_by_entity(self, stream: _Stream) -> None:
        if self.node_numbers.max() > max(MAX_NODE_NUMBER, 10 * len(self.node_numbers)):
            raise RbocpError(f"{self.path} has node numbers above {MAX_NODE_NUMBER:,}; renumber its nodes")
        blocks, data, _ = _gmsh41._read_elements(
            stream, self.node_numbers, None, None, self.is_text, self.size, {}
        )
        for block, entity in zip(blocks, data.get("gmsh:geometrical", []), strict=True):
            elements = Elements(block.type, block.dim, block.data)
            self.contents.elements.append(elements)
            # The sign of a group's number gives an orientation.
            numbers = self.entity_groups[block.dim].get(entity[0], [])
            self.members += [(abs(int(number)), elements) for number in numbers if number]

    def _elements_with_tags(self, stream: _Stream) -> None:
        blocks: list[tuple[str, np.ndarray]] = []
        tags: dict[str, Any] = {}
        read = _gmsh22._read_cells_ascii if self.is_text else _gmsh22._read_cells_binary
        read(stream, blocks, tags, int(stream.readline()))
        common._fast_forward_to_end_block(stream, "Elements")
        for kind, rows in tags.items():
            wanted = np.vstack([nodes for other, nodes in blocks if other == kind])
            nodes = find_numbers(self.node_numbers, wanted)
            dim = meshio.CellBlock(kind, nodes).dim
            self.contents.elements.append(Elements(kind, dim, nodes))
            numbers = np.abs([row[0] if len(row) else 0 for row in rows])
            for number in np.unique(numbers[numbers > 0]):
                self.members.append((int(number), Elements(kind, dim, nodes[numbers == number])))
