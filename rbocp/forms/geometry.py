"""Geometry as a parameter: pull integrals on the physical domain back to the mesh.

Under a map x = J(μ) x̂ + b(μ), with the cofactor matrix cof J = det J · J⁻ᵀ::

    ∇ = J⁻ᵀ ∇̂,    dx = |det J| dx̂,    ds = |cof(J) n̂| dŝ,    n = cof(J) n̂ / |cof(J) n̂|.

J is constant on the cells of one map, so these factors are coefficients θ(μ), and forms still separate.
"""

import itertools
import math
from functools import reduce
from typing import Any, NamedTuple

import basix
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import extract_type

from rbocp.errors import RbocpError
from rbocp.forms.definition import AffineMap
from rbocp.forms.lowering import Expr, lowered
from rbocp.forms.numbering import Numbering
from rbocp.forms.regions import Region
from rbocp.forms.separation import MAX_TERMS, Placeholder, as_expression, coefficient, scalar
from rbocp.parallel import from_all
from rbocp.parameters.box import Box, named
from rbocp.parameters.probing import probed, probes
from rbocp.parameters.theta import Theta, ThetaTable, add, apply, multiply, power, split_number

# The sizes of a cell that follow a map by one factor if it stretches all directions alike.
_LENGTHS = (
    classes.CellDiameter,
    classes.Circumradius,
    classes.MinCellEdgeLength,
    classes.MaxCellEdgeLength,
    classes.MinFacetEdgeLength,
    classes.MaxFacetEdgeLength,
)


def _determinant(matrix: list[list[Theta]]) -> Theta:
    """Return the determinant of a matrix of coefficients, by expanding along its first row."""
    if not matrix:
        return 1.0
    return add(*(multiply(entry, _cofactor(matrix, 0, j)) for j, entry in enumerate(matrix[0])))


def _cofactor(matrix: list[list[Theta]], i: int, j: int) -> Theta:
    """Return the entry (i, j) of the cofactor matrix."""
    minor = [row[:j] + row[j + 1 :] for row in matrix[:i] + matrix[i + 1 :]]
    return multiply((-1.0) ** (i + j), _determinant(minor))


