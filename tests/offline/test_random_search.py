"""The greedy with no training set."""

from functools import cache
from unittest import mock

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from random_problems import random_problem, unit_domain

import rbocp
from rbocp.offline import random_search, search


@cache
def problem():
    return random_problem(3, "bounds", dimension=1, alpha=1e-2, outputs=True)


@cache
def whole():
    return rbocp.greedy(problem(), tol=1e-3)


def snapshots(model):
    return [list(entry.mu) for entry in model.history]


def test_all_attempts_together_have_a_risk_below_one_per_cent():
    risks = [0.99 ** random_search.test_size(iteration) for iteration in range(1, 20_000)]
    assert 0.0098 < sum(risks) < 0.01


def test_the_statement_holds():
    model = whole()
    assert model.stop_reason == "tolerance" and model.history[-1].complete and model.history[-1].bound <= 1e-3
    assert model.message.startswith(
        "with 99% confidence, the tolerance holds on 99% of the box (tol = 0.001)"
    )
    validation = rbocp.validate(
        problem(), model, problem().parameters.random(200), iterations=[model.iterations]
    )
    assert (validation.relative_error > 1e-3).mean() <= 0.01


def test_the_last_basis_passes_at_points_that_are_new_and_uniform():
    seen = {}

    def watched(model, points, *arguments, original=search._readings_at):
        seen.setdefault(model.dimension, set()).update(map(tuple, points))
        return original(model, points, *arguments)

    with mock.patch.object(search, "_readings_at", watched):
        model = rbocp.greedy(problem(), tol=1e-2, bound="residual")
    new = seen.pop(model.dimension).difference(*seen.values(), map(tuple, problem().parameters.random(2000)))
    unit = np.array([problem().parameters.to_unit(np.array(mu)) for mu in new])
    inside = unit[((unit > 0) & (unit < 1)).all(axis=1)]
    assert len(inside) >= random_search.test_size(model.iterations)
    assert np.histogram2d(*inside.T, 2, [[0, 1]] * 2)[0].min() > 0.2 * len(inside)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_an_output_that_changes_its_sign_is_judged_alike_at_scouts_and_in_the_test(seed):
    domain = unit_domain(MPI.COMM_WORLD, 1)
    y, v = ufl.TrialFunction(domain.space), ufl.TestFunction(domain.space)
    s = rbocp.Parameter(domain.mesh, "s", 0, 1)
    signed = rbocp.Problem(
        parameters=[s],
        a=(y.dx(0) * v.dx(0) + 50 * s * s * y * v) * ufl.dx,
        f=4 * v * ufl.dx,
        bcs=domain.dirichlet(0),
        control=rbocp.Control(ufl.dx, upper=4),
        observation=rbocp.Observation(1, ufl.dx),
        alpha=0.01,
        outputs={"o": (s - 0.001) * (s + 0.01) ** 2 * y * ufl.dx},
    )
    model = rbocp.greedy(signed, tol=0.1, tolerances={"o": 1e-3}, seed=seed)
    assert model.stop_reason == "tolerance" and model.history[-1].complete


@pytest.mark.slow
def test_the_seed_decides():
    first, same, other = (
        rbocp.greedy(problem(), tol=1e-3, max_iterations=3, seed=seed) for seed in (1, 1, 2)
    )
    assert first.message == same.message != other.message and snapshots(first) == snapshots(same)
    assert first.stop_reason == "max_iterations" and "confidence" not in first.message
    assert "new random points" in first.message and first.history[-1].complete
    with pytest.raises(rbocp.RbocpError, match="the seed is a whole number"):
        rbocp.greedy(problem(), seed=None)


def test_the_default_limit_depends_on_the_training_set():
    with mock.patch("rbocp.offline.greedy.Builder", side_effect=rbocp.RbocpError) as builder:
        for training in (None, [[1, 0]]):
            with pytest.raises(rbocp.RbocpError):
                rbocp.greedy(problem(), training)
    assert [call.args[4] for call in builder.call_args_list] == [200, 30]


@pytest.mark.slow
def test_a_resumed_build_equals_an_unbroken_one(tmp_path):
    def interrupt(model):
        if model.iterations == 3:
            raise KeyboardInterrupt

    path = tmp_path / "model.npz"
    with pytest.raises(KeyboardInterrupt):
        rbocp.greedy(problem(), tol=1e-3, checkpoint=path, callback=interrupt)
    for _ in range(2):  # The second time, the model is finished.
        resumed = rbocp.greedy(problem(), tol=1e-3, checkpoint=path)
        assert snapshots(resumed) == snapshots(whole()) and resumed.message == whole().message


@pytest.mark.slow
def test_a_checkpoint_passes_between_the_two_kinds_of_build(tmp_path):
    path = tmp_path / "model.npz"
    first = rbocp.greedy(problem(), problem().parameters.grid(2), tol=1e-2, checkpoint=path)
    second = rbocp.greedy(problem(), tol=1e-3, tolerances={"mean": 1e-2}, checkpoint=path)
    assert snapshots(second)[: first.iterations] == snapshots(first)
    assert "99% of the box (tol = 0.001 and 0.01 for mean)" in second.message
    third = rbocp.greedy(problem(), problem().parameters.grid(4), tol=1e-4, checkpoint=path)
    assert third.stop_reason == "tolerance" and "16 training points" in third.message


@pytest.mark.slow
@pytest.mark.parametrize("bound", ["sketch", "paper"])
def test_other_bounds(bound):
    model = rbocp.greedy(problem(), tol=1e-2, bound=bound)
    assert model.stop_reason == "tolerance" and f"by the {bound} bound" in model.message


@pytest.mark.slow
def test_a_tolerance_below_round_off_stagnates():
    model = rbocp.greedy(problem(), tol=1e-16)
    assert model.stop_reason == "stagnation" and "round-off" in model.message
