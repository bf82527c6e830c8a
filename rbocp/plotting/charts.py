"""Charts of how a model was built and how good it is."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from rbocp.errors import RbocpError
from rbocp.plotting.availability import require
from rbocp.plotting.output import Destination, check_destination, saved
from rbocp.plotting.scene import BLACK, BLUE, GREY, RED

if TYPE_CHECKING:
    from rbocp.model.reduced_model import ReducedModel
    from rbocp.offline.validation import Validation
    from rbocp.parameters.box import Range


def _is_model(thing: Any) -> bool:
    from rbocp.model.reduced_model import ReducedModel

    return isinstance(thing, ReducedModel)


def _is_validation(thing: Any) -> bool:
    # Importing the class would load DOLFINx.
    return hasattr(thing, "relative_error") and hasattr(thing, "effectivity")


def _figure(path: Destination, *size: float) -> Any:
    check_destination(path)
    require("matplotlib")
    from rbocp.plotting.drawing import Picture

    return Picture(*size)


def _against_iterations(figure: Any, iterations: np.ndarray, label: str) -> Any:
    from matplotlib.ticker import MaxNLocator

    axes = figure.add_subplot(xlabel="iteration", ylabel=label, yscale="log")
    margin = max(0.5, 0.03 * np.ptp(iterations))
    axes.set_xlim(iterations.min() - margin, iterations.max() + margin)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    axes.grid(alpha=0.25)
    return axes


def _positive(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values) & (values > 0), values, np.nan)


def _draw_bound(axes: Any, x: np.ndarray, y: np.ndarray, proven: np.ndarray, labels: tuple[str, str]) -> None:
    """Filled markers where y is a bound, open ones where not, and arrows at the edges for ∞ and 0."""
    shown = np.isfinite(_positive(y))
    axes.plot(x, _positive(y), color=RED, lw=1)
    for chosen, face, label in zip((proven & shown, ~proven & shown), (RED, "white"), labels, strict=True):
        if chosen.any():
            axes.plot(x[chosen], y[chosen], "s", color=RED, mfc=face, ms=4.5, label=label)
    for chosen, edge, marker, label in (
        (~np.isfinite(y), 1, "^", "no finite bound"),
        (y == 0, 0, "v", "zero"),
    ):
        if chosen.any():
            place = {"transform": axes.get_xaxis_transform(), "clip_on": False}
            axes.plot(x[chosen], np.full(chosen.sum(), edge), marker, color=RED, label=label, **place)
    if not shown.any():
        axes.update_datalim([(x[0], 0.1), (x[0], 10)])


def convergence(result: ReducedModel | Validation, path: Destination = None) -> Any:
    """A model's bound on the training set, or a validation's largest error and bound, against iterations."""
    source: Any = result
    if not _is_model(source) and not _is_validation(source):
        raise RbocpError(f"expected a reduced model or the result of validate, got {result!r:.80}")
    figure, label = _figure(path), r"relative control error  $\|u - u_N\|\,/\,\|u\|$"
    if _is_model(source):
        x = np.arange(1, source.iterations + 1)
        axes = _against_iterations(figure, x, label)
        bounds, complete = np.array([(entry.bound, entry.complete) for entry in source.history]).T
        labels = "bound on the whole training set", "largest bound found by a partial search"
        _draw_bound(axes, x, bounds, complete > 0, labels)
    else:
        order = np.argsort(source.iterations)
        x = source.iterations[order]
        axes = _against_iterations(figure, x, label)
        if source.bound == "paper":
            with np.errstate(divide="ignore", invalid="ignore"):
                ratios = np.where(
                    source.control_upper == 0, 0, 2 * source.control_upper / source.control_norm
                )
            bounds, name = ratios.max(axis=1)[order], r"$2\Delta_u\,/\,\|u_N\|$"
            _draw_bound(axes, x, bounds, bounds <= 1, (f"largest bound {name}", f"{name} > 1: no bound"))
        else:
            bounds = source.relative_bound.max(axis=1)[order]
            _draw_bound(axes, x, bounds, np.ones(len(x), bool), (f"largest bound ({source.bound})", ""))
        errors = _positive(source.relative_error.max(axis=1))[order]
        axes.plot(x, errors, "o-", color=BLUE, lw=1, ms=4.5, label="largest error")
        axes.set_title(f"{len(source.samples)} test parameters", fontsize=10)
    axes.legend(fontsize=9)
    return saved(figure, path)


def effectivities(validation: Validation, path: Destination = None) -> Any:
    """The control's upper and lower bounds over its true error: median and range over the test set."""
    if not _is_validation(validation):
        raise RbocpError(f"expected the result of validate, got {validation!r:.80}")
    figure, order = _figure(path), np.argsort(validation.iterations)
    x = validation.iterations[order]
    axes = _against_iterations(figure, x, r"effectivity:  bound$\,/\,\|u - u_N\|$")
    axes.axhline(1, color=BLACK, lw=0.8)
    sides = (validation.control_upper, RED, "s", "upper"), (validation.control_lower, BLUE, "o", "lower")
    for bounds, color, marker, side in sides:
        ratios = np.ma.masked_invalid(bounds / _positive(validation.control_error))[order]
        if ratios.filled(0).any():
            least, median, most = (
                f(ratios, axis=1).filled(np.nan) for f in (np.ma.min, np.ma.median, np.ma.max)
            )
            axes.plot(x, _positive(median), marker + "-", color=color, lw=1, ms=4.5, label=f"{side} bound")
            axes.vlines(x, least, most, color=color, alpha=0.3, lw=4)
    low, high = axes.get_ylim()
    axes.set_ylim(max(low, 1e-6), high)
    _plain_ticks(axes.yaxis, *axes.get_ylim())
    title = f"{validation.bound} certificate: median and range over {len(validation.samples)} test parameters"
    axes.set_title(title, fontsize=10)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize=9)
    return saved(figure, path)


