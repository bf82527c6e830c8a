"""VTK reads every element's file, and interpolates in it with functions of its own. Pictures show vectors."""

import numpy as np
import pytest
import pyvista
from element_problems import CASES
from element_runs import MU, case_of, our_problem
from matplotlib import colormaps
from rendered import color_at

import rbocp
from rbocp import RbocpError, plotting
from rbocp.cli.main import main
from rbocp.control.mesh import simplex_volumes
from rbocp.plotting import observation, supports
from rbocp.problems import bracket, two_species

slow = pytest.mark.slow


def interpolated_by_vtk(grid, name):
    """Return a point inside each cell and the field there, by VTK's shape functions for that cell."""
    points, values = [], []
    for index in range(grid.n_cells):
        cell = grid.GetCell(index)
        weights = [0.0] * cell.GetNumberOfPoints()
        cell.InterpolateFunctions([0.2, 0.3, 0.1], weights)
        nodes = [cell.GetPointId(i) for i in range(len(weights))]
        points.append(weights @ grid.points[nodes])
        values.append(weights @ grid[name][nodes])
    return np.array(points), np.array(values)


@slow
@pytest.mark.parametrize("case", CASES, ids=str)
def test_a_vtu_file_holds_the_fields_exactly(case, tmp_path):
    solution = our_problem(case).solve(MU)
    solution.export(tmp_path / "solution.vtu")
    grid = pyvista.read(tmp_path / "solution.vtu")
    dimension = case.element.dimension
    is_overlay = grid.cell_data.get("overlay", np.zeros(grid.n_cells))
    cells = grid.extract_cells(np.flatnonzero(is_overlay == 0))
    assert cells.compute_cell_sizes()[("Length", "Area", "Volume")[dimension - 1]].min() > -1e-15
    for name in ("state", "adjoint"):
        field = getattr(solution, name)
        for points, values in (interpolated_by_vtk(cells, name), (grid.points, grid[name])):
            expected = field(points[:, :dimension])
            if case.element.shape == (2,) and dimension == 2:
                expected = np.pad(expected, [(0, 0), (0, 1)])
            np.testing.assert_allclose(values, expected, rtol=0, atol=1e-12)


@slow
@pytest.mark.parametrize("case", CASES, ids=str)
def test_every_picture_is_drawn(case, rendering):
    problem = our_problem(case)
    solution = problem.solve(MU)
    pictures = [plotting.state(solution), plotting.control(solution), plotting.domain(problem)]
    assert all(picture is not None for picture in pictures)


@pytest.mark.parametrize(("component", "deform"), [(None, None), (1, None), (0, 0.2)])
def test_a_vector_is_drawn_by_magnitude_or_component_where_it_moves_to(
    component, deform, rendering, tmp_path
):
    solution = two_species.problem(n=4).solve([2, 0.1])
    path = tmp_path / "state.png"
    plotter = plotting.state(solution, path, component=component, deform=deform)

    def shown(values):
        return np.linalg.norm(values, axis=-1) if component is None else values[..., component]

    everywhere = shown(solution.state.values)
    for point in np.array([[0.3, 0.55], [1.1, 0.3], [1.85, 0.8]]):
        value = solution.state([point])[0]
        shade = (shown(value) - everywhere.min()) / np.ptp(everywhere)
        found = color_at(plotter, path, point + (deform or 0) * value)
        assert found == pytest.approx(colormaps["viridis"](shade)[:3], abs=0.03)


def test_a_picture_refuses_what_the_state_does_not_have():
    solution = two_species.problem(n=4).solve([2, 0.1])
    for keywords, message in (({"component": 2}, "components 0 to 1"), ({"deform": "yes"}, "deform is True")):
        with pytest.raises(RbocpError, match=message):
            plotting.state(solution, **keywords)


@slow
def test_the_regions_of_the_bracket_are_found_from_its_operators():
    operators = bracket.problem(n=2)._operators
    points = operators.space.points
    seen = observation.observed(operators, operators.theta(operators.box.reference))
    parts = [
        supports.controlled(operators).facets,
        seen.facets,
        supports.boundaries(operators.space)[0, 1, 2],
    ]
    assert not seen.cells.any()
    assert [simplex_volumes(points[part]).sum() for part in parts] == pytest.approx([6, 8, 6])


@slow
def test_a_saved_vector_model_is_drawn_and_exported_by_the_commands(rendering, tmp_path):
    problem = our_problem(case_of("hexahedron-Q1x3"))
    model = str(tmp_path / "model.npz")
    rbocp.greedy(problem, [MU], max_iterations=1).save(model)
    assert not main(["plot", model, "--only", "state", "--component", "2", "--deform", "-o", str(tmp_path)])
    assert not main(["solve", model, "--mu", "k=1.7", "s=0.6", "--vtu", str(tmp_path / "solution.vtu")])
    assert (tmp_path / "state.png").stat().st_size > 10_000
    assert pyvista.read(tmp_path / "solution.vtu")["state"].shape[1] == 3
