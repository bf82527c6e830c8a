"""Sliders for a model's parameters, in a notebook."""

import html
import time
from typing import Any

import numpy as np

from rbocp.certificates.certificate import Certificate
from rbocp.certificates.printing import upward
from rbocp.control.channel import Part, VectorPart
from rbocp.errors import RbocpError
from rbocp.model.reduced_model import ReducedModel, contents_of
from rbocp.model.solution import Solution, discrete_of
from rbocp.parameters.box import Range
from rbocp.plotting.availability import require
from rbocp.plotting.fields import control_panels
from rbocp.plotting.simplices import Outline

STEPS = 200  # of a slider


def _slider(side: Range) -> Any:
    """Return the slider for one parameter, at its reference value."""
    import ipywidgets

    options = {
        "description": side.name,
        "value": side.reference,
        "readout_format": ".4g",
        "disabled": side.low == side.high,
        "style": {"description_width": "120px"},
        "layout": {"width": "560px"},
    }
    logarithmic = side.scale == "log"
    low, high = np.log10([side.low, side.high]) if logarithmic else (side.low, side.high)
    kind = ipywidgets.FloatLogSlider if logarithmic else ipywidgets.FloatSlider
    return kind(min=low, max=high, step=(high - low) / STEPS or 1.0, **options)


def _activity(part: Part) -> str:
    """Return how much of a control is active, in words."""
    if isinstance(part, VectorPart):
        return f"{np.count_nonzero(part.active_set)} of {len(part.active_set)} actuators"
    return f"{part.active_set.fraction:.1%} of the region"


def _report(solution: Solution, certificate: Certificate, times: np.ndarray) -> str:
    """Return the HTML table below the picture. `times` are the seconds taken to solve and to certify."""
    cost = solution.cost
    parts = discrete_of(solution).parts
    distance = max(certificate.cost.upper - cost, cost - certificate.cost.lower)
    outputs = [
        (name, f"{value:.8g} in {certificate.outputs[name]}") for name, value in solution.outputs.items()
    ]
    rows = {
        "cost": f"{cost:.8g}",
        "error of the cost": f"≤ {upward(distance)}",
        "relative error of the control": f"≤ {upward(certificate.relative_control)} ({certificate.bound})",
        "active set": "; ".join(_activity(part) for part in parts),
        "time": f"{1e3 * times[0]:.1f} ms to solve, {1e3 * times[1]:.1f} ms to certify",
    }
    if certificate.failure_probability:
        rows["chance that a bound fails"] = f"≤ {certificate.failure_probability:g}"
    cells = "".join(
        f'<tr><td style="padding-right: 2em">{html.escape(name)}</td><td>{value}</td></tr>'
        for name, value in [*outputs, *rows.items()]
    )
    return f'<table style="line-height: 1.5">{cells}</table>'


def explore(model: ReducedModel, *, bound: str = "residual", through: Any = None) -> Any:
    """Return a notebook widget with one slider per parameter.

    Each move solves and certifies, and shows the control, its active set, the cost, the outputs and the
    bounds, rounded up. It needs the extra ``notebook``, and neither DOLFINx nor VTK or OpenGL.

    Parameters
    ----------
    model : ReducedModel
        The model, as from ``greedy`` or ``load``.
    bound : str, default "residual"
        The certificate, as for ``ReducedModel.certify``.
    through : sequence of float, optional
        In 3D, the point where the three coordinate planes meet that cut the cells. By default it is the
        middle.

    Returns
    -------
    ipywidgets.VBox
        The sliders, the picture and the table of numbers. If a later solve fails, its error takes the place
        of picture and table.

    Raises
    ------
    RbocpError
        If ``model`` is no model, ``bound`` is unknown, no slice meets the cells, the first solve fails, or
        ipywidgets or Matplotlib is missing.
    """
    if not isinstance(model, ReducedModel):
        raise RbocpError(f"expected a reduced model, as from greedy or load; got {model!r:.80}")
    require("ipywidgets", "notebook")
    require("matplotlib", "notebook")
    import ipywidgets

    from rbocp.plotting.animation import Animation

    outline = Outline(contents_of(model).operators.space.mesh)
    animation = Animation()
    sliders = [_slider(side) for side in model.parameters]
    image = ipywidgets.Image(format="png", layout={"align_self": "flex-start"})
    report = ipywidgets.HTML()

    def show() -> None:
        """Solve, certify and draw at the sliders' values."""
        # A logarithmic slider may miss an end of the range by round-off.
        mu = [
            min(max(slider.value, side.low), side.high)
            for slider, side in zip(sliders, model.parameters, strict=True)
        ]
        start = time.perf_counter()
        solution = model.solve(mu)
        solved = time.perf_counter()
        certificate = model.certify(solution, bound)
        times = np.diff([start, solved, time.perf_counter()])
        image.value = animation.frame(control_panels(discrete_of(solution), outline, through))
        image.layout.visibility = "visible"
        report.value = _report(solution, certificate, times)

    def moved(_: Any) -> None:
        """Show the new solution or the error, which Jupyter would hide behind the last picture."""
        try:
            show()
        except RbocpError as error:
            image.layout.visibility = "hidden"
            report.value = f"<b>No solution:</b> {html.escape(str(error))}"

    show()
    for slider in sliders:
        slider.observe(moved, "value")
    return ipywidgets.VBox([*sliders, image, report])
