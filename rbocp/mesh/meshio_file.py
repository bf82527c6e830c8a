"""VTU, VTK, Medit, Nastran and the other formats for which meshio's own reader does the job."""

import contextlib
import io
import itertools
import re
import tempfile
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import meshio
import numpy as np

from rbocp.errors import RbocpError
from rbocp.mesh.contents import Contents, Elements, GmshModel, Label
from rbocp.mesh.coordinates import match_points
from rbocp.mesh.nastran_cards import with_plain_boxes
from rbocp.mesh.shapes import BOXES
from rbocp.mesh.tag_arrays import TagArray, add_groups, is_bookkeeping, required, tag_arrays
from rbocp.mesh.text import filled_lines, first_bytes, read_text, suffix_of, temporary_file

_TEXT_FORMATS = {"nastran", "netgen", "su2", "avsucd", "off", "obj", "tecplot", "permas"}
# These are headers for which meshio needs an older version, with that version.
_OLDER_VERSIONS = {
    # DOLFINx writes version 2, and so does VTK for Lagrange hexahedra. Only their nodes on edges differ.
    "vtu": (re.compile(rb"""(<VTKFile[^>]*\sversion=["'])2\.\d"""), rb"\g<1>1.0"),
    # Version 5.1 differs in its lists of cells, which a structured grid does not have.
    "vtk": (
        re.compile(rb"(Version )5\.1(?=\s(?:.*\n){1,6}\s*DATASET\s+(?:STRUCTURED|RECTILINEAR))"),
        rb"\g<1>4.2",
    ),
}


def meshio_format(path: Path) -> str | None:
    """Return the name of the module of meshio that reads this file, if there is one."""
    suffix = suffix_of(path)
    if suffix == ".msh":
        return "ansys" if read_text(path, 1000).lstrip().startswith("(") else None
    names = meshio.extension_to_filetypes.get(suffix, [])
    return next((name for name in names if hasattr(getattr(meshio, name, None), "read")), None)


def read_with_meshio(path: Path, tag_files: Sequence[Path]) -> Contents:
    """Read a mesh with its sets and its arrays of tags, and those in `tag_files`."""
    messages: list[str] = []
    mesh = _read(path, messages)
    blocks = _blocks(mesh)
    contents = Contents(
        np.asarray(mesh.points, dtype=float), blocks, warnings=messages, tags_are_separate=bool(tag_files)
    )
    # These are the physical groups as `meshio convert` names them, and as Gmsh does in a VTK file.
    physical = mesh.cell_data.get("gmsh:physical") or mesh.cell_data.get("CellEntityIds", [])
    if any(np.any(numbers > 0) for numbers in physical):
        contents.gmsh_model = GmshModel()

    arrays = list(_arrays(mesh, messages))
    for file in tag_files:
        other = _read(file, messages)
        index = match_points(np.asarray(other.points, dtype=float), contents.points)
        arrays += required([array.renumbered(index) for array in _arrays(other, messages)], file)
    add_groups(contents, arrays)

    names = _names(mesh, path)
    contents.tagged = [
        (Label(label.name or names.get((elements.dim, label.number)), label.number), elements)
        for label, elements in contents.tagged
    ]
    contents.tagged += [*_sets(mesh, blocks, meshio_format(path)), *_sets_stored_as_arrays(arrays)]
    return contents


def _read(path: Path, messages: list[str]) -> meshio.Mesh:
    """Call the format's own reader, since `meshio.read` exits on a bad file. What it prints is a warning."""
    name = meshio_format(path)
    if name is None:
        raise RbocpError(f"{path} has no format that holds tags for this mesh; save it as a .vtu file")
    printed = io.StringIO()
    try:
        with (
            contextlib.redirect_stdout(printed),
            contextlib.redirect_stderr(printed),
            warnings.catch_warnings(action="ignore"),
            _source(path, name) as source,
        ):
            mesh = getattr(meshio, name).read(source)
        _check_complete(path, name, mesh, messages)
    except ImportError as error:
        raise RbocpError(f"meshio needs another package for {path}; pip install {error.name}") from error
    except (RbocpError, MemoryError):
        raise
    except (Exception, SystemExit) as error:
        cause = f"{type(error).__name__}: {str(error)[:200]}".removesuffix(": ")
        raise RbocpError(
            f"{path} is truncated or damaged, or is a kind of {name} file that meshio cannot read ({cause}); "
            "write it again, or save it in Gmsh's format"
        ) from error
    # The names of SU2's markers, which meshio says it drops, are read in `_names`.
    remarks = " ".join(re.sub(r"\x1b\[[\d;]*m", "", printed.getvalue()).split()).split("Warning: ")
    messages += [f"made meshio warn: {text[:300]}" for text in remarks if text and "string type" not in text]
    return mesh


