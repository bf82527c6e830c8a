"""Six heaters share a budget to warm a plate in a cross wind."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import create_rectangle

import rbocp

TRAINING = np.array([(a, b) for a in np.linspace(0, 8, 12) for b in np.linspace(2, 8, 8)])
CENTRES = [(a, b) for a in (0.25, 0.75, 1.25) for b in (0.25, 0.75)]


def problem(comm: MPI.Comm = MPI.COMM_WORLD, n: int = 32, alpha: float = 1e-3) -> rbocp.Problem:
    """Return a plate whose control is the power of six heaters.

    The plate is [0, 1.5] × [0, 1], and its edge is held at zero. Heater i has a bell-shaped profile b_i
    around one of `CENTRES`::

        minimize ½ ‖y − x₂‖² + ½ α Σ u_i²
        with     −Δy + wind ∂y/∂x₁ = Σ u_i b_i,    0 ≤ u_i ≤ 2,    Σ u_i ≤ budget.

    This shows `rbocp.Actuators`, for a control that is a few numbers and not a field.

    Parameters
    ----------
    comm : mpi4py.MPI.Comm, default MPI.COMM_WORLD
        The ranks that share the mesh. All of them must call this function.
    n : int, default 32
        The mesh has 3n/2 × n boxes, each cut into two triangles.
    alpha : float, default 1e-3
        The weight α of the control's cost. It must be positive.

    Returns
    -------
    rbocp.Problem
        The problem, with the parameters "wind" in [0, 8] and "budget" in [2, 8].

    Raises
    ------
    rbocp.RbocpError
        If `alpha` is not positive.

    Examples
    --------
    >>> import rbocp
    >>> problem = rbocp.problems.actuators.problem(n=8)
    >>> round(problem.solve({"wind": 5, "budget": 6}).cost, 4)
    0.1251
    """
    plate = rbocp.Domain(create_rectangle(comm, [[0, 0], [1.5, 1]], [3 * n // 2, n]))
    y = ufl.TrialFunction(plate.space)
    v = ufl.TestFunction(plate.space)
    x = ufl.SpatialCoordinate(plate.mesh)
    wind = rbocp.Parameter(plate.mesh, "wind", 0, 8)
    budget = rbocp.Parameter(plate.mesh, "budget", 2, 8)
    # Forms that differ only in a Constant are compiled once.
    offsets = [x - fem.Constant(plate.mesh, centre) for centre in CENTRES]
    heaters = [16 * ufl.exp(-50 * ufl.dot(r, r)) * v * plate.dx() for r in offsets]
    return rbocp.Problem(
        parameters=[wind, budget],
        a=(ufl.dot(ufl.grad(y), ufl.grad(v)) + wind * y.dx(0) * v) * plate.dx(),
        bcs=[plate.dirichlet(0.0)],
        control=rbocp.Actuators(heaters, lower=0, upper=2, budget=budget),
        observation=rbocp.Observation(x[1], plate.dx()),
        alpha=alpha,
    )


if __name__ == "__main__":
    model = rbocp.greedy(problem(), TRAINING, tol=1e-3)
    solution = model.solve({"wind": 5, "budget": 6})
    if MPI.COMM_WORLD.rank == 0:
        print(model, solution, solution.control.values, model.certify(solution), sep="\n")
