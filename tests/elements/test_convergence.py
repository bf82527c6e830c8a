"""Exact solutions on every element: choose y and p, and derive u, f and the target from optimality."""

import basix
import numpy as np
import pytest
import ufl
from dolfinx import fem
from element_problems import Element, unit_box

import rbocp

ALPHA = 0.01
UPPER = 0.8


def lower(x):
    return -1 + x[0] / 2


def clipped(switching, x):
    return ufl.max_value(lower(x), ufl.min_value(switching, UPPER))


def unit_domain(element, n, distorted=False):
    """Distortion moves every other inner vertex by a share of h, so cells never tend to parallelograms."""
    box = unit_box(element.cell, [n] * element.dimension)
    if distorted:
        x = box.geometry.x[:, : element.dimension]
        indices = np.rint(n * x)
        signs = (-1) ** indices.sum(axis=1, keepdims=True)
        x += signs * (indices % n > 0) * np.array([0.15, 0.1, 0.05])[: element.dimension] / n
    return rbocp.Domain(box, element=element.argument())


def errors(domain, solution, switching, state):
    """Return the L² errors of the control and the state, given −B*p/α and y as functions of x and NumPy."""
    active = solution.control.active_set
    assert min(active.lower, active.upper) > 0.02 and active.fraction < 0.95

    cell = domain.mesh.basix_cell()
    points, weights = basix.make_quadrature(cell, 6)
    table = basix.create_element(basix.ElementFamily.P, cell, 1).tabulate(1, points)[..., 0]
    vertices = domain.mesh.geometry.x[domain.mesh.geometry.dofmaps[0], : points.shape[1]]
    weights = (weights * np.abs(np.linalg.det(np.einsum("ipv,cvj->cpij", table[1:], vertices)))).ravel()
    points = np.concatenate(table[0] @ vertices)
    x = points.T
    control_error = solution.control(points) - np.clip(switching(x, np), lower(x), UPPER)
    state_error = solution.state(points).T - state(x, np)
    return np.sqrt([np.sum(error**2 @ weights) for error in (control_error, state_error)])


def diffusion_errors(element, n, distorted=False):
    """Solve −Δy + R y = u d + f with natural conditions. For a vector, R couples the components."""
    dimension = element.dimension

    def switching(x, m):
        return 2 * np.prod([m.cos(np.pi * x[i]) for i in range(dimension)], axis=0)

    def state(x, m):
        wave = m.sin(sum((3 - i) * x[i] for i in range(dimension)))
        return [wave / (1 + i) + i * x[0] for i in range(element.components)] or wave

    domain = unit_domain(element, n, distorted)
    y, v = ufl.TrialFunction(domain.space), ufl.TestFunction(domain.space)
    x = ufl.SpatialCoordinate(domain.mesh)
    dx = domain.dx()(degree=6)
    if element.components:
        exact = ufl.as_vector(state(x, ufl))
        direction = np.arange(1.0, 1 + element.components)
        direction = fem.Constant(domain.mesh, direction / np.linalg.norm(direction))
        reaction = fem.Constant(domain.mesh, 1 + np.tri(element.components))
        transposed = reaction.T
    else:
        exact = state(x, ufl)
        direction = reaction = transposed = 1

    def a(y):
        return ufl.inner(ufl.grad(y), ufl.grad(v)) + ufl.inner(reaction * y, v)

    adjoint = -ALPHA * switching(x, ufl) * direction
    acts_on = ufl.inner(direction, v)
    problem = rbocp.Problem(
        parameters=[],
        a=a(y) * dx(degree=2 * element.degree),
        f=(a(exact) - clipped(switching(x, ufl), x) * acts_on) * dx,
        control=rbocp.Control(domain.dx(), lower=lower(x), upper=UPPER, acts_on=acts_on),
        observation=rbocp.Observation(exact - dimension * np.pi**2 * adjoint - transposed * adjoint, dx),
        alpha=ALPHA,
    )
    return errors(domain, problem.solve([]), switching, state)


def convection_errors(n, consistent):
    """Solve −ε Δy + b·∇y + y = u + f by SUPG on P1, with a Péclet number above 1e5."""

    def switching(x, m):
        return 4 * m.sin(2 * np.pi * x[0]) * m.sin(np.pi * x[0]) * m.sin(np.pi * x[1]) ** 2

    def state(x, m):
        return x[0] * x[1]

    domain = unit_domain(Element("triangle", 1), n)
    y, v = ufl.TrialFunction(domain.space), ufl.TestFunction(domain.space)
    x = ufl.SpatialCoordinate(domain.mesh)
    dx = domain.dx()(degree=6)
    diffusion = 1e-8
    wind = ufl.as_vector([1, 0.3])

    def operator(y, wind):
        return -diffusion * ufl.div(ufl.grad(y)) + ufl.dot(wind, ufl.grad(y)) + y

    tested = v + fem.Constant(domain.mesh, 0.5 / n) * ufl.dot(wind, ufl.grad(v))
    exact = state(x, ufl)
    adjoint = -ALPHA * switching(x, ufl)
    problem = rbocp.Problem(
        parameters=[],
        a=(diffusion * ufl.dot(ufl.grad(y), ufl.grad(v)) + operator(y, wind) * tested) * dx,
        f=(operator(exact, wind) - clipped(switching(x, ufl), x)) * tested * dx,
        bcs=domain.dirichlet(exact),
        control=rbocp.Control(domain.dx(), lower=lower(x), upper=UPPER, acts_on=tested if consistent else v),
        observation=rbocp.Observation(exact - operator(adjoint, -wind), dx),
        alpha=ALPHA,
    )
    return errors(domain, problem.solve([]), switching, state)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("element", "n", "distorted"),
    [
        (Element("interval", 2), 16, False),
        (Element("triangle", 2), 8, False),
        (Element("tetrahedron", 2), 4, False),
        (Element("quadrilateral", 1), 16, False),
        (Element("quadrilateral", 1), 16, True),
        (Element("quadrilateral", 2), 8, False),
        (Element("quadrilateral", 2), 8, True),
        (Element("hexahedron", 1), 6, False),
        (Element("hexahedron", 1), 6, True),
        (Element("hexahedron", 2), 4, False),
        (Element("triangle", 1, 2), 16, False),
        (Element("triangle", 2, 2), 8, False),
        (Element("quadrilateral", 1, 2), 16, False),
        (Element("quadrilateral", 2, 2), 8, False),
        (Element("tetrahedron", 1, 3), 8, False),
        (Element("tetrahedron", 2, 3), 4, False),
        (Element("hexahedron", 1, 3), 6, False),
        (Element("hexahedron", 2, 3), 4, False),
    ],
    ids=str,
)
def test_the_control_has_order_two_and_the_state_that_of_its_element(element, n, distorted):
    coarse, fine = (diffusion_errors(element, size, distorted) for size in (n, 2 * n))
    assert np.log2(coarse / fine) == pytest.approx([2, element.degree + 1], abs=0.2)


@pytest.mark.slow
def test_supg_has_order_two_only_if_the_control_is_tested_like_the_rest():
    consistent, plain = (
        np.log2(convection_errors(16, tested) / convection_errors(32, tested)) for tested in (True, False)
    )
    assert consistent == pytest.approx([2, 2], abs=0.2)
    assert plain[0] == pytest.approx(1, abs=0.2)
