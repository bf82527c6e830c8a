"""The paper's experiments at full size."""

from functools import cache

import numpy as np
import pytest
from sharpness import assert_sharp

import rbocp
from rbocp.problems import graetz_flow, thermal_block

pytestmark = pytest.mark.slow
TARGETS = {thermal_block: {9: 1e-6, 22: 1e-8}, graetz_flow: {30: 3e-5}}
each_example = pytest.mark.parametrize("example", TARGETS, ids=["thermal_block", "graetz_flow"])


def remember_solutions(problem):
    """Let the validations of several bounds share their full solves."""
    solve = cache(problem.solve)
    problem.solve = lambda mu: solve(tuple(mu))


@each_example
def test_errors_and_estimators(example):
    problem = example.problem()
    model = rbocp.greedy(problem, example.TRAINING, tol=1e-8, bound="paper")
    remember_solutions(problem)
    paper, residual = (rbocp.validate(problem, model, example.TEST, bound=b) for b in ("paper", "residual"))
    errors, gains = paper.summary()["error"], (paper.control_upper / residual.control_upper)[5:]
    print(model.message, errors, f"residual is smaller by {gains.min():.2f} to {gains.max():.2f}", sep="\n")
    for iterations, target in TARGETS[example].items():
        assert errors[iterations - 1] <= target
    assert not paper.violations.any() and not residual.violations.any()
    assert gains.min() >= 5


@pytest.mark.parametrize(("example", "tol", "limit"), [(thermal_block, 1e-8, 15), (graetz_flow, 1e-4, 25)])
def test_the_default_greedy_reaches_its_tolerance(example, tol, limit):
    problem = example.problem()
    model = rbocp.greedy(problem, example.TRAINING, tol=tol)
    validation = rbocp.validate(problem, model, example.TRAINING, iterations=[model.iterations])
    print(model.message, validation)
    assert model.stop_reason == "tolerance" and model.iterations <= limit
    assert validation.relative_error.max() <= tol


@each_example
@pytest.mark.parametrize("upper", [False, True])
@pytest.mark.parametrize("alpha", [1, 1e-2, 1e-4])
def test_no_bound_is_violated(example, alpha, upper):
    problem = example.problem(alpha=alpha, upper=(4 if example is thermal_block else 1.5) if upper else None)
    training = example.TRAINING[:: 7 if example is graetz_flow else 1]
    model = rbocp.greedy(problem, training, tol=1e-9, max_iterations=20, bound="residual")
    remember_solutions(problem)
    for bound in ("paper", "residual"):
        assert not rbocp.validate(problem, model, example.TEST, bound=bound).violations.any()
    tight = rbocp.validate(problem, model, example.TEST[::8], bound="tight")
    assert not tight.violations.any()
    assert_sharp(tight, saturated=example is thermal_block and alpha == 1)


def test_the_round_off_floor_leaves_room_for_a_tight_bound():
    """Of all the variants above, this one has errors just over 1e-9 closest to its floor."""
    problem = thermal_block.problem(alpha=1e-4, upper=4)
    model = rbocp.greedy(problem, thermal_block.TRAINING, tol=0, max_iterations=6, bound="residual")
    tight = rbocp.validate(problem, model, thermal_block.TEST, bound="tight", iterations=[6])
    clear = tight.relative_error > 1e-9
    assert tight.relative_error[clear].min() < 1.2e-9
    assert np.all(1.5 * tight.control_lower[clear] >= tight.control_error[clear])
