"""The table of true errors and their bounds, which `validate` and `reproduce` show."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

import rbocp
from rbocp.cli import console, records

if TYPE_CHECKING:
    import numpy as np

    from rbocp.full.problem import Problem
    from rbocp.model.reduced_model import ReducedModel
    from rbocp.offline.validation import Validation

VIOLATED = 3


def compare(
    problem: Problem,
    model: ReducedModel,
    samples: np.ndarray,
    bound: str,
    iterations: list[int] | None = None,
) -> Validation:
    with console.Progress("test values", len(samples)) as progress:
        return rbocp.validate(problem, model, samples, bound=bound, iterations=iterations, callback=progress)


def show(columns: dict[str, np.ndarray], formats: dict[str, str], marked: np.ndarray | None = None) -> None:
    """Print the columns named in `formats`, with a star after each bound that is `marked`."""
    cells = {
        name: [name, *(format(value, form) for value in columns[name])] for name, form in formats.items()
    }
    if marked is not None:
        cells["bound"] = [
            cell + " *"[int(star)] for cell, star in zip(cells["bound"], [0, *marked], strict=True)
        ]
    console.result(console.aligned(list(zip(*cells.values(), strict=True))))


def save(columns: dict[str, np.ndarray], path: str | os.PathLike[str]) -> None:
    with records.destination(path) as stream:
        records.write_csv(stream, list(columns), zip(*(c.tolist() for c in columns.values()), strict=True))
    console.say(f"wrote {path}")


def status(validation: Validation) -> int:
    """Say whether every bound held."""
    rows, columns = validation.violations.nonzero()
    if not len(rows):
        console.say(f"every bound holds at all {len(validation.samples)} test values")
        return 0
    console.say(
        f"rbocp: error: a bound is violated in {len(rows)} of {validation.violations.size} cases, first at "
        f"iteration {validation.iterations[rows[0]]} and mu = {validation.samples[columns[0]].tolist()}"
    )
    return VIOLATED
