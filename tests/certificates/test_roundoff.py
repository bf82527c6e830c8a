"""Certificates at the level of round-off. The allowance for it is checked in rational arithmetic."""

from fractions import Fraction

import numpy as np
import pytest
from random_problems import random_problem

import rbocp
from rbocp.certificates.residuals import measure
from rbocp.model.reduced_model import contents_of
from rbocp.model.solution import discrete_of
from rbocp.problems import graetz_flow, thermal_block

exact = np.vectorize(Fraction, otypes=[object])
PROBLEMS = {
    "thermal block": lambda: thermal_block.problem(n=10),
    "graetz": lambda: graetz_flow.problem(nx=25, ny=10),
    "random 1D": lambda: random_problem(1, "bounds", 1, signs=True),
    "random 3D": lambda: random_problem(2, "bounds", 3),
}


def vector(affine, theta):
    terms = affine.terms if isinstance(affine.terms, np.ndarray) else affine.terms.toarray()
    return exact(theta[affine.thetas]) @ exact(terms)


def product(matrix, theta, x, transposed=False):
    rows, columns = np.repeat(np.arange(len(x)), np.diff(matrix.indptr)), matrix.indices
    if transposed:
        rows, columns = columns, rows
    result = exact(np.zeros(len(x)))
    np.add.at(result, rows, vector(matrix, theta) * exact(x)[columns])
    return result


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_allowance_covers_the_error(name):
    problem = PROBLEMS[name]()
    model = rbocp.greedy(problem, problem.parameters.random(4), max_iterations=2, bound="residual")
    certifier, operators = contents_of(model).certifier, problem._operators
    a, m = operators.stiffness, operators.observation
    for mu in problem.parameters.random(3, seed=1):
        solution = discrete_of(model.solve(mu))
        theta, y, p = solution.theta, solution.state, solution.adjoint
        ay, ap = product(a, theta, y), product(a, theta, p, transposed=True)
        found_ay, ay_size, found_ap, ap_size = a.products(theta, y, p)
        assert np.all(abs(exact(found_ay) - ay) <= a.rounding * ay_size)
        assert np.all(abs(exact(found_ap) - ap) <= a.rounding * ap_size)

        r_y = vector(operators.source, theta) + exact(solution.response.load) - ay
        r_p = product(m, theta, y) - vector(operators.target, theta) - ap
        for count in (1, 3):
            vectors, _, evidence = measure(
                certifier, [solution] * count, [certifier.constants(theta)] * count
            )
            errors = abs(exact(vectors[:, :, count - 1].T) - np.array([r_y, r_p])).astype(float)
            for norm, noise in zip(
                certifier.dual_norms(errors), evidence[-1].residuals.roundoff, strict=True
            ):
                assert 0 < norm.upper <= noise


def test_the_full_solve_of_a_tiny_problem_is_as_accurate_as_its_certificates():
    """The basis holds these solutions, so all that `validate` sees is the full solve's own error."""
    problem = random_problem(1018, "bounds", 3, alpha=0.0144, n=2)
    training = problem.parameters.random(3, seed=1018)
    model = rbocp.greedy(problem, training, tol=0, max_iterations=3, bound="residual")
    validation = rbocp.validate(problem, model, training, bound="tight")
    assert validation.relative_bound[-1].max() < 1e-12
    assert not validation.violations.any()
