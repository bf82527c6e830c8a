"""Panels drawn with Matplotlib: curves, regions of an interval, and bars."""

import io
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from matplotlib.ticker import MaxNLocator

from rbocp.plotting.scene import BLUE, REGIMES, Bars, Panel, value_range


class Picture(Figure):
    """A figure that pyplot does not hold on to, and that a notebook shows. Its size is in inches."""

    def __init__(self, width: float, height: float, dpi: float = 200) -> None:
        super().__init__((width, height), dpi, layout="constrained")
        FigureCanvasAgg(self)

    def legend_below(self, columns: int = 3) -> None:
        """Give all axes one legend, with each label once, in a strip of its own at the bottom."""
        handles = {
            handle.get_label(): handle for axes in self.axes for handle in axes.get_legend_handles_labels()[0]
        }
        if handles:
            self.legend(
                handles=list(handles.values()),
                loc="outside lower center",
                ncols=columns,
                frameon=False,
                fontsize=9,
                columnspacing=1.2,
                handletextpad=0.5,
            )

    def png(self) -> bytes:
        """Return the figure as the contents of a PNG file."""
        file = io.BytesIO()
        self.savefig(file, format="png", dpi="figure")
        return file.getvalue()

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        return self.png(), {"width": round(100 * self.get_figwidth())}


def text_width(text: str) -> float:
    """Return the width of a text's longest line, as a multiple of the font's size."""
    font = FontProperties()
    sizes = [text_to_path.get_text_width_height_descent(line, font, False) for line in text.split("\n")]
    return max(width for width, _, _ in sizes) / font.get_size()


def _draw_bars(axes: Any, bars: Bars) -> None:
    """Draw one bar per actuator, coloured by its regime, and the bounds."""
    values = bars.part.values
    axes.use_sticky_edges = False
    for code, (label, color) in REGIMES.items():
        places = np.flatnonzero(bars.part.active_set == code)
        if len(places):
            axes.bar(places, values[places], 0.6, color=color, label=label, ec="black", lw=0.5)
            # A bar of height zero would not show its colour.
            flat = places[values[places] == 0]
            axes.hlines(np.zeros(len(flat)), flat - 0.3, flat + 0.3, color=color, lw=4, zorder=3)
    # A distant bound would flatten the bars.
    near = np.abs(bars.part.bounds) <= 4 * (np.abs(values).max() or 1.0)
    if near.any():
        at = np.nonzero(near)[1]
        axes.hlines(bars.part.bounds[near], at - 0.45, at + 0.45, "black", "--", label="bounds", lw=1)
    axes.axhline(0, color="black", lw=0.6)
    axes.set(xlabel="actuator", ylabel=bars.quantity, xlim=(-0.6, len(values) - 0.4))
    axes.xaxis.set_major_locator(MaxNLocator(16, integer=True, min_n_ticks=1))


def _draw_curves(axes: Any, panel: Panel) -> None:
    """Draw values on an interval as curves, values at points as stems, and bare points as dotted lines."""
    for layer in panel.visible():
        x = layer.points[:, :, 0]
        style: dict[str, Any] = {"color": layer.color if layer.label else BLUE, "label": layer.label}
        if layer.values is None:
            axes.vlines(x[:, 0], 0, 1, ls=":", lw=1.2, transform=axes.get_xaxis_transform(), **style)
        elif layer.corners == 1:
            axes.plot(x[:, 0], layer.values[:, 0], "o", **style)
            axes.vlines(x[:, 0], 0, layer.values[:, 0], style["color"], lw=2)
            axes.axhline(0, color="black", lw=0.6)
        else:
            segments = list(np.dstack([x, layer.values]))
            axes.add_collection(LineCollection(segments, lw=2, capstyle="round", **style))
    axes.autoscale_view()
    axes.set(
        xlabel="x", ylabel=panel.quantity, xlim=panel.box[:, 0] + np.ptp(panel.box) * np.array([-0.02, 0.02])
    )
    axes.grid(alpha=0.25)


def _draw_regions(axes: Any, panel: Panel) -> None:
    """Draw regions of an interval, one row each."""
    layers = panel.visible()
    for row, layer in enumerate(layers):
        x = layer.points[:, :, 0]
        axes.hlines(row, *panel.box[:, 0], color="black", lw=0.5)
        if layer.corners == 1:
            axes.plot(x[:, 0], np.full(len(x), row), "o", color=layer.color, ms=8)
        else:
            spans = np.column_stack([x.min(axis=1), np.ptp(x, axis=1)])
            axes.broken_barh(spans, (row - 0.2, 0.4), color=layer.color, lw=0.5, zorder=3)
    for point, name in panel.marks:
        axes.text(point[0], 0, name, ha="center", va="center", zorder=4)
    axes.set_yticks(range(len(layers)), [layer.label for layer in layers])
    axes.set(xlabel="x", ylim=(len(layers) - 0.4, -0.6))


def draw_panel(axes: Any, panel: Panel | Bars) -> None:
    """Draw bars, or a panel in 1D."""
    if isinstance(panel, Bars):
        _draw_bars(axes, panel)
    elif value_range(panel.layers):
        _draw_curves(axes, panel)
    else:
        _draw_regions(axes, panel)


def figure_of(panels: list[Panel | Bars], title: str) -> Picture:
    """Return a figure with the panels below one another. It grows to hold a title of any size."""
    height = 0.6 + 3.0 * len(panels) if panels[0].quantity else 2.2
    # The title has 10 points of type, an inch has 72, and labels push the title off the middle.
    figure = Picture(max(5.6, text_width(title) * 10 / 72 + 1.8), height + title.count("\n") * 12 / 72)
    for axes, panel in zip(figure.subplots(len(panels), squeeze=False).flat, panels, strict=True):
        draw_panel(axes, panel)
    figure.axes[0].set_title(title, fontsize=10, parse_math=False)
    figure.legend_below()
    return figure
