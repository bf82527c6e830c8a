from mpi4py import MPI

import numpy as np
import pytest
import ufl
from random_problems import random_problem, unit_domain

import rbocp
from rbocp.certificates.printing import upward
from rbocp.problems import graetz_flow, thermal_block


@pytest.fixture(scope="module")
def block():
    return thermal_block.problem(n=16)


@pytest.fixture(scope="module")
def channel():
    return graetz_flow.problem(nx=25, ny=10)


def worst_error(problem, model, samples):
    return rbocp.validate(problem, model, samples, iterations=[model.iterations]).relative_error.max()


@pytest.mark.parametrize("build", [rbocp.greedy, rbocp.pod])
@pytest.mark.parametrize("bound", ["tight", "residual", "sketch", "paper"])
def test_full_solves_confirm_the_tolerance(channel, build, bound):
    training = channel.parameters.grid(8, 6)
    model = build(channel, training, tol=2e-2, bound=bound)
    last = model.history[-1]
    assert model.stop_reason == "tolerance" and last.complete and last.dimension == model.dimension
    assert worst_error(channel, model, training) <= last.bound <= 2e-2
    assert all(entry.bound > 2e-2 for entry in model.history[:-1])
    assert np.all(np.diff([entry.time for entry in model.history]) > 0)


def test_it_stops_as_soon_as_the_tolerance_holds(block):
    training = block.parameters.grid(50)
    model = rbocp.greedy(block, training, tol=1e-5)
    assert worst_error(block, model.truncate(model.iterations - 1), training) > 1e-5 / 1.01


def test_the_paper_greedy_takes_the_largest_estimate(block):
    training = block.parameters.grid(40)[::-1]
    model = rbocp.greedy(block, training, max_iterations=4, bound="paper")
    assert model.stop_reason == "max_iterations" and model.iterations == 4
    assert model.history[0].mu["conductivity"] == 3
    for count in range(1, 4):
        smaller = model.truncate(count)
        solutions = [smaller.solve(mu) for mu in training]
        estimates = [smaller.certify(s, "paper").control.upper / s.control.norm() for s in solutions]
        assert model.history[count].mu == training[np.argmax(estimates)]


def test_a_snapshot_is_reproduced(channel):
    model = rbocp.greedy(channel, channel.parameters.grid(5), max_iterations=5)
    for entry in model.history:
        full, reduced = channel.solve(entry.mu), model.solve(entry.mu)
        assert reduced.cost == pytest.approx(full.cost, rel=1e-13)
        assert reduced.control.distance(full.control) < 1e-12 * full.control.norm()
        np.testing.assert_allclose(reduced.state.values, full.state.values, atol=1e-12)


def test_truncation_equals_a_shorter_run(block):
    training = block.parameters.grid(20)
    short, long = (rbocp.greedy(block, training, max_iterations=n, tol=0) for n in (2, 5))
    assert long.truncate(2).solve(1.3).cost == pytest.approx(short.solve(1.3).cost, rel=1e-14)
    assert long.truncate(2).dimension == 4 and long.dimension == 10
    with pytest.raises(rbocp.RbocpError, match="1 to 5 iterations"):
        long.truncate(6)


@pytest.mark.parametrize("build", [rbocp.greedy, pytest.param(rbocp.pod, marks=pytest.mark.slow)])
@pytest.mark.parametrize("bound", ["tight", "paper"])
def test_a_tolerance_below_round_off_stagnates(block, build, bound):
    training = block.parameters.grid(40)
    model = build(block, training, tol=1e-17, bound=bound, max_iterations=50)
    assert model.stop_reason == "stagnation"
    assert "round-off" in model.message and upward(model.history[-1].bound) in model.message
    assert worst_error(block, model, training[::7]) <= model.history[-1].bound < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize(("limit", "reason"), [(30, "stagnation"), (5, "max_iterations")])
def test_the_limit_is_not_blamed_when_more_iterations_are_pointless(block, limit, reason):
    model = rbocp.greedy(block, block.parameters.grid(100), tol=1e-17, max_iterations=limit)
    assert (model.iterations, model.stop_reason) == (limit, reason)


