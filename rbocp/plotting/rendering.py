"""Panels drawn with PyVista.

The title, each domain, each colour bar and each legend get a subplot of their own, so none covers another.
Sizes on the page are in ems, which are multiples of the font's size.
"""

import io
import math
import os
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import pyvista
from matplotlib.ticker import MaxNLocator
from vtkmodules.vtkCommonCore import vtkObject

from rbocp.plotting.drawing import Picture, draw_panel, text_width
from rbocp.plotting.scene import AXES, RIGHT, UP, Bars, Layer, Panel, value_range

# An em is 10 points of type, and a point has this many pixels.
POINT = 3
EM = 10 * POINT
LINE = 1.35  # the height of a line of text
# VTK's own fonts have no subscripts and no Greek letters.
FONT = str(Path(matplotlib.get_data_path(), "fonts", "ttf", "DejaVuSans.ttf"))


class Rendering(pyvista.Plotter):
    """A plotter that a notebook shows."""

    def png(self) -> bytes:
        """Return the picture as the contents of a PNG file."""
        file = io.BytesIO()
        self.render()
        self.screenshot(file)
        return file.getvalue()

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        return self.png(), {"width": round(0.45 * self.window_size[0])}


def _ticks(ends: Any, most: float) -> dict[float, str]:
    """Return round values between two ends, with their labels. `most` limits the number of steps."""
    low, high = ends
    values = np.array(MaxNLocator(max(2, int(most)), steps=[1, 2, 2.5, 5, 10]).tick_values(low, high))
    step = float(f"{values[1] - values[0]:.2g}")
    values = np.round(values / step) * step + 0.0
    values = values[(low - 1e-9 * step <= values) & (values <= high + 1e-9 * step)]
    if 1e-4 <= step < 1e5:
        digits = next(count for count in range(7) if abs(round(step, count) - step) < 1e-6 * step)
        labels = [f"{value:.{digits}f}" for value in values]
    else:
        labels = [np.format_float_scientific(value, 13, trim="-", exp_digits=1) for value in values]
    tidy = [label.replace("e+0", "").replace("+", "").replace("-", "−") for label in labels]
    return dict(zip(values.clip(low, high), tidy, strict=True))


def _widest(ticks: dict[float, str]) -> float:
    """Return the width of the longest label."""
    return text_width("\n".join(ticks.values()))


class _View:
    """How the domain lies in its subplot: the direction of view, the scale, and the room for the axes."""

    def __init__(self, box: np.ndarray, room: tuple[float, float]) -> None:
        self.solid = box.shape[1] == 3
        self.box = np.pad(box, ((0, 0), (0, 3 - box.shape[1])))
        self.page = np.array([RIGHT, UP]) if self.solid else np.eye(3)[:2]  # to the right, and up
        self.towards = np.cross(*self.page)
        sides = np.ptp(self.box, axis=0)
        extent = np.abs(self.page) @ sides
        self.em = (extent / room).max()  # as a length in the domain
        self.wide = extent[0] > 1.8 * extent[1]
        lengths = np.linalg.norm(self.page, axis=0) * sides / self.em
        self.ticks = [_ticks(ends, lengths[axis] / 4.6) for axis, ends in enumerate(box.T)]
        self.left_and_below = np.array([_widest(self.ticks[-1]) + 4, 3.2 if self.solid else 4])
        right = _widest(self.ticks[1]) + 2.5 if self.solid else _widest(self.ticks[0]) / 2 + 0.3
        self.right_and_above = np.array([right, 0.7])
        self.frame = np.maximum(extent / self.em, [13, 9])
        self.size = self.left_and_below + self.frame + self.right_and_above

    def bar_ticks(self, ends: Any) -> dict[float, str]:
        """Return the ticks of a colour bar with these ends, which is as high as the domain."""
        return _ticks(ends, self.frame[1] / 2)

    def aim(self, plotter: Rendering) -> None:
        """Point the active subplot's camera, so that the domain and its axes fill it."""
        shift = (self.right_and_above - self.left_and_below) / 2
        focus = self.box.mean(axis=0) + self.em * shift @ self.page
        plotter.camera_position = [focus + 300 * self.em * self.towards, focus, self.page[1]]
        plotter.camera.parallel_projection = True
        plotter.camera.parallel_scale = self.em * self.size[1] / 2
        plotter.renderer.reset_camera_clipping_range()


