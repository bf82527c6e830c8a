import ast
import logging
from pathlib import Path

import bad_inputs
import dolfinx
import numpy as np
import pytest
import ufl
from bad_inputs import CASES, boundary, domain, k, problem, space, x
from dolfinx import fem
from petsc4py import PETSc

import rbocp
from rbocp.backend import require_dolfinx


@pytest.mark.parametrize("name", CASES)
def test_the_error_names_the_cause(name):
    attempt, message = CASES[name]
    with pytest.raises(rbocp.RbocpError, match=message):
        attempt()


@pytest.mark.slow
def test_every_rank_gets_the_error_and_can_go_on(mpirun):
    results = ast.literal_eval(mpirun(3, Path(bad_inputs.__file__)).stdout)
    assert results == [([], pytest.approx(bad_inputs.corner_cost(), rel=1e-12))] * 3


def test_extrapolation_on_request():
    wider = rbocp.Parameter(domain.mesh, "k", 1, 4)
    expected = problem(parameters=[wider], a=wider * bad_inputs.flux * ufl.dx).solve(3).cost
    assert problem().solve(3, extrapolate=True).cost == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    "condition", [lambda: fem.dirichletbc(k, boundary, space), lambda: domain.dirichlet(k)]
)
def test_a_parameter_as_a_dirichlet_value_is_honoured(condition):
    state = problem(bcs=condition()).solve(1.25).state
    assert state([[0, 0.5]]) == pytest.approx([1.25])


def test_a_parameter_that_was_frozen_unseen_is_reported(caplog):
    """A comparison with NaN is false, so this Function is finite."""
    function = fem.Function(space)
    function.interpolate(
        fem.Expression(ufl.conditional(x[0] < k, 1.0, 2.0), space.element.interpolation_points)
    )
    with caplog.at_level(logging.WARNING):
        problem(a=bad_inputs.flux * ufl.dx, control=rbocp.Control(ufl.dx, upper=function))
    assert "nothing depends on the parameter 'k'" in caplog.text


def test_a_control_on_the_dirichlet_boundary_is_reported(caplog):
    with caplog.at_level(logging.WARNING):
        assert problem(control=rbocp.Control(ufl.ds)).solve(1).control.norm() == 0
    assert "has no effect" in caplog.text


@pytest.fixture
def unchecked():
    require_dolfinx.cache_clear()
    yield
    require_dolfinx.cache_clear()


@pytest.mark.parametrize(("scalar", "message"), [(np.complex128, "is complex"), (np.float32, "not double")])
def test_other_builds_of_petsc(unchecked, monkeypatch, scalar, message):
    monkeypatch.setattr(PETSc, "ScalarType", scalar)
    with pytest.raises(rbocp.RbocpError, match=message):
        require_dolfinx()


def test_an_old_dolfinx(unchecked, monkeypatch):
    monkeypatch.setattr(dolfinx, "__version__", "0.5.2")
    with pytest.raises(rbocp.RbocpError, match=r"found 0\.5\.2"):
        require_dolfinx()


def test_each_name_that_needs_dolfinx_says_how_to_get_it(mpirun):
    script = """
import sys
sys.modules["dolfinx"] = None
import rbocp
for name in ("Problem", "Parameter", "Domain", "read_mesh", "greedy"):
    try:
        getattr(rbocp, name)
    except rbocp.RbocpError as error:
        print(error)
"""
    lines = mpirun(1, "-c", script).stdout.splitlines()
    assert len(lines) == 5 and all("needs DOLFINx" in line and "pip install" in line for line in lines)
