"""The values that options take. Each function is a `type` for argparse, so it refuses before any work."""

import ast
import math
from argparse import ArgumentTypeError
from contextlib import suppress

_WORDS = {"true": True, "false": False, "none": None}


def count(text: str, least: int = 1) -> int:
    """Read a whole number that is at least `least`."""
    if not text.isdecimal() or int(text) < least:
        raise ArgumentTypeError(f"expected a whole number >= {least}, got {text!r}")
    return int(text)


def seed(text: str) -> int:
    """Read the seed of a random generator."""
    return count(text, least=0)


def component(text: str) -> int:
    """Read the number of a vector's component, counted from 0."""
    return count(text, least=0)


def counts(text: str) -> list[int]:
    """Read one or more counts, as in 30, 30x20 or 30,20."""
    return [count(part.strip()) for part in text.replace("x", ",").split(",")]


def tolerance(text: str) -> float:
    """Read a finite number above zero."""
    with suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise ArgumentTypeError(f"expected a number > 0 such as 1e-6, got {text!r}")


def scale(text: str) -> float:
    """Read a finite number."""
    with suppress(ValueError):
        if math.isfinite(float(text)):
            return float(text)
    raise ArgumentTypeError(f"expected a number such as 20, or nothing for a scale that fits; got {text!r}")


def named_tolerance(text: str) -> tuple[str, float]:
    """Read NAME=TOLERANCE."""
    name, _, value = text.rpartition("=")
    if not name.strip():
        raise ArgumentTypeError(f"expected NAME=VALUE, as in state=1e-4; got {text!r}")
    return name, tolerance(value)


def keyword(text: str) -> tuple[str, object]:
    """Read KEY=VALUE. A value that is no number or other literal of Python stays text."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip().isidentifier():
        raise ArgumentTypeError(f"expected KEY=VALUE, as in n=200; got {text!r}")
    for read in (int, float, ast.literal_eval):
        with suppress(ValueError, SyntaxError, TypeError):
            return key.strip(), read(value)
    return key.strip(), _WORDS.get(value.lower(), value)
