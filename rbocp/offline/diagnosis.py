"""What a finished build should tell its user: why it has stagnated, and what `tol` does not cover."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from rbocp.certificates.goals import Enclose, Goal, Improve
from rbocp.certificates.improvement import Case, improve
from rbocp.errors import ConvergenceError
from rbocp.model.reduced_model import ReducedModel, contents_of
from rbocp.model.solution import Solution, discrete_of
from rbocp.offline.tolerances import Tolerances

# How many of the points with the largest cheap bounds on state and cost are refined, and how far.
SUSPECTS = 2
FACTOR = 1.2
# Below this relative error, what is left at a snapshot is the round-off of the solves.
NEAR_ROUNDOFF = 1e-8


def _improved(model: ReducedModel, solutions: Sequence[Solution], goal: Goal) -> Iterator[Case]:
    """Yield what refinement makes of each solution."""
    contents = contents_of(model)
    return improve(contents.certifier, contents.reduced.basis, list(map(discrete_of, solutions)), goal)


def cause_of_stagnation(model: ReducedModel, mu: np.ndarray, bound: str, tol: float) -> str:
    """Say why the `bound` at the worst training point `mu` stays above `tol`, as the start of a sentence."""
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
    if tight.relative_control <= tol and own.bound == tight.bound:
        return limited_by_roundoff  # It has stopped the search's own certificates at other points.
    if tight.relative_control <= tol:
        overstates = f"the {bound} bound overstates the error, which bound='tight' proves to be within tol"
        magnifies_roundoff = own.roundoff and own.control.upper < math.inf
        return f"{limited_by_roundoff}: {overstates}" if magnifies_roundoff else overstates
    if tight.relative_control == math.inf and tight.roundoff:
        return f"{limited_by_roundoff}: at {where} the optimal control is too small to be told from zero"
    # Refinement reaches the least bound that any basis could give at this parameter.
    reachable = (case.done for case in _improved(model, [solution], Improve(tol)))
    if tight.roundoff or tight.relative_control < NEAR_ROUNDOFF or not any(reachable):
        return limited_by_roundoff
    return (
        f"the snapshots are less accurate than tol = {tol:g}, as at {where}; check the tolerance of the "
        "linear solver"
    )


def neglected_errors(model: ReducedModel, samples: np.ndarray, tolerances: Tolerances) -> str | None:
    """Return a warning if state or cost are far less accurate than the control at one of `samples`."""
    tol = tolerances.values[0]
    # With no samples, every training point is a snapshot.
    if not len(samples) or {"state", "cost"} <= set(tolerances.names):
        return None
    limit = max(10 * tol, min(100 * tol, 0.05), 1e-6)
    try:
        solutions = [model.solve(mu) for mu in samples]
        certificates = model.certify(solutions)
        state_bounds = [
            certificate.state.upper / (discrete.operators.norm(discrete.state) or 1.0)
            for discrete, certificate in zip(map(discrete_of, solutions), certificates, strict=True)
        ]
        cost_bounds = [(c.cost.upper - c.cost.lower) / (c.cost.upper or 1.0) for c in certificates]
        suspects = sorted({*np.argsort(state_bounds)[-SUSPECTS:], np.argmax(cost_bounds)})
        errors = np.array(
            [
                _estimated_errors(case)
                for case in _improved(model, [solutions[index] for index in suspects], Enclose(FACTOR))
            ]
        )
    except ConvergenceError:
        return None
    found = [
        f"the {name} is off by {column.max():.1e} at {solutions[suspects[column.argmax()]].mu}"
        for name, column in zip(("state", "cost"), errors.T, strict=True)
        if column.max() > limit and name not in tolerances.names
    ]
    if not found:
        return None
    return (
        f"tol = {tol:g} holds for the control alone: in relative terms {' and '.join(found)}. "
        "That is common where the control sits on its bounds. "
        "Give them tolerances of their own, as in tolerances={'state': 1e-4} or --tolerances state=1e-4"
    )


def _estimated_errors(case: Case) -> tuple[float, float]:
    """Estimate the relative errors of the state, in L², and of the cost, from a better solution."""
    better = case.best
    discrete = case.solution
    masses = discrete.operators.space.lumped

    def norm(values: np.ndarray) -> float:
        return math.sqrt(masses @ values**2)

    # The lifting's level is left out, so that an offset in the state hides no error.
    lifting = discrete.operators.lifting(discrete.theta)[: len(masses)]
    size = norm(lifting - masses @ lifting / masses.sum())
    # What cannot be told from zero has no relative error.
    if discrete.operators.norm(better.state) > better.certificate.state.upper:
        size += norm(better.state)
    elif not np.ptp(lifting):
        size = 0.0
    cost = better.certificate.cost
    miss = max(cost.lower - discrete.optimum.cost, discrete.optimum.cost - cost.upper, 0.0)
    of_state = norm(better.state - discrete.state) / (size or math.inf)
    of_cost = miss / (cost.upper if cost.lower else math.inf)
    return of_state, of_cost
