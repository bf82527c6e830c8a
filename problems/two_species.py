"""Two species in a channel, on quadrilaterals: dose the first so that the second has a set concentration."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx.mesh import CellType, create_rectangle

import rbocp

TRAINING = np.array([(k, d) for k in np.geomspace(0.5, 10, 8) for d in np.geomspace(0.1, 0.5, 8)])


def problem(
    comm: MPI.Comm = MPI.COMM_WORLD, n: int = 48, degree: int = 1, alpha: float = 1e-2
) -> rbocp.Problem:
    """Return the channel [0, 2] × [0, 1], in which the species A turns into B and back.

    The flow is b = (4 x₂ (1 − x₂), 0). A source u of A in the first half is to bring B to 1/2 in the second::

        minimize ½ ‖y_B − 1/2‖² + ½ α ‖u‖²    with    0 ≤ u ≤ 1.5,
        −Δy_A/10 + b·∇y_A + rate (y_A − y_B) = u,    −diffusion Δy_B + b·∇y_B + rate (y_B − y_A) = 0.

    At the inlet y = (0.2, 0). The lower wall absorbs B alone, and elsewhere nothing diffuses through the
    boundary. This shows a vector-valued state that is no displacement, and a condition on one component.

    Parameters
    ----------
    comm : mpi4py.MPI.Comm, default MPI.COMM_WORLD
        The ranks that share the mesh. All of them must call this function.
    n : int, default 48
        The mesh has 2n × n squares.
    degree : int, default 1
        The degree of the element, 1 or 2.
    alpha : float, default 1e-2
        The weight α of the control's cost. It must be positive.

    Returns
    -------
    rbocp.Problem
        The problem, with the parameters "rate" in [0.5, 10] and "diffusion" in [0.1, 0.5].

    Raises
    ------
    rbocp.RbocpError
        If `alpha` is not positive, or `degree` is neither 1 nor 2.

    Examples
    --------
    >>> import rbocp
    >>> problem = rbocp.problems.two_species.problem(n=6)
    >>> problem.solve({"rate": 2, "diffusion": 0.1}).state([[0, 0.5]]).round(3).tolist()
    [[0.2, 0.0]]
    """
    channel = rbocp.Domain(
        create_rectangle(comm, [[0, 0], [2, 1]], [2 * n, n], CellType.quadrilateral),
        element=("Q", degree, (2,)),
        cells={"upstream": lambda x: x[0] < 1, "downstream": lambda x: x[0] > 1},
        facets={"inlet": lambda x: np.isclose(x[0], 0), "floor": lambda x: np.isclose(x[1], 0)},
    )
    y = ufl.TrialFunction(channel.space)
    v = ufl.TestFunction(channel.space)
    x = ufl.SpatialCoordinate(channel.mesh)
    rate = rbocp.Parameter(channel.mesh, "rate", 0.5, 10, scale="log")
    diffusion = rbocp.Parameter(channel.mesh, "diffusion", 0.1, 0.5, scale="log")
    spreading = [ufl.dot(ufl.grad(y[i]), ufl.grad(v[i])) for i in range(2)]
    transport = 4 * x[1] * (1 - x[1]) * ufl.dot(y.dx(0), v)
    exchange = rate * (y[0] - y[1]) * (v[0] - v[1])
    return rbocp.Problem(
        parameters=[rate, diffusion],
        a=(spreading[0] / 10 + diffusion * spreading[1] + transport + exchange) * channel.dx(),
        bcs=[channel.dirichlet([0.2, 0], "inlet"), channel.dirichlet(0, "floor", component=1)],
        control=rbocp.Control(channel.dx("upstream"), lower=0, upper=1.5, acts_on=v[0]),
        observation=rbocp.Observation(0.5, channel.dx("downstream"), of=y[1]),
        alpha=alpha,
    )


if __name__ == "__main__":
    model = rbocp.greedy(problem(), TRAINING, tol=1e-4)
    solution = model.solve({"rate": 2, "diffusion": 0.1})
    if MPI.COMM_WORLD.rank == 0:
        print(model, solution, model.certify(solution, "tight"), sep="\n")