class _FiniteFile(io.FileIO):
    """A file that raises at its end, where some of meshio's readers would ask for more for ever."""

    reads_at_end = 0

    def readinto(self, buffer: Any, /) -> int | None:
        """Read as usual, but raise after too many reads in a row that find nothing."""
        count = super().readinto(buffer)
        self.reads_at_end = 0 if count else self.reads_at_end + 1
        if self.reads_at_end > 100:
            raise EOFError("it ends too early")
        return count


@contextlib.contextmanager
def _source(path: Path, name: str) -> Iterator[str | IO[Any]]:
    """Yield the file, or its name, as the reader of the format `name` takes it. Text is copied first."""
    if name == "tetgen":
        _check_tetgen(path)
    if name in ("ansys", "mdpa", "ply"):
        with io.BufferedReader(_FiniteFile(path)) as stream:
            yield stream
    elif _is_text(path, name):
        with (
            temporary_file(f"mesh{suffix_of(path)}", _mended_text(path, name)) as copy,
            io.TextIOWrapper(io.BufferedReader(_FiniteFile(copy)), encoding="utf-8") as finite,
        ):
            yield finite if name in _TEXT_FORMATS else str(copy)
    elif name == "vtk" or (name == "vtu" and _OLDER_VERSIONS[name][0].search(first_bytes(path, 4096))):
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(folder, f"mesh.{name}")
            # Gmsh ends a binary file without the line end that meshio expects.
            copy.write_bytes(_with_older_version(path.read_bytes(), name) + b"\n")
            yield str(copy)
    else:
        yield str(path)


def _with_older_version(data: bytes, name: str) -> bytes:
    """Return a VTK or VTU file under a version that meshio reads, where that means the same."""
    header, older = _OLDER_VERSIONS[name]
    return header.sub(older, data[:4096], count=1) + data[4096:]


def _mended_text(path: Path, name: str) -> Iterable[str]:
    """Return the text of a file, in pieces, as meshio's reader of the format `name` expects it."""
    if name == "nastran":  # Gmsh does not write the line that begins the bulk data.
        text = with_plain_boxes(read_text(path))
        return [text if "BEGIN BULK" in text else f"BEGIN BULK\n{text}"]
    if name == "vtk":  # Its title is a line of its own, also if it is blank.
        return [_with_older_version(read_text(path).lstrip().encode(), name).decode()]
    return filled_lines(path)


def _is_text(path: Path, name: str) -> bool:
    """Tell whether a file of the format `name` is text that is to be copied before meshio reads it."""
    if name != "vtk":
        return name in _TEXT_FORMATS or suffix_of(path) == ".mesh"
    return bool(re.search(r"^\s*ASCII\s*$", read_text(path, 1000), re.MULTILINE | re.IGNORECASE))


def _check_complete(path: Path, name: str, mesh: meshio.Mesh, messages: list[str]) -> None:
    """Notice the truncated text files that meshio reads as smaller meshes."""
    if name not in ("vtk", "medit") or not _is_text(path, name):
        return
    text = read_text(path)
    count = sum(len(block) for block in mesh.cells)
    declared = re.search(r"^\s*CELL_TYPES\s+(\d+)", text, re.MULTILINE)
    if declared and count < int(declared[1]):
        raise ValueError(f"{count} of its {declared[1]} cells could be read")
    if name == "medit" and not re.search(r"^\s*End\s*$", text, re.MULTILINE):
        messages.append("does not close with End, so it may be truncated")


