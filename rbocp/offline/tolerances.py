"""The tolerances of a build, and the relative errors that are held against them.

An error is measured against the quantity's own size. Where the quantity is zero, that has no meaning, and its
largest size on the training set takes that place. docs/outputs.md has the rules.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from rbocp.certificates.certificate import Certificate
from rbocp.certificates.certifier import Certifier
from rbocp.certificates.goals import ZERO, Enclose, Scale
from rbocp.discrete.outputs import QUANTITIES
from rbocp.discrete.solution import DiscreteSolution
from rbocp.errors import RbocpError
from rbocp.model.reduced_model import check_number

# A sharp bound encloses an error above the tolerance within this factor.
FACTOR = 1.5
# An output that vanishes or changes its sign counts as at least this share of its largest size.
FLOOR = 0.1
# Where round-off limits its bound, a quantity counts as zero below this share of its largest size.
NEARLY_ZERO = 1e-3


class Reading(NamedTuple):
    """What a certificate says of one quantity. The fields are numbers, or arrays [point, quantity]."""

    error: Any = math.inf  # an upper bound
    relative: Any = math.inf  # an upper bound on the error over the true size
    likely: Any = 1.0  # the share of those bounds that the error is likely to take
    value: Any = 0.0  # the reduced solution's own; only an output has a sign
    least: Any = 0.0  # a lower bound on the true size
    natural: Any = 0.0  # the size that it could have if nothing cancelled, and no constraint held it
    at_roundoff: Any = False  # whether no larger basis could lower the bound


class Judgement(NamedTuple):
    """Relative errors as [point, quantity], and what they were measured against."""

    bounds: np.ndarray
    estimates: np.ndarray  # the likely error; beside an infinite bound, that over the reduced solution's size
    replaced: np.ndarray  # whether a scale has taken the place of the quantity's own size
    scales: list[Scale]  # per quantity, as far as these points prove them
    instead: np.ndarray  # per quantity, the number that has taken that place


@dataclass(frozen=True)
class Tolerances:
    """Relative tolerances. The control's comes first."""

    names: tuple[str, ...]
    values: tuple[float, ...]

    @classmethod
    def checked(cls, tol: Any, further: Any, outputs: tuple[str, ...]) -> Self:
        """Return a user's `tol` and `tolerances`, for a problem with these outputs, or raise."""
        tol = check_number("tol", tol, 0, or_equal=True)
        if not isinstance(further, Mapping | None):
            raise RbocpError(
                f"tolerances takes numbers by name, as in {{'state': 1e-4}}; got {further!r:.80}"
            )
        known = (*QUANTITIES[1:], *outputs)
        further = further or {}
        for name in further:
            if name not in known:
                advice = "; that of the control is tol" * (name == "control")
                raise RbocpError(f"there is no tolerance on {name!r}; choose from {', '.join(known)}{advice}")
        given = {
            name: check_number(f"the tolerance on {name}", further[name], 0)
            for name in known
            if name in further
        }
        finite = {name: value for name, value in given.items() if value < math.inf}
        return cls(("control", *finite), (tol, *finite.values()))

    @property
    def unit(self) -> float:
        """The tolerance into whose terms the errors of all quantities are put, to rank points."""
        return self.values[0] if self.values[0] < math.inf else self.values[-1]

    @property
    def weights(self) -> np.ndarray:
        """Per quantity, the factor that puts its errors into those terms."""
        return np.array([1.0 if value == self.unit else self.unit / value for value in self.values])

    def goal(self, scales: list[Scale] | None = None) -> Enclose:
        """Return what a sharp bound must settle. Known `scales` spare it work where a quantity vanishes."""
        pairs = zip(self.values, scales or [Scale()] * len(self.values), strict=True)
        control, *others = (Enclose(FACTOR, value, scale) for value, scale in pairs)
        return control._replace(further=dict(zip(self.names[1:], others, strict=True)))

    def read(
        self, certifier: Certifier, solution: DiscreteSolution, certificate: Certificate, likely: float
    ) -> list[Reading]:
        """Return a reading of each quantity. `likely` is that of the control."""
        control = _read_control(certifier, solution, certificate)._replace(likely=likely)
        if len(self.names) == 1:
            return [control]
        values = solution.quantities()
        # A control of zero may leave the state at zero too. Without constraints it would reach this far.
        beta, _, kappa, _, _ = certifier.constants(solution.theta)
        reach = kappa * control.natural / beta if beta > 0 else 0.0
        of_outputs = certifier.output_norms(solution.theta) * max(values["state"], reach)
        natural = {"state": reach} | dict(zip(certifier.operators.outputs.names, of_outputs, strict=True))
        others = (
            _read(name, values[name], certificate)._replace(natural=natural.get(name, 0.0))
            for name in self.names[1:]
        )
        return [control, *others]

    def judge(self, readings: Reading, sharp: bool) -> Judgement:
        """Bound the relative errors at some points. A `sharp` bound tells a size from zero if it can."""
        # Per quantity, its largest size. One that is zero at all points has only its natural size.
        sizes = np.abs(readings.value)
        proven = readings.least.max(axis=0, initial=0.0)
        natural = readings.natural.max(axis=0, initial=0.0)
        largest = np.where(sizes.max(axis=0, initial=0.0) <= ZERO * natural, natural, proven)

        # Where each quantity counts as zero, and which outputs vanish or take both signs.
        fails = readings.relative > self.values
        unbounded = (readings.relative == math.inf) & (sharp | (sizes <= ZERO * largest))
        zero = fails & (unbounded | ((readings.at_roundoff > 0) & (sizes <= NEARLY_ZERO * largest)))
        signs = np.sign(readings.value) * (readings.least > 0)
        is_output = np.array([name not in QUANTITIES for name in self.names])
        vanishes = zero & (sizes + readings.error <= NEARLY_ZERO * largest)
        has_floor = is_output & (vanishes.any(axis=0) | ((signs > 0).any(axis=0) & (signs < 0).any(axis=0)))

        # What an error may be measured against instead of the size, or 0 for nothing.
        instead = np.where(is_output, has_floor * FLOOR * largest, zero * largest)
        against_scale = np.divide(
            readings.error, instead, out=np.full(sizes.shape, math.inf), where=instead > 0
        )
        replaced = fails & (against_scale < readings.relative)
        bounds = np.where(replaced, against_scale, readings.relative)
        estimates = np.where(bounds < math.inf, bounds, readings.error / np.where(sizes > 0, sizes, 1.0))
        scales = [
            Scale(0.0, FLOOR * size * floored) if output else Scale(size)
            for size, output, floored in zip(proven.tolist(), is_output, has_floor, strict=True)
        ]
        return Judgement(
            bounds, readings.likely * estimates, replaced, scales, instead.max(axis=0, initial=0.0)
        )


