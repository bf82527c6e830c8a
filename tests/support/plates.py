"""A small problem on the unit square or cube, for tests that change one part of it."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import rbocp


class Plate:
    def __init__(self, n=8, dimension=2, comm=MPI.COMM_WORLD):
        create = mesh.create_unit_square if dimension == 2 else mesh.create_unit_cube
        self.mesh = create(comm, *[n] * dimension, ghost_mode=mesh.GhostMode.shared_facet)
        facets = {
            name: lambda x, place=place: np.isclose(x[0], place)
            for name, place in (("west", 0), ("middle", 0.5), ("east", 1))
        }
        cells = {"left": lambda x: x[0] < 0.5, "right": lambda x: x[0] > 0.5}
        self.domain = rbocp.Domain(self.mesh, cells=cells, facets=facets)
        self.dx = self.domain.dx
        self.ds = self.domain.ds
        self.dS = self.domain.dS
        self.dirichlet = self.domain.dirichlet
        self.y = ufl.TrialFunction(self.domain.space)
        self.v = ufl.TestFunction(self.domain.space)
        self.x = ufl.SpatialCoordinate(self.mesh)
        self.k = rbocp.Parameter(self.mesh, "k", 0.5, 3)
        self.flux = ufl.dot(ufl.grad(self.y), ufl.grad(self.v))

    def number(self, value):
        return fem.Constant(self.mesh, np.float64(value))

    def function(self, formula, element=("DG", 0)):
        """Set entry by entry, since interpolation would turn infinity into NaN."""
        function = fem.Function(fem.functionspace(self.mesh, element))
        function.x.array[:] = formula(function.function_space.tabulate_dof_coordinates().T)
        return function

    def halves(self, left, right):
        return self.function(lambda x: np.where(x[0] < 0.5, left, right))

    def problem(self, **changes):
        parts = {
            "parameters": [self.k],
            "a": self.k * self.flux * self.dx(),
            "bcs": [self.dirichlet(0.0)],
            "control": rbocp.Control(self.dx(), lower=0, upper=4),
            "observation": rbocp.Observation(1.0, self.dx()),
            "alpha": 1e-2,
        }
        return rbocp.Problem(**parts | changes)


def assert_same_problem(problem, reference, mu=1.7, rel=1e-10, tol=1e-6):
    """The full solve gives the reference's answer, the greedy reaches `tol`, and bounds hold its cost."""
    right = reference.solve(mu)
    full = problem.solve(mu)
    assert abs(full.cost / right.cost - 1) <= rel
    assert abs(full.control.norm() / right.control.norm() - 1) <= rel
    training = np.vstack([problem.parameters.grid(3), full.mu])
    model = rbocp.greedy(problem, training, tol=tol)
    assert model.stop_reason == "tolerance", model.message
    solution = model.solve(mu)
    assert abs(solution.control.norm() / right.control.norm() - 1) <= tol + rel
    for bound in ("residual", "sketch", "tight"):
        assert right.cost in model.certify(solution, bound).cost
    return model
