"""Users' files: write one so that a failure leaves the old one whole, and tell a text's encoding."""

import os
import platform
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from rbocp.errors import RbocpError


def encoding_by_mark(start: bytes) -> str | None:
    """Return the encoding that a byte-order mark at the start of a text names, if it has one."""
    # UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
    marks = {"utf-32": ("utf-32-le", "utf-32-be"), "utf-16": ("utf-16-le", "utf-16-be"), "utf-8": ("utf-8",)}
    return next(
        (name for name in marks for order in marks[name] if start.startswith("\ufeff".encode(order))), None
    )


def _target(path: str | os.PathLike[str]) -> Path:
    """Return the file that `path` leads to through any links, and raise if it must not be replaced."""
    text = os.fspath(path) if isinstance(path, str | os.PathLike) else None
    if not isinstance(text, str) or "\0" in text:
        raise RbocpError(f"expected the path of a file to write, got {path!r:.80}")
    if not os.path.basename(text):
        raise RbocpError(f"cannot write {text!r}: it names {'a folder' if text else 'no file'}")
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise RbocpError(
            f"cannot write {path}: it is {'a folder' if target.is_dir() else 'not a regular file'}"
        )
    if target.exists() and not os.access(target, os.W_OK):
        raise RbocpError(f"cannot write {path}: it is read-only")
    return target


@contextmanager
def _target_and_partial(path: str | os.PathLike[str]) -> Iterator[tuple[Path, Path]]:
    """Provide the paths of the file itself and of the partial file beside it, which is written first.

    The partial file does not outlive the block, and an OSError becomes an RbocpError that names `path`.
    """
    try:
        target = _target(path)
        # A name may have 255 bytes.
        name = os.fsencode(target.name)[:150].decode(errors="ignore")
        partial = target.with_name(f".{name}.{platform.node()[:60]}.{os.getpid()}.partial")
        try:
            yield target, partial
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        reason = "its folder does not exist" if isinstance(error, FileNotFoundError) else error.strerror
        raise RbocpError(f"cannot write {path}: {reason or error}") from error


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise now what writing `path` would raise after the work is done. Nothing is changed."""
    with _target_and_partial(path) as (_, partial):
        partial.write_bytes(b"\0")  # A full disk still takes an empty file.


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Provide an open file that takes the place of `path` once all of it is on the disk."""
    with _target_and_partial(path) as (target, partial):
        _remove_orphans(partial)
        with open(partial, "wb") as file:
            with suppress(OSError):  # The file may be new, or its file system may have no modes.
                shutil.copymode(target, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)


def _remove_orphans(partial: Path) -> None:
    """Delete the partial files that killed processes of this host left for the same target."""
    prefix = partial.name.rsplit(".", 2)[0] + "."
    with suppress(OSError):
        for name in os.listdir(partial.parent) if os.name == "posix" else []:
            process = name.removeprefix(prefix).removesuffix(".partial")
            if name == f"{prefix}{process}.partial" and process.isdecimal() and len(process) < 9:
                try:
                    os.kill(int(process), 0)  # Signal 0 only asks whether the process exists.
                except ProcessLookupError:
                    partial.with_name(name).unlink()
