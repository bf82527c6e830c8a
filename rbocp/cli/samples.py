"""Parameter values on the command line: one value, a table, a grid or a random set."""

import argparse
import math
import re
from collections.abc import Callable

import numpy as np

from rbocp.cli import problem_file, ranks
from rbocp.cli.table import Table, read_table
from rbocp.cli.table_numbers import to_numbers
from rbocp.errors import RbocpError
from rbocp.parameters.box import MAX_SAMPLES, Box, ParameterValue


def value(options: argparse.Namespace, box: Box, decimal: str | None = None) -> ParameterValue:
    """Return the value of --mu, or without it the reference parameter.

    --mu has NAME=VALUE for each parameter, or bare numbers in declared order. `decimal` is that of --decimal.
    """
    if not options.mu:
        return box.reference
    # A comma before a name separates two parameters. Any other is part of a number.
    items = [item for text in options.mu for item in re.split(r",(?=[^,=]*[^\W\d][^,=]*=)", text)]
    names = [item.rpartition("=")[0].strip() for item in items]
    if any(names) and (not all(names) or len(set(names)) < len(names)):
        raise RbocpError(f"--mu takes NAME=VALUE once for each parameter; the problem has {box}")
    numbers = [_number(item.rpartition("=")[2].strip(), decimal) for item in items]
    try:
        return box.value(
            dict(zip(names, numbers, strict=True)) if any(names) else numbers, options.extrapolate
        )
    except RbocpError as error:
        raise RbocpError(_reworded(error, can_extrapolate=True)) from None


def _number(text: str, decimal: str | None) -> float:
    """Read one number of --mu as a table's cell is read. A point alone is always a decimal point."""
    try:
        return float(to_numbers([text], decimal if "," in text else ".", delimiter=" ", place=str)[0])
    except RbocpError:
        raise RbocpError(f"--mu: expected a finite number such as 1.5 or 2e-3, got {text!r}") from None


def _reworded(error: RbocpError, can_extrapolate: bool) -> str:
    """Return the library's message, whose advice to extrapolate names the option or is left out."""
    advice = "; add --extrapolate if you mean it" if can_extrapolate else ""
    return str(error).replace("; ask to extrapolate if you mean it", advice)


def table(options: argparse.Namespace, box: Box) -> Table:
    """Read the rows of --table, and check each against the parameters' ranges."""
    if not len(box):
        raise RbocpError("this problem has no parameters, so it takes no table")
    found = read_table(options.table, box.names, decimal=options.decimal, encoding=options.encoding)
    can_extrapolate = "extrapolate" in options
    for index in np.flatnonzero(~box.holds(found.values)).tolist():
        line = found.lines[index]
        try:
            box.value(found.values[index], can_extrapolate and options.extrapolate)
        except RbocpError as error:
            raise RbocpError(f"{found.source}, row {line}: {_reworded(error, can_extrapolate)}") from None
    return found


def check_size(options: argparse.Namespace) -> None:
    """Refuse a set that is too large for any problem, before one is built."""
    size = options.random or math.prod(options.grid or [])
    if size > MAX_SAMPLES:
        raise RbocpError(f"{size:,} samples are more than the limit of {MAX_SAMPLES:,}")


def chosen(
    options: argparse.Namespace,
    file: problem_file.ProblemFile,
    box: Box,
    name: str,
    default: Callable[[], np.ndarray],
) -> np.ndarray:
    """Return the set that the options ask for, else the file's variable `name`, else `default()`.

    It is collective.
    """
    if options.grid:
        return box.grid(*options.grid)
    if options.random:
        return box.random(options.random, options.seed)
    if options.table is not None:
        return ranks.on_root(lambda: table(options, box).values)
    if not hasattr(file.module, name):
        return default()
    try:
        # Rank 0 decides, since a file may draw its set at random.
        return ranks.on_root(lambda: box.samples(getattr(file.module, name), f"set {name}"))
    except RbocpError as error:
        raise RbocpError(f"{file.path}: {_reworded(error, can_extrapolate=False)}") from None
