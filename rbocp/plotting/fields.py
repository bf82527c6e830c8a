"""Pictures of a solution on the physical domain."""

from dataclasses import replace
from typing import Any

import numpy as np

from rbocp.control.channel import FieldPart, VectorPart
from rbocp.control.mesh import Mesh
from rbocp.discrete.solution import DiscreteSolution
from rbocp.errors import RbocpError
from rbocp.model.solution import Field, Solution, discrete_of
from rbocp.plotting.availability import require, require_rendering
from rbocp.plotting.output import Destination, check_destination, saved
from rbocp.plotting.scene import BORDER, PALE, REGIMES, Bars, Layer, Panel, bounding_box, caption
from rbocp.plotting.simplices import Outline


def draw(panels: list[Any], title: str, path: Destination) -> Any:
    """Return and save the picture of these panels: PyVista's if one is in 2D or 3D, else Matplotlib's."""
    check_destination(path)
    if any(isinstance(panel, Panel) and panel.dimension > 1 for panel in panels):
        require_rendering()
        from rbocp.plotting.rendering import render

        return saved(render(panels, title, off_screen=path is not None), path)
    require("matplotlib")
    from rbocp.plotting.drawing import figure_of

    return saved(figure_of(panels, title), path)


def _discrete(solution: Solution) -> DiscreteSolution:
    """Return a solution's arrays, or raise if it is no solution."""
    if not isinstance(solution, Solution):
        raise RbocpError(f"expected a solution, as from model.solve(mu); got {solution!r:.80}")
    return discrete_of(solution)


def _meeting_point(corners: np.ndarray, through: Any) -> np.ndarray:
    """Return where the slices of these cells meet, or raise if `through` is no point for that.

    The default is the middle of the cells' box, moved along each axis whose plane would miss them all.
    """
    low = corners.min(axis=1)
    high = corners.max(axis=1)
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
    """Return layers that live on the simplices `region`, with the domain and its outline around them."""
    points, cells = mesh
    box = bounding_box(points)
    edges = Layer(points[outline.edges], width=0.7)
    if points.shape[1] == 1:
        return Panel(quantity, layers, box)
    if points.shape[1] == 2:
        # A control on facets lies above the outline, and one on cells below it.
        stack = [edges, *layers] if region.shape[1] == 2 else [*layers, edges]
        covered = region.shape[1] == 3 and len(region) >= len(cells)
        return Panel(quantity, stack if covered else [Layer(points[cells], color=PALE), *stack], box)
    hull = points[outline.facets]
    if region.shape[1] < 4:
        return Panel(quantity, [Layer(hull, color=PALE, opacity=0.25), *layers, edges], box)
    # The sections of the hull are the rims of the slices.
    sliced = [replace(layer, sliced=True) for layer in [*layers, Layer(hull, width=0.4)]]
    faint_edges = Layer(edges.points, color="darkgrey", width=0.5)
    return Panel(quantity, [*sliced, faint_edges], box, tuple(_meeting_point(region, through)))


def _field_panel(quantity: str, mesh: Mesh, field: Field, through: Any) -> Panel:
    """Return the panel of a state or an adjoint."""
    layer = Layer(mesh.points[mesh.cells], field.values[mesh.cells])
    return _panel(quantity, mesh, Outline(mesh), layer.points, [layer], through)


def _control_layers(part: FieldPart, regimes: bool) -> tuple[np.ndarray, list[Layer]]:
    """Return a control's pieces, and layers for them and for the boundary of the active set."""
    points, values, active = part.pieces()
    layers = [] if regimes else [Layer(points, values, width=4.0)]
    for code, (label, color) in REGIMES.items() if regimes else ():
        # In 1D the values are the height of the curve, which leaves its colour for the regime.
        heights = values[active == code] if points.shape[2] == 1 else None
        layers.append(Layer(points[active == code], heights, color, label, width=4.0))
    boundary = Layer(
        part.active_set.boundary,
        color="black" if regimes else BORDER,
        label="boundary of the active set",
        width=6.0 if points.shape[1] == 2 else 1.3,
    )
    return points, [*layers, boundary]


def control_panels(
    solution: DiscreteSolution, outline: Outline, through: Any, regimes: bool = False
) -> list[Panel | Bars]:
    """Return one panel per control, coloured by its values or else by its `regimes`."""
    panels: list[Panel | Bars] = []
    for index, part in enumerate(solution.parts):
        name = "control u" if len(solution.parts) == 1 else f"control u[{index}]"
        if isinstance(part, VectorPart):
            panels.append(Bars(name, part))
        else:
            panels.append(_panel(name, solution.mesh, outline, *_control_layers(part, regimes), through))
    return panels


