"""The quadrature points of a region, as DOLFINx takes them, with data and basis functions there."""

from collections.abc import Sequence

import basix
import numpy as np
import ufl

from rbocp.control.mesh import simplex_volumes
from rbocp.errors import RbocpError
from rbocp.forms.basis_functions import BasisFunctions
from rbocp.forms.evaluation import at_points
from rbocp.forms.lowering import Expr, without_sides
from rbocp.forms.monomials import Operand, expanded
from rbocp.forms.numbering import Numbering
from rbocp.forms.programs import Program
from rbocp.forms.regions import Region, check_degree
from rbocp.pointwise.formula import Formula

# What round-off may make of two numbers that are equal.
ROUNDOFF = 2e-15

# Per monomial, with the test function's operand first, c(x) as [entity, point], or with one column for all.
Monomials = dict[tuple[Operand, ...], np.ndarray]


def _rule(region: Region, what: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the reference coordinates of a region's points, and their weights as shares of an entity."""
    if region.dimension == 0:
        return np.zeros((1, 0)), np.ones(1)
    metadata = region.metadata
    scheme = metadata.get("quadrature_rule", "default")
    if scheme == "vertex":
        corners = region.geometry.points
        return corners, np.full(len(corners), 1 / len(corners))
    check_degree(metadata, region.mesh.topology.dim, what)
    try:
        if scheme == "custom":
            points = np.array(metadata["quadrature_points"])
            weights = np.array(metadata["quadrature_weights"])
        else:
            kind = basix.quadrature.string_to_type(scheme)
            points, weights = basix.make_quadrature(region.cell_type, metadata["quadrature_degree"], kind)
    except (RuntimeError, KeyError, ValueError, AttributeError) as error:
        raise RbocpError(f"the measure of {what} has no quadrature rule {scheme!r}: {error}") from error
    return points, weights * round(1 / basix.cell.volume(region.cell_type))


class Quadrature:
    """A rule on the entities of all ranks, which are sorted by their vertices. All of it is collective.

    Away from inner facets there is only the side "+".

    Attributes
    ----------
    points, weights : numpy.ndarray
        The share of each corner in each point as [point, corner], and each point's share of an entity. On a
        simplex, the first are barycentric coordinates.
    vertices : numpy.ndarray
        The vertices of each entity, in the order of those corners.
    volumes : numpy.ndarray
        The measure of each entity as [entity, 1]. For boxes it is the Jacobian's size as [entity, point].
    centres : numpy.ndarray
        The centre of each entity.
    """

    def __init__(self, numbering: Numbering, region: Region, what: str) -> None:
        self.numbering = numbering
        self.what = what
        self.geometry = geometry = region.geometry
        reference, self.weights = _rule(region, what)
        self.points = geometry.basis(reference)
        self._regions = {side: region.seen_from(side) for side in "+-"} if region.has_sides else {"+": region}
        # Per side, which vertices of its cell each of this rank's entities has.
        self._own_corners = {}
        for side, seen in self._regions.items():
            corners = seen.corners()
            if region.has_sides:  # Both sides must list a facet's vertices alike.
                order = geometry.canonical_order(seen.of_corners(numbering.cell_vertices))
                corners = np.take_along_axis(corners, order, axis=1)
            self._own_corners[side] = corners

        vertices = np.sort(numbering.gather(region.of_corners(numbering.cell_vertices)), axis=1)
        self._order = np.lexsort(vertices.T[::-1])
        self._cells = {
            side: self._gathered(numbering.cell_points[seen.cells]) for side, seen in self._regions.items()
        }
        self._corners = {side: self._gathered(corners) for side, corners in self._own_corners.items()}
        self._functions: dict[tuple[str, bytes], BasisFunctions] = {}
        self.vertices = np.take_along_axis(self._cells["+"], self._corners["+"], axis=1)
        positions = numbering.points[vertices[self._order]]
        self.centres = positions.mean(axis=1)
        if geometry.is_box:
            jacobians = geometry.jacobians(numbering.points[self.vertices][:, None], reference)
            self.volumes = np.sqrt(np.linalg.det(np.swapaxes(jacobians, 2, 3) @ jacobians))
        else:
            self.volumes = simplex_volumes(positions)[:, None]

    def _gathered(self, own: np.ndarray) -> np.ndarray:
        """Return a row for each entity, from the rows of this rank's."""
        return self.numbering.gather(own)[self._order]

    def formulas(self, programs: Sequence[Program]) -> list[Formula]:
        """Evaluate the leaves of some programs, with one kernel per side, and return their formulas."""
        count = len(self.volumes) * len(self.points)
        values: dict[Expr, np.ndarray] = {}
        for side, region in self._regions.items():
            leaves = (leaf for program in programs for leaf in program.leaves)
            expressions = list(dict.fromkeys(leaf.expression for leaf in leaves if leaf.side == side))
            if not expressions:
                continue
            # An entity's points in its cell depend on which of the cell's vertices it has.
            kinds = np.unique(self._corners[side], axis=0)
            choice = (self._own_corners[side][:, None] == kinds).all(axis=2).argmax(axis=1)
            points = self.points @ basix.geometry(region.mesh.basix_cell())[kinds]
            vector = ufl.as_vector([without_sides(expression) for expression in expressions])
            table = self._gathered(at_points(region, vector, points, choice, self.what))
            values.update(zip(expressions, table.reshape(count, -1).T, strict=True))
        return [
            program.formula(np.reshape([values[leaf.expression] for leaf in program.leaves], (-1, count)))
            for program in programs
        ]

    def monomials(self, expression: Expr, *programs: Program) -> tuple[Monomials, list[Formula]]:
        """Return the monomials of a written-out expression that are not zero, and the programs' formulas."""
        element = self.numbering.element
        symbolic = {
            operands: factor
            for operands, factor in expanded(expression).items()
            if element.is_box or all(len(operand.axes) <= element.degree for operand in operands)
        }
        formulas = self.formulas(
            [*programs, *(Program.of(factor, self.what) for factor in symbolic.values())]
        )
        monomials: Monomials = {}
        for operands, factor in zip(symbolic, formulas[len(programs) :], strict=True):
            values = factor(np.zeros(0)).reshape(len(self.volumes), -1)
            if not np.isfinite(values).all():
                raise RbocpError(f"{self.what} has NaN or infinite values")
            is_constant = (np.abs(values - values[:, :1]) <= ROUNDOFF * np.abs(values)).all()
            if values.any():
                monomials[operands] = values[:, :1].copy() if is_constant else values
        return monomials, formulas[: len(programs)]

    def dofs(self, operand: Operand) -> np.ndarray:
        """Return the dofs of each entity's cell that an operand reads, as [entity, function]."""
        return self.numbering.point_dofs[self._cells[operand.side], operand.component]

    def basis(self, operand: Operand, points: np.ndarray) -> np.ndarray:
        """Return an operand of their functions at points [point, corner], as [entity, point, function]."""
        if len(operand.axes) > 2:
            raise RbocpError(f"{self.what} has a third derivative, which rbocp cannot take point by point")
        key = operand.side, points.tobytes()
        if key not in self._functions:
            cells = self._cells[operand.side]
            self._functions[key] = BasisFunctions(self.numbering, cells, self._corners[operand.side], points)
        return self._functions[key].derivative(operand.axes)
