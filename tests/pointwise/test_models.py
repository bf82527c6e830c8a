"""Reduced models of problems that do not separate."""

import logging
from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import create_rectangle, create_unit_square
from random_problems import unit_domain
from varying_problems import PLACES, varying_problem

import rbocp
from rbocp.pointwise.formula import Formula
from rbocp.reduced.scratch import solve_without_interpolation

slow = pytest.mark.slow


@cache
def everywhere():
    problem = varying_problem(2)
    return problem, rbocp.greedy(problem, problem.parameters.grid(5), tol=1e-4)


def modes(model):
    return sum(map(len, model._contents.reduced.basis.interpolations))


def rod(build, number=None, n=32):
    """`build` gives the parts that differ from a plain rod's. With a `number`, s is no parameter."""
    domain = unit_domain(MPI.COMM_WORLD, 1, n)
    y, v = ufl.TrialFunction(domain.space), ufl.TestFunction(domain.space)
    s = rbocp.Parameter(domain.mesh, "s", 0.25, 0.75) if number is None else fem.Constant(domain.mesh, number)
    parts = {
        "parameters": [s] if number is None else [],
        "a": y.dx(0) * v.dx(0) * ufl.dx,
        "bcs": domain.dirichlet(0),
        "control": rbocp.Control(ufl.dx, upper=4),
        "observation": rbocp.Observation(1, ufl.dx),
        "alpha": 0.01,
    }
    return rbocp.Problem(**parts | build(y, v, ufl.SpatialCoordinate(domain.mesh)[0], s))


def test_the_tolerance_holds_on_the_training_set():
    problem, model = everywhere()
    assert model.stop_reason == "tolerance" and f"{modes(model)} interpolation modes" in model.message
    validation = rbocp.validate(problem, model, problem.parameters.grid(5), iterations=[model.iterations])
    assert validation.relative_error.max() <= 1e-4 and not validation.violations.any()
    assert modes(model.truncate(1)) < modes(model)


def test_interpolation_costs_less_than_the_tolerance_at_new_parameters():
    problem, model = everywhere()
    for mu in problem.parameters.random(20):
        solution = model.solve(mu)
        exact = rbocp.Solution(solve_without_interpolation(model._contents.reduced.basis, solution.mu))
        assert exact.control.distance(solution.control) <= 1e-4 * exact.control.norm()
        assert solution.cost == pytest.approx(exact.cost, rel=1e-4)
        assert solution.outputs["probe"] == pytest.approx(exact.outputs["probe"], abs=1e-4)


def test_a_solve_evaluates_formulas_at_the_interpolation_points_alone(monkeypatch):
    _, model = everywhere()
    sizes = []
    for name in ("__call__", "gradient"):

        def watched(formula, *arguments, original=getattr(Formula, name)):  # noqa: B008
            sizes.append(len(formula))
            return original(formula, *arguments)

        monkeypatch.setattr(Formula, name, watched)
    solution = model.solve([1.234, 0.567])
    assert 0 < sum(sizes) <= modes(model)
    assert solution.outputs and len(solution.gradient) and sum(sizes) <= 6 * modes(model)
    assert set(sizes) <= set(map(len, model._contents.reduced.basis.interpolations))


@pytest.mark.parametrize(
    "places", [PLACES, pytest.param([*PLACES, "geometry"], marks=slow)], ids=["fixed", "moved"]
)
def test_gradients_against_differences(places):
    problem = varying_problem(2, places)
    model = rbocp.greedy(problem, problem.parameters.grid(2), max_iterations=2)
    for solver in (problem, model):
        mu = np.array([1.3, 0.4])
        differences = [
            (solver.solve(mu + e).cost - solver.solve(mu - e).cost) / 2e-5 for e in 1e-5 * np.eye(2)
        ]
        assert list(solver.solve(mu).gradient) == pytest.approx(differences, rel=1e-6)


