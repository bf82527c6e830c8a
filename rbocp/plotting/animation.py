"""The explorer's Matplotlib figure, which is drawn again at each move of a slider.

The explorer must work without VTK and OpenGL, so controls in 2D and 3D are shown here as flat views.
"""

import io
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, TriMesh
from matplotlib.colors import to_rgba
from matplotlib.tri import Triangulation

from rbocp.plotting.drawing import Picture, draw_panel
from rbocp.plotting.scene import AXES, RIGHT, UP, VIEW, Bars, Layer, Panel, bounding_box, value_range


def _colors(layer: Layer, scale: ScalarMappable) -> np.ndarray:
    """Return the layer's colours as [simplex, corner, RGBA]."""
    plain = np.broadcast_to(to_rgba(layer.color), (*layer.points.shape[:2], 4))
    return plain if layer.values is None else scale.to_rgba(layer.values)


def _draw_triangles(axes: Any, points: np.ndarray, colors: np.ndarray) -> None:
    """Draw triangles in the order given, shaded from corner to corner."""
    x, y = points.reshape(-1, 2).T
    triangles = Triangulation(x, y, np.arange(len(x)).reshape(-1, 3))
    axes.add_collection(TriMesh(triangles, facecolors=colors.reshape(-1, 4)), autolim=False)


def _draw_plane(axes: Any, panel: Panel, coordinates: list[int], scale: ScalarMappable) -> None:
    """Draw a panel that lies in a plane, against two of its coordinates."""
    for layer in panel.visible():
        points = layer.points[:, :, coordinates]
        style: dict[str, Any] = {"label": layer.label, "clip_on": False}
        if layer.corners == 3:
            _draw_triangles(axes, points, _colors(layer, scale))
        elif layer.corners == 2:
            style |= {"colors": _colors(layer, scale).mean(axis=1), "lw": layer.width, "capstyle": "round"}
            axes.add_collection(LineCollection(list(points), **style), autolim=False)
        else:
            axes.plot(*points[:, 0].T, "o", color=layer.color, ms=layer.width, **style)
    sides = panel.box.T[coordinates]
    xlim, ylim = sides + np.ptp(sides, axis=1).max() * np.array([-0.02, 0.02])
    axes.set(xlim=xlim, ylim=ylim, xlabel=AXES[coordinates[0]], ylabel=AXES[coordinates[1]], aspect="equal")


def _draw_surface(axes: Any, panel: Panel, scale: ScalarMappable) -> None:
    """Draw surfaces in 3D from back to front. Matplotlib's 3D axes cannot shade within a triangle."""
    page = np.array([RIGHT, UP]).T
    solid = [layer for layer in panel.visible() if layer.opacity == 1]
    # Segments are moved forward by this much, so that the triangles beside them do not cover them.
    lift = max(np.ptp(layer.points @ VIEW, axis=1).max() for layer in solid if layer.values is not None) / 2
    drawn = []
    for layer in solid:
        points = layer.points @ page
        depths = layer.points.mean(axis=1) @ VIEW
        if layer.corners == 2:
            points = _ribbons(points, 0.002 * np.ptp(panel.box, axis=0).max() * layer.width)
            depths = depths.repeat(2) + lift
            axes.plot([], color=layer.color, label=layer.label)
        drawn.append((points, _colors(replace(layer, points=points), scale), depths))
    points, colors, depths = map(np.concatenate, zip(*drawn, strict=True))
    order = depths.argsort()
    _draw_triangles(axes, points[order], colors[order])
    xlim, ylim = bounding_box(points).T
    axes.set(xlim=xlim, ylim=ylim, aspect="equal", frame_on=False, xticks=[], yticks=[])
    arrow = {"arrowstyle": "<-", "shrinkA": 0, "shrinkB": 0}
    for name, tip in zip(AXES, 44 * page, strict=True):
        axes.annotate(name, (-0.25, 0.1), tip, "axes fraction", "offset points", arrow, ha="center")


