"""Tolerances on state, adjoint, cost and outputs, confirmed by full solves."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from watched_problems import Watched

import rbocp
from rbocp import RbocpError
from rbocp.full.problem import operators_of
from rbocp.model.solution import discrete_of


def errors_and_sizes(problem, model, training, name):
    rows = []
    for mu in training:
        full, reduced = problem.solve(mu), model.solve(mu)
        if name == "control":
            rows.append((full.control.distance(reduced.control), full.control.norm()))
        elif name in ("state", "adjoint"):
            size = operators_of(problem).norm(getattr(discrete_of(full), name))
            rows.append((getattr(full, name).distance(getattr(reduced, name)), size))
        else:
            ours, theirs = (({"cost": each.cost} | each.outputs)[name] for each in (reduced, full))
            rows.append((abs(ours - theirs), abs(theirs)))
    return np.array(rows).T


@pytest.fixture(scope="module")
def usual():
    return Watched(n=10, upper=2.5).problem


@pytest.mark.parametrize("build", [rbocp.greedy, rbocp.pod])
@pytest.mark.parametrize(
    ("bound", "name", "tol"),
    [
        *(
            ("tight", *case)
            for case in (("state", 1e-4), ("adjoint", 1e-4), ("cost", 1e-8), ("corner", 1e-6))
        ),
        *(("residual", "cost", 1e-7), ("sketch", "mean", 1e-3), ("paper", "state", 1e-3)),
    ],
)
def test_each_tolerance_is_met_and_no_later_than_needed(usual, build, bound, name, tol):
    training = usual.parameters.grid(6, 4)
    model = build(usual, training, tol=0.5, tolerances={name: tol}, bound=bound)
    errors, sizes = errors_and_sizes(usual, model, training, name)
    assert model.stop_reason == "tolerance" and (errors <= tol * sizes).all()
    assert f"({name}: " in model.message and "zero" not in model.message
    assert model.iterations > build(usual, training, tol=0.5, bound=bound).iterations
    if bound == "tight":
        errors, sizes = errors_and_sizes(usual, model.truncate(model.iterations - 1), training, name)
        assert (errors > tol * sizes).any()


def test_a_saturated_control_hides_no_error_of_the_state(caplog):
    problem = Watched(target=lambda s: -2 + s / 2, lower=0.1, upper=0.5).problem
    training = problem.parameters.grid(12, 2)
    assert rbocp.greedy(problem, training).iterations == 1 and "tolerances={'state'" in caplog.text
    caplog.clear()
    model = rbocp.greedy(problem, training, tolerances={"state": 1e-4})
    errors, sizes = errors_and_sizes(problem, model, training, "state")
    assert model.stop_reason == "tolerance" and (errors <= 1e-4 * sizes).all() and "state" not in caplog.text


@pytest.mark.parametrize("bound", ["tight", "residual"])
def test_an_output_that_changes_its_sign(bound):
    problem = Watched(n=10, target=lambda s: s, lower=0.2 - 3, upper=2).problem
    training = np.vstack([problem.parameters.grid(5, 9), [[1.0, 1e-9]]])
    model = rbocp.greedy(problem, training, tol=1e-2, tolerances={"mean": 1e-3}, bound=bound)
    errors, sizes = errors_and_sizes(problem, model, training, "mean")
    assert model.stop_reason == "tolerance" and (errors <= 1e-3 * np.maximum(sizes, sizes.max() / 10)).all()


@pytest.mark.parametrize("bound", ["tight", "residual", "sketch", "paper"])
def test_a_control_and_a_state_that_are_zero_on_half_of_the_box(bound):
    problem = Watched(n=10, target=lambda s: s, lower=0, upper=2).problem
    training = problem.parameters.grid(8, 8)
    tolerances = {"state": 1e-2, "mean": 1e-2}
    model = rbocp.greedy(problem, training, tol=1e-2, tolerances=tolerances, bound=bound)
    assert model.stop_reason == "tolerance" and model.iterations < 15
    assert "The optimal control is zero, or too small for a relative bound, at 32 of the 64" in model.message
    for name in ("control", "state"):
        errors, sizes = errors_and_sizes(problem, model, training, name)
        assert (errors <= 1e-2 * np.where(sizes > 1e-12, sizes, sizes.max())).all()


@pytest.mark.parametrize("bound", ["tight", "residual"])
def test_a_control_and_a_state_that_are_zero_everywhere(bound, caplog):
    problem = Watched(n=10, target=lambda s: s - 2, lower=0).problem
    model = rbocp.greedy(
        problem, problem.parameters.grid(5), tolerances={"state": 1e-4, "mean": 1e-4}, bound=bound
    )
    assert model.stop_reason == "tolerance" and model.iterations < 10
    assert caplog.messages == [model.message] and "The optimal state is zero" in model.message
    with pytest.raises(rbocp.ConvergenceError, match="control is zero"):
        model.solve([1, 0], tol=1e6)


def rod(target, outputs=lambda y, x: {}, source=0.0, alpha=lambda s: 1e-2):
    domain = rbocp.Domain(mesh.create_unit_interval(MPI.COMM_WORLD, 60))
    y, v = ufl.TrialFunction(domain.space), ufl.TestFunction(domain.space)
    x = ufl.SpatialCoordinate(domain.mesh)[0]
    k = rbocp.Parameter(domain.mesh, "k", 1, 30, scale="log")
    s = rbocp.Parameter(domain.mesh, "s", -1, 1)
    return rbocp.Problem(
        parameters=[k, s],
        a=(y.dx(0) * v.dx(0) + k * y * v) * ufl.dx,
        f=source * k * v * ufl.dx(domain.mesh),
        control=rbocp.Control(ufl.dx, upper=0.4),
        observation=rbocp.Observation(target(x, s), ufl.dx),
        alpha=alpha(s),
        outputs=outputs(y, x),
    )


@pytest.mark.parametrize("bound", ["tight", "residual"])
def test_an_output_that_symmetry_makes_zero(bound):
    problem = rod(lambda x, s: (2 + s) * x * (1 - x), lambda y, x: {"tilt": (x - 0.5) * y * ufl.dx})
    model = rbocp.greedy(
        problem, problem.parameters.grid(5), tol=1e-3, tolerances={"tilt": 1e-3}, bound=bound
    )
    assert model.stop_reason == "tolerance" and model.iterations < 12 and "'tilt' is zero" in model.message


@pytest.mark.parametrize("bound", ["tight", "residual"])
def test_a_target_that_needs_no_control_on_a_line_of_the_box(bound):
    """At s = 0 the state is 1 without any control, so control, adjoint and cost vanish but for round-off."""
    problem = rod(lambda x, s: 1 + s * x, source=1.0)
    training = problem.parameters.grid(9, 5)
    tolerances = {"cost": 1e-5, "adjoint": 1e-3}
    model = rbocp.greedy(problem, training, tol=1e-3, tolerances=tolerances, bound=bound)
    errors, sizes = errors_and_sizes(problem, model, training, "cost")
    assert model.stop_reason == "tolerance" and model.iterations < 15
    assert (errors <= 1e-5 * np.where(training[:, 1] == 0, sizes.max(), sizes)).all()


def test_a_small_control_is_not_taken_for_zero():
    problem = rod(lambda x, s: 3 * x, source=1.0, alpha=lambda s: 10 ** (3 * s + 1))
    training = problem.parameters.grid(4, 7)
    for bound in ("tight", "residual"):
        model = rbocp.greedy(problem, training, tol=1e-2, bound=bound)
        errors, sizes = errors_and_sizes(problem, model, training, "control")
        assert sizes.min() < 1e-4 * sizes.max() and (errors <= 1e-2 * sizes).all()


def test_a_tolerance_that_is_missed_is_named(usual):
    training = usual.parameters.grid(3)
    short = rbocp.greedy(usual, training, tol=np.inf, tolerances={"mean": 1e-9}, max_iterations=2)
    assert short.stop_reason == "max_iterations" and "short of 1e-09 for mean" in short.message
    stuck = rbocp.greedy(usual, training, tol=1e-2, tolerances={"cost": 1e-18})
    assert stuck.stop_reason == "stagnation" and "keeps 1e-18 for cost out of reach" in stuck.message


def test_a_checkpoint_goes_on_with_the_same_or_with_new_tolerances(usual, tmp_path):
    training = usual.parameters.grid(6)
    settings = {"tol": 0.1, "tolerances": {"state": 1e-3}}
    unbroken = rbocp.greedy(usual, training, **settings)

    def stop(model):
        if model.iterations == unbroken.iterations - 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        rbocp.greedy(usual, training, checkpoint=tmp_path / "a.npz", callback=stop, **settings)
    resumed = rbocp.greedy(usual, training, checkpoint=tmp_path / "a.npz", **settings)
    assert [list(entry.mu) for entry in resumed.history] == [list(entry.mu) for entry in unbroken.history]
    further = rbocp.greedy(
        usual, training, checkpoint=tmp_path / "a.npz", tol=0.1, tolerances={"state": 1e-5}
    )
    assert further.stop_reason == "tolerance" and further.iterations > resumed.iterations


@pytest.mark.parametrize(
    ("tolerances", "message"),
    [
        ({"stat": 1e-3}, "no tolerance on 'stat'; choose from state, adjoint, cost, mean, corner"),
        ({"control": 1e-3}, "that of the control is tol"),
        *(({"state": bad}, "the tolerance on state must be a number > 0") for bad in (0, -1, np.nan, "1e-3")),
        (1e-3, "takes numbers by name"),
    ],
)
def test_bad_tolerances_are_refused(usual, tolerances, message):
    with pytest.raises(RbocpError, match=message):
        rbocp.greedy(usual, [[1, 0]], tolerances=tolerances)
