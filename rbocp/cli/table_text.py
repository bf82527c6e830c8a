"""A table's bytes as lines, and its lines as cells."""

from __future__ import annotations

import codecs
import csv
import re
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

from rbocp.errors import RbocpError

# In order of preference. A space stands for any run of white space.
DELIMITERS = ("\t", ";", ",", "|", " ")
# A spreadsheet's #N/A or #DIV/0! is a bad cell, not a comment.
COMMENT = re.compile(r"\s*(?!#(?:N/?[AV]\b|[A-Z/0]{3,}[!?])|###+\s*[,;\t]\s*[-+.\d])(?:#+|%+|!+|//)")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_BLANK = re.compile(r'[\s,;|"]*|```\w*\s*')
_INVISIBLE = re.compile("[\ufeff\u200b]")


def read_lines(path: str, source: str, encoding: str | None) -> list[str]:
    """The lines of a file, or of standard input for "-"."""
    try:
        data = sys.stdin.buffer.read() if path == "-" else Path(path).expanduser().read_bytes()
    except OSError as error:
        raise RbocpError(f"cannot read {source}: {error.strerror}") from error
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x93NUMPY", b"\x1f\x8b")):
        raise RbocpError(f"{source} is a workbook or another binary file; save the table as CSV")
    text = _INVISIBLE.sub("", _decode(data, source, encoding)).rstrip("\x1a")
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    if "\0" in text:
        row = next(number for number, line in enumerate(lines, 1) if "\0" in line)
        raise RbocpError(f"{source}, row {row}: this is not text; save it as CSV, or give its --encoding")
    return lines


def _decode(data: bytes, source: str, encoding: str | None) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    even, odd = data[:2000:2].count(0), data[1:2000:2].count(0)
    if encoding is None and max(even, odd) > len(data[:2000]) / 4:
        encoding = "utf-16-le" if odd > even else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        raise RbocpError(f"unknown encoding {encoding!r}; examples are utf-8, utf-16 and cp1252") from None
    except UnicodeDecodeError as error:
        row = data[: error.start].decode(encoding or "utf-8", "replace").count("\n") + 1
        problem = f"{source}, row {row}: the text is not {encoding or 'UTF-8'}"
    if encoding is None:
        # The numbers are the same in every code page, so only the text that is carried through is a guess.
        try:
            text = data.decode("cp1252")
        except UnicodeDecodeError:
            pass
        else:
            warnings.warn(
                f"{problem} and is read as cp1252; for another code page give --encoding", stacklevel=4
            )
            return text
    raise RbocpError(f"{problem}; if the file is whole, give its encoding, such as --encoding cp1251")


def is_blank(line: str) -> bool:
    """Whether a line is empty, a spreadsheet's row of empty cells, or a Markdown fence."""
    return _BLANK.fullmatch(line) is not None


def split(line: str, delimiter: str) -> list[str]:
    """The cells of one line."""
    found = record([line], 0, delimiter)
    return found[0] if found else [cell.strip() for cell in line.split(delimiter.strip(" ") or None)]


def record(lines: list[str], start: int, delimiter: str) -> tuple[list[str], int] | None:
    """The cells of the row at `start` and the index of the line after it. None if a quote is never closed."""
    if '"' not in lines[start]:
        cells = lines[start].split(None if delimiter == " " else delimiter)
        return [cell.strip() for cell in cells], start + 1

    def following() -> Iterator[str]:
        for index in range(start, len(lines)):
            yield (lines[index].replace("\t", " ").strip() if delimiter == " " else lines[index]) + "\n"
        raise csv.Error

    reader = csv.reader(following(), delimiter=delimiter, skipinitialspace=True)
    try:
        return [cell.strip() for cell in next(reader)], start + reader.line_num
    except csv.Error:
        return None
