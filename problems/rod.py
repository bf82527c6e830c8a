"""A rod that loses heat along its length, held near a target temperature by a heater of limited power."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx.mesh import create_unit_interval

import rbocp

TRAINING = np.array([(a, b) for a in np.geomspace(1, 10, 10) for b in np.linspace(4, 8, 10)])


def problem(comm: MPI.Comm = MPI.COMM_WORLD, n: int = 400, alpha: float = 1e-3) -> rbocp.Problem:
    """Return a heated rod. This is the shortest example, and a good one to copy.

    The rod is the unit interval. Its left end is held at zero, and its right end is insulated::

        minimize ½ ‖y − 4 x (1 − x)‖² + ½ α ‖u‖²    with    −y'' + loss·y = u,    0 ≤ u ≤ power.

    This shows a bound of the control that is a parameter.

    Parameters
    ----------
    comm : mpi4py.MPI.Comm, default MPI.COMM_WORLD
        The ranks that share the mesh. All of them must call this function.
    n : int, default 400
        The number of intervals in the mesh.
    alpha : float, default 1e-3
        The weight α of the control's cost. It must be positive.

    Returns
    -------
    rbocp.Problem
        The problem, with the parameters "loss" in [1, 10] and "power" in [4, 8].

    Raises
    ------
    rbocp.RbocpError
        If `alpha` is not positive.

    Examples
    --------
    >>> import rbocp
    >>> problem = rbocp.problems.rod.problem(n=20)
    >>> round(problem.solve({"loss": 3, "power": 6}).cost, 4)
    0.0428
    """
    rod = rbocp.Domain(create_unit_interval(comm, n), facets={"left": lambda x: np.isclose(x[0], 0)})
    y = ufl.TrialFunction(rod.space)
    v = ufl.TestFunction(rod.space)
    x = ufl.SpatialCoordinate(rod.mesh)
    loss = rbocp.Parameter(rod.mesh, "loss", 1, 10, scale="log")
    power = rbocp.Parameter(rod.mesh, "power", 4, 8)
    return rbocp.Problem(
        parameters=[loss, power],
        a=(y.dx(0) * v.dx(0) + loss * y * v) * rod.dx(),
        bcs=[rod.dirichlet(0.0, "left")],
        control=rbocp.Control(rod.dx(), lower=0, upper=power),
        observation=rbocp.Observation(4 * x[0] * (1 - x[0]), rod.dx()),
        alpha=alpha,
    )


if __name__ == "__main__":
    model = rbocp.greedy(problem(), TRAINING, tol=1e-3)
    solution = model.solve({"loss": 3, "power": 6})
    if MPI.COMM_WORLD.rank == 0:
        print(model, solution, model.certify(solution), sep="\n")
