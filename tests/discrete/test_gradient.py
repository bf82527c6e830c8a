"""The cost's gradient against central differences, for a parameter in every place."""

import pickle
from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
import scipy.optimize
import ufl
from dolfinx import fem
from random_problems import unit_domain

import rbocp
from rbocp.problems import thermal_block

SHARED = ["diffusion", "flow", "source", "wall", "target", "focus", "alpha", "stretch"]
OWN = {
    "box": ["weight", "gain", "lower", "upper"],
    "sparse": ["weight", "gain", "lower", "upper", "sparsity"],
    "ball": ["weight", "gain", "upper", "sparsity", "radius"],
    "budget": ["weight", "gain", "lower", "sparsity", "budget"],
    "facets": ["weight", "gain", "upper"],
    "actuators": ["gain", "lower", "upper", "sparsity", "budget"],
    "actuators in a ball": ["gain", "upper", "radius"],
    "projection": ["gain"],
    "several": ["gain", "upper", "radius"],
}


def onto_ball(t):
    return t / max(1.0, np.linalg.norm(t))


@cache
def everywhere(kind, dimension=2):
    """Every parameter is near 1, and has a place of its own."""
    domain = unit_domain(MPI.COMM_WORLD, dimension, {1: 400, 2: 20, 3: 5}[dimension])
    y, v = ufl.TrialFunction(domain.space), ufl.TestFunction(domain.space)
    x, dx = ufl.SpatialCoordinate(domain.mesh), domain.dx
    names = SHARED + OWN[kind]
    given = {name: rbocp.Parameter(domain.mesh, name, 0.9, 1.1) for name in names}
    p = dict.fromkeys(["weight", "gain", "lower", "upper", "sparsity", "radius", "budget"], 1.0) | given
    corner = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
    corner.interpolate(lambda x: x[0] < 0.6)
    patchy = {"weight": 2 + (p["weight"] - 2) * corner, "gain": p["gain"] * (1 - corner) + corner}
    lower, upper, sparsity = -p["lower"] * (1 + x[0]), p["upper"] ** 2 + x[0], 0.004 * p["sparsity"]
    loads = [v * dx("corner"), p["gain"] * v * dx("right"), -v * dx("left"), x[0] * v * dx("left")]
    control = {
        "box": rbocp.Control(dx(), lower=lower, upper=upper, **patchy),
        "sparse": rbocp.Control(dx(), lower=lower, upper=upper, sparsity=sparsity, **patchy),
        "ball": rbocp.Control(dx(), upper=upper - 0.8, sparsity=sparsity, radius=p["radius"], **patchy),
        "budget": rbocp.Control(dx(), lower=lower, sparsity=sparsity, budget=-0.5 * p["budget"], **patchy),
        "facets": rbocp.Control(domain.ds(), upper=0.2 * upper, **patchy),
        "actuators": rbocp.Actuators(
            loads,
            lower=-p["lower"],
            upper=[9, 9, 0.1 * p["upper"], 9],
            sparsity=sparsity,
            budget=-p["budget"],
        ),
        "actuators in a ball": rbocp.Actuators(loads, upper=[9, 9, 0.1 * p["upper"], 9], radius=p["radius"]),
        "projection": rbocp.Actuators(loads, projection=onto_ball),
        "several": [
            rbocp.Control(dx("right"), upper=0.1 * upper),
            rbocp.Actuators(loads, radius=p["radius"]),
        ],
    }[kind]
    flux = ufl.dot(ufl.grad(y), ufl.grad(v))
    return rbocp.Problem(
        parameters=list(given.values()),
        a=ufl.exp(p["diffusion"] - 1) * flux * dx("left")
        + flux * dx("right")
        + p["flow"] * y.dx(0) * v * dx(),
        f=p["source"] * x[0] * v * dx(),
        bcs=domain.dirichlet(0.2 * p["wall"], "west"),
        control=control,
        observation=rbocp.Observation(p["target"] * (8 * x[0] - 4.5), dx(), weight=1 + p["focus"] * x[0]),
        alpha=0.02 * p["alpha"],
        geometry=rbocp.AffineMap(dx(), [p["stretch"] * x[0], *list(x)[1:]]),
    )


def misses(solver, mu, step=3e-5):
    """Per parameter, the relative distance of the gradient from a central difference."""
    steps = step * np.eye(len(mu))
    differences = np.array([solver.solve(mu + h).cost - solver.solve(mu - h).cost for h in steps]) / (
        2 * step
    )
    assert np.abs(differences).min() > 1e-5, "each parameter must matter"
    return np.abs(solver.solve(mu).gradient / differences - 1)


