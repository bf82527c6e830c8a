"""Parameter tables as people save them, from spreadsheets, NumPy or Fortran.

`table_text` turns bytes into lines and cells, `table_layout` finds the header and the delimiter, and
`table_numbers` reads the numbers. What could be misread is refused, with a message that names its row.
"""

import os
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rbocp.cli.table_layout import Layout, find_layouts
from rbocp.cli.table_numbers import to_numbers
from rbocp.cli.table_text import COMMENT, is_blank, read_lines, read_row, split
from rbocp.errors import RbocpError


class Table(NamedTuple):
    """The rows of a file: their parameter values, and their other cells, which pass through to the output."""

    values: np.ndarray  # [row, parameter]
    extra_names: list[str]  # of the columns that are no parameters
    extra: list[list[str]]  # each row's text in those columns
    lines: Sequence[int]  # each row's line in the file, from 1
    source: str  # what a message calls the file


def read_table(
    path: str | os.PathLike[str],
    names: Sequence[str],
    *,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Table:
    """Read the columns `names`, in that order, from a text table. The path "-" is standard input.

    The delimiter is found from the file. So are `decimal` ("." or ",") and `encoding`, unless they are given.
    """
    if decimal not in (None, ".", ","):
        raise RbocpError(f"the decimal mark is '.' or ','; got {decimal!r}")
    path = os.fspath(path)
    source = "standard input" if path == "-" else path
    lines = read_lines(path, source, encoding)
    errors = []
    for layout in find_layouts(lines, names, source):
        try:
            return _read(lines, layout, names, decimal, source)
        except RbocpError as error:
            errors.append(error)
    raise errors[0]


def _read(lines: list[str], layout: Layout, names: Sequence[str], decimal: str | None, source: str) -> Table:
    """Read the table under one layout, or raise if a row does not fit it."""
    rows = dict(_rows(lines, layout, source))
    if not rows:
        raise RbocpError(f"{source} has no rows below its header in row {layout.start}")

    def place(index: int) -> str:
        """Name the place of one of `cells`, for a message."""
        row, column = divmod(index, len(names))
        return f"{source}, row {list(rows)[row]}, column {names[column]!r}"

    cells = [row[column] for row in rows.values() for column in layout.columns]
    # One column shows no delimiter, so that says nothing about the decimal mark.
    values = to_numbers(cells, decimal, layout.delimiter if len(layout.header) > 1 else " ", place)
    others = [
        column
        for column, name in enumerate(layout.header)
        if column not in layout.columns and (name or any(row[column] for row in rows.values()))
    ]
    if marked := [number for number in rows if COMMENT.match(lines[number - 1])]:
        warnings.warn(f"{source}, row {marked[0]} starts like a comment but is read as a row", stacklevel=3)
    return Table(
        values=values.reshape(len(rows), len(names)),
        extra_names=[layout.header[column] for column in others],
        extra=[[row[column] for column in others] for row in rows.values()],
        lines=list(rows),
        source=source,
    )


def _rows(lines: list[str], layout: Layout, source: str) -> Iterator[tuple[int, list[str]]]:
    """Yield each row's line number, from 1, and its cells, one per column. A repeated header is skipped."""
    width = len(layout.header)
    end = layout.start
    has_exact_row = False
    suspicion = ""
    for index in range(layout.start, len(lines)):
        if index < end or is_blank(lines[index]) or _is_comment(lines[index], layout):
            continue
        cells, end = read_row(lines, index, layout.delimiter)
        # Two stray quotes would make one cell of all the rows between them.
        if cells is None or (end > index + 1 and sum(map(layout.holds_values, lines[index:end])) > 1):
            raise RbocpError(f'{source}, row {index + 1}: a quote (") is not closed; close or remove it')
        fitted = layout.fit(cells)
        if fitted is None:
            raise RbocpError(f"{source}, row {index + 1}, {_misfit(cells, layout)}")
        # An unquoted decimal comma pushes a number into an empty last column. Only other rows show that.
        if layout.delimiter == "," and len(cells) > width > max(layout.columns) + 1 and fitted[-1].isdigit():
            suspicion = f"{source}, row {index + 1}, {_misfit(cells, layout)}"
        has_exact_row = has_exact_row or len(cells) == width
        if suspicion and has_exact_row:
            raise RbocpError(suspicion)
        if fitted != layout.header:
            yield index + 1, fitted


def _is_comment(line: str, layout: Layout) -> bool:
    """Tell whether a line is a comment, and not a row that begins with a label such as #3."""
    if not COMMENT.match(line):
        return False
    return 0 in layout.columns or not layout.holds_values(line) or split(line, layout.delimiter)[0] == "#"


def _misfit(cells: list[str], layout: Layout) -> str:
    """Say that a row has too few or too many cells, and how to mend it."""
    width = len(layout.header)
    if len(cells) < width:
        return (
            f"column {layout.header[len(cells)]!r}: the row ends after {len(cells)} of {width} cells; "
            "complete it, or start it with # to skip it"
        )
    advice = {
        ",": "put quotes around a cell with a comma in it, or separate the columns with semicolons",
        " ": "put quotes around a cell with a space in it",
    }.get(layout.delimiter, "name that column in the header, or remove it")
    return f"column {len(cells)}: the table has only {width} columns; {advice}"
