"""MED, the format of Salome and Code_Aster.

Every node and element is in one family, and a family lists the groups that it is in. meshio's reader fails
on a family without groups, on a type of element without families, and on names that are not ASCII.

The file is HDF5 with French abbreviations: ENS_MAA holds the meshes, NOE the nodes with their coordinates
COO, MAI the elements with their nodes NOD, FAM the family of each, FAS the families, and CHA the fields.
"""

from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np

from rbocp.errors import RbocpError
from rbocp.mesh.contents import Contents, Elements, GmshModel, Label
from rbocp.mesh.shapes import SUPPORTED
from rbocp.mesh.tag_arrays import TagArray, add_groups, is_bookkeeping, tag_arrays

# The kind and dimension of an element, by the start of MED's name for its type.
_KINDS = {
    "PO1": ("vertex", 0),
    "SE": ("line", 1),
    "TR": ("triangle", 2),
    "QU": ("quad", 2),
    "TE4": ("tetra", 3),
    "T10": ("tetra", 3),
    "H": ("hexahedron", 3),
    "PY5": ("pyramid", 3),
    "P13": ("pyramid", 3),
    "PE6": ("wedge", 3),
    "P1": ("wedge", 3),
}


def read_med(path: Path) -> Contents:
    """Read the one mesh of a MED file with its named groups and its numbered families."""
    with h5py.File(path, "r") as file:
        meshes = list(file.get("ENS_MAA", []))
        if len(meshes) != 1:
            raise RbocpError(
                f"{path} holds {len(meshes)} meshes ({', '.join(meshes) or 'none'}); export just one"
            )
        mesh = file["ENS_MAA"][meshes[0]]
        step = mesh if "NOE" in mesh else mesh[min(mesh)]
        families = _families(mesh["FAS"] if "FAS" in mesh else file["FAS"].get(meshes[0], {}))

        contents = Contents(_table(step["NOE"]["COO"]).astype(float))
        _add_families(contents, Elements.vertices(np.arange(len(contents.points))), step["NOE"], families)
        blocks = {}
        for med_type, entry in step.get("MAI", {}).items():
            blocks[med_type] = _elements(path, med_type, entry)
            _add_families(contents, blocks[med_type], entry, families)
        contents.elements = list(blocks.values())
        arrays = list(_fields(file.get("CHA", {}), blocks, contents.warnings))
        is_from_gmsh = b"Gmsh" in bytes(mesh.attrs.get("DES", b""))
    add_groups(contents, arrays)
    if any(array.name == "gmsh:physical" for array in arrays) or (is_from_gmsh and any(families.values())):
        contents.gmsh_model = GmshModel()
    return contents


def _table(dataset: h5py.Dataset) -> np.ndarray:
    """Return one row per node or element. MED stores the columns one after the other."""
    return dataset[()].reshape(-1, int(dataset.attrs["NBR"])).T


def _elements(path: Path, med_type: str, entry: h5py.Group) -> Elements:
    """Return the elements of one of MED's types, and raise for polygons and other unknown types."""
    for start, (kind, dim) in _KINDS.items():
        if med_type.startswith(start):
            return Elements(kind, dim, _table(entry["NOD"]).astype(np.int64) - 1)
    raise RbocpError(f"{path} has elements of the type {med_type}; rbocp needs {SUPPORTED}")


def _families(section: h5py.Group) -> dict[tuple[bool, int], list[str]]:
    """Return the names of each family's groups, by whether it is one of nodes and by its number."""
    families = {}
    for part in ("NOEUD", "ELEME"):
        for family in section.get(part, {}).values():
            # A name has 80 characters.
            names = family["GRO/NOM"][()].tobytes() if "GRO/NOM" in family else b""
            families[part == "NOEUD", int(family.attrs["NUM"])] = [
                _text(names[at : at + 80]) for at in range(0, len(names), 80)
            ]
    return families


def _text(padded: bytes) -> str:
    """Return a name without its padding. It is in UTF-8, or else in Latin-1."""
    name = padded.partition(b"\0")[0].strip()
    try:
        return name.decode()
    except UnicodeDecodeError:
        return name.decode("latin-1")


def _add_families(
    contents: Contents, elements: Elements, entry: h5py.Group, families: dict[tuple[bool, int], list[str]]
) -> None:
    """Add the nodes or elements of `entry` to the groups of their families."""
    if "FAM" not in entry:
        return
    numbers = entry["FAM"][()]
    # Family 0 is that of everything without a group.
    for number in np.unique(numbers[numbers != 0]).tolist():
        names = families.get(("COO" in entry, number)) or [""]
        members = elements.where(numbers == number)
        contents.tagged += [(Label(name or None, number), members) for name in names]


def _fields(fields: h5py.Group, blocks: dict[str, Elements], warnings: list[str]) -> Iterator[TagArray]:
    """Yield the fields with one whole number per element, in which `meshio convert` stores Gmsh's groups."""
    for name, steps in fields.items():
        if len(steps) != 1 or is_bookkeeping(name):
            continue
        (step,) = steps.values()
        stored = {kind: step.get(f"MAI.{kind}/MED_NO_PROFILE_INTERNAL/CO") for kind in blocks}
        kinds = [kind for kind in blocks if getattr(stored[kind], "size", None) == len(blocks[kind].nodes)]
        if kinds:
            values = np.concatenate([stored[kind][()].ravel() for kind in kinds])
            yield from tag_arrays(name, [blocks[kind] for kind in kinds], values, warnings)
