"""Enclose the outputs, given a bound on the state's error: |l(y) − l(y_N)| ≤ ‖l‖_* ‖y − y_N‖.

That holds for any state y_N, so a sharp bound applies it to its better solution.
"""

import math
from dataclasses import replace

import numpy as np

from rbocp.certificates.certificate import Certificate, Interval
from rbocp.certificates.certifier import Certifier
from rbocp.discrete.solution import DiscreteSolution
from rbocp.reduced.basis import Basis


def with_outputs(
    certifier: Certifier,
    certificate: Certificate,
    solution: DiscreteSolution,
    state: np.ndarray | None = None,
) -> Certificate:
    """Add the outputs' intervals to the certificate of a solution, or of another `state` at its parameter."""
    operators = certifier.operators
    outputs = operators.outputs
    if not outputs:
        return certificate
    theta = solution.theta
    parts = solution.output_parts(state)
    values = outputs.values(theta, *parts)
    radii = outputs.roundoff(theta, *parts)
    # The state's bound leaves out the shift by the round-off in large data, which an output does see.
    sums = outputs.summed(np.abs(theta[outputs.thetas]) * certifier.output_sums)
    radii += certifier.state_roundoff(theta) * sums
    norms = certifier.output_norms(theta)
    radii[norms > 0] += (1 + 1e-12) * norms[norms > 0] * certificate.state.upper
    intervals = map(Interval, (values - radii).tolist(), (values + radii).tolist())
    # Intervals that the certificate has already come from a proof that its solution brought along.
    found = zip(outputs.names, intervals, strict=True)
    return replace(
        certificate, outputs={name: new & certificate.outputs.get(name, new) for name, new in found}
    )


def sensitivities(basis: Basis, solution: DiscreteSolution) -> np.ndarray:
    """Estimate from below how far a change of the control of norm 1 can move each output.

    That is ‖B*ζ‖, where a(v, ζ) = l(v) for all v, and it is at least |b(u, ζ)|/‖u‖. Here ζ comes from the
    basis. The estimate only says when an interval is narrow enough, and enters no bound.
    """
    outputs = solution.operators.outputs
    response = solution.response
    if not len(basis) or not response.square:
        return np.zeros(len(outputs))
    state = np.linalg.solve(basis.stiffness(solution.theta), basis.vectors @ response.load)
    return np.abs(outputs.values(solution.theta, (basis.outputs, state))) / math.sqrt(response.square)
