"""Problems that do not separate, against the same problems written with numbers, which DOLFINx assembles."""

import pickle

import numpy as np
import pytest
from varying_problems import EXTRAS, PLACES, varying_problem

import rbocp

slow = pytest.mark.slow
BOUNDS = ["paper", "residual", "sketch", "tight"]


def distances(problem, solution, truth):
    """The errors of control, state and adjoint. The two problems have norms of their own."""
    operators = problem._operators
    fields = ((solution.state, truth.state), (solution.adjoint, truth.adjoint))
    gaps = ((one.values - other.values)[: operators.size] for one, other in fields)
    return truth.control.distance(solution.control), *map(operators.norm, gaps)


def check_full(problem, mu, truth):
    full = problem.solve(mu)
    assert full.cost == pytest.approx(truth.cost, rel=1e-9)
    assert full.control.distance(truth.control) <= 1e-9 * truth.control.norm()
    for one, other in ((full.state, truth.state), (full.adjoint, truth.adjoint)):
        assert np.abs(one.values - other.values).max() <= 1e-9 * np.ptp(other.values)
    assert full.outputs == pytest.approx(truth.outputs, rel=1e-9)


def check_certificates(problem, model, mu, truth):
    solution = model.solve(mu)
    control, state, adjoint = distances(problem, solution, truth)
    for bound in BOUNDS:
        certificate = model.certify(solution, bound)
        assert control in certificate.control and truth.cost in certificate.cost, bound
        assert state in certificate.state and adjoint in certificate.adjoint, bound
        assert all(value in certificate.outputs[name] for name, value in truth.outputs.items()), bound
        assert np.isfinite(certificate.control.upper)
    assert certificate.roundoff or certificate.control.upper <= 1.5 * certificate.control.lower


def check(seed, places, dimension, path):
    problem = varying_problem(seed, places, dimension)
    model = rbocp.greedy(problem, problem.parameters.random(8, seed=seed), tol=1e-7, max_iterations=4)
    model.save(path)
    # The whole basis with one mode for each coefficient, which is far too few.
    starved = pickle.loads(pickle.dumps(model))
    reduced = starved._contents.reduced
    for interpolation in reduced.basis.interpolations:
        interpolation.iterations[1:] = 2
        interpolation.iterations[:1] = 1
    reduced.basis = reduced.basis.truncated(model.dimension, iterations=1)
    assert all(len(each) <= 1 for each in reduced.basis.interpolations)
    for mu in problem.parameters.random(2, seed=seed + 1000):
        truth = varying_problem(seed, places, dimension, mu).solve([])
        check_full(problem, mu, truth)
        for each in (rbocp.load(path), model.truncate(1), starved):
            check_certificates(problem, each, mu, truth)
        accurate = starved.solve(mu, tol=1e-6)
        assert truth.control.distance(accurate.control) <= 1e-6 * truth.control.norm()


@pytest.mark.parametrize("dimension", [2, pytest.param(1, marks=slow), pytest.param(3, marks=slow)])
def test_all_places_at_once(dimension, tmp_path):
    check(dimension, PLACES, dimension, tmp_path / "model.npz")


@slow
@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("place", [*PLACES, *EXTRAS[:2]])
def test_one_place_alone(place, dimension, tmp_path):
    places = [place] if place in PLACES else [place, "f"]
    check(10 + (PLACES + EXTRAS).index(place), places, dimension, tmp_path / "model.npz")


@slow
@pytest.mark.parametrize("seed", range(100, 130))
def test_random_choices_of_places(seed, tmp_path):
    chosen = np.random.default_rng(seed).random(len(PLACES + EXTRAS)) < 0.45
    places = [place for place, taken in zip(PLACES + EXTRAS, chosen, strict=True) if taken]
    check(seed, places, 1 + seed % 3, tmp_path / "model.npz")
