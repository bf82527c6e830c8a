"""The thermal block of Ali and Hinze: heat the unit square, whose left half has a variable conductivity."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx.mesh import create_unit_square

import rbocp

# The paper's training and test sets.
TRAINING = (0.5 * 6 ** (np.arange(100) / 99))[:, None]
TEST = (0.503 * (2.99 / 0.503) ** (np.arange(125) / 125))[:, None]


def problem(
    comm: MPI.Comm = MPI.COMM_WORLD, n: int = 92, alpha: float = 1e-2, upper: float | None = None
) -> rbocp.Problem:
    """Return the thermal block, the first example of Ali and Hinze.

    A source u heats the unit square, whose boundary is held at zero, towards the temperature 1::

        minimize ½ ‖y − 1‖² + ½ α ‖u‖²    with    −∇·(k ∇y) = u,    u ≥ 2 + 2 (x₁ − ½).

    The conductivity k is the parameter on the left half, and 1 on the right. The problem comes with the
    stability constants that the paper derives by hand.

    Parameters
    ----------
    comm : mpi4py.MPI.Comm, default MPI.COMM_WORLD
        The ranks that share the mesh. All of them must call this function.
    n : int, default 92
        The mesh has n × n boxes, each cut into two triangles. It follows the halves if n is even.
    alpha : float, default 1e-2
        The weight α of the control's cost. It must be positive.
    upper : float, optional
        An upper bound on the control. The paper has none.

    Returns
    -------
    rbocp.Problem
        The problem, with the parameter "conductivity" in [0.5, 3].

    Raises
    ------
    rbocp.RbocpError
        If `alpha` is not positive, or if `upper` is below the lower bound.

    Examples
    --------
    >>> import rbocp
    >>> problem = rbocp.problems.thermal_block.problem(n=8)
    >>> round(problem.solve({"conductivity": 1.7}).cost, 4)
    0.4642
    """
    block = rbocp.Domain(
        create_unit_square(comm, n, n),
        cells={"left": lambda x: x[0] < 0.5 - 1e-12, "right": lambda x: x[0] >= 0.5 - 1e-12},
    )
    y = ufl.TrialFunction(block.space)
    v = ufl.TestFunction(block.space)
    x = ufl.SpatialCoordinate(block.mesh)
    k = rbocp.Parameter(block.mesh, "conductivity", 0.5, 3.0, scale="log", reference=1.0)
    flux = ufl.dot(ufl.grad(y), ufl.grad(v))
    poincare = 1 / (np.sqrt(2) * np.pi)
    return rbocp.Problem(
        parameters=[k],
        a=k * flux * block.dx("left") + flux * block.dx("right"),
        bcs=[block.dirichlet(0.0)],
        control=rbocp.Control(block.dx(), lower=2 + 2 * (x[0] - 0.5), upper=upper),
        observation=rbocp.Observation(1.0, block.dx()),
        alpha=alpha,
        constants=rbocp.Constants(
            coercivity=ufl.min_value(k, 1),
            control_continuity=poincare,
            norm_equivalence=(1 + poincare**2) ** -0.5,
        ),
    )


if __name__ == "__main__":
    model = rbocp.greedy(problem(), TRAINING, tol=1e-6)
    solution = model.solve({"conductivity": 1.7})
    if MPI.COMM_WORLD.rank == 0:
        print(model, solution, model.certify(solution), sep="\n")
