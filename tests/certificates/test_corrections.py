"""`tight` needs no factorization where a few corrections do, and still works where they stall."""

from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse.linalg
import ufl
from random_problems import unit_domain

import rbocp
from rbocp.certificates.certifier import Certifier
from rbocp.certificates.factors import Factors
from rbocp.certificates.goals import Enclose
from rbocp.model.reduced_model import contents_of
from rbocp.problems import graetz_flow, nine_blocks, thermal_block


@cache
def example(name):
    module, sizes = {
        "block": (thermal_block, {"n": 24}),
        "graetz": (graetz_flow, {"nx": 50, "ny": 20}),
        "nine": (nine_blocks, {"n": 18}),
    }[name]
    problem = module.problem(**sizes)
    return problem, rbocp.greedy(problem, module.TRAINING[::7], tol=1e-3 if name == "block" else 1e-2)


def counted(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)

    def wrapper(*arguments, **keywords):
        calls.append(name)
        return original(*arguments, **keywords)

    monkeypatch.setattr(owner, name, wrapper)
    return calls


@pytest.mark.parametrize("name", ["block", "graetz", "nine"])
def test_the_examples_need_no_factorization(name, monkeypatch):
    problem, model = example(name)
    samples = problem.parameters.random(6, seed=1)
    solutions = [model.solve(mu) for mu in samples]
    monkeypatch.setattr(Certifier, "solve_stiffness", None)
    for solution, certificate in zip(solutions, model.certify(solutions, "tight"), strict=True):
        assert problem.solve(solution.mu).control.distance(solution.control) in certificate.control
        assert certificate.control.upper <= 1.5 * certificate.control.lower
        assert certificate.control == pytest.approx(model.certify(solution, "tight").control, rel=1e-7)
    full = problem.solve(samples[0]).control
    assert full.distance(model.solve(samples[0], tol=1e-8).control) <= 1e-8 * full.norm()


def test_a_tolerance_and_a_batch_save_back_substitutions(monkeypatch):
    problem, model = example("nine")
    solutions = [model.solve(mu) for mu in problem.parameters.random(8, seed=1)]
    sharp = max(each.relative_control for each in model.certify(solutions, "tight"))
    plain = max(each.control.upper for each in model.certify(solutions))
    calls, counts = counted(monkeypatch, Factors, "whiten"), []
    for tol in (None, 5 * sharp, 1e6 * plain):
        for solution in solutions:
            model.certify(solution, "tight", tol=tol)
        counts.append(len(calls))
        calls.clear()
    model.certify(solutions, "tight")
    assert counts[0] > counts[1] > counts[2] and len(calls) < counts[0] / 2


@pytest.mark.parametrize(("contrast", "alpha"), [(1e6, 1e-2), (2, 1e-7)])
def test_a_factorization_takes_over_where_they_stall(contrast, alpha, monkeypatch):
    domain = unit_domain(MPI.COMM_WORLD, 2, 16)
    y, v = ufl.TrialFunction(domain.space), ufl.TestFunction(domain.space)
    x = ufl.SpatialCoordinate(domain.mesh)
    k = rbocp.Parameter(domain.mesh, "k", 1, contrast, reference=1)
    problem = rbocp.Problem(
        parameters=[k],
        a=(ufl.dot(ufl.grad(y), ufl.grad(v)) + k * x[1] ** 8 * y.dx(0) * v.dx(0)) * domain.dx(),
        bcs=[domain.dirichlet(0.0, "west")],
        control=rbocp.Control(domain.dx(), upper=30),
        observation=rbocp.Observation(x[1], domain.dx()),
        alpha=alpha,
    )
    model = rbocp.greedy(problem, [1.0], max_iterations=1)
    calls, solution = counted(monkeypatch, Certifier, "solve_stiffness"), model.solve(contrast)
    error = model.certify(solution, "tight").control
    assert calls and error.upper <= 1.5 * error.lower
    assert problem.solve(contrast).control.distance(solution.control) in error


@pytest.mark.parametrize("width", [1, 4])
def test_the_factors_solve_and_measure(width):
    certifier = contents_of(example("graetz")[1]).certifier
    factors, product = certifier.dual_norms.factors, certifier.operators.product
    loads = np.random.default_rng(0).normal(size=(product.shape[0], 2, width))
    columns = loads.reshape(len(loads), -1)
    expected = scipy.sparse.linalg.spsolve(product.tocsc(), columns)
    white = factors.whiten(loads)
    np.testing.assert_allclose(factors.colour(white).reshape(columns.shape), expected, atol=1e-10)
    np.testing.assert_allclose((white**2).sum(axis=0).ravel(), (columns * expected).sum(axis=0), rtol=1e-12)
    assert 1e-12 < factors.slack < 1e-7


def test_a_goal_is_met_exactly_when_its_question_is_settled():
    rng = np.random.default_rng(0)
    for distance, tol, factor in 10 ** rng.uniform([-4, -4, 0.001], [0.5, 0.5, 1], (500, 3)):
        for share, settled in ((1, True), (1.001, False)):
            radius = share * Enclose(factor, tol).radius(distance, 1.0)
            low, high = distance - radius, distance + radius
            proven = high <= tol * (1 - radius)
            assert (proven or (low >= tol * (1 + radius) and high <= factor * low)) == settled
