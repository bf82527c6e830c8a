"""Data on interfaces, stale ghost values, and quadrature rules with negative weights."""

import json
import logging

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from plates import Plate

import rbocp
from rbocp import Control, Observation

# With g = 1 | 3 across the interface: the datum, how it is written, and the same without any side.
INTERFACE_DATA = {
    "avg": ("gain", lambda p, g: ufl.avg(g), lambda p: 2),
    "weight": ("weight", lambda p, g: ufl.avg(p.k * g), lambda p: 2 * p.k),
    "jump": ("gain", lambda p, g: abs(ufl.jump(g)), lambda p: 2),
    "both sides": ("upper", lambda p, g: ufl.min_value(g("+"), g("-")) / 4, lambda p: 0.25),
    "harmonic mean": ("upper", lambda p, g: p.k / 4 / ufl.avg(1 / g), lambda p: 0.375 * p.k),
    "normal jump": ("gain", lambda p, g: ufl.jump(g, ufl.FacetNormal(p.mesh))[0], lambda p: -2),
    "along the facet": (
        "upper",
        lambda p, g: ufl.avg(g * (0.1 + p.x[1])) * ufl.conditional(p.x[1] < 0.5, 0.1, 0.3),
        lambda p: (0.2 + 2 * p.x[1]) * ufl.conditional(p.x[1] < 0.5, 0.1, 0.3),
    ),
    "condition on both": ("gain", lambda p, g: ufl.conditional(g("+") > g("-"), g("+"), g("-")), lambda p: 3),
}


def interface_costs(plate, name):
    keyword, written, plain = INTERFACE_DATA[name]
    data = written(plate, plate.halves(1.0, 3.0)), plain(plate)
    controls = [Control(plate.dS("middle"), **{keyword: datum}) for datum in data]
    return [plate.problem(control=control, alpha=0.1).solve(1.7).cost for control in controls]


