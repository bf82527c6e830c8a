"""The Graetz flow of Negri, Rozza, Manzoni and Quarteroni (2013): two variable targets and no bounds."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx.mesh import create_rectangle

import rbocp

TRAINING = np.array(
    [(a, b, c) for a in np.geomspace(3, 20, 12) for b in (0.5, 1.0, 1.5) for c in (1.5, 2.0, 2.5)]
)


def problem(comm: MPI.Comm = MPI.COMM_WORLD, nx: int = 50, ny: int = 20) -> rbocp.Problem:
    """Return a Graetz flow whose control has no bounds.

    A fluid with a parabolic profile passes through the channel [0, 2.5] × [0, 1]. A source u is to bring it
    to one temperature in a box upstream, and to another in a box downstream, with α = 0.01::

        −Δy / peclet + x₂ (1 − x₂) ∂y/∂x₁ = u.

    The inflow and the walls have y = 1, but from x₁ = 1 on the walls have y = 2. This shows targets that
    are parameters, and Dirichlet conditions that overlap.

    Parameters
    ----------
    comm : mpi4py.MPI.Comm, default MPI.COMM_WORLD
        The ranks that share the mesh. All of them must call this function.
    nx : int, default 50
        The boxes along the channel. The mesh follows the subdomains if this is a multiple of 25.
    ny : int, default 20
        The boxes across the channel. The mesh follows the subdomains if this is a multiple of 10.

    Returns
    -------
    rbocp.Problem
        The problem, with the parameters "peclet" in [3, 20], "upstream_target" in [0.5, 1.5] and
        "downstream_target" in [1.5, 2.5].

    Raises
    ------
    rbocp.RbocpError
        If the mesh is too coarse, for example with no vertex off the Dirichlet boundary.

    Examples
    --------
    >>> import rbocp
    >>> problem = rbocp.problems.negri.problem(nx=25, ny=10)
    >>> round(problem.solve([15, 0.6, 1.8]).cost, 4)
    0.0018
    """
    channel = rbocp.Domain(
        create_rectangle(comm, [[0, 0], [2.5, 1]], [nx, ny]),
        cells={
            "upstream": lambda x: (abs(x[0] - 0.5) < 0.3) & (abs(x[1] - 0.5) < 0.2),
            "downstream": lambda x: (x[0] > 1.2) & (abs(x[1] - 0.5) < 0.2),
        },
        facets={
            "inflow": lambda x: np.isclose(x[0], 0),
            "walls": lambda x: np.isclose(abs(x[1] - 0.5), 0.5),
            "heated": lambda x: np.isclose(abs(x[1] - 0.5), 0.5) & (x[0] > 1 - 1e-12),
        },
    )
    y = ufl.TrialFunction(channel.space)
    v = ufl.TestFunction(channel.space)
    x = ufl.SpatialCoordinate(channel.mesh)
    peclet = rbocp.Parameter(channel.mesh, "peclet", 3, 20, scale="log")
    upstream = rbocp.Parameter(channel.mesh, "upstream_target", 0.5, 1.5)
    downstream = rbocp.Parameter(channel.mesh, "downstream_target", 1.5, 2.5)
    return rbocp.Problem(
        parameters=[peclet, upstream, downstream],
        a=(ufl.dot(ufl.grad(y), ufl.grad(v)) / peclet + x[1] * (1 - x[1]) * y.dx(0) * v) * channel.dx(),
        # Where conditions overlap, the last one holds.
        bcs=[channel.dirichlet(1.0, "inflow", "walls"), channel.dirichlet(2.0, "heated")],
        control=rbocp.Control(channel.dx()),
        observation=[
            rbocp.Observation(upstream, channel.dx("upstream")),
            rbocp.Observation(downstream, channel.dx("downstream")),
        ],
        alpha=1e-2,
    )


if __name__ == "__main__":
    model = rbocp.greedy(problem(), TRAINING, tol=1e-3)
    solution = model.solve({"peclet": 15, "upstream_target": 0.6, "downstream_target": 1.8})
    if MPI.COMM_WORLD.rank == 0:
        print(model, solution, model.certify(solution), sep="\n")
