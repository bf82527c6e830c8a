"""Charts of how a model was built and how good it is."""

import textwrap
from typing import Any

import numpy as np

from rbocp.certificates.registry import bound_named
from rbocp.errors import RbocpError
from rbocp.model.reduced_model import ReducedModel
from rbocp.model.validation import Validation
from rbocp.parameters.box import Range
from rbocp.plotting.availability import require
from rbocp.plotting.output import Destination, check_destination, saved
from rbocp.plotting.scene import BLUE, RED


def new_figure(path: Destination, height: float = 4.0, width: float = 5.6) -> Any:
    """Return an empty figure, or raise if it could not be drawn or saved."""
    check_destination(path)
    require("matplotlib")
    from rbocp.plotting.drawing import Picture

    return Picture(width, height)


def _against_iterations(axes: Any, iterations: np.ndarray, label: str) -> None:
    """Prepare axes for a quantity with this label, on a logarithmic scale, against whole iterations."""
    margin = max(0.5, 0.03 * np.ptp(iterations))
    xlim = iterations.min() - margin, iterations.max() + margin
    axes.set(xlabel="iteration", xlim=xlim, ylabel=label, yscale="log")
    axes.locator_params("x", nbins=10, integer=True, min_n_ticks=1, steps=[1, 2, 5, 10])
    axes.grid(alpha=0.25)


def _plain_ticks(axis: Any, low: float, high: float) -> None:
    """Label a short logarithmic axis as 0.5, 1, 2, which reads better than powers of ten."""
    from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

    if high < 300 * low:
        logarithmic = LogLocator(subs=(1, 2, 3, 5) if high < 10 * low else (1, 2, 5))
        axis.set_major_locator(MaxNLocator(8, steps=[1, 2, 5, 10]) if high < 4 * low else logarithmic)
        axis.set_major_formatter("{x:g}")
        axis.set_minor_locator(NullLocator())


def _positive(values: np.ndarray) -> np.ndarray:
    """Return the values with NaN, which Matplotlib skips, for those that a logarithmic axis cannot show."""
    return np.where(np.isfinite(values) & (values > 0), values, np.nan)


def _draw_bound(axes: Any, x: np.ndarray, y: np.ndarray, proven: Any, labels: tuple[str, str]) -> None:
    """Draw filled markers where y is `proven`, open ones where not, and arrows at the edges for ∞ and 0.

    The labels are those of the filled and of the open markers.
    """
    shown = np.isfinite(_positive(y))
    axes.plot(x, _positive(y), color=RED, lw=1)
    for chosen, face, label in zip((shown & proven, shown & ~proven), (RED, "white"), labels, strict=True):
        if chosen.any():
            axes.plot(x[chosen], y[chosen], "s", color=RED, mfc=face, ms=4.5, label=label)
    on_edge = {"transform": axes.get_xaxis_transform(), "clip_on": False}
    for chosen, edge, marker, label in (~np.isfinite(y), 1, "^", "no finite bound"), (y == 0, 0, "v", "zero"):
        if chosen.any():
            axes.plot(x[chosen], np.full(chosen.sum(), edge), marker, color=RED, label=label, **on_edge)
    if not shown.any():
        axes.update_datalim([(x[0], 0.1), (x[0], 10)])


def _draw_validation(axes: Any, validation: Validation) -> None:
    """Draw the largest relative bound and the largest relative error on the test set."""
    order = np.argsort(validation.iterations)
    x = validation.iterations[order]
    factor = bound_named(validation.bound).relative_factor
    if factor is None:
        bounds = validation.relative_bound.max(axis=1)[order]
        _draw_bound(axes, x, bounds, np.True_, (f"largest bound ({validation.bound})", ""))
    else:
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = factor * validation.control_upper / validation.control_norm
        bounds = np.where(validation.control_upper == 0, 0, ratios).max(axis=1)[order]
        name = rf"${factor:g}\Delta_u\,/\,\|u_N\|$"
        _draw_bound(axes, x, bounds, bounds <= 1, (f"largest bound {name}", f"{name} > 1: no bound"))
    errors = _positive(validation.relative_error.max(axis=1))[order]
    axes.plot(x, errors, "o-", color=BLUE, lw=1, ms=4.5, label="largest error")
    axes.set_title(f"{len(validation.samples)} test parameters", fontsize=10)