@pytest.mark.parametrize(
    "places", [PLACES, pytest.param(["a", "f", "target"], marks=slow)], ids=["all", "some"]
)
def test_a_sweep_equals_a_loop(places):
    problem = varying_problem(2, places)
    model = rbocp.greedy(problem, problem.parameters.grid(2), max_iterations=3)
    samples = problem.parameters.random(24)
    sweep = model.sweep(samples, gradient=True)
    for row, mu in enumerate(samples):
        solution = model.solve(mu)
        found = [sweep.cost[row], sweep.control_norm[row], sweep.outputs["mean"][row], *sweep.gradient[row]]
        expected = [solution.cost, solution.control.norm(), solution.outputs["mean"], *solution.gradient]
        assert found == pytest.approx(expected, rel=1e-7)
        assert sweep.relative_bound[row] == pytest.approx(model.certify(solution).relative_control, rel=1e-5)


def test_the_control_keeps_to_the_exact_bounds():
    problem = rod(lambda y, v, x, s: {"control": rbocp.Control(ufl.dx, upper=3 + ufl.sin(40 * s * x))})
    model = rbocp.greedy(problem, [0.3], tol=1.0)
    x = np.linspace(0, 1, 33)
    control = model.solve(0.7).control
    assert (control(x) <= 3 + np.sin(28 * x) + 1e-14).all() and control.active_set.upper > 0.3
    pieces = control.pieces()
    first, second = pieces.values.T
    square = np.ptp(pieces.points[:, :, 0], axis=1) @ (first**2 + first * second + second**2) / 3
    assert control.norm() == pytest.approx(square**0.5, rel=1e-12)


def test_sketch_gives_way_to_residual_and_says_so():
    problem, model = everywhere()
    certificate = model.certify(model.solve([1, 0.3]), "sketch")
    assert (certificate.bound, certificate.failure_probability) == ("residual", 0)
    built = rbocp.greedy(problem, problem.parameters.grid(3), tol=1e-2, bound="sketch")
    assert built.stop_reason == "tolerance" and "taken the place of sketch" in built.message

    watched = rod(lambda y, v, x, s: {"outputs": {"probe": ufl.exp(-9 * (x - s) ** 2) * y * ufl.dx}})
    model = rbocp.greedy(watched, [0.5])
    certificate = model.certify(model.solve(0.3), "sketch")
    assert (
        certificate.bound == "sketch" and watched.solve(0.3).outputs["probe"] in certificate.outputs["probe"]
    )


@pytest.mark.parametrize("bound", ["residual", pytest.param("paper", marks=slow)])
def test_other_bounds_and_tolerances_get_their_modes(bound):
    problem = rod(lambda y, v, x, s: {"f": 20 * ufl.exp(-40 * (x - s) ** 2) * v * ufl.dx})
    model = rbocp.greedy(
        problem, problem.parameters.grid(40), tol=1e-3, tolerances={"cost": 1e-9}, bound=bound
    )
    assert model.stop_reason == "tolerance"
    assert model.solve(0.4321).cost == pytest.approx(problem.solve(0.4321).cost, rel=1e-7)


@slow
def test_pod():
    problem, _ = everywhere()
    model = rbocp.pod(problem, problem.parameters.grid(4), tol=1e-4)
    validation = rbocp.validate(problem, model, problem.parameters.grid(4), iterations=[model.iterations])
    assert model.stop_reason == "tolerance" and validation.relative_error.max() <= 1e-4


@slow
def test_a_resumed_build_equals_an_unbroken_one(tmp_path):
    problem, whole = everywhere()

    def interrupt(model):
        if model.iterations == 4:
            raise KeyboardInterrupt

    settings = {"tol": 1e-4, "checkpoint": tmp_path / "model.npz"}
    with pytest.raises(KeyboardInterrupt):
        rbocp.greedy(problem, problem.parameters.grid(5), callback=interrupt, **settings)
    resumed = rbocp.greedy(varying_problem(2), problem.parameters.grid(5), **settings)
    assert [list(each.mu) for each in resumed.history] == [list(each.mu) for each in whole.history]
    assert modes(resumed) == modes(whole) and resumed.fingerprint == whole.fingerprint
    assert resumed.solve([1, 0.3]).cost == pytest.approx(whole.solve([1, 0.3]).cost, rel=1e-10)


