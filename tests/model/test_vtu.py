"""VTU files are read back by VTK, and integrated there."""

import logging

from mpi4py import MPI

import numpy as np
import pytest
import pyvista
import ufl
from dolfinx import fem, mesh

import rbocp
from rbocp.problems import actuators, graetz_flow, rod, thermal_block


def exported(solution, folder):
    solution.export(folder / "solution.vtu")
    return pyvista.read(folder / "solution.vtu")


def integrals(grid, name, chosen):
    """The measure of the chosen cells, and the exact integrals of a field and of its square."""
    grid = grid.extract_cells(np.flatnonzero(chosen))
    (cells,) = grid.cells_dict.values()
    k = cells.shape[1]
    sizes = grid.compute_cell_sizes()[("Length", "Area", "Volume")[k - 2]]
    assert sizes.min() > -1e-15
    values = grid[name][cells]
    squares = (values.sum(axis=1) ** 2 + (values**2).sum(axis=1)) / (k * (k + 1))
    return sizes.sum(), sizes @ values.mean(axis=1), sizes @ squares


def check_fields(grid, solution, measure):
    dimension = solution.state.points.shape[1]
    assert integrals(grid, "state", grid["overlay"] == 0)[0] == pytest.approx(measure, rel=1e-12)
    for name in ("state", "adjoint"):
        assert grid[name] == pytest.approx(getattr(solution, name)(grid.points[:, :dimension]), abs=1e-12)
    for index, control in enumerate(solution.control):
        mine = grid["part"] == index
        assert integrals(grid, "control", mine)[2] == pytest.approx(control.norm() ** 2, rel=1e-11)
        if control.active_set.measure:
            active = integrals(grid, "control", mine & (grid["active"] != 0))[0]
            assert active == pytest.approx(control.active_set.measure, rel=1e-11)


@pytest.mark.parametrize(
    ("build", "mu", "measure"),
    [
        (lambda: thermal_block.problem(n=8), 1.7, 1.0),
        (lambda: graetz_flow.problem(nx=25, ny=10), (18, 1.2), 2.7),
        (lambda: rod.problem(n=20), (3, 5), 1.0),
    ],
    ids=["2d", "moved", "1d"],
)
def test_the_control_is_cut_along_its_kinks(build, mu, measure, tmp_path):
    solution = build().solve(mu)
    grid = exported(solution, tmp_path)
    check_fields(grid, solution, measure)
    assert 0 < solution.control.active_set.fraction < 1
    assert grid.n_cells > len(solution.state.cells) and grid.n_points < 1.5 * grid.n_cells
    assert grid.field_data["cost"][0] == solution.cost


@pytest.mark.parametrize("dimension", [2, 3])
def test_partial_overlapping_and_boundary_controls(dimension, tmp_path):
    create = mesh.create_unit_square if dimension == 2 else mesh.create_unit_cube
    box = rbocp.Domain(
        create(MPI.COMM_WORLD, *[4] * dimension),
        cells={"left": lambda x: x[0] < 0.5, "low": lambda x: x[1] < 0.5},
        facets={"right": lambda x: np.isclose(x[0], 1), "wall": lambda x: np.isclose(x[0], 0)},
    )
    y, v = ufl.TrialFunction(box.space), ufl.TestFunction(box.space)
    name = 'µ <a & "b">'
    k = rbocp.Parameter(box.mesh, name, 1, 2)
    problem = rbocp.Problem(
        parameters=[k],
        a=k * ufl.dot(ufl.grad(y), ufl.grad(v)) * box.dx(),
        bcs=[box.dirichlet(0.0, "wall")],
        control=[
            rbocp.Control(box.dx("left"), upper=0.3),
            rbocp.Control(box.dx("low"), upper=0.5),
            rbocp.Control(box.ds("right"), upper=0.8),
        ],
        observation=rbocp.Observation(1.0, box.dx()),
        alpha=0.1,
    )
    solution = problem.solve(1.5)
    grid = exported(solution, tmp_path)
    check_fields(grid, solution, 1.0)
    assert set(grid["part"][grid["overlay"] == 1]) == {1, 2}
    assert integrals(grid, "control", grid["part"] == -1) == pytest.approx((0.5, 0, 0))
    assert grid.field_data[f"mu_{name}"][0] == 1.5


def test_actuators_are_field_data(tmp_path):
    problem = actuators.problem(n=8)
    solution = problem.solve((4, 5))
    grid = exported(solution, tmp_path)
    assert np.array_equal(grid.field_data["actuators_0"], solution.control.values)
    assert "control" not in grid.point_data and grid.n_points == len(solution.state.points)
    total = fem.assemble_scalar(fem.form(problem.function(solution.state) * ufl.dx))
    assert grid.integrate_data()["state"][0] == pytest.approx(total, rel=1e-12)


def test_an_unwritable_path_is_an_error(tmp_path):
    with pytest.raises(rbocp.RbocpError, match="folder does not exist"):
        thermal_block.problem(n=4).solve(1).export(tmp_path / "absent" / "solution.vtu")


@pytest.fixture(scope="module")
def solution():
    return thermal_block.problem(n=4).solve(1)


def warnings_of(caplog):
    return [record.getMessage() for record in caplog.records if record.levelno >= logging.WARNING]


@pytest.mark.parametrize("suffix", ["xdmf", "vtk", "pvd", "bp", "h5", "csv", "png", "npz", "XDMF", "vtu.gz"])
def test_a_name_that_promises_another_format_gets_vtu_and_a_warning(solution, suffix, tmp_path, caplog):
    solution.export(tmp_path / "a.vtu")
    solution.export(str(tmp_path / f"a.{suffix}"))
    assert (tmp_path / f"a.{suffix}").read_bytes() == (tmp_path / "a.vtu").read_bytes()
    (warning,) = warnings_of(caplog)
    assert f"a.{suffix} was written as VTU" in warning and "name it a.vtu " in warning


@pytest.mark.parametrize("name", ["a.vtu", "a.VTU", "a.xdmf.Vtu", "a", "run_0.5", "mu_1.5e-3", "run.final"])
def test_other_names_get_no_warning(solution, name, tmp_path, caplog):
    folder = tmp_path / "results.bp"
    folder.mkdir()
    solution.export(folder / name)
    assert (folder / name).read_bytes().startswith(b"<?xml")
    assert not warnings_of(caplog)
