"""A mesh with named parts: its space, measures and Dirichlet conditions."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import dolfinx
import numpy as np
import ufl

from rbocp.errors import RbocpError
from rbocp.mesh.atoms import Atoms, shown
from rbocp.mesh.contents import Tag
from rbocp.mesh.dirichlet import Dirichlet, constrained_space
from rbocp.mesh.groups import Group, Marker, as_groups
from rbocp.mesh.spaces import check_cells, create_space
from rbocp.parallel import from_all, guarded, meet

Groups: TypeAlias = Mapping[Any, Marker] | dolfinx.mesh.MeshTags | list[Group] | None


class Domain:
    """A mesh with named groups of cells, facets, edges and points, and the space of the state on it.

    A domain gives what a problem is written with: the finite element space, the measures on its groups, and
    Dirichlet conditions. Make one from a DOLFINx mesh, or from a file with `read_mesh`.

    Groups are given as DOLFINx ``MeshTags``, or as a mapping from tags to markers. A tag is a name or an
    integer. A marker is a function that gets points as ``x`` of shape (3, n), and returns True or False for
    each. Groups may overlap. Under MPI, every rank must call the constructor and `dirichlet`.

    Parameters
    ----------
    mesh : dolfinx.mesh.Mesh
        A mesh of intervals, triangles, quadrilaterals, tetrahedra or hexahedra.
    cells : mapping or dolfinx.mesh.MeshTags, optional
        The groups for `dx`. A marker takes a cell if it holds at its midpoint.
    facets : mapping or dolfinx.mesh.MeshTags, optional
        The groups for `ds`, `dS` and `dirichlet`. A marker takes a facet if it holds at all its vertices.
    edges : mapping or dolfinx.mesh.MeshTags, optional
        Further groups for `dirichlet`, marked like facets. In two dimensions they are facets.
    points : mapping or dolfinx.mesh.MeshTags, optional
        Groups of vertices, for `dP` and `dirichlet`. In one dimension they are facets.
    element : tuple or Basix element, default ("P", 1)
        The state's element, as DOLFINx's ``functionspace`` takes it: continuous Lagrange of degree 1 or 2,
        scalar as in ``("P", 2)``, or with several components as in ``("P", 1, (3,))``.
    name : str, default "the mesh"
        What error messages call the mesh.

    Attributes
    ----------
    mesh : dolfinx.mesh.Mesh
        The mesh, for ``ufl.SpatialCoordinate`` and `Parameter`.
    space : dolfinx.fem.FunctionSpace
        The functions of `element` on the mesh, for trial and test functions.

    Raises
    ------
    RbocpError
        If the mesh has other cells, the element is of another kind, a marker fails or does not return truth
        values, or ``MeshTags`` have the wrong dimension or belong to another mesh.

    See Also
    --------
    read_mesh : Read a domain from a mesh file.

    Examples
    --------
    >>> from mpi4py import MPI
    >>> import dolfinx
    >>> import numpy as np
    >>> import rbocp
    >>> domain = rbocp.Domain(
    ...     dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4),
    ...     cells={"left": lambda x: x[0] < 0.5, "right": lambda x: x[0] > 0.5},
    ...     facets={"inlet": lambda x: np.isclose(x[0], 0)},
    ... )
    >>> domain
    Domain(25 vertices, 32 triangle cells; cell tags: left, right; facet tags: inlet)

    Its space and measures are ordinary UFL:

    >>> import ufl
    >>> v = ufl.TestFunction(domain.space)
    >>> load = v * domain.dx("left") + 2 * v * domain.ds("inlet")
    >>> [integral.integral_type() for integral in load.integrals()]
    ['cell', 'exterior_facet']
    """

    def __init__(
        self,
        mesh: dolfinx.mesh.Mesh,
        *,
        cells: Groups = None,
        facets: Groups = None,
        edges: Groups = None,
        points: Groups = None,
        element: Any = ("P", 1),
        name: str = "the mesh",
    ) -> None:
        if not isinstance(mesh, dolfinx.mesh.Mesh):
            raise RbocpError(f"Domain takes a DOLFINx mesh, not {type(mesh).__name__}; read_mesh opens files")
        topology = mesh.topology
        dim = topology.dim
        check_cells(mesh, name)
        self.mesh = mesh
        self._name = name
        with guarded(mesh.comm):
            topology.create_entities(dim - 1)
            for pair in ((dim - 1, dim), (dim, dim - 1), (dim, dim)):
                topology.create_connectivity(*pair)
            self.space = create_space(mesh, element)
            self._find_groups(cells, facets, edges, points)
            self._classify_facets()

    def _find_groups(self, cells: Groups, facets: Groups, edges: Groups, points: Groups) -> None:
        """Split the groups of each dimension into atoms. Edges in 2D and points in 1D join the facets."""
        mesh = self.mesh
        dim = mesh.topology.dim
        if dim == 1 and edges is not None:
            raise RbocpError(f"the edges of {self._name} are its cells, as it is one-dimensional; use cells=")
        self._cells = Atoms(mesh, dim, as_groups(mesh, dim, cells, "cells"), "cell", self._name)
        facet_groups = as_groups(mesh, dim - 1, facets, "facets")
        if dim == 1:
            facet_groups = _joined(facet_groups, as_groups(mesh, 0, points, "points"), "points")
        if dim == 2:
            facet_groups = _joined(facet_groups, as_groups(mesh, 1, edges, "edges"), "edges")
        self._facets = Atoms(mesh, dim - 1, facet_groups, "facet", self._name)
        # These are the groups that `dirichlet` takes, from the highest dimension down.
        self._constrainable = [self._facets]
        if dim == 3 and edges is not None:
            mesh.topology.create_entities(1)
            self._constrainable.append(Atoms(mesh, 1, as_groups(mesh, 1, edges, "edges"), "edge", self._name))
        if dim > 1:
            self._constrainable.append(
                Atoms(mesh, 0, as_groups(mesh, 0, points, "points"), "point", self._name)
            )
        self._points = self._constrainable[-1]

    def _classify_facets(self) -> None:
        """Find the boundary facets, the atoms on and off the boundary, and whether `dS` can work."""
        topology = self.mesh.topology
        dim = topology.dim
        self._boundary = dolfinx.mesh.exterior_facet_indices(topology)
        inner = np.delete(np.arange(topology.index_map(dim - 1).size_local), self._boundary)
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
        """Return the measure on groups of cells.

        Parameters
        ----------
        *tags : str or int
            The names or numbers of the groups. With no tag, the measure covers all cells.

        Returns
        -------
        ufl.Measure
            The measure on the union of the groups. A cell in several of them counts once.

        Raises
        ------
        RbocpError
            If a tag is unknown or selects no cell.
        """
        return self._measure("dx", self._cells, [self._cells.ids(tag) for tag in tags])

    def ds(self, *tags: Tag) -> ufl.Measure:
        """Return the measure on groups of boundary facets, as for Neumann and Robin terms.

        Parameters
        ----------
        *tags : str or int
            The names or numbers of groups of facets. With no tag, the measure covers the whole boundary.

        Returns
        -------
        ufl.Measure
            The measure on those facets of the groups that lie on the boundary. Each counts once.

        Raises
        ------
        RbocpError
            If a tag is unknown or selects no facet on the boundary.
        """
        return self._facet_measure("ds", tags, self._outer_ids, "lies inside {}; use dS for an interface")

    def dS(self, *tags: Tag) -> ufl.Measure:
        """Return the measure on groups of inner facets, such as an interface between two materials.

        As always in UFL, the integrand must be restricted to a side, as in ``v("+")`` or ``ufl.avg(v)``.

        Parameters
        ----------
        *tags : str or int
            The names or numbers of groups of facets. With no tag, the measure covers all inner facets.

        Returns
        -------
        ufl.Measure
            The measure on those facets of the groups that lie between two cells. Each counts once.

        Raises
        ------
        RbocpError
            If a tag is unknown or selects no inner facet, or if the mesh is shared by several ranks and was
            made without ``GhostMode.shared_facet``.
        """
        if not self._has_both_sides:
            raise RbocpError("dS under MPI needs a mesh made with ghost_mode=GhostMode.shared_facet")
        return self._facet_measure("dS", tags, self._inner_ids, "lies on the boundary of {}; use ds")

    def dP(self, *tags: Tag) -> ufl.Measure:
        """Return the measure that sums over points, for point sources, controls and sensors.

        Parameters
        ----------
        *tags : str or int
            The names or numbers of groups of points, or in one dimension of facets. With no tag, the sum is
            over all vertices.

        Returns
        -------
        ufl.Measure
            The measure that adds up the values of the integrand at the points. Each counts once.

        Raises
        ------
        RbocpError
            If a tag is unknown or selects no vertex.
        """
        return self._measure("dP", self._points, [self._points.ids(tag) for tag in tags])

    def dirichlet(self, value: Any, *tags: Tag, component: int | None = None) -> Dirichlet:
        """Return the Dirichlet condition y = value on groups of facets, edges or points.

        Give it to `Problem` in ``bcs``. Under MPI, every rank must make this call.

        Parameters
        ----------
        value : float, callable, dolfinx.fem.Function, dolfinx.fem.Constant or UFL expression
            The value of the state. A callable gets the constrained points as ``x`` of shape (3, n), and
            returns n numbers. A value that depends on a `Parameter` must be a UFL expression. For all
            components of a vector-valued state, it is 0, a vector, or a list with an entry for each, and a
            callable returns a row for each.
        *tags : str or int
            The names or numbers of the groups, which may also lie inside the mesh. A tag that a group of
            facets has means that group alone. With no tag, the condition holds on the whole boundary.
        component : int, optional
            The one component of a vector-valued state that takes the scalar `value`. The others stay free.

        Returns
        -------
        dolfinx.fem.DirichletBC
            The condition on the domain's ``space``. It also works in plain DOLFINx.

        Raises
        ------
        RbocpError
            If a tag is unknown, selects nothing, or belongs to both a group of edges and a different group
            of points. If the value is not finite and real, has the wrong shape, contains a trial or test
            function, or belongs to another mesh. If the state has no such component.

        Examples
        --------
        >>> from mpi4py import MPI
        >>> import dolfinx
        >>> import numpy as np
        >>> import rbocp
        >>> domain = rbocp.Domain(
        ...     dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2),
        ...     facets={"inlet": lambda x: np.isclose(x[0], 0)},
        ... )
        >>> domain.dirichlet(0)
        Dirichlet(0 on the boundary)
        >>> profile = domain.dirichlet(lambda x: 1 + x[1], "inlet")
        >>> values = np.zeros(9)
        >>> profile.set(values)
        >>> np.sort(values[values != 0]).round(6).tolist()
        [1.0, 1.5, 2.0]
        """
        with guarded(self.mesh.comm):
            space = constrained_space(self.space, component)
            parts = [self._constrained_dofs(space, tag) for tag in tags]
            dofs = np.unique(np.concatenate(parts or [self._dofs(space, self._facets.dim, self._boundary)]))
            return Dirichlet(self.space, value, dofs, ", ".join(map(str, tags)) or "the boundary", component)

    def _dofs(self, space: dolfinx.fem.FunctionSpace, dim: int, entities: np.ndarray) -> np.ndarray:
        """Return the places in a Function's array that lie on entities of dimension `dim`. Collective."""
        topology = self.mesh.topology
        topology.create_connectivity(dim, topology.dim)
        topology.create_connectivity(topology.dim, dim)
        meet(self.mesh.comm)
        blocks = dolfinx.fem.locate_dofs_topological(space, dim, entities)
        return (blocks[:, None] * space.dofmap.bs + np.arange(space.dofmap.bs, dtype=np.int32)).ravel()

    def _constrained_dofs(self, space: dolfinx.fem.FunctionSpace, tag: Tag) -> np.ndarray:
        """Return the degrees of freedom of a group of facets, or failing that, of edges or points."""
        having = [atoms for atoms in self._constrainable if atoms.has(tag)]
        if not having:
            present = [str(self._facets) or "no facet tags"]
            present += [f"the {atoms.kind} tags {atoms}" for atoms in self._constrainable[1:] if str(atoms)]
            raise RbocpError(f"no facet tag {shown(tag)} in {self._name}; it has {', and '.join(present)}")
        dofs = self._dofs(space, having[0].dim, having[0].entities(tag))
        if having[0] is not self._facets and len(having) > 1:
            at_points = self._dofs(space, 0, self._points.entities(tag))
            if any(from_all(self.mesh.comm, len(np.setxor1d(dofs, at_points)))):
                raise RbocpError(
                    f"the tag {shown(tag)} is that of a group of edges and of a group of points in "
                    f"{self._name}; select one by its name, or give them different numbers"
                )
        return dofs

    def _facet_measure(self, kind: str, tags: tuple[Tag, ...], usable: set[int], advice: str) -> ufl.Measure:
        """Return the measure "ds" or "dS" on those atoms of the groups that are `usable` for it.

        `advice` completes the error for a group that has none, with {} for the name of the mesh.
        """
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
        """Return the measure on the union of these sets of ids, or everywhere if there are none."""
        # DOLFINx takes a form's MeshTags from its first integral, so untagged measures carry them too.
        ids = tuple(sorted({atom for part in parts for atom in part})) or "everywhere"
        return ufl.Measure(kind, domain=self.mesh, subdomain_id=ids, subdomain_data=atoms.meshtags)


def _joined(facets: list[Group], others: list[Group], keyword: str) -> list[Group]:
    """Return the groups of `facets=` with those of another argument that has the same dimension."""
    for group in others:
        if any(group.label == facet.label for facet in facets):
            raise RbocpError(
                f"the tag {group.label} is in facets= and in {keyword}=, but the {keyword} of this mesh "
                "are its facets; give each group a tag of its own"
            )
    return facets + others
