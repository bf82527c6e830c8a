"""Groups of cells, facets, edges or points, as the user gives them: by markers or by DOLFINx MeshTags."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import dolfinx
import numpy as np

from rbocp.backend import compiled_object
from rbocp.errors import RbocpError
from rbocp.parallel import collective, from_all

Tag = str | int
Marker = Callable[[np.ndarray], Any]


@dataclass(frozen=True)
class Group:
    """A group with a name, a number or both. Every rank has the same groups, each with its own entities."""

    name: str | None
    number: int | None
    entities: np.ndarray
    ignores_case: bool = False

    def answers_to(self, tag: Tag) -> bool:
        """Tell whether a tag is the group's name or its number."""
        if self.ignores_case and self.name is not None and isinstance(tag, str):
            return tag.upper() == self.name.upper()
        return tag in (self.name, self.number)

    def __str__(self) -> str:
        if self.name is None:
            return str(self.number)
        return self.name if self.number is None else f"{self.name} ({self.number})"


def as_groups(mesh: dolfinx.mesh.Mesh, dim: int, given: Any, keyword: str) -> list[Group]:
    """Return the groups that an argument of `Domain`, such as `cells=`, describes. Collective."""
    if given is None:
        return []
    if isinstance(given, list) and all(isinstance(group, Group) for group in given):
        return given
    if isinstance(given, Mapping):
        with collective(mesh.comm):
            groups = [_marked(mesh, dim, tag, marker) for tag, marker in given.items()]
        return groups
    if not isinstance(given, dolfinx.mesh.MeshTags):
        raise RbocpError(
            f"{keyword}= takes a mapping from names to marker functions, or DOLFINx MeshTags; "
            f"got {type(given).__name__}"
        )
    if given.dim != dim:
        raise RbocpError(f"{keyword}= needs MeshTags of dimension {dim}; these have dimension {given.dim}")
    if given.topology is not compiled_object(mesh.topology):
        raise RbocpError(f"the MeshTags given as {keyword}= belong to another mesh")
    numbers = np.unique(np.concatenate(from_all(mesh.comm, np.unique(given.values))))
    if np.any(numbers != np.round(numbers)):
        raise RbocpError(f"the MeshTags given as {keyword}= must have integer values")
    return [Group(None, int(number), given.indices[given.values == number]) for number in numbers]


def _marked(mesh: dolfinx.mesh.Mesh, dim: int, tag: Tag, marker: Marker) -> Group:
    if not isinstance(tag, str | int | np.integer):
        raise RbocpError(f"a tag is a name or an integer; got {tag!r}")
    if not callable(marker):
        raise RbocpError(f"the marker of {tag!r} must be a function of x, such as lambda x: x[0] < 0.5")
    index_map = mesh.topology.index_map(dim)
    entities = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    if len(entities) and dim == mesh.topology.dim:
        entities = entities[_evaluate(tag, marker, dolfinx.mesh.compute_midpoints(mesh, dim, entities).T)]
    elif len(entities):
        entities = dolfinx.mesh.locate_entities(mesh, dim, partial(_evaluate, tag, marker))
    return Group(tag, None, entities) if isinstance(tag, str) else Group(None, int(tag), entities)


def _evaluate(tag: Tag, marker: Marker, x: np.ndarray) -> np.ndarray:
    try:
        inside = np.asarray(marker(x))
    except Exception as error:
        raise RbocpError(
            f"the marker of {tag!r} failed ({type(error).__name__}: {error}); it gets x of shape (3, n), "
            "so combine conditions with & and |, as in (x[0] > 0) & (x[1] < 1)"
        ) from error
    if inside.shape not in ((), x.shape[1:]) or not np.isin(inside, (0, 1)).all():
        raise RbocpError(
            f"the marker of {tag!r} must return True or False for each point; "
            f"it returned {inside.dtype} of shape {inside.shape} for {x.shape[1]} points"
        )
    return np.broadcast_to(inside, x.shape[1:]).astype(bool)
