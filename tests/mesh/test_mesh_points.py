"""Groups of points and edges, and Functions with stale ghosts. These tests also run on three ranks."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from test_domain import constrained, integrate, square
from test_mesh_formats import at, centres, fixed
from test_reading import WORLD, from_gmsh

import rbocp
from rbocp import Domain, RbocpError, read_mesh


def near(*point):
    return lambda x: np.isclose(x[: len(point)].T, point).all(axis=1)


def plate(comm=WORLD):
    points = {"centre": near(0.5, 0.5), "middle": near(0.5), 1: near(1, 1)}
    return Domain(mesh.create_unit_square(comm, 4, 4), facets={1: near(0)}, edges={2: near(1)}, points=points)


def test_each_point_counts_once():
    domain = plate()
    height = ufl.SpatialCoordinate(domain.mesh)[1]
    form = height * domain.dP("centre", "middle") + 10 * height * domain.dP(1) + 100 * height * domain.dP()
    assert integrate(form, WORLD) == pytest.approx(2.5 + 10 + 1250)
    assert fixed(domain, 1) == at(*[(0, y / 4) for y in range(5)])
    assert fixed(domain, 2, "centre") == at((0.5, 0.5), *[(1, y / 4) for y in range(5)])
    assert len(centres(domain.ds(2))) == 4


def test_in_one_dimension_facets_are_points():
    rod = Domain(mesh.create_unit_interval(WORLD, 4), facets={"end": near(1)}, points={"probe": near(0.25)})
    assert integrate(ufl.SpatialCoordinate(rod.mesh)[0] * rod.dP("end", "probe"), WORLD) == pytest.approx(
        1.25
    )
    assert fixed(rod, "probe") == at([0.25])


def test_meshtags_of_points_and_edges():
    cube = mesh.create_unit_cube(WORLD, 2, 2, 2)
    edges = mesh.meshtags(cube, 1, mesh.locate_entities(cube, 1, near(0.5, 0.5)), 3)
    points = mesh.meshtags(cube, 0, mesh.locate_entities(cube, 0, near(1, 1, 1)), 4)
    domain = Domain(cube, edges=edges, points=points)
    assert fixed(domain, 3, 4) == at((0.5, 0.5, 0), (0.5, 0.5, 0.5), (0.5, 0.5, 1), (1, 1, 1))
    assert repr(domain).endswith("facet tags: none; edge tags: 3; point tags: 4)")


def test_gmsh_numbers_each_dimension_anew(tmp_path):
    script = """SetFactory("OpenCASCADE"); Box(1) = {0, 0, 0, 1, 1, 1}; Mesh.MeshSizeMin = 2;
    Point(20) = {0.3, 0.3, 0.3}; Physical Point("loose", 9) = {20};
    Physical Volume(1) = {1}; Physical Surface(1) = {6}; Physical Curve("rim", 1) = {1};
    Physical Point("pin", 1) = {6}; Physical Curve(2) = {1}; Physical Point(2) = {1};
    Physical Curve(3) = {1};"""
    box = read_mesh(from_gmsh(WORLD.bcast(tmp_path), script))
    assert {point[2] for point in fixed(box, 1)} == {1}
    assert fixed(box, "rim") == fixed(box, 3) == at((0, 0, 0), (0, 0, 1))
    assert fixed(box, "pin") == centres(box.dP(1)) == at((1, 0, 0))
    for message, mistake in {
        "group of edges and of a group of points": lambda: box.dirichlet(0, 2),
        "must be a vertex of the mesh": lambda: box.dP("loose"),
        r"no point tag 'rim' in m.msh; it has pin \(1\)": lambda: box.dP("rim"),
        "it is a group of points, and ds needs facets": lambda: box.ds("pin"),
        r"it has 1, and the edge tags rim \(1\), 2, 3, and the point tags": lambda: box.dirichlet(0, "pn"),
        "use cells=": lambda: Domain(mesh.create_unit_interval(WORLD, 4), edges={1: near(0)}),
        "in facets= and in edges=": lambda: Domain(plate().mesh, facets={1: near(0)}, edges={1: near(1)}),
    }.items():
        with pytest.raises(RbocpError, match=message):
            mistake()


@pytest.mark.slow
def test_a_control_and_an_observation_at_points():
    """−k y'' = (u + 1) δ at 1/2 gives y(1/4) = s (u + 1) with s = 1/(8k), so the optimum is known."""
    points = {"source": near(0.5), "probe": near(0.25), "ends": lambda x: np.isclose(x[0] * (1 - x[0]), 0)}
    rod = Domain(mesh.create_unit_interval(WORLD, 8), points=points)
    y = ufl.TrialFunction(rod.space)
    v = ufl.TestFunction(rod.space)
    k = rbocp.Parameter(rod.mesh, "k", 0.5, 2)
    problem = rbocp.Problem(
        parameters=[k],
        a=k * ufl.dot(ufl.grad(y), ufl.grad(v)) * rod.dx(),
        f=v * rod.dP("source"),
        bcs=[rod.dirichlet(0, "ends")],
        control=rbocp.Control(rod.dP("source"), lower=0, upper=100),
        observation=rbocp.Observation(1.0, rod.dP("probe")),
        alpha=0.01,
    )
    s = 1 / 16
    assert problem.solve(2).cost == pytest.approx(0.005 * (1 - s) ** 2 / (s**2 + 0.01), rel=1e-10)


@pytest.mark.slow
def test_a_reduced_model_with_points_does_not_depend_on_the_ranks():
    def problem_on(comm):
        domain = plate(comm)
        y = ufl.TrialFunction(domain.space)
        v = ufl.TestFunction(domain.space)
        k = rbocp.Parameter(domain.mesh, "k", 0.5, 2)
        return rbocp.Problem(
            parameters=[k],
            a=ufl.dot(ufl.grad(y), ufl.grad(v)) * domain.dx() + k * y * v * domain.dP("centre"),
            bcs=[domain.dirichlet(0, 1)],
            control=rbocp.Control(domain.dP("middle"), lower=0, upper=10),
            observation=rbocp.Observation(1.0, domain.dP("centre", 1)),
            alpha=0.1,
        )

    problem = problem_on(WORLD)
    model = rbocp.greedy(problem, problem.parameters.grid(6), tol=1e-8)
    cost = problem_on(MPI.COMM_SELF).solve(1.3).cost
    assert model.solve(1.3).cost == pytest.approx(cost, rel=1e-7)
    assert problem.solve(1.3).cost == pytest.approx(cost, rel=1e-10)


@pytest.mark.parametrize(("degree", "factor"), [(1, 1), (2, 1), (2, 2)])
def test_stale_ghosts_change_nothing(degree, factor):
    domain = square()
    function = fem.Function(domain.space if degree == 1 else fem.functionspace(domain.mesh, ("Lagrange", 2)))
    function.interpolate(lambda x: 3 * x[1])
    function.x.array[function.x.index_map.size_local :] = np.nan
    before = function.x.array.copy()
    condition = domain.dirichlet(function if factor == 1 else factor * function, "half")
    points, values = constrained(domain, condition)
    assert np.array_equal(function.x.array, before, equal_nan=True)
    assert np.allclose(values, 3 * factor * points[1])
    if degree == 1:
        function.x.array[:] = 7
        assert np.all(constrained(domain, condition)[1][: condition.dof_indices()[1]] == 7)
