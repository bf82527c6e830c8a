"""A thermal block with nine conductivities, which needs a large basis."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx.mesh import create_unit_square

import rbocp

# Uniform in the logarithm of each conductivity. The first is the box's own `random(300)`.
TRAINING = 10 ** np.random.default_rng(0).uniform(-1, 0, (300, 9))
TEST = 10 ** np.random.default_rng(1).uniform(-1, 0, (100, 9))


def _block(number: int) -> Callable[[np.ndarray], np.ndarray]:
    """Return the test for lying in one block. They are numbered from 1, row by row from the lower left."""
    return lambda x: 3 * np.floor(3 * x[1]) + np.floor(3 * x[0]) + 1 == number


def problem(comm: MPI.Comm = MPI.COMM_WORLD, n: int = 96, alpha: float = 1e-2) -> rbocp.Problem:
    """Return the unit square, cut into 3 × 3 blocks that each have their own conductivity.

    A source u joins a uniform one to bring the temperature to z = sin(2πx₁) sin(πx₂), with walls at zero::

        minimize ½ ‖y − z‖² + ½ α ‖u‖²    with    −∇·(k ∇y) = 1 + u,    −1 ≤ u ≤ 3.

    With nine parameters, a relative error of 1e-4 takes more than the greedy's default of 30 iterations.

    Parameters
    ----------
    comm : mpi4py.MPI.Comm, default MPI.COMM_WORLD
        The ranks that share the mesh. All of them must call this function.
    n : int, default 96
        The mesh has n × n boxes, each cut into two triangles. It follows the blocks if n is a multiple of 3.
    alpha : float, default 1e-2
        The weight α of the control's cost. It must be positive.

    Returns
    -------
    rbocp.Problem
        The problem, with the parameters "k1" to "k9" in [0.1, 1], row by row from the lower left.

    Raises
    ------
    rbocp.RbocpError
        If `alpha` is not positive.

    Examples
    --------
    >>> import rbocp
    >>> problem = rbocp.problems.nine_blocks.problem(n=9)
    >>> round(problem.solve([0.1, 1, 0.1, 1, 0.1, 1, 0.1, 1, 0.1]).cost, 4)
    0.1118
    """
    blocks = {f"k{number}": _block(number) for number in range(1, 10)}
    square = rbocp.Domain(create_unit_square(comm, n, n), cells=blocks)
    y = ufl.TrialFunction(square.space)
    v = ufl.TestFunction(square.space)
    x = ufl.SpatialCoordinate(square.mesh)
    conductivities = {name: rbocp.Parameter(square.mesh, name, 0.1, 1.0, scale="log") for name in blocks}
    flux = ufl.dot(ufl.grad(y), ufl.grad(v))
    return rbocp.Problem(
        parameters=list(conductivities.values()),
        a=sum(k * flux * square.dx(name) for name, k in conductivities.items()),
        f=v * square.dx(),
        bcs=[square.dirichlet(0.0)],
        control=rbocp.Control(square.dx(), lower=-1.0, upper=3.0),
        observation=rbocp.Observation(ufl.sin(2 * np.pi * x[0]) * ufl.sin(np.pi * x[1]), square.dx()),
        alpha=alpha,
    )


if __name__ == "__main__":
    model = rbocp.greedy(problem(), TRAINING, tol=1e-4, max_iterations=150)
    solution = model.solve(TEST[0])
    if MPI.COMM_WORLD.rank == 0:
        print(model, solution, model.certify(solution, "tight"), sep="\n")
