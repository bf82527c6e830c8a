"""A mesh with named parts: its P1 space, measures and Dirichlet conditions."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeAlias

import dolfinx
import numpy as np
import ufl

from rbocp.errors import RbocpError
from rbocp.mesh.atoms import Atoms, shown
from rbocp.mesh.dirichlet import Dirichlet
from rbocp.mesh.groups import Group, Marker, Tag, as_groups
from rbocp.parallel import from_all, guarded, meet

Groups: TypeAlias = Mapping[Any, Marker] | dolfinx.mesh.MeshTags | list[Group] | None


class Domain:
    """A mesh of intervals, triangles or tetrahedra with named groups of cells, facets, edges and points.

    Groups are given as DOLFINx MeshTags, or as a mapping from a name or an integer to a marker, which is a
    function of x of shape (3, n). They may overlap. The constructor and `dirichlet` are collective.

    Args:
        mesh: A DOLFINx mesh.
        cells: The groups for `dx`. A marker takes the cells whose midpoint satisfies it.
        facets: The groups for `ds`, `dS` and `dirichlet`. A marker takes the facets whose vertices all do.
        edges: Further groups for `dirichlet`, marked like facets. In two dimensions they are facets.
        points: Groups of vertices, for `dP` and `dirichlet`. In one dimension they are facets.
        name: What messages call the mesh.
    """

    def __init__(
        self,
        mesh: dolfinx.mesh.Mesh,
        *,
        cells: Groups = None,
        facets: Groups = None,
        edges: Groups = None,
        points: Groups = None,
        name: str = "the mesh",
    ) -> None:
        if not isinstance(mesh, dolfinx.mesh.Mesh):
            raise RbocpError(f"Domain takes a DOLFINx mesh, not {type(mesh).__name__}; read_mesh opens files")
        topology, dim = mesh.topology, mesh.topology.dim
        if topology.cell_name() not in ("interval", "triangle", "tetrahedron"):
            raise RbocpError(
                f"{name} has {topology.cell_name()} cells; rbocp needs intervals, triangles or tetrahedra"
            )
        self.mesh = mesh
        self._name = name
        with guarded(mesh.comm):
            topology.create_entities(dim - 1)
            for pair in ((dim - 1, dim), (dim, dim - 1), (dim, dim)):
                topology.create_connectivity(*pair)
            self.space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
            self._find_groups(cells, facets, edges, points)
            self._classify_facets()

    def _find_groups(self, cells: Groups, facets: Groups, edges: Groups, points: Groups) -> None:
        mesh = self.mesh
        topology = mesh.topology
        dim = topology.dim
        if dim == 1 and edges is not None:
            raise RbocpError(f"the edges of {self._name} are its cells, as it is one-dimensional; use cells=")
        self._cells = self._atoms(dim, as_groups(mesh, dim, cells, "cells"), "cell")
        facet_groups = as_groups(mesh, dim - 1, facets, "facets")
        if dim == 1:
            facet_groups = _joined(facet_groups, as_groups(mesh, 0, points, "points"), "points")
        if dim == 2:
            facet_groups = _joined(facet_groups, as_groups(mesh, 1, edges, "edges"), "edges")
        self._facets = self._atoms(dim - 1, facet_groups, "facet")
        self._points = self._facets
        # These are the groups that `dirichlet` takes, from the highest dimension down.
        self._constrainable = [self._facets]
        if dim == 3 and edges is not None:
            topology.create_entities(1)
            self._constrainable.append(self._atoms(1, as_groups(mesh, 1, edges, "edges"), "edge"))
        if dim > 1:
            self._points = self._atoms(0, as_groups(mesh, 0, points, "points"), "point")
            self._constrainable.append(self._points)

    def _classify_facets(self) -> None:
        """Tell boundary facets from inner ones."""
        topology = self.mesh.topology
        dim = topology.dim
        self._boundary = dolfinx.mesh.exterior_facet_indices(topology)
        inner = np.setdiff1d(np.arange(topology.index_map(dim - 1).size_local), self._boundary)
        self._outer_ids = self._facets.ids_among(self._boundary)
        self._inner_ids = self._facets.ids_among(inner)
        sides = np.diff(topology.connectivity(dim - 1, dim).offsets)
        self._has_both_sides = all(from_all(self.mesh.comm, np.all(sides[inner] > 1)))

    def __repr__(self) -> str:
        topology = self.mesh.topology
        vertices, cells = (topology.index_map(dim).size_global for dim in (0, topology.dim))
        further = "".join(f"; {atoms.kind} tags: {atoms}" for atoms in self._constrainable[1:] if str(atoms))
        return (
            f"Domain({vertices} vertices, {cells} {topology.cell_name()} cells; "
            f"cell tags: {str(self._cells) or 'none'}; facet tags: {str(self._facets) or 'none'}{further})"
        )

    def dx(self, *tags: Tag) -> ufl.Measure:
        """The measure on the union of these groups of cells. No tag: all cells."""
        return self._measure("dx", self._cells, [self._cells.ids(tag) for tag in tags])

    def ds(self, *tags: Tag) -> ufl.Measure:
        """The measure on the boundary facets in these groups. No tag: the whole boundary."""
        return self._facet_measure("ds", tags, self._outer_ids, "lies inside {}; use dS for an interface")

    def dS(self, *tags: Tag) -> ufl.Measure:
        """The measure on the inner facets in these groups. No tag: all inner facets."""
        if not self._has_both_sides:
            raise RbocpError("dS under MPI needs a mesh made with ghost_mode=GhostMode.shared_facet")
        return self._facet_measure("dS", tags, self._inner_ids, "lies on the boundary of {}; use ds")

    def dP(self, *tags: Tag) -> ufl.Measure:
        """Return the measure that sums over points, each counted once.

        Args:
            tags: The names or numbers of groups of points, or in one dimension of facets. With no tag, the
                sum is over all vertices.
        """
        return self._measure("dP", self._points, [self._points.ids(tag) for tag in tags])

    def dirichlet(self, value: Any, *tags: Tag) -> Dirichlet:
        """Return the condition y = value.

        Args:
            value: A number, a function of x, a Function, a Constant or a scalar UFL expression.
            tags: The names or numbers of groups of facets, edges or points, inner ones too. A tag that a
                group of facets has means that group alone. With no tag, it holds on the whole boundary.
        """
        with guarded(self.mesh.comm):
            if tags:
                dofs = np.unique(np.concatenate([self._constrained_dofs(tag) for tag in tags]))
            else:
                dofs = self._dofs(self._facets.dim, self._boundary)
            return Dirichlet(self.space, value, dofs, ", ".join(map(str, tags)) or "the boundary")

    def _atoms(self, dim: int, groups: list[Group], kind: str) -> Atoms:
        return Atoms(self.mesh, dim, groups, kind, self._name)

    def _dofs(self, dim: int, entities: np.ndarray) -> np.ndarray:
        topology = self.mesh.topology
        topology.create_connectivity(dim, topology.dim)
        topology.create_connectivity(topology.dim, dim)
        meet(self.mesh.comm)
        return dolfinx.fem.locate_dofs_topological(self.space, dim, entities)

    def _constrained_dofs(self, tag: Tag) -> np.ndarray:
        """Return the degrees of freedom of a group of facets, or failing that, of edges or points."""
        having = [atoms for atoms in self._constrainable if atoms.has(tag)]
        if not having:
            present = [str(self._facets) or "no facet tags"]
            present += [f"the {atoms.kind} tags {atoms}" for atoms in self._constrainable[1:] if str(atoms)]
            raise RbocpError(f"no facet tag {shown(tag)} in {self._name}; it has {', and '.join(present)}")
        dofs = self._dofs(having[0].dim, having[0].entities([tag]))
        if having[0] is not self._facets and len(having) > 1:
            at_points = self._dofs(0, self._points.entities([tag]))
            if any(from_all(self.mesh.comm, len(np.setxor1d(dofs, at_points)))):
                raise RbocpError(
                    f"the tag {shown(tag)} is that of a group of edges and of a group of points in "
                    f"{self._name}; select one by its name, or give them different numbers"
                )
        return dofs

    def _facet_measure(self, kind: str, tags: tuple[Tag, ...], usable: set[int], advice: str) -> ufl.Measure:
        for tag in tags:
            others = [atoms.kind for atoms in self._constrainable if atoms.has(tag)]
            if others and others[0] != "facet":
                raise RbocpError(
                    f"no facet tag {shown(tag)} in {self._name}: it is a group of {others[0]}s, "
                    f"and {kind} needs facets; it has {str(self._facets) or 'no facet tags'}"
                )
        parts = [self._facets.ids(tag) & usable for tag in tags]
        for tag, part in zip(tags, parts, strict=True):
            if not part:
                raise RbocpError(f"the facet tag {tag!r} {advice.format(self._name)}")
        return self._measure(kind, self._facets, parts)

    def _measure(self, kind: str, atoms: Atoms, parts: list[set[int]]) -> ufl.Measure:
        # DOLFINx takes a form's MeshTags from its first integral, so untagged measures carry them too.
        ids = tuple(sorted({atom for part in parts for atom in part})) or "everywhere"
        return ufl.Measure(kind, domain=self.mesh, subdomain_id=ids, subdomain_data=atoms.meshtags)


def _joined(facets: list[Group], others: list[Group], keyword: str) -> list[Group]:
    """Return the groups of `facets=` with those of another argument that has the same dimension."""
    for group in others:
        if any((group.name, group.number) == (facet.name, facet.number) for facet in facets):
            raise RbocpError(
                f"the tag {group} is in facets= and in {keyword}=, but the {keyword} of this mesh are its "
                "facets; give each group a tag of its own"
            )
    return facets + others
