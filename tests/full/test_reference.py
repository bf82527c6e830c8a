"""The full solve against an independent solver that integrates the projected control exactly."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from random_problems import random_problem

import rbocp
from rbocp.certificates import dual_norms
from rbocp.full import eigenvalues, solvers
from rbocp.full.multigrid import Multigrid
from rbocp.model.reduced_model import contents_of
from rbocp.problems import graetz_flow, thermal_block
from rbocp.reduced.problem import ReducedProblem

# (boxes, alpha, upper): [(mu, cost, norm of the control)]
REFERENCE = {
    ((92,), 0.01, None): [
        ([0.5], 0.391703299651, 3.99815004112),
        ([1.0], 0.435672056371, 3.47444422631),
        ([3.0], 0.478385579035, 2.52273638582),
    ],
    ((100, 50), 0.01, None): [
        ([5, 0.8], 0.0414773081701, 1.95369427465),
        ([11, 1.15], 0.011868177846, 1.19869320008),
        ([18, 1.2], 0.00506680149801, 0.870293076627),
    ],
    ((16,), 0.01, None): [([2.0], 0.467402198431, 2.82345651011)],
    ((25, 10), 0.01, None): [([8, 0.9], 0.0237670678581, 1.45428671178)],
    ((40,), 0.001, 20): [([0.7], 0.232785474533, 11.3539437413)],
    ((50, 20), 0.001, 3): [([11, 1.15], 0.00425909071865, 1.55145922419)],
    ((40,), 1e-06, 20): [([0.7], 0.124501988447, 18.9857055245)],
    ((50, 20), 1e-06, 3): [([11, 1.15], 0.00284371231245, 2.24672254133)],
}


@pytest.mark.parametrize(("boxes", "alpha", "upper"), REFERENCE)
def test_cost_and_control_norm(boxes, alpha, upper):
    example = thermal_block if len(boxes) == 1 else graetz_flow
    problem = example.problem(MPI.COMM_WORLD, *boxes, alpha=alpha, upper=upper)
    for mu, cost, norm in REFERENCE[boxes, alpha, upper]:
        solution = problem.solve(mu)
        assert (solution.cost, solution.control.norm()) == pytest.approx((cost, norm), rel=1e-9)


def small_examples(alpha, upper):
    yield thermal_block.problem(n=16, alpha=alpha, upper=upper and 20)
    yield graetz_flow.problem(nx=25, ny=10, alpha=alpha, upper=upper and 3)


@pytest.mark.parametrize("upper", [None, True])
@pytest.mark.parametrize("alpha", [pytest.param(1e-4, marks=pytest.mark.slow), 1e-8])
def test_small_alpha_from_a_cold_start(alpha, upper):
    """The duality gap, which shares nothing with Newton's method, confirms each solution."""
    for problem in small_examples(alpha, upper):
        model = rbocp.greedy(problem, problem.parameters.grid(3), max_iterations=3, bound="paper")
        contents = contents_of(model)
        no_starts = ReducedProblem(contents.reduced.basis, contents.reduced.starts[:0])
        cold = rbocp.ReducedModel(replace(contents, reduced=no_starts))
        for mu in problem.parameters.random(4):
            full, reduced = problem.solve(mu), cold.solve(mu)
            assert model.certify(full).cost == pytest.approx((full.cost, full.cost), rel=1e-7)
            assert reduced.cost == pytest.approx(model.solve(mu).cost, rel=1e-8)
        snapshot = model.history[-1].mu
        assert cold.solve(snapshot).cost == pytest.approx(problem.solve(snapshot).cost, rel=1e-8)


def test_the_iterative_path_gives_the_same_answers(monkeypatch):
    direct = random_problem(1, "bounds", 3, signs=True, n=6, alpha=1e-2)
    monkeypatch.setattr(solvers, "NATIVE_UP_TO", {3: 0})
    monkeypatch.setattr(solvers, "DIRECT_UP_TO", {3: 0})
    monkeypatch.setattr(dual_norms, "ALWAYS_FACTORED", 0)
    monkeypatch.setattr(eigenvalues, "MUMPS_FROM", 0)
    iterative = random_problem(1, "bounds", 3, signs=True, n=6, alpha=1e-2)
    model = rbocp.greedy(iterative, iterative.parameters.grid(2), max_iterations=2)
    riesz = contents_of(model).certifier.dual_norms.solver
    assert iterative._solver.linear.ksp.getPC().getType() == "gamg" and isinstance(riesz, Multigrid)
    found = iterative.solve([2, 0.3])
    monkeypatch.undo()
    assert found.control.distance(direct.solve([2, 0.3]).control) < 1e-10
    for bound in ("residual", "sketch", "tight"):
        validation = rbocp.validate(direct, model, direct.parameters.random(2), bound=bound)
        assert not validation.violations.any()
    assert np.all(validation.effectivity <= 1.5)
