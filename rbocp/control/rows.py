"""Simplices as rows of vertex indices: their faces, and which rows are equal."""

from functools import reduce
from itertools import combinations

import numpy as np


def faces(cells: np.ndarray, dim: int) -> np.ndarray:
    """Return the sorted vertices of each cell's faces of one dimension, as [cell, face, vertex].

    The faces of a cell come in the order of the UFC convention, so facet i lies opposite its i-th lowest
    vertex. In one dimension, facet i is that vertex.
    """
    corners = list(combinations(range(cells.shape[1]), dim + 1))
    return np.sort(cells, axis=1)[:, corners if dim == 0 else corners[::-1]]


def across_rows(operation: np.ufunc, rows: np.ndarray) -> np.ndarray:
    """Combine the few entries of each row. NumPy's own reduction along so short an axis is far slower."""
    return reduce(operation, rows.T)


def inverse_of(order: np.ndarray) -> np.ndarray:
    """Return the inverse of a permutation."""
    inverse = np.empty(len(order), np.int64)
    inverse[order] = np.arange(len(order))
    return inverse


def row_order(rows: np.ndarray) -> np.ndarray:
    """Return the stable order of rows of vertex indices. Two columns make one key, which halves the sorts."""
    keys = [
        rows[:, first].astype(np.int64) << 32 | (rows[:, first + 1] if first + 1 < rows.shape[1] else 0)
        for first in range(0, rows.shape[1], 2)
    ]
    return np.lexsort(keys[::-1])


def row_ids(rows: np.ndarray) -> np.ndarray:
    """Return the rank of each row among the distinct ones. np.unique(axis=0) is several times slower."""
    order = np.lexsort(rows.T[::-1])
    ids = np.zeros(len(rows), dtype=np.int64)
    ids[order[1:]] = np.cumsum(np.any(np.diff(rows[order], axis=0) != 0, axis=1))
    return ids


def multiplicities(rows: np.ndarray) -> np.ndarray:
    """Return for each row how often it occurs."""
    ids = row_ids(rows)
    return np.bincount(ids)[ids]


def find_rows(table: np.ndarray, wanted: list[np.ndarray]) -> list[np.ndarray]:
    """Return for each of one or more arrays in `wanted` the index in `table` of each of its rows, or -1."""
    rows = np.vstack(wanted)
    candidates = np.flatnonzero(np.isin(table, rows).all(axis=1))
    ids = row_ids(np.vstack([table[candidates], rows]))
    index = np.full(len(ids), -1)
    index[ids[: len(candidates)]] = candidates
    ends = np.cumsum([len(part) for part in wanted])
    return np.split(index[ids[len(candidates) :]], ends[:-1])


def is_among(simplices: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Tell for each simplex whether one of `others` has the same vertices, in any order."""
    return find_rows(np.sort(others, axis=1), [np.sort(simplices, axis=1)])[0] >= 0


def find_numbers(numbers: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return the index in `numbers` of each entry of `wanted`, or -1."""
    if not len(numbers):
        return np.full(wanted.shape, -1)
    order = np.argsort(numbers)
    index = order[np.searchsorted(numbers, wanted, sorter=order).clip(max=len(order) - 1)]
    return np.where(numbers[index] == wanted, index, -1)
