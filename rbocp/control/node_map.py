"""The map from degrees of freedom to a field's nodes, if each reads one value. See also coupling.py."""

import copy
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse

from rbocp.control.jit import kernel


class NodeMap(NamedTuple):
    """The matrix G with (G p)[node] = gains[node] · p[dofs[node]], so that G p is B*p at the nodes.

    A degree of freedom beyond the end of p, such as one with a Dirichlet condition, counts as zero.
    """

    dofs: np.ndarray
    gains: np.ndarray

    def local(self, nodes: np.ndarray | slice, places: np.ndarray) -> Self:
        """Return the map to some of the nodes, from vectors that hold each degree of freedom at its place."""
        return type(self)(places[self.dofs[nodes]], self.gains[nodes])

    def scaled(self, gains: np.ndarray) -> Self:
        """Return the map with a further gain at each node."""
        return self._replace(gains=self.gains * gains)

    def apply(self, p: np.ndarray, scale: float, shift: float) -> np.ndarray:
        """Return scale · G p + shift."""
        return _gather(p, self.dofs, self.gains, scale, shift)

    def apply_to_columns(self, vectors: np.ndarray) -> np.ndarray:
        """Return G times each column of `vectors`, in C order. A column holds all degrees of freedom."""
        result = np.ascontiguousarray(vectors.take(self.dofs, axis=0))
        result *= self.gains[:, None]
        return result

    def tested(self, load: np.ndarray, size: int) -> np.ndarray:
        """Return Gᵀ times a load on the nodes, as a vector of length `size`."""
        return _add_up(load, self.dofs, self.gains, size)

    def pattern(self, cells: np.ndarray, size: int) -> tuple[scipy.sparse.csr_array, np.ndarray]:
        """Return the pattern of Gᵀ M G for a matrix M on these cells. It does not depend on the gains.

        The second result is slots[cell, entry]: where each entry of a cell's matrix goes in the pattern's
        data, or −1 if it has no place.
        """
        k = cells.shape[1]
        dofs = self.dofs[cells].astype(np.int32)
        rows = np.repeat(dofs, k, axis=1).ravel()
        columns = np.tile(dofs, k).ravel()
        kept = (rows < size) & (columns < size)
        entries = (rows[kept], columns[kept])
        matrix = scipy.sparse.csr_array((np.ones(kept.sum(), np.int32), entries), shape=(size, size))
        matrix.sum_duplicates()  # SciPy 1.13.0 does not do so by itself.
        matrix.data = np.arange(matrix.nnz, dtype=np.int32)
        slots = np.full(len(kept), -1, np.int32)
        if matrix.nnz:
            slots[kept] = matrix[entries]
        return matrix, slots.reshape(len(cells), k * k)

    def tested_matrix(
        self, mass: np.ndarray, cells: np.ndarray, pattern: scipy.sparse.csr_array, slots: np.ndarray
    ) -> scipy.sparse.csr_array:
        """Return Gᵀ M G for the M that is assembled from mass[cell, i, j], given the results of `pattern`."""
        matrix = copy.copy(pattern)  # which skips the constructor's checks
        matrix.data = _scatter(mass.reshape(slots.shape), slots, cells, self.gains, len(pattern.data))
        return matrix


@kernel
def _gather(p: np.ndarray, dofs: np.ndarray, gains: np.ndarray, scale: float, shift: float) -> np.ndarray:
    """Return scale · G p + shift, per node."""
    t = np.empty(len(dofs))
    for node in range(len(dofs)):
        t[node] = shift + scale * gains[node] * p[np.uint64(dofs[node])] if dofs[node] < len(p) else shift
    return t


@kernel
def _add_up(nodal: np.ndarray, dofs: np.ndarray, gains: np.ndarray, size: int) -> np.ndarray:
    """Return Gᵀ · nodal, for the first `size` degrees of freedom."""
    load = np.zeros(size)
    for node in range(len(dofs)):
        if dofs[node] < size:
            load[np.uint64(dofs[node])] += gains[node] * nodal[node]
    return load


@kernel
def _scatter(
    mass: np.ndarray, slots: np.ndarray, cells: np.ndarray, gains: np.ndarray, count: int
) -> np.ndarray:
    """Return the `count` stored entries of Gᵀ M G, by adding each mass[cell, entry] to its slot.

    The nodes of a cell share one gain. A cell whose first entry is zero is wholly active, and adds nothing.
    """
    data = np.zeros(count)
    for cell in range(len(cells)):
        if mass[cell, 0] != 0:
            square = gains[cells[cell, 0]] ** 2
            for entry in range(np.uint64(slots.shape[1])):
                if slots[cell, entry] >= 0:
                    data[np.uint32(slots[cell, entry])] += square * mass[cell, entry]
    return data
