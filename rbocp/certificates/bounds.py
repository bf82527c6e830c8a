"""Certificates, and the formulas that turn residual norms into them. docs/proofs.md has the proofs."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from rbocp.certificates.rounding import rounded, upward
from rbocp.certificates.stability import StabilityConstants


class Interval(NamedTuple):
    lower: float
    upper: float

    def __contains__(self, value: object) -> bool:
        return bool(self.lower <= value <= self.upper)  # type: ignore[operator]

    def __and__(self, other: Interval) -> Interval:
        return Interval(max(self.lower, other.lower), min(self.upper, other.upper))

    def __repr__(self) -> str:
        width = (self.upper - self.lower) / (abs(self.upper) or 1.0)
        digits = min(3 + int(-math.log10(width)), 15) if 0 < width < 1 else 3
        return (
            f"[{rounded(self.lower, digits, False):.{digits}g}, "
            f"{rounded(self.upper, digits, True):.{digits}g}]"
        )


def around(centre: float, radius: float) -> Interval:
    """For a norm that differs from `centre` by at most `radius`."""
    return Interval(max(centre * (1 - 1e-12) - radius, 0.0), centre * (1 + 1e-12) + radius)


UNKNOWN = Interval(0.0, math.inf)


@dataclass(frozen=True)
class Certificate:
    """Proven enclosures of a solution's errors against the finite element solution (u, y, p)."""

    bound: str
    control: Interval  # ‖u − u_N‖
    state: Interval  # ‖y − y_N‖_Y
    adjoint: Interval  # ‖p − p_N‖_Y
    total: Interval  # the sum of those three
    cost: Interval  # the optimal cost of the full problem
    relative_control: float  # an upper bound on ‖u − u_N‖/‖u‖, or inf
    roundoff: bool = False  # whether round-off, and not the basis, limits the control's bound

    def __repr__(self) -> str:
        note = ", at round-off" if self.roundoff else ""
        return (
            f"Certificate({self.bound}: relative control error <= {upward(self.relative_control)}, control "
            f"error in {self.control}, cost in {self.cost}{note})"
        )

    def __and__(self, other: Certificate) -> Certificate:
        """The best of two certificates for one solution."""
        names = ("control", "state", "adjoint", "total", "cost")
        return replace(
            self,
            relative_control=min(self.relative_control, other.relative_control),
            roundoff=self.roundoff or other.roundoff,
            **{name: getattr(self, name) & getattr(other, name) for name in names},
        )


def nothing_known(bound: str) -> Certificate:
    return Certificate(bound, UNKNOWN, UNKNOWN, UNKNOWN, UNKNOWN, UNKNOWN, math.inf)


class Evidence(NamedTuple):
    """What was measured of a state y, an adjoint p and an admissible control u = P(−B*(p − e)/α)."""

    state: Interval  # ‖r_y‖_*, round-off included
    adjoint: Interval  # ‖r_p‖_*
    noise: tuple[float, float]  # the part of each that is round-off
    drift: float  # ‖B*e‖, zero if the control comes from p itself
    norm: float  # ‖u‖
    blur: float  # the rounding error of u
    lagrangian: Interval  # J(u, y) + r_y(p)
    alpha: float
    target_roundoff: float  # η: the round-off in large data is worth a change of the target by this ‖·‖_obs


def relative(error: float, norm: float) -> float:
    """‖u − u_N‖/‖u‖ ≤ Δ/(‖u_N‖ − Δ)."""
    return 0.0 if error == 0 else error / (norm - error) if error < norm else math.inf


def _control_bound(pull: float, push: float, evidence: Evidence) -> float:
    """The root of α x² = push²/4 + pull·x, and the round-off in the data and in evaluating u."""
    root = (pull + math.hypot(pull, math.sqrt(evidence.alpha) * push)) / (2 * evidence.alpha)
    return root + evidence.blur + _control_shift(evidence)


def _control_shift(evidence: Evidence) -> float:
    """A change of the target by η moves the optimal control by at most η/(2√α)."""
    return evidence.target_roundoff / (2 * math.sqrt(evidence.alpha))


