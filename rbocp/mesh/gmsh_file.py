"""Gmsh 2.2 and 4.1, through meshio's readers for single sections.

`meshio.read` itself keeps only the first unnamed group of an entity and one group per name, fails on
Mesh.SaveAll, and accepts some truncated files.
"""

import io
import re
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import meshio
import numpy as np

from rbocp.control.rows import find_numbers
from rbocp.errors import RbocpError
from rbocp.mesh import meshio_internals
from rbocp.mesh.contents import Contents, Elements, GmshModel, Label
from rbocp.mesh.text import filled_lines, first_bytes, read_text, temporary_file

# meshio allocates an array as long as the highest node number of a 4.1 file.
MAX_NODE_NUMBER = 200_000_000


def is_gmsh(path: Path) -> bool:
    """Tell whether a file begins as one of Gmsh does, whatever its suffix."""
    head = read_text(path, 65536)
    if head and "$MeshFormat".startswith(head):
        raise RbocpError(f"{path} is truncated: it ends in its first line")
    return bool(re.search(r"^\s*\$MeshFormat", head, re.MULTILINE))


def read_gmsh(path: Path) -> Contents:
    """Read a text or binary Gmsh file."""
    is_binary = re.search(rb"\$MeshFormat\s+[\d.]+ 1 ", first_bytes(path, 65536))
    # meshio needs text as UTF-8 without blank lines, in a real file.
    with nullcontext(path) if is_binary else temporary_file("mesh.msh", filled_lines(path)) as file:
        return _Reader(path).read(file)


class _Stream(io.BufferedReader):
    """A file that knows which section it is in, and notices one that is longer than it declares.

    meshio iterates over the file only to reach a section's end marker. Nothing may come before that.
    """

    section = ""

    def __next__(self) -> bytes:
        line = self.readline()
        if not line or line.strip() not in (b"", f"$End{self.section}".encode()):
            raise ValueError("its length is not the one declared")
        return line

    def skip_section(self) -> bool:
        """Move past the end marker of the section, and tell whether there was one."""
        end = f"$End{self.section}".encode()
        return any(line.strip() == end for line in iter(self.readline, b""))


class _Names(dict):
    """The names of the groups, by dimension and number.

    It turns meshio's `names[name] = (number, dim)` round, since Gmsh allows one name in several dimensions.
    """

    def __setitem__(self, name: str, value: np.ndarray) -> None:
        super().__setitem__((int(value[1]), int(value[0])), name)


