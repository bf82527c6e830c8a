"""Full solves of one problem, with the solver kept from one parameter to the next."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from rbocp.discrete.newton import Optimum
from rbocp.discrete.operators import Operators
from rbocp.full.distribution import Distribution
from rbocp.full.solvers import PetscSolver
from rbocp.full.subspace import workspace
from rbocp.full.system import FullSystem
from rbocp.parallel import lasting, on_root

# A smaller problem is all latency, so rank 0 solves it alone.
DISTRIBUTE_FROM = 2000


def release_dropped(comm: MPI.Comm) -> None:
    """Destroy the solvers of the problems that all ranks have dropped, and so free their communicators.

    That is collective, so it cannot happen at the moment when Python drops them.
    """
    PETSc.garbage_cleanup(lasting(comm))


class FullSolver:
    """Solves one problem at any μ. `owners` gives the rank of each degree of freedom."""

    def __init__(self, operators: Operators, owners: np.ndarray, comm: MPI.Comm) -> None:
        self.comm = comm
        self.alone = comm.size > 1 and operators.size < DISTRIBUTE_FROM
        solving = MPI.COMM_SELF if self.alone else lasting(comm)
        self.distribution = Distribution(operators, np.zeros_like(owners) if self.alone else owners, solving)
        self.memory = workspace(self.distribution.layout.size)
        self.linear: PetscSolver | None = None

    def solve(self, theta: np.ndarray, max_steps: int) -> Optimum:
        """Return the solution for these coefficients, on every rank. Collective."""
        if self.alone:
            return on_root(self.comm, lambda: self._solve(theta, max_steps))
        release_dropped(self.comm)
        return self._solve(theta, max_steps)

    def _solve(self, theta: np.ndarray, max_steps: int) -> Optimum:
        """Factor A(μ), and solve the optimality system with it."""
        distribution = self.distribution
        operators = distribution.operators
        rows = distribution.global_rows(distribution.stiffness, theta)
        if self.linear is None:
            modes = operators.space.smooth_modes()
            modes = None if modes is None else modes[:, distribution.mine]
            self.linear = PetscSolver(
                rows, operators.symmetric, operators.space.dimension, modes, distribution.comm
            )
        else:
            self.linear.update(rows)
        return FullSystem(distribution, self.linear, theta, self.memory).solve(max_steps)
