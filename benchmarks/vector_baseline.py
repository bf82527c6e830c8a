"""Plain DOLFINx solves of the two bundled problems with a vector-valued state, written as in baseline.py.

The control is clipped at the points of a quadrature rule. It shares no code with rbocp.
"""

from collections.abc import Callable, Sequence
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from baseline import OPTIONS
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

DEGREE = 6


def _clipped(value: Any, upper: float) -> Any:
    """Return the nearest value between 0 and `upper`."""
    return ufl.max_value(0, ufl.min_value(value, upper))


class VectorBaseline:
    """The problem "bracket" or "two_species" on its mesh for `n`. A call gives the optimal cost."""

    def __init__(self, name: str, n: int) -> None:
        if name == "bracket":
            block = mesh.create_box(MPI.COMM_SELF, [[0, 0, 0], [4, 2, 3]], [4 * n, 2 * n, 3 * n])
            cells = np.arange(block.topology.index_map(3).size_local, dtype=np.int32)
            middles = mesh.compute_midpoints(block, 3, cells)
            kept = cells[(middles[:, 0] < 1) | (middles[:, 2] > 2)]
            self.mesh = mesh.create_submesh(block, 3, kept)[0]
            element = basix.ufl.element("P", "tetrahedron", 2, shape=(3,))
        else:
            shape = mesh.CellType.quadrilateral
            self.mesh = mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [2, 1]], [2 * n, n], shape)
            element = basix.ufl.element("Q", "quadrilateral", 1, shape=(2,))
        self.space = fem.functionspace(self.mesh, basix.ufl.mixed_element([element] * 2))
        self.unknown = fem.Function(self.space)
        self.mu = fem.Constant(self.mesh, np.ones(2))
        write = self._bracket if name == "bracket" else self._two_species
        residual, cost, bcs = write(*ufl.split(self.unknown), *ufl.TestFunctions(self.space))
        self.cost = fem.form(cost)
        self.problem = NonlinearProblem(
            residual, self.unknown, bcs=bcs, petsc_options_prefix=f"{name}_", petsc_options=OPTIONS
        )

    def _facets(self, marker: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Return the boundary facets whose vertices all satisfy a condition."""
        return mesh.locate_entities_boundary(self.mesh, self.mesh.topology.dim - 1, marker)

    def _fixed(self, values: dict[int, float], marker: Callable[[np.ndarray], np.ndarray]) -> list[Any]:
        """Return the conditions that give these components of the state their values, and the adjoint's 0."""
        bcs = []
        for component, value in values.items():
            for field, number in enumerate((value, 0.0)):
                part = self.space.sub(field).sub(component)
                dofs = fem.locate_dofs_topological(part, self.mesh.topology.dim - 1, self._facets(marker))
                bcs.append(fem.dirichletbc(number, dofs, part))
        return bcs

    def _bracket(self, y: Any, p: Any, v: Any, q: Any) -> tuple[Any, Any, list[Any]]:
        """Return the residual, the cost and the conditions of the bracket."""
        alpha = 1e-3
        young, poisson = self.mu[0], self.mu[1]
        shear = young / (2 * (1 + poisson))
        lame = young * poisson / ((1 + poisson) * (1 - 2 * poisson))

        def a(y: Any, v: Any) -> Any:
            """Return the integrand of the state equation's bilinear form."""
            return 2 * shear * ufl.inner(ufl.sym(ufl.grad(y)), ufl.grad(v)) + lame * ufl.div(y) * ufl.div(v)

        facets = np.union1d(
            self._facets(lambda x: np.isclose(x[2], 2)), self._facets(lambda x: np.isclose(x[2], 3))
        )
        middles = mesh.compute_midpoints(self.mesh, 2, facets)
        tags = np.where(middles[:, 2] < 2.5, 1, np.where((middles[:, 0] > 2) & (middles[:, 1] < 1), 2, 3))
        ds = ufl.ds(subdomain_data=mesh.meshtags(self.mesh, 2, facets, tags.astype(np.int32)), degree=DEGREE)
        underside, loaded, top = ds(1), ds(2), ds((2, 3))
        u = _clipped(-p[2] / alpha, 0.8)
        residual = (a(y, v) + a(q, p)) * ufl.dx(degree=2)
        residual += v[2] * loaded - u * v[2] * underside - y[2] * q[2] * top
        cost = y[2] ** 2 / 2 * top + alpha * u**2 / 2 * underside
        return residual, cost, self._fixed({0: 0.0, 1: 0.0, 2: 0.0}, lambda x: np.isclose(x[0], 0))

    def _two_species(self, y: Any, p: Any, v: Any, q: Any) -> tuple[Any, Any, list[Any]]:
        """Return the residual, the cost and the conditions of the two species."""
        alpha = 1e-2
        rate, diffusion = self.mu[0], self.mu[1]
        x = ufl.SpatialCoordinate(self.mesh)

        def a(y: Any, v: Any) -> Any:
            """Return the integrand of the state equation's bilinear form."""
            spreading = [ufl.dot(ufl.grad(y[i]), ufl.grad(v[i])) for i in range(2)]
            transport = 4 * x[1] * (1 - x[1]) * ufl.dot(y.dx(0), v)
            exchange = rate * (y[0] - y[1]) * (v[0] - v[1])
            return spreading[0] / 10 + diffusion * spreading[1] + transport + exchange

        upstream = ufl.conditional(x[0] < 1, 1, 0)
        u = upstream * _clipped(-p[0] / alpha, 1.5)
        misfit = (1 - upstream) * (y[1] - 0.5)
        dx = ufl.dx(degree=DEGREE)
        bcs = self._fixed({0: 0.2, 1: 0.0}, lambda x: np.isclose(x[0], 0))
        bcs += self._fixed({1: 0.0}, lambda x: np.isclose(x[1], 0))
        return (a(y, v) - u * v[0] + a(q, p) - misfit * q[1]) * dx, (misfit**2 + alpha * u**2) / 2 * dx, bcs

    def __call__(self, mu: Sequence[float]) -> float:
        """Solve at this parameter value, and return the optimal cost."""
        self.mu.value = mu
        self.unknown.x.array[:] = 0
        self.problem.solve()
        return float(fem.assemble_scalar(self.cost))
