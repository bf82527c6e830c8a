"""Find a table's header and delimiter among titles and comments."""

from __future__ import annotations

import re
import unicodedata
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

from rbocp.cli.table_numbers import is_number
from rbocp.cli.table_text import COMMENT, DELIMITERS, is_blank, record, split
from rbocp.errors import RbocpError

# The most lines that a header with line breaks in its cells may span.
_HEADER_LINES = 10


@dataclass(frozen=True)
class Layout:
    """One way to read a table. `columns` has the place of each parameter; the rows begin at line `start`."""

    header: list[str]
    columns: list[int]
    delimiter: str
    start: int

    def fit(self, cells: list[str]) -> list[str] | None:
        """The cells, one per column, or None. Empty cells and a comment at the end of a row do not count."""
        width = len(self.header)
        if len(cells) < width:
            return None if any(self.header[len(cells) :]) else cells + [""] * (width - len(cells))
        return cells[:width] if not any(cells[width:]) or cells[width].startswith("#") else None

    def holds_values(self, line: str) -> bool:
        """Whether a line, taken alone, is a complete row of this table."""
        cells = self.fit(split(line, self.delimiter))
        return cells is not None and all(is_number(cells[column]) for column in self.columns)


def find_layouts(lines: list[str], names: Sequence[str], source: str) -> list[Layout]:
    """The ways to read the table, the likeliest first.

    A title may have the names too, so the header is the last line that has them above the first row.
    """
    keys = [_key(name) for name in names]
    layouts: list[Layout] = []
    commented = True
    for index, line in enumerate(lines):
        if is_blank(line) or (layouts and index < layouts[0].start):
            continue
        comment = COMMENT.match(line)
        if not comment and (fitting := [layout for layout in layouts if layout.holds_values(line)]):
            layouts, commented = fitting[:1] + [other for other in layouts if other is not fitting[0]], False
            break
        text = _key(line)
        if (commented or not comment) and (line.count('"') % 2 or all(key in text for key in keys)):
            found = _as_header(lines, index, names)
            # The same header again starts a second block, and must not hide the first.
            if found and (commented or found[0].header != layouts[0].header):
                # Prose may follow a commented header, so a few comments stay in the running.
                layouts, commented = found + (layouts[:50] if comment else []), bool(comment)
    # A comment that has the names among other words, and fits no row, is prose.
    if commented:
        layouts = [layout for layout in layouts if len(layout.header) == len(names)]
    if not layouts:
        return _without_header(lines, names, source)
    first = layouts[0]
    for name, column in zip(names, first.columns, strict=True):
        twins = [
            index + 1
            for index, cell in enumerate(first.header)
            if _key(cell) == _key(name) and (index == column or index not in first.columns)
        ]
        if len(twins) > 1 and (first.header[column] != name or first.header.count(name) > 1):
            raise RbocpError(
                f"{source}, row {first.start}: columns {twins[0]} and {twins[1]} are both {name!r}; "
                "rename one"
            )
    # With text columns, another delimiter could fit by accident.
    safe = len(first.header) == len(names) or "" in first.header
    return [layout for layout in layouts if layout is first or (safe and layout.start == first.start)]


