"""What a finished build should tell its user: why it has stagnated, and what `tol` does not cover."""

from __future__ import annotations

import math

import numpy as np

from rbocp.certificates.refinement import rounds
from rbocp.errors import ConvergenceError
from rbocp.model.reduced_model import ReducedModel
from rbocp.model.solution import Solution

# How many of the points with the largest cheap bounds on state and cost get a solve with A(μ).
SUSPECTS = 2
# Below this relative error, what is left at a snapshot is the round-off of the solves.
NEAR_ROUNDOFF = 1e-8


def cause_of_stagnation(model: ReducedModel, mu: np.ndarray, bound: str, tol: float) -> str:
    """Why the `bound` at the worst training point `mu` stays above `tol`, as the start of a sentence."""
    where = model.parameters.value(mu)
    if model.constants(mu).coercivity <= 0:
        return (
            f"no positive lower bound on the coercivity of a was found at {where}, where a is nearly "
            "singular or far from its reference"
        )
    try:
        solution = model.solve(mu)
        own = model.certify(solution, bound)
        tight = model.certify(solution, "tight")
    except ConvergenceError as error:
        return f"the reduced solve fails at {where}: {error}"
    if solution.control.norm() == 0 and tight.control.lower == 0:
        return f"the optimal control is zero at {where}, so its error has no relative bound"
    limited_by_roundoff = f"round-off keeps tol = {tol:g} out of reach"
    if tight.relative_control <= tol:
        overstates = f"the {bound} bound overstates the error, which bound='tight' proves to be within tol"
        magnifies_roundoff = own.roundoff and own.control.upper < math.inf
        return f"{limited_by_roundoff}: {overstates}" if magnifies_roundoff else overstates
    if tight.relative_control == math.inf and tight.roundoff:
        return f"{limited_by_roundoff}: at {where} the optimal control is too small to be told from zero"
    if tight.roundoff or tight.relative_control < NEAR_ROUNDOFF or _best_bound(model, solution) > tol:
        return limited_by_roundoff
    return (
        f"the snapshots are less accurate than tol = {tol:g}, as at {where}; check the tolerance of the "
        "linear solver"
    )


def _best_bound(model: ReducedModel, solution: Solution) -> float:
    """The least relative bound that any basis could give at this parameter."""
    refined = rounds(model._inspector, model._basis, solution)
    return min((better.certificate.relative_control for better in refined), default=math.inf)


def neglected_errors(model: ReducedModel, samples: np.ndarray, tol: float) -> str | None:
    """A warning, if state or cost are far less accurate than the control at one of `samples`."""
    if not len(samples):  # Every training point is a snapshot.
        return None
    limit = max(10 * tol, min(100 * tol, 0.05), 1e-6)
    try:
        solutions = [model.solve(mu) for mu in samples]
        certificates = model.certify(solutions)
        by_state = [
            c.state.upper / (_state_norm(s) or 1.0) for s, c in zip(solutions, certificates, strict=True)
        ]
        by_cost = [(c.cost.upper - c.cost.lower) / (c.cost.upper or 1.0) for c in certificates]
        suspects = {*np.argsort(by_state)[-SUSPECTS:], np.argmax(by_cost)}
        errors = [entry for index in sorted(suspects) for entry in _errors(model, solutions[index])]
    except ConvergenceError:
        return None
    worst = {
        name: max((entry for entry in errors if entry[0] == name), key=lambda entry: entry[1])
        for name in dict.fromkeys(entry[0] for entry in errors)
    }
    found = [
        f"the {name} is off by {error:.1e} at {mu}" for name, error, mu in worst.values() if error > limit
    ]
    if not found:
        return None
    return (
        f"tol = {tol:g} holds for the control alone: in relative terms {' and '.join(found)}. "
        "That is common where the control sits on its bounds. "
        "Read `state` and `cost` in the certificates, or build with a lower tol, or with bound='residual'"
    )


def _state_norm(solution: Solution) -> float:
    return solution._operators.norm(solution._nodal[0])


def _errors(model: ReducedModel, solution: Solution) -> list[tuple[str, float, object]]:
    """Estimates of the relative errors of the state, in L², and of the cost, from one correction."""
    better = next(rounds(model._inspector, model._basis, solution), None)
    if better is None:
        return []
    operators = solution._operators
    masses = operators.lumped

    def norm(values: np.ndarray) -> float:
        return math.sqrt(masses @ values**2)

    # The lifting's level is left out, so that an offset in the state hides no error.
    lifting = operators.lifting(solution._theta)[: operators.size]
    size = norm(better.state) + norm(lifting - masses @ lifting / masses.sum())
    cost = better.certificate.cost
    miss = max(cost.lower - solution.cost, solution.cost - cost.upper, 0.0)
    return [
        ("state", norm(better.state - solution._nodal[0]) / (size or math.inf), solution.mu),
        ("cost", miss / (cost.upper or math.inf), solution.mu),
    ]
