"""The baseline of benchmarks/comparison.py solves its problem, and its bound holds."""

import io
import sys

import numpy as np
import pytest
from places import ROOT
from scipy.optimize import nnls

from rbocp.problems import graetz_flow, thermal_block

sys.path.insert(0, str(ROOT / "benchmarks"))

import comparison
import comparison_reduced as baseline
from comparison_full import NodalProblem
from comparison_report import figure, iterations_to_reach

EXAMPLES = {
    "block": lambda: thermal_block.problem(n=12),
    "block, small alpha": lambda: thermal_block.problem(n=12, alpha=1e-4),
    "flow": lambda: graetz_flow.problem(nx=25, ny=10),
}


@pytest.fixture(scope="module", params=EXAMPLES)
def full(request):
    return NodalProblem(EXAMPLES[request.param]())


def test_the_full_solution_is_that_of_a_dense_quadratic_program(full):
    operators, mu = full.operators, full.operators.box.random(1, seed=3)[0]
    theta = full.theta(mu)
    a, observed = operators.stiffness(theta).toarray(), operators.observation(theta).toarray()
    mass = full.mass(theta).matrix.toarray()
    response, idle = (np.linalg.solve(a, rhs) for rhs in (mass[: len(a)], operators.source(theta)))
    hessian = theta[operators.alpha] * mass + response.T @ observed @ response
    gradient = hessian @ full.lower + response.T @ (observed @ idle - operators.target(theta))
    root = np.linalg.cholesky(hessian)
    slack = nnls(root.T, -np.linalg.solve(root, gradient))[0]
    point = full.solve(mu)
    assert 0 < (slack == 0).sum() < len(slack)
    np.testing.assert_allclose(point.control, full.lower + slack, atol=1e-8)
    np.testing.assert_allclose(point.multiplier, hessian @ slack + gradient, atol=1e-13)


def test_the_norm_is_that_of_the_physical_domain():
    full = NodalProblem(EXAMPLES["flow"]())
    theta = full.theta([10, 1.2])
    assert full.norm(theta, full.operators.mesh(theta).points[:, 0]) ** 2 == pytest.approx(2.7**3 / 3)


def test_the_full_solution_tends_to_that_of_rbocp():
    gaps = []
    for n in (8, 32):
        problem = thermal_block.problem(n=n)
        full = NodalProblem(problem)
        gaps.append(
            full.norm(
                full.theta(1), full.solve(1).control - problem.solve(1).control(full.operators.space.points)
            )
        )
    assert gaps[1] < gaps[0] / 4


def test_the_bound_holds_at_every_iteration(full):
    box = full.operators.box
    test = box.random(8, seed=1)
    truths = [full.solve(mu).control for mu in test]
    largest = []
    for model in baseline.greedy(full, box.grid(16 if len(box) == 1 else 4), 8):
        errors = []
        for mu, u in zip(test, truths, strict=True):
            found = model.solve(mu)
            errors.append(full.norm(found.theta, u - found.point.control))
            assert (found.feasible >= full.lower).all() and (found.point.multiplier >= 0).all()
            assert errors[-1] <= baseline.bound(full, found)
        largest.append(max(errors))
    assert largest[-1] < largest[0] / 5


def test_the_bound_holds_for_any_guess(full):
    """The proof needs only λ_N ≥ 0 and u_s ≥ lower. Each guess here leaves few of its terms."""
    mu, *others = full.operators.box.random(4, seed=2)
    theta, truth = full.theta(mu), full.solve(mu)
    guesses = [full.solve(other) for other in others]
    guesses.append(truth._replace(control=truth.control + 1e-3))
    # The solutions for other bounds have no residuals, so that δ₁ or δ₂ alone must cover the error.
    lower = full.lower
    try:
        for shift in (-100, -0.1, 0.1):
            full.lower = lower + shift
            guesses.append(full.solve(mu))
    finally:
        full.lower = lower
    for guess in guesses:
        found = baseline.Approximation(theta, guess, np.maximum(guess.control, lower))
        assert 0 < full.norm(theta, truth.control - guess.control) <= baseline.bound(full, found)


def test_snapshots_are_reproduced(full):
    snapshots = [(mu, full.solve(mu)) for mu in full.operators.box.random(3, seed=4)]
    model = baseline.Baseline(full, snapshots)
    for mu, point in snapshots:
        found = model.solve(mu)
        np.testing.assert_allclose([found.point.control, found.feasible], [point.control] * 2, atol=1e-8)
        assert baseline.bound(full, found) < 1e-4


def test_a_wrong_answer_of_nnls_is_noticed(full, monkeypatch):
    *chosen, mu = full.operators.box.random(4, seed=4)
    model = baseline.Baseline(full, [(point, full.solve(point)) for point in chosen])
    expected = model.solve(mu)
    monkeypatch.setattr(baseline, "nnls", lambda matrix, target, maxiter: (np.ones(matrix.shape[1]), 0.0))
    found = model.solve(mu)
    np.testing.assert_allclose(found.point.control, expected.point.control, atol=1e-9)
    np.testing.assert_allclose(found.feasible, expected.feasible, atol=1e-9)


def test_an_upper_bound_is_refused():
    with pytest.raises(ValueError, match="only a fixed lower bound"):
        NodalProblem(thermal_block.problem(n=4, upper=20))


def test_the_report(capsys):
    problem = EXAMPLES["block"]()
    result = comparison.compare(
        "Block", 4, problem, problem.parameters.grid(8), problem.parameters.random(3), 3
    )
    assert all(row.error <= row.residual <= row.paper for row in result.ours)
    count = iterations_to_reach([row.error for row in result.ours], result.theirs[-1].error)
    assert f"'error' reaches it after {count}." in capsys.readouterr().out
    picture = figure([result])
    picture.savefig(io.BytesIO())
    assert list(picture.axes[0].lines[0].get_ydata()) == [row.error for row in result.ours]