def _set_font(style: Any) -> None:
    """Give a VTK text property the font of all texts."""
    style.SetFontFamily(4)  # VTK_FONT_FILE
    style.SetFontFile(FONT)
    style.SetFontSize(EM)
    style.SetLineSpacing(1.3)


def _add_text(plotter: Rendering, text: str, position: Any, angle: float = 0) -> Any:
    """Centre a text at a position, given in fractions of the active subplot, and return its actor."""
    # VTK reads $…$ as mathematics and | as a column break.
    literal = text.replace("$", r"\$").replace("|", "∣")
    actor = plotter.add_text(literal, position=position, viewport=True, orientation=angle, render=False)
    _set_font(actor.prop)
    actor.prop.justification_horizontal = "center"
    actor.prop.justification_vertical = "center"
    return actor


def _add_label(plotter: Rendering, text: str, point: np.ndarray) -> None:
    """Centre a text at a point of the domain. Unlike PyVista's point labels, it is never left out."""
    position = _add_text(plotter, text, (0, 0)).GetPositionCoordinate()
    position.SetCoordinateSystemToWorld()
    position.SetValue(*np.pad(point, (0, 3 - len(point))))


def _add_layer(plotter: Rendering, layer: Layer, shift: np.ndarray, **options: Any) -> Any:
    """Add a layer's simplices, moved by `shift`, and return their actor."""
    count, corners, dimension = layer.points.shape
    points = np.pad(layer.points.reshape(-1, dimension), ((0, 0), (0, 3 - dimension))) + shift
    cells = np.column_stack([np.full(count, corners), np.arange(count * corners).reshape(count, corners)])
    mesh = pyvista.PolyData(points, **{("verts", "lines", "faces")[corners - 1]: cells.ravel()})
    # Shading shows the shape of a plain surface, but would falsify the colours of values.
    shaded = corners == 3 and dimension == 3 and layer.values is None
    options |= {
        **({"color": layer.color} if layer.values is None else {"scalars": layer.values.ravel()}),
        **({"ambient": 0.72, "diffuse": 0.34} if shaded else {"lighting": False}),
        "opacity": layer.opacity,
        "line_width": POINT * layer.width,
        "point_size": POINT * layer.width,
        "show_scalar_bar": False,
        "reset_camera": False,
        "render": False,
    }
    actor = plotter.add_mesh(mesh, render_points_as_spheres=corners == 1, **options)
    if corners == 2 and layer.width > 1:
        # Dots round the joints of thick lines.
        plotter.add_points(points, render_points_as_spheres=True, **options)
    return actor


def _add_axes(plotter: Rendering, view: _View) -> None:
    """Add a ruler for each coordinate: below the domain, and for the last one on its left.

    `show_bounds` would put its ticks at odd values, turn and stretch its labels, and drop the subscripts.
    """
    for axis, ticks in enumerate(view.ticks):
        if len(ticks) < 2:  # The domain is flat in this direction.
            continue
        # In 3D the second ruler starts where the first one ends.
        corner = view.box[[int(view.solid and axis == 1), 0, 0], range(3)]
        points = corner + np.outer(list(ticks) - corner[axis], np.eye(3)[axis])
        # A ruler has its ticks on its right, so the upright one runs downwards.
        forward = -1 if axis == len(view.ticks) - 1 else 1
        right, up = forward * view.page[:, axis] / np.linalg.norm(view.page[:, axis])
        outward = view.em * np.array([up, -right]) @ view.page
        # In 3D two rulers would meet at a corner, so each keeps its distance within the floor's plane.
        on_floor = view.solid and forward == 1
        points += view.em * np.cross(np.eye(3)[axis], [0, 0, 1]) if on_floor else 0.5 * outward
        ends = points[::forward][[0, -1]]
        ruler = plotter.add_ruler(
            *ends, number_labels=len(ticks), show_labels=False, title="", tick_length=EM // 3
        )
        ruler.GetProperty().SetLineWidth(2)
        depth = abs(up) * _widest(ticks) + abs(right)  # of the labels, in the outward direction
        for point, label in zip(points, ticks.values(), strict=True):
            _add_label(plotter, label, point + (0.6 + depth / 2) * outward)
        _add_label(plotter, AXES[axis], points.mean(axis=0) + (1.7 + depth) * outward)