CHANGES = {
    "the form a": lambda c: lambda y, v, x, s: {"a": ufl.exp(c * s * x) * y.dx(0) * v.dx(0) * ufl.dx},
    "the form f": lambda c: lambda y, v, x, s: {"f": ufl.exp(c * s * x) * v * ufl.dx},
    "the observation": lambda c: lambda y, v, x, s: {"observation": rbocp.Observation(c ** (s * x), ufl.dx)},
    "the control": lambda c: lambda y, v, x, s: {"control": rbocp.Control(ufl.dx, upper=c ** (s * x))},
}


@pytest.mark.parametrize(
    "part", ["the form a", *(pytest.param(part, marks=slow) for part in list(CHANGES)[1:])]
)
def test_a_changed_coefficient_is_another_problem(part):
    first, same, other = (rod(CHANGES[part](c)) for c in (2.0, 2.0, 2.001))
    model = rbocp.greedy(first, [0.5])
    assert first.fingerprint == same.fingerprint != other.fingerprint
    assert model.certify(same.solve(0.3)).relative_control < 1e-8
    with pytest.raises(rbocp.RbocpError, match=f"another problem: {part}"):
        model.certify(other.solve(0.3))


JUMPS = {
    "a": lambda y, v, x, s: {"a": ufl.conditional(x < s, 3, 1) * y.dx(0) * v.dx(0) * ufl.dx},
    "bound": lambda y, v, x, s: {"control": rbocp.Control(ufl.dx, upper=ufl.conditional(x < s, 1, 2))},
}


@pytest.mark.parametrize("name", JUMPS)
def test_a_jump_that_moves_keeps_its_bounds_and_points_to_geometry_maps(name, caplog):
    problem = rod(JUMPS[name])
    with caplog.at_level(logging.WARNING):
        model = rbocp.greedy(problem, problem.parameters.grid(20), max_iterations=4)
    assert "geometry map" in model.message and "A jump moves" in caplog.text
    for s in (0.5, 0.6123):  # The first lies on a vertex.
        truth = rod(JUMPS[name], s).solve([])
        assert problem.solve(s).cost == pytest.approx(truth.cost, rel=1e-12)
        solution = model.solve(s)
        assert truth.control.distance(solution.control) in model.certify(solution, "tight").control


def test_a_kink_that_moves_is_no_jump():
    problem = rod(lambda y, v, x, s: {"f": ufl.conditional(x < s, s - x, 0) * v * ufl.dx})
    assert "jump" not in rbocp.greedy(problem, [0.5]).message


GAPS = {
    "a fixed part": lambda x, s: x < 0.5,
    "nearly all of the box": lambda x, s: s < 0.74,
    "a part that moves": lambda x, s: x < s,
}


@pytest.mark.parametrize("gap", GAPS)
def test_a_bound_may_be_infinite_in_places(gap):
    def build(y, v, x, s):
        upper = ufl.conditional(GAPS[gap](x, s), np.inf, 2 + ufl.sin(9 * s * x))
        return {"control": rbocp.Control(ufl.dx, upper=upper)}

    problem = rod(build)
    model = rbocp.greedy(problem, problem.parameters.grid(9), tol=1e-5)
    assert model.stop_reason == "tolerance"
    for s in (0.4, 0.745, 0.75):
        truth = rod(build, s).solve([])
        assert problem.solve(s).cost == pytest.approx(truth.cost, rel=1e-12)
        assert truth.cost in model.certify(model.solve(s), "tight").cost
    assert model.solve(0.75).cost == pytest.approx(truth.cost, rel=1e-5)


