"""When a sharp certificate has done enough.

It knows a better control u⁺ with ‖u − u⁺‖ ≤ Δ⁺, at the distance d from the one that it certifies. So the
error lies in d ± Δ⁺, and ‖u‖ in ‖u⁺‖ ± Δ⁺. A goal says how small Δ⁺ must become. State, adjoint, cost and
outputs have a distance, a radius and a size in the same way, and may have goals of their own.
"""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

# Leaves room for the round-off margins of the enclosures.
_SHORT = 1 - 1e-9
# A quantity counts as zero where it is below this share of its largest size.
ZERO = 1e-9


class Goal(Protocol):
    """What refinement is to reach."""

    @property
    def further(self) -> Mapping[str, "Enclose"] | None:
        """The goals of other quantities than the control, by name."""

    def radius(self, distance: float, norm: float, /) -> float:
        """Return the largest Δ⁺ that is enough, given d and ‖u⁺‖."""

    def output_change(self, distance: float, norm: float, /) -> float | None:
        """Return a change of the control whose effect an output's radius may reach, or None for no limit."""


class Scale(NamedTuple):
    """What the error of a quantity that vanishes somewhere is measured against, in place of its own size."""

    at_zero: float = 0.0
    elsewhere: float = 0.0  # if that is more than its size


class Enclose(NamedTuple):
    """Enclose the error within a `factor`. With a `tol`, also settle whether the relative error is within it.

    Once that tolerance is proven, the factor is no longer asked for.
    """

    factor: float
    tol: float | None = None
    scale: Scale = Scale()
    further: Mapping[str, "Enclose"] | None = None
    narrow_outputs: bool = False

    def radius(self, distance: float, norm: float) -> float:
        """Return the largest Δ⁺ that is enough, given d and ‖u⁺‖."""
        sharp = self._sharp(distance)
        if self.tol is None:
            return _SHORT * sharp
        room = self._room(self.tol, distance, norm)
        return _SHORT * (room if room > 0 else min(sharp, -room))

    def output_change(self, distance: float, norm: float) -> float | None:
        """Return 1.5 d for the factor 1.5, or None if a tolerance is all that is being proven."""
        proves_tolerance = self.tol is not None and self._room(self.tol, distance, norm) > 0
        return 7.5 * self._sharp(distance) if self.narrow_outputs and not proves_tolerance else None

    def _sharp(self, distance: float) -> float:
        """Return the largest Δ⁺ with d + Δ⁺ ≤ factor (d − Δ⁺)."""
        return distance * (1 - 2 / (self.factor + 1))

    def _room(self, tol: float, distance: float, norm: float) -> float:
        """Return the largest Δ⁺ that proves the tolerance, or minus the largest that disproves it."""
        # That is d + Δ⁺ ≤ tol (‖u⁺‖ − Δ⁺), or d − Δ⁺ ≥ tol (‖u⁺‖ + Δ⁺).
        room = _share(tol) * norm - distance / (1 + tol)
        instead = self.scale.at_zero if norm <= ZERO * self.scale.at_zero else self.scale.elsewhere
        return max(room, tol * instead - distance) if instead else room


class Improve(NamedTuple):
    """Find a control whose own relative error is proven to be within `tol`."""

    tol: float
    further: None = None

    def radius(self, distance: float, norm: float) -> float:
        """Return the largest Δ⁺ with Δ⁺ ≤ tol (‖u⁺‖ − Δ⁺)."""
        return _SHORT * _share(self.tol) * norm

    def output_change(self, distance: float, norm: float) -> None:
        """Ask nothing of the outputs."""


def _share(tol: float) -> float:
    """Return tol/(1 + tol), also for an infinite `tol`."""
    return tol / (1 + tol) if tol < 1e16 else 1.0
