"""Rows of results as CSV or JSON, written as they come."""

from __future__ import annotations

import codecs
import csv
import json
import math
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from rbocp.files import atomic_write

# None is a result that could not be computed.
Row = Sequence[float | str | None]


@contextmanager
def destination(path: str | os.PathLike[str] | None) -> Iterator[Any]:
    """Standard output, or a file that appears when it is complete."""
    if path is None:
        yield sys.stdout
        sys.stdout.flush()
    else:
        with atomic_write(path) as file:
            yield codecs.getwriter("utf-8")(file, "backslashreplace")


def write_csv(stream: Any, header: Sequence[str], rows: Iterable[Row]) -> None:
    """Numbers keep all their digits, and text cannot become a spreadsheet's formula."""
    from rbocp.cli.table import as_text

    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(map(as_text, header))
    writer.writerows([as_text(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)


def finite(value: Any) -> Any:
    """JSON has no infinity, so a bound that is infinite is null."""
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_json(header: Sequence[str], row: Row) -> str:
    return json.dumps(dict(zip(header, map(finite, row), strict=True)), allow_nan=False)


def write_json(stream: Any, header: Sequence[str], rows: Iterable[Row]) -> None:
    stream.write("[")
    for index, row in enumerate(rows):
        stream.write(f"{',' if index else ''}\n{as_json(header, row)}")
    stream.write("\n]\n")
