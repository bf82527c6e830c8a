"""The library says so when a result is not what the user is likely to take it for."""

import logging

import numpy as np
import pytest
import ufl
from dolfinx import fem
from plates import Plate

import rbocp
from rbocp.problems import graetz_flow, rod, thermal_block

plate = Plate()
dx, y, v, k, x = plate.dx, plate.y, plate.v, plate.k, plate.x


def warnings_in(caplog):
    return [record.getMessage() for record in caplog.records if record.levelno >= logging.WARNING]


@pytest.mark.parametrize("build", [rbocp.greedy, rbocp.pod])
def test_a_missed_tolerance(build, caplog):
    problem = plate.problem(control=rbocp.Control(dx(), upper=2))
    model = build(problem, problem.parameters.grid(9), tol=1e-9, max_iterations=1)
    assert warnings_in(caplog) == [model.message] and "short of tol = 1e-09" in model.message


@pytest.mark.parametrize("offset", [0.0, 1e5])
@pytest.mark.parametrize("tol", [1e-2, 1e-6])
def test_a_state_that_is_far_less_accurate_than_the_control(offset, tol, caplog):
    wide = rbocp.Parameter(plate.mesh, "k", 0.1, 10, scale="log")
    problem = plate.problem(
        parameters=[wide],
        a=wide * plate.flux * dx("left") + plate.flux * dx("right"),
        bcs=[plate.dirichlet(offset, "west")],
        control=rbocp.Control(dx(), lower=0.1, upper=0.5),
        observation=rbocp.Observation(offset - 1, dx()),
    )
    model = rbocp.greedy(problem, problem.parameters.grid(50), tol=tol)
    assert model.stop_reason == "tolerance"
    full, reduced = problem.solve(10).state.values - offset, model.solve(10).state.values - offset
    assert abs(full - reduced).max() > 0.3 * abs(full).max()
    (warning,) = warnings_in(caplog)
    assert "the state is off by" in warning


@pytest.mark.parametrize(
    ("problem", "tol"),
    [
        (lambda: thermal_block.problem(n=24), 1e-6),
        (lambda: graetz_flow.problem(nx=25, ny=10), 1e-4),
        (rod.problem, 1e-4),
    ],
)
def test_an_ordinary_build_is_quiet(problem, tol, caplog):
    built = problem()
    assert rbocp.greedy(built, built.parameters.random(30), tol=tol).stop_reason == "tolerance"
    assert not warnings_in(caplog)


def test_a_build_whose_points_are_all_snapshots_is_quiet(caplog):
    assert rbocp.greedy(plate.problem(), [1.0] * 20).stop_reason == "tolerance"
    assert not warnings_in(caplog)


def test_stagnation_names_its_cause(caplog, petsc_options):
    def message(problem, **options):
        caplog.clear()
        model = rbocp.greedy(problem, [0.5, 3], **options)
        assert model.stop_reason == "stagnation" and warnings_in(caplog) == [model.message]
        return model.message

    assert "round-off keeps tol = 1e-17 out of reach" in message(plate.problem(), tol=1e-17)
    zero = message(plate.problem(observation=rbocp.Observation(-1, dx())), tol=1e-17)
    assert "the optimal control is zero at k=" in zero and "round-off" not in zero
    own = message(plate.problem(constants=rbocp.Constants(coercivity=-1)), bound="paper")
    assert "the paper bound overstates" in own and "round-off" not in own
    petsc_options(rbocp_pc_type="jacobi", rbocp_ksp_rtol=1e-3)
    loose = message(plate.problem(), tol=1e-9)
    assert "the snapshots are less accurate" in loose and "round-off" not in loose


def test_a_function_under_a_geometry_map(caplog):
    problem = plate.problem(geometry=rbocp.AffineMap(dx(), [k * x[0], x[1]]))
    state = problem.solve(2).state

    def integral(function):
        return fem.assemble_scalar(fem.form(function * ufl.dx))

    physical = integral(problem.function(state, physical=True))
    assert physical == pytest.approx(2 * integral(problem.function(state, physical=False)), rel=1e-13)
    unmapped = plate.problem()
    for options in ({}, {"physical": True}):
        assert unmapped.function(unmapped.solve(2).state, **options).function_space is unmapped.space
    assert not warnings_in(caplog)
    assert problem.function(state).function_space is problem.space
    assert "the mesh as given" in warnings_in(caplog)[0]


@pytest.mark.parametrize(
    "term",
    [
        lambda: y**3 * v,
        lambda: (1 + y * y) * plate.flux,
        lambda: ufl.exp(k * y) * v,
        lambda: v / (1 + y),
        lambda: ufl.conditional(y > 0, y, 0) * v,
        lambda: ufl.sqrt(ufl.dot(ufl.grad(y), ufl.grad(y))) * plate.flux,
        lambda: plate.function(np.sum, ("Lagrange", 1)) ** 3 * v,
    ],
)
def test_a_nonlinear_form_is_called_nonlinear(term):
    with pytest.raises(rbocp.RbocpError, match="nonlinear"):
        plate.problem(a=plate.flux * dx() + term() * dx())
