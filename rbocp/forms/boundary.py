"""Dirichlet data as a sum of terms."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from dolfinx import fem

from rbocp.backend import compiled_object
from rbocp.errors import RbocpError
from rbocp.forms.assembly import Assembler, check_finite, summed
from rbocp.forms.definition import Parameter
from rbocp.forms.evaluation import at_vertices
from rbocp.forms.local_terms import LocalTerm, Sum
from rbocp.forms.lowering import Expr
from rbocp.forms.programs import Program
from rbocp.forms.regions import Region
from rbocp.forms.separation import few_terms, scalar
from rbocp.parameters.theta import Theta
from rbocp.pointwise.coefficient import Coefficient

_VALUE = "a Dirichlet value"


def boundary_values(
    assembler: Assembler, bcs: list[fem.DirichletBC], parameters: list[Parameter], most: int
) -> Sum:
    """Return the terms of the Dirichlet data, which are zero at the free vertices. Collective.

    Where conditions overlap, the last one holds, as in DOLFINx. A value that does not separate into `most`
    terms gives its values at the reference parameter, which hold any offset, and the difference from those.
    """
    numbering = assembler.numbering
    terms = []
    pointwise = []
    free = np.ones(len(numbering.points), bool)
    for bc in reversed(bcs):
        fixed = np.isin(np.arange(len(free)), numbering.gather(numbering.of_local[bc.dof_indices()[0]]))
        if not fixed.any():
            raise RbocpError("a Dirichlet condition selects nothing: it has no dofs")
        for theta, values, rest in _terms(assembler, bc, fixed & free, parameters, most):
            check_finite(values[fixed & free], "a Dirichlet condition")
            terms.append((theta, np.where(fixed & free, values, 0.0)))
            pointwise += [] if rest is None else [rest]
        free &= ~fixed
    return Sum(summed(terms), pointwise)


def _terms(
    assembler: Assembler, bc: fem.DirichletBC, fixed: np.ndarray, parameters: list[Parameter], most: int
) -> Iterator[tuple[Theta, np.ndarray, LocalTerm | None]]:
    """Yield the terms of one condition's value, and what to add to each. They hold where it is `fixed`."""
    numbering = assembler.numbering
    # `Domain.dirichlet` keeps its UFL expression. DOLFINx's own condition may hold a Parameter directly.
    held = (parameter for parameter in parameters if bc.g is compiled_object(parameter))
    expression = next(held, getattr(bc, "expression", None))
    if expression is None:
        values = np.zeros(len(numbering.of_local))
        bc.set(values)
        yield 1.0, numbering.vector(values), None
        return

    touching = fixed[numbering.cell_vertices[: numbering.owned_cells]].any(axis=1)
    cells = np.argwhere(touching).astype(np.int32)
    # A vertex on a seam between geometry maps takes its value from the first piece that has it.
    todo = fixed.copy()
    for piece in assembler.geometry.pieces(Region(numbering.mesh, "cell", cells, {})):
        vertices = numbering.gather(numbering.cell_vertices[piece.region.cells])
        own = np.intersect1d(vertices, np.flatnonzero(todo))
        todo[vertices] = False
        pulled = piece.pull(scalar(expression, _VALUE))
        if (terms := few_terms(pulled, _VALUE)) is not None and len(terms) <= most:
            for theta, term in terms.items():
                yield theta, _at(assembler, piece.region, term, own), None
        elif len(own):
            program = Program.of(pulled, _VALUE)
            data = [_at(assembler, piece.region, leaf.expression, own)[own] for leaf in program.leaves]
            formula = program.formula(np.reshape(data, (-1, len(own))))
            thetas = program.thetas(assembler.table)
            coefficient = Coefficient.at_points(formula, thetas, numbering.points[own], program.label)
            values = np.zeros(len(fixed))
            values[own] = coefficient.values(assembler.table(assembler.geometry.box.reference))
            yield (
                1.0,
                values,
                LocalTerm.at_vertices(replace(coefficient, formula=formula.minus(values[own])), own),
            )


def _at(assembler: Assembler, region: Region, expression: Expr, chosen: np.ndarray) -> np.ndarray:
    """Return the values of an expression without parameters at the chosen vertices, and 0 at others."""
    numbering = assembler.numbering
    values = np.zeros(len(numbering.points))
    vertices = numbering.gather(numbering.cell_vertices[region.cells])
    values[vertices] = numbering.gather(at_vertices(region, expression, _VALUE, from_inside=False))
    return np.where(np.isin(np.arange(len(values)), chosen), values, 0.0)
