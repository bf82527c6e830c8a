"""Full solves of one problem, on as many ranks as make them faster. The solver is kept between parameters."""

import math
from functools import cached_property

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from rbocp.discrete.newton import Optimum
from rbocp.discrete.operators import Operators
from rbocp.full import solvers
from rbocp.full.distribution import Distribution
from rbocp.full.solvers import PetscSolver
from rbocp.full.subspace import workspace
from rbocp.full.system import FullSystem
from rbocp.parallel import from_all, group_of, lasting, nodes_of, on_first, on_root

# Multigrid gains from a further rank while each has this many unknowns.
DISTRIBUTE_FROM = 15_000
# By the mesh's dimension, how many times as many a factorization needs. Its back-substitutions are far slower
# on several ranks than on one.
FACTORED_NEEDS = {1: 1e9, 2: 50, 3: 2.5}


def release_dropped(comm: MPI.Comm) -> None:
    """Destroy the solvers of the problems that all ranks have dropped, and so free their communicators.

    That is collective, so it cannot happen at the moment when Python drops them.
    """
    PETSc.garbage_cleanup(lasting(comm))


class FullSolver:
    """Solves one problem at any μ. `owners` gives the rank in `comm` of each degree of freedom.

    A solve is done by a *crew*: the first ranks of `comm`, or of one of its `groups`. Each takes the share of
    several owners. The other ranks wait for the result.
    """

    def __init__(self, operators: Operators, owners: np.ndarray, comm: MPI.Comm) -> None:
        self.operators = operators
        self.owners = owners
        self.comm = comm
        self.distribution: Distribution | None = None  # once this rank has been in a crew
        self.linear: PetscSolver | None = None

    def _is_direct(self) -> bool:
        """Tell whether A(μ) will be factored, by its size or by the user's options."""
        fits = self.operators.size <= solvers.DIRECT_UP_TO[self.operators.space.dimension]
        return PETSc.Options(solvers.PREFIX).getString("pc_type", "lu" if fits else "") in ("lu", "cholesky")

    @cached_property
    def crew_size(self) -> int:
        """The most ranks that make one solve faster. Collective on first use."""
        is_direct = on_root(self.comm, self._is_direct)
        needed = DISTRIBUTE_FROM * (FACTORED_NEEDS[self.operators.space.dimension] if is_direct else 1)
        return min(max(int(self.operators.size / max(needed, 1e-3)), 1), self.comm.size)

    def groups(self) -> MPI.Comm:
        """Split the ranks into groups that solve side by side, and return this rank's.

        A group is one crew, unless so many solvers would take over half of a node's free memory. Collective.
        """
        comm = self.comm
        if self.crew_size == comm.size:
            return comm
        entries = len(self.operators.stiffness.indices)
        fitting = solvers.how_many_fit(entries, self.operators.space.dimension, self._is_direct())
        size = max(from_all(comm, math.ceil(nodes_of(comm).own.size / fitting)))
        # Whole crews, so that a rank keeps its partners when the free memory changes.
        crews = max(math.ceil(size / self.crew_size), 1)
        return group_of(comm, min(crews * self.crew_size, comm.size))

    def solve(self, theta: np.ndarray, max_steps: int, group: MPI.Comm | None = None) -> Optimum:
        """Return the solution for these coefficients, on all ranks or all of one of the `groups`."""
        comm = group or self.comm

        def on_crew(crew: MPI.Comm) -> Optimum:
            if crew.size > 1:
                release_dropped(crew)
            return self._system(crew, theta).solve(max_steps)

        return on_first(comm, min(self.crew_size, comm.size), on_crew)

    def _system(self, crew: MPI.Comm, theta: np.ndarray) -> FullSystem:
        """Return the optimality system, with A(μ) in its solver. A rank is always in the same crew."""
        operators = self.operators
        if self.distribution is None:
            self.distribution = Distribution(operators, self.owners * crew.size // self.comm.size, crew)
            self.memory = workspace(self.distribution.layout.size)
        distribution = self.distribution
        rows = distribution.global_rows(distribution.stiffness, theta)
        if self.linear is None:
            modes = operators.space.smooth_modes()
            modes = None if modes is None else modes[:, distribution.mine]
            self.linear = PetscSolver(rows, operators.symmetric, operators.space.dimension, modes, crew)
        else:
            self.linear.update(rows)
        return FullSystem(distribution, self.linear, theta, self.memory)