def _key(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold().strip("' ")


def _columns(cells: list[str], names: Sequence[str]) -> list[int | None]:
    """The place of each name. Letter case counts only where it tells two names or columns apart."""
    keys, wanted = [_key(cell) for cell in cells], [_key(name) for name in names]
    return [
        cells.index(name)
        if name in cells
        else keys.index(key)
        if key in keys and wanted.count(key) == 1
        else None
        for name, key in zip(names, wanted, strict=True)
    ]


def _as_header(lines: list[str], index: int, names: Sequence[str]) -> list[Layout]:
    """The layouts under which a line is a header with all the names."""
    block = lines[index : index + _HEADER_LINES]
    comment = COMMENT.match(block[0])
    texts = [block[0]]
    if comment:
        # "#" is also a common name for a column of row numbers.
        rest = block[0][comment.end() :]
        texts.insert(1 if rest[:1] in ",;" else 0, rest.strip())
    layouts = []
    for text in texts:
        for delimiter in DELIMITERS:
            cells, length = record([text, *block[1:]], 0, delimiter) or ([], 0)
            columns = [column for column in _columns(cells, names) if column is not None]
            if len(columns) == len(names):
                # numpy.savetxt writes its header as given, whatever the delimiter of the rows.
                others = DELIMITERS if comment and text is not block[0] else ()
                for choice in dict.fromkeys((delimiter, *others)):
                    layouts.append(Layout(cells, columns, choice, index + length))
    # A stray quote in the header must not swallow a row.
    return [
        layout for layout in layouts if not any(map(layout.holds_values, lines[index + 1 : layout.start]))
    ]


def _without_header(lines: list[str], names: Sequence[str], source: str) -> list[Layout]:
    """Rows of numbers in the declared order, below nothing but comments."""
    filled = [index for index, line in enumerate(lines) if not is_blank(line)]
    start = next((index for index in filled if not COMMENT.match(lines[index])), None)
    if start is None:
        raise RbocpError(f"{source} has no rows; it needs one row of {', '.join(names)} per parameter value")
    options = [split(lines[start], delimiter) for delimiter in DELIMITERS]
    if not any(cells and all(is_number(cell) for cell in cells if cell) for cells in options):
        best = max(filled[:100], key=lambda index: _likeness(lines[index], names))
        if _likeness(lines[best], names)[0] or not any(
            is_number(cell) for cells in options for cell in cells
        ):
            raise _missing(lines, best, names, source)

    above = [index for index in filled if index < start]
    for index in above:
        known, _ = _likeness(lines[index], names)
        words = _cells(lines[index], names)
        if known and len(words) == len(names) > known:
            raise _missing(lines, index, names, source)
        order = [column for column in _columns(re.findall(r"\w+", lines[index]), names) if column is not None]
        if len(order) == len(names) and order != sorted(order):
            raise RbocpError(
                f"{source}, row {index + 1} has the parameters in another order than {', '.join(names)}, "
                "but is no header; write the column names alone on the line above the numbers"
            )
    if above and len(_cells(lines[above[-1]], names)) == len(names) > 1:
        message = (
            f"{source}, row {above[-1] + 1} names no parameter; the columns are read as {', '.join(names)}"
        )
        warnings.warn(message, stacklevel=4)

    layouts = [Layout(list(names), list(range(len(names))), delimiter, start) for delimiter in DELIMITERS]
    fitting = [layout for layout in layouts if layout.holds_values(lines[start])]
    fitting = fitting or [
        layout for layout, cells in zip(layouts, options, strict=True) if len(cells) == len(names) > 1
    ]
    if not fitting:
        count = len(max(options, key=lambda cells: sum(map(is_number, cells))))
        raise RbocpError(
            f"{source}, row {start + 1}: expected one number each for {', '.join(names)}, found "
            f"{lines[start].strip()[:60]!r} ({count} cells); a table with other columns needs a header row"
        )
    return fitting


def _cells(line: str, names: Sequence[str]) -> list[str]:
    """A line's cells under the delimiter that shows the most names."""
    comment = COMMENT.match(line)
    text = line[comment.end() :].strip() if comment else line
    options = [split(text, delimiter) for delimiter in DELIMITERS]
    return max(options, key=lambda cells: (len(names) - _columns(cells, names).count(None), len(cells) > 1))


def _likeness(line: str, names: Sequence[str]) -> tuple[int, bool]:
    """How much a line looks like the header: the names it has, and whether it is delimited text."""
    known = len(names) - _columns(_cells(line, names), names).count(None)
    return known, not COMMENT.match(line) and bool(re.search(r"^\D.*[,;\t]\s*\"?[^\W\d]", line[:1000]))


def _missing(lines: list[str], index: int, names: Sequence[str], source: str) -> RbocpError:
    cells = _cells(lines[index], names)
    absent = [
        repr(name) for name, column in zip(names, _columns(cells, names), strict=True) if column is None
    ]
    if not absent:
        return RbocpError(f'{source}, row {index + 1}: the header has a quote (") that is not closed')
    return RbocpError(
        f"{source}, row {index + 1}: no column {' or '.join(absent)} among "
        f"{', '.join(repr(cell[:30]) for cell in cells[:12])}; the header must name {', '.join(names)}"
    )
