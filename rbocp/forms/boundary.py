"""Dirichlet data as a sum of terms."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from rbocp.errors import RbocpError
from rbocp.forms.assembly import Assembler, Family, summed
from rbocp.forms.definition import Parameter
from rbocp.forms.evaluation import at_vertices
from rbocp.forms.regions import NAN_ADVICE, Region
from rbocp.forms.separation import scalar, separate
from rbocp.parameters.theta import Theta


def boundary_values(assembler: Assembler, bcs: Sequence[Any], parameters: Sequence[Parameter]) -> Family:
    """Where conditions overlap, the last one holds, as in DOLFINx."""
    numbering, terms = assembler.numbering, []
    free = np.ones(len(numbering.points), bool)
    for bc in reversed(bcs):
        mine = np.zeros(len(free), bool)
        mine[numbering.gather(numbering.of_local[bc.dof_indices()[0]])] = True
        if not mine.any():
            raise RbocpError("a Dirichlet condition selects nothing: it has no dofs")
        for theta, values in _terms(assembler, bc, mine, parameters):
            terms.append((theta, np.where(mine & free, values, 0.0)))
            if not np.isfinite(terms[-1][1]).all():
                raise RbocpError(f"a Dirichlet condition has NaN or infinite values. {NAN_ADVICE}")
        free &= ~mine
    return summed(terms)


def _terms(
    assembler: Assembler, bc: Any, mine: np.ndarray, parameters: Sequence[Parameter]
) -> Iterator[tuple[Theta, Any]]:
    numbering, what = assembler.numbering, "a Dirichlet value"
    expression = getattr(bc, "expression", None)
    for parameter in parameters:
        if bc.g is parameter._cpp_object:
            expression = parameter
    if expression is None:
        values = np.zeros(len(numbering.of_local))
        bc.set(values)
        yield 1.0, numbering.vector(values[: numbering.owned])
        return
    cell_vertices, todo = numbering.of_local[numbering.cell_dofs[: numbering.owned_cells]], mine.copy()
    cells = np.flatnonzero(mine[cell_vertices].any(axis=1)).astype(np.int32)
    for piece in assembler.geometry.pieces(Region(numbering.mesh, "cell", cells[:, None], {})):
        vertices = numbering.gather(cell_vertices[piece.region.cells])
        for theta, term in separate(piece.pull(scalar(expression, what)), what).items():
            values = np.zeros(len(mine))
            values[vertices] = numbering.gather(at_vertices(piece.region, term, what, from_inside=False))
            yield theta, np.where(todo, values, 0.0)
        todo[vertices] = False
