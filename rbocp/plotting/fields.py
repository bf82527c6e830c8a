"""Pictures of a solution on the physical domain."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from rbocp.control.mesh import Mesh
from rbocp.errors import RbocpError
from rbocp.model.solution import discrete_of
from rbocp.plotting.availability import require, require_rendering
from rbocp.plotting.output import Destination, check_destination, saved
from rbocp.plotting.scene import (
    BLACK,
    BORDER,
    FAINT,
    PALE,
    REGIMES,
    Bars,
    Layer,
    Panel,
    bounding_box,
    caption,
)
from rbocp.plotting.simplices import Outline

if TYPE_CHECKING:
    from rbocp.model.solution import Solution


def draw(panels: list[Any], title: str, path: Destination) -> Any:
    """With PyVista if there is anything in 2D or 3D."""
    check_destination(path)
    if any(isinstance(panel, Panel) and panel.dimension > 1 for panel in panels):
        require_rendering()
        from rbocp.plotting.rendering import render

        return saved(render(panels, title, off_screen=path is not None), path)
    require("matplotlib")
    from rbocp.plotting.drawing import figure_of

    return saved(figure_of(panels, title), path)


def _checked(solution: Any) -> Solution:
    from rbocp.model.solution import Solution

    if not isinstance(solution, Solution):
        raise RbocpError(f"expected a solution, as from model.solve(mu); got {solution!r:.80}")
    return solution


def _meeting_point(corners: np.ndarray, through: Any) -> np.ndarray:
    """By default the middle of the cells' box, moved along each axis whose plane would miss them all."""
    low, high = corners.min(axis=1), corners.max(axis=1)
    box = bounding_box(corners)
    if through is None:
        middle = box.mean(axis=0)
        centres = (low + high) / 2
        nearest = centres[np.abs(centres - middle).argmin(axis=0), range(3)]
        return np.where(((low < middle) & (middle <= high)).any(axis=0), middle, nearest)
    try:
        point = np.array(through, dtype=float).reshape(3)
    except (TypeError, ValueError):
        raise RbocpError(f"`through` is a point of three coordinates, got {through!r:.80}") from None
    slack = 1e-12 * np.abs(box).max()
    if not ((low - slack <= point) & (point <= high + slack)).any():
        raise RbocpError(
            f"no slice through {point.tolist()} meets the cells, which span {box[0].tolist()} to "
            f"{box[1].tolist()}"
        )
    return point


def _panel(
    quantity: str, mesh: Mesh, outline: Outline, region: np.ndarray, layers: list[Layer], through: Any
) -> Panel:
    """Layers that live on the simplices `region`, between the domain and its outline."""
    points, cells = mesh
    dimension, box = points.shape[1], bounding_box(points)
    edges = Layer(points[outline.edges], width=0.7)
    if dimension == 1:
        return Panel(quantity, layers, box)
    if dimension == 2:
        # A control on facets lies above the outline, and one on cells below it.
        stack = [edges, *layers] if region.shape[1] == 2 else [*layers, edges]
        whole = region.shape[1] == 3 and not len(cells) > len(region)
        return Panel(quantity, stack if whole else [Layer(points[cells], color=PALE), *stack], box)
    hull = points[outline.facets]
    if region.shape[1] == 3:
        return Panel(quantity, [Layer(hull, color=PALE, opacity=0.25), *layers, edges], box)
    rims = Layer(hull, width=0.4, sliced=True)
    edges = Layer(edges.points, color=FAINT, width=0.5)
    return Panel(quantity, [*layers, rims, edges], box, _meeting_point(region, through))


def _field(solution: Solution, name: str, symbol: str, path: Destination, through: Any) -> Any:
    field, mesh = getattr(_checked(solution), name), discrete_of(solution).mesh
    corners = mesh.points[mesh.cells]
    layer = Layer(corners, field.values[mesh.cells], sliced=corners.shape[1] == 4)
    panel = _panel(f"{name} {symbol}", mesh, Outline(mesh), corners, [layer], through)
    return draw([panel], caption(solution.mu), path)


def control_panels(solution: Solution, outline: Outline, through: Any, regimes: bool) -> list[Panel | Bars]:
    """One panel per control, coloured by its values or by its regimes."""
    panels: list[Panel | Bars] = []
    for index, part in enumerate(solution.control):
        name = "control u" if len(solution.control) == 1 else f"control u[{index}]"
        if part.kind == "actuators":
            panels.append(Bars(name, part.values, part.active_set, discrete_of(solution).parts[index].bounds))
            continue
        points, values, active = part.pieces()
        k, dimension = points.shape[1:]
        if regimes:
            layers = [
                Layer(
                    points[active == code],
                    values[active == code] if dimension == 1 else None,
                    color,
                    label,
                    width=4.0,
                    sliced=k == 4,
                )
                for code, (label, color) in REGIMES.items()
            ]
        else:
            layers = [Layer(points, values, width=4.0, sliced=k == 4)]
        color, label = BLACK if regimes else BORDER, "boundary of the active set"
        width = 6.0 if k == 2 else 1.3
        layers.append(Layer(part.active_set.boundary, None, color, label, width, sliced=k == 4))
        panels.append(_panel(name, discrete_of(solution).mesh, outline, points, layers, through))
    return panels


def state(solution: Solution, path: Destination = None, *, through: Any = None) -> Any:
    """The optimal state. In 3D, on the three coordinate planes `through` a point, by default the middle."""
    return _field(solution, "state", "y", path, through)


def adjoint(solution: Solution, path: Destination = None, *, through: Any = None) -> Any:
    """The adjoint, drawn as the state is."""
    return _field(solution, "adjoint", "p", path, through)


def control(solution: Solution, path: Destination = None, *, through: Any = None) -> Any:
    """Each control with its true kinks and the boundary of its active set. Actuators are bars."""
    panels = control_panels(solution, Outline(discrete_of(_checked(solution)).mesh), through, regimes=False)
    return draw(panels, caption(solution.mu), path)


def active_set(solution: Solution, path: Destination = None, *, through: Any = None) -> Any:
    """Where each control is at its lower bound, at its upper bound, zero by sparsity, or inactive."""
    panels = control_panels(solution, Outline(discrete_of(_checked(solution)).mesh), through, regimes=True)
    return draw(panels, caption(solution.mu), path)