def _total_shift(evidence: Evidence, constants: StabilityConstants) -> float:
    """How far a change of the target by η can move control, state and adjoint together."""
    by_control = _control_shift(evidence) * (1 + constants.control_continuity / constants.coercivity)
    return by_control + constants.observation_continuity * evidence.target_roundoff / constants.coercivity


def residual_certificate(evidence: Evidence, constants: StabilityConstants) -> Certificate:
    beta, gamma, kappa, c, _ = constants
    alpha, r_y, r_p = evidence.alpha, evidence.state, evidence.adjoint
    eta = evidence.target_roundoff
    big_y, big_p = r_y.upper / beta, r_p.upper / beta
    pull, push = kappa * big_p + evidence.drift, c * big_y
    x = _control_bound(pull, push, evidence)
    floor = _control_bound(kappa * evidence.noise[1] / beta, c * evidence.noise[0] / beta, evidence)

    state = big_y + kappa * x / beta
    observed = min(c * state, (push + math.hypot(push, pull / math.sqrt(alpha))) / 2) + eta
    adjoint = big_p + c * observed / beta
    # ‖r_y‖ ≤ γ‖y − y_N‖ + κ x and ‖r_p‖ ≤ γ‖p − p_N‖ + C²‖y − y_N‖
    least = max(
        r_y.lower / max(gamma, kappa),
        r_p.lower / max(gamma, c * c),
        (r_y.lower + r_p.lower) / max(gamma + c * c, kappa),
    )
    cross = beta * big_y * big_p
    highest = evidence.lagrangian.upper + cross + push**2 / 2
    cost_shift = eta * (math.sqrt(2 * max(highest, 0.0)) + eta / 2)
    cost = Interval(
        max(evidence.lagrangian.lower - cross - pull**2 / (2 * alpha) - cost_shift, 0.0), highest + cost_shift
    )
    return Certificate(
        "residual",
        control=Interval(0.0, x),
        state=Interval(max(r_y.lower - kappa * x, 0.0) / gamma, state),
        adjoint=Interval(max(r_p.lower - c * observed, 0.0) / gamma, adjoint),
        total=Interval(max(least - _total_shift(evidence, constants), 0.0), x + state + adjoint),
        cost=cost,
        relative_control=relative(x, evidence.norm),
        roundoff=x <= 2 * floor,
    )


def _paper_relative(error: float, norm: float) -> float:
    """2Δ/‖u_N‖, which is a bound only while it is at most 1."""
    if error == 0:
        return 0.0
    return 2 * error / norm if 2 * error <= norm else math.inf


def paper_certificate(
    evidence: Evidence, constants: StabilityConstants, residual: Certificate
) -> Certificate:
    """Theorem 4.2 and Corollary 4.3 of Ali and Hinze."""
    beta, gamma, kappa, _, rho = constants
    alpha, r_y, r_p = evidence.alpha, evidence.state, evidence.adjoint
    if min(beta, gamma, rho) <= 0:
        return replace(residual, bound="paper", control=UNKNOWN, total=UNKNOWN, relative_control=math.inf)
    by_state, coupling = 1 / (rho * math.sqrt(alpha)), 1 / (rho**2 * beta)
    delta_u = (
        (by_state * r_y.upper + kappa / alpha * r_p.upper) / beta + evidence.blur + _control_shift(evidence)
    )
    shift = _total_shift(evidence, constants)
    c1 = (by_state + (1 + coupling) * (kappa / beta * by_state + 1)) / beta
    c2 = (kappa / alpha + kappa**2 / (beta * alpha) * (1 + coupling) + 1) / beta
    c3 = 1 / (2 * gamma * max(kappa / beta, 1))
    c4 = 1 / (2 * gamma * max(coupling, 1))
    return replace(
        residual,
        bound="paper",
        control=Interval(0.0, delta_u),
        total=Interval(
            max(c3 * r_y.lower + c4 * r_p.lower - shift, 0.0),
            c1 * r_y.upper + c2 * r_p.upper + evidence.blur + shift,
        ),
        relative_control=_paper_relative(delta_u, evidence.norm),
    )
