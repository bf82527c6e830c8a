"""The parts that a user writes a problem with. Data are numbers or scalar UFL expressions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from rbocp.errors import RbocpError
from rbocp.parameters.box import Range


class Parameter(fem.Constant):
    """A UFL scalar that ranges over [low, high].

    `scale` is "linear" or "log", and sets how samples are spaced. The default `reference` is the middle of
    the range on that scale. As a DOLFINx constant its value is NaN, so a Function interpolated from it is
    refused instead of being frozen at one value.
    """

    def __init__(
        self,
        mesh: Any,
        name: str,
        low: float,
        high: float,
        *,
        scale: str = "linear",
        reference: float | None = None,
    ) -> None:
        if not hasattr(mesh, "ufl_domain"):
            raise RbocpError(
                f"the first argument of Parameter is a DOLFINx mesh, such as domain.mesh; got {mesh!r}"
            )
        self._range = Range.checked(name, low, high, scale, reference)
        super().__init__(mesh, np.float64("nan"))
        self.name, self.low, self.high = name, self._range.low, self._range.high
        self.scale, self.reference = scale, self._range.reference
        self._theta = ("parameter", name)

    def __str__(self) -> str:
        return self.name


@dataclass(frozen=True, eq=False)
class Control:
    """An L² control on a cell or facet measure: b(u, v) = ∫ weight gain u v, and (u, w) = ∫ weight u w.

    It is admissible if lower ≤ u ≤ upper, and either ‖u‖ ≤ radius or ∫ weight u ≤ budget. `sparsity` adds
    sparsity · ∫ weight |u| to the cost. Bounds are interpolated, and weight and gain averaged, on each cell.
    """

    measure: ufl.Measure
    _: KW_ONLY
    lower: Any = None
    upper: Any = None
    weight: Any = 1
    gain: Any = 1
    radius: Any = None
    budget: Any = None
    sparsity: Any = None


@dataclass(frozen=True, eq=False)
class Actuators:
    """A control in Rᵐ, with one linear form per actuator: b(u, v) = Σ u_i forms[i](v).

    `lower` and `upper` are one value for all, or one each. `radius`, `budget` and `sparsity` are as for
    `Control`, with sums for integrals. Or give `projection`, the Euclidean projection onto any convex set.
    """

    forms: Sequence[ufl.Form]
    _: KW_ONLY
    lower: Any = None
    upper: Any = None
    radius: Any = None
    budget: Any = None
    sparsity: Any = None
    projection: Callable[[np.ndarray], np.ndarray] | None = None


@dataclass(frozen=True, eq=False)
class Observation:
    """A tracking term ½ ∫ weight (y − target)² in the cost."""

    target: Any
    measure: ufl.Measure
    _: KW_ONLY
    weight: Any = 1


@dataclass(frozen=True, eq=False)
class AffineMap:
    """Moves the cells of `measure` to `position`, a UFL vector or list that is affine in x."""

    measure: ufl.Measure
    position: Any


@dataclass(frozen=True, eq=False, kw_only=True)
class Constants:
    """A problem's own β, γ, κ and ρ₁, as expressions of the parameters, for `bound="paper"` alone.

    They are trusted as given. Those left out are computed.
    """

    coercivity: Any = None
    continuity: Any = None
    control_continuity: Any = None
    norm_equivalence: Any = None
