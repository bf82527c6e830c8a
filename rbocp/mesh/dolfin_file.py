"""The XML of legacy DOLFIN, with its markers and region files.

meshio reads neither intervals, nor markers in the mesh, nor the region files that DOLFIN itself writes.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from xml.parsers import expat

import numpy as np

from rbocp.errors import RbocpError
from rbocp.mesh.contents import Contents, Elements
from rbocp.mesh.dolfin_numbering import numbered_entities
from rbocp.mesh.shapes import BOXES, SIMPLICES, SUPPORTED, Shape
from rbocp.mesh.tag_arrays import TagArray, add_groups, tag_arrays
from rbocp.mesh.text import open_text

# The region files of NAME.xml are NAME_physical_region.xml and so on. `meshio convert` writes the last.
_SIBLINGS = ("physical_region", "facet_region", "gmsh:physical")
_SHAPES = {shape.name: shape for shape in (*SIMPLICES[1:], *BOXES.values())}
# The attributes of the XML elements that make up the long lists.
_COLUMNS = {
    "vertex": ("index", "x", "y", "z"),
    "entity": ("index", "value"),
    "value": ("cell_index", "local_entity", "value"),
    **{name: ("index", *(f"v{i}" for i in range(shape.corner_count))) for name, shape in _SHAPES.items()},
}
_FUNCTIONS = ("mesh_function", "meshfunction", "mesh_value_collection")
# DOLFIN gives an entity without a value the largest unsigned integer.
_UNSET = (2**32 - 1, 2**64 - 1)


@dataclass
class _Section:
    """An XML element of the file `path`, with the entries that it lists.

    `entry` is the tag of those entries, and `texts` holds their attributes, row after row.
    """

    path: Path
    tag: str
    attributes: dict[str, str]
    entry: str = ""
    texts: list[str] = field(default_factory=list)

    def dimension(self) -> int:
        """Return the dimension of the entities on which a mesh function has its values."""
        dim = self.attributes.get("dim", "").strip()
        if dim not in ("0", "1", "2", "3"):
            raise RbocpError(
                f"{self.path} is damaged: its <{self.tag}> has dim={dim!r}, and not 0, 1, 2 or 3"
            )
        return int(dim)

    def table(self) -> np.ndarray:
        """Return the entries as rows of text, after checking their number."""
        rows = np.array(self.texts, dtype=object).reshape(-1, len(_COLUMNS[self.entry]))
        size = int(self.attributes.get("size", len(rows)))
        if size != len(rows):
            raise RbocpError(
                f"{self.path} is damaged: its <{self.tag}> declares {size} entries and has {len(rows)}"
            )
        return rows

    def by_index(self) -> np.ndarray:
        """Return the entries in the order of their first attribute, the index, and without it."""
        rows = self.table()
        index = rows[:, 0].astype(np.int64)
        order = np.argsort(index)
        if not np.array_equal(index[order], np.arange(len(rows))):
            raise RbocpError(
                f"{self.path} is damaged: the indices in <{self.tag}> are not 0 to {len(rows) - 1}"
            )
        return rows[order, 1:]


def read_dolfin(path: Path, tag_files: Sequence[Path]) -> Contents:
    """Read a mesh with the tags in `tag_files`, and in other dimensions with its own and those beside it."""
    sections = _sections(path)
    contents, shape = _mesh(path, sections)
    contents.tags_are_separate = bool(tag_files)
    reader = _TagReader(contents, shape, _stem(path))
    given = [function for file in tag_files for function in _functions_of_tag_file(file)]
    found = _functions(sections) + _functions_beside(path, tag_files, contents.warnings)

    # The cells come first, since their regions help to place the facets.
    for dim in (3, 2, 1, 0):
        arrays = [
            array
            for function in given
            if function.dimension() == dim
            for array in reader.read_given(function)
        ]
        if all(array.holds_values for array in arrays):
            for function in found:
                try:
                    arrays += reader.read(function) if function.dimension() == dim else []
                except RbocpError as error:
                    contents.warnings.append(f"has tags that are left out: {error}")
        add_groups(contents, arrays)
    return contents


def _stem(path: Path) -> str:
    """Return the name of a file without .xml or .xml.gz."""
    return re.sub(r"\.xml(\.gz)?$", "", path.name, flags=re.IGNORECASE)


def _functions_beside(path: Path, tag_files: Sequence[Path], warnings: list[str]) -> list[_Section]:
    """Return the functions in the region files beside a mesh, except in those that the user has given."""
    functions = []
    for ending in _SIBLINGS:
        names = [path.with_name(f"{_stem(path)}_{ending}{suffix}") for suffix in (".xml", ".xml.gz")]
        files = [file for file in names if file.is_file()]
        if files and not any(file.samefile(given) for file in files for given in tag_files):
            try:
                functions += _functions_of_tag_file(files[0])
            except RbocpError as error:
                warnings.append(f"has a region file that is left out: {error}")
    return functions


def _sections(path: Path) -> list[_Section]:
    """Parse a file without building its tree, which would take a kilobyte for each cell."""
    sections: list[_Section] = []

    def start(tag: str, attributes: dict[str, str]) -> None:
        """Begin a section, or add an entry to the last one."""
        tag = tag.rpartition(":")[2]
        if tag not in _COLUMNS or not sections:
            sections.append(_Section(path, tag, attributes))
            return
        if tag == "vertex":
            attributes = {"y": "0", "z": "0"} | attributes
        sections[-1].entry = tag
        sections[-1].texts += [attributes[key] for key in _COLUMNS[tag]]

    parser = expat.ParserCreate()
    parser.StartElementHandler = start
    try:
        with open_text(path) as text:
            parser.Parse(text.read(4096).lstrip())
            while chunk := text.read(1 << 20):
                parser.Parse(chunk)
            parser.Parse("", True)
    except (expat.ExpatError, EOFError, OSError) as error:
        raise RbocpError(
            f"{path} is truncated or is not DOLFIN XML: its XML is incomplete ({error})"
        ) from error
    except KeyError as error:
        raise RbocpError(
            f"{path} is damaged or is not DOLFIN XML: line {parser.CurrentLineNumber} lacks {error}"
        ) from error
    return sections


def _mesh(path: Path, sections: list[_Section]) -> tuple[Contents, Shape]:
    """Return the points and the cells of a file with their shape, and raise unless it holds a mesh."""
    by_tag = {section.tag: section for section in sections}
    if "mesh" not in by_tag:
        if _functions(sections):
            raise RbocpError(f"{path} holds tags and no mesh; use read_mesh(MESH, tags={path.name!r})")
        raise RbocpError(f"{path} is not a DOLFIN XML mesh: it has <{sections[0].tag}> and no <mesh>")
    cell_type = by_tag["mesh"].attributes.get("celltype", "triangle")
    if cell_type not in _SHAPES:
        raise RbocpError(f"{path} has {cell_type} cells; rbocp needs {SUPPORTED}")
    if not all(tag in by_tag and by_tag[tag].texts for tag in ("vertices", "cells")):
        raise RbocpError(f"{path} has no vertices or no cells; write the mesh again")
    if by_tag["cells"].entry != cell_type:
        raise RbocpError(
            f"{path} is damaged: it declares {cell_type} cells and has <{by_tag['cells'].entry}>"
        )
    shape = _SHAPES[cell_type]
    # DOLFIN lists the vertices of a box in tensor order.
    cells = Elements.of_shape(shape, shape.switch_order(by_tag["cells"].by_index().astype(np.int64)))
    return Contents(by_tag["vertices"].by_index().astype(float), [cells]), shape


def _functions(sections: list[_Section]) -> list[_Section]:
    """Return the sections that list values on entities of the mesh."""
    return [section for section in sections if section.tag in _FUNCTIONS and section.texts]


def _functions_of_tag_file(path: Path) -> list[_Section]:
    """Return the functions of a file, and raise if it has none."""
    functions = _functions(_sections(path))
    if not functions:
        raise RbocpError(f"{path} has no tags: it holds no <mesh_function> or <mesh_value_collection>")
    return functions


class _TagReader:
    """Places the values of mesh functions on the entities of one mesh."""

    def __init__(self, contents: Contents, shape: Shape, mesh_name: str) -> None:
        self.contents = contents
        self.shape = shape
        self.mesh_name = mesh_name
        self.cells = contents.elements[0].nodes
        # This is the tag of each cell, as far as it is known.
        self.regions = np.zeros(len(self.cells))

    def read_given(self, function: _Section) -> list[TagArray]:
        """Return a function that the user has given as an array of tags, and raise if its values are none."""
        if arrays := self.read(function):
            return arrays
        raise RbocpError(f"{function.path} has no tags: it holds no whole numbers that group entities")

    def read(self, function: _Section) -> list[TagArray]:
        """Return the function as an array of tags, or nothing if its values are none."""
        path = function.path
        dim = function.dimension()
        mesh_dim = self.shape.dim
        if dim > mesh_dim:
            raise RbocpError(f"the tags do not fit the mesh: {path} has dimension {dim}, the mesh {mesh_dim}")
        if self.shape.is_box and dim < mesh_dim and (dim > 0 or function.entry == "value"):
            raise RbocpError(
                f"{path} marks entities of dimension {dim} by DOLFIN's numbering within {self.shape.plural}, "
                "which depends on its version; write the mesh and the tags with DOLFIN's XDMFFile, or read "
                "the mesh that they were converted from"
            )
        try:
            place = self._by_cell if function.entry == "value" else self._by_index
            nodes, values = place(function, dim)
        except ValueError as error:
            raise RbocpError(f"{path} is damaged: an entry is no number ({error})") from error
        is_set = ~np.isin(values, np.array(_UNSET, dtype=float))
        if function.attributes.get("type") not in ("double", "float") and np.all(values % 1 == 0):
            values = np.where(is_set, values, 0).astype(np.int64)
        name = _stem(path).removeprefix(f"{self.mesh_name}_")
        if name == self.mesh_name:
            name = function.attributes.get("name", "domains")
        elements = Elements.of_shape(self.shape.face_shape(dim), nodes[is_set])
        return tag_arrays(name, [elements], values[is_set], self.contents.warnings)

    def _by_cell(self, function: _Section, dim: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the vertices and the value of each entry that names a cell and an entity within it."""
        rows = function.table()
        cell = rows[:, 0].astype(np.int64)
        local = rows[:, 1].astype(np.int64)
        values = _numbers(rows[:, 2])
        entities = self.shape.faces(self.cells, dim)
        entities = entities.reshape(len(self.cells), -1, entities.shape[1])
        if (
            min(cell.min(), local.min()) < 0
            or cell.max() >= len(entities)
            or local.max() >= entities.shape[1]
        ):
            raise RbocpError(
                f"the tags do not fit the mesh: {function.path} refers to cells up to {cell.max()} "
                f"and local entities up to {local.max()}; "
                f"the mesh has {len(entities)} cells with {entities.shape[1]} each"
            )
        if entities.shape[1] == 1:
            self.regions[cell] = values
        return entities[cell, local], values

    def _by_index(self, function: _Section, dim: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the vertices and the value of each entry that names an entity by DOLFIN's index of it."""
        values = _numbers(function.by_index()[:, 0])
        if 0 < dim < self.shape.dim:
            return numbered_entities(self.cells, dim, values, self.regions, str(function.path)), values
        nodes = self.cells if dim else np.arange(len(self.contents.points))[:, None]
        if len(values) != len(nodes):
            raise RbocpError(
                f"the tags do not fit the mesh: {function.path} has {len(values)} values, "
                f"and the mesh has {len(nodes)} {'cells' if dim else 'vertices'}"
            )
        if dim:
            self.regions = values
        return nodes, values


def _numbers(texts: np.ndarray) -> np.ndarray:
    """Convert the values of a function. meshio writes them as Python shows them, such as np.int32(1)."""
    numbers = {"true": 1.0, "false": 0.0}
    numbers |= {text: float(re.sub(r"^np\.\w+\((.*)\)$", r"\1", text)) for text in set(texts) - set(numbers)}
    return np.array([numbers[text] for text in texts])
