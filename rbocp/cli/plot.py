"""`rbocp plot`: write pictures, as many as can be drawn."""

import argparse
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import rbocp
from rbocp.cli import console, output, problem_file, ranks, samples
from rbocp.cli.parser import CHARTS, FIELDS
from rbocp.errors import RbocpError

# Per file, a function of rbocp.plotting that has all its arguments but `path`.
Pictures = Mapping[Path, Callable[..., object]]


def run(options: argparse.Namespace) -> None:
    """Draw the pictures of a problem or of a saved model."""
    if options.output.lower().endswith(".png"):
        raise RbocpError(f"-o takes a folder, which gets one PNG file per picture; got {options.output}")
    if problem_file.is_problem(options.source):
        if set(options.only or ()) & {*CHARTS, "response"}:
            raise RbocpError(
                f"response, {' and '.join(CHARTS)} are pictures of a saved model; build one with rbocp reduce"
            )
        with problem_file.opened(options.source, options) as file:
            ranks.on_root(lambda: output.prepare_folder(options.output))
            pictures = _pictures(options, file.build(), charts=[])
            ranks.on_root(lambda: _draw_all(options.output, pictures))
    elif ranks.rank() == 0:
        model = problem_file.open_model(options.source, options)
        chose_parameters = len(model.parameters) and all(entry.mu is not None for entry in model.history)
        _draw_all(options.output, _pictures(options, model, CHARTS if chose_parameters else ["convergence"]))


def _pictures(options: argparse.Namespace, solver: Any, charts: Sequence[str]) -> Pictures:
    """Return the pictures that are asked for, of a problem or model that has these `charts`.

    It solves if a field is among them, and for a problem that is collective.
    """
    # The domain is drawn inside the parameters' ranges only.
    names = options.only or [*FIELDS, *([] if options.extrapolate else ["domain"]), *charts]
    mu = samples.value(options, solver.parameters)
    arguments = {"domain": [solver, mu]} | {name: [solver] for name in CHARTS}
    if set(names) & set(FIELDS):
        solution = solver.solve(mu, extrapolate=options.extrapolate)
        arguments |= {name: [solution] for name in FIELDS}
    arguments["response"] = [solver, options.quantity]
    for_vectors = {"component": options.component, "deform": options.deform}
    keywords = {
        "state": for_vectors,
        "adjoint": for_vectors,
        "response": {"over": options.over, "mu": mu, "bound": options.bound},
    }
    return {
        Path(options.output, f"{name}.png"): partial(
            getattr(rbocp.plotting, name), *arguments[name], **keywords.get(name, {})
        )
        for name in names
    }


def _draw_all(folder: str, pictures: Pictures) -> None:
    """Draw all that can be drawn, and then raise if any picture is missing."""
    output.prepare_folder(folder, *(path.name for path in pictures))
    draw_possible(pictures, required=True)


def draw_possible(pictures: Pictures, required: bool = False) -> None:
    """Draw all that can be drawn. Then warn of the rest, or raise if every picture is `required`."""
    failed: dict[str, list[str]] = {}
    for path, draw in pictures.items():
        try:
            draw(path=path)
            console.say(f"wrote {path}")
        except RbocpError as error:
            failed.setdefault(str(error), []).append(path.name)
    missing = "; ".join(f"{', '.join(names)} not drawn: {reason}" for reason, names in failed.items())
    if missing and required:
        raise RbocpError(missing)
    if missing:
        console.warn(missing)
