"""Where to place heaters and coolers: an L1 cost switches the control off on much of the square."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx.mesh import create_unit_square

import rbocp

TRAINING = np.array([(a, b) for a in np.geomspace(0.5, 2, 10) for b in np.geomspace(1e-3, 4e-3, 10)])


def problem(comm: MPI.Comm = MPI.COMM_WORLD, n: int = 48, alpha: float = 1e-3) -> rbocp.Problem:
    """Return a problem whose optimal control is zero on much of the unit square.

    The target z has two warm and two cold spots, and the boundary is held at zero::

        minimize ½ ‖y − z‖² + ½ α ‖u‖² + price·‖u‖₁
        with     −conductivity ∂²y/∂x₁² − ∂²y/∂x₂² = u,    −12 ≤ u ≤ 12.

    This shows the `sparsity` of `rbocp.Control`. The higher the price, the more of the control is zero.

    Parameters
    ----------
    comm : mpi4py.MPI.Comm, default MPI.COMM_WORLD
        The ranks that share the mesh. All of them must call this function.
    n : int, default 48
        The mesh has n × n boxes, each cut into two triangles.
    alpha : float, default 1e-3
        The weight α of the control's cost. It must be positive.

    Returns
    -------
    rbocp.Problem
        The problem, with the parameters "conductivity" in [0.5, 2] and "price" in [0.001, 0.004].

    Raises
    ------
    rbocp.RbocpError
        If `alpha` is not positive.

    Examples
    --------
    >>> import rbocp
    >>> problem = rbocp.problems.sparse_control.problem(n=8)
    >>> round(problem.solve({"conductivity": 0.7, "price": 3e-3}).cost, 4)
    0.0889
    """
    plate = rbocp.Domain(create_unit_square(comm, n, n))
    y = ufl.TrialFunction(plate.space)
    v = ufl.TestFunction(plate.space)
    x = ufl.SpatialCoordinate(plate.mesh)
    k = rbocp.Parameter(plate.mesh, "conductivity", 0.5, 2, scale="log")
    price = rbocp.Parameter(plate.mesh, "price", 1e-3, 4e-3, scale="log")
    target = ufl.sin(2 * ufl.pi * x[0]) * ufl.sin(2 * ufl.pi * x[1]) * ufl.exp(2 * x[0]) / 4
    return rbocp.Problem(
        parameters=[k, price],
        a=(k * y.dx(0) * v.dx(0) + y.dx(1) * v.dx(1)) * plate.dx(),
        bcs=[plate.dirichlet(0.0)],
        control=rbocp.Control(plate.dx(), lower=-12, upper=12, sparsity=price),
        observation=rbocp.Observation(target, plate.dx()),
        alpha=alpha,
    )


if __name__ == "__main__":
    model = rbocp.greedy(problem(), TRAINING, tol=1e-3)
    solution = model.solve({"conductivity": 0.7, "price": 3e-3})
    if MPI.COMM_WORLD.rank == 0:
        print(model, solution, solution.control.active_set, model.certify(solution), sep="\n")
