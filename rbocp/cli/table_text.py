"""A table's bytes as lines, and its lines as cells."""

import csv
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from rbocp.errors import RbocpError
from rbocp.files import encoding_by_mark

# In order of preference. A space stands for any run of white space.
DELIMITERS = ("\t", ";", ",", "|", " ")
# A spreadsheet's #N/A or #DIV/0! is a bad cell, not a comment.
COMMENT = re.compile(r"\s*(?!#(?:N/?[AV]\b|[A-Z/0]{3,}[!?])|###+\s*[,;\t]\s*[-+.\d])(?:#+|%+|!+|//)")
_BLANK = re.compile(r'[\s,;|"]*|```\w*\s*')
_INVISIBLE = re.compile("[\ufeff\u200b]")


def read_lines(path: str, source: str, encoding: str | None) -> list[str]:
    """Return the lines of a file, or of standard input for "-". Messages call it `source`."""
    try:
        data = sys.stdin.buffer.read() if path == "-" else Path(path).expanduser().read_bytes()
    except OSError as error:
        raise RbocpError(f"cannot read {source}: {error.strerror}") from error
    # These are the starts of .xlsx, .xls, .npy and .gz.
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x93NUMPY", b"\x1f\x8b")):
        raise RbocpError(f"{source} is a workbook or another binary file; save the table as CSV")
    text = _INVISIBLE.sub("", _decode(data, source, encoding)).rstrip("\x1a")
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    if "\0" in text:
        row = next(number for number, line in enumerate(lines, 1) if "\0" in line)
        raise RbocpError(f"{source}, row {row}: this is not text; save it as CSV, or give its --encoding")
    return lines


def _decode(data: bytes, source: str, encoding: str | None) -> str:
    """Decode by a byte-order mark, else by `encoding`, else as UTF-16, UTF-8 or cp1252, whichever fits."""
    encoding = encoding_by_mark(data) or encoding
    # In UTF-16 every second byte of ASCII text is zero.
    even_zeros = data[:2000:2].count(0)
    odd_zeros = data[1:2000:2].count(0)
    if encoding is None and max(even_zeros, odd_zeros) > len(data[:2000]) / 4:
        encoding = "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        raise RbocpError(f"unknown encoding {encoding!r}; examples are utf-8, utf-16 and cp1252") from None
    except UnicodeDecodeError as error:
        row = data[: error.start].decode(encoding or "utf-8", "replace").count("\n") + 1
        problem = f"{source}, row {row}: the text is not {encoding or 'UTF-8'}"
    if encoding is None:
        # The numbers are the same in every code page, so only the text that is carried through is a guess.
        with suppress(UnicodeDecodeError):
            text = data.decode("cp1252")
            warnings.warn(
                f"{problem} and is read as cp1252; for another code page give --encoding", stacklevel=4
            )
            return text
    raise RbocpError(f"{problem}; if the file is whole, give its encoding, such as --encoding cp1251")


def is_blank(line: str) -> bool:
    """Tell whether a line is empty, a spreadsheet's row of empty cells, or a Markdown fence."""
    return _BLANK.fullmatch(line) is not None


def split(line: str, delimiter: str) -> list[str]:
    """Return the cells of one line. A quote that is not closed is taken as an ordinary character."""
    cells, _ = read_row([line], 0, delimiter)
    return _split_plainly(line, delimiter) if cells is None else cells


def _split_plainly(line: str, delimiter: str) -> list[str]:
    """Return the cells of one line, with no regard for quotes."""
    return [cell.strip() for cell in line.split(None if delimiter == " " else delimiter)]


def read_row(lines: list[str], start: int, delimiter: str) -> tuple[list[str] | None, int]:
    """Return the cells of the row at `start`, or None if a quote is never closed, and the next line's index.

    A cell in quotes may span several lines.
    """
    if '"' not in lines[start]:
        return _split_plainly(lines[start], delimiter), start + 1

    def following() -> Iterator[str]:
        """Yield the lines from `start` on, and raise at their end, where csv would close an open quote."""
        for index in range(start, len(lines)):
            yield (lines[index].replace("\t", " ").strip() if delimiter == " " else lines[index]) + "\n"
        raise csv.Error

    reader = csv.reader(following(), delimiter=delimiter, skipinitialspace=True)
    try:
        return [cell.strip() for cell in next(reader)], start + reader.line_num
    except csv.Error:
        return None, len(lines)
