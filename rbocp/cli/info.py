"""`rbocp info`."""

from __future__ import annotations

import argparse
import json
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from rbocp.cli import console, problem_file, ranks
from rbocp.cli.records import finite

if TYPE_CHECKING:
    from rbocp.discrete.operators import Operators
    from rbocp.model.reduced_model import ReducedModel

HELP = """
Describe a saved model and how it was built, or a problem.

examples:
  rbocp info block.npz
  rbocp info block.npz --json
  rbocp info graetz_flow --set nx=400
"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="MODEL|PROBLEM", help=f"a saved model, {problem_file.PROBLEM}")
    parser.add_argument("--json", action="store_true", help="write JSON; an infinite bound is null")
    problem_file.add_options(parser)


def run(options: argparse.Namespace) -> None:
    if problem_file.is_problem(options.source):
        with problem_file.opened(options.source, options) as file:
            from rbocp.full.problem import operators_of

            _show(operators_of(file.build()), None, options.json)
    elif ranks.rank() == 0:
        from rbocp.model.reduced_model import contents_of

        model = problem_file.open_model(options.source, options)
        _show(contents_of(model).operators, model, options.json)


def _show(operators: Operators, model: ReducedModel | None, as_json: bool) -> None:
    from rbocp.discrete.identity import fingerprint

    facts: dict[str, Any] = {
        "parameters": [asdict(side) for side in operators.box],
        "unknowns": operators.size,
        "cells": len(operators.space.mesh.cells),
        "space_dimension": operators.space.points.shape[1],
        "controls": [channel.kind for channel in operators.channels],
        "fingerprint": fingerprint(operators),
    }
    if model is not None:
        facts |= {
            name: getattr(model, name) for name in ("dimension", "iterations", "stop_reason", "message")
        }
    if as_json:
        if model is not None:
            facts["history"] = [
                entry._asdict()
                | {"mu": None if entry.mu is None else dict(entry.mu.items()), "bound": finite(entry.bound)}
                for entry in model.history
            ]
        console.result(json.dumps(facts, indent=2, allow_nan=False))
        return
    facts |= {"parameters": operators.box, "controls": ", ".join(facts["controls"])}
    lines = [(name.replace("_", " "), str(value)) for name, value in facts.items() if value != ""]
    console.result(console.aligned(lines, "<"))
    if model is not None:
        console.result(f"\n{_history(model)}")


def _history(model: ReducedModel) -> str:
    rows = [["iteration", "dimension", "bound ", "seconds", "snapshot"]]
    for number, entry in enumerate(model.history, 1):
        bound = f"{entry.bound:.2e}{' ' if entry.complete else '*'}"
        snapshot = "POD" if entry.mu is None else str(entry.mu)
        rows.append([str(number), str(entry.dimension), bound, f"{entry.time:.1f}", snapshot])
    partial = not all(entry.complete for entry in model.history)
    return console.aligned(rows) + "\n* the largest found on a part of the training set" * partial
