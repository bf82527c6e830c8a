"""Choose the reader for a mesh file."""

from collections.abc import Sequence
from pathlib import Path

from rbocp.errors import RbocpError
from rbocp.mesh.abaqus_file import read_abaqus
from rbocp.mesh.contents import Contents
from rbocp.mesh.dolfin_file import read_dolfin
from rbocp.mesh.gmsh_file import is_gmsh, read_gmsh
from rbocp.mesh.med_file import read_med
from rbocp.mesh.meshio_file import meshio_format, read_with_meshio
from rbocp.mesh.meshio_internals import further_cell_types
from rbocp.mesh.text import suffix_of
from rbocp.mesh.xdmf_file import read_xdmf

_HOLDING_THEIR_GROUPS = {".inp": read_abaqus, ".med": read_med, ".mmed": read_med, ".rmed": read_med}
_ADVICE = {
    ".geo": "mesh it with `gmsh -2` or `gmsh -3`",
    ".pvd": "give one of the .vtu files that it lists",
    ".pvtu": "save it in one piece, as a .vtu file",
    ".cae": "write an input file (.inp) from it",
    ".hdf": "export the mesh from Salome as a .med file",
}


def read_contents(path: Path, tag_files: Sequence[Path]) -> Contents:
    """Read a file of any format. Gmsh's is known by its content, and the others by their suffix."""
    try:
        with further_cell_types():
            return _read(path, tag_files)
    except (RbocpError, MemoryError):
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error)[:200]}"
        raise RbocpError(f"{path} is truncated or damaged ({cause}); write it again") from error


def _read(path: Path, tag_files: Sequence[Path]) -> Contents:
    """Call the reader for the format of a file, or say what to do with a file that has none."""
    suffix = suffix_of(path)
    if suffix in (".xdmf", ".xmf"):
        return read_xdmf(path, tag_files)
    if suffix == ".h5":
        raise RbocpError(f"{path} holds only arrays; give the .xdmf file that describes them")
    reader = read_gmsh if is_gmsh(path) else _HOLDING_THEIR_GROUPS.get(suffix)
    if reader and tag_files:
        raise RbocpError(
            f"tags= is for XDMF, DOLFIN XML and VTU meshes; a file such as {path} holds its own groups"
        )
    if reader:
        return reader(path)
    if suffix == ".xml":
        return read_dolfin(path, tag_files)
    if meshio_format(path):
        return read_with_meshio(path, tag_files)
    advice = _ADVICE.get(suffix, "save it in one of these formats, with that suffix")
    raise RbocpError(
        f"{path} is neither a Gmsh mesh (format 2.2 or 4.1) nor an .xdmf, .xml, .inp, .med or .vtu file, nor "
        f"another that meshio reads; {advice}"
    )
