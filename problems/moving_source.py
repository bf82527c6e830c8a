"""A heat source that moves over a plate. It does not separate into functions of μ and of x."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx.mesh import create_unit_square

import rbocp

TRAINING = np.array([(a, b) for a in np.linspace(0.1, 0.9, 15) for b in np.linspace(0.1, 0.9, 15)])


def problem(comm: MPI.Comm = MPI.COMM_WORLD, n: int = 48, alpha: float = 1e-2) -> rbocp.Problem:
    """Return the unit square with a Gaussian source, whose centre c is the parameter.

    A cooling u of limited power is to keep the plate as cold as its walls::

        minimize ½ ‖y‖² + ½ α ‖u‖²    with    −Δy = 100 exp(−|x − c|² / (2 · 0.15²)) + u,    −1.2 ≤ u ≤ 0.

    Parameters
    ----------
    comm : mpi4py.MPI.Comm, default MPI.COMM_WORLD
        The ranks that share the mesh. All of them must call this function.
    n : int, default 48
        The mesh has n × n boxes, each cut into two triangles.
    alpha : float, default 1e-2
        The weight α of the control's cost. It must be positive.

    Returns
    -------
    rbocp.Problem
        The problem, with the parameters "c1" and "c2" in [0.1, 0.9].

    Raises
    ------
    rbocp.RbocpError
        If `alpha` is not positive.

    Examples
    --------
    >>> import rbocp
    >>> problem = rbocp.problems.moving_source.problem(n=12)
    >>> round(problem.solve({"c1": 0.3, "c2": 0.6}).cost, 3)
    0.404
    """
    square = rbocp.Domain(create_unit_square(comm, n, n))
    y = ufl.TrialFunction(square.space)
    v = ufl.TestFunction(square.space)
    x = ufl.SpatialCoordinate(square.mesh)
    centre = [rbocp.Parameter(square.mesh, name, 0.1, 0.9) for name in ("c1", "c2")]
    offset = x - ufl.as_vector(centre)
    return rbocp.Problem(
        parameters=centre,
        a=ufl.dot(ufl.grad(y), ufl.grad(v)) * square.dx(),
        f=100 * ufl.exp(-ufl.dot(offset, offset) / (2 * 0.15**2)) * v * square.dx(),
        bcs=[square.dirichlet(0.0)],
        control=rbocp.Control(square.dx(), lower=-1.2, upper=0.0),
        observation=rbocp.Observation(0.0, square.dx()),
        alpha=alpha,
    )


if __name__ == "__main__":
    model = rbocp.greedy(problem(), TRAINING, tol=1e-4, max_iterations=100)
    solution = model.solve({"c1": 0.33, "c2": 0.61})
    if MPI.COMM_WORLD.rank == 0:
        print(model, solution, model.certify(solution, "tight"), sep="\n")
