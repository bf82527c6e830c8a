"""A problem with all its sums fixed at one μ, so that nothing is left in it that does not separate."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from rbocp.discrete.affine import AffineArray, AffineMatrix
from rbocp.discrete.operators import SUMS, Operators
from rbocp.parameters.theta import ThetaTable

SAMPLES = 3


def frozen_at_samples(operators: Operators) -> Iterator[Operators]:
    """Yield the problem at the lowest and the highest corner of its box, and at a few points inside."""
    box = operators.box
    for mu in (*np.reshape(box.ranges, (-1, 2)).T, *box.random(SAMPLES, seed=2)):
        yield _frozen(operators, operators.table(mu))


def _frozen(operators: Operators, theta: np.ndarray) -> Operators:
    """Return the problem with each sum that may have a rest as one term, whose coefficient is 1."""
    table = ThetaTable(operators.box.names, operators.table.thetas)
    one = table.indices([1.0])

    def fixed(part: AffineArray | AffineMatrix) -> Any:
        if isinstance(part, AffineArray):
            return AffineArray(one, np.asarray(part(theta))[None])
        return replace(part, thetas=one, terms=scipy.sparse.csr_array(part.values(theta)[None]), rest=None)

    outputs = operators.outputs
    forms = np.reshape(
        [outputs.form(theta, index) for index in range(len(outputs))], (-1, operators.space.dofs)
    )
    return replace(
        operators,
        table=table,
        **{name: fixed(getattr(operators, name)) for name in SUMS},
        channels=tuple(channel.frozen(theta, int(one[0])) for channel in operators.channels),
        outputs=replace(
            outputs,
            thetas=one.repeat(len(outputs)),
            owners=np.arange(len(outputs)),
            forms=scipy.sparse.csr_array(forms),
            rests={},
        ),
    )
