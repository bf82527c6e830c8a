"""Computed constants against dense eigenvalue computations."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import ufl
from dolfinx import fem
from random_problems import random_problem

from rbocp.full import eigenvalues
from rbocp.problems import graetz_flow, thermal_block

PROBLEMS = {
    "thermal": lambda: thermal_block.problem(n=14),
    "graetz": lambda: graetz_flow.problem(nx=25, ny=10),
    "min-theta": lambda: random_problem(1, "several", n=12),
    "successive constraints": lambda: random_problem(2, "boundary", signs=True, n=12),
    "own product": lambda: random_problem(3, "actuators", 3, signs=True, n=5, product=True),
    "interval": lambda: random_problem(4, "bounds", 1, signs=True, n=150),
}


def control_operator(operators, theta):
    """B B*, column by column."""
    total = 0
    for channel, nodal in zip(operators.channels, operators.nodal, strict=True):
        integrator = nodal.at(theta)
        if channel.kind == "actuators":
            total = total + integrator.forms.T @ integrator.forms
        else:
            integrator.bounds = integrator._unbounded()
            total = total + np.array(
                [integrator.moments(e, 1.0, 0.0, 0.0, False).load for e in np.eye(operators.size)]
            )
    return total


@pytest.mark.parametrize("name", PROBLEMS)
def test_constants_are_safe_and_not_far_off(name):
    problem = PROBLEMS[name]()
    operators, certifier = problem._operators, problem._certifier
    assert operators.size > eigenvalues.DENSE_UP_TO
    root = np.linalg.inv(np.linalg.cholesky(operators.product.toarray()))
    for mu in np.vstack([problem.parameters.grid(2), problem.parameters.random(4, seed=7)]):
        theta = operators.table(mu)
        constants = certifier.constants(theta)
        a = root @ operators.stiffness(theta).toarray() @ root.T
        beta = np.linalg.eigvalsh(a + a.T)[0] / 2
        gamma = np.linalg.norm(a, 2)
        c = np.linalg.eigvalsh(root @ operators.observation(theta).toarray() @ root.T)[-1] ** 0.5
        kappa = np.linalg.eigvalsh(root @ control_operator(operators, theta) @ root.T)[-1] ** 0.5
        assert beta / 2 < constants.coercivity <= beta
        assert gamma <= constants.continuity < 2 * gamma
        assert c <= constants.observation_continuity < 2 * c
        assert kappa <= constants.control_continuity < 4 * kappa
    assert (len(certifier.stability.coercivity.values) > 1) == (
        name not in ("thermal", "graetz", "min-theta")
    )


def test_norm_equivalence():
    problem = thermal_block.problem(n=14)
    y, v = ufl.TrialFunction(problem.space), ufl.TestFunction(problem.space)
    sobolev = fem.assemble_matrix(fem.form((ufl.dot(ufl.grad(y), ufl.grad(v)) + y * v) * ufl.dx)).to_dense()
    free = np.argsort(problem._assembler.numbering.of_local)[: problem.unknowns]
    top = scipy.linalg.eigvalsh(sobolev[np.ix_(free, free)], problem._operators.product.toarray())[-1]
    rho = problem._certifier.constants(problem._operators.table(np.ones(1))).norm_equivalence
    assert 0.99 * top**-0.5 < rho <= top**-0.5


@pytest.mark.parametrize("mumps_from", [0, 10**9])
def test_an_estimate_that_misses_the_top_is_corrected(mumps_from, monkeypatch):
    monkeypatch.setattr(eigenvalues, "MUMPS_FROM", mumps_from)
    operators = thermal_block.problem(n=14)._operators
    mass, product = operators.observation.matrices()[0], operators.product
    values = scipy.linalg.eigvalsh(mass.toarray(), product.toarray())
    assert eigenvalues.Pencil(product, 2).verify(mass, values[-2]) >= values[-1]
    assert eigenvalues.is_definite(values[-1] * (1 + 1e-8) * product - mass)
    assert not eigenvalues.is_definite(values[-1] * (1 - 1e-8) * product - mass)
    assert not eigenvalues.is_definite(scipy.sparse.csr_array(np.ones((2, 2))))