def convergence(result: ReducedModel | Validation, path: Destination = None) -> Any:
    """Draw how the relative error of the control, or its bound, falls from iteration to iteration.

    For a model it is the bound on the training set. An open marker is the largest bound that a partial
    search found, which need not hold on the whole set. For a validation it is the largest error and the
    largest bound on the test set, and an open marker is a value that is too large to be a bound.

    Parameters
    ----------
    result : ReducedModel or Validation
        A model, or the result of ``validate``.
    path : str or os.PathLike, optional
        A PNG file, which rank 0 writes. By default nothing is saved.

    Returns
    -------
    matplotlib.figure.Figure
        The chart, which a notebook shows.

    Raises
    ------
    RbocpError
        If ``result`` is neither a model nor a validation,
        ``path`` is no PNG file that can be written, or Matplotlib is missing.

    Examples
    --------
    >>> import rbocp
    >>> from rbocp import plotting
    >>> from rbocp.problems import thermal_block
    >>> problem = thermal_block.problem(n=8)
    >>> model = rbocp.greedy(problem, problem.parameters.grid(5), tol=1e-2)
    >>> figure = plotting.convergence(model, "convergence.png")
    >>> figure.axes[0].get_xlabel()
    'iteration'
    """
    if not isinstance(result, ReducedModel | Validation):
        raise RbocpError(f"expected a reduced model or the result of validate, got {result!r:.80}")
    figure = new_figure(path)
    axes = figure.add_subplot()
    x = np.arange(1, result.iterations + 1) if isinstance(result, ReducedModel) else result.iterations
    _against_iterations(axes, x, r"relative control error  $\|u - u_N\|\,/\,\|u\|$")
    if isinstance(result, ReducedModel):
        bounds, complete = np.array([(entry.bound, entry.complete) for entry in result.history]).T
        labels = "bound on the whole training set", "largest bound found by a partial search"
        _draw_bound(axes, x, bounds, complete > 0, labels)
    else:
        _draw_validation(axes, result)
    figure.legend_below(columns=2)
    return saved(figure, path)


def effectivities(validation: Validation, path: Destination = None) -> Any:
    """Draw the control's upper and lower bound over its true error, against the iteration.

    A line shows the median over the test set, and a bar the range. The closer to 1, the sharper the bound.

    Parameters
    ----------
    validation : Validation
        The result of ``validate``.
    path : str or os.PathLike, optional
        A PNG file, which rank 0 writes. By default nothing is saved.

    Returns
    -------
    matplotlib.figure.Figure
        The chart, which a notebook shows.

    Raises
    ------
    RbocpError
        If ``validation`` is not the result of ``validate``,
        ``path`` is no PNG file that can be written, or Matplotlib is missing.
    """
    if not isinstance(validation, Validation):
        raise RbocpError(f"expected the result of validate, got {validation!r:.80}")
    figure = new_figure(path)
    axes = figure.add_subplot()
    order = np.argsort(validation.iterations)
    x = validation.iterations[order]
    _against_iterations(axes, x, r"effectivity:  bound$\,/\,\|u - u_N\|$")
    axes.axhline(1, color="black", lw=0.8)
    for bounds, color, line, label in (
        (validation.control_upper, RED, "s-", "upper bound"),
        (validation.control_lower, BLUE, "o-", "lower bound"),
    ):
        ratios = np.ma.masked_invalid(bounds / _positive(validation.control_error))[order]
        if ratios.filled(0).any():
            median = np.ma.median(ratios, axis=1).filled(np.nan)
            axes.plot(x, _positive(median), line, color=color, lw=1, ms=4.5, label=label)
            axes.vlines(x, ratios.min(axis=1), ratios.max(axis=1), color=color, alpha=0.3, lw=4)
    axes.set_ylim(bottom=max(axes.get_ylim()[0], 1e-6))
    _plain_ticks(axes.yaxis, *axes.get_ylim())
    title = f"{validation.bound} certificate: median and range over {len(validation.samples)} test parameters"
    axes.set_title(title, fontsize=10)
    figure.legend_below()
    return saved(figure, path)