def _check_tetgen(path: Path) -> None:
    """Raise unless both files of a TetGen mesh exist and hold more than comments."""
    for file in (path.with_suffix(".node"), path.with_suffix(".ele")):
        if not file.is_file():
            raise RbocpError(f"{path} needs {file.name}, which is missing; copy the two together")
        if all(line.startswith("#") for line in filled_lines(file)):
            raise RbocpError(f"{file} is truncated: it holds no numbers")


def _blocks(mesh: meshio.Mesh) -> list[Elements]:
    """Return the elements of the mesh, one entry for each of meshio's blocks."""
    return [_block(block) for block in mesh.cells]


def _block(block: meshio.CellBlock) -> Elements:
    """Return the elements of one of meshio's blocks."""
    # The faces of polyhedra form no array. Such cells are refused, and need only be counted.
    if block.type.startswith("polyhedron"):
        return Elements(block.type, block.dim, np.zeros((len(block), 1), dtype=np.int64))
    nodes = block.data.astype(np.int64)
    # These two are the only cells that VTK lists in tensor order.
    if block.type in ("pixel", "voxel"):
        return Elements.of_shape(BOXES[block.dim], BOXES[block.dim].switch_order(nodes))
    return Elements(block.type, block.dim, nodes)


def _arrays(mesh: meshio.Mesh, messages: list[str]) -> Iterator[TagArray]:
    """Yield the arrays on elements and on nodes that may hold tags."""
    blocks = _blocks(mesh)
    for name, parts in mesh.cell_data.items():
        if parts and not is_bookkeeping(name):
            yield from tag_arrays(name, blocks, np.concatenate(parts), messages)
    # An array on the nodes is mostly a field, or a constant that stands for no tags at all.
    nodes = [Elements.vertices(np.arange(len(mesh.points)))]
    for name, values in mesh.point_data.items():
        arrays = [] if is_bookkeeping(name) else tag_arrays(name, nodes, values, [])
        yield from (
            each for each in arrays if not each.holds_values and np.any(each.values != each.values[0])
        )


def _names(mesh: meshio.Mesh, path: Path) -> dict[tuple[int, int | None], str]:
    """Return the names that a file of Netgen or SU2 gives to its numbers, by dimension and number."""
    names: dict[tuple[int, int | None], str] = {}
    if "netgen:index" in mesh.cell_data:
        names = {(int(dim), int(number)): name for name, (number, dim) in mesh.field_data.items()}
    if "su2:tag" in mesh.cell_data:
        # meshio numbers a named marker by counting on from the one before.
        number = 0
        for marker in re.findall(r"^\s*MARKER_TAG\s*=\s*(\S+)", read_text(path), re.MULTILINE):
            number = int(marker) if marker.isdecimal() else number + 1
            if not marker.isdecimal():
                names[mesh.points.shape[1] - 1, number] = marker
    return names


def _sets(mesh: meshio.Mesh, blocks: list[Elements], name: str | None) -> Iterator[tuple[Label, Elements]]:
    """Yield the named sets of elements and of nodes in a file of the format `name`."""
    # meshio counts the members of FLAC3D's sets through all blocks, and those of other sets in each block.
    sizes = [len(block.nodes) if name == "flac3d" else 0 for block in blocks]
    starts = np.cumsum([0, *sizes[:-1]])
    for set_name, parts in mesh.cell_sets.items():
        for block, start, members in zip(blocks, starts, parts, strict=False):
            if members is not None and len(members):
                yield Label(set_name), block.where(np.asarray(members, dtype=np.int64) - start)
    for set_name, members in mesh.point_sets.items():
        yield Label(set_name), Elements.vertices(members)


def _sets_stored_as_arrays(arrays: list[TagArray]) -> Iterator[tuple[Label, Elements]]:
    """Yield the sets in a VTU file. meshio writes "a" and "b" as an array "a-b" of 0, 1 and elsewhere -1."""
    for name in dict.fromkeys(array.name for array in arrays):
        parts = [array for array in arrays if array.name == name]
        values = np.concatenate([part.values for part in parts])
        set_names = name.split("-")
        if values.dtype.kind == "i" and values.max() == len(set_names) - 1 > values.min() >= -1:
            for (number, set_name), part in itertools.product(enumerate(set_names), parts):
                yield Label(set_name), part.elements.where(part.values == number)
