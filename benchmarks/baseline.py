"""The plain DOLFINx solve that rbocp is measured against.

Newton's method on the mixed P1 × P1 optimality system, with the control as `max_value` at quadrature degree
6, and MUMPS. It shares no code with rbocp. Each solve starts from zero, as rbocp's full solve does.
"""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

ALPHA = 1e-2
OPTIONS = {
    "snes_linesearch_type": "none",
    "snes_rtol": 1e-10,
    "snes_error_if_not_converged": True,
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
}


class Baseline:
    """The problem "thermal_block" or "graetz_flow" on its default mesh. A call gives the optimal cost."""

    def __init__(self, name: str) -> None:
        thermal = name == "thermal_block"
        corner = [1, 1] if thermal else [2.5, 1]
        boxes = [92, 92] if thermal else [100, 50]
        domain = mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], corner], boxes)
        space = fem.functionspace(
            domain, basix.ufl.mixed_element([basix.ufl.element("P", "triangle", 1)] * 2)
        )
        self.unknown = fem.Function(space)
        self.mu = fem.Constant(domain, np.ones(1 if thermal else 2))
        y, p = ufl.split(self.unknown)
        v, q = ufl.TestFunctions(space)
        x = ufl.SpatialCoordinate(domain)
        dx = ufl.dx(degree=6)
        # `weight` is the determinant of the map from the mesh to the physical domain.
        if thermal:
            weight = 1
            observed = 1
            target = 1
            lower = 2 + 2 * (x[0] - 0.5)
        else:
            weight = ufl.conditional(x[0] < 1, self.mu[1], 1)
            along = ufl.Or(abs(x[0] - 0.5) < 0.3, x[0] > 1.2)
            observed = weight * ufl.conditional(ufl.And(along, abs(x[1] - 0.5) < 0.2), 1, 0)
            target = ufl.conditional(x[0] < 1, 0.5, 2)
            lower = -0.5

        def a(y: Any, v: Any) -> Any:
            """Return the integrand of the state equation's bilinear form."""
            if thermal:
                return ufl.conditional(x[0] < 0.5, self.mu[0], 1) * ufl.dot(ufl.grad(y), ufl.grad(v))
            diffusion = (y.dx(0) * v.dx(0) / weight + weight * y.dx(1) * v.dx(1)) / self.mu[0]
            return diffusion + x[1] * (1 - x[1]) * y.dx(0) * v

        u = ufl.max_value(-p / ALPHA, lower)
        residual = (a(y, v) - weight * u * v + a(q, p) - observed * (y - target) * q) * dx
        self.cost = fem.form((observed * (y - target) ** 2 + ALPHA * weight * u**2) / 2 * dx)

        def is_fixed(x: np.ndarray) -> np.ndarray:
            """Tell which boundary points have a Dirichlet condition. On the block all have."""
            return np.isclose(x[0], 0) | np.isclose(abs(x[1] - 0.5), 0.5) | thermal

        facets = mesh.locate_entities_boundary(domain, 1, is_fixed)
        bcs = [
            fem.dirichletbc(value, fem.locate_dofs_topological(space.sub(i), 1, facets), space.sub(i))
            for i, value in enumerate((0.0 if thermal else 1.0, 0.0))
        ]
        self.problem = NonlinearProblem(
            residual, self.unknown, bcs=bcs, petsc_options_prefix=f"{name}_", petsc_options=OPTIONS
        )

    def __call__(self, mu: Sequence[float]) -> float:
        """Solve at this parameter value, and return the optimal cost."""
        self.mu.value = mu
        self.unknown.x.array[:] = 0
        self.problem.solve()
        return float(fem.assemble_scalar(self.cost))
