"""A control as a DOLFINx Function."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from model_cases import plate, simple

import rbocp
from rbocp import Control, RbocpError


def integral(form):
    return fem.assemble_scalar(fem.form(form))


@pytest.mark.parametrize("dimension", [1, 2, pytest.param(3, marks=pytest.mark.slow)])
def test_a_control_on_all_cells_is_continuous_and_keeps_its_bounds(dimension):
    problem = simple(dimension=dimension, n=8)
    for solver in (problem, rbocp.greedy(problem, [1.0])):
        control = solver.solve(1.7).control
        function = problem.function(control)
        assert function.function_space is problem.space and function.name == "control"
        points = problem.space.tabulate_dof_coordinates()[:, :dimension]
        assert function.x.array == pytest.approx(control(points), abs=1e-12) and function.x.array.max() <= 4


@pytest.mark.parametrize(
    "control",
    [
        lambda d, v, k: Control(d.dx("left")),
        lambda d, v, k: Control(d.dx(), gain=ufl.conditional(ufl.SpatialCoordinate(d.mesh)[0] < 0.4, k, 3)),
    ],
    ids=["on a part", "with a jump"],
)
def test_a_control_that_jumps_is_exact_without_bounds(control):
    problem = simple(control=control)
    solution = problem.solve(1.7)
    function = problem.function(solution.control)
    assert function.ufl_element().discontinuous
    assert integral(function**2 * ufl.dx) == pytest.approx(solution.control.norm() ** 2, rel=1e-12)
    x = ufl.SpatialCoordinate(problem.mesh)
    points, values, _ = solution.control.pieces()
    moments = (points[..., 1] * values).sum(axis=1) + points[..., 1].sum(axis=1) * values.sum(axis=1)
    assert integral(x[1] * function * ufl.dx) == pytest.approx(moments.sum() / 50 / 12, rel=1e-12)


def test_facets_a_moved_mesh_and_several_controls():
    problem = plate()
    control = problem.solve([1.7, 1.2]).control
    on_facets = problem.function(control[1], physical=True)
    x = ufl.SpatialCoordinate(on_facets.function_space.mesh)
    square = integral(ufl.conditional(x[0] > 1.1 - 1e-9, on_facets**2, 0) * ufl.ds)
    assert square == pytest.approx(control[1].norm() ** 2, rel=1e-12)
    assert np.count_nonzero(on_facets.x.array) < 8
    on_cells = problem.function(control[0], physical=True)
    assert integral(on_cells**2 * ufl.dx) == pytest.approx(control[0].norm() ** 2, rel=0.05)
    for field, message in (
        (control, r"as control\[0\]"),
        (control[2], "use .values"),
        (simple().solve(1).control, "of this problem"),
    ):
        with pytest.raises(RbocpError, match=message):
            problem.function(field)
