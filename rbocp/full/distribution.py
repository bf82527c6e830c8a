"""This rank's share of the unknowns, as DOLFINx has partitioned the mesh.

A local vector holds the owned entries and then the ghosts. States and adjoints have the same value wherever
an entry appears. Loads are the sum of the ranks' parts, so a product of the two needs one reduction.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from rbocp.control.channel import Layout
from rbocp.discrete.affine import AffineArray, AffineMatrix
from rbocp.discrete.operators import Operators
from rbocp.parallel import from_all, meet


def _total(comm: MPI.Comm, part: np.ndarray) -> np.ndarray:
    """The sum over ranks. All add in the same order, so that all take the same branches."""
    part = np.asarray(part, dtype=float, order="C")
    parts = np.empty((comm.size, *part.shape))
    meet(comm)
    comm.Allgather(part.reshape(-1), parts)
    return parts.sum(axis=0)


class Distribution:
    def __init__(self, operators: Operators, owners: np.ndarray, comm: MPI.Comm) -> None:
        self.comm, self.operators, n = comm, operators, operators.size
        self.serial, mine = comm.size == 1, owners == comm.rank
        # The layout holds this. A method would make a cycle, which keeps PETSc's objects alive for longer.
        self.total: Callable[[Any], np.ndarray] = np.asarray if self.serial else partial(_total, comm)
        self.order = np.argsort(owners[:n], kind="stable")
        self.places = np.argsort(self.order).astype(PETSc.IntType)  # in PETSc's numbering
        self.mine = np.flatnonzero(mine[:n])
        self.owned = len(self.mine)
        if self.serial:
            self.local, self.layout, self.nodal = self.mine, operators.space.layout, operators.nodal
        else:
            near = np.unique(operators.space.cell_dofs[mine[operators.space.cell_dofs].any(axis=1)])
            near = np.union1d(near, self._rows(operators.stiffness).indices)
            ghosts = near[(near < n) & ~mine[near]]
            self.local = np.concatenate([self.mine, ghosts])
            dofs = np.full(len(owners), len(self.local))
            dofs[self.local] = np.arange(len(self.local))
            self.layout = Layout(len(self.local), dofs, mine, self.total)
            self.nodal = [channel.nodal(self.layout) for channel in operators.channels]
            meet(comm)
            self._vector = PETSc.Vec().createGhost(self.places[ghosts], (self.owned, n), comm=comm)
        self.stiffness, self.observation = self._rows(operators.stiffness), self._rows(operators.observation)
        self.source, self.target = (
            AffineArray(v.thetas, self.padded(v.terms[:, self.mine]))
            for v in (operators.source, operators.target)
        )
        self._diagonal = np.flatnonzero(
            self.observation.indices == self.mine.repeat(np.diff(self.observation.indptr))
        )
        self._observed: tuple[np.ndarray, scipy.sparse.csr_array] | None = None
        self.lumped = self.padded(operators.space.lumped[self.mine])

    def _rows(self, matrix: AffineMatrix) -> AffineMatrix:
        if self.serial:
            return matrix
        entries = scipy.sparse.csr_array((np.arange(len(matrix.indices)), matrix.indices, matrix.indptr))[
            self.mine
        ]
        return replace(
            matrix, terms=matrix.terms[:, entries.data], indices=entries.indices, indptr=entries.indptr
        )

    def global_rows(self, matrix: AffineMatrix, theta: np.ndarray) -> scipy.sparse.csr_array:
        """The owned rows, with PETSc's column numbers."""
        if self.serial:
            return matrix(theta)
        data = theta[matrix.thetas] @ matrix.terms, self.places[matrix.indices], matrix.indptr
        rows = scipy.sparse.csr_array(data, shape=(self.owned, self.operators.size))
        rows.sort_indices()
        return rows

    def local_rows(self, matrix: AffineMatrix, theta: np.ndarray) -> scipy.sparse.csr_array:
        """The map from a local state to a local load."""
        size = self.layout.size
        indptr = np.pad(matrix.indptr, (0, size - self.owned), mode="edge")
        columns = matrix.indices if self.serial else self.layout.dofs[matrix.indices]
        return scipy.sparse.csr_array(
            (theta[matrix.thetas] @ matrix.terms, columns, indptr), shape=(size, size)
        )

    def observed(self, theta: np.ndarray) -> tuple[np.ndarray, scipy.sparse.csr_array]:
        """The local entries that the observation sees at this μ, and M on them."""
        matrix = self.observation
        data = theta[matrix.thetas] @ matrix.terms
        seen = np.flatnonzero(self.spread(data[self._diagonal]) > 0)
        if self._observed is None or not np.array_equal(seen, self._observed[0]):
            numbered = self.local_rows(matrix, theta)
            numbered.data = np.arange(len(data))
            self._observed = seen, numbered[seen][:, seen]
        entries = self._observed[1]
        return seen, scipy.sparse.csr_array(
            (data[entries.data], entries.indices, entries.indptr), entries.shape
        )

    def padded(self, owned: np.ndarray) -> np.ndarray:
        return np.concatenate([owned, np.zeros((*owned.shape[:-1], self.layout.size - self.owned))], axis=-1)

    def summed(self, load: np.ndarray) -> np.ndarray:
        """The owned entries of a load."""
        if self.serial:
            return load
        with self._vector.localForm() as local:
            local.array[:] = load
        meet(self.comm)
        self._vector.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        return self._vector.array.copy()

    def spread(self, owned: np.ndarray) -> np.ndarray:
        """A local state from its owned entries."""
        if self.serial:
            return owned
        self._vector.array[:] = owned
        meet(self.comm)
        self._vector.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)
        with self._vector.localForm() as local:
            return local.array.copy()

    def gather(self, local: np.ndarray) -> np.ndarray:
        """A whole state on every rank, from local or owned entries."""
        if self.serial:
            return local
        return np.concatenate(from_all(self.comm, local[: self.owned]))[self.places]
