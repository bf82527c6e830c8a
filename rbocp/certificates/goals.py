"""When a sharp certificate has done enough.

It knows a better control u⁺ with ‖u − u⁺‖ ≤ Δ⁺, at the distance d from the one that it certifies. So the
error lies in d ± Δ⁺, and ‖u‖ in ‖u⁺‖ ± Δ⁺. A goal says how small Δ⁺ must become.
"""

from typing import NamedTuple, Protocol

# Leaves room for the round-off margins of the enclosures.
_SHORT = 1 - 1e-9


class Goal(Protocol):
    """What refinement is to reach."""

    def radius(self, distance: float, norm: float, /) -> float:
        """Return the largest Δ⁺ that is enough, given d and ‖u⁺‖."""


class Enclose(NamedTuple):
    """Enclose the error within a `factor`. With a `tol`, also settle whether the relative error is within it.

    Once that tolerance is proven, the factor is no longer asked for.
    """

    factor: float
    tol: float | None = None

    def radius(self, distance: float, norm: float) -> float:
        """Return the largest Δ⁺ that is enough, given d and ‖u⁺‖."""
        sharp = distance * (1 - 2 / (self.factor + 1))
        if self.tol is None:
            return _SHORT * sharp
        # The largest Δ⁺ with d + Δ⁺ ≤ tol (‖u⁺‖ − Δ⁺), or minus the largest with d − Δ⁺ ≥ tol (‖u⁺‖ + Δ⁺).
        room = _share(self.tol) * norm - distance / (1 + self.tol)
        return _SHORT * (room if room > 0 else min(sharp, -room))


class Improve(NamedTuple):
    """Find a control whose own relative error is proven to be within `tol`."""

    tol: float

    def radius(self, distance: float, norm: float) -> float:
        """Return the largest Δ⁺ with Δ⁺ ≤ tol (‖u⁺‖ − Δ⁺)."""
        return _SHORT * _share(self.tol) * norm


def _share(tol: float) -> float:
    """Return tol/(1 + tol), also for an infinite `tol`."""
    return tol / (1 + tol) if tol < 1e16 else 1.0