def _read_control(certifier: Certifier, solution: DiscreteSolution, certificate: Certificate) -> Reading:
    """Read the control. Its norm costs a pass over the tree, which a finite relative bound makes needless."""
    lower, upper = certificate.control
    ratio = certificate.relative_control
    # An error that is proven to be above zero can still be reduced.
    reading = Reading(upper, ratio, at_roundoff=certificate.roundoff and lower == 0)
    if 0 < ratio < math.inf:
        return reading._replace(value=upper / ratio, least=upper / ratio)
    norm = math.sqrt(solution.squared_control_norm())
    if norm > 0:
        return reading._replace(value=norm, least=max(norm - upper, 0.0))
    kappa = certifier.constants(solution.theta).control_continuity
    unconstrained = kappa * solution.quantities()["adjoint"] / solution.theta[solution.operators.alpha]
    return reading._replace(natural=unconstrained)


def _read(name: str, value: float, certificate: Certificate) -> Reading:
    """Read the state, the adjoint, the cost or an output, of which the reduced solution has this `value`."""
    if name in ("state", "adjoint"):
        least_error, error = getattr(certificate, name)
        least = max(value - error, 0.0)
    else:
        lower, upper = certificate.cost if name == "cost" else certificate.outputs[name]
        least_error = max(lower - value, value - upper, 0.0)
        error = max(upper - value, value - lower)
        least = max(lower, -upper, 0.0)
    return Reading(
        error=error,
        relative=0.0 if error == 0 else error / least if least else math.inf,
        likely=(1 + least_error / error) / 2 if least_error else 1.0,
        value=value,
        least=least,
        at_roundoff=certificate.roundoff and least_error == 0,
    )
