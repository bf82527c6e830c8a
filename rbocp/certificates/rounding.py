"""Printing bounds so that what is shown is still a bound."""

from __future__ import annotations

from decimal import ROUND_CEILING, ROUND_FLOOR, Context


def rounded(value: float, digits: int, up: bool) -> float:
    return float(Context(digits, ROUND_CEILING if up else ROUND_FLOOR).create_decimal(repr(float(value))))


def upward(bound: float) -> str:
    """An upper bound, to three digits."""
    return f"{rounded(bound, 3, up=True):.2e}"
