"""Pictures show the numbers that they are given, where they belong."""

import subprocess
import sys

import numpy as np
import pytest
from kuhn_cube import cube
from matplotlib import colormaps
from matplotlib.colors import to_rgb
from matplotlib.image import imread
from plotting_cases import model, problem, problem_with_points, with_history
from rendered import color_at

import rbocp
from rbocp import RbocpError, plotting
from rbocp.control.mesh import simplex_volumes
from rbocp.plotting import availability, observation, scene, simplices, supports


def lines(figure):
    return {line.get_label(): line.get_xydata() for line in figure.axes[0].lines}


def test_the_control_is_drawn_on_the_physical_domain(graetz, rendering, tmp_path, capfd):
    graetz[1].save(tmp_path / "model.npz")
    solution = rbocp.load(tmp_path / "model.npz").solve((18, 1.2))
    plotter = plotting.control(solution, path := tmp_path / "control.png")
    values = solution.control.pieces().values
    for point in ([0.3, 0.5], [1.45, 0.5], [2.65, 0.3]):
        shade = (solution.control(point) - values.min()) / np.ptp(values)
        assert color_at(plotter, path, point) == pytest.approx(colormaps["viridis"](shade)[:3], abs=0.03)
    on_boundary = solution.control.active_set.boundary[5].mean(axis=0)
    assert color_at(plotter, path, on_boundary) == pytest.approx(to_rgb(scene.BORDER), abs=0.05)
    assert capfd.readouterr() == ("", "")


def test_the_state_is_drawn_on_slices(rendering, tmp_path):
    solution = problem(3, "cells").solve(1.0)
    plotter = plotting.state(solution, path := tmp_path / "state.png", through=(0.3, 0.6, 0.2))
    point, (low, high) = [0.8, 0.6, 0.55], next(iter(plotter.actors.values())).mapper.scalar_range
    shade = (solution.state(point) - low) / (high - low)
    assert color_at(plotter, path, point) == pytest.approx(colormaps["viridis"](shade)[:3], abs=0.03)
    for through, message in (((2, 2, 2), "no slice"), ((1, 2), "three coordinates")):
        with pytest.raises(RbocpError, match=message):
            plotting.state(solution, through=through)


@pytest.mark.slow
@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("kinds", ["cells", "facets", "actuators", "half+facets+actuators"])
def test_every_picture_of_every_kind(dimension, kinds, rendering, tmp_path):
    full = problem(dimension, kinds)
    plotting.domain(full, path=tmp_path / "domain.png")
    for draw in (plotting.state, plotting.adjoint, plotting.control, plotting.active_set):
        draw(full.solve(1.0), tmp_path / f"{draw.__name__}.png")
    shares = [(imread(path)[:, :, :3] < 0.98).any(axis=2).mean() for path in tmp_path.iterdir()]
    assert len(shares) == 5 and min(shares) > 0.02 and max(shares) < 0.8


def test_curves_have_the_kinks_and_actuators_are_bars():
    solution = problem(1, "cells+actuators").solve(1.0)
    curve, bars = plotting.control(solution).axes
    x, u = np.concatenate(curve.collections[0].get_segments()).T
    between = np.linspace(0, 1, 101)
    order = x.argsort()
    assert np.interp(between, x[order], u[order]) == pytest.approx(solution.control[0](between), abs=1e-12)
    assert len(np.unique(x.round(12))) > 5
    assert [bar.get_height() for bar in sorted(bars.patches, key=lambda bar: bar.get_x())] == list(
        solution.control[1].values
    )
    assert (curve.get_xlabel(), curve.get_ylabel(), bars.get_xlabel()) == ("x", "control u[0]", "actuator")


