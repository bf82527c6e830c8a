"""Full solves of one problem, with the solver kept from one parameter to the next."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from rbocp.discrete.newton import Optimum
from rbocp.discrete.operators import Operators
from rbocp.full.distribution import Distribution
from rbocp.full.solvers import PetscSolver
from rbocp.full.system import FullSystem, workspace
from rbocp.parallel import lasting, on_root

# A smaller problem is all latency, so rank 0 solves it alone.
DISTRIBUTE_FROM = 2000


def release_dropped(comm: MPI.Comm) -> None:
    """Destroy the solvers of the problems that all ranks have dropped, and so free their communicators.

    That is collective, so it cannot happen at the moment when Python drops them.
    """
    PETSc.garbage_cleanup(lasting(comm))


class FullSolver:
    def __init__(self, operators: Operators, owners: np.ndarray, comm: MPI.Comm) -> None:
        self.operators, self.comm = operators, comm
        self.alone = comm.size > 1 and operators.size < DISTRIBUTE_FROM
        if self.alone:
            owners, comm = 0 * owners, MPI.COMM_SELF
        self.distribution = Distribution(operators, owners, lasting(comm))
        self.memory = workspace(self.distribution.layout.size)
        self.linear: PetscSolver | None = None

    def solve(self, theta: np.ndarray, max_steps: int) -> Optimum:
        if self.alone:
            return on_root(self.comm, lambda: self._solve(theta, max_steps))
        release_dropped(self.comm)
        return self._solve(theta, max_steps)

    def _solve(self, theta: np.ndarray, max_steps: int) -> Optimum:
        operators, distribution = self.operators, self.distribution
        rows = distribution.global_rows(distribution.stiffness, theta)
        if self.linear is None:
            dimension = operators.space.dimension
            self.linear = PetscSolver(rows, operators.symmetric, dimension, distribution.comm)
        else:
            self.linear.update(rows)
        return FullSystem(distribution, self.linear, theta, self.memory).solve(max_steps)