class _Reader:
    """One pass over the sections of a file. Messages call that file `path`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.version = ""
        self.is_text = True
        self.integer_bytes = 8
        self.names = _Names()
        # For each dimension, these are the numbers of the groups that each entity of the model is in.
        self.entity_groups: list[dict[int, list[int]]] = [{}, {}, {}, {}]
        self.surface_centres: np.ndarray | None = None
        self.node_numbers = np.empty(0, dtype=np.int64)
        self.contents = Contents(np.empty((0, 3)))
        # Each entry is the number of a group and some of its elements.
        self.members: list[tuple[int, Elements]] = []

    def read(self, file: Path) -> Contents:
        """Return the contents of `file`, which is the mesh file or a plain copy of it."""
        sections = {
            "MeshFormat": self._format,
            "PhysicalNames": lambda stream: meshio_internals.read_physical_names(stream, self.names),
            "Entities": self._entities,
            "PartitionedEntities": self._refuse_partitions,
            "Nodes": self._nodes,
            "ParametricNodes": self._refuse_parametric_nodes,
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
                        self._refuse_parametric_nodes(stream)
                    raise self._damaged(stream, error) from error
        if not self.contents.elements:
            raise RbocpError(f"{self.path} has no elements: it is truncated, or was saved before meshing")
        return self._with_groups()

    def _damaged(self, stream: _Stream, error: Exception) -> RbocpError:
        """Return the error for a section that could not be read, which tells a truncated file from others."""
        stream.seek(0)
        if not stream.skip_section():
            return RbocpError(f"{self.path} is truncated: it ends inside the section ${stream.section[:40]}")
        if stream.section == "Elements" and isinstance(error, KeyError):
            return RbocpError(
                f"{self.path} is damaged, or has elements of a type that meshio does not know "
                f"({error.args[0]}); save it with Mesh.ElementOrder = 1"
            )
        cause = str(error)[:200] or type(error).__name__
        return RbocpError(f"{self.path} is damaged: the section ${stream.section} cannot be read ({cause})")

    def _with_groups(self) -> Contents:
        """Return the contents with their labelled groups, once all sections are read."""
        contents = self.contents
        contents.tagged = [
            (Label(self.names.get((elements.dim, number)), number), elements)
            for number, elements in self.members
        ]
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
        """Pass over a section that is not needed, and raise if it has no end."""
        if not stream.skip_section():
            raise EOFError

    def _refuse_partitions(self, stream: _Stream) -> None:
        """Raise for a mesh that was saved in partitions."""
        raise RbocpError(f"{self.path} is partitioned; save it in one piece, and read_mesh distributes it")

    def _refuse_parametric_nodes(self, stream: _Stream) -> None:
        """Raise for nodes that also list their coordinates on a curve or a surface of the model."""
        raise RbocpError(f"{self.path} has parametric nodes; save it with Mesh.SaveParametric = 0")

    def _format(self, stream: _Stream) -> None:
        """Read how the file is stored, and raise unless its version is supported."""
        self.version, self.integer_bytes, self.is_text = meshio_internals.read_header(stream)
        if self.version not in ("2", "2.0", "2.1", "2.2", "4.1"):
            raise RbocpError(
                f"{self.path} has Gmsh format {self.version}, not 2.2 or 4.1; "
                "save it again with `gmsh FILE -save -format msh41`"
            )

    def _entities(self, stream: _Stream) -> None:
        """Read each entity's groups and bounding box. meshio's reader drops the boxes."""

        def numbers(dtype: str, count: int) -> np.ndarray:
            """Read exactly `count` numbers."""
            found = np.fromfile(stream, dtype, int(count), sep=" " if self.is_text else "")
            if len(found) < count:
                raise EOFError
            return found

        size = f"u{self.integer_bytes}"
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
        meshio_internals.close_section(stream, "Entities")
        self.surface_centres = np.array(centres) if centres else None

    def _nodes(self, stream: _Stream) -> None:
        """Read the points, and their numbers as counted from 0."""
        if self.version == "4.1":
            points, numbers, _ = meshio_internals.read_nodes_41(stream, self.is_text, self.integer_bytes)
        elif self.is_text:
            points, numbers = meshio_internals.read_nodes_22(stream, True)
            numbers = numbers - 1
        else:
            # meshio refuses gaps in the numbering here.
            nodes = np.fromfile(stream, [("number", "i4"), ("x", "f8", 3)], int(stream.readline()))
            meshio_internals.close_section(stream, "Nodes")
            points = nodes["x"]
            numbers = nodes["number"] - 1
        if len(np.unique(numbers)) < len(numbers):
            raise ValueError("two nodes have the same number")
        self.contents.points = points
        self.node_numbers = numbers.astype(np.int64)

    def _elements(self, stream: _Stream) -> None:
        """Read the elements, unless there are no nodes for them."""
        if not len(self.node_numbers):
            self._skip(stream)
        elif self.version == "4.1":
            self._elements_by_entity(stream)
        else:
            self._elements_with_tags(stream)

    def _elements_by_entity(self, stream: _Stream) -> None:
        """Read the elements of format 4.1, which are in the groups of their entity."""
        if self.node_numbers.max() > max(MAX_NODE_NUMBER, 10 * len(self.node_numbers)):
            raise RbocpError(f"{self.path} has node numbers above {MAX_NODE_NUMBER:,}; renumber its nodes")
        blocks, data, _ = meshio_internals.read_elements_41(
            stream, self.node_numbers, None, None, self.is_text, self.integer_bytes, {}
        )
        for block, entity in zip(blocks, data.get("gmsh:geometrical", []), strict=True):
            elements = Elements(block.type, block.dim, block.data)
            self.contents.elements.append(elements)
            # The sign of a group's number gives an orientation.
            numbers = self.entity_groups[block.dim].get(entity[0], [])
            self.members += [(abs(int(number)), elements) for number in numbers if number]

    def _elements_with_tags(self, stream: _Stream) -> None:
        """Read the elements of format 2.2, whose first tag is the number of their group."""
        blocks: list[tuple[str, np.ndarray]] = []
        tags: dict[str, Any] = {}
        read = (
            meshio_internals.read_text_elements_22
            if self.is_text
            else meshio_internals.read_binary_elements_22
        )
        read(stream, blocks, tags, int(stream.readline()))
        meshio_internals.close_section(stream, "Elements")
        for kind, rows in tags.items():
            wanted = np.vstack([nodes for other, nodes in blocks if other == kind])
            nodes = find_numbers(self.node_numbers, wanted)
            elements = Elements(kind, meshio.CellBlock(kind, nodes).dim, nodes)
            self.contents.elements.append(elements)
            numbers = np.abs([row[0] if len(row) else 0 for row in rows])
            self.members += [(int(n), elements.where(numbers == n)) for n in np.unique(numbers[numbers > 0])]
