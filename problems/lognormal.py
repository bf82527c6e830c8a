"""A conductivity whose logarithm is a random field with ten modes."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx.mesh import create_unit_square

import rbocp

# The wave numbers of the modes, from the smoothest on.
WAVES = [(0, 0), (1, 0), (0, 1), (1, 1), (2, 0), (0, 2), (2, 1), (1, 2), (2, 2), (3, 0)]
# Standard normal numbers, cut off at the ends of the box.
TRAINING = np.random.default_rng(0).standard_normal((200, len(WAVES))).clip(-3, 3)


def problem(comm: MPI.Comm = MPI.COMM_WORLD, n: int = 48, alpha: float = 1e-2) -> rbocp.Problem:
    """Return the unit square with a lognormal conductivity k.

    A source u joins a uniform one to bring the temperature to z = sin(2πx₁) sin(πx₂), with walls at zero::

        minimize ½ ‖y − z‖² + ½ α ‖u‖²    with    −∇·(k ∇y) = 1 + u,    −1 ≤ u ≤ 1,

        ln k = Σ ξ_m · 0.5 exp(−(i² + j²) / 3) cos(iπx₁) cos(jπx₂),    for the m-th pair (i, j) of WAVES.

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
        The problem, with the parameters "xi1" to "xi10" in [−3, 3].

    Raises
    ------
    rbocp.RbocpError
        If `alpha` is not positive.

    Examples
    --------
    >>> import rbocp
    >>> problem = rbocp.problems.lognormal.problem(n=12)
    >>> round(problem.solve([1, -1] * 5).cost, 4)
    0.1222
    """
    square = rbocp.Domain(create_unit_square(comm, n, n))
    y = ufl.TrialFunction(square.space)
    v = ufl.TestFunction(square.space)
    x = ufl.SpatialCoordinate(square.mesh)
    xi = [rbocp.Parameter(square.mesh, f"xi{m + 1}", -3, 3) for m in range(len(WAVES))]
    modes = [
        0.5 * np.exp(-(i**2 + j**2) / 3) * ufl.cos(i * np.pi * x[0]) * ufl.cos(j * np.pi * x[1])
        for i, j in WAVES
    ]
    conductivity = ufl.exp(sum(weight * mode for weight, mode in zip(xi, modes, strict=True)))
    return rbocp.Problem(
        parameters=xi,
        # UFL would choose 16 points in each cell, where 3 are as accurate as the elements.
        a=conductivity * ufl.dot(ufl.grad(y), ufl.grad(v)) * square.dx()(degree=2),
        f=v * square.dx(),
        bcs=[square.dirichlet(0.0)],
        control=rbocp.Control(square.dx(), lower=-1.0, upper=1.0),
        observation=rbocp.Observation(ufl.sin(2 * np.pi * x[0]) * ufl.sin(np.pi * x[1]), square.dx()),
        alpha=alpha,
    )


if __name__ == "__main__":
    model = rbocp.greedy(problem(), TRAINING, tol=1e-4, max_iterations=100)
    solution = model.solve([1, -1] * 5)
    if MPI.COMM_WORLD.rank == 0:
        print(model, solution, model.certify(solution, "tight"), sep="\n")