def state(solution: Solution, path: Destination = None, *, through: Any = None) -> Any:
    """Draw the optimal state on the physical domain: as a curve in 1D, and on three slices in 3D.

    Parameters
    ----------
    solution : Solution
        A full or a reduced solution, also of a loaded model.
    path : str or os.PathLike, optional
        A PNG file, which rank 0 writes. By default nothing is saved.
    through : sequence of float, optional
        In 3D, the point where the three coordinate planes meet that cut the cells. By default it is the
        middle. Other pictures ignore it.

    Returns
    -------
    pyvista.Plotter or matplotlib.figure.Figure
        A plotter in 2D and 3D, and a figure in 1D. A notebook shows either.

    Raises
    ------
    RbocpError
        If ``solution`` is no solution, ``path`` is no PNG file that can be written, no slice meets the cells,
        or the library that draws is missing or cannot render.
    """
    panel = _field_panel("state y", _discrete(solution).mesh, solution.state, through)
    return draw([panel], caption(solution.mu), path)


def adjoint(solution: Solution, path: Destination = None, *, through: Any = None) -> Any:
    """Draw the adjoint on the physical domain: as a curve in 1D, and on three slices in 3D.

    Parameters
    ----------
    solution : Solution
        A full or a reduced solution, also of a loaded model.
    path : str or os.PathLike, optional
        A PNG file, which rank 0 writes. By default nothing is saved.
    through : sequence of float, optional
        In 3D, the point where the three coordinate planes meet that cut the cells. By default it is the
        middle. Other pictures ignore it.

    Returns
    -------
    pyvista.Plotter or matplotlib.figure.Figure
        A plotter in 2D and 3D, and a figure in 1D. A notebook shows either.

    Raises
    ------
    RbocpError
        If ``solution`` is no solution, ``path`` is no PNG file that can be written, no slice meets the cells,
        or the library that draws is missing or cannot render.
    """
    panel = _field_panel("adjoint p", _discrete(solution).mesh, solution.adjoint, through)
    return draw([panel], caption(solution.mu), path)


def control(solution: Solution, path: Destination = None, *, through: Any = None) -> Any:
    """Draw the optimal control, with its kinks inside the cells and the boundary of its active set.

    Each control gets a panel. Actuators are bars. In 3D a control on cells is shown on three slices, and
    one on facets as a whole.

    Parameters
    ----------
    solution : Solution
        A full or a reduced solution, also of a loaded model.
    path : str or os.PathLike, optional
        A PNG file, which rank 0 writes. By default nothing is saved.
    through : sequence of float, optional
        In 3D, the point where the three coordinate planes meet that cut the cells. By default it is the
        middle. Other pictures ignore it.

    Returns
    -------
    pyvista.Plotter or matplotlib.figure.Figure
        A plotter if a control is a field in 2D or 3D, and else a figure. A notebook shows either.

    Raises
    ------
    RbocpError
        If ``solution`` is no solution, ``path`` is no PNG file that can be written, no slice meets the cells,
        or the library that draws is missing or cannot render.

    Examples
    --------
    >>> from rbocp import plotting
    >>> from rbocp.problems import thermal_block
    >>> problem = thermal_block.problem(n=8)
    >>> solution = problem.solve(problem.parameters.reference)
    >>> if plotting.can_render():
    ...     plotting.control(solution, "control.png").close()
    """
    discrete = _discrete(solution)
    return draw(control_panels(discrete, Outline(discrete.mesh), through), caption(solution.mu), path)


def active_set(solution: Solution, path: Destination = None, *, through: Any = None) -> Any:
    """Draw where each control is at its lower bound, at its upper bound, zero by sparsity, or inactive.

    The panels are those of ``control``, with one colour for each of the four cases.

    Parameters
    ----------
    solution : Solution
        A full or a reduced solution, also of a loaded model.
    path : str or os.PathLike, optional
        A PNG file, which rank 0 writes. By default nothing is saved.
    through : sequence of float, optional
        In 3D, the point where the three coordinate planes meet that cut the cells. By default it is the
        middle. Other pictures ignore it.

    Returns
    -------
    pyvista.Plotter or matplotlib.figure.Figure
        A plotter if a control is a field in 2D or 3D, and else a figure. A notebook shows either.

    Raises
    ------
    RbocpError
        If ``solution`` is no solution, ``path`` is no PNG file that can be written, no slice meets the cells,
        or the library that draws is missing or cannot render.
    """
    discrete = _discrete(solution)
    panels = control_panels(discrete, Outline(discrete.mesh), through, regimes=True)
    return draw(panels, caption(solution.mu), path)
