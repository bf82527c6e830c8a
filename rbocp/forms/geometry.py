"""Geometry as a parameter: pull integrals on the physical domain back to the mesh."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from ufl import classes
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from rbocp.errors import RbocpError
from rbocp.forms.definition import AffineMap
from rbocp.forms.lowering import Expr, lowered
from rbocp.forms.numbering import Numbering
from rbocp.forms.regions import Region
from rbocp.forms.separation import MAX_TERMS, Coefficient, as_expression, coefficient, scalar
from rbocp.parallel import from_all
from rbocp.parameters import theta as thetas
from rbocp.parameters.box import Box, named
from rbocp.parameters.theta import Theta, ThetaTable

_LENGTHS = (
    classes.CellDiameter,
    classes.Circumradius,
    classes.MinCellEdgeLength,
    classes.MaxCellEdgeLength,
    classes.MinFacetEdgeLength,
    classes.MaxFacetEdgeLength,
)


def _determinant(matrix: list[list[Theta]]) -> Theta:
    if not matrix:
        return 1.0
    return thetas.add(*(thetas.multiply(entry, _cofactor(matrix, 0, j)) for j, entry in enumerate(matrix[0])))


def _cofactor(matrix: list[list[Theta]], i: int, j: int) -> Theta:
    minor = [row[:j] + row[j + 1 :] for row in matrix[:i] + matrix[i + 1 :]]
    return thetas.multiply((-1.0) ** (i + j), _determinant(minor))


class Map:
    """x ↦ J(μ) x + b(μ), as coefficients."""

    def __init__(self, mesh: Any, position: Any, box: Box, what: str) -> None:
        self.mesh, x, d = mesh, ufl.SpatialCoordinate(mesh), mesh.geometry.dim
        if d != mesh.topology.dim:
            raise RbocpError(
                "a geometry map needs a mesh whose cells fill its space, not a surface or a curve"
            )
        if not isinstance(position, list | tuple | np.ndarray):
            shape: Any = getattr(position, "ufl_shape", ())
            position = [position[i] for i in range(shape[0])] if len(shape) == 1 else [position]
        if len(position) != d:
            raise RbocpError(f"{what} must give {d} coordinate(s), got {len(position)}")
        self.position = [scalar(entry, f"a coordinate of {what}") for entry in position]
        self.jacobian, self.offset = [], []
        origin = ufl.as_vector([Coefficient(mesh, 0.0)] * d)
        for entry in self.position:
            for node in unique_pre_traversal(entry):
                if isinstance(node, classes.Condition) and x in set(traverse_unique_terminals(node)):
                    raise RbocpError(f"{what} must be affine; give one AffineMap for each part of the mesh")
            varies = x in set(traverse_unique_terminals(entry))
            self.jacobian.append(
                [
                    coefficient(entry.dx(j), f"the slope of {what}, which must be affine,") if varies else 0.0
                    for j in range(d)
                ]
            )
            self.offset.append(coefficient(ufl.replace(entry, {x: origin}), what))
        self.determinant = _determinant(self.jacobian)
        self.sign = 1.0  # of the determinant
        self.cofactors = [[_cofactor(self.jacobian, i, j) for j in range(d)] for i in range(d)]
        table = ThetaTable(box.names, [entry for row in self.jacobian for entry in row])
        stretches = np.linalg.svdvals(np.array([table(mu).reshape(d, d) for mu in box.probes()]))
        self.keeps_angles = bool((np.ptp(stretches, axis=1) <= 1e-13 * stretches[:, 0]).all())

    def terms(self, points: np.ndarray) -> dict[Theta, np.ndarray]:
        """The physical positions of points, by coefficient."""
        terms: dict[Theta, np.ndarray] = {}
        for i, row in enumerate(self.jacobian):
            for theta, values in zip([*row, self.offset[i]], [*points.T, 1.0], strict=True):
                number, monic = thetas.split_number(theta)
                terms.setdefault(monic, np.zeros(points.shape))[:, i] += number * values
        return terms

    def _matrix(self, factor: Theta) -> Expr:
        rows = [[as_expression(self.mesh, thetas.multiply(c, factor)) for c in row] for row in self.cofactors]
        return ufl.as_matrix(rows)

    def gradient(self, operand: Expr) -> Expr:
        """∇ = J⁻ᵀ ∇̂."""
        return ufl.dot(ufl.grad(operand), self._matrix(thetas.power(self.determinant, -1.0)).T)

    def terminal(self, node: Expr, facet_factor: Theta) -> Expr:
        """A quantity of the physical domain, in those of the mesh."""
        if isinstance(node, classes.SpatialCoordinate):
            return ufl.as_vector(self.position)
        if isinstance(node, classes.FacetNormal):
            return self._matrix(thetas.multiply(self.sign, thetas.power(facet_factor, -1.0))) * node
        volume = thetas.multiply(self.sign, self.determinant)
        if isinstance(node, classes.CellVolume | classes.FacetArea):
            factor = volume if isinstance(node, classes.CellVolume) else facet_factor
            return as_expression(self.mesh, factor) * node
        if isinstance(node, _LENGTHS) and self.keeps_angles:
            return as_expression(self.mesh, thetas.power(volume, 1 / len(self.offset))) * node
        if isinstance(node, classes.GeometricQuantity):
            raise RbocpError(
                f"{type(node).__name__} does not separate on cells that a geometry map distorts; use "
                "CellVolume, or a piecewise constant Function with its values on the mesh as given"
            )
        if isinstance(node, classes.Coefficient) and node.ufl_element().pullback != ufl.identity_pullback:
            raise RbocpError(f"a geometry map cannot move {node}; interpolate it into a Lagrange space")
        return node


class Piece(NamedTuple):
    """Part of a region on which the measure changes by one factor."""

    region: Region
    map: Map | None = None
    factor: Theta = 1.0
    sides: tuple[Map | None, ...] = ()  # of inner facets, "+" and "-"

    def pull(self, expression: Expr) -> Expr:
        """An expression in physical coordinates, in those of the mesh."""
        if self.map is None and not any(self.sides):
            return expression
        known: dict[tuple[Expr, Map | None], Expr] = {}

        def pulled(node: Expr, entry: Map | None) -> Expr:
            if node._ufl_is_terminal_:
                return node if entry is None else entry.terminal(node, self.factor)
            if (node, entry) not in known:
                inner = entry
                if isinstance(node, classes.Restricted) and self.sides:
                    inner = self.sides["+-".index(node.side())]
                operands = [pulled(operand, inner) for operand in node.ufl_operands]
                if isinstance(node, classes.Grad) and entry is not None:
                    known[node, entry] = entry.gradient(operands[0])
                else:
                    known[node, entry] = node._ufl_expr_reconstruct_(*operands)
            return known[node, entry]

        return pulled(lowered(expression), self.map)

    def weigh(self, integrand: Expr) -> Expr:
        return as_expression(self.region.mesh, self.factor) * self.pull(integrand)


class Geometry:
    """The maps of a problem. Cells that none of them covers stay where they are."""

    def __init__(self, numbering: Numbering, maps: Sequence[AffineMap], box: Box) -> None:
        self.numbering = numbering
        self.box = box
        mesh = numbering.mesh
        self.maps = [
            Map(mesh, entry.position, box, f"geometry map {index}") for index, entry in enumerate(maps)
        ]
        self.labels = np.full(len(numbering.cell_dofs), -1)
        for index, entry in enumerate(maps):
            for region in Region.all_of(mesh, entry.measure, f"geometry map {index}"):
                if region.kind != "cell":
                    raise RbocpError(f"geometry map {index} needs a cell measure, such as domain.dx('left')")
                if any(from_all(mesh.comm, np.isin(self.labels[region.cells], range(index)).any())):
                    raise RbocpError(f"geometry map {index} covers cells that an earlier map has moved")
                self.labels[region.cells] = index
        self.positions: dict[Theta, np.ndarray] = {}
        if maps:
            cells, owned = mesh.topology.index_map(mesh.topology.dim), numbering.owned_cells
            self.labels[owned:] = numbering.gather(self.labels[:owned])[cells.ghosts]
            self._place(box)

    def _place(self, box: Box) -> None:
        """Find the vertices' positions, and check that the maps neither fold nor tear the mesh."""
        numbering, seams = self.numbering, []
        cell_vertices = numbering.of_local[numbering.cell_dofs[: numbering.owned_cells]]
        placed = np.zeros(len(numbering.points), bool)
        for label in range(-1, len(self.maps)):
            vertices = np.unique(
                numbering.gather(np.unique(cell_vertices[self.labels[: len(cell_vertices)] == label]))
            )
            points, old = numbering.points[vertices], placed[vertices]
            terms = {1.0: points} if label < 0 else self.maps[label].terms(points)
            gaps = {theta: -values[vertices[old]] for theta, values in self.positions.items()}
            for theta, values in terms.items():
                gaps[theta] = gaps.get(theta, 0.0) + values[old]
                self.positions.setdefault(theta, np.zeros(numbering.points.shape))[vertices[~old]] = values[
                    ~old
                ]
            seams.append((label, points[old], gaps))
            if label < 0 and not len(vertices):
                # With every cell mapped, a mirror image is no fold.
                sign = math.copysign(1, ThetaTable(box.names, [self.maps[0].determinant])(box.reference)[0])
                for entry in self.maps:
                    entry.sign = sign
            placed[vertices] = True

        table = ThetaTable(box.names, list(self.positions))
        determinants = ThetaTable(box.names, self.determinants())
        sizes = np.array([np.abs(values).max() for values in self.positions.values()])
        for mu in box.probes():
            values_at = table(mu)
            for index in np.flatnonzero(determinants(mu) <= 0):
                raise RbocpError(f"geometry map {index} folds or flattens the mesh at {named(box.names, mu)}")
            for label, points, gaps in seams:
                gap = np.linalg.norm(sum(values_at[table.index(t)] * gap for t, gap in gaps.items()), axis=1)
                if gap.max(initial=0) > 1e-9 * (np.abs(values_at) @ sizes):
                    raise RbocpError(
                        f"geometry map {label} tears the mesh at {named(box.names, mu)}: it sends the vertex "
                        f"{points[gap.argmax()].tolist()} {gap.max():.3g} away from where its "
                        "neighbours put it"
                    )

    def determinants(self) -> list[Theta]:
        return [thetas.multiply(entry.sign, entry.determinant) for entry in self.maps]

    def pieces(self, region: Region) -> list[Piece]:
        if not self.maps:
            return [Piece(region)]
        pieces, maps = [], dict(enumerate(self.maps))
        labels = self.labels[region.entities[:, ::2]]  # an inner facet has two cells
        for row in np.unique(self.numbering.gather(np.unique(labels, axis=0)), axis=0).tolist():
            part, label = region.where((labels == row).all(axis=1)), min(row)
            if label < 0 or region.kind == "vertex":
                found = [Piece(part, maps.get(label))]
            elif region.kind == "cell":
                found = [Piece(part, maps[label], self.determinants()[label])]
            else:
                found = self._facet_pieces(part, maps[label])
            sides = tuple(map(maps.get, row)) if len(row) > 1 else ()
            pieces += [piece._replace(sides=sides) for piece in found]
        return pieces

    def _facet_pieces(self, region: Region, entry: Map) -> list[Piece]:
        """ds grows by |cof(J) n|, so facets are grouped by the values of n·cof(J)ᵀcof(J) n, term by term."""
        numbering = self.numbering
        corners = numbering.points[numbering.of_local[numbering.cell_dofs[region.cells]]]
        d = corners.shape[2]
        slopes = np.linalg.inv(corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
        slopes = np.concatenate([-slopes.sum(axis=1, keepdims=True), slopes], axis=1)
        opposite = d * (d + 1) // 2 - region.corners().sum(axis=1)
        normals = slopes[np.arange(len(slopes)), opposite]
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)

        squares: dict[Theta, np.ndarray] = {}
        sizes: dict[Theta, float] = {}
        for row, i, j in itertools.product(entry.cofactors, range(d), range(d)):
            number, monic = thetas.split_number(thetas.multiply(row[i], row[j]))
            squares[monic] = squares.get(monic, 0.0) + number * normals[:, i] * normals[:, j]
            sizes[monic] = sizes.get(monic, 0.0) + abs(number)
        mine = np.column_stack(list(squares.values()))
        left = np.unique(numbering.gather(mine), axis=0)
        pieces: list[Piece] = []
        todo, scale = np.ones(len(mine), bool), 1e-11 * np.array(list(sizes.values()))
        while len(left):
            if len(pieces) >= MAX_TERMS:
                raise RbocpError(
                    "a geometry map stretches the facets of one measure in more than the limit of "
                    f"{MAX_TERMS} ways; a curved boundary may be moved, turned and scaled, but not sheared"
                )
            values = np.where(np.abs(left[0]) > scale, left[0], 0.0)
            square = thetas.add(
                *(thetas.multiply(float(f"{v:.13g}"), t) for v, t in zip(values, squares, strict=True))
            )
            chosen = todo & (np.abs(mine - left[0]) <= scale).all(axis=1)
            number, monic = thetas.split_number(square)
            root = thetas.multiply(math.sqrt(number), thetas.apply("sqrt", monic))
            pieces.append(Piece(region.where(chosen), entry, root))
            todo, left = todo & ~chosen, left[(np.abs(left - left[0]) > scale).any(axis=1)]
        return pieces
