"""A problem with all its sums fixed at one μ, so that nothing is left in it that does not separate."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from rbocp.discrete.affine import AffineArray, AffineMatrix
from rbocp.discrete.operators import SUMS, Operators
from rbocp.parameters.probing import probes
from rbocp.parameters.theta import ThetaTable

SAMPLES = 3


def telling_samples(one: Operators, other: Operators) -> np.ndarray:
    """Return the parameters at which two problems on one box are compared.

    A few will do if they are written alike. Otherwise they may differ in a small part of the box alone.
    """
    box = one.box
    few = np.vstack([np.reshape(box.ranges, (-1, 2)).T, box.random(SAMPLES, seed=2)])
    return few if _wording(one) == _wording(other) else np.vstack([few, probes(box)])


def _wording(operators: Operators) -> tuple[set[Any], Counter[Any]]:
    """Return the coefficients θ, and how often the formulas hold each operation and number."""
    steps = (step for each in operators.coefficients for step in each.formula.steps)
    return set(operators.table.thetas), Counter(step if step[0] == "number" else step[0] for step in steps)


def frozen(operators: Operators, mu: np.ndarray) -> Operators:
    """Return the problem with each sum that may have a rest as one term, whose coefficient is 1."""
    theta = operators.table(mu)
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
