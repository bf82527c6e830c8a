"""Where a problem's data are checked in advance. Every solve checks its own μ again.

A box with many parameters has too many corners to visit. It gets a design in which any three parameters take
all their eight combinations of ends, and the corners at which each coefficient is extreme.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from rbocp.parameters.box import Box
from rbocp.parameters.theta import Theta, ThetaTable, parameters_in

# Up to this many parameters, all corners are visited.
ALL_CORNERS = 6
INSIDE = 100


def corners(count: int) -> np.ndarray:
    """Return the corners of the unit cube in this many dimensions, or a design of them, as rows."""
    if count <= ALL_CORNERS:
        return np.array(list(itertools.product((0.0, 1.0), repeat=count))).reshape(2**count, count)
    # Any three columns of a Hadamard matrix and of its negative show each combination of signs equally often.
    design = np.zeros((1, 1))
    while len(design) < count:
        design = np.block([[design, design], [design, 1 - design]])
    # One parameter against all others gives the highest contrasts.
    rows = np.vstack([design[:, :count], np.eye(count)])
    return np.stack([rows, 1 - rows], axis=1).reshape(-1, count)


def lowest_corner(box: Box, function: Callable[[np.ndarray], float], sweeps: int = 2) -> np.ndarray:
    """Return a corner at which a function of μ is low, by moving one parameter at a time to its better end.

    It is the lowest point of the box if the function is monotone in each parameter.
    """
    mu = np.array(box.reference)
    for _, (column, ends) in itertools.product(range(sweeps), enumerate(box.ranges)):
        values = []
        for end in ends:
            mu[column] = end
            values.append(function(mu))
        mu[column] = ends[int(values[1] < values[0])]
    return mu


def _signed(table: ThetaTable, sign: int, mu: np.ndarray) -> float:
    return sign * float(table(mu)[0])


def probes(box: Box, thetas: Sequence[Theta] = ()) -> np.ndarray:
    """Return the reference, corners, and samples inside the box. Among the corners are these θ's extremes."""
    extremes = [
        lowest_corner(box, partial(_signed, ThetaTable(box.names, [theta]), sign))
        for theta in thetas
        if len(box) > ALL_CORNERS and len(parameters_in(theta)) > 3
        for sign in (1, -1)
    ]
    return np.vstack([box.reference, *extremes, box.from_unit(corners(len(box))), box.random(INSIDE, seed=1)])


def probed(thetas: Sequence[Theta], box: Box) -> np.ndarray:
    """Return the values of coefficients where a problem's data are checked, as [probe, coefficient]."""
    return np.array(list(map(ThetaTable(box.names, thetas), probes(box, thetas))))
