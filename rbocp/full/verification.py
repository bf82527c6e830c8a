"""Check a full solution against the equations, whatever solver has produced it."""

import math

import numpy as np

from rbocp.discrete.newton import Optimum
from rbocp.discrete.operators import Operators
from rbocp.errors import ConvergenceError
from rbocp.full.solvers import PREFIX

# A residual may be this share of |A| |x|, which is round-off, plus this share of its right-hand side.
OF_PRODUCTS = 1e-12
OF_LOADS = 1e-7
# Newton's own state may differ by this share from that of its control. Small α magnifies round-off in that.
OF_STATES = 1e-3


def check_residuals(
    operators: Operators,
    theta: np.ndarray,
    optimum: Optimum,
    *,
    load: np.ndarray,
    iterate: np.ndarray,
    solver_tolerance: float,
) -> None:
    """Raise unless A state = f + load, Aᵀ adjoint = M iterate − m, and `iterate` is close to the state.

    `iterate` is the observed part of the state that Newton's method has ended with. `solver_tolerance` is
    the relative accuracy that the user has asked of the linear solver.
    """
    ay, ay_size, ap, ap_size = operators.stiffness.products(theta, optimum.state, optimum.adjoint)
    my, my_size, m_state, m_state_size = operators.observation.products(theta, iterate, optimum.state)
    target_size = operators.target.magnitude(theta)
    observed_size = my_size + target_size
    loads_size = operators.source.magnitude(theta) + np.abs(load)
    # Rows are weighted so that a penalty or a change of units counts for nothing.
    weights = 1 / operators.product_diagonal

    def norm(vector: np.ndarray) -> float:
        return math.sqrt((weights * vector * vector).sum())

    allowed = max(OF_LOADS, 1e3 * solver_tolerance)
    checks = [
        ("state", operators.source(theta) + load - ay, OF_PRODUCTS * ay_size + allowed * loads_size),
        ("adjoint", my - operators.target(theta) - ap, OF_PRODUCTS * ap_size + allowed * observed_size),
        ("optimality", m_state - my, max(OF_STATES, allowed) * (2 * m_state_size + target_size)),
    ]
    for name, residual, limit in checks:
        if not norm(residual) <= norm(limit):
            raise ConvergenceError(
                f"the full solution misses its {name} equation: the residual is "
                f"{norm(residual) / (norm(limit) or math.nan):.1e} times what is allowed. The linear solver "
                f"is wrong or too inaccurate for this problem; check the PETSc options with the prefix "
                f"{PREFIX}, or raise alpha"
            )
