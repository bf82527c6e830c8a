"""Find a table's header and delimiter among titles and comments."""

import re
import unicodedata
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from rbocp.cli.table_numbers import is_number
from rbocp.cli.table_text import COMMENT, DELIMITERS, is_blank, read_row, split
from rbocp.errors import RbocpError

# The most lines that a header with line breaks in its cells may span.
_HEADER_LINES = 10


class Layout(NamedTuple):
    """One way to read a table."""

    header: list[str]
    columns: list[int]  # the place of each parameter in the header
    delimiter: str
    start: int  # the index of the first line below the header

    def fit(self, cells: list[str]) -> list[str] | None:
        """Return one cell per column, or None. Empty cells and a comment at the end of a row do not count."""
        width = len(self.header)
        if len(cells) < width:
            return None if any(self.header[len(cells) :]) else cells + [""] * (width - len(cells))
        return cells[:width] if not any(cells[width:]) or cells[width].startswith("#") else None

    def holds_values(self, line: str) -> bool:
        """Tell whether a line, taken alone, is a complete row of this table."""
        cells = self.fit(split(line, self.delimiter))
        return cells is not None and all(is_number(cells[column]) for column in self.columns)


def find_layouts(lines: list[str], names: Sequence[str], source: str) -> list[Layout]:
    """Return the ways to read a table with the columns `names`, the likeliest first, or raise."""
    layouts = _with_header(lines, names)
    if not layouts:
        return _without_header(lines, names, source)
    first, *others = layouts
    for name, column in zip(names, first.columns, strict=True):
        twins = [
            index + 1
            for index, cell in enumerate(first.header)
            if _folded(cell) == _folded(name) and (index == column or index not in first.columns)
        ]
        if len(twins) > 1 and (first.header[column] != name or first.header.count(name) > 1):
            raise RbocpError(
                f"{source}, row {first.start}: columns {twins[0]} and {twins[1]} are both {name!r}; "
                "rename one"
            )
    # With text columns, another delimiter could fit by accident.
    others_are_safe = len(first.header) == len(names) or "" in first.header
    return [first, *(layout for layout in others if others_are_safe and layout.start == first.start)]


def _with_header(lines: list[str], names: Sequence[str]) -> list[Layout]:
    """Return the layouts that have a line with all the names as their header, the likeliest first.

    A title may have the names too, so the header is the last line that has them above the first row.
    """
    wanted = [_folded(name) for name in names]
    layouts: list[Layout] = []
    only_comments = True  # Every header so far is a comment.
    for index, line in enumerate(lines):
        if is_blank(line) or (layouts and index < layouts[0].start):
            continue
        is_comment = bool(COMMENT.match(line))
        if not is_comment and (fitting := [layout for layout in layouts if layout.holds_values(line)]):
            return [fitting[0], *(other for other in layouts if other is not fitting[0])]
        # After an open quote, the other names may be on the next lines.
        may_be_header = line.count('"') % 2 or all(name in _folded(line) for name in wanted)
        if may_be_header and (only_comments or not is_comment):
            found = list(_as_header(lines[index : index + _HEADER_LINES], index, names))
            # The same header again starts a second block, and must not hide the first.
            if found and (only_comments or found[0].header != layouts[0].header):
                # Prose may follow a commented header, so a few comments stay in the running.
                layouts = found + (layouts[:50] if is_comment else [])
                only_comments = is_comment
    # A comment that has the names among other words, and fits no row, is prose.
    return [layout for layout in layouts if not only_comments or len(layout.header) == len(names)]


def _as_header(block: list[str], index: int, names: Sequence[str]) -> Iterator[Layout]:
    """Yield the layouts under which `block`, the lines from `index` on, starts with a header."""
    # The first line as it is, and without a comment's mark.
    texts = [block[0]]
    if comment := COMMENT.match(block[0]):
        rest = block[0][comment.end() :]
        # "#" is also a common name for a column of row numbers.
        texts.insert(1 if rest[:1] in ",;" else 0, rest.strip())
    for text in texts:
        for delimiter in DELIMITERS:
            cells, length = read_row([text, *block[1:]], 0, delimiter)
            if cells is None or len(columns := _columns(cells, names)) < len(names):
                continue
            # numpy.savetxt writes its commented header as given, whatever the delimiter of the rows.
            for choice in dict.fromkeys([delimiter] if text == block[0] else [delimiter, *DELIMITERS]):
                layout = Layout(cells, list(columns.values()), choice, index + length)
                # A stray quote in the header must not swallow a row.
                if not any(map(layout.holds_values, block[1:length])):
                    yield layout