class Map:
    """The map x̂ ↦ J(μ) x̂ + b(μ) to the `position` of a user's `AffineMap`, with coefficients for entries."""

    def __init__(self, mesh: Any, position: Any, box: Box, what: str) -> None:
        dim = mesh.geometry.dim
        if dim != mesh.topology.dim:
            raise RbocpError(
                "a geometry map needs a mesh whose cells fill its space, not a surface or a curve"
            )
        if not isinstance(position, list | tuple | np.ndarray):
            position = list(position) if len(getattr(position, "ufl_shape", ())) == 1 else [position]
        if len(position) != dim:
            raise RbocpError(f"{what} must give {dim} coordinate(s), got {len(position)}")
        self.mesh = mesh
        self.position = [scalar(entry, f"a coordinate of {what}") for entry in position]

        x = ufl.SpatialCoordinate(mesh)
        origin = ufl.as_vector([Placeholder(mesh, 0.0)] * dim)
        slope = f"the slope of {what}, which must be affine,"
        # The slope of a piecewise map may be constant, so it would pass for affine.
        tests = [test for entry in self.position for test in extract_type(entry, classes.Condition)]
        if any(x in extract_type(test, classes.Terminal) for test in tests):
            raise RbocpError(f"{what} must be affine; give one AffineMap for each part of the mesh")
        self.jacobian: list[list[Theta]] = [
            [coefficient(entry.dx(j), slope) for j in range(dim)]
            if x in extract_type(entry, classes.Terminal)
            else [0.0] * dim
            for entry in self.position
        ]
        self.offset = [coefficient(ufl.replace(entry, {x: origin}), what) for entry in self.position]
        self.determinant = _determinant(self.jacobian)
        self.sign = 1.0  # of the determinant; `Geometry` sets it to −1 for a mirror image
        self.cofactors = [[_cofactor(self.jacobian, i, j) for j in range(dim)] for i in range(dim)]
        jacobians = probed([entry for row in self.jacobian for entry in row], box).reshape(-1, dim, dim)
        stretches = np.linalg.svdvals(jacobians)
        self.keeps_angles = (np.ptp(stretches, axis=1) <= 1e-13 * stretches[:, 0]).all()

    @property
    def volume_factor(self) -> Theta:
        """The factor |det J| by which volumes grow."""
        return multiply(self.sign, self.determinant)

    def positions(self, points: np.ndarray) -> dict[Theta, np.ndarray]:
        """Return the physical positions of points of the mesh, by coefficient."""
        terms: dict[Theta, np.ndarray] = {}
        for i, row in enumerate(self.jacobian):
            for theta, values in zip([*row, self.offset[i]], [*points.T, 1.0], strict=True):
                number, monic = split_number(theta)
                terms.setdefault(monic, np.zeros(points.shape))[:, i] += number * values
        return terms

    def gradient(self, operand: Expr) -> Expr:
        """Return the physical gradient J⁻ᵀ ∇̂ of an expression on the mesh."""
        return ufl.dot(ufl.grad(operand), self._cofactors_times(power(self.determinant, -1.0)).T)

    def terminal(self, node: Expr, facet_factor: Theta) -> Expr:
        """Return a leaf of a physical expression in terms of the mesh. `facet_factor` is |cof(J) n̂|."""
        match node:
            case classes.SpatialCoordinate():
                return ufl.as_vector(self.position)
            case classes.FacetNormal():
                return self._cofactors_times(multiply(self.sign, power(facet_factor, -1.0))) * node
            case classes.CellVolume():
                return as_expression(self.mesh, self.volume_factor) * node
            case classes.FacetArea():
                return as_expression(self.mesh, facet_factor) * node
            case classes.GeometricQuantity() if isinstance(node, _LENGTHS) and self.keeps_angles:
                return as_expression(self.mesh, power(self.volume_factor, 1 / len(self.offset))) * node
            case classes.CellDiameter():
                return reduce(ufl.max_value, self._edge_lengths(diagonals=True))
            case classes.MaxCellEdgeLength():
                return reduce(ufl.max_value, self._edge_lengths())
            case classes.MinCellEdgeLength():
                return reduce(ufl.min_value, self._edge_lengths())
            case classes.GeometricQuantity():
                raise RbocpError(
                    f"{type(node).__name__} is not known on cells that a geometry map distorts; use "
                    "CellDiameter, CellVolume, or a piecewise constant Function on the mesh as given"
                )
            case classes.Coefficient() if node.ufl_element().pullback != ufl.identity_pullback:
                raise RbocpError(f"a geometry map cannot move {node}; interpolate it into a Lagrange space")
        return node

    def _edge_lengths(self, diagonals: bool = False) -> list[Expr]:
        """Return the physical length of each edge of a cell, and of its `diagonals`. They do not separate."""
        jacobian = ufl.as_matrix(
            [[as_expression(self.mesh, entry) for entry in row] for row in self.jacobian]
        )
        if self.mesh.ufl_cell().is_simplex:
            # The columns of the cell's own Jacobian are its edges from the first vertex.
            spokes = [jacobian * ufl.Jacobian(self.mesh)[:, axis] for axis in range(len(self.offset))]
            edges = spokes + [one - other for one, other in itertools.combinations(spokes, 2)]
        else:
            x = classes.CellVertices(self.mesh)
            pairs = itertools.combinations(range(x.ufl_shape[0]), 2)
            ends = pairs if diagonals else basix.topology(self.mesh.basix_cell())[1]
            edges = [jacobian * (x[i, :] - x[j, :]) for i, j in ends]
        return [ufl.sqrt(ufl.dot(edge, edge)) for edge in edges]

    def _cofactors_times(self, factor: Theta) -> Expr:
        """Return factor · cof J as a UFL matrix."""
        return ufl.as_matrix(
            [[as_expression(self.mesh, multiply(entry, factor)) for entry in row] for row in self.cofactors]
        )


class Piece(NamedTuple):
    """A part of a region that one map moves, and on which the measure grows by one factor."""

    region: Region
    map: Map | None = None  # None where the mesh stays as it is
    factor: Theta = 1.0
    sides: tuple[Map | None, ...] = ()  # on inner facets, the maps of the cells "+" and "-"

    def pull(self, expression: Expr) -> Expr:
        """Return an expression that is written on the physical domain in terms of the mesh."""
        if self.map is None and not any(self.sides):
            return expression
        known: dict[tuple[Expr, Map | None], Expr] = {}

        def pulled(node: Expr, moved_by: Map | None) -> Expr:
            """Pull back a part that is read in the cells of this map."""
            if node._ufl_is_terminal_:
                return node if moved_by is None else moved_by.terminal(node, self.factor)
            if isinstance(node, classes.Restricted) and self.sides:
                moved_by = self.sides["+-".index(node.side())]
            if (node, moved_by) not in known:
                operands = [pulled(operand, moved_by) for operand in node.ufl_operands]
                if isinstance(node, classes.Grad) and moved_by is not None:
                    known[node, moved_by] = moved_by.gradient(operands[0])
                else:
                    known[node, moved_by] = node._ufl_expr_reconstruct_(*operands)
            return known[node, moved_by]

        return pulled(lowered(expression), self.map)

    def weigh(self, integrand: Expr) -> Expr:
        """Return an integrand pulled back to the mesh, times the change of measure."""
        return as_expression(self.region.mesh, self.factor) * self.pull(integrand)