def _plain_ticks(axis: Any, low: float, high: float) -> None:
    """A short logarithmic axis reads better as 0.5, 1, 2 than in powers of ten."""
    from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

    if high < 300 * low:
        linear = MaxNLocator(8, steps=[1, 2, 5, 10])
        subs = (1, 2, 3, 5) if high < 10 * low else (1, 2, 5)
        axis.set_major_locator(linear if high < 4 * low else LogLocator(subs=subs))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_locator(NullLocator())


def _parameter_axis(axes: Any, which: str, side: Range) -> None:
    axis = getattr(axes, f"{which}axis")
    axis.set_label_text(side.name, parse_math=False)
    axes.set(**{f"{which}scale": side.scale})
    if side.low < side.high:
        ends = np.log([side.low, side.high]) if side.scale == "log" else np.array([side.low, side.high])
        ends += np.array([-0.08, 0.08]) * np.ptp(ends)
        axes.set(**{f"{which}lim": np.exp(ends) if side.scale == "log" else ends})
    if side.scale == "log":
        _plain_ticks(axis, side.low, side.high)


def parameters(model: ReducedModel, path: Destination = None) -> Any:
    """The parameters that the greedy chose: numbered in the box if there are two, else per iteration."""
    if not _is_model(model):
        raise RbocpError(f"expected a reduced model, got {model!r:.80}")
    sides = list(model.parameters)
    if not sides or any(entry.mu is None for entry in model.history):
        raise RbocpError("this model has no chosen parameters: it was built by pod, or its problem has none")
    chosen, x = np.array([entry.mu for entry in model.history]), np.arange(1, model.iterations + 1)
    figure = _figure(path, 5.6, 4.4 if len(sides) == 2 else max(3.2, 0.6 + 1.3 * len(sides)))
    if len(sides) == 2:
        axes = figure.add_subplot()
        (a, b), (c, d) = ((side.low, side.high) for side in sides)
        axes.plot([a, b, b, a, a], [c, c, d, d, c], color=GREY, lw=0.8)
        # Early iterations matter most, so they lie on top.
        circle = {"boxstyle": "circle,pad=0.2", "fc": "white", "ec": BLUE}
        for number, mu in zip(x[::-1], chosen[::-1], strict=True):
            text = str(number) if number > 9 else f" {number} "
            axes.text(*mu, text, ha="center", va="center", fontsize=7, bbox=circle)
        for which, side in zip("xy", sides, strict=True):
            _parameter_axis(axes, which, side)
        axes.set_title("chosen parameters, numbered by iteration", fontsize=10)
        return saved(figure, path)
    grid = figure.add_gridspec(len(sides))
    for index, side in enumerate(sides):
        axes = _against_iterations(figure, x, "")
        axes.set_subplotspec(grid[index])
        axes.plot(x, chosen[:, index], "o", color=BLUE, ms=5)
        for end in (side.low, side.high):
            axes.axhline(end, color=GREY, lw=0.8)
        _parameter_axis(axes, "y", side)
        axes.label_outer()
    figure.align_ylabels()
    return saved(figure, path)
