"""Overlapping groups as one MeshTags.

DOLFINx gives an entity one value and a form one MeshTags per integral type. So the values number the atoms
of the overlap, the sets of entities that are in exactly the same groups, and a group is a union of atoms.
"""

from itertools import count

from mpi4py import MPI

import dolfinx
import numpy as np

from rbocp.errors import RbocpError
from rbocp.mesh.contents import Label, Tag
from rbocp.mesh.groups import Group
from rbocp.parallel import from_all, meet

_WHY_EMPTY = {
    "cell": "a marker takes a cell if it holds at its midpoint",
    "facet": "a marker takes a facet if it holds at all its vertices",
    "edge": "a marker must hold at both ends of an edge, and Gmsh needs `Curve{...} In Volume{...}`",
    "point": "a point must be a vertex of the mesh, for which Gmsh needs `Point{...} In Surface{...}`",
}


class Atoms:
    """The atoms of the groups of one dimension. Their ids do not depend on the partition.

    `meshtags` gives each entity of a group the id of its atom. Messages call an entity `kind`, such as
    "cell", and the mesh `source`. The constructor is collective.
    """

    def __init__(
        self, mesh: dolfinx.mesh.Mesh, dim: int, groups: list[Group], kind: str, source: str
    ) -> None:
        self.dim = dim
        self.kind = kind
        self._comm = mesh.comm
        self._labels = [group.label for group in groups]
        self._source = source
        atom_of_entity, groups_of_atom = _split(mesh.comm, mesh.topology.index_map(dim), groups)
        ids = _choose_ids(groups_of_atom, self._labels)
        self._ids_of_group: list[set[int]] = [set() for _ in groups]
        for atom, its_groups in groups_of_atom.items():
            for group in its_groups:
                self._ids_of_group[group].add(int(ids[atom]))
        self._id_of_entity = ids[atom_of_entity]
        tagged = np.flatnonzero(atom_of_entity).astype(np.int32)
        self.meshtags = dolfinx.mesh.meshtags(mesh, dim, tagged, self._id_of_entity[tagged])

    def __str__(self) -> str:
        return ", ".join(map(str, self._labels))

    def has(self, tag: Tag) -> bool:
        """Tell whether a group has this name or number."""
        return bool(self._find(tag))

    def ids_among(self, entities: np.ndarray) -> set[int]:
        """Return the ids of the atoms that hold one of `entities` on any rank. Collective."""
        return _union(self._comm, self._id_of_entity[entities]) - {-1}

    def entities(self, tag: Tag) -> np.ndarray:
        """Return the local entities of a group, ghosts included."""
        return np.flatnonzero(np.isin(self._id_of_entity, list(self.ids(tag)))).astype(np.int32)

    def ids(self, tag: Tag) -> set[int]:
        """Return the ids of a group's atoms, and raise if the tag is unknown or selects nothing."""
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
        """Return the indices of the groups that have this name or number."""
        if isinstance(tag, bool) or not isinstance(tag, str | int | np.integer):
            raise RbocpError(f"a tag is a name or an integer, and each is its own argument; got {tag!r}")
        return [index for index, label in enumerate(self._labels) if label.answers_to(tag)]


def shown(tag: Tag) -> str:
    """Return a tag as a message shows it, also if it has a type of NumPy."""
    return repr(str(tag)) if isinstance(tag, str) else str(tag)


def _union(comm: MPI.Comm, values: np.ndarray) -> set[int]:
    """Return the values that occur on any rank. Collective."""
    return {value for part in from_all(comm, np.unique(values).tolist()) for value in part}


def _split(
    comm: MPI.Comm, index_map: dolfinx.common.IndexMap, groups: list[Group]
) -> tuple[np.ndarray, dict[int, tuple[int, ...]]]:
    """Return the atom of each local entity, and the indices of each atom's groups. Collective.

    All entities start in atom 0, which stands for no group. Each group in turn splits its own entities off
    every atom that it meets. Atom 0 and the atoms that end up empty on all ranks are not listed.
    """
    atom_of_entity = np.zeros(index_map.size_local + index_map.num_ghosts, dtype=np.int64)
    groups_of_atom: list[tuple[int, ...]] = [()]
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
        met = sorted(_union(comm, atom_of_entity[inside]))
        atom_of_entity[inside] = len(groups_of_atom) + np.searchsorted(met, atom_of_entity[inside])
        groups_of_atom += [(*groups_of_atom[atom], index) for atom in met]
    return atom_of_entity, {atom: groups_of_atom[atom] for atom in sorted(_union(comm, atom_of_entity) - {0})}


def _choose_ids(groups_of_atom: dict[int, tuple[int, ...]], labels: list[Label]) -> np.ndarray:
    """Return each atom's value in the MeshTags, as an array that has -1 for the atoms that are not listed.

    A numbered group that overlaps no other keeps its number, so that the MeshTags look like the file.
    """
    overlapping = {group for groups in groups_of_atom.values() if len(groups) > 1 for group in groups}
    taken = {label.number for label in labels}
    free = (number for number in count(1) if number not in taken)
    ids = np.full(max(groups_of_atom, default=0) + 1, -1, dtype=np.int32)
    for atom, (group, *_) in groups_of_atom.items():
        number = labels[group].number
        if number is None or not 0 <= number < 2**31 or group in overlapping:
            number = next(free)
        ids[atom] = number
    return ids
