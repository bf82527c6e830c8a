"""Pictures of a solution on the physical domain."""

from dataclasses import replace
from typing import Any

import numpy as np

from rbocp.control.channel import FieldPart, VectorPart
from rbocp.control.mesh import Mesh
from rbocp.discrete.solution import DiscreteSolution
from rbocp.discrete.space import Space
from rbocp.errors import RbocpError
from rbocp.model.solution import Solution, discrete_of
from rbocp.plotting.availability import require, require_rendering
from rbocp.plotting.output import Destination, check_destination, saved
from rbocp.plotting.scene import BORDER, PALE, REGIMES, Bars, Layer, Panel, bounding_box, caption
from rbocp.plotting.simplices import Outline
from rbocp.plotting.subdivision import subdivided
from rbocp.plotting.vectors import checked_component, deformation_scale, shown_values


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


def _field_panel(
    quantity: str, space: Space, mesh: Mesh, values: np.ndarray, component: int | None, through: Any
) -> Panel:
    """Return the panel of a state or an adjoint, which has these `values` at the points of the `mesh`."""
    points, cells = mesh
    region = points[cells]
    dimension = points.shape[1]
    if dimension == 3 and not space.element.is_scalar_p1:
        # Only the cells that a slice meets are worth subdividing.
        through = _meeting_point(region, through)
        slack = 1e-12 * np.abs(points).max()
        cells = cells[
            ((region.min(axis=1) - slack <= through) & (through <= region.max(axis=1) + slack)).any(1)
        ]
    fine = subdivided(space, cells, np.column_stack([points, values]))
    layer = Layer(fine[:, :, :dimension], shown_values(space.element, fine[:, :, dimension:], component))
    return _panel(quantity, mesh, Outline(mesh), region, [layer], through)


def _deformed_panel(
    quantity: str, space: Space, mesh: Mesh, values: np.ndarray, component: int | None, scale: float
) -> Panel:
    """Return the panel of a field on the domain moved by `scale` times that field; in 3D, its surface."""
    points, cells = mesh
    dimension = points.shape[1]
    outline = Outline(mesh)
    moved = points + scale * values.reshape(points.shape)
    fine = subdivided(space, outline.facets if dimension == 3 else cells, np.column_stack([moved, values]))
    body = Layer(fine[:, :, :dimension], shown_values(space.element, fine[:, :, dimension:], component))
    layers = [body, Layer(points[outline.edges], color="darkgrey", label="undeformed", width=0.7)]
    if dimension > 1:
        layers.append(Layer(subdivided(space, outline.edges, moved), width=0.7))
    return Panel(quantity, layers, bounding_box(np.vstack([points, *bounding_box(body.points)])))


def field_scene(
    solution: Solution, name: str, through: Any, component: Any, deform: Any
) -> tuple[Panel, str]:
    """Return the panel and the title for the field of this `name`. The other arguments are as in `state`."""
    discrete = _discrete(solution)
    space = discrete.operators.space
    values = getattr(solution, name).values
    symbol = {"state": "y", "adjoint": "p"}[name]
    component = checked_component(space.element, component)
    scale = deformation_scale(discrete.mesh.points, values, deform)
    quantity = f"{name} {symbol}"
    if space.element.shape:
        quantity = f"magnitude of {quantity}" if component is None else f"{quantity}[{component}]"
    title = caption(solution.mu)
    if scale is None:
        return _field_panel(quantity, space, discrete.mesh, values, component, through), title
    title = f"{title}\ndeformed by {scale:g} × {symbol}".lstrip("\n")
    return _deformed_panel(quantity, space, discrete.mesh, values, component, scale), title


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


def state(
    solution: Solution,
    path: Destination = None,
    *,
    through: Any = None,
    component: int | None = None,
    deform: float | bool | None = None,
) -> Any:
    """Draw the optimal state on the physical domain: as a curve in 1D, and on three slices in 3D.

    Parameters
    ----------
    solution : Solution
        A full or a reduced solution, also of a loaded model.
    path : str or os.PathLike, optional
        A PNG file, which rank 0 writes. By default nothing is saved.
    through : sequence of float, optional
        In 3D, the point where the three coordinate planes meet that cut the cells. By default it is the
        middle. Other pictures ignore it, and so do deformed ones.
    component : int, optional
        The component of a vector-valued state that gives the colours, counted from 0. By default its
        Euclidean magnitude does.
    deform : float or bool, optional
        Move each point by this multiple of the state, which needs as many components as there are
        coordinates. True picks a round scale that moves the domain by about a tenth of its size. The title
        states the scale, and the undeformed outline is grey. In 3D the surface is drawn in place of slices.

    Returns
    -------
    pyvista.Plotter or matplotlib.figure.Figure
        A plotter in 2D and 3D, and a figure in 1D. A notebook shows either.

    Raises
    ------
    RbocpError
        If ``solution`` is no solution, ``path`` is no PNG file that can be written, no slice meets the cells,
        the state has no such ``component`` or cannot ``deform`` the domain, or the library that draws is
        missing or cannot render.

    Examples
    --------
    >>> from rbocp import plotting
    >>> from rbocp.problems import bracket
    >>> solution = bracket.problem(n=1, degree=1).solve({"young": 100, "poisson": 0.3})
    >>> if plotting.can_render():
    ...     plotting.state(solution, "sag.png", component=2, deform=True).close()
    """
    panel, title = field_scene(solution, "state", through, component, deform)
    return draw([panel], title, path)


def adjoint(
    solution: Solution,
    path: Destination = None,
    *,
    through: Any = None,
    component: int | None = None,
    deform: float | bool | None = None,
) -> Any:
    """Draw the adjoint on the physical domain: as a curve in 1D, and on three slices in 3D.

    Parameters
    ----------
    solution : Solution
        A full or a reduced solution, also of a loaded model.
    path : str or os.PathLike, optional
        A PNG file, which rank 0 writes. By default nothing is saved.
    through : sequence of float, optional
        In 3D, the point where the three coordinate planes meet that cut the cells. By default it is the
        middle. Other pictures ignore it, and so do deformed ones.
    component : int, optional
        The component of a vector-valued adjoint that gives the colours, counted from 0. By default its
        Euclidean magnitude does.
    deform : float or bool, optional
        Move each point by this multiple of the adjoint, which needs as many components as there are
        coordinates. True picks a round scale that moves the domain by about a tenth of its size. The title
        states the scale, and the undeformed outline is grey. In 3D the surface is drawn in place of slices.

    Returns
    -------
    pyvista.Plotter or matplotlib.figure.Figure
        A plotter in 2D and 3D, and a figure in 1D. A notebook shows either.

    Raises
    ------
    RbocpError
        If ``solution`` is no solution, ``path`` is no PNG file that can be written, no slice meets the cells,
        the adjoint has no such ``component`` or cannot ``deform`` the domain, or the library that draws is
        missing or cannot render.
    """
    panel, title = field_scene(solution, "adjoint", through, component, deform)
    return draw([panel], title, path)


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
