"""Read a mesh file on one rank and distribute it with its groups."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np

from rbocp.errors import RbocpError
from rbocp.mesh.contents import Label
from rbocp.mesh.domain import Domain
from rbocp.mesh.groups import Group
from rbocp.mesh.rows import find_rows
from rbocp.mesh.simplices import Simplices, simplices
from rbocp.parallel import collective, guarded

File = str | os.PathLike[str]


def read_mesh(path: File, comm: MPI.Comm = MPI.COMM_WORLD, *, tags: File | Sequence[File] = ()) -> Domain:
    """Read a mesh file with its groups of cells, facets, edges and points.

    Args:
        path: A mesh of intervals, triangles or tetrahedra from Gmsh, or in XDMF, DOLFIN XML, Abaqus, MED,
            VTU or another format that meshio reads.
        comm: The ranks that share the mesh. Rank 0 reads and gives any warning, and an error is raised on
            every rank.
        tags: One or more further files with the tags of an XDMF, DOLFIN XML or VTU mesh. The files
            NAME_physical_region.xml and NAME_facet_region.xml beside NAME.xml are found without it.
    """
    whole = None
    with collective(comm):
        if comm.rank == 0:
            tag_files = [tags] if isinstance(tags, str | os.PathLike) else tags
            whole = _load(_existing(path), [_existing(file) for file in tag_files])
            for warning in whole.warnings:
                warnings.warn(f"{path} {warning}", stacklevel=2)
    labelled, ignore_case = comm.bcast(whole and (whole.groups, whole.names_ignore_case))
    with guarded(comm):
        return _distributed(comm, whole, labelled, ignore_case, Path(path).name)


def _distributed(
    comm: MPI.Comm,
    whole: Simplices | None,
    labelled: list[dict[Label, np.ndarray]],
    ignore_case: bool,
    name: str,
) -> Domain:
    """Share out the mesh that rank 0 holds as `whole`. `labelled` are its groups, by dimension."""
    dim = len(labelled) - 1
    mesh = dolfinx.mesh.create_mesh(
        comm,
        whole.cells if whole else np.empty((0, dim + 1), dtype=np.int64),
        basix.ufl.element("Lagrange", ("interval", "triangle", "tetrahedron")[dim - 1], 1, shape=(dim,)),
        whole.points if whole else np.empty((0, dim)),
        dolfinx.mesh.create_cell_partitioner(dolfinx.mesh.GhostMode.shared_facet, 2)
        if comm.size > 1
        else None,
    )
    groups = [_local_groups(mesh, each, labelled[each], ignore_case) for each in range(dim + 1)]
    return Domain(
        mesh,
        cells=groups[dim],
        facets=groups[dim - 1],
        edges=groups[1] if dim == 3 and groups[1] else None,
        points=groups[0] if dim > 1 else None,
        name=name,
    )


def _existing(file: File) -> Path:
    if not isinstance(file, str | os.PathLike):
        raise RbocpError(
            f"read_mesh takes file names, not {type(file).__name__}; for a DOLFINx mesh use Domain"
        )
    path = Path(file).expanduser()
    try:
        with path.open("rb") as opened:
            if not opened.read(1):
                raise RbocpError(f"{path} is empty")
    except FileNotFoundError:
        raise RbocpError(f"{path} does not exist (looked in {path.absolute().parent})") from None
    except OSError as error:
        raise RbocpError(f"cannot read {path}: {error.strerror}") from error
    return path


def _load(path: Path, tag_files: list[Path]) -> Simplices:
    try:
        from rbocp.mesh.formats import read_contents
    except ImportError as error:
        raise RbocpError(f"read_mesh needs meshio 5.3 and h5py ({error}); pip install meshio h5py") from error
    return simplices(read_contents(path, tag_files), str(path))


def _local_groups(
    mesh: dolfinx.mesh.Mesh, dim: int, members: dict[Label, np.ndarray], ignore_case: bool
) -> list[Group]:
    """Find this rank's entities in the groups of one dimension."""
    if not members:
        return []
    if dim == mesh.topology.dim:
        original = mesh.topology.original_cell_index
        entities = [np.flatnonzero(np.isin(original, cells)) for cells in members.values()]
    else:
        entities = [rows[rows >= 0] for rows in find_rows(_vertices(mesh, dim), list(members.values()))]
    return [
        Group(name, number, found, ignore_case)
        for (name, number), found in zip(members, entities, strict=True)
    ]


def _vertices(mesh: dolfinx.mesh.Mesh, dim: int) -> np.ndarray:
    """Return the sorted vertices of each local entity, in the numbering that the mesh was made from."""
    topology = mesh.topology
    topology.create_entities(dim)
    topology.create_connectivity(dim, 0)
    corners = topology.connectivity(topology.dim, 0).array
    original = np.empty(corners.max(initial=-1) + 1, dtype=np.int64)
    original[corners] = mesh.geometry.input_global_indices[mesh.geometry.dofmaps[0].ravel()]
    return np.sort(original[topology.connectivity(dim, 0).array].reshape(-1, dim + 1), axis=1)
