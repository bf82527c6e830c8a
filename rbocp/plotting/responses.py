"""The cost or an output over one or two parameters, with its certified band."""

import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rbocp.certificates.registry import bound_named
from rbocp.discrete.outputs import interval_columns
from rbocp.errors import RbocpError
from rbocp.model.reduced_model import ReducedModel, contents_of
from rbocp.parameters.box import Box, Range
from rbocp.plotting.charts import new_figure, parameter_axis
from rbocp.plotting.output import Destination, saved
from rbocp.plotting.scene import BLUE, RED

# The values of each parameter, by the number of parameters that vary.
POINTS = {1: 101, 2: 25}


class _Response(NamedTuple):
    """A quantity on a grid. The last three arrays have an axis for each parameter."""

    name: str
    sides: list[Range]
    grid: list[np.ndarray]  # the values of each parameter
    values: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def _varying(box: Box, over: Any) -> list[Range]:
    """Return the one or two parameters that a user has named, or by default all that can vary."""
    sides = {side.name: side for side in box if side.low < side.high}
    names = list(sides) if over is None else list(over) if isinstance(over, list | tuple) else [over]
    known = all(isinstance(name, str) and name in sides for name in names)
    if not known or len(names) not in POINTS or len(set(names)) < len(names):
        raise RbocpError(f"`over` names one or two parameters that vary, got {over!r}; the problem has {box}")
    return [sides[name] for name in names]


def _label(name: str, letters: int = 40) -> dict[str, Any]:
    """Return the arguments for a label that shows a user's text as it is."""
    return {"label": textwrap.fill(name, letters), "parse_math": False}


def _draw_curve(figure: Any, found: _Response, bound: str) -> None:
    """Draw the values with their band, and below them the band alone, which is often too thin to be seen."""
    above, below = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    x = found.grid[0]
    lower, upper = np.ma.masked_invalid([found.lower, found.upper])
    above.plot(x, found.values, color=BLUE, lw=1.2, label="reduced model")
    above.fill_between(x, lower, upper, color=RED, alpha=0.3, lw=0, label=f"certified band ({bound})")
    below.axhline(0, color=BLUE, lw=1.2)
    below.fill_between(x, lower - found.values, upper - found.values, color=RED, alpha=0.3, lw=0)
    unbounded = np.isinf(found.upper - found.lower)
    if unbounded.any():
        on_edge = {"transform": below.get_xaxis_transform(), "clip_on": False}
        below.plot(x[unbounded], np.ones(unbounded.sum()), "^", color=RED, label="no finite bound", **on_edge)
    above.yaxis.set_label_text(**_label(found.name, 30))
    below.set_ylabel("band − value")
    parameter_axis(below.xaxis, found.sides[0], 50)
    for axes in (above, below):
        axes.grid(alpha=0.25)
    figure.legend_below()


def _draw_maps(figure: Any, found: _Response, bound: str) -> None:
    """Draw the values as contours, and beside them the band's width."""
    from matplotlib.colors import LogNorm

    left, right = figure.subplots(1, 2, sharex=True, sharey=True)
    values = np.ma.masked_invalid(found.values.T)
    if values.count():
        contours = left.contourf(*found.grid, values, levels=12)
        figure.colorbar(contours, location="top").set_label(**_label(found.name))
    widths = np.ma.masked_invalid((found.upper - found.lower).T)
    scale = LogNorm() if widths.count() and widths.min() > 0 else None
    cells = right.pcolormesh(*found.grid, widths, shading="gouraud", cmap="magma_r", norm=scale)
    figure.colorbar(cells, location="top").set_label(f"width of the certified band ({bound})")
    for axes in (left, right):
        parameter_axis(axes.xaxis, found.sides[0], 35)
    parameter_axis(left.yaxis, found.sides[1], 35)
    first, second = found.sides
    left.set(xlim=(first.low, first.high), ylim=(second.low, second.high))


def response(
    model: ReducedModel,
    quantity: str = "cost",
    path: Destination = None,
    *,
    over: str | Sequence[str] | None = None,
    mu: Any = None,
    bound: str = "residual",
) -> Any:
    """Draw the cost or an output over one or two parameters, with its certified band.

    Over one parameter it is a curve in its band, with the band magnified below. Over two it is a map, beside
    one of the band's width. The band holds the full problem's value at the points that are drawn, which are
    101, or 25 × 25.

    Parameters
    ----------
    model : ReducedModel
        The model, as from ``greedy`` or ``load``.
    quantity : str, default "cost"
        "cost", or the name of an output.
    path : str or os.PathLike, optional
        A PNG file, which rank 0 writes. By default nothing is saved.
    over : str or sequence of str, optional
        The one or two parameters that vary. It is needed if the problem has more than two.
    mu : mapping, sequence or float, optional
        The values of the other parameters. A mapping need not name all. The default is the reference.
    bound : str, default "residual"
        The certificate, as for ``ReducedModel.certify``. "tight" gives a far narrower band.

    Returns
    -------
    matplotlib.figure.Figure
        The chart, which a notebook shows.

    Raises
    ------
    RbocpError
        If ``model`` is no model, a name is unknown, ``mu`` is invalid,
        ``path`` is no PNG file that can be written, or Matplotlib is missing.

    Examples
    --------
    >>> import rbocp
    >>> problem = rbocp.problems.thermal_block.problem(n=8)
    >>> figure = rbocp.plotting.response(rbocp.greedy(problem, [0.5, 3.0]), "cost", "cost.png")
    >>> figure.axes[0].get_ylabel(), figure.axes[1].get_xlabel()
    ('cost', 'conductivity')
    """
    if not isinstance(model, ReducedModel):
        raise RbocpError(f"expected a reduced model, as from greedy or load; got {model!r:.80}")
    known = ("cost", *contents_of(model).operators.outputs.names)
    if not isinstance(quantity, str) or quantity not in known:
        raise RbocpError(f"unknown quantity {quantity!r}; choose from {', '.join(known)}")
    bound_named(bound)
    box = model.parameters
    sides = _varying(box, over)
    fixed = box.reference if mu is None else box.value({**box.reference, **mu} if hasattr(mu, "keys") else mu)
    figure = new_figure(path, 4.4, width=5.6 if len(sides) == 1 else 8.0)

    grid = [side.from_unit(np.linspace(0, 1, POINTS[len(sides)])) for side in sides]
    points = np.meshgrid(*grid, indexing="ij")
    varying = {side.name: values.ravel() for side, values in zip(sides, points, strict=True)}
    columns = model.sweep({**fixed, **varying}, bound=bound).columns()
    arrays = (columns[name].reshape(points[0].shape) for name in (quantity, *interval_columns(quantity)))
    (_draw_curve if len(sides) == 1 else _draw_maps)(figure, _Response(quantity, sides, grid, *arrays), bound)
    if others := [f"{name} = {value:.4g}" for name, value in fixed.items() if name not in varying]:
        figure.suptitle(textwrap.fill(", ".join(others), 70), fontsize=9, parse_math=False)
    return saved(figure, path)