@pytest.mark.parametrize("dimension", [2, pytest.param(3, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", INTERFACE_DATA)
def test_a_control_reads_both_sides_of_an_interface(name, dimension, caplog):
    found, right = interface_costs(Plate(4, dimension), name)
    assert found == pytest.approx(right, rel=1e-13)
    assert not caplog.records


def test_an_observation_reads_both_sides_of_an_interface():
    plate = Plate(4)
    g = plate.halves(1.0, 3.0)
    costs = [
        plate.problem(
            bcs=[plate.dirichlet(plate.x[1], "west")],
            observation=Observation(target, plate.dS("middle"), weight=weight),
        )
        .solve(1.7)
        .cost
        for target, weight in [
            (ufl.avg(g) + plate.x[1], abs(ufl.jump(g)) * plate.k),
            (2 + plate.x[1], 2 * plate.k),
        ]
    ]
    assert costs[0] == pytest.approx(costs[1], rel=1e-13)


def test_both_sides_under_a_geometry_map():
    plate = Plate(4)
    x = plate.x
    stretch = rbocp.AffineMap(plate.dx("right"), [0.5 + plate.k * (x[0] - 0.5), x[1]])
    slope = plate.function(lambda x: x[0], ("Lagrange", 1)).dx(0)
    costs = [
        plate.problem(geometry=stretch, control=Control(plate.dS("middle"), gain=gain, upper=x[0]))
        .solve(2)
        .cost
        for gain in (ufl.avg(slope), 0.75)
    ]
    assert costs[0] == pytest.approx(costs[1], rel=1e-13)


@pytest.mark.parametrize("keyword", ["gain", "weight", "upper"])
def test_data_that_jump_and_name_no_side_are_refused(keyword):
    plate = Plate(4)
    g = plate.halves(1.0, 3.0)
    for datum in (g, plate.k * g + ufl.avg(g), ufl.conditional(plate.x[0] < 0.5, 1.0, 3.0)):
        with pytest.raises(rbocp.RbocpError, match=f"{keyword}.* jumps across .* names no side"):
            plate.problem(control=Control(plate.dS("middle"), **{keyword: datum}))


def test_a_datum_that_depends_on_the_choice_of_sides_is_reported(caplog):
    plate = Plate(4)
    with caplog.at_level(logging.WARNING):
        plate.problem(control=Control(plate.dS("middle"), gain=plate.halves(1.0, 3.0)("+")))
    assert "depends on which side of a facet is '+'" in caplog.text


@pytest.mark.parametrize("edge", [0.0, 1e-12])
def test_a_boundary_control_reads_its_data_on_the_boundary(edge):
    plate = Plate(4)
    along = ufl.conditional(plate.x[1] < 0.5, 0.1, 0.2)
    costs = [
        plate.problem(bcs=[plate.dirichlet(0, "east")], control=Control(plate.ds("west"), upper=upper))
        .solve(1)
        .cost
        for upper in (ufl.conditional(plate.x[0] > edge, 5, along), along)
    ]
    assert costs[0] == pytest.approx(costs[1], rel=1e-13)


def test_a_weight_that_a_geometry_map_splits_into_terms_is_judged_as_a_whole():
    plate = Plate(4)
    stretch = rbocp.AffineMap(plate.dx(), [plate.k * plate.x[0], plate.x[1]])

    def problem(height):
        return plate.problem(
            geometry=stretch, observation=Observation(1, plate.dx(), weight=height - plate.x[0])
        )

    assert 0 < problem(3).solve(2).cost < 2  # The cost of no control is ½ ∫ (3 − x) over [0, 2].
    with pytest.raises(rbocp.RbocpError, match="observation is negative at k=3"):
        problem(2.9)


@pytest.mark.parametrize("rule", ["scheme", "element"])
def test_all_terms_of_an_integrand_share_one_rule(rule):
    plate = Plate(4)
    x = plate.x
    rough = x[0] ** 5
    measure = plate.dx()(scheme="Gauss-Jacobi")
    if rule == "element":
        element = basix.ufl.quadrature_element(plate.mesh.basix_cell(), degree=4)
        rough = plate.function(lambda x: x[0] ** 5, element)
        measure = plate.dx()
    costs = [
        plate.problem(f=(k * ufl.conditional(x[0] < 0.4, 1, 0) + rough) * plate.v * measure).solve(2).cost
        for k in (plate.k, 2)
    ]
    assert costs[0] == pytest.approx(costs[1], rel=1e-13)


def cost_with_stale_ghosts(plate):
    """Every Function has NaN as its ghost values, and keeps them."""
    functions = []

    def stale(value, element=("Lagrange", 1)):
        function = plate.function(lambda x: value * (1 + x[0]), element)
        function.x.array[function.function_space.dofmap.index_map.size_local :] = np.nan
        functions.append((function, function.x.array.copy()))
        return function

    problem = plate.problem(
        a=plate.k * stale(1) * plate.flux * plate.dx(),
        f=stale(1) * plate.v * plate.dx(),
        bcs=[plate.dirichlet(plate.k * stale(0.1), "west"), plate.dirichlet(stale(0.2), "east")],
        control=[
            Control(plate.dx(), upper=stale(1)),
            Control(plate.dS("middle"), gain=ufl.avg(stale(1, ("DG", 0)))),
            rbocp.Actuators([stale(1) * plate.v * plate.dx()]),
        ],
        observation=Observation(stale(1), plate.dx(), weight=stale(2)),
    )
    assert all(np.array_equal(function.x.array, given, equal_nan=True) for function, given in functions)
    return problem.solve(1.7).cost


def costs_on(comm):
    plate = Plate(4, comm=comm)
    return [cost_with_stale_ghosts(plate), *(interface_costs(plate, name)[0] for name in INTERFACE_DATA)]


@pytest.mark.slow
def test_three_ranks_read_the_same_data(mpirun):
    assert json.loads(mpirun(3, __file__).stdout) == pytest.approx(costs_on(MPI.COMM_SELF), rel=1e-12)


@pytest.mark.parametrize(("degree", "positive"), [(3, 4), pytest.param(8, 9, marks=pytest.mark.slow)])
def test_a_rule_with_negative_weights_gives_way_to_the_next(degree, positive):
    cube = Plate(4, 3)
    assert basix.make_quadrature(basix.CellType.tetrahedron, degree)[1].min() < 0
    distance = cube.x - ufl.as_vector([0.44, 0.37, 0.31])
    sensor = 1e3 * ufl.exp(-ufl.dot(distance, distance) / 0.03**2)
    problem = cube.problem(observation=Observation(1.0, cube.dx()(degree=degree), weight=sensor))
    full = problem.solve(1)
    while basix.make_quadrature(basix.CellType.tetrahedron, positive)[1].min() < 0:
        positive += 1
    misfit = sensor * (problem.function(full.state) - 1) ** 2 / 2 * cube.dx()(degree=positive)
    right = fem.assemble_scalar(fem.form(misfit)) + 1e-2 / 2 * full.control.norm() ** 2
    assert full.cost == pytest.approx(right, rel=1e-12)
    model = rbocp.greedy(problem, [0.5, 3], tol=1e-4)
    assert right in model.certify(model.solve(1), "tight").cost


def test_a_target_at_quadrature_points_brings_its_own_rule():
    def problem(plate, degree):
        element = basix.ufl.quadrature_element(plate.mesh.basix_cell(), degree=degree)
        target = fem.Function(fem.functionspace(plate.mesh, element))
        target.x.array[:] = np.cos(np.arange(len(target.x.array)))
        return plate.problem(observation=Observation(target, plate.dx())), target

    square, target = problem(Plate(4), 1)
    full = square.solve(1)
    misfit = fem.assemble_scalar(fem.form((square.function(full.state) - target) ** 2 / 2 * ufl.dx))
    assert full.cost == pytest.approx(misfit + 1e-2 / 2 * full.control.norm() ** 2, rel=1e-12)
    with pytest.raises(rbocp.RbocpError, match="has negative weights"):
        problem(Plate(2, 3), 3)


if __name__ == "__main__":
    costs = costs_on(MPI.COMM_WORLD)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(costs))
