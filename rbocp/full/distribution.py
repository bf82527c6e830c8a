"""One rank's share of the unknowns, as DOLFINx has partitioned the mesh.

A local vector holds the owned entries and then the ghosts. States and adjoints have the same value wherever
an entry appears. Loads are the sum of the ranks' parts, so a product of the two needs one reduction.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from rbocp.control.channel import Layout
from rbocp.discrete.affine import AffineMatrix
from rbocp.discrete.operators import Operators
from rbocp.parallel import from_all, meet


def _total(comm: MPI.Comm, part: np.ndarray) -> np.ndarray:
    """Sum over the ranks. All add in the same order, so that all take the same branches."""
    part = np.asarray(part, dtype=float, order="C")
    parts = np.empty((comm.size, *part.shape))
    meet(comm)
    comm.Allgather(part.reshape(-1), parts)
    return parts.sum(axis=0)


class Rows(NamedTuple):
    """Some rows of a matrix."""

    matrix: AffineMatrix
    entries: np.ndarray | slice  # their places in its pattern
    indices: np.ndarray
    indptr: np.ndarray
    terms: scipy.sparse.csr_array | None = None  # [entry, term], which spares a pass over all other rows

    def values(self, theta: np.ndarray) -> np.ndarray:
        """Return their entries for these coefficients."""
        if self.terms is not None:
            return self.terms @ theta[self.matrix.thetas]
        return self.matrix.values(theta)[self.entries]


class Distribution:
    """A problem's rows on this rank, and the exchange of local vectors between ranks."""

    def __init__(self, operators: Operators, owners: np.ndarray, comm: MPI.Comm) -> None:
        """Take the share of this rank. `owners` gives the rank of each degree of freedom."""
        n = operators.size
        is_mine = owners == comm.rank
        self.comm = comm
        self.operators = operators
        self.serial = comm.size == 1
        # The layout holds this. A method would make a cycle, which keeps PETSc's objects alive for longer.
        self.total: Callable[[Any], np.ndarray] = np.asarray if self.serial else partial(_total, comm)
        # Per unknown, its place in PETSc's numbering, which goes rank by rank.
        self.places = np.argsort(np.argsort(owners[:n], kind="stable")).astype(PETSc.IntType)
        self.mine = np.flatnonzero(is_mine[:n])
        self.owned = len(self.mine)
        self.stiffness = self._rows(operators.stiffness)
        self.observation = self._rows(operators.observation)
        self.local = self.mine  # the unknowns in a local vector
        self.layout = operators.space.layout
        if not self.serial:
            reaches = [channel.reach(is_mine) for channel in operators.channels]
            near = np.unique(np.concatenate([self.stiffness.indices, self.observation.indices, *reaches]))
            ghosts = near[(near < n) & ~is_mine[near]]
            self.local = np.concatenate([self.mine, ghosts])
            dofs = np.full(len(owners), len(self.local))
            dofs[self.local] = np.arange(len(self.local))
            self.layout = Layout(len(self.local), dofs, is_mine, self.total)
            meet(comm)
            self._vector = PETSc.Vec().createGhost(self.places[ghosts], (self.owned, n), comm=comm)
        self.nodal = operators.nodal if self.serial else [c.nodal(self.layout) for c in operators.channels]
        self.lumped = self.share(operators.space.lumped)
        # Where M's diagonal lies among its entries.
        self._diagonal = np.flatnonzero(
            self.observation.indices == self.mine.repeat(np.diff(self.observation.indptr))
        )
        self._observed: tuple[np.ndarray, scipy.sparse.csr_array] | None = None

    def _rows(self, matrix: AffineMatrix) -> Rows:
        """Return the owned rows of a matrix."""
        if self.serial:
            return Rows(matrix, slice(None), matrix.indices, matrix.indptr)
        lengths = np.diff(matrix.indptr)[self.mine]
        indptr = np.concatenate([[0], np.cumsum(lengths)]).astype(np.int32)
        entries = np.arange(indptr[-1]) + (matrix.indptr[self.mine] - indptr[:-1]).repeat(lengths)
        terms = matrix.terms[:, entries].T.tocsr() if matrix.rest is None else None
        return Rows(matrix, entries, matrix.indices[entries], indptr, terms)

    def global_rows(self, matrix: Rows, theta: np.ndarray) -> scipy.sparse.csr_array:
        """Return the owned rows, with PETSc's column numbers."""
        if self.serial:
            return matrix.matrix(theta)
        data = matrix.values(theta), self.places[matrix.indices], matrix.indptr
        rows = scipy.sparse.csr_array(data, shape=(self.owned, self.operators.size))
        rows.sort_indices()
        return rows

    def local_rows(self, matrix: Rows, theta: np.ndarray) -> scipy.sparse.csr_array:
        """Return the map from a local state to a local load."""
        indptr = np.pad(matrix.indptr, (0, self.layout.size - self.owned), mode="edge")
        columns = matrix.indices if self.serial else self.layout.dofs[matrix.indices]
        return scipy.sparse.csr_array((matrix.values(theta), columns, indptr), shape=(self.layout.size,) * 2)

    def observed(self, theta: np.ndarray) -> tuple[np.ndarray, scipy.sparse.csr_array]:
        """Return the local entries that the observation sees at this μ, and M on them."""
        data = self.observation.values(theta)
        seen = np.flatnonzero(self.spread(data[self._diagonal]) > 0)
        if self._observed is None or not np.array_equal(seen, self._observed[0]):
            numbered = self.local_rows(self.observation, theta)
            numbered.data = np.arange(len(data))
            self._observed = seen, numbered[seen][:, seen]
        entries = self._observed[1]
        return seen, scipy.sparse.csr_array(
            (data[entries.data], entries.indices, entries.indptr), entries.shape
        )

    def share(self, load: np.ndarray) -> np.ndarray:
        """Return this rank's part of a whole load, as a local one."""
        return load if self.serial else np.pad(load[self.mine], (0, self.layout.size - self.owned))

    def joined(self, entries: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Sum a load that is given at some local entries over the ranks that share them."""
        load = np.zeros(self.layout.size)
        load[entries] = values
        return self.spread(self.summed(load))[entries]

    def summed(self, load: np.ndarray) -> np.ndarray:
        """Return the owned entries of a load, summed over the ranks' parts."""
        if self.serial:
            return load
        with self._vector.localForm() as local:
            local.array[:] = load
        meet(self.comm)
        self._vector.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        return self._vector.array.copy()

    def spread(self, owned: np.ndarray) -> np.ndarray:
        """Return a local state from its owned entries."""
        if self.serial:
            return owned
        self._vector.array[:] = owned
        meet(self.comm)
        self._vector.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)
        with self._vector.localForm() as local:
            return local.array.copy()

    def gather(self, local: np.ndarray) -> np.ndarray:
        """Return a whole state on every rank, from local or owned entries."""
        return local if self.serial else np.concatenate(from_all(self.comm, local[: self.owned]))[self.places]
