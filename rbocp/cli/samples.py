"""Parameter values on the command line: one value, a table, a grid or a random set."""

from __future__ import annotations

import argparse
import math
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from rbocp.cli import options as values
from rbocp.errors import RbocpError

if TYPE_CHECKING:
    import numpy as np

    from rbocp.cli.problem_file import ProblemFile
    from rbocp.cli.table import Table
    from rbocp.parameters.box import Box, ParameterValue


def add_value(parser: Any) -> None:
    parser.add_argument(
        "--mu",
        action="extend",
        nargs="+",
        metavar="NAME=VALUE",
        help="the value of each parameter, as in --mu peclet=11 length=1.15",
    )


def add_extrapolate(parser: Any) -> None:
    parser.add_argument("--extrapolate", action="store_true", help="accept values outside their range")


def add_table_format(parser: Any) -> None:
    parser.add_argument(
        "--decimal", choices=[".", ","], metavar="MARK", help="the table's decimal mark, . or ,"
    )
    parser.add_argument("--encoding", metavar="NAME", help="the table's encoding, as in cp1251")


def add_set(parser: argparse.ArgumentParser, title: str, default: str, seed: int) -> None:
    group = parser.add_argument_group(title, f"By default {default}.")
    choice = group.add_mutually_exclusive_group()
    choice.add_argument(
        "--grid", type=values.counts, metavar="COUNTS", help="a grid: 30 per parameter, or one each as 30x20"
    )
    choice.add_argument("--random", type=values.count, metavar="COUNT", help="this many random values")
    choice.add_argument("--table", metavar="FILE", help="the rows of a table; - is standard input")
    group.add_argument("--seed", type=values.seed, default=seed, help=f"of random values (default: {seed})")
    add_table_format(group)


def _advised(error: RbocpError, can_extrapolate: bool) -> str:
    advice = "; add --extrapolate if you mean it" if can_extrapolate else ""
    return str(error).replace("; ask to extrapolate if you mean it", advice)


def value(options: argparse.Namespace, box: Box) -> ParameterValue:
    """The value of --mu: NAME=VALUE for each parameter, or bare numbers in declared order."""
    # A comma before a name separates two parameters. Any other is part of a number.
    items = [item for text in options.mu for item in re.split(r",(?=[^,=]*[^\W\d][^,=]*=)", text)]
    names = [item.rpartition("=")[0].strip() for item in items]
    cells = [item.rpartition("=")[2].strip() for item in items]
    if any(names) and (not all(names) or len(set(names)) < len(names)):
        raise RbocpError(f"--mu takes NAME=VALUE once for each parameter; the problem has {box}")
    decimal = getattr(options, "decimal", None)
    numbers = [_number(cell, decimal) for cell in cells]
    try:
        return box.value(
            dict(zip(names, numbers, strict=True)) if any(names) else numbers, options.extrapolate
        )
    except RbocpError as error:
        raise RbocpError(_advised(error, True)) from None


def _number(text: str, decimal: str | None) -> float:
    from rbocp.cli.table_numbers import to_numbers

    try:
        return float(to_numbers([text], decimal if "," in text else ".", " ", str)[0])
    except RbocpError:
        raise RbocpError(f"--mu: expected a finite number such as 1.5 or 2e-3, got {text!r}") from None


def row_name(options: argparse.Namespace, line: int) -> str:
    return f"{'standard input' if options.table == '-' else options.table}, row {line}"


def table(options: argparse.Namespace, box: Box) -> Table:
    """The rows of --table, each checked against the ranges."""
    from rbocp.cli.table import read_table

    if not len(box):
        raise RbocpError("this problem has no parameters, so it takes no table")
    found = read_table(options.table, box.names, decimal=options.decimal, encoding=options.encoding)
    for line, row in zip(found.lines, found.values, strict=True):
        try:
            box.value(row, getattr(options, "extrapolate", False))
        except RbocpError as error:
            raise RbocpError(
                f"{row_name(options, line)}: {_advised(error, 'extrapolate' in options)}"
            ) from None
    return found


def check_size(options: argparse.Namespace) -> None:
    """What can be refused without knowing the problem."""
    from rbocp.parameters.box import MAX_SAMPLES

    size = options.random or math.prod(options.grid or [])
    if size > MAX_SAMPLES:
        raise RbocpError(f"{size:,} samples are more than the limit of {MAX_SAMPLES:,}")


def chosen(
    options: argparse.Namespace, file: ProblemFile, box: Box, name: str, default: Callable[[], np.ndarray]
) -> np.ndarray:
    """The set that the options ask for, else the file's variable `name`, else the default. Collective."""
    from rbocp.parallel import on_root

    if options.grid:
        return box.grid(*options.grid)
    if options.random:
        return box.random(options.random, options.seed)
    if options.table is not None:
        return on_root(file.comm, lambda: table(options, box).values)
    if not hasattr(file.module, name):
        return default()
    try:
        # Rank 0 decides, since a file may draw its set at random.
        return on_root(file.comm, lambda: box.samples(getattr(file.module, name), f"set {name}"))
    except RbocpError as error:
        raise RbocpError(f"{file.path}: {_advised(error, False)}") from None
