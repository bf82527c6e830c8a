"""Group the cells of a control into patches, and their corners into nodes. None of it communicates.

A *patch* is a set of cells on which weight and gain depend on μ alike. The corners of a patch's cells at one
vertex share a *node*, unless the gain, a bound or what the control acts on jumps between them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rbocp.control.clusters import spatial_order
from rbocp.control.mesh import Mesh, simplex_volumes
from rbocp.control.rows import across_rows, row_ids
from rbocp.errors import RbocpError
from rbocp.forms.local_terms import Family


class Patched(NamedTuple):
    """The arrays of `FieldData` that follow from the samples, and the corner that each node stands for."""

    arrays: dict[str, np.ndarray]
    corners: np.ndarray  # per node, its first corner among all those of the samples


def patched(
    mesh: Mesh, weight: Family, gain: Family, bounds: Sequence[np.ndarray], others: Sequence[np.ndarray]
) -> Patched:
    """Arrange a control on the simplices of `mesh`. All its data are sampled as [simplex, corner].

    `bounds` are the terms of its bounds. `others` are further data whose jumps must part nodes.
    """
    count, corners_per_cell = mesh.cells.shape
    weights, weight_directions = _factorized(weight, count)
    gains, gain_directions = _factorized(gain, count)
    kept = np.flatnonzero(weights > 0)
    if not len(kept):
        raise RbocpError("the weight of a control must be positive, but it is zero everywhere")

    # The cells are sorted by patch, and within each in the order of its cluster tree.
    patches, first_cells = _equal_rows(np.hstack([weight_directions, gain_directions])[kept])
    patch_cells = np.concatenate([[0], np.cumsum(np.bincount(patches))])
    order = kept[np.argsort(patches, kind="stable")]
    centres = sum(mesh.points[column] for column in mesh.cells[order].T) / corners_per_cell
    order = order[spatial_order(centres, patch_cells)]
    vertices = mesh.cells[order]

    at_corners = [
        gains[order].repeat(corners_per_cell),
        *(datum[order].ravel() for datum in (*bounds, *others)),
    ]
    first_corners, nodes = _nodes(np.sort(patches)[:, None] * len(mesh.points) + vertices, at_corners)
    at_nodes = np.array([datum[first_corners] for datum in at_corners[: 1 + len(bounds)]])
    arrays = {
        "cells": nodes.reshape(vertices.shape),
        "volumes": simplex_volumes(mesh.points[vertices]) * weights[order],
        "vertices": vertices.ravel()[first_corners],
        "gains": at_nodes[0],
        "bounds": at_nodes[1:],
        "patch_cells": patch_cells,
        "patch_nodes": np.searchsorted(first_corners, corners_per_cell * patch_cells),
        "patch_weights": weight_directions[kept[first_cells]],
        "patch_gains": gain_directions[kept[first_cells]],
    }
    cells, corners = np.divmod(first_corners, corners_per_cell)
    return Patched(arrays, order[cells] * corners_per_cell + corners)


def _factorized(terms: Family, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the means of the terms on each of `count` cells, as sizes [cell] times directions [cell, term].

    Cells of one direction depend on μ alike.
    """
    means = np.zeros((count, len(terms)))
    for column, values in enumerate(terms.values()):
        mean = across_rows(np.add, values) / values.shape[1]
        means[:, column] = np.where(np.abs(mean) > 1e-14 * across_rows(np.maximum, np.abs(values)), mean, 0.0)
    sizes = np.abs(means).max(axis=1, initial=0.0)
    return sizes, means / np.where(sizes > 0, sizes, 1.0)[:, None]


def _equal_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Group the rows that agree to about twelve digits, entry by entry.

    Return each row's group and each group's first row. The groups are numbered as they first appear.
    """
    mantissas, exponents = np.frexp(rows)
    labels = row_ids(np.ldexp(np.round(mantissas * 2**40), exponents))
    first = np.unique(labels, return_index=True)[1]
    return np.argsort(np.argsort(first))[labels], np.sort(first)


def _nodes(keys: np.ndarray, data: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return each node's first corner and each corner's node, with the corners of all cells in one row.

    Corners share a node if they have the same key and, to round-off, the same data. `keys` are given as
    [cell, corner] and `data` as [datum, corner]. Round-off is that of the cell with the smaller values, so a
    huge value elsewhere hides no jump.
    """
    k = keys.shape[1]
    slack = [1e-13 * across_rows(np.maximum, np.abs(datum).reshape(keys.shape)) for datum in data]
    leaders = np.empty(keys.size, np.int64)
    todo = np.arange(keys.size)
    # The first corner of each key leads the others. Those whose data differ from its own go round again.
    while len(todo):
        leaders[todo] = leading = todo[_first_equal(keys.ravel()[todo])]
        differs = np.zeros(len(todo), bool)
        for datum, room in zip(data, slack, strict=True):
            differs |= np.abs(datum[todo] - datum[leading]) > np.minimum(room[todo // k], room[leading // k])
        todo = todo[differs]
    leads = leaders == np.arange(keys.size)
    return np.flatnonzero(leads), (np.cumsum(leads, dtype=np.int32) - 1)[leaders]


def _first_equal(keys: np.ndarray) -> np.ndarray:
    """Return for each key, none of which is negative, the first place that has the same."""
    if keys.max() > 4 * len(keys):  # A table by key would be too long.
        keys = np.unique(keys, return_inverse=True)[1]
    first = np.full(keys.max() + 1, len(keys))
    np.minimum.at(first, keys, np.arange(len(keys)))
    return first[keys]