def _add_domain(plotter: Rendering, panel: Panel, view: _View) -> Any:
    """Fill the active subplot with a panel, and return the mapper of its values, if it has any."""
    mapper = None
    for index, layer in enumerate(panel.layers):
        # In 2D each layer lies above the last. In 3D lines lie just before surfaces, and veils just behind.
        lift = -0.03 if layer.opacity < 1 else 0 if layer.corners == 3 else 0.17 if layer.label else 0.1
        shift = (lift if view.solid else index) * view.em * view.towards
        actor = _add_layer(plotter, layer, shift, cmap="viridis", clim=value_range(panel.layers))
        mapper = mapper if layer.values is None else actor.mapper
    for point, name in panel.marks:
        _add_label(plotter, name, point)
    _add_axes(plotter, view)
    view.aim(plotter)
    return mapper


def _add_color_bar(plotter: Rendering, quantity: str, mapper: Any, view: _View) -> None:
    """Fill the active subplot with a colour bar as high as the domain."""
    width = plotter.renderer.GetSize()[0] / EM
    bottom = view.left_and_below[1] / view.size[1]
    height = view.frame[1] / view.size[1]
    # VTK's own labels would be at odd values, so the ticks are annotations.
    mapper.lookup_table.annotations = view.bar_ticks(mapper.scalar_range)
    place = {"position_x": 0.6 / width, "position_y": bottom, "width": 1.2 / width, "height": height}
    bar = plotter.add_scalar_bar(
        quantity, mapper=mapper, n_labels=0, vertical=True, label_font_size=EM, **place
    )
    bar.SetTitle("")
    bar.SetBarRatio(1)
    bar.SetTextPositionToPrecedeScalarBar()
    _set_font(bar.GetAnnotationTextProperty())
    _add_text(plotter, quantity, (1 - 1.2 / width, bottom + height / 2), angle=90)


def _labelled(panel: Panel) -> list[Layer]:
    """Return one layer for each entry of the panel's legend."""
    return list({layer.label: layer for layer in panel.layers if layer.label}.values())


def _add_legend(plotter: Rendering, layers: list[Layer]) -> None:
    """Put a legend of these layers in the middle of the active subplot."""
    width = text_width("\n".join(layer.label for layer in layers)) + 3
    size = EM * np.array([width, LINE * len(layers)]) / plotter.renderer.GetSize()
    # PyVista gives a text the colour of its symbol. Pale ones could not be read, so only symbols get theirs.
    entries = [(layer.label, "black", ("circle", "line", "rectangle")[layer.corners - 1]) for layer in layers]
    legend = plotter.add_legend(entries, size=tuple(size), loc="center")
    # PyVista misplaces a legend that is not square.
    legend.SetPosition(*(1 - size) / 2)
    _set_font(legend.GetEntryTextProperty())
    legend.ScalarVisibilityOn()
    for index, layer in enumerate(layers):
        symbol = pyvista.wrap(legend.GetEntrySymbol(index))
        symbol.point_data["color"] = np.tile(
            np.uint8(pyvista.Color(layer.color).int_rgb), (symbol.n_points, 1)
        )


def _add_bars(plotter: Rendering, bars: Bars) -> None:
    """Fill the active subplot with Matplotlib's chart of actuators."""
    figure = Picture(4, 3, dpi=72 * POINT)
    figure.set_layout_engine("constrained", w_pad=0.15, h_pad=0.05)
    draw_panel(figure.add_subplot(), bars)
    figure.legend_below(columns=2)
    plotter.add_chart(pyvista.ChartMPL(figure, redraw_on_render=False))


