"""Titles stay inside the picture, and legends cover no data."""

import itertools

import numpy as np
import pytest
from plotting_cases import model, problem, with_history

import rbocp
from rbocp import plotting
from rbocp.model.solution import discrete_of
from rbocp.plotting.animation import Animation
from rbocp.plotting.fields import control_panels
from rbocp.plotting.simplices import Outline

NAMES = {
    "short": [f"k{i}" for i in range(9)],
    "long": [f"thermal_conductivity_of_block_{i}" for i in range(9)],
    "wide": [f"{'W' * 70}{i}" for i in range(9)],
}


def nine_parameters(dimension, kinds, names):
    full = problem(dimension, kinds, name=names[0], further=tuple(names[1:]))
    return full.solve(full.parameters.reference)


def assert_wrapped_and_complete(title, solution):
    assert "\n" in title
    wanted = ",".join(f"{name}={value:.4g}" for name, value in solution.mu.items())
    assert "".join(title.split()) == wanted


def is_inside(box, figure):
    return figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max)


def assert_legend_is_clear(figure, labels):
    """An axes' tight box holds its data, ticks and labels."""
    figure.draw_without_rendering()
    (legend,) = figure.legends
    assert set(labels) <= {text.get_text() for text in legend.get_texts()}
    box = legend.get_window_extent()
    assert is_inside(box, figure)
    for axes in figure.axes:
        assert axes.get_legend() is None and not box.overlaps(axes.get_tightbbox())


def ink_of(plotter, actors):
    """The pixels that these actors colour when nothing else is shown."""
    everything = [actor for renderer in plotter.renderers for actor in renderer.actors.values()]
    for actor in everything:
        actor.SetVisibility(any(actor is shown for shown in actors))
    plotter.render()
    ink = (plotter.screenshot() != 255).any(axis=2)
    assert ink.any()
    return ink


@pytest.mark.parametrize("names", NAMES)
def test_nine_parameters_fit_above_a_figure(names):
    solution = nine_parameters(1, "cells+actuators", NAMES[names])
    figure = plotting.control(solution)
    figure.draw_without_rendering()
    title = figure.axes[0].title
    assert_wrapped_and_complete(title.get_text(), solution)
    assert is_inside(title.get_window_extent(), figure)
    assert figure.axes[0].bbox.height > 2 * figure.dpi, "the title squeezes the curve"


@pytest.mark.parametrize("names", NAMES)
@pytest.mark.parametrize("dimension", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_nine_parameters_fit_above_a_plotter(dimension, names, rendering, tmp_path):
    solution = nine_parameters(dimension, "cells", NAMES[names])
    plotter = plotting.state(solution, tmp_path / "state.png")
    strip = plotter.renderers[0]
    (title,) = strip.actors.values()
    assert_wrapped_and_complete(title.input, solution)
    box = np.zeros(4)
    title.GetBoundingBox(strip, box)
    anchor = title.GetPositionCoordinate().GetComputedViewportValue(strip)
    low, high = box.reshape(2, 2).T + anchor
    assert (low > 0).all() and (high < strip.GetSize()).all()


def test_a_title_breaks_between_parameters():
    title = plotting.state(nine_parameters(1, "cells+actuators", NAMES["short"])).axes[0].get_title()
    assert all(line.startswith("k") for line in title.splitlines())


def test_long_names_of_chosen_parameters_do_not_collide():
    names = NAMES["long"]
    full = problem(1, "cells+actuators", name=names[0], further=tuple(names[1:]))
    figure = plotting.parameters(rbocp.greedy(full, [full.parameters.reference], max_iterations=1))
    figure.draw_without_rendering()
    boxes = [axes.yaxis.label.get_window_extent() for axes in figure.axes]
    assert len(boxes) == 9 and all(is_inside(box, figure) for box in boxes)
    assert not any(upper.overlaps(lower) for upper, lower in itertools.pairwise(boxes))


def test_legends_of_charts_cover_nothing(graetz):
    full, reduced = graetz
    history = [entry._replace(complete=i % 2 == 1) for i, entry in enumerate(reduced.history)]
    labels = ["bound on the whole training set", "largest bound found by a partial search"]
    assert_legend_is_clear(plotting.convergence(with_history(reduced, history)), labels)
    history[:2] = history[0]._replace(bound=np.inf), history[1]._replace(bound=0.0)
    figure = plotting.convergence(with_history(reduced, history))
    assert_legend_is_clear(figure, [*labels, "no finite bound", "zero"])
    for bound in ("paper", "tight"):
        validation = rbocp.validate(full, reduced, [(6, 0.9), (5.5, 0.85)], bound=bound)
        assert_legend_is_clear(plotting.convergence(validation), ["largest error"])
        assert_legend_is_clear(plotting.effectivities(validation), ["upper bound"])


@pytest.mark.parametrize("draw", [plotting.control, plotting.active_set])
def test_legends_of_curves_and_bars_cover_nothing(draw):
    figure = draw(problem(1, "cells+actuators").solve(1.0))
    assert_legend_is_clear(figure, ["boundary of the active set", "bounds", "inactive"])
    assert_legend_is_clear(draw(problem(1, "actuators").solve(1.0)), ["bounds"])


@pytest.mark.parametrize("dimension, kinds", [(1, "cells+actuators"), (2, "half+facets")])
def test_the_explorers_legend_covers_nothing(dimension, kinds):
    animation = Animation()
    for mu in (0.5, 2.0):
        solution = discrete_of(model(dimension, kinds).solve(mu))
        animation.frame(control_panels(solution, Outline(solution.mesh), None))
        assert_legend_is_clear(animation.figure, ["boundary of the active set"])


@pytest.mark.parametrize(
    "dimension, kinds", [(2, "half+facets"), pytest.param(3, "cells", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("name", ["control", "active_set", "domain"])
def test_legends_of_plotters_cover_nothing(dimension, kinds, name, rendering, tmp_path):
    full = problem(dimension, kinds)
    plotter = getattr(plotting, name)(full if name == "domain" else full.solve(1.0), path=tmp_path / "a.png")
    actors = [actor for renderer in plotter.renderers for actor in renderer.actors.values()]
    legends = [actor for actor in actors if actor.IsA("vtkLegendBoxActor")]
    rest = ink_of(plotter, [actor for actor in actors if not actor.IsA("vtkLegendBoxActor")])
    assert legends
    for legend in legends:
        rows, columns = ink_of(plotter, [legend]).nonzero()
        assert not rest[rows.min() : rows.max() + 1, columns.min() : columns.max() + 1].any()
        assert columns.min() > 0 and columns.max() < rest.shape[1] - 1 and rows.max() < len(rest) - 1
