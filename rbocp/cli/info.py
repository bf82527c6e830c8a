"""`rbocp info`: describe a problem, or a saved model and how it was built."""

import argparse
import json
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from rbocp.cli import console, output, problem_file, ranks


def run(options: argparse.Namespace) -> None:
    """Print the facts of a problem, or those of a saved model with its history."""
    if problem_file.is_problem(options.source):
        with problem_file.opened(options.source, options) as file:
            from rbocp.full.problem import operators_of

            _show(_facts(operators_of(file.build())), None, options.json)
    elif ranks.rank() == 0:
        model = problem_file.open_model(options.source, options)
        from rbocp.model.reduced_model import contents_of

        own = {name: getattr(model, name) for name in ("dimension", "iterations", "stop_reason", "message")}
        _show(_facts(contents_of(model).operators) | own, model.history, options.json)


def _facts(operators: Any) -> dict[str, Any]:
    """Return what problems and models have in common, from their `Operators`."""
    from rbocp.discrete.identity import fingerprint

    return {
        "parameters": operators.box,
        "unknowns": operators.size,
        "cells": len(operators.space.cells),
        "element": str(operators.space.element),
        "space_dimension": operators.space.points.shape[1],
        "controls": [channel.kind for channel in operators.channels],
        "outputs": operators.outputs.names,
        "fingerprint": fingerprint(operators),
    }


def _show(facts: dict[str, Any], history: Sequence[Any] | None, as_json: bool) -> None:
    """Print the facts, and a model's history, as JSON or as tables."""
    if as_json:
        facts["parameters"] = [asdict(side) for side in facts["parameters"]]
        if history is not None:
            facts["history"] = [_for_json(entry) for entry in history]
        console.result(json.dumps(facts, indent=2, allow_nan=False))
    else:
        facts["controls"] = ", ".join(facts["controls"])
        facts["outputs"] = ", ".join(facts["outputs"])
        lines = [(name.replace("_", " "), str(value)) for name, value in facts.items() if value != ""]
        console.result(console.aligned(lines, "<"))
        if history is not None:
            console.result(f"\n{_table(history)}")


def _for_json(entry: Any) -> dict[str, Any]:
    """Return one iteration of a history as plain values."""
    mu = None if entry.mu is None else dict(entry.mu.items())
    return entry._asdict() | {"mu": mu, "bound": output.finite(entry.bound)}


def _table(history: Sequence[Any]) -> str:
    """Return a history as a table. A star marks a bound that covers only a part of the search's points."""
    rows = [["iteration", "dimension", "bound ", "seconds", "snapshot"]]
    for number, entry in enumerate(history, 1):
        bound = f"{entry.bound:.2e}{' ' if entry.complete else '*'}"
        snapshot = "POD" if entry.mu is None else str(entry.mu)
        rows.append([str(number), str(entry.dimension), bound, f"{entry.time:.1f}", snapshot])
    is_complete = all(entry.complete for entry in history)
    return console.aligned(rows) + (
        "" if is_complete else "\n* the largest found at the points that were looked at"
    )