@pytest.mark.parametrize("position", [0.0, 0.37, 0.5, 1.0])
def test_a_slice_covers_the_cube_once(position):
    points, cells = cube(3, 2)
    part = scene.Layer(points[cells], (points @ [1, 2, 3])[cells]).section(1, position)
    assert simplex_volumes(part.points).sum() == pytest.approx(1)
    assert part.points[:, :, 1] == pytest.approx(position)
    assert part.values == pytest.approx(part.points @ [1, 2, 3])
    edges = simplices.creases(points, simplices.facets(cells)[0])
    assert simplex_volumes(points[edges]).sum() == pytest.approx(12)


@pytest.mark.parametrize("dimension, kinds", [(1, "cells+actuators"), (2, "half+facets"), (3, "cells")])
def test_regions_are_found_from_the_operators(dimension, kinds):
    operators = problem(dimension, kinds)._operators
    points, x = operators.space.points, operators.space.points[operators.space.mesh.cells].mean(axis=1)[:, 0]
    cells, facets = supports.controlled(operators)
    assert (cells == (x < (0.5 if dimension == 2 else 1))).all()
    assert simplex_volumes(points[facets]).sum() == pytest.approx(2 * (dimension == 2))
    cells, facets = observation.observed(operators, operators.theta(operators.box.reference))
    assert (cells == (x > 0.25)).all() and not len(facets)
    walls = supports.boundaries(operators.space)
    measures = [simplex_volumes(points[walls[fixed]]).sum() for fixed in [(0,), ()]]
    assert measures == pytest.approx([min(dimension, 2), 2 * dimension - min(dimension, 2)])


@pytest.mark.parametrize("dimension", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_sensors_and_point_controls_are_drawn(dimension, rendering, tmp_path):
    sensor, source = np.array([[0.75, 0.5, 0.5], [0.5, 0.25, 0.75]])[:, :dimension]
    full = problem_with_points(sensor, source)
    operators = full._operators
    theta = operators.theta(operators.box.reference)
    found = observation.sensors(operators, theta, observation.observed(operators, theta))
    assert operators.space.points[found].tolist() == [[sensor.tolist()]]
    assert operators.space.points[supports.point_controls(operators)].tolist() == [[source.tolist()]]
    plotter = plotting.domain(full, path=(path := tmp_path / "domain.png"))
    # In 3D the points lie behind a veil.
    assert color_at(plotter, path, source) == pytest.approx(
        to_rgb(scene.BLUE), abs=0.03 if dimension == 2 else 0.3
    )
    if dimension == 2:
        assert color_at(plotter, path, sensor) == pytest.approx(to_rgb(scene.RED), abs=0.03)
    for draw in (plotting.control, plotting.active_set):
        draw(full.solve([]), tmp_path / f"{draw.__name__}.png")
    assert len(list(tmp_path.iterdir())) == 3


def test_convergence_tells_bounds_from_the_rest(graetz):
    full, reduced = graetz
    history = tuple(entry._replace(complete=i % 2 == 1) for i, entry in enumerate(reduced.history))
    history = (history[0]._replace(bound=np.inf), *history[1:])
    drawn = lines(plotting.convergence(with_history(reduced, history)))
    assert drawn["bound on the whole training set"].tolist() == [[i, history[i - 1].bound] for i in (2, 4, 6)]
    assert drawn["largest bound found by a partial search"][:, 0].tolist() == [3, 5]
    assert drawn["no finite bound"][:, 0].tolist() == [1]

    validation = rbocp.validate(full, reduced, [(6, 0.9), (5.5, 0.85)], bound="paper")
    ratios = (2 * validation.control_upper / validation.control_norm).max(axis=1)
    drawn = lines(plotting.convergence(validation))
    assert next(y for label, y in drawn.items() if "no bound" in label)[:, 1].tolist() == [
        *ratios[ratios > 1]
    ]
    assert drawn["largest error"][:, 1].tolist() == [*validation.relative_error.max(axis=1)]
    medians = lines(plotting.effectivities(validation))["upper bound"][:, 1]
    assert medians == pytest.approx(np.median(validation.effectivity, axis=1))


def test_chosen_parameters(graetz):
    axes = plotting.parameters(graetz[1]).axes[0]
    assert (axes.get_xscale(), axes.get_xlabel(), axes.get_ylabel()) == ("log", "peclet", "length")
    drawn = {int(text.get_text()): list(text.get_position()) for text in axes.texts}
    assert drawn == {i + 1: entry.mu.tolist() for i, entry in enumerate(graetz[1].history)}
    single = model(1, "cells+actuators")
    assert [*plotting.parameters(single).axes[0].lines[0].get_ydata()] == [e.mu[0] for e in single.history]
    with pytest.raises(RbocpError, match="pod"):
        plotting.parameters(with_history(single, [single.history[0]._replace(mu=None)]))


def test_a_name_is_not_read_as_mathematics(tmp_path):
    name = r"$\nonsense{$"
    figure = plotting.state(problem(1, "cells", name=name).solve(1.0), tmp_path / "state.png")
    assert figure.axes[0].get_title() == f"{name} = 1"


def test_bad_input(graetz, tmp_path):
    for name in set(plotting.__all__) - {"can_render"}:
        with pytest.raises(RbocpError, match="expected"):
            getattr(plotting, name)("model.npz")
    for path, message in ((tmp_path / "model.npz", r"\.png"), (tmp_path / "no" / "a.png", "does not exist")):
        with pytest.raises(RbocpError, match=message):
            plotting.convergence(graetz[1], path)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "package, draw", [("matplotlib", plotting.convergence), ("pyvista", plotting.domain)]
)
def test_a_missing_package_is_named(graetz, monkeypatch, package, draw):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(RbocpError, match=f"pip install {package}"):
        draw(graetz[1])


