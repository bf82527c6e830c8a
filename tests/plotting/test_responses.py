import numpy as np
import pytest
from model_edits import WITH_OUTPUTS

import rbocp
from rbocp import RbocpError, plotting


@pytest.fixture(scope="module")
def model():
    return rbocp.load(WITH_OUTPUTS)


def test_a_curve_in_its_band(model, tmp_path):
    figure = plotting.response(model, "heat", tmp_path / "a.png", over="stretch", mu={"k": 2})
    above, below = figure.axes
    x, values = above.lines[0].get_data()
    assert (x[0], x[-1], above.get_ylabel(), below.get_xlabel()) == (0.8, 1.2, "heat", "stretch")
    solution = model.solve([2, x[30]])
    band = above.collections[0].get_paths()[0].vertices
    assert values[30] == pytest.approx(solution.outputs["heat"]) and figure.get_suptitle() == "k = 2"
    assert np.unique(band[band[:, 0] == x[30], 1]) == pytest.approx(model.certify(solution).outputs["heat"])
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_a_map_beside_the_width_of_its_band(model, monkeypatch):
    monkeypatch.setitem(plotting.responses.POINTS, 2, 4)
    figure = plotting.response(model, over=["stretch", "k"])
    left, right = figure.axes[:2]
    assert (left.get_xlabel(), left.get_ylabel(), left.get_yscale()) == ("stretch", "k", "log")
    lower, upper = model.certify(model.solve([3, 0.8])).cost
    assert right.collections[0].get_array()[-1, 0] == pytest.approx(upper - lower) and figure.png()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"quantity": "mean"}, "choose from cost, heat, flux"),
        *(({"over": over}, "one or two parameters") for over in ("q", [], ["k", "k"], 3)),
        ({"over": "k", "mu": {"stretch": 9}}, "outside its range"),
        ({"bound": None}, "unknown bound"),
    ],
)
def test_bad_arguments(model, options, message):
    with pytest.raises(RbocpError, match=message):
        plotting.response(model, **options)


def test_the_explorer_shows_outputs(model):
    solution = model.solve(model.parameters.reference)
    shown = plotting.explore(model).children[-1].value
    assert f"{solution.outputs['heat']:.8g} in {model.certify(solution).outputs['heat']}" in shown
