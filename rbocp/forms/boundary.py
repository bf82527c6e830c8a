"""Dirichlet data as a sum of terms."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from dolfinx import fem

from rbocp.backend import compiled_object
from rbocp.errors import RbocpError
from rbocp.forms.assembly import Assembler, check_finite, summed
from rbocp.forms.definition import Parameter
from rbocp.forms.evaluation import in_cells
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
    """Return the terms of the Dirichlet data, which are zero at the free dofs. Collective.

    Where conditions overlap, the last one holds, as in DOLFINx. A value that does not separate into `most`
    terms gives its values at the reference parameter, which hold any offset, and the difference from those.
    """
    numbering = assembler.numbering
    terms = []
    pointwise = []
    free = np.ones(numbering.dofs, bool)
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

    for component, dofs in enumerate(numbering.point_dofs.T):
        if fixed[dofs].any():
            value = scalar(expression[component] if expression.ufl_shape else expression, _VALUE)
            yield from _terms_of_component(assembler, value, dofs, fixed[dofs], most)


def _terms_of_component(
    assembler: Assembler, value: Expr, dofs: np.ndarray, fixed: np.ndarray, most: int
) -> Iterator[tuple[Theta, np.ndarray, LocalTerm | None]]:
    """Do `_terms` for one component, given its dof at each point, and which points are `fixed`."""
    numbering = assembler.numbering

    def spread(points: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.bincount(dofs[points], values, numbering.dofs)

    touching = fixed[numbering.cell_points[: numbering.owned_cells]].any(axis=1)
    cells = np.argwhere(touching).astype(np.int32)
    # A point on a seam between geometry maps takes its value from the first piece that has it.
    todo = fixed.copy()
    for piece in assembler.geometry.pieces(Region(numbering.mesh, "cell", cells, {})):
        points = numbering.gather(numbering.cell_points[piece.region.cells])
        own = np.intersect1d(points, np.flatnonzero(todo))
        own = own[dofs[own].argsort()]
        todo[points] = False
        pulled = piece.pull(value)
        if (terms := few_terms(pulled, _VALUE)) is not None and len(terms) <= most:
            for theta, term in terms.items():
                yield theta, spread(own, _at(assembler, piece.region, term, own)), None
        elif len(own):
            program = Program.of(pulled, _VALUE)
            data = [_at(assembler, piece.region, leaf.expression, own) for leaf in program.leaves]
            formula = program.formula(np.reshape(data, (-1, len(own))))
            thetas = program.thetas(assembler.table)
            coefficient = Coefficient.at_points(formula, thetas, numbering.points[own], program.label)
            values = coefficient.values(assembler.table(assembler.geometry.box.reference))
            difference = replace(coefficient, formula=formula.minus(values))
            yield 1.0, spread(own, values), LocalTerm.at_dofs(difference, dofs[own])


def _at(assembler: Assembler, region: Region, expression: Expr, chosen: np.ndarray) -> np.ndarray:
    """Return the values of an expression without parameters at some points of a region's cells."""
    numbering = assembler.numbering
    values = np.zeros(len(numbering.points))
    points = numbering.gather(numbering.cell_points[region.cells])
    values[points] = numbering.gather(in_cells(region, expression, numbering.element.points, _VALUE))
    return values[chosen]