def _folded(text: str) -> str:
    """Return text as names are compared: without letter case, variants of characters, or apostrophes."""
    return unicodedata.normalize("NFKC", text).casefold().strip("' ")


def _columns(cells: list[str], names: Sequence[str]) -> dict[str, int]:
    """Return the place of each name that is among the cells.

    Letter case counts only where it tells two names or columns apart.
    """
    folded = [_folded(cell) for cell in cells]
    wanted = [_folded(name) for name in names]
    return {
        name: cells.index(name) if name in cells else folded.index(key)
        for name, key in zip(names, wanted, strict=True)
        if name in cells or (key in folded and wanted.count(key) == 1)
    }


def _without_header(lines: list[str], names: Sequence[str], source: str) -> list[Layout]:
    """Return the layouts for rows of numbers in the declared order, below nothing but comments, or raise."""
    filled = [index for index, line in enumerate(lines) if not is_blank(line)]
    start = next((index for index in filled if not COMMENT.match(lines[index])), None)
    if start is None:
        raise RbocpError(f"{source} has no rows; it needs one row of {', '.join(names)} per parameter value")
    splits = [split(lines[start], delimiter) for delimiter in DELIMITERS]
    # A first row that is not all numbers may mean a header with a mistake in it.
    if not any(cells and all(is_number(cell) for cell in cells if cell) for cells in splits):
        best = max(filled[:100], key=lambda index: _likeness(lines[index], names))
        has_a_number = any(is_number(cell) for cells in splits for cell in cells)
        if _columns(_header_cells(lines[best], names), names) or not has_a_number:
            raise _bad_header(lines, best, names, source)
    _check_comments(lines, [index for index in filled if index < start], names, source)

    layouts = [Layout(list(names), list(range(len(names))), delimiter, start) for delimiter in DELIMITERS]
    fitting = [layout for layout in layouts if layout.holds_values(lines[start])]
    # With the right number of cells, reading goes on to name the one that is no number.
    as_wide = [layout for layout, cells in zip(layouts, splits, strict=True) if len(cells) == len(names) > 1]
    if fitting or as_wide:
        return fitting or as_wide
    count = len(max(splits, key=lambda cells: sum(map(is_number, cells))))
    raise RbocpError(
        f"{source}, row {start + 1}: expected one number each for {', '.join(names)}, found "
        f"{lines[start].strip()[:60]!r} ({count} cells); a table with other columns needs a header row"
    )


def _check_comments(lines: list[str], comments: list[int], names: Sequence[str], source: str) -> None:
    """Raise or warn if a comment above the numbers suggests other columns than the declared ones."""
    for index in comments:
        cells = _header_cells(lines[index], names)
        if 0 < len(_columns(cells, names)) < len(names) == len(cells):
            raise _bad_header(lines, index, names, source)
        order = list(_columns(re.findall(r"\w+", lines[index]), names).values())
        if len(order) == len(names) and order != sorted(order):
            raise RbocpError(
                f"{source}, row {index + 1} has the parameters in another order than {', '.join(names)}, "
                "but is no header; write the column names alone on the line above the numbers"
            )
        if index == comments[-1] and len(cells) == len(names) > 1:
            warnings.warn(
                f"{source}, row {index + 1} names no parameter; the columns are read as {', '.join(names)}",
                stacklevel=5,
            )


def _header_cells(line: str, names: Sequence[str]) -> list[str]:
    """Return a line's cells under the delimiter that shows the most names, without a comment's mark."""
    comment = COMMENT.match(line)
    text = line[comment.end() :].strip() if comment else line
    splits = [split(text, delimiter) for delimiter in DELIMITERS]
    return max(splits, key=lambda cells: (len(_columns(cells, names)), len(cells) > 1))


def _likeness(line: str, names: Sequence[str]) -> tuple[int, bool]:
    """Return a key that is largest for the line most like a header: by its names, then as delimited words."""
    is_delimited = not COMMENT.match(line) and bool(re.search(r"^\D.*[,;\t]\s*\"?[^\W\d]", line[:1000]))
    return len(_columns(_header_cells(line, names), names)), is_delimited


def _bad_header(lines: list[str], index: int, names: Sequence[str], source: str) -> RbocpError:
    """Return the error that says why the line at `index` is no header."""
    cells = _header_cells(lines[index], names)
    absent = [repr(name) for name in names if name not in _columns(cells, names)]
    if not absent:
        return RbocpError(f'{source}, row {index + 1}: the header has a quote (") that is not closed')
    return RbocpError(
        f"{source}, row {index + 1}: no column {' or '.join(absent)} among "
        f"{', '.join(repr(cell[:30]) for cell in cells[:12])}; the header must name {', '.join(names)}"
    )
