"""Text files as editors save them: compressed or not, in UTF-8 or UTF-16, with any line ends."""

from __future__ import annotations

import codecs
import gzip
import io
from pathlib import Path


def suffix_of(path: Path) -> str:
    """Return the suffix that tells a file's format, in lower case: ".xml" for PLATE.XML.gz."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def open_text(path: Path) -> io.TextIOWrapper:
    """Open a file for reading. Bytes that its encoding does not allow become U+FFFD."""
    with path.open("rb") as file:
        is_compressed = file.read(2) == b"\x1f\x8b"
    stream = gzip.GzipFile(path) if is_compressed else path.open("rb")
    start = stream.read(4)
    stream.seek(0)
    if start in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE):
        encoding = "utf-32"
    elif start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    else:
        encoding = "utf-8-sig"
    return io.TextIOWrapper(stream, encoding=encoding, errors="replace")
