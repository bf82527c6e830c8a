"""The explorer's sliders redraw the picture and the numbers."""

import subprocess
import sys

import pytest
from plotting_cases import model

from rbocp import RbocpError, plotting
from rbocp.model.reduced_model import ReducedModel
from rbocp.plotting import explorer


@pytest.mark.parametrize(
    "dimension, kinds",
    [(1, "cells+actuators"), (2, "half+facets"), pytest.param(3, "cells", marks=pytest.mark.slow)],
)
def test_a_slider_redraws(dimension, kinds):
    reduced = model(dimension, kinds)
    slider, image, report = plotting.explore(reduced).children
    assert (type(slider).__name__, slider.description, slider.value) == ("FloatLogSlider", "k", 1)
    first = bytes(image.value)
    slider.value = 1.7
    assert bytes(image.value) != first
    solution = reduced.solve(1.7)
    assert f"{solution.cost:.8g}" in report.value
    assert explorer.upward(reduced.certify(solution).relative_control) in report.value
    for beyond in (1e-9, 1e9):
        slider.value = beyond
        assert "cost" in report.value
    slider.value = 1.0
    assert bytes(image.value) == first, "an earlier picture left something behind"


def test_a_random_bound_says_so():
    reduced = model(1, "cells+actuators")
    assert "(sketch)" in (shown := plotting.explore(reduced, bound="sketch").children[-1].value)
    assert "1e-12" in shown and "chance" not in plotting.explore(reduced).children[-1].value


def test_a_shown_bound_is_rounded_up():
    shown = [explorer.upward(bound) for bound in (1.2301e-7, 0.99901, 0.0, float("inf"))]
    assert shown == ["1.24e-07", "1.00e+00", "0.00e+00", "inf"]


def test_a_failure_is_shown_in_place_of_the_picture(monkeypatch):
    slider, image, report = plotting.explore(model(1, "cells+actuators")).children

    def fail(*_):
        raise RbocpError("the geometry folds at <k>")

    with monkeypatch.context() as patch:
        patch.setattr(ReducedModel, "solve", fail)
        slider.value = 0.7
    assert "folds at &lt;k&gt;" in report.value and image.layout.visibility == "hidden"
    slider.value = 0.8
    assert "cost" in report.value and image.layout.visibility == "visible"


@pytest.mark.slow
@pytest.mark.parametrize("dimension, kinds", [(2, "actuators"), (3, "half+facets")])
def test_a_saved_model_needs_no_dolfinx_and_no_vtk(dimension, kinds, tmp_path):
    model(dimension, kinds).save(tmp_path / "model.npz")
    code = """if True:
        import sys
        sys.modules.update(dict.fromkeys("dolfinx mpi4py petsc4py ufl pyvista vtkmodules".split()))
        import rbocp
        slider, image, report = rbocp.plotting.explore(rbocp.load("model.npz")).children
        slider.value = 1.7
        print(ascii(report.value))
    """
    shown = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True, timeout=240)
    assert f"{model(dimension, kinds).solve(1.7).cost:.8g}" in shown