def test_a_bound_may_not_be_infinite_on_its_wrong_side():
    with pytest.raises(rbocp.RbocpError, match=r"upper bound of a control is -inf near .* no control is adm"):
        rod(lambda y, v, x, s: {"control": rbocp.Control(ufl.dx, upper=ufl.conditional(x < s, -np.inf, 2))})


def test_a_change_in_a_small_part_of_the_box_is_another_problem():
    def source(extra):
        return lambda y, v, x, s: {
            "f": (ufl.sin(s * x) * v + ufl.conditional(abs(s - 0.55) < 0.02, extra, 0) * v) * ufl.dx
        }

    model, other = (rbocp.greedy(rod(source(extra)), [0.3]) for extra in (0.0, 50.0))
    with pytest.raises(rbocp.RbocpError, match="another problem: the form f"):
        model.certify(other.solve(0.55, tol=1e-6))


def test_round_off_is_not_taken_for_a_further_mode():
    """The bound has few distinct values, and one of the samples lies very near a snapshot."""
    square = rbocp.Domain(
        create_unit_square(MPI.COMM_WORLD, 10, 10),
        cells={"far": lambda x: x[0] > 0.5},
        facets={"west": lambda x: np.isclose(x[0], 0)},
    )
    y, v, x = (
        ufl.TrialFunction(square.space),
        ufl.TestFunction(square.space),
        ufl.SpatialCoordinate(square.mesh),
    )
    k, s = rbocp.Parameter(square.mesh, "k", 0.5, 3), rbocp.Parameter(square.mesh, "s", 0.2, 0.8)
    problem = rbocp.Problem(
        parameters=[k, s],
        a=ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx,
        f=30 * ufl.exp(-20 * ((x[0] - s) ** 2 + (x[1] - k / 4) ** 2)) * v * ufl.dx(degree=2),
        bcs=square.dirichlet(0, "west"),
        control=rbocp.Control(square.dx("far"), lower=-1 / (1.5 + k * (x[0] - 0.5))),
        observation=rbocp.Observation(2 * x[0], ufl.dx),
        alpha=0.01,
    )
    model = rbocp.greedy(problem, problem.parameters.grid(6), tol=1e-4)
    assert model.stop_reason == "tolerance" and len(model._contents.reduced.basis.interpolations[-1]) == 6


def test_a_power_of_zero_has_a_gradient():
    problem = rod(lambda y, v, x, s: {"f": 9 * ufl.max_value(x - 0.5, 0) ** (3 * s) * v * ufl.dx(degree=2)})
    difference = (problem.solve(0.5 + 1e-5).cost - problem.solve(0.5 - 1e-5).cost) / 2e-5
    assert problem.solve(0.5).gradient["s"] == pytest.approx(difference, rel=1e-6)


def test_a_penalty_whose_data_do_not_separate_gets_a_warning(caplog):
    def build(y, v, x, s):
        a = y.dx(0) * v.dx(0) * ufl.dx + 1e20 * y * v * ufl.ds
        return {"a": a, "f": 1e20 * ufl.sin(3 * s * x) * v * ufl.ds, "bcs": ()}

    with caplog.at_level(logging.WARNING):
        problem = rod(build)
    assert "give them to Domain.dirichlet" in caplog.text
    model = rbocp.greedy(problem, [0.3, 0.7], tol=0.1)
    assert rod(build, 0.5).solve([]).cost in model.certify(model.solve(0.5), "tight").cost


def dip(x, s):
    """This is 1, but −1 near x = 0.8 for s near 0.31415, which no probe finds."""
    return 1 - 2 * ufl.exp(-1e9 * (s - 0.31415) ** 2 - 200 * (x - 0.8) ** 2 * (s + 0.68585))