def parameter_axis(axis: Any, side: Range, letters: int) -> None:
    """Give an axis a parameter's scale, and its name in lines of so many letters."""
    axis.set_label_text(textwrap.fill(side.name, letters), parse_math=False)
    axis.axes.set(**{f"{axis.axis_name}scale": side.scale, f"{axis.axis_name}margin": 0.08})
    if side.scale == "log":
        _plain_ticks(axis, side.low, side.high)


def _draw_in_box(axes: Any, chosen: np.ndarray, first: Range, second: Range) -> None:
    """Draw the box of two parameters, and in it the chosen points with their numbers."""
    x = [first.low, first.high, first.high, first.low, first.low]
    y = [second.low, second.low, second.high, second.high, second.low]
    axes.plot(x, y, color="grey", lw=0.8)
    circle = {"boxstyle": "circle,pad=0.2", "fc": "white", "ec": BLUE}
    # Early iterations matter most, so they lie on top.
    for number, mu in reversed(list(enumerate(chosen, 1))):
        text = str(number) if number > 9 else f" {number} "
        axes.text(*mu, text, ha="center", va="center", fontsize=7, bbox=circle)
    parameter_axis(axes.xaxis, first, 50)
    parameter_axis(axes.yaxis, second, 40)
    axes.set_title("chosen parameters, numbered by iteration", fontsize=10)


def parameters(model: ReducedModel, path: Destination = None) -> Any:
    """Draw the parameters at which the greedy took its snapshots.

    Two parameters are shown in their box, numbered by iteration. Otherwise each is drawn against the
    iteration.

    Parameters
    ----------
    model : ReducedModel
        A model that ``greedy`` built.
    path : str or os.PathLike, optional
        A PNG file, which rank 0 writes. By default nothing is saved.

    Returns
    -------
    matplotlib.figure.Figure
        The chart, which a notebook shows.

    Raises
    ------
    RbocpError
        If ``model`` is no model, was built by ``pod`` or has no parameters,
        ``path`` is no PNG file that can be written, or Matplotlib is missing.
    """
    if not isinstance(model, ReducedModel):
        raise RbocpError(f"expected a reduced model, got {model!r:.80}")
    sides = list(model.parameters)
    if not sides or any(entry.mu is None for entry in model.history):
        raise RbocpError("this model has no chosen parameters: it was built by pod, or its problem has none")
    chosen = np.array([entry.mu for entry in model.history])
    figure = new_figure(path, 4.4 if len(sides) == 2 else max(3.2, 0.6 + 1.3 * len(sides)))
    if len(sides) == 2:
        _draw_in_box(figure.add_subplot(), chosen, *sides)
        return saved(figure, path)
    x = np.arange(1, model.iterations + 1)
    for axes, side, values in zip(
        figure.subplots(len(sides), squeeze=False).flat, sides, chosen.T, strict=True
    ):
        _against_iterations(axes, x, "")
        axes.plot(x, values, "o", color=BLUE, ms=5)
        for end in (side.low, side.high):
            axes.axhline(end, color="grey", lw=0.8)
        parameter_axis(axes.yaxis, side, 30 if len(sides) == 1 else 15)
        axes.label_outer()
    figure.align_ylabels()
    return saved(figure, path)
