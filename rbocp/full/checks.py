"""Raise, when a problem is stated, what a solve would raise somewhere in the box."""

from collections.abc import Callable
from functools import partial

import numpy as np

from rbocp.discrete.operators import Operators
from rbocp.errors import RbocpError
from rbocp.full.constants import check_coercive
from rbocp.full.tearing import Pieces
from rbocp.parameters.box import named
from rbocp.parameters.probing import ALL_CORNERS, lowest_corner, probes
from rbocp.pointwise.coefficient import Coefficient

# What does not separate takes a pass over the mesh per probe. It gets this many values, or the least probes.
VALUES = 1e8
LEAST_PROBES = 24
# At how many probes a factorization looks, where no bound shows the form a to be coercive.
FACTORED = 6


def check_data(operators: Operators) -> None:
    """Check all that separates. Every rank does so for itself."""
    coupled = any(channel.rule.coupled for channel in operators.channels)
    for index, values in enumerate(probes(operators.box, operators.table.thetas)):
        mu = named(operators.box.names, values)
        theta = operators.theta(mu)
        # Whether a radius or a budget can be met takes a pass over the mesh, so only the first probes ask.
        if coupled and index <= min(2 ** len(mu), 8):
            try:
                operators.law(theta).respond(np.zeros(operators.size))
            except RbocpError as error:
                raise RbocpError(f"{error} at {mu}") from None


def _least_value(operators: Operators, coefficient: Coefficient, mu: np.ndarray) -> float:
    """Return the least value of a coefficient that should not be negative, or of its negative."""
    return float((coefficient.sign * coefficient.values(operators.table(mu))).min())


def check_rests(
    operators: Operators, coercivity: Callable[[np.ndarray], float], pieces: Pieces | None
) -> None:
    """Check all that does not separate, given a lower bound on the coercivity as a function of θ."""
    if not operators.rests:
        return
    box = operators.box
    count = max(int(VALUES / sum(len(each.formula) for each in operators.coefficients)), LEAST_PROBES)
    lowest = [
        lowest_corner(box, partial(_least_value, operators, each), sweeps=1)
        for each in operators.coefficients
        if each.sign and len(box) > ALL_CORNERS and len(each.thetas) > 3
    ]
    # Corners and points inside share the probes that there is time for.
    samples = probes(box, operators.table.thetas)
    samples = np.vstack([*lowest, samples[: 3 * count // 4], samples[3 * count // 4 :][-(count // 4) :]])
    bounds = []
    for mu in samples:
        theta = operators.table(mu)
        operators.check_rests(theta)
        bounds.append(1.0 if operators.stiffness.rest is None else coercivity(theta))
    for index in np.argsort(bounds, kind="stable")[:FACTORED]:
        if bounds[index] <= 0:
            check_coercive(operators, named(box.names, samples[index]), pieces)
