"""What a picture shows, apart from the library that draws it."""

import textwrap
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from rbocp.control.channel import VectorPart
from rbocp.control.mesh import simplex_volumes
from rbocp.plotting.simplices import section

# After the palette of Okabe and Ito, which readers with colour blindness can tell apart.
BLUE = "#0072b2"
SKY = "#8ecdf0"
ORANGE = "#f0b040"
RED = "#d55e00"
PALE = "#e9e9e9"
# The boundary of the active set, in a colour that viridis does not have.
BORDER = "#e8112d"
# The label and the colour of each code in an active set.
REGIMES = {
    0: ("inactive", "#bdbdbd"),
    -1: ("at the lower bound", BLUE),
    1: ("at the upper bound", ORANGE),
    2: ("zero by sparsity", "#009e73"),
}
AXES = ("x₁", "x₂", "x₃")
# Towards the viewer of a 3D picture, and to the right and up on its page.
VIEW = np.array([0.52, -0.74, 0.43]) / np.linalg.norm([0.52, -0.74, 0.43])
RIGHT = np.cross([0, 0, 1], VIEW) / np.linalg.norm(VIEW[:2])
UP = np.cross(VIEW, RIGHT)


@dataclass(frozen=True)
class Layer:
    """Simplices [simplex, corner, coordinate], in one colour or coloured by `values` [simplex, corner]."""

    points: np.ndarray
    values: np.ndarray | None = None
    color: str = "black"
    label: str = ""  # in the legend
    width: float = 1.0  # of segments and points, in points of type
    opacity: float = 1.0
    sliced: bool = False  # whether a 3D picture shows only its sections

    @property
    def corners(self) -> int:
        """The number of corners of a simplex: 1 for points, 2 for segments, and so on."""
        return self.points.shape[1]

    def section(self, axis: int, position: float) -> Self:
        """Return the layer's cut with the plane on which coordinate `axis` equals `position`."""
        columns = self.points if self.values is None else np.dstack([self.points, self.values])
        cut = section(columns, axis, position)
        cut = cut[simplex_volumes(cut[:, :, :3]) > 0]
        values = None if self.values is None else cut[:, :, 3]
        return replace(self, points=cut[:, :, :3], values=values, sliced=False)


@dataclass(frozen=True)
class Panel:
    """Layers on the physical domain, from the bottom up."""

    quantity: str
    layers: list[Layer]
    box: np.ndarray  # [lower or upper, coordinate]
    through: tuple[float, ...] = ()  # where the slices meet, if there are any
    marks: tuple[tuple[np.ndarray, str], ...] = ()  # points, each with a text to write there

    @property
    def dimension(self) -> int:
        """The number of coordinates."""
        return self.box.shape[1]

    def visible(self) -> list[Layer]:
        """Return the layers that are not empty, with sections in place of the sliced ones."""
        parts = (
            [layer.section(*plane) for plane in enumerate(self.through)] if layer.sliced else [layer]
            for layer in self.layers
        )
        return [layer for part in parts for layer in part if len(layer.points)]


class Bars(NamedTuple):
    """The values of actuators."""

    quantity: str
    part: VectorPart


def value_range(layers: list[Layer]) -> tuple[float, float] | None:
    """Return the range of a colour bar for these layers, or None if they have no values."""
    values = np.concatenate([[], *(layer.values.ravel() for layer in layers if layer.values is not None)])
    if not values.size:
        return None
    size = abs(values.max())
    margin = (size / 10 or 1.0) if np.ptp(values) <= 1e-12 * size else 0.0
    return values.min() - margin, values.max() + margin


def caption(mu: Any) -> str:
    """Return the title for a parameter value, in lines that break between parameters where they can."""
    # "\0" stands in for the spaces at which a line must not break.
    entries = [f"{name} = {value:.4g}".replace(" ", "\0") for name, value in mu.items()]
    return textwrap.fill(", ".join(entries), 60, break_on_hyphens=False).replace("\0", " ")


def bounding_box(points: np.ndarray) -> np.ndarray:
    """Return the box [lower or upper, coordinate] around points whose last index is the coordinate."""
    rows = points.reshape(-1, points.shape[-1])
    return np.array([rows.min(axis=0), rows.max(axis=0)])