FAULTS = {
    "not coercive": lambda y, v, x, s: {"a": dip(x, s) * y.dx(0) * v.dx(0) * ufl.dx},
    "NaN or infinite": lambda y, v, x, s: {"f": ufl.sqrt(dip(x, s)) * v * ufl.dx},
    "weight of an observation is negative": lambda y, v, x, s: {
        "observation": rbocp.Observation(1, ufl.dx, weight=dip(x, s))
    },
    "above its upper bound": lambda y, v, x, s: {"control": rbocp.Control(ufl.dx, lower=0, upper=dip(x, s))},
}


@pytest.mark.parametrize(
    "fault", ["not coercive", *(pytest.param(each, marks=slow) for each in list(FAULTS)[1:])]
)
def test_a_fault_at_one_parameter_is_named_with_its_place(fault, tmp_path):
    problem = rod(FAULTS[fault])
    rbocp.greedy(problem, [0.5]).save(tmp_path / "model.npz")
    model = rbocp.load(tmp_path / "model.npz")
    for call in (problem.solve, lambda s: model.certify(model.solve(s))):
        with pytest.raises(rbocp.RbocpError, match=rf"{fault}.* near x = \(0\.[78]\d*\)") as caught:
            call(0.31415)
        assert "at s=0.31415" in str(caught.value)
    assert np.isnan(model.sweep([0.3, 0.31415, 0.4]).cost).tolist() == [False, True, False]


@slow
def test_a_target_with_hundreds_of_products_takes_the_same_route():
    def build(y, v, x, s):
        return {"observation": rbocp.Observation(sum(ufl.cos(j * s) * x**j for j in range(25)), ufl.dx)}

    problem = rod(build)
    assert len(problem._operators.coefficients) == 2
    assert problem.solve(0.4).cost == pytest.approx(rod(build, 0.4).solve([]).cost, rel=1e-11)


@slow
def test_dirichlet_data_whose_products_with_a_are_too_many_take_the_same_route():
    def build(y, v, x, s):
        domain = rbocp.Domain(y.ufl_function_space().mesh)
        waves = [ufl.cos(fem.Constant(domain.mesh, 1.0 + j) * x) / 30 for j in range(24)]
        conductivity = 1 + sum(ufl.cos(j * s + 1) * wave for j, wave in enumerate(waves))
        wall = sum(ufl.sin(j * s + 1) * wave for j, wave in enumerate(waves))
        return {"a": conductivity * y.dx(0) * v.dx(0) * ufl.dx, "bcs": domain.dirichlet(wall)}

    problem = rod(build)
    assert "lifting" in problem._operators.rests and "stiffness" not in problem._operators.rests
    assert problem.solve(0.4).cost == pytest.approx(rod(build, 0.4).solve([]).cost, rel=1e-11)


@slow
def test_the_cell_diameter_follows_a_geometry_map():
    def problem(length):
        domain = rbocp.Domain(create_rectangle(MPI.COMM_WORLD, [[0, 0], [length or 1, 1]], [5, 4]))
        y, v, x = (
            ufl.TrialFunction(domain.space),
            ufl.TestFunction(domain.space),
            ufl.SpatialCoordinate(domain.mesh),
        )
        stretch = rbocp.Parameter(domain.mesh, "length", 0.5, 2)
        size = ufl.CellDiameter(domain.mesh) + ufl.MinCellEdgeLength(domain.mesh)
        return rbocp.Problem(
            parameters=[] if length else [stretch],
            geometry=() if length else rbocp.AffineMap(ufl.dx, [stretch * x[0], x[1]]),
            a=(ufl.dot(ufl.grad(y), ufl.grad(v)) + 9 * size * y.dx(0) * v.dx(0)) * ufl.dx,
            bcs=domain.dirichlet(0),
            control=rbocp.Control(ufl.dx, upper=2),
            observation=rbocp.Observation(ufl.sin(3 * x[0]), ufl.dx),
            alpha=1e-3,
        )

    moved = problem(None)
    for length in (0.6, 1.7):
        assert moved.solve(length).cost == pytest.approx(problem(length).solve([]).cost, rel=1e-12)
