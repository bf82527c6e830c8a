"""What a goal asks of state, adjoint, cost and outputs, turned into a limit on the control's bound Δ⁺.

All bounds of a better solution fall with its residuals, so a radius that must halve asks Δ⁺ to halve. That
only steers: the demands are looked at again after each improvement.
"""

import math
from functools import cached_property

from rbocp.certificates.certificate import Certificate
from rbocp.certificates.certifier import Certifier
from rbocp.certificates.goals import Goal
from rbocp.certificates.output_errors import Sensitivities
from rbocp.discrete.solution import DiscreteSolution
from rbocp.reduced.basis import Basis


class Demands:
    """The demands of a goal on one solution, apart from that on its control."""

    def __init__(self, certifier: Certifier, basis: Basis, solution: DiscreteSolution, goal: Goal) -> None:
        self.certifier = certifier
        self.basis = basis
        self.solution = solution
        self.goal = goal

    @cached_property
    def _values(self) -> dict[str, float]:
        return self.solution.quantities()

    @cached_property
    def _sensitivities(self) -> Sensitivities:
        return Sensitivities(self.certifier, self.basis, self.solution)

    def limit(self, better: Certificate, distances: tuple[float, float, float], norm: float) -> float:
        """Return the Δ⁺ at which all demands should be met. It is at least the present one if they are.

        `better` certifies a better solution, whose control has this `norm`, and whose control, state and
        adjoint lie at these `distances`.
        """
        if better.control.upper == math.inf:
            return math.inf
        shares = []
        change = self.goal.output_change(distances[0], norm) if better.outputs else None
        # An output's radius is ‖l‖_* times the state's bound, and may be ‖B*ζ‖ times that change.
        if change is not None and (least := self._sensitivities.least_share(distances[1])) < math.inf:
            shares.append(_share(change * least, better.state.upper))
        for name, goal in (self.goal.further or {}).items():
            distance, radius, size = self._known(name, better, distances)
            share = _share(goal.radius(distance, size), radius)
            # The cost's interval is quadratic in the residuals.
            shares.append(math.sqrt(share) if name == "cost" else share)
        share = min(shares, default=math.inf)
        return share * better.control.upper if share < math.inf else math.inf

    def _known(
        self, name: str, better: Certificate, distances: tuple[float, float, float]
    ) -> tuple[float, float, float]:
        """Return the distance, the radius and the size of a quantity."""
        value = self._values[name]
        if name in ("state", "adjoint"):
            distance = distances[1 if name == "state" else 2]
            return distance, getattr(better, name).upper, max(value - distance, 0.0)
        lower, upper = better.cost if name == "cost" else better.outputs[name]
        middle = (lower + upper) / 2
        return abs(middle - value), (upper - lower) / 2, abs(middle)


def _share(enough: float, radius: float) -> float:
    """Return to which share of itself a radius must fall."""
    return enough / radius if 0 < radius < math.inf else math.inf
