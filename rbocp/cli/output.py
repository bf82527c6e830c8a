"""The files that commands write: checks of their paths before any work, and rows as CSV or JSON."""

import codecs
import csv
import json
import math
import os
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rbocp.cli.table_numbers import PLAIN
from rbocp.errors import RbocpError
from rbocp.files import atomic_write, check_writable

# None is a result that could not be computed.
Row = Sequence[float | str | None]
# What a spreadsheet may evaluate: a sign, = or @, also in full width, and something after it.
_FORMULA = re.compile(r"""[\s"\x00-\x1f]*[-=+@＝＋－＠]\s*\S""")


def check_file(path: str, *inputs: str | None) -> None:
    """Refuse a path that cannot be written, or that would replace one of the command's own inputs."""
    if any(source and os.path.realpath(source) == os.path.realpath(path) for source in inputs):
        raise RbocpError(f"{path} is also used for something else in this command; choose another name")
    check_writable(path)


def prepare_folder(folder: str, *names: str) -> None:
    """Create the folder, and check that these files can be written in it."""
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        reason = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise RbocpError(f"cannot write into the folder {folder}: {reason}") from error
    for name in names:
        check_writable(Path(folder, name))


@contextmanager
def destination(path: str | Path | None) -> Iterator[Any]:
    """Provide a stream of text: standard output for None, or else a file that appears when it is complete."""
    if path is None:
        yield sys.stdout
        sys.stdout.flush()
    else:
        with atomic_write(path) as file:
            yield codecs.getwriter("utf-8")(file, "backslashreplace")


def write_csv(stream: Any, header: Sequence[str], rows: Iterable[Row]) -> None:
    """Write rows as they come. Numbers keep all digits, and text cannot become a spreadsheet's formula."""
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(map(as_text, header))
    writer.writerows([as_text(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)


def as_text(cell: str) -> str:
    """Return the cell with an apostrophe before whatever a spreadsheet would take for a formula."""
    # Where the list separator is a semicolon, a spreadsheet starts new cells inside a CSV field.
    text = "".join(f"'{part}" if _is_formula(part) else part for part in re.split(r"([;\t])", cell))
    return f"'{text}" if text.startswith(("\t", "\r")) else text


def _is_formula(text: str) -> bool:
    """Tell whether text starts like a formula, and is not merely a number with a sign."""
    return bool(_FORMULA.match(text)) and not any(PLAIN[mark].fullmatch(text.strip()) for mark in ".,")


def write_json(stream: Any, header: Sequence[str], rows: Iterable[Row]) -> None:
    """Write rows as they come, as a list with one object per line."""
    stream.write("[")
    for index, row in enumerate(rows):
        stream.write(f"{',' if index else ''}\n{as_json(header, row)}")
    stream.write("\n]\n")


def as_json(header: Sequence[str], row: Row) -> str:
    """Return one row as an object on one line."""
    return json.dumps(dict(zip(header, map(finite, row), strict=True)), allow_nan=False)


def finite(value: Any) -> Any:
    """Return the value, or None in place of a number that JSON lacks, such as an infinite bound."""
    return None if isinstance(value, float) and not math.isfinite(value) else value
