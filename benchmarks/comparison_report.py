"""The comparison's results, as a table and as a figure."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure


class Ours(NamedTuple):
    """rbocp after one iteration: the largest relative control error and bounds over the test set."""

    dimension: int
    error: float
    paper: float
    residual: float


class Theirs(NamedTuple):
    """The baseline after one iteration: the largest relative control errors and bound over the test set."""

    dimension: int  # of the state and control spaces together
    error: float
    feasible: float  # the error of u_s
    bound: float


class Comparison(NamedTuple):
    """The results of both methods on one problem, per iteration."""

    title: str
    claim: int  # how many of our iterations the paper finds equal to the baseline's 30
    ours: list[Ours]
    theirs: list[Theirs]


def iterations_to_reach(values: Sequence[float], level: float) -> int | None:
    """Return the first iteration, from 1, whose value is at most `level`, if there is one."""
    return next((count for count, value in enumerate(values, 1) if value <= level), None)


def table(result: Comparison) -> str:
    """Return both methods side by side as text, and when rbocp reaches the baseline's last values."""
    ours = result.ours
    theirs = result.theirs
    last = theirs[-1]
    heads = ("dimension", "error", "paper", "residual", "dimension", "error", "feasible", "bound")
    lines = [result.title, f"{'':9}{'rbocp':>11}{'':33}{'baseline':>11}"]
    lines.append("iteration" + "".join(f"{head:>11}" for head in heads))
    for index, row in enumerate(theirs):
        cells = [*(ours[index] if index < len(ours) else [""] * 4), *row]
        text = "".join(f"{x:11.1e}" if isinstance(x, float) else f"{x:>11}" for x in cells)
        lines.append(f"{index + 1:9}{text}")
    for what, level, column in (
        ("error", last.error, "error"),
        ("bound", last.bound, "paper"),
        ("bound", last.bound, "residual"),
    ):
        count = iterations_to_reach([getattr(row, column) for row in ours], level)
        lines.append(
            f"The baseline's {what} after {len(theirs)} iterations is {level:.1e}; "
            f"our column '{column}' {f'reaches it after {count}' if count else 'does not reach it'}."
        )
    return "\n".join([*lines, f"The paper claims {result.claim} for the error.", ""])


def figure(results: Sequence[Comparison]) -> Figure:
    """Draw errors and bounds against iterations, with one panel per problem."""
    picture = Figure(figsize=(5 * len(results), 4.6), layout="constrained")
    for axes, result in zip(picture.subplots(1, len(results), squeeze=False)[0], results, strict=True):
        for rows, column, style, colour, label in (
            (result.ours, "error", "o-", "#0072b2", "rbocp: error"),
            (result.ours, "paper", "--", "#0072b2", "rbocp: paper's bound"),
            (result.ours, "residual", ":", "#0072b2", "rbocp: residual bound"),
            (result.theirs, "error", "s-", "#d55e00", "reduced control: error"),
            (result.theirs, "bound", "--", "#d55e00", "reduced control: bound"),
        ):
            values = [getattr(row, column) for row in rows]
            axes.semilogy(np.arange(len(rows)) + 1, values, style, color=colour, markersize=3.5, label=label)
        axes.axhline(result.theirs[-1].error, color="0.4", linewidth=0.7)
        axes.axvline(result.claim, color="0.4", linewidth=0.7)
        axes.annotate(
            f" claimed: {result.claim}", (result.claim, 0.02), xycoords=("data", "axes fraction"), color="0.3"
        )
        axes.set(title=result.title, xlabel="greedy iterations", ylabel="largest relative control error")
        axes.grid(alpha=0.25)
    picture.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False, fontsize=9
    )
    return picture
