"""Dirichlet data as a sum of terms."""

from collections.abc import Iterator

import numpy as np
from dolfinx import fem

from rbocp.backend import compiled_object
from rbocp.errors import RbocpError
from rbocp.forms.assembly import Family, check_finite, summed
from rbocp.forms.definition import Parameter
from rbocp.forms.evaluation import at_vertices
from rbocp.forms.geometry import Geometry
from rbocp.forms.regions import Region
from rbocp.forms.separation import scalar, separate
from rbocp.parameters.theta import Theta


def boundary_values(geometry: Geometry, bcs: list[fem.DirichletBC], parameters: list[Parameter]) -> Family:
    """Return the terms of the Dirichlet data, which are zero at the free vertices. Collective.

    Where conditions overlap, the last one holds, as in DOLFINx.
    """
    numbering = geometry.numbering
    terms = []
    free = np.ones(len(numbering.points), bool)
    for bc in reversed(bcs):
        fixed = np.isin(np.arange(len(free)), numbering.gather(numbering.of_local[bc.dof_indices()[0]]))
        if not fixed.any():
            raise RbocpError("a Dirichlet condition selects nothing: it has no dofs")
        for theta, values in _terms(geometry, bc, fixed, parameters):
            check_finite(values[fixed & free], "a Dirichlet condition")
            terms.append((theta, np.where(fixed & free, values, 0.0)))
        free &= ~fixed
    return summed(terms)


def _terms(
    geometry: Geometry, bc: fem.DirichletBC, fixed: np.ndarray, parameters: list[Parameter]
) -> Iterator[tuple[Theta, np.ndarray]]:
    """Yield the terms of one condition's value. They are valid at its vertices, which `fixed` marks."""
    numbering = geometry.numbering
    # `Domain.dirichlet` keeps its UFL expression. DOLFINx's own condition may hold a Parameter directly.
    held = (parameter for parameter in parameters if bc.g is compiled_object(parameter))
    expression = next(held, getattr(bc, "expression", None))
    if expression is None:
        values = np.zeros(len(numbering.of_local))
        bc.set(values)
        yield 1.0, numbering.vector(values)
        return

    what = "a Dirichlet value"
    touching = fixed[numbering.cell_vertices[: numbering.owned_cells]].any(axis=1)
    cells = np.argwhere(touching).astype(np.int32)
    # A vertex on a seam between geometry maps takes its value from the first piece that has it.
    todo = fixed.copy()
    for piece in geometry.pieces(Region(numbering.mesh, "cell", cells, {})):
        vertices = numbering.gather(numbering.cell_vertices[piece.region.cells])
        for theta, term in separate(piece.pull(scalar(expression, what)), what).items():
            values = np.zeros(len(fixed))
            values[vertices] = numbering.gather(at_vertices(piece.region, term, what, from_inside=False))
            yield theta, np.where(todo, values, 0.0)
        todo[vertices] = False
