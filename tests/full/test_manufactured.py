"""Exact solutions: choose y and p, and derive u, f and the target from the optimality system."""

from mpi4py import MPI

import basix
import numpy as np
import pytest
import ufl
from dolfinx.mesh import create_unit_cube, create_unit_interval, create_unit_square

import rbocp


def switching(x, dim, m):
    """−p/α, in ufl or numpy."""
    return 3 * m.sin(2 * np.pi * x[0]) * np.prod([m.sin(np.pi * x[i]) for i in range(1, dim)], axis=0)


def error(dim, n, threshold):
    create = (create_unit_interval, create_unit_square, create_unit_cube)[dim - 1]
    domain = rbocp.Domain(create(MPI.COMM_SELF, *[n] * dim))
    y, v = ufl.TrialFunction(domain.space), ufl.TestFunction(domain.space)
    x, dx = ufl.SpatialCoordinate(domain.mesh), domain.dx()
    k = rbocp.Parameter(domain.mesh, "k", 0.5, 2)
    alpha, state, t = k / 100, ufl.exp(x[dim - 1]), switching(x, dim, ufl)
    lower, upper = -1 + x[0] / 2, 1.5
    shrunk = t - ufl.max_value(-threshold, ufl.min_value(t, threshold)) if threshold else t
    control = ufl.max_value(lower, ufl.min_value(shrunk, upper))
    problem = rbocp.Problem(
        parameters=[k],
        a=k * ufl.dot(ufl.grad(y), ufl.grad(v)) * dx,
        f=-(k * ufl.div(ufl.grad(state)) + control) * v * dx(degree=6),
        bcs=domain.dirichlet(state),
        control=rbocp.Control(dx, lower=lower, upper=upper, sparsity=alpha * threshold),
        observation=rbocp.Observation(state + k * ufl.div(ufl.grad(-alpha * t)), dx(degree=6)),
        alpha=alpha,
    )
    solution = problem.solve(1.3)
    active = solution.control.active_set
    assert min(active.lower, active.upper) > 0.02 and active.fraction < 0.95

    points, weights = basix.make_quadrature(domain.mesh.basix_cell(), 6)
    hats = np.column_stack([1 - points.sum(axis=1), points])
    points = (hats @ solution.state.points[solution.state.cells]).reshape(-1, dim)
    t = switching(points.T, dim, np)
    exact = np.clip(t - np.clip(t, -threshold, threshold), -1 + points[:, 0] / 2, upper)
    squares = (solution.control(points) - exact).reshape(-1, len(weights)) ** 2
    return np.sqrt((squares @ weights).mean() / weights.sum())


@pytest.mark.parametrize(
    ("dim", "sizes", "threshold"),
    [
        (2, (16, 32, 64), 0.0),
        pytest.param(1, (64, 128, 256), 0.0, marks=pytest.mark.slow),
        pytest.param(2, (16, 32, 64), 0.5, marks=pytest.mark.slow),
        pytest.param(3, (10, 20), 0.0, marks=pytest.mark.slow),
    ],
)
def test_the_control_converges_at_order_two(dim, sizes, threshold):
    orders = -np.diff(np.log2([error(dim, n, threshold) for n in sizes]))
    assert orders == pytest.approx(2, abs=0.15)