def rod(target, **control):
    domain = unit_domain(MPI.COMM_WORLD, 1)
    y, v = ufl.TrialFunction(domain.space), ufl.TestFunction(domain.space)
    s = rbocp.Parameter(domain.mesh, "s", 0, 1)
    return rbocp.Problem(
        parameters=[s],
        a=(1 + s) * y.dx(0) * v.dx(0) * domain.dx("left") + y.dx(0) * v.dx(0) * domain.dx("right"),
        bcs=[domain.dirichlet(0.0)],
        control=rbocp.Control(domain.dx(), **control),
        observation=rbocp.Observation(target(s), domain.dx()),
        alpha=1e-2,
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("build", [rbocp.greedy, rbocp.pod])
@pytest.mark.parametrize("bound", ["tight", "residual", "sketch", "paper"])
@pytest.mark.parametrize("target", [0.0, -1.0])
def test_a_zero_control_ends(build, bound, target):
    problem = rod(lambda s: target, lower=0)
    model = build(problem, problem.parameters.grid(40), bound=bound)
    assert model.stop_reason == "tolerance" and model.iterations < 10
    solution = model.solve(0.3)
    assert solution.control.norm() == 0
    assert problem.solve(0.3).cost in model.certify(solution, bound).cost
    assert model.certify(solution, "tight").control.upper < 1e-9


def test_a_zero_first_snapshot_and_a_control_that_vanishes_in_part_of_the_box():
    problem = rod(lambda s: s, lower=0, sparsity=0.03)
    training = problem.parameters.grid(40)
    model = rbocp.greedy(problem, training, tol=1e-5)
    assert model.history[0].dimension == 0 and model.stop_reason == "tolerance"
    validation = rbocp.validate(problem, model, training, iterations=[model.iterations])
    assert (validation.control_norm == 0).sum() > 3
    assert validation.relative_error.max() <= 1e-5
    # At s = 0 all data vanish, and the bound is exactly zero.
    assert f"at {(validation.control_norm == 0).sum() - 1} of the 40 training points" in model.message
    assert validation.relative_error.max() <= model.history[-1].bound <= 1e-5
    assert float(model.message.split()[-1]) == pytest.approx(validation.control_norm.max(), rel=1e-2)


@pytest.mark.parametrize("reaction", [1e-4, 1e-6])
def test_a_nearly_singular_form_is_not_mistaken_for_round_off(reaction):
    domain = unit_domain(MPI.COMM_WORLD, 2)
    y, v = ufl.TrialFunction(domain.space), ufl.TestFunction(domain.space)
    k = rbocp.Parameter(domain.mesh, "k", 0.5, 3)
    problem = rbocp.Problem(
        parameters=[k],
        a=(k * ufl.dot(ufl.grad(y), ufl.grad(v)) + reaction * y * v) * domain.dx(),
        control=rbocp.Control(domain.dx(), lower=-3, upper=3),
        observation=rbocp.Observation(ufl.SpatialCoordinate(domain.mesh)[0], domain.dx()),
        alpha=1e-2,
    )
    training = problem.parameters.grid(8)
    model = rbocp.greedy(problem, training, tol=2e-5)
    assert model.stop_reason == "tolerance"
    assert not rbocp.validate(problem, model, training, bound="tight").violations.any()
    refined, full = model.truncate(1).solve(1.21, tol=2e-5).control, problem.solve(1.21).control
    assert full.distance(refined) <= 2e-5 * full.norm()


def test_infinite_bounds_still_guide_the_search():
    problem = random_problem(3, "bounds", alpha=1e-5)
    training = problem.parameters.grid(5)
    model = rbocp.greedy(problem, training, max_iterations=2, bound="residual")
    first = model.truncate(1)
    solutions = [first.solve(mu) for mu in training]
    rough = [first.certify(s).control.upper / s.control.norm() for s in solutions]
    assert model.history[0].bound == np.inf
    assert np.array_equal(model.history[1].mu, training[np.argmax(rough)])


def test_validation_reports_per_iteration(block):
    model = rbocp.greedy(block, block.parameters.grid(9), max_iterations=3)
    validation = rbocp.validate(block, model, [0.7, {"conductivity": 2.0}])
    summary = validation.summary()
    assert list(summary["dimension"]) == [2, 4, 6] and validation.effectivity.shape == (3, 2)
    full = block.solve(2.0).control
    assert validation.control_error[1, 1] == full.distance(model.truncate(2).solve(2.0).control)
    assert np.all(summary["min_effectivity"] >= 1) and np.all(summary["solve_time"] > 0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"training": []}, "training set is empty"),
        ({"training": [1, 7]}, "entry 1 .* outside"),
        ({"training": [[1, 2]]}, "2 parameter value"),
        ({"training": [np.nan]}, "NaN"),
        ({"training": [1], "tol": -1}, "tol"),
        ({"training": [1], "tol": np.nan}, "tol"),
        ({"training": [1], "max_iterations": 0}, "max_iterations"),
        ({"training": [1], "bound": "best"}, "unknown bound"),
    ],
)
def test_bad_arguments(block, arguments, message):
    with pytest.raises(rbocp.RbocpError, match=message):
        rbocp.greedy(block, **arguments)
