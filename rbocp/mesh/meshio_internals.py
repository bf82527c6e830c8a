"""All that rbocp takes from outside meshio's public interface. pyproject.toml pins meshio to 5.3 for it.

meshio's public readers take a whole file, and fail or lose groups on ordinary ones: `gmsh_file` and
`xdmf_file` say how. Its readers for the parts of a file are sound, but private. To allow a newer meshio,
check these names and their arguments, and run tests/mesh.

Gmsh. Each function reads one section from a binary stream that stands just after the section's first line.
They know the text and the binary layout, and the nodes of each of Gmsh's types of element.

- `read_header` gives the version, the size of an integer, and whether the file is text.
- `read_physical_names` stores the names of the groups.
- `read_nodes_22` and `read_nodes_41` give the points with their numbers, which may have gaps.
- `read_text_elements_22` and `read_binary_elements_22` give the elements with all their tags.
- `read_elements_41` gives the elements with their entities, through which they belong to groups.
- `close_section` moves past the end marker, where a function above has not done so.

XDMF:

- `read_data_item` reads one array from XML, HDF5 or a raw file. Its first argument is an `XdmfReader`.
- `xdmf_to_meshio_type` and `xdmf_idx_to_meshio_type` name the elements of a plain and of a mixed topology.

Types of cells. meshio's tables lack VTK's pixels and voxels and some elements of second order, and its reader
for VTK files before version 5.1 knows no Lagrange cells. `further_cell_types` adds them while a file is read.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from meshio._common import num_nodes_per_cell
from meshio._mesh import topological_dimension
from meshio._vtk_common import vtk_cells_from_data, vtk_to_meshio_type
from meshio.gmsh._gmsh22 import (
    _read_cells_ascii as read_text_elements_22,
    _read_cells_binary as read_binary_elements_22,
    _read_nodes as read_nodes_22,
)
from meshio.gmsh._gmsh41 import _read_elements as read_elements_41, _read_nodes as read_nodes_41
from meshio.gmsh.common import (
    _fast_forward_to_end_block as close_section,
    _read_physical_names as read_physical_names,
)
from meshio.gmsh.main import _read_header as read_header
from meshio.vtk import _vtk_42
from meshio.xdmf.common import xdmf_idx_to_meshio_type, xdmf_to_meshio_type
from meshio.xdmf.main import XdmfReader

__all__ = [
    "XdmfReader",
    "close_section",
    "further_cell_types",
    "read_binary_elements_22",
    "read_data_item",
    "read_elements_41",
    "read_header",
    "read_nodes_22",
    "read_nodes_41",
    "read_physical_names",
    "read_text_elements_22",
    "xdmf_idx_to_meshio_type",
    "xdmf_to_meshio_type",
]

read_data_item = XdmfReader._read_data_item  # noqa: SLF001

_FURTHER_DIMENSIONS = {
    **dict.fromkeys(("pixel", "quad6"), 2),
    **dict.fromkeys(("voxel", "hexahedron24", "hexahedron1331", "wedge12", "wedge15", "pyramid13"), 3),
}
# VTK's numbers for polygons, whose data meshio would drop, and for pixels, voxels and Lagrange cells.
_FURTHER_VTK_TYPES = [7, 8, 11, *range(68, 75)]
_translate_cells = _vtk_42.translate_cells


@contextmanager
def further_cell_types() -> Iterator[None]:
    """Let meshio read the types of cells that it lacks, and leave it as it was afterwards."""
    additions: list[tuple[dict[Any, Any], dict[Any, Any]]] = [
        (topological_dimension, _FURTHER_DIMENSIONS),
        (num_nodes_per_cell, {"pixel": 4, "voxel": 8, "quad6": 6, "wedge12": 12}),
        (vtk_to_meshio_type, {11: "voxel"}),
    ]
    with ExitStack() as undo:
        for table, entries in additions:
            for key in entries.keys() - table.keys():
                table[key] = entries[key]
                undo.callback(table.pop, key)
        undo.callback(setattr, _vtk_42, "translate_cells", _vtk_42.translate_cells)
        _vtk_42.translate_cells = _translate_further_cells
        yield


def _translate_further_cells(records: np.ndarray, types: np.ndarray, cell_data: dict[str, Any]) -> Any:
    """Return the blocks of an older VTK file with their data. A cell's record is a count and its nodes."""
    if not np.isin(types, _FURTHER_VTK_TYPES).any():
        return _translate_cells(records, types, cell_data)
    starts = np.zeros(len(types) + 1, dtype=np.int64)
    for cell in range(len(types)):
        starts[cell + 1] = starts[cell] + 1 + records[starts[cell]]
    ends = starts[1:] - np.arange(1, len(starts))
    return vtk_cells_from_data(np.delete(records, starts[:-1]), ends, types, cell_data)
