"""Parameter tables as people save them, from spreadsheets, NumPy or Fortran."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from rbocp.cli.table_layout import Layout, find_layouts
from rbocp.cli.table_numbers import PLAIN, to_numbers
from rbocp.cli.table_text import COMMENT, is_blank, read_lines, record, split
from rbocp.errors import RbocpError

_FORMULA = re.compile(r"""[\s"\x00-\x1f]*[-=+@＝＋－＠]\s*\S""")


@dataclass(frozen=True, eq=False)
class Table:
    """`values` has one row per row of the file, and `lines` their line numbers, from 1.

    `extra` holds, row by row, the text of the columns `extra_names`, which are no parameters.
    """

    values: np.ndarray
    extra_names: list[str]
    extra: list[list[str]]
    lines: list[int]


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


def as_text(cell: str) -> str:
    """The cell with an apostrophe before whatever a spreadsheet would take for a formula. Numbers stay."""
    # Where the list separator is a semicolon, a spreadsheet starts new cells inside a CSV field.
    text = "".join(f"'{part}" if _is_formula(part) else part for part in re.split(r"([;\t])", cell))
    return f"'{text}" if text.startswith(("\t", "\r")) else text


def _is_formula(text: str) -> bool:
    return bool(_FORMULA.match(text)) and not any(PLAIN[mark].fullmatch(text.strip()) for mark in ".,")


def _read(lines: list[str], layout: Layout, names: Sequence[str], decimal: str | None, source: str) -> Table:
    rows = dict(_rows(lines, layout, source))
    if not rows:
        raise RbocpError(f"{source} has no rows below its header in row {layout.start}")
    numbers = list(rows)

    def place(index: int) -> str:
        row, column = divmod(index, len(names))
        return f"{source}, row {numbers[row]}, column {names[column]!r}"

    cells = [row[column] for row in rows.values() for column in layout.columns]
    # One column shows no delimiter, so that says nothing about the decimal mark.
    values = to_numbers(cells, decimal, layout.delimiter if len(layout.header) > 1 else " ", place)
    others = [
        column
        for column, name in enumerate(layout.header)
        if column not in layout.columns and (name or any(row[column] for row in rows.values()))
    ]
    if marked := [number for number in numbers if COMMENT.match(lines[number - 1])]:
        warnings.warn(f"{source}, row {marked[0]} starts like a comment but is read as a row", stacklevel=3)
    return Table(
        values.reshape(len(rows), len(names)),
        [layout.header[column] for column in others],
        [[row[column] for column in others] for row in rows.values()],
        numbers,
    )


def _rows(lines: list[str], layout: Layout, source: str) -> Iterator[tuple[int, list[str]]]:
    """The line number and the cells of each row."""
    end, width = layout.start, len(layout.header)
    exact, shifted = False, ""
    for index in range(layout.start, len(lines)):
        if index < end or is_blank(lines[index]) or _is_comment(lines[index], layout):
            continue
        found = record(lines, index, layout.delimiter)
        # Two stray quotes would make one cell of all the rows between them.
        spanned = lines[index : found[1]] if found and found[1] > index + 1 else []
        if found is None or sum(map(layout.holds_values, spanned)) > 1:
            raise RbocpError(f'{source}, row {index + 1}: a quote (") is not closed; close or remove it')
        cells, end = found
        fitted = layout.fit(cells)
        if fitted is None:
            raise RbocpError(f"{source}, row {index + 1}{_ragged(cells, layout)}")
        # An unquoted decimal comma pushes a number into an empty last column. Only other rows show that.
        exact = exact or len(cells) == width
        if layout.delimiter == "," and len(cells) > width > max(layout.columns) + 1 and fitted[-1].isdigit():
            shifted = f"{source}, row {index + 1}{_ragged(cells, layout)}"
        if exact and shifted:
            raise RbocpError(shifted)
        if fitted != layout.header:
            yield index + 1, fitted


def _is_comment(line: str, layout: Layout) -> bool:
    """A row may begin with a label such as #3."""
    if not COMMENT.match(line):
        return False
    return 0 in layout.columns or not layout.holds_values(line) or split(line, layout.delimiter)[0] == "#"


def _ragged(cells: list[str], layout: Layout) -> str:
    width = len(layout.header)
    if len(cells) < width:
        return (
            f", column {layout.header[len(cells)]!r}: the row ends after {len(cells)} of {width} cells; "
            "complete it, or start it with # to skip it"
        )
    advice = {
        ",": "put quotes around a cell with a comma in it, or separate the columns with semicolons",
        " ": "put quotes around a cell with a space in it",
    }.get(layout.delimiter, "name that column in the header, or remove it")
    return f", column {len(cells)}: the table has only {width} columns; {advice}"
