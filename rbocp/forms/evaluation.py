"""The values of an expression on a region: at its vertices, or at its quadrature points."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl.corealg.traversal import traverse_unique_terminals

from rbocp.compilation import compiled_expression
from rbocp.errors import RbocpError
from rbocp.forms.lowering import Expr
from rbocp.forms.regions import Region
from rbocp.forms.separation import as_theta, factored
from rbocp.forms.sides import evaluate_across, named_sides, without_sides

# By default FFCx rounds basis values to 0 or 1 within 1e-6, which would undo the step into a cell.
_EXACT_TABLES = {"table_rtol": 1e-14, "table_atol": 1e-14}


@np.errstate(invalid="ignore")  # Callers refuse what is not finite.
def at_vertices(
    region: Region, expression: Expr, what: str, from_inside: bool = True, side: str = "+"
) -> np.ndarray:
    """At each entity's vertices. Where data jump between cells, each cell gets its own side's value.

    On inner facets, data that name no side are read from `side`.
    """
    number = as_theta(expression)
    if isinstance(number, float):
        return np.full(region.corners().shape, number)
    factor, rest = factored(expression)
    if region.kind == "interior_facet":
        evaluate = partial(_approach_on_side, region, what)
        steps = factor * evaluate_across(rest, side, evaluate, region.mesh, what)
    else:
        steps = factor * _approach(region, rest, what)
    if not from_inside:
        return steps[0]
    if region.kind in ("cell", "interior_facet"):
        return _limit(steps)
    # A boundary facet or a point sees no jump at itself. The cell serves only where it gives no value.
    own = steps[0] if region.kind == "vertex" else _limit(factor * _approach(region, rest, what, along=True))
    return np.where(np.isnan(own), _limit(steps), own)


def _approach(region: Region, expression: Expr, what: str, along: bool = False) -> np.ndarray:
    """The values at the vertices, and one and two small steps away from them: [step, entity, vertex].

    The steps lead into the cell, or `along` the facet.
    """
    cell = region.mesh.basix_cell()
    vertices = basix.geometry(cell)
    centres = vertices[np.array(basix.topology(cell)[-2 if along else -1])].mean(axis=1)
    step = 1e-7 * (centres[:, None] - vertices)
    points = np.stack([vertices + n * step for n in range(3)], axis=1)  # [centre, step, vertex, axis]
    values = _evaluate(region, expression, points.reshape(-1, points.shape[3]), what)
    count = len(region.entities)
    values = values.reshape(count, *points.shape[:3])[np.arange(count), region.entities[:, 1] if along else 0]
    return np.take_along_axis(values, region.corners()[:, None], axis=2).transpose(1, 0, 2)


def _approach_on_side(region: Region, what: str, expression: Expr, side: str) -> np.ndarray:
    """`_approach` in the cells on one side of inner facets, with the vertices in the order of "+"."""
    seen = region.seen_from(side)
    nodes = region.mesh.geometry.dofmaps[0]
    places = (region.of_corners(nodes)[:, :, None] == seen.of_corners(nodes)[:, None, :]).argmax(axis=2)
    return np.take_along_axis(_approach(seen, expression, what), places[None], axis=2)


def at_quadrature(region: Region, expressions: Sequence[Expr], what: str, side: str) -> list[np.ndarray]:
    """Each expression at the measure's quadrature points and at the vertices, as [entity, point].

    On inner facets they are read from `side`. If one reads the other side too, only vertices count.
    """
    if region.kind == "interior_facet":
        if any(named_sides(expression) - {side} for expression in expressions):
            return [at_vertices(region, expression, what, side=side) for expression in expressions]
        region = region.seen_from(side)
        expressions = [without_sides(expression) for expression in expressions]
    if region.simplex == basix.CellType.point:
        return [at_vertices(region, expression, what) for expression in expressions]
    return [
        np.hstack([_inside(region, entry, what), at_vertices(region, entry, what)]) for entry in expressions
    ]


def _inside(region: Region, expression: Expr, what: str) -> np.ndarray:
    """The values at the measure's quadrature points."""
    cell = region.mesh.basix_cell()
    points = region.metadata.get("quadrature_points")
    if points is None:
        points = basix.make_quadrature(region.simplex, region.metadata.get("quadrature_degree", 2))[0]
    count = len(region.entities)
    if isinstance(number := as_theta(expression), float):
        return np.full((count, len(points)), number)
    shares = np.column_stack([1 - np.sum(points, axis=1), points])
    faces = np.array(basix.topology(cell)[shares.shape[1] - 1])
    factor, rest = factored(expression)
    values = _evaluate(region, rest, np.concatenate(shares @ basix.geometry(cell)[faces]), what)
    face = 0 if region.kind == "cell" else region.entities[:, 1]
    return factor * values.reshape(count, len(faces), len(points))[np.arange(count), face]


def _evaluate(region: Region, expression: Expr, points: np.ndarray, what: str) -> np.ndarray:
    """At reference points of each entity's cell."""
    mesh, normal, area = region.mesh, ufl.FacetNormal(region.mesh), ufl.FacetArea(region.mesh)
    sides, normals = np.zeros(len(region.entities), int), np.zeros((1, mesh.topology.dim))
    reference = fem.Constant(mesh, normals[0])
    if region.kind == "exterior_facet" and {normal, area} & set(traverse_unique_terminals(expression)):
        # Nanson's formula: n ds = |det J| J⁻ᵀ n̂ dŝ.
        sides, normals = region.entities[:, 1], basix.cell.facet_outward_normals(mesh.basix_cell())
        normals = np.sign(np.round(normals, 9)) / math.factorial(mesh.topology.dim - 1)  # times the area
        vector = abs(ufl.JacobianDeterminant(mesh)) * ufl.dot(reference, ufl.JacobianInverse(mesh))
        length = ufl.sqrt(vector**2)
        expression = ufl.replace(expression, {normal: vector / length, area: length})
    try:
        compiled = compiled_expression(expression, points, mesh.comm, _EXACT_TABLES)
    except Exception as error:
        raise RbocpError(f"cannot evaluate {what} on cells: {error}") from error
    values = np.zeros((len(sides), len(points)))
    for side in np.unique(sides):
        reference.value = normals[side]
        values[sides == side] = compiled.eval(mesh, region.cells[sides == side]).reshape(-1, len(points))
    return values


def _limit(steps: np.ndarray) -> np.ndarray:
    """The value at a vertex, or the limit towards it if the data jump there. See `_approach`."""
    at, near, farther = steps
    limit = 2 * near - farther
    # A smooth function meets its limit to round-off, and a root's cusp to the root of the step.
    jumps = np.abs(at - limit) > 10 * np.abs(near - farther) + 1e-12 * np.abs(near)
    # NaN at a vertex alone is a removable singularity, as in x·ln(x).
    return np.where(np.isnan(at) | (jumps & np.isfinite(at)), limit, at)
