"""The derivative of the optimal cost by the parameters. It needs no solve; docs/method.md derives it.

At the optimum, the Lagrangian

    L = ½ yᵀM y − mᵀy + offset + p·(f − A y) + min_u (b(u, p) + α/2 ‖u‖² + λ‖u‖₁)

equals the cost and is stationary in y and p. So dJ/dμ = Σ_q ∂L/∂θ_q · dθ_q/dμ, with y and p held fixed.
Dirichlet data and geometry need no term of their own: they are coefficients of A, M, f, m and the offset.
The parameters of a term that does not separate are entries of θ too.
"""

import numpy as np

from rbocp.control.channel import Rule
from rbocp.discrete.solution import DiscreteSolution
from rbocp.threads import one_thread


@one_thread
def gradient(solution: DiscreteSolution) -> list[float]:
    """Return dJ/dμ. For a reduced solution, J is the reduced problem's cost."""
    operators = solution.operators
    projected = solution.projected
    if projected is None:
        y, p = solution.state, solution.adjoint
    else:
        y, p = solution.optimum.state, solution.optimum.adjoint
    problem = operators if projected is None else projected

    partials = np.zeros(len(solution.theta))
    problem.stiffness.add_partials(partials, solution.theta, -p, y)
    problem.observation.add_partials(partials, solution.theta, y / 2, y)
    problem.source.add_partials(partials, solution.theta, p)
    problem.target.add_partials(partials, solution.theta, -y)
    problem.offset.add_partials(partials, solution.theta, np.ones(()))
    # At a kink, as where a budget or a bound beside an L1 cost is zero, this picks the side inside the box.
    inside = operators.box.just_inside(solution.mu)
    if not operators.law_is_fixed:
        has_kinks = any(channel.rule != Rule() for channel in operators.channels)
        theta = operators.table(inside) if has_kinks else solution.theta
        law = operators.law(theta) if projected is None else projected.recent_law(theta)
        law.add_partials(partials, operators.channels, operators.alpha, p)
    return operators.jacobian.chained(inside, partials)
