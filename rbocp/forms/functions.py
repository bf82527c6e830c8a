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

    `space` is the problem's, on the mesh as given or on a moved one. The Function is scalar and of degree 1,
    and discontinuous if the control acts on cells and `jumps`, or leaves some cells out. Where simplices that
    it does not tell apart meet at a vertex, it takes the mean of their values. Collective.
    """
    element = numbering.element
    cells = numbering.cell_vertices
    on_cells = simplices.shape[1] == element.dimension + 1
    meet(numbering.comm)
    if not on_cells or (not jumps and len(simplices) == len(numbering.discrete_space.mesh.cells)):
        function = fem.Function(space if element.is_scalar_p1 else fem.functionspace(space.mesh, ("P", 1)))
        at_corners = _means(simplices, values, len(numbering.points))[cells]
    else:
        function = fem.Function(fem.functionspace(space.mesh, ("DG", 1)))
        own = element.simplices(cells)
        found = find_rows(np.sort(simplices, axis=1), [np.sort(own, axis=1)])[0]
        acts = np.flatnonzero(found >= 0)
        owners = acts // element.split(cells).shape[1]
        corners = (simplices[found[acts], :, None] == cells[owners, None, :]).argmax(axis=2)
        at_corners = _means(owners[:, None] * element.corners + corners, values[found[acts]], cells.size)
    # The degrees of freedom of a cell follow its vertices.
    function.x.array[function.function_space.dofmap.list] = at_corners.reshape(cells.shape)
    function.name = "control"
    return function


def _means(places: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """Return the mean of the values at each of so many places, and 0 where there is none."""
    counts = np.bincount(places.ravel(), minlength=size)
    return np.bincount(places.ravel(), values.ravel(), size) / np.maximum(counts, 1)
