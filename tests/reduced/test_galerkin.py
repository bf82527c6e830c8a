"""The reduced solve against a general optimizer on the projected matrices."""

import numpy as np
import pytest
from random_problems import random_problem
from scipy.optimize import minimize

import rbocp
from rbocp.model.reduced_model import contents_of
from rbocp.reduced.galerkin import GalerkinSystem


@pytest.mark.parametrize("stiffest", [GalerkinSystem.stiffest, -1], ids=["inverse", "block system"])
def test_both_systems_find_the_minimum_over_a_ball(stiffest, monkeypatch):
    """The three actuators lie in the unit ball, so the reduced problem is a tiny quadratic program."""
    problem = random_problem(3, "projection", alpha=1e-4)
    model = rbocp.greedy(problem, problem.parameters.random(3), max_iterations=2, bound="residual")
    operators, V = contents_of(model).operators, contents_of(model).reduced.basis.vectors
    mu = problem.parameters.random(1, seed=1)[0]
    theta = operators.table(mu)
    A, M = (V @ matrix(theta) @ V.T for matrix in (operators.stiffness, operators.observation))
    f, m = V @ operators.source(theta), V @ operators.target(theta)
    B = V @ operators.nodal[0].at(theta).forms.T

    def cost(u):
        y = np.linalg.solve(A, f + B @ u)
        return y @ M @ y / 2 - m @ y + operators.offset(theta) + 1e-4 / 2 * u @ u

    ball = {"type": "ineq", "fun": lambda u: 1 - u @ u}
    expected = minimize(cost, np.zeros(3), method="SLSQP", constraints=ball, options={"ftol": 1e-15})
    monkeypatch.setattr(GalerkinSystem, "stiffest", stiffest)
    solution = model.solve(mu)
    assert np.linalg.norm(expected.x) == pytest.approx(1)
    assert solution.cost == pytest.approx(expected.fun, rel=1e-9)
    assert solution.control.values == pytest.approx(expected.x, abs=1e-4)
