"""Text files as editors save them: compressed or not, in UTF-8 or UTF-16, with any line ends."""

import gzip
import io
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from rbocp.files import encoding_by_mark


def suffix_of(path: Path) -> str:
    """Return the suffix that tells a file's format, in lower case: ".xml" for PLATE.XML.gz."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def first_bytes(path: Path, count: int) -> bytes:
    """Return the start of a file as it is stored."""
    with path.open("rb") as file:
        return file.read(count)


def open_text(path: Path) -> io.TextIOWrapper:
    """Open a file for reading. Bytes that its encoding does not allow become U+FFFD."""
    is_compressed = first_bytes(path, 2) == b"\x1f\x8b"
    stream = gzip.GzipFile(path) if is_compressed else path.open("rb")
    encoding = encoding_by_mark(stream.read(4)) or "utf-8"
    stream.seek(0)
    return io.TextIOWrapper(
        stream, encoding="utf-8-sig" if encoding == "utf-8" else encoding, errors="replace"
    )


def read_text(path: Path, count: int = -1) -> str:
    """Return the text of a file, or only its first `count` characters."""
    with open_text(path) as text:
        return text.read(count)


def filled_lines(path: Path) -> Iterator[str]:
    """Yield the lines of a file that are not blank, each without the space around it but with a line end."""
    with open_text(path) as text:
        yield from (f"{line}\n" for line in map(str.strip, text) if line)


@contextmanager
def temporary_file(name: str, lines: Iterable[str]) -> Iterator[Path]:
    """Provide a file that holds these lines in plain UTF-8, which is the only text that meshio reads."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, name)
        with path.open("w", encoding="utf-8") as file:
            file.writelines(lines)
        yield path