class Geometry:
    """The maps of a problem. Cells that none of them covers stay where they are. All of it is collective.

    Attributes
    ----------
    labels : numpy.ndarray
        For each of this rank's cells, ghosts included, the index of its map in `maps`, or −1.
    positions : dict
        The physical position of each point, by coefficient. It has no terms if there are no maps.
    """

    def __init__(self, numbering: Numbering, maps: list[AffineMap], box: Box) -> None:
        self.numbering = numbering
        self.box = box
        mesh = numbering.mesh
        self.maps = [
            Map(mesh, entry.position, box, f"geometry map {index}") for index, entry in enumerate(maps)
        ]
        self.labels = np.full(len(numbering.cell_vertices), -1)
        for index, entry in enumerate(maps):
            for region in Region.all_of(mesh, entry.measure, f"geometry map {index}"):
                if region.kind != "cell":
                    raise RbocpError(f"geometry map {index} needs a cell measure, such as domain.dx('left')")
                if any(from_all(mesh.comm, np.isin(self.labels[region.cells], range(index)).any())):
                    raise RbocpError(f"geometry map {index} covers cells that an earlier map has moved")
                self.labels[region.cells] = index
        self.positions: dict[Theta, np.ndarray] = {}
        if maps:
            owned = numbering.owned_cells
            ghosts = mesh.topology.index_map(mesh.topology.dim).ghosts
            self.labels[owned:] = numbering.gather(self.labels[:owned])[ghosts]
            self._check_seams_and_folds(self._place_vertices())

    def _place_vertices(self) -> dict[int, tuple[np.ndarray, dict[Theta, np.ndarray]]]:
        """Fill in `positions`, first for the cells that stay and then map by map, and return the seams.

        A label's seam are its vertices that an earlier one has placed. It is returned as their points on the
        mesh, and the terms of the gap between the two placings.
        """
        seams = {}
        placed = np.zeros(len(self.numbering.points), bool)
        for label in range(-1, len(self.maps)):
            cells = np.flatnonzero(self.labels[: self.numbering.owned_cells] == label)
            vertices = np.unique(self.numbering.gather(np.unique(self.numbering.cell_points[cells])))
            points = self.numbering.points[vertices]
            old = placed[vertices]
            terms = {1.0: points} if label < 0 else self.maps[label].positions(points)
            gaps = {theta: -values[vertices[old]] for theta, values in self.positions.items()}
            for theta, values in terms.items():
                gaps[theta] = gaps.get(theta, 0.0) + values[old]
                positions = self.positions.setdefault(theta, np.zeros(self.numbering.points.shape))
                positions[vertices[~old]] = values[~old]
            seams[label] = points[old], gaps
            placed[vertices] = True
            if label < 0 and not len(vertices):
                # With every cell mapped, a mirror image is no fold.
                determinant = ThetaTable(self.box.names, [self.maps[0].determinant])(self.box.reference)[0]
                for entry in self.maps:
                    entry.sign = math.copysign(1, determinant)
        return seams

    def _check_seams_and_folds(self, seams: dict[int, tuple[np.ndarray, dict[Theta, np.ndarray]]]) -> None:
        """Raise if a map folds the mesh somewhere in the box, or opens a gap at its seam."""
        table = ThetaTable(self.box.names, list(self.positions))
        volume_factors = ThetaTable(self.box.names, [entry.volume_factor for entry in self.maps])
        sizes = np.array([np.abs(values).max() for values in self.positions.values()])
        for mu in probes(self.box, volume_factors.thetas):
            coefficients = table(mu)
            for index in np.flatnonzero(volume_factors(mu) <= 0):
                raise RbocpError(
                    f"geometry map {index} folds or flattens the mesh at {named(table.names, mu)}"
                )
            for label, (points, gaps) in seams.items():
                gap = sum(coefficients[table.index(theta)] * term for theta, term in gaps.items())
                widths = np.linalg.norm(gap, axis=1)
                if widths.max(initial=0) > 1e-9 * (np.abs(coefficients) @ sizes):
                    raise RbocpError(
                        f"geometry map {label} tears the mesh at {named(table.names, mu)}: it sends the "
                        f"vertex {points[widths.argmax()].tolist()} {widths.max():.3g} away from where its "
                        "neighbours put it"
                    )

    def pieces(self, region: Region) -> list[Piece]:
        """Cut a region into pieces. Every rank gets the same list, though some pieces may be empty on it."""
        if not self.maps:
            return [Piece(region)]
        pieces = []
        maps = dict(enumerate(self.maps))
        labels = self.labels[region.entities[:, ::2]]  # An inner facet has two cells, and so two labels.
        for row in np.unique(self.numbering.gather(np.unique(labels, axis=0)), axis=0).tolist():
            # The maps on the two sides agree on the facet, so either of them gives its measure.
            moved_by = maps.get(min(row))
            sides = tuple(map(maps.get, row)) if region.has_sides else ()
            piece = Piece(region.where((labels == row).all(axis=1)), moved_by, sides=sides)
            if moved_by is None or region.kind == "vertex":
                pieces.append(piece)
            elif region.kind == "cell":
                pieces.append(piece._replace(factor=moved_by.volume_factor))
            else:
                pieces += self._by_stretch(piece, moved_by)
        return pieces

    def _by_stretch(self, piece: Piece, moved_by: Map) -> list[Piece]:
        """Cut facets into pieces that a map stretches alike, each with its factor |cof(J) n̂|.

        The square of that factor is Σ θ(μ) · share, where the shares depend on the normal. Facets whose
        shares agree to round-off form one piece.
        """
        normals = self._normals(piece.region)
        axes = range(normals.shape[2])
        shares: dict[Theta, np.ndarray] = {}
        sizes: dict[Theta, float] = {}
        for row, i, j in itertools.product(moved_by.cofactors, axes, axes):
            number, monic = split_number(multiply(row[i], row[j]))
            shares[monic] = shares.get(monic, 0.0) + number * normals[..., i] * normals[..., j]
            sizes[monic] = sizes.get(monic, 0.0) + abs(number)
        slack = 1e-11 * np.array(list(sizes.values()))
        at_corners = np.stack(list(shares.values()), axis=2)  # [facet of this rank, corner, term]
        local = at_corners[:, 0]
        if any(from_all(self.numbering.comm, (np.ptp(at_corners, axis=1) > slack).any())):
            raise RbocpError(
                "a geometry map stretches a facet that is not flat by a factor that varies within it; "
                "such facets of hexahedra may be moved, turned and scaled, but not sheared"
            )
        remaining = np.unique(self.numbering.gather(local), axis=0)
        todo = np.ones(len(local), bool)
        pieces: list[Piece] = []
        while len(remaining):
            if len(pieces) >= MAX_TERMS:
                raise RbocpError(
                    "a geometry map stretches the facets of one measure in more than the limit of "
                    f"{MAX_TERMS} ways; a curved boundary may be moved, turned and scaled, but not sheared"
                )
            first = remaining[0]
            # Without their round-off, equal factors of different measures give one coefficient.
            rounded = [float(f"{share:.13g}") for share in np.where(np.abs(first) > slack, first, 0.0)]
            number, monic = split_number(add(*map(multiply, rounded, shares)))
            factor = multiply(math.sqrt(number), apply("sqrt", monic))
            chosen = todo & (np.abs(local - first) <= slack).all(axis=1)
            pieces.append(piece._replace(region=piece.region.where(chosen), factor=factor))
            todo &= ~chosen
            remaining = remaining[(np.abs(remaining - first) > slack).any(axis=1)]
        return pieces

    def _normals(self, facets: Region) -> np.ndarray:
        """Return unit normals as [facet, corner, axis]. A simplex has one for all its corners."""
        corners = self.numbering.points[facets.of_corners(self.numbering.cell_vertices)]
        if facets.dimension == 0:
            return np.ones((len(corners), 1, 1))
        geometry = facets.geometry
        tangents = geometry.jacobians(corners[:, None], geometry.points[: None if geometry.is_box else 1])
        if facets.dimension == 1:
            normals = tangents[..., ::-1, 0] * [1, -1]
        else:
            normals = np.cross(tangents[..., 0], tangents[..., 1])
        return normals / np.linalg.norm(normals, axis=2, keepdims=True)
