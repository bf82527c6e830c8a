"""What a UFL measure selects."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import basix
import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from rbocp.errors import RbocpError
from rbocp.parallel import from_all, meet

NAN_ADVICE = (
    "If a Function was interpolated from a Parameter, give the UFL expression instead: a Function cannot "
    "follow the parameter"
)
# kind: (numbers per entity, the measure's usual name)
_KINDS = {"cell": (1, "dx"), "exterior_facet": (2, "ds"), "interior_facet": (4, "dS"), "vertex": (2, "dP")}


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

    def seen_from(self, side: str) -> Region:
        """Inner facets as the boundary of the cells on one side."""
        first = 0 if side == "+" else 2
        return replace(self, kind="exterior_facet", entities=self.entities[:, first : first + 2])

    def measure(self) -> ufl.Measure:
        """Always with the id 1, so that an integrand is compiled once for all regions."""
        data = [(1, self.entities.ravel())]
        return ufl.Measure(
            self.kind, domain=self.mesh, subdomain_id=1, subdomain_data=data, metadata=self.metadata
        )
