"""The values of an expression without parameters on a region: at its vertices, or at its quadrature points.

Data may jump between cells, as ``conditional(x[0] < 0.5, 1, 2)`` does. At a vertex on the jump, such a
formula gives the value of one side to both. So data are also evaluated one and two tiny steps into each cell,
and where they jump, the limit from inside counts. An array of `steps` is indexed as [step, entity, corner].
"""

import math

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl.corealg.traversal import traverse_unique_terminals

from rbocp.compilation import compiled_expression
from rbocp.errors import RbocpError
from rbocp.forms.lowering import Expr, named_sides, rewritten, shown, sides_read, without_sides, written_out
from rbocp.forms.regions import Region
from rbocp.forms.separation import Placeholder, as_theta, factored
from rbocp.parameters.theta import evaluator

# By default FFCx rounds basis values to 0 or 1 within 1e-6, which would undo the step into a cell.
_EXACT_TABLES = {"table_rtol": 1e-14, "table_atol": 1e-14}


@np.errstate(invalid="ignore")  # Callers refuse what is not finite.
def at_vertices(region: Region, expression: Expr, what: str, side: str = "+") -> np.ndarray:
    """Return the values at each entity's vertices, as [entity, corner].

    Each cell gets its own side's value where data jump between cells. On inner facets, data that name no
    side are read from `side`.
    """
    if isinstance(number := as_theta(expression), float):
        return np.full(region.corners().shape, number)
    factor, rest = factored(expression)
    steps = factor * (
        _steps_across(region, rest, what, side) if region.has_sides else _steps(region, rest, what)
    )
    if region.kind in ("cell", "interior_facet"):
        return _limit(steps)
    # A boundary facet or a point sees no jump at itself. The cell serves only where it gives no value.
    own = steps[0] if region.kind == "vertex" else _limit(factor * _steps(region, rest, what, along=True))
    return np.where(np.isnan(own), _limit(steps), own)


@np.errstate(invalid="ignore")
def in_cells(region: Region, expression: Expr, points: np.ndarray, what: str) -> np.ndarray:
    """Return the values at the same reference points of each cell, as [cell, point]."""
    if isinstance(number := as_theta(expression), float):
        return np.full((len(region.entities), len(points)), number)
    factor, rest = factored(expression)
    return factor * at_points(region, rest, points[None], 0, what)


def beside_vertices(region: Region, expression: Expr, what: str, side: str) -> np.ndarray:
    """Return the values a tiny step from each entity's vertices, where `at_vertices` looks for jumps."""
    if region.has_sides:
        return _steps_across(region, expression, what, side)[1]
    steps = _steps(region, expression, what, along=region.kind == "exterior_facet")
    return steps[0 if region.kind == "vertex" else 1]


def at_quadrature(region: Region, expressions: list[Expr], what: str, side: str) -> list[np.ndarray]:
    """Return each expression at the region's quadrature points and at its vertices, as [entity, point].

    On inner facets they are read from `side`. If one reads the other side too, only vertices count.
    """
    if region.has_sides and all(named_sides(expression) <= {side} for expression in expressions):
        region = region.seen_from(side)
        expressions = [without_sides(expression) for expression in expressions]
    if region.has_sides or region.dimension == 0:
        return [at_vertices(region, expression, what, side=side) for expression in expressions]
    return [
        np.hstack([_inside(region, entry, what), at_vertices(region, entry, what)]) for entry in expressions
    ]


def _inside(region: Region, expression: Expr, what: str) -> np.ndarray:
    """Return the values at the region's quadrature points, as [entity, point]."""
    points = region.metadata.get("quadrature_points")
    if points is None:
        points = basix.make_quadrature(region.cell_type, region.metadata.get("quadrature_degree", 2))[0]
    if isinstance(number := as_theta(expression), float):
        return np.full((len(region.entities), len(points)), number)
    shares = region.geometry.basis(np.array(points))
    cell = region.mesh.basix_cell()
    corners = basix.geometry(cell)[np.array(basix.topology(cell)[region.dimension])]
    factor, rest = factored(expression)
    return factor * at_points(region, rest, shares @ corners, region.places, what)


def _limit(steps: np.ndarray) -> np.ndarray:
    """Return the value at each vertex, or the limit towards it if the data jump there."""
    at, near, farther = steps
    limit = 2 * near - farther
    # A smooth function meets its limit to round-off, and a root's cusp to the root of the step.
    jumps = np.abs(at - limit) > 10 * np.abs(near - farther) + 1e-12 * np.abs(near)
    # NaN at a vertex alone is a removable singularity, as in x·ln(x).
    return np.where(np.isnan(at) | (jumps & np.isfinite(at)), limit, at)


