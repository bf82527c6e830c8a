"""Dual norms by an iteration: PETSc's multigrid in a built model, and PyAMG's or none in a loaded one."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from element_runs import case_of, our_problem
from random_problems import random_problem

import rbocp
from rbocp.certificates import dual_norms, krylov, solvers
from rbocp.certificates.certifier import Certifier
from rbocp.full.solvers import PetscSolver


@pytest.fixture
def no_factors(monkeypatch):
    monkeypatch.setattr(dual_norms, "ALWAYS_FACTORED", 0)
    monkeypatch.setitem(solvers.SUPERLU_UP_TO, 3, 0)


@pytest.fixture(scope="module", params=["scalar", "vector"])
def problem(request):
    if request.param == "scalar":
        return random_problem(1, "bounds", 3, n=8, alpha=1e-2)
    return our_problem(case_of("hexahedron-Q1x3"))


@pytest.mark.parametrize("method", ["gamg", "pyamg", "jacobi"])
def test_norms_are_enclosed_however_early_the_iteration_ends(
    problem, method, no_factors, monkeypatch, petsc_options
):
    operators, stability = problem._operators, problem._certifier.stability
    petsc_options(rbocp_pc_type="gamg")
    if method == "jacobi":
        monkeypatch.setattr(krylov, "_pyamg", lambda: None)
    certifier = Certifier(operators, stability, PetscSolver if method == "gamg" else solvers.ScipySolver)
    norms = certifier.dual_norms
    loads = np.random.default_rng(0).standard_normal((2, operators.size)) * [[1e-30], [1e20]] + [[1e-30], [0]]
    exact = np.sqrt((loads.T * np.linalg.solve(operators.product.toarray(), loads.T)).sum(axis=0))
    for (lower, upper), norm in zip(norms(loads), exact, strict=True):
        assert norm * (1 - 1e-4) < lower <= norm <= upper < norm * (1 + 1e-4)
    copy = pickle.loads(pickle.dumps(certifier.inverse))
    np.testing.assert_array_equal(copy.solve(loads, rtol=1e-3), certifier.inverse.solve(loads, rtol=1e-3))

    pairs = np.ascontiguousarray(loads.T[:, :, None])
    images = norms.images(pairs)
    for error in (1e-6, 1e-2, 1, 100):
        for wrong in (
            1 + error * np.random.default_rng(1).standard_normal(images.shape),
            1 - error,
            1 + error,
        ):
            for (lower, upper), norm in zip(norms.enclose(pairs, wrong * images)[0], exact, strict=True):
                assert lower <= norm <= upper


@pytest.mark.parametrize(("wind", "penalty"), [(0, 0.0), (0, 1e20), (0.4, 0.0)])
def test_pyamg_needs_few_cycles_and_leaves_the_global_generator(wind, penalty, monkeypatch):
    line = scipy.sparse.diags_array([-1 - wind, 2.0, -1 + wind], offsets=[-1, 0, 1], shape=(20, 20))
    matrix = scipy.sparse.kronsum(scipy.sparse.kronsum(line, line), line)
    matrix = 1e-12 * scipy.sparse.csr_array(
        matrix + scipy.sparse.diags_array(penalty * (np.arange(8000) < 400))
    )
    monkeypatch.setitem(solvers.SUPERLU_UP_TO, 3, 0)
    steps = []
    for name in ("cg", "bicgstab"):
        method = getattr(krylov, name)
        monkeypatch.setattr(
            krylov, name, lambda *a, method=method, **k: method(*a, **k, callback=steps.append)
        )
    state = np.random.get_state()[1].copy()
    solver = solvers.ScipySolver(matrix, not wind, 3)
    exact = np.random.default_rng(0).random(8000) * (np.arange(8000) >= 400)
    for transposed in (False, True):
        load = (matrix.T if transposed else matrix) @ exact
        np.testing.assert_allclose(solver.solve(load, transposed, rtol=1e-10), exact, atol=1e-7)
    assert 0 < len(steps) < 2 * 20
    np.testing.assert_array_equal(np.random.get_state()[1], state)


def test_a_loaded_model_certifies_as_the_built_one(problem, no_factors, tmp_path):
    model = rbocp.greedy(problem, problem.parameters.random(3), max_iterations=2)
    model.save(tmp_path / "model.npz")
    loaded = rbocp.load(tmp_path / "model.npz")
    mu = problem.parameters.random(1, seed=4)[0]
    error = problem.solve(mu).control.distance(model.solve(mu).control)
    assert loaded.certify(loaded.solve(mu)).control == pytest.approx(
        model.certify(model.solve(mu)).control, rel=1e-4
    )
    lower, upper = loaded.certify(loaded.solve(mu), "tight").control
    assert lower <= error <= upper <= 1.5 * lower
