"""Print bounds so that what is shown is still a bound."""

from decimal import ROUND_CEILING, ROUND_FLOOR, Context


def rounded(value: float, digits: int, up: bool) -> float:
    """Round to this many significant digits, up or down."""
    return float(Context(digits, ROUND_CEILING if up else ROUND_FLOOR).create_decimal(repr(float(value))))


def upward(bound: float) -> str:
    """Format an upper bound, to three digits."""
    return f"{rounded(bound, 3, up=True):.2e}"