def _ribbons(segments: np.ndarray, half_width: float) -> np.ndarray:
    """Return two thin triangles for each segment in the plane, so that surfaces can hide it."""
    normals = np.diff(segments, axis=1)[:, :, ::-1] * [1, -1]
    normals *= half_width / np.linalg.norm(normals, axis=2, keepdims=True).clip(1e-300)
    rectangles = np.hstack([segments + normals, segments - normals])
    return rectangles[:, [[0, 1, 2], [1, 2, 3]]].reshape(-1, 3, 2)


def _draw_field(row: list[Any], panel: Panel, scale: ScalarMappable) -> None:
    """Draw a panel in 2D or 3D on a row of axes: three for slices, and else one."""
    slices = [
        [layer.section(*plane) for layer in panel.layers if layer.sliced]
        for plane in enumerate(panel.through)
    ]
    scale.set_clim(value_range([layer for cut in slices for layer in cut] or panel.layers) or (0, 1))
    for axis, layers in enumerate(slices):
        _draw_plane(row[axis], replace(panel, layers=layers), sorted({0, 1, 2} - {axis}), scale)
        row[axis].set_title(f"{AXES[axis]} = {panel.through[axis]:.3g}", y=1, fontsize=10)
    if panel.dimension == 2:
        _draw_plane(row[0], panel, [0, 1], scale)
    elif not slices:
        _draw_surface(row[0], panel, scale)


def _height(panel: Panel | Bars) -> float:
    """Return the height in inches of a panel's row, with its labels."""
    if isinstance(panel, Bars) or panel.dimension == 1:
        return 3.2
    if panel.dimension == 3:
        return 2.25 if panel.through else 3.5
    width, height = np.ptp(panel.box, axis=0)
    return 0.7 + np.clip(5.3 * height / width, 1.5, 3.2)


class Animation:
    """One row per panel. Axes and layout are made once, for the first panels, since that takes most time."""

    def __init__(self) -> None:
        self.figure: Any = Picture(7.4, 1, dpi=100)
        self._rows: list[tuple[Any, ScalarMappable]] = []  # each panel's axes, and its colour bar's scale

    def _lay_out(self, panels: list[Panel | Bars]) -> None:
        """Make the axes and colour bars, and fix them where Matplotlib puts them for these panels."""
        heights = [_height(panel) for panel in panels]
        self.figure.set_figheight(sum(heights) + 0.5)
        # Later frames may need a longer legend and longer labels, so those get room in advance.
        legend = 0.5 / self.figure.get_figheight()
        self.figure.set_layout_engine("constrained", rect=(0.03, legend, 0.93, 1 - legend), h_pad=0.1)
        grid = self.figure.add_gridspec(len(panels), height_ratios=heights)
        for index, panel in enumerate(panels):
            columns = 3 if isinstance(panel, Panel) and panel.through else 1
            row = grid[index].subgridspec(1, columns).subplots(squeeze=False)[0]
            scale = ScalarMappable(cmap="viridis")
            if isinstance(panel, Panel) and panel.dimension > 1:
                self.figure.colorbar(scale, ax=row, label=panel.quantity, pad=0.03, aspect=6 * heights[index])
            self._rows.append((row, scale))
        self._draw(panels)
        self.figure.draw_without_rendering()
        self.figure.set_layout_engine("none")

    def _draw(self, panels: list[Panel | Bars]) -> None:
        """Replace what the axes show by these panels."""
        for (row, scale), panel in zip(self._rows, panels, strict=True):
            for axes in row:
                for artist in [*axes.collections, *axes.lines, *axes.patches, *axes.texts]:
                    artist.remove()
                axes.containers.clear()
                axes.relim()
            if isinstance(panel, Panel) and panel.dimension > 1:
                _draw_field(row, panel, scale)
            else:
                draw_panel(row[0], panel)

    def frame(self, panels: list[Panel | Bars]) -> bytes:
        """Return a PNG of these panels, which must be of the same controls as the first."""
        if not self._rows:
            self._lay_out(panels)
        self._draw(panels)
        self.figure.legends.clear()
        self.figure.legend_below()
        file = io.BytesIO()
        self.figure.canvas.print_png(file, pil_kwargs={"compress_level": 1})
        return file.getvalue()