def test_a_renderer_that_dies_is_reported(graetz, monkeypatch):
    monkeypatch.setattr(availability, "_PROBE", "import os; os._exit(139)")
    monkeypatch.setattr(availability, "can_render", availability.can_render.__wrapped__)
    with pytest.raises(RbocpError, match="EGL or OSMesa"):
        plotting.domain(graetz[1])


def test_importing_loads_nothing_heavy():
    code = "import sys, rbocp.plotting; print(*{name.split('.')[0] for name in sys.modules})"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True, timeout=60).split()
    assert not {"matplotlib", "vtkmodules", "pyvista", "mpi4py", "dolfinx", "ipywidgets"} & set(loaded)


def test_a_models_domain_and_a_wrong_argument_load_no_dolfinx(tmp_path):
    model(1, "cells+actuators").save(tmp_path / "model.npz")
    code = """if True:
        import sys, pytest, rbocp
        rbocp.plotting.domain(rbocp.load("model.npz"))
        pytest.raises(rbocp.RbocpError, rbocp.plotting.domain, "model.npz").match("expected a problem")
        assert not {"dolfinx", "mpi4py"} & set(sys.modules)
    """
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True, timeout=120)


@pytest.mark.slow
def test_rank_zero_alone_saves(mpirun, rendering, tmp_path):
    code = """if True:
        from plotting_cases import MPI, problem, rbocp
        solution = problem(2, "half+facets").solve(1.0)
        assert rbocp.plotting.control(solution, f"{MPI.COMM_WORLD.rank}.png").renderer.actors
        if MPI.COMM_WORLD.rank == 0:
            rbocp.plotting.state(solution, "alone.png")
    """
    mpirun(2, "-c", code, cwd=tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["0.png", "alone.png"]


def test_long_tick_labels_get_room(rendering, tmp_path):
    """In SI units, nothing may reach the picture's edge."""
    from rbocp.plotting.rendering import render

    corners = 1e-3 * np.array([[[0, 0], [1, 0], [0, 1]]])
    for values in ([0, 4e8, 9e8], [-300.00001, -300.00002, -300.00003]):
        panel = scene.Panel("u", [scene.Layer(corners, np.array([values]))], scene.bounding_box(corners))
        image = render([panel], "title", True).screenshot(return_img=True)
        assert (image[:, :3] == 255).all() and (image[:, -3:] == 255).all()