@pytest.mark.parametrize(
    ("kind", "dimension"),
    [
        *((kind, 2) for kind in OWN),
        *(
            pytest.param(kind, d, marks=pytest.mark.slow)
            for kind in ("box", "sparse", "budget")
            for d in (1, 3)
        ),
    ],
)
def test_every_place(kind, dimension):
    problem = everywhere(kind, dimension)
    mu = problem.parameters.random(1, seed=3)[0]
    model = rbocp.greedy(problem, problem.parameters.random(4), max_iterations=3, bound="residual")
    for solver in (problem, model, model.truncate(2)):
        assert misses(solver, mu).max() < 1e-6
    reduced = model.solve(mu)
    assert pickle.loads(pickle.dumps(reduced)).gradient == pytest.approx(reduced.gradient, rel=1e-9)
    assert model.solve(mu, tol=1e-9).gradient == pytest.approx(problem.solve(mu).gradient, rel=1e-6)


def test_a_band_in_several_stretches(monkeypatch):
    problem = everywhere("box", 2)
    model = rbocp.greedy(problem, problem.parameters.random(2), bound="residual")
    expected = model.solve(problem.parameters.reference).gradient
    monkeypatch.setattr("rbocp.control.tree.STRETCH_BYTES", 5000)
    assert model.solve(problem.parameters.reference).gradient == pytest.approx(expected, rel=1e-10)


def test_a_bound_on_a_part_of_the_domain_and_a_tiny_alpha():
    plate = unit_domain(MPI.COMM_WORLD, 2, 12)
    y, v = ufl.TrialFunction(plate.space), ufl.TestFunction(plate.space)
    x = ufl.SpatialCoordinate(plate.mesh)
    cap, weight, price = (rbocp.Parameter(plate.mesh, name, 0.9, 1.1) for name in ("cap", "weight", "price"))
    problem = rbocp.Problem(
        parameters=[cap, weight, price],
        a=ufl.dot(ufl.grad(y), ufl.grad(v)) * plate.dx(),
        bcs=plate.dirichlet(0.0),
        control=rbocp.Control(
            plate.dx(), lower=-5, upper=ufl.conditional(x[0] < 0.7, 9 * cap, np.inf), weight=weight
        ),
        observation=rbocp.Observation(1.0, plate.dx()),
        alpha=1e-6 * price,
    )
    for solver in (problem, rbocp.greedy(problem, problem.parameters.random(2))):
        assert misses(solver, np.array([1.02, 0.95, 1.0])).max() < 1e-6


KINKS = {
    "radius": lambda s: {"radius": s},
    "sparsity": lambda s: {"sparsity": s},
    "budget": lambda s: {"lower": 0, "budget": s},
    "lower bound": lambda s: {"lower": s, "sparsity": 1e-2},
    "upper bound": lambda s: {"upper": s, "sparsity": 1e-4},
    "coefficient": lambda s: {"upper": abs(s)},
}


@pytest.mark.parametrize("kink", KINKS)
@pytest.mark.parametrize(("end", "sign"), [(0, 1), (2, -1)])
def test_a_kink_at_an_end_of_the_range_is_seen_from_inside(kink, end, sign):
    rod = unit_domain(MPI.COMM_WORLD, 1)
    y, v = ufl.TrialFunction(rod.space), ufl.TestFunction(rod.space)
    size = rbocp.Parameter(rod.mesh, "size", 0, 2)
    problem = rbocp.Problem(
        parameters=[size],
        a=y.dx(0) * v.dx(0) * rod.dx(),
        bcs=rod.dirichlet(0.0),
        control=rbocp.Control(rod.dx(), **KINKS[kink](sign * (size - end))),
        observation=rbocp.Observation(ufl.SpatialCoordinate(rod.mesh)[0] - 0.45, rod.dx()),
        alpha=1e-2,
    )
    for solver in (problem, rbocp.greedy(problem, [end + sign * 1e-3, end + sign * 1e-4])):
        difference = (solver.solve(end + sign * 1e-9).cost - solver.solve(end).cost) / (sign * 1e-9)
        assert solver.solve(end).gradient["size"] == pytest.approx(difference, rel=1e-4)


@pytest.mark.parametrize("method", ["L-BFGS-B", "SLSQP", "TNC", "trust-constr"])
@pytest.mark.filterwarnings("ignore:delta_grad")
def test_scipy_takes_the_gradient_and_the_ranges(method):
    problem = thermal_block.problem(n=8)
    box = problem.parameters
    assert box.ranges == [(0.5, 3.0)]

    def cost(mu):
        solution = problem.solve(mu, extrapolate=True)
        return solution.cost, solution.gradient

    found = scipy.optimize.minimize(cost, box.reference, jac=True, bounds=box.ranges, method=method)
    assert found.x == pytest.approx([0.5], abs=0.02)
