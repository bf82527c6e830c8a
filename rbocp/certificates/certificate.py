"""What a bound returns: intervals that are proven to hold the errors."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

from rbocp.certificates.printing import rounded, upward


class Interval(NamedTuple):
    """A closed interval. ``x in interval`` tests a number, and ``&`` intersects two. It prints outwards.

    Attributes
    ----------
    lower, upper : float
        Its ends. `upper` may be infinite.
    """

    lower: float
    upper: float

    def __contains__(self, value: object) -> bool:
        return bool(self.lower <= value <= self.upper)  # type: ignore[operator]

    def __and__(self, other: Self) -> Self:
        return type(self)(max(self.lower, other.lower), min(self.upper, other.upper))

    def __repr__(self) -> str:
        width = (self.upper - self.lower) / (abs(self.upper) or 1.0)
        digits = min(3 + int(-math.log10(width)), 15) if 0 < width < 1 else 3
        return (
            f"[{rounded(self.lower, digits, False):.{digits}g}, "
            f"{rounded(self.upper, digits, True):.{digits}g}]"
        )


UNKNOWN = Interval(0.0, math.inf)


@dataclass(frozen=True)
class Certificate:
    """Proven enclosures of a solution's errors, as `ReducedModel.certify` returns them.

    The errors are those of the solution (u_N, y_N, p_N) against the finite element solution (u, y, p) at the
    same parameter, with round-off accounted for. Where nothing can be proven, an interval is [0, inf], or
    [-inf, inf] for an output. ``a & b`` is the best of two certificates for one solution. The constructor
    is not public.

    Attributes
    ----------
    bound : str
        The name of the bound that gave it.
    control : Interval
        Holds the control's error ‖u − u_N‖.
    state, adjoint : Interval
        Hold ‖y − y_N‖ and ‖p − p_N‖, in the norm of the problem's inner product.
    total : Interval
        Holds the sum of those three errors.
    cost : Interval
        Holds the optimal cost of the full problem.
    relative_control : float
        An upper bound on ‖u − u_N‖/‖u‖. It is infinite where the error may be as large as the control.
    roundoff : bool
        Whether round-off, and not the basis, limits the control's bound.
    failure_probability : float
        The chance that any interval or bound is wrong. It is 1e-12 for "sketch", and 0 for the other bounds.
    outputs : dict of str to Interval
        For each output of the model's problem, an interval that holds its value for the full problem.

    Examples
    --------
    >>> import rbocp
    >>> problem = rbocp.problems.thermal_block.problem(n=8)
    >>> model = rbocp.greedy(problem, problem.parameters.grid(10), tol=1e-3)
    >>> reduced, full = model.solve(1.7), problem.solve(1.7)
    >>> certificate = model.certify(reduced)
    >>> full.control.distance(reduced.control) in certificate.control
    True
    >>> certificate.cost.lower <= full.cost <= certificate.cost.upper
    True
    """

    bound: str
    control: Interval
    state: Interval
    adjoint: Interval
    total: Interval
    cost: Interval
    relative_control: float
    roundoff: bool = False
    failure_probability: float = 0.0
    outputs: dict[str, Interval] = field(default_factory=dict, hash=False)

    def __repr__(self) -> str:
        note = "".join(f", {name} in {interval}" for name, interval in self.outputs.items())
        note += ", at round-off" if self.roundoff else ""
        if self.failure_probability:
            note += f", failure probability <= {self.failure_probability:g}"
        return (
            f"Certificate({self.bound}: relative control error <= {upward(self.relative_control)}, control "
            f"error in {self.control}, cost in {self.cost}{note})"
        )

    def __and__(self, other: Self) -> Self:
        both = {name: own & other.outputs.get(name, own) for name, own in self.outputs.items()}
        return replace(
            self,
            control=self.control & other.control,
            state=self.state & other.state,
            adjoint=self.adjoint & other.adjoint,
            total=self.total & other.total,
            cost=self.cost & other.cost,
            relative_control=min(self.relative_control, other.relative_control),
            roundoff=self.roundoff or other.roundoff,
            failure_probability=self.failure_probability + other.failure_probability,
            outputs=both | {name: each for name, each in other.outputs.items() if name not in both},
        )


def nothing_known(bound: str) -> Certificate:
    """Return the certificate that holds for any solution."""
    return Certificate(bound, UNKNOWN, UNKNOWN, UNKNOWN, UNKNOWN, UNKNOWN, math.inf)


def relative(error: float, norm: float) -> float:
    """Turn a bound Δ on the control's error into a relative one: ‖u − u_N‖/‖u‖ ≤ Δ/(‖u_N‖ − Δ)."""
    return 0.0 if error == 0 else error / (norm - error) if error < norm else math.inf
