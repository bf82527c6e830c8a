"""Overlapping groups as one MeshTags.

DOLFINx gives an entity one value and a form one MeshTags per integral type. So the values number the atoms
of the overlap, the sets of entities that are in exactly the same groups, and a group is a union of atoms.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import count

from mpi4py import MPI

import dolfinx
import numpy as np

from rbocp.errors import RbocpError
from rbocp.mesh.groups import Group, Tag
from rbocp.parallel import from_all, meet

_WHY_EMPTY = {
    "cell": "a marker takes a cell if it holds at its midpoint",
    "facet": "a marker takes a facet if it holds at all its vertices",
    "edge": "a marker must hold at both ends of an edge, and Gmsh needs `Curve{...} In Volume{...}`",
    "point": "a point must be a vertex of the mesh, for which Gmsh needs `Point{...} In Surface{...}`",
}


class Atoms:
    """The atoms of the groups of one dimension. Their ids do not depend on the partition."""

    def __init__(
        self, mesh: dolfinx.mesh.Mesh, dim: int, groups: list[Group], kind: str, source: str
    ) -> None:
        self.dim = dim
        self.kind = kind
        self._comm = mesh.comm
        self._groups = groups
        self._source = source
        labels, members = _split(mesh.comm, mesh.topology.index_map(dim), groups)
        used = sorted(_union(mesh.comm, labels) - {0})

        # A numbered group that overlaps no other keeps its number, so that the MeshTags look like the file.
        ids = np.full(len(members), -1, dtype=np.int32)
        shared = {index for label in used if len(members[label]) > 1 for index in members[label]}
        numbers = {group.number for group in groups}
        free = (number for number in count(1) if number not in numbers)
        self._ids_of_group: list[set[int]] = [set() for _ in groups]
        for label in used:
            number = groups[members[label][0]].number
            if number is None or not 0 <= number < 2**31 or members[label][0] in shared:
                number = next(free)
            ids[label] = number
            for index in members[label]:
                self._ids_of_group[index].add(int(ids[label]))

        self._values = ids[labels]
        tagged = np.flatnonzero(labels).astype(np.int32)
        self.meshtags = dolfinx.mesh.meshtags(mesh, dim, tagged, self._values[tagged])

    def __str__(self) -> str:
        return ", ".join(map(str, self._groups))

    def has(self, tag: Tag) -> bool:
        """Tell whether a group has this name or number."""
        return bool(self._find(tag))

    def ids_among(self, entities: np.ndarray) -> set[int]:
        """The atoms that hold one of `entities` on any rank. Collective."""
        return _union(self._comm, self._values[entities]) - {-1}

    def entities(self, tags: Sequence[Tag]) -> np.ndarray:
        """The local entities, ghosts included, in any of the groups."""
        ids = [atom for tag in tags for atom in self.ids(tag)]
        return np.flatnonzero(np.isin(self._values, ids)).astype(np.int32)

    def ids(self, tag: Tag) -> set[int]:
        """The atoms of a group."""
        found = self._find(tag)
        if not found:
            present = str(self) or f"no {self.kind} tags"
            raise RbocpError(f"no {self.kind} tag {shown(tag)} in {self._source}; it has {present}")
        ids = {atom for index in found for atom in self._ids_of_group[index]}
        if not ids:
            raise RbocpError(
                f"the {self.kind} tag {shown(tag)} selects no {self.kind} of {self._source}; "
                f"{_WHY_EMPTY[self.kind]}"
            )
        return ids

    def _find(self, tag: Tag) -> list[int]:
        if isinstance(tag, bool) or not isinstance(tag, str | int | np.integer):
            raise RbocpError(f"a tag is a name or an integer, and each is its own argument; got {tag!r}")
        return [index for index, group in enumerate(self._groups) if group.answers_to(tag)]


def shown(tag: Tag) -> str:
    """Return a tag as a message shows it, also if it has a type of NumPy."""
    return repr(str(tag)) if isinstance(tag, str) else str(tag)


def _union(comm: MPI.Comm, values: np.ndarray) -> set[int]:
    return {value for part in from_all(comm, np.unique(values).tolist()) for value in part}


def _split(
    comm: MPI.Comm, index_map: dolfinx.common.IndexMap, groups: list[Group]
) -> tuple[np.ndarray, list[tuple[int, ...]]]:
    """A label for each local entity, and for each label its groups. Label 0 is in no group."""
    labels = np.zeros(index_map.size_local + index_map.num_ghosts, dtype=np.int64)
    members: list[tuple[int, ...]] = [()]
    meet(comm)
    marks = dolfinx.la.vector(index_map)
    for index, group in enumerate(groups):
        # An entity that one rank marks is marked on all that see it.
        marks.array[:] = 0
        marks.array[group.entities] = 1
        meet(comm)
        marks.scatter_reverse(dolfinx.la.InsertMode.add)
        marks.scatter_forward()
        inside = np.flatnonzero(marks.array)
        met = sorted(_union(comm, labels[inside]))
        labels[inside] = len(members) + np.searchsorted(met, labels[inside])
        members += [(*members[label], index) for label in met]
    return labels, members
