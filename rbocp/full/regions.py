"""What a UFL measure selects, and the values of an expression there."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import basix
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from ufl.corealg.traversal import traverse_unique_terminals

from rbocp.compilation import compiled_expression
from rbocp.errors import RbocpError
from rbocp.full.lowering import Expr
from rbocp.full.separation import as_theta, factored
from rbocp.full.sides import SIDES, evaluate_across, named_sides, without_sides
from rbocp.parallel import from_all, meet

NAN_ADVICE = (
    "If a Function was interpolated from a Parameter, give the UFL expression instead: a Function cannot "
    "follow the parameter"
)
# kind: (numbers per entity, the measure's usual name)
_KINDS = {"cell": (1, "dx"), "exterior_facet": (2, "ds"), "interior_facet": (4, "dS"), "vertex": (2, "dP")}
# By default FFCx rounds basis values to 0 or 1 within 1e-6, which would undo the step into a cell.
_EXACT_TABLES = {"table_rtol": 1e-14, "table_atol": 1e-14}


def _limit(steps: np.ndarray) -> np.ndarray:
    """The value at a vertex, or the limit towards it if the data jump there. See `Region._approach`."""
    at, near, farther = steps
    limit = 2 * near - farther
    # A smooth function meets its limit to round-off, and a root's cusp to the root of the step.
    jumps = np.abs(at - limit) > 10 * np.abs(near - farther) + 1e-12 * np.abs(near)
    # NaN at a vertex alone is a removable singularity, as in x·ln(x).
    return np.where(np.isnan(at) | (jumps & np.isfinite(at)), limit, at)


@dataclass(frozen=True)
class Region:
    """This rank's entities, as DOLFINx integrates over them: a cell, then the local index of a facet."""

    mesh: Any
    kind: str
    entities: np.ndarray
    metadata: dict[str, Any]

    @classmethod
    def of(cls, mesh: Any, integral: Any, what: str) -> Region:
        kind, ids, data = integral.integral_type(), integral.subdomain_id(), integral.subdomain_data()
        if kind not in _KINDS:
            raise RbocpError(f"{what} has a measure of the kind {kind!r}; rbocp takes dx, ds, dS and dP")
        if integral.ufl_domain() not in (None, mesh.ufl_domain()):
            raise RbocpError(f"{what} lives on another mesh than the form a")
        (width, name), topology = _KINDS[kind], mesh.topology
        dim = {"cell": topology.dim, "vertex": 0}.get(kind, topology.dim - 1)
        meet(mesh.comm)
        topology.create_entities(dim)
        topology.create_connectivity(dim, topology.dim)
        topology.create_connectivity(topology.dim, dim)
        if ids == "everywhere":
            everything = np.arange(topology.index_map(dim).size_local, dtype=np.int32)
            ids, data = 1, dolfinx.mesh.meshtags(mesh, dim, everything, 1)
        elif getattr(data, "dim", dim) != dim:
            raise RbocpError(
                f"the measure {name} of {what} has tags of dimension {data.dim}, but needs {dim}"
            )
        elif isinstance(data, dolfinx.mesh.MeshTags) and data.topology is not topology._cpp_object:
            raise RbocpError(f"the measure {name} of {what} has the tags of another mesh")
        ids = sorted(set(ids)) if isinstance(ids, tuple) else [ids]
        found = dict(fem.forms.get_integration_domains(getattr(fem.IntegralType, kind), data, ids))
        parts = [np.asarray(found.get(i, []), np.int32).reshape(-1, width) for i in ids]
        for i, part in zip(ids, parts, strict=True):
            if not any(from_all(mesh.comm, len(part))):
                reason = "it has no subdomain_data" if data is None else "no such entity has that tag"
                raise RbocpError(f"the measure {name}({i}) of {what} selects nothing: {reason}")
        return cls(mesh, kind, np.concatenate(parts), dict(integral.metadata() or {}))

    @classmethod
    def all_of(cls, mesh: Any, measure: Any, what: str) -> list[Region]:
        """For a measure or a sum of measures."""
        measures = getattr(measure, "_measures", [measure])
        if not all(isinstance(entry, ufl.Measure) for entry in measures):
            raise RbocpError(f"{what} needs a UFL measure, such as domain.dx(); got {measure!r:.80}")
        return [cls.of(mesh, entry, what) for entry in measures]

    def where(self, chosen: np.ndarray) -> Region:
        return replace(self, entities=self.entities[chosen])

    @property
    def cells(self) -> np.ndarray:
        return np.ascontiguousarray(self.entities[:, 0])

    def corners(self) -> np.ndarray:
        """Per entity, which vertices of its cell it has."""
        topology = basix.topology(self.mesh.basix_cell())
        if self.kind == "cell":
            return np.tile(topology[-1][0], (len(self.entities), 1))
        return np.array(topology[0 if self.kind == "vertex" else -2])[self.entities[:, 1]]

    def of_corners(self, per_cell: np.ndarray) -> np.ndarray:
        """From an array [cell, vertex], such as a dofmap, the entries at each entity's vertices."""
        return np.take_along_axis(per_cell[self.cells], self.corners(), axis=1)

    @property
    def simplex(self) -> basix.CellType:
        """The shape of an entity."""
        shapes = ("point", "interval", "triangle", "tetrahedron")
        return getattr(basix.CellType, shapes[self.corners().shape[1] - 1])

    def turned(self) -> Region:
        """The region with "+" and "-" exchanged, if it has sides."""
        return (
            replace(self, entities=np.roll(self.entities, 2, axis=1))
            if self.kind == "interior_facet"
            else self
        )

    def _seen_from(self, side: str) -> Region:
        """Inner facets as the boundary of the cells on one side."""
        first = 2 * SIDES.index(side)
        return replace(self, kind="exterior_facet", entities=self.entities[:, first : first + 2])

    def measure(self) -> ufl.Measure:
        """Always with the id 1, so that an integrand is compiled once for all regions."""
        data = [(1, self.entities.ravel())]
        return ufl.Measure(
            self.kind, domain=self.mesh, subdomain_id=1, subdomain_data=data, metadata=self.metadata
        )

    @np.errstate(invalid="ignore")  # Callers refuse what is not finite.
    def values(self, expression: Expr, what: str, from_inside: bool = True, side: str = "+") -> np.ndarray:
        """At each entity's vertices. Where data jump between cells, each cell gets its own side's value.

        On inner facets, data that name no side are read from `side`.
        """
        number = as_theta(expression)
        if isinstance(number, float):
            return np.full(self.corners().shape, number)
        factor, rest = factored(expression)
        if self.kind == "interior_facet":
            evaluate = partial(self._approach_on_side, what)
            steps = factor * evaluate_across(rest, side, evaluate, self.mesh, what)
        else:
            steps = factor * self._approach(rest, what)
        if not from_inside:
            return steps[0]
        if self.kind in ("cell", "interior_facet"):
            return _limit(steps)
        # A boundary facet or a point sees no jump at itself. The cell serves only where it gives no value.
        own = steps[0] if self.kind == "vertex" else _limit(factor * self._approach(rest, what, along=True))
        return np.where(np.isnan(own), _limit(steps), own)

    def _approach(self, expression: Expr, what: str, along: bool = False) -> np.ndarray:
        """The values at the vertices, and one and two small steps away from them: [step, entity, vertex].

        The steps lead into the cell, or `along` the facet.
        """
        cell = self.mesh.basix_cell()
        vertices = basix.geometry(cell)
        centres = vertices[np.array(basix.topology(cell)[-2 if along else -1])].mean(axis=1)
        step = 1e-7 * (centres[:, None] - vertices)
        points = np.stack([vertices + n * step for n in range(3)], axis=1)  # [centre, step, vertex, axis]
        values = self._evaluate(expression, points.reshape(-1, points.shape[3]), what)
        count = len(self.entities)
        values = values.reshape(count, *points.shape[:3])[
            np.arange(count), self.entities[:, 1] if along else 0
        ]
        return np.take_along_axis(values, self.corners()[:, None], axis=2).transpose(1, 0, 2)

    def _approach_on_side(self, what: str, expression: Expr, side: str) -> np.ndarray:
        """`_approach` in the cells on one side of inner facets, with the vertices in the order of "+"."""
        seen = self._seen_from(side)
        nodes = self.mesh.geometry.dofmaps[0]
        places = (self.of_corners(nodes)[:, :, None] == seen.of_corners(nodes)[:, None, :]).argmax(axis=2)
        return np.take_along_axis(seen._approach(expression, what), places[None], axis=2)

    def at_quadrature(self, expressions: Sequence[Expr], what: str, side: str) -> list[np.ndarray]:
        """Each expression at the measure's quadrature points and at the vertices, as [entity, point].

        On inner facets they are read from `side`. If one reads the other side too, only vertices count.
        """
        region = self
        if self.kind == "interior_facet":
            if any(named_sides(expression) - {side} for expression in expressions):
                return [self.values(expression, what, side=side) for expression in expressions]
            region = self._seen_from(side)
            expressions = [without_sides(expression) for expression in expressions]
        if region.simplex == basix.CellType.point:
            return [region.values(expression, what) for expression in expressions]
        return [np.hstack([region._inside(entry, what), region.values(entry, what)]) for entry in expressions]

    def _inside(self, expression: Expr, what: str) -> np.ndarray:
        """The values at the measure's quadrature points."""
        cell = self.mesh.basix_cell()
        points = self.metadata.get("quadrature_points")
        if points is None:
            points = basix.make_quadrature(self.simplex, self.metadata.get("quadrature_degree", 2))[0]
        count = len(self.entities)
        if isinstance(number := as_theta(expression), float):
            return np.full((count, len(points)), number)
        shares = np.column_stack([1 - np.sum(points, axis=1), points])
        faces = np.array(basix.topology(cell)[shares.shape[1] - 1])
        factor, rest = factored(expression)
        values = self._evaluate(rest, np.concatenate(shares @ basix.geometry(cell)[faces]), what)
        face = 0 if self.kind == "cell" else self.entities[:, 1]
        return factor * values.reshape(count, len(faces), len(points))[np.arange(count), face]

    def _evaluate(self, expression: Expr, points: np.ndarray, what: str) -> np.ndarray:
        """At reference points of each entity's cell."""
        mesh, normal, area = self.mesh, ufl.FacetNormal(self.mesh), ufl.FacetArea(self.mesh)
        sides, normals = np.zeros(len(self.entities), int), np.zeros((1, mesh.topology.dim))
        reference = fem.Constant(mesh, normals[0])
        if self.kind == "exterior_facet" and {normal, area} & set(traverse_unique_terminals(expression)):
            # Nanson's formula: n ds = |det J| J⁻ᵀ n̂ dŝ.
            sides, normals = self.entities[:, 1], basix.cell.facet_outward_normals(mesh.basix_cell())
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
            values[sides == side] = compiled.eval(mesh, self.cells[sides == side]).reshape(-1, len(points))
        return values
