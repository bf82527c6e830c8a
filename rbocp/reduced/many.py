"""Reduced solves at many parameters. One that fails gives its error, and the others go on."""

from contextlib import suppress

import numpy as np

from rbocp.discrete.newton import MAX_STEPS, Optimum
from rbocp.discrete.solution import DiscreteSolution
from rbocp.errors import RbocpError
from rbocp.parameters.box import named
from rbocp.reduced.continuation import Chain, follow
from rbocp.reduced.large import LARGE
from rbocp.reduced.problem import ReducedProblem

# After a chain has ended this often, its problem is taken to need damping.
MAX_RESTARTS = 8

Outcome = DiscreteSolution | RbocpError


def solve_or_fail(problem: ReducedProblem, mu: np.ndarray, extrapolate: bool) -> Outcome:
    """Return the usual solution, or its error."""
    try:
        solution = problem.solve(mu, extrapolate, MAX_STEPS)
        if not problem.basis.operators.controls_have_rests:
            solution.squared_control_norm()  # Now it finds the cells along the kinks already gathered.
    except RbocpError as error:
        return error
    return solution


def allows_chains(problem: ReducedProblem) -> bool:
    """Tell whether the compiled loop serves a problem. On a large basis it would gain little."""
    basis = problem.basis
    if len(basis.controls) > 1 or not 0 < len(basis) < LARGE or basis.has_moving_gap:
        return False
    theta = basis.operators.table(basis.operators.box.reference)
    return basis.controls[0].compiled(theta[None], np.ones(1), len(basis)) is not None


def solve_in_chains(problem: ReducedProblem, samples: np.ndarray, extrapolate: bool) -> list[Outcome]:
    """Solve at rows of which each is near the one before, for a problem that `allows_chains`."""
    operators = problem.basis.operators
    thetas = {}
    for place in np.flatnonzero(operators.box.holds(samples)).tolist():
        with suppress(RbocpError):
            thetas[place] = operators.theta(samples[place])
    places = list(thetas)
    found: dict[int, Outcome] = {}
    if places:
        with suppress(np.linalg.LinAlgError, RbocpError):  # A coefficient may not be finite in one row.
            chained = _chained(problem, samples[places], np.array(list(thetas.values())))
            found = {places[row]: outcome for row, outcome in chained.items()}
    return [found.get(place) or solve_or_fail(problem, mu, extrapolate) for place, mu in enumerate(samples)]


def _chained(problem: ReducedProblem, samples: np.ndarray, thetas: np.ndarray) -> dict[int, Outcome]:
    """Return the outcomes at some or all of these valid rows, whose coefficients are `thetas`."""
    basis = problem.basis
    operators = basis.operators
    law = basis.controls[0].compiled(thetas, thetas[:, operators.alpha], len(basis))
    chain = Chain.of(basis, thetas)
    inverses = np.linalg.inv(chain.A)
    offsets = basis.offset.many(thetas)
    found: dict[int, Outcome] = {}
    for _ in range(MAX_RESTARTS):
        first = len(found)
        if first == len(samples):
            break
        found[first] = start = solve_or_fail(problem, samples[first], False)
        if isinstance(start, RbocpError):
            continue
        chain.adjoints[first] = start.optimum.adjoint
        for row in range(first + 1, follow(chain, law, inverses, first)):
            cost = float(chain.costs[row] + offsets[row])
            optimum = Optimum(chain.states[row], chain.adjoints[row], cost, int(chain.steps[row]))
            mu = named(operators.box.names, samples[row])
            found[row] = DiscreteSolution(
                operators, mu, thetas[row], optimum, basis.vectors, basis, square=float(chain.squares[row])
            )
    return found
