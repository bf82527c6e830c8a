"""A control as a DOLFINx Function, by interpolation at the vertices of its simplices."""

import numpy as np
from dolfinx import fem

from rbocp.control.rows import find_rows
from rbocp.forms.numbering import Numbering
from rbocp.parallel import meet


def control_function(
    space: fem.FunctionSpace, numbering: Numbering, simplices: np.ndarray, values: np.ndarray, jumps: bool
) -> fem.Function:
    """Return the control with these `values` at the corners of its `simplices`, and zero elsewhere.

    `space` is the problem's, on the mesh as given or on a moved one. The Function lives in it, unless the
    control acts on cells and `jumps`, or leaves some cells out. Then it is discontinuous P1. Collective.
    """
    cells = numbering.cell_vertices
    on_cells = simplices.shape[1] == cells.shape[1]
    meet(numbering.comm)
    if not on_cells or (not jumps and len(simplices) == len(numbering.cells)):
        # On facets, a vertex at which the control jumps gets the mean of its values.
        size = len(numbering.points)
        counts = np.bincount(simplices.ravel(), minlength=size)
        means = np.bincount(simplices.ravel(), values.ravel(), size) / np.maximum(counts, 1)
        function = fem.Function(space, name="control")
        function.x.array[:] = means[numbering.of_local]
        return function

    function = fem.Function(fem.functionspace(space.mesh, ("DG", 1)), name="control")
    found = find_rows(np.sort(simplices, axis=1), [np.sort(cells, axis=1)])[0]
    acts = np.flatnonzero(found >= 0)
    # The degrees of freedom of a cell follow its vertices.
    corners = (cells[acts, :, None] == simplices[found[acts], None, :]).argmax(axis=2)
    function.x.array[function.function_space.dofmap.list[acts]] = values[found[acts, None], corners]
    return function
