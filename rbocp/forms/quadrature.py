"""The quadrature points of a region, as DOLFINx takes them, with data and basis functions there."""

import math
from collections.abc import Sequence
from functools import cached_property

import basix
import numpy as np
import ufl

from rbocp.control.mesh import simplex_volumes
from rbocp.errors import RbocpError
from rbocp.forms.evaluation import at_points
from rbocp.forms.lowering import Expr, without_sides
from rbocp.forms.monomials import VALUE
from rbocp.forms.numbering import Numbering
from rbocp.forms.programs import Program
from rbocp.forms.regions import Region, check_degree
from rbocp.pointwise.formula import Formula


def _rule(region: Region, what: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the barycentric coordinates of a region's points, and their weights as shares of an entity."""
    if region.dimension == 0:
        return np.ones((1, 1)), np.ones(1)
    metadata = region.metadata
    scheme = metadata.get("quadrature_rule", "default")
    if scheme == "vertex":
        return np.eye(region.dimension + 1), np.full(region.dimension + 1, 1 / (region.dimension + 1))
    check_degree(metadata, region.mesh.topology.dim, what)
    try:
        if scheme == "custom":
            points, weights = (
                np.array(metadata["quadrature_points"]),
                np.array(metadata["quadrature_weights"]),
            )
        else:
            kind = basix.quadrature.string_to_type(scheme)
            points, weights = basix.make_quadrature(region.simplex, metadata["quadrature_degree"], kind)
    except (RuntimeError, KeyError, ValueError, AttributeError) as error:
        raise RbocpError(f"the measure of {what} has no quadrature rule {scheme!r}: {error}") from error
    return np.column_stack([1 - points.sum(axis=1), points]), weights * math.factorial(region.dimension)


class Quadrature:
    """A rule on the entities of all ranks, which are sorted by their vertices. All of it is collective.

    Away from inner facets there is only the side "+".

    Attributes
    ----------
    points, weights : numpy.ndarray
        Barycentric coordinates as [point, corner], and each point's share of an entity.
    dofs : dict
        Per side, the degrees of freedom of each entity's cell.
    volumes, centres : numpy.ndarray
        The measure and the centre of each entity.
    """

    def __init__(self, numbering: Numbering, region: Region, what: str) -> None:
        self.numbering = numbering
        self.what = what
        self.points, self.weights = _rule(region, what)
        self._regions = {side: region.seen_from(side) for side in "+-"} if region.has_sides else {"+": region}
        # Per side, which vertices of its cell each of this rank's entities has.
        self._own_corners = {}
        for side, seen in self._regions.items():
            corners = seen.corners()
            if region.has_sides:  # Both sides must list a facet's vertices alike.
                order = seen.of_corners(numbering.cell_vertices).argsort(axis=1)
                corners = np.take_along_axis(corners, order, axis=1)
            self._own_corners[side] = corners

        vertices = np.sort(numbering.gather(region.of_corners(numbering.cell_vertices)), axis=1)
        self._order = np.lexsort(vertices.T[::-1])
        self.dofs = {
            side: self._gathered(numbering.cell_vertices[seen.cells]) for side, seen in self._regions.items()
        }
        self._corners = {side: self._gathered(corners) for side, corners in self._own_corners.items()}
        simplices = numbering.points[vertices[self._order]]
        self.volumes = simplex_volumes(simplices)
        self.centres = simplices.mean(axis=1)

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

    @cached_property
    def _gradients(self) -> dict[str, np.ndarray]:
        """Per side, the gradients of each cell's basis functions, as [entity, dof, axis]."""
        gradients = {}
        for side, dofs in self.dofs.items():
            corners = self.numbering.points[dofs]
            edges = corners[:, 1:] - corners[:, :1]
            invert = np.linalg.inv if edges.shape[1] == edges.shape[2] else np.linalg.pinv
            slopes = invert(edges).transpose(0, 2, 1)
            gradients[side] = np.concatenate([-slopes.sum(axis=1, keepdims=True), slopes], axis=1)
        return gradients

    def basis(self, side: str, axis: int, points: np.ndarray) -> np.ndarray:
        """Return the basis functions' VALUE or derivative at barycentric points, as [entity, point, dof]."""
        dofs = self.dofs[side]
        if axis == VALUE:
            return points @ (self._corners[side][:, :, None] == np.arange(dofs.shape[1]))
        return np.broadcast_to(
            self._gradients[side][:, None, :, axis], (len(dofs), len(points), dofs.shape[1])
        )