def _steps(region: Region, expression: Expr, what: str, along: bool = False) -> np.ndarray:
    """Return the values at the vertices, and one and two tiny steps away from them.

    The steps lead towards the centre of the cell, or `along` the facet towards the centre of that.
    """
    cell = region.mesh.basix_cell()
    vertices = basix.geometry(cell)
    centres = vertices[np.array(basix.topology(cell)[-2 if along else -1])].mean(axis=1)
    step = 1e-7 * (centres[:, None] - vertices)
    points = np.stack([vertices + count * step for count in range(3)], axis=1)  # [centre, step, vertex, axis]
    values = at_points(region, expression, points, region.places if along else 0, what)
    return np.take_along_axis(values, region.corners()[:, None], axis=2).transpose(1, 0, 2)


def _steps_on_side(region: Region, expression: Expr, what: str, side: str) -> np.ndarray:
    """Return the steps into the cells on one side of inner facets, with the corners in the order of "+"."""
    seen = region.seen_from(side)
    nodes = region.mesh.geometry.dofmaps[0]
    places = (region.of_corners(nodes)[:, :, None] == seen.of_corners(nodes)[:, None, :]).argmax(axis=2)
    return np.take_along_axis(_steps(seen, without_sides(expression), what), places[None], axis=2)


def _steps_across(region: Region, expression: Expr, what: str, default: str) -> np.ndarray:
    """Return the steps on inner facets, where data that name no side are read from `default`.

    DOLFINx evaluates an expression in one cell at a time. So it gets each largest part that reads one side.
    The operations above those parts are done here, as if the parts were the parameters of a coefficient.
    """
    root = written_out(expression)
    sides = sides_read(root, default)
    if len(sides[root]) < 2:
        return _steps_on_side(region, root, what, next(iter(sides[root]), default))

    parts: dict[str, np.ndarray] = {}

    def as_parameter(node: Expr) -> Expr | None:
        """Evaluate a part that reads one side, and return a parameter in its place."""
        if len(sides[node]) != 1 or isinstance(node, ufl.classes.Condition):
            return None
        name = f"part {len(parts)}"
        parts[name] = _steps_on_side(region, node, what, *sides[node])
        return Placeholder(region.mesh, ("parameter", name))

    formula = as_theta(rewritten(root, as_parameter))
    if formula is None:
        raise RbocpError(f"cannot evaluate {what} from both sides of a facet: {shown(expression)}")
    function = evaluator(formula, list(parts))

    def value(arguments: list[float]) -> float:
        """Return the formula for these values of the parts, or NaN where it is undefined."""
        try:
            return function(arguments)
        except (ValueError, ArithmeticError):
            return math.nan

    table = np.stack(list(parts.values()), axis=-1)
    values = [value(row) for row in table.reshape(-1, len(parts)).tolist()]
    return np.array(values, dtype=float).reshape(table.shape[:-1])


def at_points(
    region: Region, expression: Expr, points: np.ndarray, choice: np.ndarray | int, what: str
) -> np.ndarray:
    """Return the values at points of each entity's cell, as [entity, ...].

    `points` are sets of points in the reference cell, as [set, ..., axis]. `choice` is each entity's set.
    """
    mesh = region.mesh
    # In a cell, DOLFINx knows no facet. So a Constant gives it n̂ dŝ, for one facet of the cell at a time.
    facets = np.zeros(len(region.entities), int)
    normals = np.zeros((1, mesh.topology.dim))
    reference_normal = fem.Constant(mesh, normals[0])
    normal = ufl.FacetNormal(mesh)
    area = ufl.FacetArea(mesh)
    if region.kind == "exterior_facet" and {normal, area} & set(traverse_unique_terminals(expression)):
        facets = region.places
        directions = np.sign(np.round(basix.cell.facet_outward_normals(mesh.basix_cell()), 9))
        normals = directions / (1 if region.geometry.is_box else math.factorial(mesh.topology.dim - 1))
        # Nanson's formula: n ds = |det J| J⁻ᵀ n̂ dŝ.
        vector = abs(ufl.JacobianDeterminant(mesh)) * ufl.dot(reference_normal, ufl.JacobianInverse(mesh))
        length = ufl.sqrt(vector**2)
        expression = ufl.replace(expression, {normal: vector / length, area: length})
    try:
        compiled = compiled_expression(
            expression, points.reshape(-1, points.shape[-1]), mesh.comm, _EXACT_TABLES
        )
    except Exception as error:
        raise RbocpError(f"cannot evaluate {what} on cells: {error}") from error
    shape = (*points.shape[:-1], *expression.ufl_shape)
    values = np.zeros((len(facets), *shape))
    for facet in np.unique(facets):
        reference_normal.value = normals[facet]
        chosen = facets == facet
        values[chosen] = compiled.eval(mesh, region.cells[chosen]).reshape(-1, *shape)
    return values[np.arange(len(values)), choice]
