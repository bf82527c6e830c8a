"""The bounds that users can name. No other code branches on a bound's name.

To add one, write `NAME_bound.py` beside this file with a `BOUND` in it, and append NAME to `BOUNDS`. That
file is imported on first use, so the command line can list the names without loading NumPy.
"""

from __future__ import annotations

import importlib
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

from rbocp.errors import RbocpError

if TYPE_CHECKING:
    from rbocp.certificates.certificate import Certificate
    from rbocp.certificates.certifier import Certifier
    from rbocp.certificates.goals import Goal
    from rbocp.discrete.solution import DiscreteSolution
    from rbocp.reduced.basis import Basis

# A checkpoint stores a bound by its place here, so the order stays.
BOUNDS = ("paper", "residual", "tight", "sketch")


class Bound(NamedTuple):
    """A way to certify solutions, and what the greedy and the charts need to know of it."""

    name: str
    certify: Callable[[Certifier, Basis, Sequence[DiscreteSolution], Goal], list[Certificate]]
    # Of a sharp bound, which alone heeds the goal: does the same, and gives with each certificate the share
    # of its bound that the control's error is likely to take. That ranks the greedy's points.
    assess: (
        Callable[[Certifier, Basis, Sequence[DiscreteSolution], Goal], list[tuple[Certificate, float]]] | None
    ) = None
    # Per certificate. Above 0, each basis costs a set-up, which the greedy puts off while `residual` fails.
    failure_probability: float = 0.0
    # Whether the greedy bounds every point in each iteration, and ends at a snapshot that adds nothing.
    exhaustive: bool = False
    # Set if the relative bound is this factor times Δ/‖u_N‖, which is a bound only while it is at most 1.
    relative_factor: float | None = None


def bound_named(name: str) -> Bound:
    """Return the bound that a user has named, or raise."""
    if name not in BOUNDS:
        raise RbocpError(f"unknown bound {name!r}; choose from {', '.join(BOUNDS)}")
    return importlib.import_module(f"rbocp.certificates.{name}_bound").BOUND
