"""Sliders for a model's parameters, in a notebook."""

from __future__ import annotations

import html
import time
from typing import TYPE_CHECKING, Any

import numpy as np

from rbocp.certificates.printing import upward
from rbocp.errors import RbocpError
from rbocp.plotting.availability import require
from rbocp.plotting.fields import control_panels
from rbocp.plotting.simplices import Outline

if TYPE_CHECKING:
    from rbocp.certificates.certificate import Certificate
    from rbocp.model.reduced_model import ReducedModel
    from rbocp.model.solution import Solution
    from rbocp.parameters.box import Range

STEPS = 200


def _slider(side: Range) -> Any:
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


def _activity(part: Any) -> str:
    active = part.active_set
    if part.kind == "actuators":
        return f"{np.count_nonzero(active)} of {len(active)} actuators"
    return f"{active.fraction:.1%} of the region"


def _report(solution: Solution, certificate: Certificate, times: np.ndarray) -> str:
    distance = max(certificate.cost.upper - solution.cost, solution.cost - certificate.cost.lower)
    rows = {
        "cost": f"{solution.cost:.8g}",
        "error of the cost": f"≤ {upward(distance)}",
        "relative error of the control": f"≤ {upward(certificate.relative_control)} ({certificate.bound})",
        "active set": "; ".join(_activity(part) for part in solution.control),
        "time": f"{1e3 * times[0]:.1f} ms to solve, {1e3 * times[1]:.1f} ms to certify",
    }
    cells = "".join(
        f'<tr><td style="padding-right: 2em">{name}</td><td>{value}</td></tr>' for name, value in rows.items()
    )
    return f'<table style="line-height: 1.5">{cells}</table>'


def explore(model: ReducedModel, *, bound: str = "residual", through: Any = None) -> Any:
    """A widget with one slider per parameter. It redraws the control, its active set, cost and certificate.

    A control on 3D cells is shown on the three coordinate planes `through` a point, by default the middle.
    """
    from rbocp.model.reduced_model import ReducedModel, contents_of

    if not isinstance(model, ReducedModel):
        raise RbocpError(f"expected a reduced model, as from greedy or load; got {model!r:.80}")
    require("ipywidgets", "notebook")
    require("matplotlib", "notebook")
    import ipywidgets

    from rbocp.plotting.preview import Preview

    operators = contents_of(model).operators
    outline = Outline(operators.space.mesh)
    preview = Preview()
    sliders = [_slider(side) for side in model.parameters]
    image, report = ipywidgets.Image(format="png"), ipywidgets.HTML()
    image.layout.align_self = "flex-start"

    def show() -> None:
        # A logarithmic slider may miss an end of the range by round-off.
        mu = [
            min(max(s.value, side.low), side.high) for s, side in zip(sliders, model.parameters, strict=True)
        ]
        start = time.perf_counter()
        solution = model.solve(mu)
        solved = time.perf_counter()
        certificate = model.certify(solution, bound)
        times = np.diff([start, solved, time.perf_counter()])
        image.value = preview.png(control_panels(solution, outline, through, regimes=False))
        image.layout.visibility = "visible"
        report.value = _report(solution, certificate, times)

    def moved(_: Any) -> None:
        # Jupyter hides the errors of callbacks, and the last picture would pass for the new one.
        try:
            show()
        except RbocpError as error:
            image.layout.visibility = "hidden"
            report.value = f"<b>No solution:</b> {html.escape(str(error))}"

    show()
    for slider in sliders:
        slider.observe(moved, "value")
    return ipywidgets.VBox([*sliders, image, report])
