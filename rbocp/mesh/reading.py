"""Read a mesh file on one rank and distribute it with its groups."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np

from rbocp.control.rows import find_rows
from rbocp.errors import RbocpError
from rbocp.mesh.checked_mesh import CheckedMesh, checked_mesh
from rbocp.mesh.contents import Label
from rbocp.mesh.domain import Domain
from rbocp.mesh.groups import Group
from rbocp.mesh.shapes import Shape
from rbocp.mesh.text import first_bytes
from rbocp.parallel import collective, guarded

File = str | os.PathLike[str]


def read_mesh(
    path: File, comm: MPI.Comm = MPI.COMM_WORLD, *, tags: File | Sequence[File] = (), element: Any = ("P", 1)
) -> Domain:
    """Read a mesh file with its groups of cells, facets, edges and points.

    The elements of highest dimension are the cells. Unused nodes are dropped, and so are constant
    coordinates: triangles in the plane y = 1 give a two-dimensional mesh. Under MPI, every rank must make
    this call. Rank 0 reads the file and gives any warning, and an error is raised on every rank.

    Parameters
    ----------
    path : str or os.PathLike
        A mesh of intervals, triangles, quadrilaterals, tetrahedra or hexahedra from Gmsh (format 2.2 or 4.1),
        or in XDMF, DOLFIN XML, Abaqus, MED, VTU or another format that meshio reads. Except for Gmsh, the
        suffix tells the format.
    comm : mpi4py.MPI.Comm, default MPI.COMM_WORLD
        The ranks that share the mesh.
    tags : str, os.PathLike or a sequence of them, default ()
        Further files with the tags of an XDMF, DOLFIN XML or VTU mesh. The files ``NAME_physical_region.xml``
        and ``NAME_facet_region.xml`` beside ``NAME.xml`` are found without it.
    element : tuple or Basix element, default ("P", 1)
        The state's element, as DOLFINx's ``functionspace`` takes it, such as ``("P", 2)`` or
        ``("P", 1, (3,))``.

    Returns
    -------
    Domain
        The mesh, whose groups have the names and numbers that the file gives them.

    Raises
    ------
    RbocpError
        If a file is missing, truncated or of an unknown format, or if the files in ``tags`` do not fit the
        mesh. If the cells have several shapes or another shape, have zero size, are collapsed, twisted or
        not convex, or form a curved surface.

    Warns
    -----
    UserWarning
        If something is left out, such as the nodes of second order, or if the mesh looks unintended, as when
        its parts are not joined or it is one flat face of a solid.

    See Also
    --------
    Domain : Name the parts of a DOLFINx mesh.

    Examples
    --------
    A square of two triangles, each in a group of its own:

    >>> import meshio
    >>> import rbocp
    >>> square = meshio.Mesh(
    ...     points=[[0.0, 0.0, 0.0], [1.0, 0.0, 0.0], [1.0, 1.0, 0.0], [0.0, 1.0, 0.0]],
    ...     cells={"triangle": [[0, 1, 2], [0, 2, 3]]},
    ...     cell_data={"region": [[1, 2]]},
    ... )
    >>> square.write("square.vtu")
    >>> domain = rbocp.read_mesh("square.vtu")
    >>> domain
    Domain(4 vertices, 2 triangle cells; cell tags: 1, 2; facet tags: none)
    >>> domain.mesh.geometry.dim
    2
    """
    whole = None
    with collective(comm):
        if comm.rank == 0:
            tag_files = [tags] if isinstance(tags, str | os.PathLike) else tags
            whole = _load(_existing(path), [_existing(file) for file in tag_files])
            for warning in whole.warnings:
                warnings.warn(f"{path} {warning}", stacklevel=2)
    shape, labelled = comm.bcast((whole.shape, whole.groups) if whole else None)
    with guarded(comm):
        mesh = _distributed(comm, whole, shape)
        dim = shape.dim
        groups = [_local_groups(mesh, shape.face_shape(each), labelled[each]) for each in range(dim + 1)]
        return Domain(
            mesh,
            cells=groups[dim],
            facets=groups[dim - 1],
            edges=groups[1] if dim == 3 and groups[1] else None,
            points=groups[0] if dim > 1 else None,
            element=element,
            name=Path(path).name,
        )


def _distributed(comm: MPI.Comm, whole: CheckedMesh | None, shape: Shape) -> dolfinx.mesh.Mesh:
    """Share out the mesh that rank 0 holds as `whole`."""
    return dolfinx.mesh.create_mesh(
        comm,
        whole.cells if whole else np.empty((0, shape.corner_count), dtype=np.int64),
        basix.ufl.element("Lagrange", shape.name, 1, shape=(shape.dim,)),
        whole.points if whole else np.empty((0, shape.dim)),
        dolfinx.mesh.create_cell_partitioner(dolfinx.mesh.GhostMode.shared_facet, 2)
        if comm.size > 1
        else None,
    )


def _existing(file: File) -> Path:
    """Return the path of a file, and raise unless it can be read and is not empty."""
    if not isinstance(file, str | os.PathLike):
        raise RbocpError(
            f"read_mesh takes file names, not {type(file).__name__}; for a DOLFINx mesh use Domain"
        )
    path = Path(file).expanduser()
    try:
        if not first_bytes(path, 1):
            raise RbocpError(f"{path} is empty")
    except FileNotFoundError:
        raise RbocpError(f"{path} does not exist (looked in {path.absolute().parent})") from None
    except OSError as error:
        raise RbocpError(f"cannot read {path}: {error.strerror}") from error
    return path


def _load(path: Path, tag_files: list[Path]) -> CheckedMesh:
    """Return the checked mesh of a file. Only this needs meshio and h5py, so they are imported here."""
    try:
        from rbocp.mesh.formats import read_contents
    except ImportError as error:
        raise RbocpError(f"read_mesh needs meshio 5.3 and h5py ({error}); pip install meshio h5py") from error
    return checked_mesh(read_contents(path, tag_files), str(path))


def _local_groups(mesh: dolfinx.mesh.Mesh, shape: Shape, members: dict[Label, np.ndarray]) -> list[Group]:
    """Return the groups of one shape with this rank's entities. `members` is as in `CheckedMesh.groups`."""
    if not members:
        return []
    if shape.dim == mesh.topology.dim:
        original = mesh.topology.original_cell_index
        entities = [np.flatnonzero(np.isin(original, cells)) for cells in members.values()]
    else:
        entities = [rows[rows >= 0] for rows in find_rows(_vertices(mesh, shape), list(members.values()))]
    return [Group(label, found) for label, found in zip(members, entities, strict=True)]


def _vertices(mesh: dolfinx.mesh.Mesh, shape: Shape) -> np.ndarray:
    """Return the sorted vertices of each local entity, in the numbering that the mesh was made from."""
    dim = shape.dim
    topology = mesh.topology
    topology.create_entities(dim)
    topology.create_connectivity(dim, 0)
    corners = topology.connectivity(topology.dim, 0).array
    original = np.empty(corners.max(initial=-1) + 1, dtype=np.int64)
    original[corners] = mesh.geometry.input_global_indices[mesh.geometry.dofmaps[0].ravel()]
    return np.sort(original[topology.connectivity(dim, 0).array].reshape(-1, shape.corner_count), axis=1)
