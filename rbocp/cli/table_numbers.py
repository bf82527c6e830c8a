"""Numbers as people write them: decimal commas, grouped digits, Fortran exponents."""

import math
import re
from collections.abc import Callable

import numpy as np

from rbocp.errors import RbocpError

# In both patterns {0} is the decimal mark. {1} is what separates groups of three digits.
_PLAIN = r"[-+]?(?:[0-9]+{0}?|[0-9]*{0}[0-9]+)(?:[eE][-+]?[0-9]+)?"
_GROUPED = r"[-+]?[1-9][0-9]{{0,2}}({1})[0-9]{{3}}(?:\1[0-9]{{3}})*(?:{0}[0-9]*)?"
PLAIN = {mark: re.compile(_PLAIN.format(re.escape(mark))) for mark in ".,"}
# A plain space groups digits only before a decimal comma: "100 200" is more likely two cells.
_GROUPS = {
    ".": re.compile(_GROUPED.format(r"\.", "[,'’\xa0\u202f\u2009]")),
    ",": re.compile(_GROUPED.format(",", "[.'’\xa0\u202f\u2009]| (?=.*,)")),
}
# 1.234 and 1,234 fit both decimal marks, with different values.
_AMBIGUOUS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
# Fortran writes D for E, and no letter before an exponent of three digits.
_FORTRAN = re.compile(r"([0-9.,])[dD](?=[-+]?[0-9]+$)|(\.[0-9]+)(?=[-+][0-9]{3}$)")
# Quotes, a spreadsheet's ="1.5", and a comment after the number.
_WRAPPING = re.compile(r"""^=?["']|["']$|\s#.*""")
# Typographic minus signs and full-width characters. NFKC would also turn 10² into 102.
_ASCII = {ord("−"): "-", ord("–"): "-", **{code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)}}
_LONGEST = 400  # characters of a number


def is_number(cell: str) -> bool:
    """Tell whether the cell is a number with either decimal mark."""
    return bool(_readings(cell))


def to_numbers(
    cells: list[str], decimal: str | None, delimiter: str, place: Callable[[int], str]
) -> np.ndarray:
    """Return the value of each cell. `place(index)` names a cell in a message.

    1,234 and 1.234 each have two readings. The other cells decide between them, or else the delimiter.
    """
    values = np.empty(len(cells))
    undecided: dict[int, dict[str, float]] = {}
    marks: set[str] = set()  # the decimal marks that some cell certainly uses
    grouped = False  # whether some cell has a point or comma between its groups of digits
    for index, cell in enumerate(cells):
        readings = _readings(cell)
        if not readings or (decimal and decimal not in readings):
            raise RbocpError(f"{place(index)}: {_complaint(cell, decimal if readings else None)}")
        if decimal or len(set(readings.values())) == 1:
            values[index] = readings[decimal or next(iter(readings))]
            if not math.isfinite(values[index]):
                raise RbocpError(f"{place(index)}: {cell[:40]!r} is too large for a floating-point number")
            if len(readings) == 1:
                marks.update(readings)
                grouped = grouped or cell.count(".") + cell.count(",") > 1
        else:
            undecided[index] = readings

    for index, readings in undecided.items():
        mark = _decide("," if "," in cells[index] else ".", marks, grouped, delimiter)
        if mark is None:
            raise RbocpError(
                f"{place(index)}: {cells[index]!r} is {readings['.']:g} with a decimal point and "
                f"{readings[',']:g} with a decimal comma; say which with --decimal . or --decimal ,"
            )
        values[index] = readings[mark]
    return values


def _decide(written: str, marks: set[str], grouped: bool, delimiter: str) -> str | None:
    """Return the decimal mark of a cell like 1.234 that has the mark `written`, or None if it stays open.

    `marks` and `grouped` are what the other cells show, as in `to_numbers`.
    """
    if not marks:
        # Semicolons go with decimal commas.
        return written if (written == ",") == (delimiter == ";") else None
    # Against the other cells' mark, `written` separates groups. That needs a sign that digits are grouped.
    if len(marks) == 1 and (written in marks or grouped or written == "," == delimiter):
        return next(iter(marks))
    return None


def _readings(cell: str) -> dict[str, float]:
    """Return the cell's value under each decimal mark that fits it."""
    if len(cell) > _LONGEST:
        return {}
    # Nearly every cell takes this short way.
    if "." in cell and PLAIN["."].fullmatch(cell) and not _AMBIGUOUS.fullmatch(cell):
        return {".": float(cell)}
    cell = _WRAPPING.sub("", cell).strip().translate(_ASCII)
    cell = _FORTRAN.sub(r"\1\2e", cell)
    readings = {}
    for mark in ".,":
        if PLAIN[mark].fullmatch(cell):
            readings[mark] = float(cell.replace(",", "."))
        elif match := _GROUPS[mark].fullmatch(cell):
            readings[mark] = float(cell.replace(match[1], "").replace(",", "."))
    return readings


def _complaint(cell: str, decimal: str | None) -> str:
    """Say why a cell is refused. `decimal` is given if the cell is a number with the other mark."""
    if not cell:
        return "the cell is empty; fill it in or delete the row"
    if decimal:
        return f"{cell!r} is not a number with the decimal mark {decimal!r}; correct it or change --decimal"
    return f"{cell[:40]!r} is not a finite number; write one such as 1.5 or 2e-3, or delete the row"
