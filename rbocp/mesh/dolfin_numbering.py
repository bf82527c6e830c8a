"""The edges and facets that the indices of a DOLFIN mesh function stand for.

Such a file lists values by DOLFIN's own index of each entity, and does not say which DOLFIN wrote it. Later
versions number the entities by their sorted vertices. Earlier ones number them as they meet them, cell by
cell. The wrong numbering scatters the marked entities over the mesh, and that tells the two apart.
"""

import numpy as np

from rbocp.control.rows import faces, multiplicities, row_ids
from rbocp.errors import RbocpError


def numbered_entities(
    cells: np.ndarray, dim: int, values: np.ndarray, regions: np.ndarray, source: str
) -> np.ndarray:
    """Return the vertices of the entity that each of `values` belongs to. `regions` has a tag per cell."""
    by_cell = faces(cells, dim)
    rows = by_cell.reshape(-1, dim + 1)
    ids = row_ids(rows)
    _, first, sides = np.unique(ids, return_index=True, return_counts=True)
    if len(values) != len(first):
        raise RbocpError(
            f"the tags do not fit the mesh: {source} has {len(values)} values, "
            f"and the mesh has {len(first)} entities of dimension {dim}"
        )
    # These are in the sorted numbering, and `as_met` puts them into the other.
    entities = rows[first]
    as_met = np.argsort(first)
    if np.array_equal(values[as_met], values):
        return entities

    # Facets are mostly marked on the boundary and between regions, and the rest share one value, mostly 0.
    owners = regions.repeat(by_cell.shape[1])
    is_plain = sides > 1
    is_plain[ids[owners != owners[first][ids]]] = False
    distinct, counts = np.unique(values, return_counts=True)
    zero_fills = 2 * np.count_nonzero(values == 0) >= np.count_nonzero(is_plain)
    is_marked = values != (0 if zero_fills else distinct[counts.argmax()])
    candidates = (np.arange(len(entities)), as_met)
    if dim == cells.shape[1] - 2:
        fitting = [order for order in candidates if not is_plain[order][is_marked].any()]
        if len(fitting) == 1:
            return entities[fitting[0]]

    # Otherwise the right numbering is the one whose marked entities clearly hang together better.
    ends = [_loose_ends(entities[order][is_marked], values[is_marked]) for order in candidates]
    if max(ends) >= 2 * min(ends) + 4:
        return entities[candidates[np.argmin(ends)]]
    raise RbocpError(
        f"{source} lists its values by the index of each entity, which depends on the version of DOLFIN, "
        "and the values do not show which one wrote it. Load it in that DOLFIN and save it again with "
        "File(NAME) << function, which lists cell_index and local_entity, or read the mesh that it was "
        "converted from"
    )


def _loose_ends(entities: np.ndarray, values: np.ndarray) -> int:
    """Count the ends of edges, or the sides of triangles, at which no other of the same value continues."""
    corners = entities.shape[1]
    borders = faces(entities, corners - 2).reshape(-1, corners - 1)
    labels = np.unique(values, return_inverse=True)[1].repeat(corners)
    return int(np.count_nonzero(multiplicities(np.column_stack([labels, borders])) == 1))
