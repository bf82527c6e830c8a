"""Checks of option values, made while parsing and so before any work."""

from __future__ import annotations

import argparse
import math
import os
from pathlib import Path

from rbocp.errors import RbocpError
from rbocp.files import check_writable


def _whole(text: str, least: int) -> int:
    if not text.isdecimal() or int(text) < least:
        raise argparse.ArgumentTypeError(f"expected a whole number >= {least}, got {text!r}")
    return int(text)


def count(text: str) -> int:
    return _whole(text, 1)


def seed(text: str) -> int:
    return _whole(text, 0)


def counts(text: str) -> list[int]:
    """30, 30x20 or 30,20."""
    return [count(part.strip()) for part in text.replace("x", ",").split(",")]


def tolerance(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf:
        raise argparse.ArgumentTypeError(f"expected a number > 0 such as 1e-6, got {text!r}")
    return value


def check_output(path: str, *inputs: str | None) -> None:
    """Refuse a path that cannot be written, or that would replace one of the command's own inputs."""
    for source in inputs:
        if source and os.path.realpath(source) == os.path.realpath(path):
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
