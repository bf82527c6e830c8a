"""A UFL measure made explicit: the entities that it selects, and its quadrature rule."""

from dataclasses import dataclass, replace
from typing import Any, Self

import basix
import dolfinx
import numpy as np
import ufl
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor

from rbocp.backend import compiled_object
from rbocp.discrete.element import Element
from rbocp.errors import RbocpError
from rbocp.forms.lowering import Expr, lowered
from rbocp.parallel import from_all, meet

# The quadrature points per cell beyond which FFCx would compile for hours.
MAX_POINTS = 50_000
# Per kind of integral: how many numbers DOLFINx takes to name an entity, and the measure's usual name.
_KINDS = {"cell": (1, "dx"), "exterior_facet": (2, "ds"), "interior_facet": (4, "dS"), "vertex": (2, "dP")}


@dataclass(frozen=True)
class Region:
    """One rank's part of a set of cells, facets or vertices, with a quadrature rule.

    `entities` has a row for each, as DOLFINx integrates over them. A cell is its index. A boundary facet or a
    vertex is a cell and its own index within that cell. An inner facet is two such pairs, "+" and then "-".
    """

    mesh: dolfinx.mesh.Mesh
    kind: str  # UFL's integral type
    entities: np.ndarray
    metadata: dict[str, Any]  # that of the measure, which names the quadrature rule

    @classmethod
    def of(cls, mesh: dolfinx.mesh.Mesh, measure: ufl.Measure | ufl.Integral, what: str) -> Self:
        """Return the region of one measure or integral, or raise if a tag selects nothing. Collective."""
        kind = measure.integral_type()
        if kind not in _KINDS:
            raise RbocpError(f"{what} has a measure of the kind {kind!r}; rbocp takes dx, ds, dS and dP")
        if measure.ufl_domain() not in (None, mesh.ufl_domain()):
            raise RbocpError(f"{what} lives on another mesh than the form a")
        width, name = _KINDS[kind]
        topology = mesh.topology
        dim = _dimension(mesh, kind)
        meet(mesh.comm)
        topology.create_entities(dim)
        topology.create_connectivity(dim, topology.dim)
        topology.create_connectivity(topology.dim, dim)

        ids = measure.subdomain_id()
        tags = measure.subdomain_data()
        if ids == "everywhere":
            ids = 1
            everything = np.arange(topology.index_map(dim).size_local, dtype=np.int32)
            tags = dolfinx.mesh.meshtags(mesh, dim, everything, ids)
        elif getattr(tags, "dim", dim) != dim:
            raise RbocpError(
                f"the measure {name} of {what} has tags of dimension {tags.dim}, but needs {dim}"
            )
        elif isinstance(tags, dolfinx.mesh.MeshTags) and tags.topology is not compiled_object(topology):
            raise RbocpError(f"the measure {name} of {what} has the tags of another mesh")
        ids = sorted(set(ids)) if isinstance(ids, tuple) else [ids]
        found = dict(dolfinx.fem.forms.get_integration_domains(dolfinx.fem.IntegralType[kind], tags, ids))
        parts = [np.asarray(found.get(tag, []), np.int32).reshape(-1, width) for tag in ids]
        for tag, part in zip(ids, parts, strict=True):
            if not any(from_all(mesh.comm, len(part))):
                reason = "it has no subdomain_data" if tags is None else "no such entity has that tag"
                raise RbocpError(f"the measure {name}({tag}) of {what} selects nothing: {reason}")
        return cls(mesh, kind, np.concatenate(parts), dict(measure.metadata() or {}))

    @classmethod
    def all_of(cls, mesh: dolfinx.mesh.Mesh, measure: Any, what: str) -> list[Self]:
        """Return the regions of a user's measure, which may be a sum of measures. Collective."""
        measures = getattr(measure, "_measures", [measure])  # UFL has no public way into a sum.
        if not all(isinstance(entry, ufl.Measure) for entry in measures):
            raise RbocpError(f"{what} needs a UFL measure, such as domain.dx(); got {measure!r:.80}")
        return [cls.of(mesh, entry, what) for entry in measures]

    @property
    def dimension(self) -> int:
        """The dimension of an entity."""
        return _dimension(self.mesh, self.kind)

    @property
    def cell_type(self) -> basix.CellType:
        """The shape of an entity."""
        return basix.cell.subentity_types(self.mesh.basix_cell())[self.dimension][0]

    @property
    def geometry(self) -> Element:
        """The element of degree 1 on an entity."""
        return Element(self.dimension, is_box=self.cell_type.name in ("quadrilateral", "hexahedron"))

    @property
    def has_sides(self) -> bool:
        """Whether the entities are inner facets, which have a cell on either side."""
        return self.kind == "interior_facet"

    @property
    def cells(self) -> np.ndarray:
        """The cell of each entity. For an inner facet it is that on the side "+"."""
        return np.ascontiguousarray(self.entities[:, 0])

    @property
    def places(self) -> np.ndarray:
        """The index of each entity among those of its cell, as Basix numbers them."""
        return np.zeros(len(self.entities), int) if self.kind == "cell" else self.entities[:, 1]

    def corners(self) -> np.ndarray:
        """Return which vertices of its cell each entity has, as [entity, corner]."""
        return np.array(basix.topology(self.mesh.basix_cell())[self.dimension])[self.places]

    def of_corners(self, per_cell: np.ndarray) -> np.ndarray:
        """Return from an array [cell, vertex], such as a dofmap, the entries at each entity's corners."""
        return np.take_along_axis(per_cell[self.cells], self.corners(), axis=1)

    def where(self, chosen: np.ndarray | slice) -> Self:
        """Return the region with the chosen entities only."""
        return replace(self, entities=self.entities[chosen])

    def turned(self) -> Self:
        """Return the region with "+" and "-" exchanged, if it has sides."""
        return replace(self, entities=np.roll(self.entities, 2, axis=1)) if self.has_sides else self

    def seen_from(self, side: str) -> Self:
        """Return inner facets as the boundary of the cells on one side."""
        entities = self.entities[:, :2] if side == "+" else self.entities[:, 2:]
        return replace(self, kind="exterior_facet", entities=entities)

    def with_rule(self, integrands: list[Expr], degree: int) -> Self:
        """Return the region with the rule for these integrands.

        That is the rule of a quadrature element in them, whose values exist only there. Failing that it is
        the rule that the measure names, and otherwise one of this degree. As in DOLFINx, the degree of a
        box's own Jacobian is added to that.
        """
        elements = (each for integrand in integrands for each in ufl.algorithms.extract_elements(integrand))
        if custom := next(
            (each.custom_quadrature() for each in elements if each.has_custom_quadrature), None
        ):
            rule = {
                "quadrature_rule": "custom",
                "quadrature_points": custom[0],
                "quadrature_weights": custom[1],
            }
            return replace(self, metadata=rule)
        has_points = self.kind == "vertex" or self.metadata.get("quadrature_rule") in ("vertex", "custom")
        if has_points or self.metadata.get("quadrature_degree", -1) >= 0:
            return self
        if not self.mesh.ufl_domain().is_piecewise_linear_simplex_domain():
            degree += compute_integrand_scaling_factor((1 * self.measure()).integrals()[0])[1]
        return replace(self, metadata=self.metadata | {"quadrature_degree": degree})

    def with_positive_rule(self, integrand: Expr, degree: int) -> Self:
        """Return the region with a rule of positive weights, so that no square has a negative integral.

        That is the rule of `with_rule`, if it will do. Some rules on tetrahedra have negative weights, and
        the next higher one without them takes their place.
        """
        if self.kind == "vertex":
            return self
        region = self.with_rule([integrand], degree)
        scheme = region.metadata.get("quadrature_rule", "default")
        if scheme == "custom" and np.min(region.metadata.get("quadrature_weights", 0)) < 0:
            raise RbocpError(
                "the quadrature rule of an observation has negative weights, so its cost could be negative; "
                "choose another rule or degree for its measure or its quadrature element"
            )
        if scheme in ("vertex", "custom") or region.dimension == 0:
            return region

        check_degree(region.metadata, region.mesh.topology.dim, "an observation")
        degree = region.metadata["quadrature_degree"]
        try:
            rule_type = basix.quadrature.string_to_type(scheme)
            while basix.make_quadrature(region.cell_type, degree, rule_type)[1].min() < 0:
                degree += 1
        except (RuntimeError, KeyError, ValueError, AttributeError) as error:
            raise RbocpError(
                f"an observation's measure has no quadrature rule {scheme!r} of degree {degree}: {error}"
            ) from error
        return replace(region, metadata=region.metadata | {"quadrature_degree": degree})

    def measure(self) -> ufl.Measure:
        """Return the region's measure. Its id is always 1, so an integrand is compiled once for all."""
        data = [(1, self.entities.ravel())]
        return ufl.Measure(
            self.kind, domain=self.mesh, subdomain_id=1, subdomain_data=data, metadata=self.metadata
        )


def estimated_degree(integrand: Expr) -> int:
    """Return the degree of the rule that DOLFINx would choose for an integrand."""
    return ufl.algorithms.estimate_total_polynomial_degree(lowered(integrand))


def check_degree(metadata: dict, dimension: int, what: str) -> None:
    """Raise if a measure's rule has far too many points. One of degree 2n has about n along each axis."""
    degree = metadata.get("quadrature_degree", 0)
    if degree > 2 * MAX_POINTS ** (1 / max(dimension, 2)):
        raise RbocpError(
            f"{what} needs a quadrature of degree {degree}, which is above the limit; "
            "choose one, as in dx(degree=8)"
        )


def _dimension(mesh: dolfinx.mesh.Mesh, kind: str) -> int:
    """Return the dimension of the entities in an integral of this kind."""
    return {"cell": mesh.topology.dim, "vertex": 0}.get(kind, mesh.topology.dim - 1)
