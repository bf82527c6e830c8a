"""Groups of cells, facets, edges or points, as the user gives them: by markers or by DOLFINx MeshTags."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import dolfinx
import numpy as np

from rbocp.backend import compiled_object
from rbocp.errors import RbocpError
from rbocp.mesh.contents import Label, Tag
from rbocp.parallel import collective, from_all

# A marker gets points as x of shape (3, n), and tells for each whether it is in the group.
Marker = Callable[[np.ndarray], Any]


class Group(NamedTuple):
    """A labelled set of entities. Every rank has the same groups, each with its own local entities."""

    label: Label
    entities: np.ndarray


def as_groups(mesh: dolfinx.mesh.Mesh, dim: int, given: Any, keyword: str) -> list[Group]:
    """Return the groups of dimension `dim` that `Domain` was given under `keyword`. Collective."""
    if given is None:
        return []
    if isinstance(given, list) and all(isinstance(group, Group) for group in given):
        return given
    if isinstance(given, Mapping):
        with collective(mesh.comm):
            return [_marked(mesh, dim, tag, marker) for tag, marker in given.items()]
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
    return [Group(Label(number=int(number)), given.indices[given.values == number]) for number in numbers]


def _marked(mesh: dolfinx.mesh.Mesh, dim: int, tag: Tag, marker: Marker) -> Group:
    """Return the group that a marker selects: cells by their midpoint, others by all their vertices."""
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
    return Group(Label(name=tag) if isinstance(tag, str) else Label(number=int(tag)), entities)


def _evaluate(tag: Tag, marker: Marker, x: np.ndarray) -> np.ndarray:
    """Return a user's marker at the points `x` as a mask, and raise if it fails or gives anything else."""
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
