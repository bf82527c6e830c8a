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
    magnitudes: np.ndarray | float = 0.0
    # The state's bound leaves out the shift by the round-off in large data, which an output does see.
    delta = certifier.state_roundoff(theta)
    shifts = outputs.summed(np.abs(theta[outputs.thetas]) * certifier.output_sums.dot(delta))
    if outputs.rests:  # These are taken exactly, although a reduced solution's own values are not.
        state = solution.state if state is None else state
        values += outputs.of_rests(outputs.rests, theta, state)
        magnitudes = outputs.of_rests(outputs.rests, theta, state, absolute=True)
        forms = {name: rest for name, rest in outputs.rests.items() if name.startswith("form")}
        shifts += outputs.of_rests(forms, theta, delta[operators.space.dof_components], absolute=True)
    radii = outputs.roundoff(theta, *parts, of_rests=magnitudes) + shifts
    norms = certifier.output_norms(theta)
    radii[norms > 0] += (1 + 1e-12) * norms[norms > 0] * certificate.state.upper
    intervals = map(Interval, (values - radii).tolist(), (values + radii).tolist())
    # Intervals that the certificate has already come from a proof that its solution brought along.
    found = zip(outputs.names, intervals, strict=True)
    return replace(
        certificate, outputs={name: new & certificate.outputs.get(name, new) for name, new in found}
    )


class Sensitivities:
    """How far a change of the control of norm 1 can move each output, near one solution.

    That is ‖B*ζ‖, where a(v, ζ) = l(v) for all v. It only says when an interval is narrow enough, and enters
    no bound. Its lower bound |b(u, ζ)|/‖u‖ will do, and the basis gives that for a small dense solve.
    """

    def __init__(self, certifier: Certifier, basis: Basis, solution: DiscreteSolution) -> None:
        self.certifier = certifier
        self.solution = solution
        self.norms = certifier.output_norms(solution.theta)
        self._control_norm = math.sqrt(solution.response.square)
        state = np.linalg.lstsq(basis.stiffness(solution.theta), basis.vectors @ solution.response.load)[0]
        outputs = solution.operators.outputs
        forms = {name: rest for name, rest in basis.output_rests.items() if name.startswith("form")}
        effects = outputs.values(solution.theta, (basis.outputs, state))
        self._effects = np.abs(effects + outputs.of_rests(forms, solution.theta, state))
        self._exact: dict[int, float] = {}

    def least_share(self, state_error: float) -> float:
        """Return the least ‖B*ζ‖/‖l‖_* of any output, given roughly how far off the basis is in the state."""
        shares = [math.inf]
        for index in np.flatnonzero(self.norms).tolist():
            # The basis cannot resolve an effect that is below its own error, as upstream of the control.
            if self._effects[index] < 2 * self.norms[index] * state_error and index not in self._exact:
                self._exact[index] = self._solved(index)
            estimate = self._effects[index] / (self._control_norm or math.inf)
            shares.append(self._exact.get(index, estimate) / self.norms[index])
        return min(shares)

    def _solved(self, index: int) -> float:
        """Return ‖B*ζ‖ for one output, from a factorization of A(μ)."""
        operators = self.solution.operators
        theta = self.solution.theta
        load = operators.outputs.form(theta, index)
        zeta = self.certifier.solve_stiffness(theta, load[: operators.size], transposed=True)
        return self.solution.law.dual_norm(zeta)
