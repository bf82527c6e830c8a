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
"""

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
from meshio.xdmf.common import xdmf_idx_to_meshio_type, xdmf_to_meshio_type
from meshio.xdmf.main import XdmfReader

__all__ = [
    "XdmfReader",
    "close_section",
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