def _add_field(plotter: Rendering, panel: Panel, view: _View, row: int, column: int, named: bool) -> None:
    """Fill the active subplot, at `row` and `column`, with a panel, and add its colour bar and legend.

    If `named`, a panel without a colour bar shows its quantity in that place.
    """
    mapper = _add_domain(plotter, panel, view)
    plotter.subplot(row, column + 1)
    if mapper is not None:
        _add_color_bar(plotter, panel.quantity, mapper, view)
    elif named:
        _add_text(plotter, panel.quantity, (0.45, 0.58), angle=90)
    if layers := _labelled(panel):
        plotter.subplot(row + 1, column)
        _add_legend(plotter, layers)


def _plotter(widths: list[float], heights: list[float], groups: list[Any], off_screen: bool) -> Rendering:
    """Return a plotter with columns and rows of these sizes. Each of `groups` is joined into one subplot."""
    has_screen = sys.platform != "linux" or os.environ.get("DISPLAY")
    # VTK warns of each kind of window that it tries in vain before it finds one that works.
    warns = vtkObject.GetGlobalWarningDisplay()
    vtkObject.GlobalWarningDisplayOff()
    try:
        return Rendering(
            off_screen=True if off_screen or not has_screen else None,
            shape=(len(heights), len(widths)),
            row_weights=heights,
            col_weights=widths,
            groups=groups,
            window_size=[round(EM * sum(widths)), round(EM * sum(heights))],
            border=False,
            theme=pyvista.themes.DocumentTheme(),
        )
    finally:
        vtkObject.SetGlobalWarningDisplay(warns)


def render(panels: list[Panel | Bars], title: str, off_screen: bool) -> Rendering:
    """Return a plotter with the title above a grid of panels. The first panel's subplot is the active one.

    A panel takes two rows and two columns: the domain, its colour bar on the right, and its legend below.
    """
    # Sections are cut once, here.
    panels = [replace(each, layers=each.visible()) if isinstance(each, Panel) else each for each in panels]
    fields = [panel for panel in panels if isinstance(panel, Panel)]
    view = _View(fields[0].box, room=(38, 28) if len(panels) == 1 else (33, 17))
    columns = 1 if view.wide else len(panels) if len(panels) < 4 else 2
    rows = math.ceil(len(panels) / columns)

    ranges = [ends for panel in fields if (ends := value_range(panel.layers))]
    bar_width = max((_widest(view.bar_ticks(ends)) + 5 for ends in ranges), default=1.5)
    domain_width = max(view.size[0], (text_width(title) + 2) / columns - bar_width)
    title_height = LINE * len(title.splitlines()) + 0.8
    legend_height = LINE * max(len(_labelled(panel)) for panel in fields) + 0.6
    if len(fields) < len(panels):
        # A chart of actuators needs some height, also beside a flat domain.
        legend_height = max(legend_height, 20 - view.size[1])

    places = [(1 + 2 * (index // columns), 2 * (index % columns)) for index in range(len(panels))]
    # The title spans all columns, a legend both of its panel's, and a chart of actuators all four subplots.
    groups = [
        ([row if isinstance(panel, Bars) else row + 1, row + 1], [column, column + 1])
        for panel, (row, column) in zip(panels, places, strict=True)
    ]
    heights = [title_height, *[view.size[1], legend_height] * rows]
    plotter = _plotter([domain_width, bar_width] * columns, heights, [(0, slice(None)), *groups], off_screen)

    _add_text(plotter, title, (0.5, 0.48))
    for panel, place in zip(panels, places, strict=True):
        plotter.subplot(*place)
        if isinstance(panel, Bars):
            _add_bars(plotter, panel)
        else:
            _add_field(plotter, panel, view, *place, named=len(panels) > 1)
    plotter.subplot(*places[0])
    return plotter
