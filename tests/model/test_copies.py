"""Models and solutions survive pickle and deepcopy, as process pools need."""

import copy
import pickle
import subprocess
import sys

import pytest
from random_problems import random_problem

import rbocp

COPIES = {"pickle": lambda item: pickle.loads(pickle.dumps(item)), "deepcopy": copy.deepcopy}
MU = [1.3, 0.2]


@pytest.fixture(scope="module")
def built():
    problem = random_problem(1, "several", alpha=1e-2)
    model = rbocp.greedy(problem, problem.parameters.grid(2), tol=1e-3)
    model.certify(model.solve(MU), "tight")  # It now holds PETSc's factors.
    return problem, model


@pytest.mark.parametrize("duplicate", COPIES.values(), ids=COPIES)
def test_a_model(built, duplicate, tmp_path):
    _, model = built
    twin = duplicate(model)
    assert (twin.message, twin.fingerprint, str(twin.history)) == (
        model.message,
        model.fingerprint,
        str(model.history),
    )
    assert twin.history[0].mu["k"] == model.history[0].mu["k"]
    assert twin.solve(MU).cost == pytest.approx(model.solve(MU).cost, rel=1e-13)
    for bound in ("paper", "residual", "sketch", "tight"):
        right = model.certify(model.solve(MU), bound).control.upper
        assert twin.certify(twin.solve(MU), bound).control.upper == pytest.approx(right, rel=1e-6)
    twin.save(tmp_path / "twin.npz")
    assert rbocp.load(tmp_path / "twin.npz").dimension == model.dimension


@pytest.mark.parametrize("duplicate", COPIES.values(), ids=COPIES)
def test_solutions_and_their_parts(built, duplicate):
    problem, model = built
    for solution in (problem.solve(MU), model.solve(MU), model.solve(MU, tol=1e-8)):
        value = solution.state([[0.3, 0.4]])
        certificate = model.certify(solution)
        twin = duplicate(solution)
        assert (twin.cost, twin.mu["s"]) == (solution.cost, 0.2)
        assert twin.control.distance(solution.control) == pytest.approx(0, abs=1e-14)
        assert duplicate(solution.control).norm() == pytest.approx(solution.control.norm(), rel=1e-13)
        assert twin.state([[0.3, 0.4]]) == duplicate(solution.state)([[0.3, 0.4]]) == value
        assert model.certify(twin).control.upper == pytest.approx(certificate.control.upper, rel=1e-6)
        assert duplicate(certificate) == certificate


def test_a_pickle_opens_without_dolfinx_or_mpi(built):
    _, model = built
    code = (
        "import pickle, sys; model, solution = pickle.load(sys.stdin.buffer); "
        "print(model.certify(solution, 'tight').cost.upper); "
        "assert not {'dolfinx', 'petsc4py', 'mpi4py'} & set(sys.modules)"
    )
    data = pickle.dumps((model, model.solve(MU)))
    done = subprocess.run([sys.executable, "-c", code], input=data, capture_output=True, check=True)
    assert float(done.stdout) == pytest.approx(model.certify(model.solve(MU), "tight").cost.upper, rel=1e-9)
