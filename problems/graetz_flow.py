"""The Graetz flow of Ali and Hinze: a channel whose first section has a variable length."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx.mesh import create_rectangle

import rbocp

# The paper's training and test sets.
TRAINING = np.array([(a, b) for a in np.geomspace(5, 18, 30) for b in np.linspace(0.8, 1.2, 30)])
TEST = np.array([(a, b) for a in np.geomspace(5.2, 17.5, 10) for b in np.linspace(0.82, 1.17, 5)])


def problem(
    comm: MPI.Comm = MPI.COMM_WORLD,
    nx: int = 100,
    ny: int = 50,
    alpha: float = 1e-2,
    upper: float | None = None,
) -> rbocp.Problem:
    """Return the Graetz flow, the second example of Ali and Hinze.

    A fluid with a parabolic profile passes through a channel of height 1. A source u is to bring it to the
    temperature 0.5 in a box in the first section, and to 2 in a box in the second::

        −Δy / peclet + x₂ (1 − x₂) ∂y/∂x₁ = u,    u ≥ −0.5,    y = 1 at the inflow and on the walls.

    The first section has a variable length, so this shows how `rbocp.AffineMap` moves a mesh. The problem
    comes with the stability constants that the paper derives by hand.

    Parameters
    ----------
    comm : mpi4py.MPI.Comm, default MPI.COMM_WORLD
        The ranks that share the mesh. All of them must call this function.
    nx : int, default 100
        The boxes along the channel. The mesh follows the subdomains if this is a multiple of 25.
    ny : int, default 50
        The boxes across the channel. The mesh follows the subdomains if this is a multiple of 10.
    alpha : float, default 1e-2
        The weight α of the control's cost. It must be positive.
    upper : float, optional
        An upper bound on the control. The paper has none.

    Returns
    -------
    rbocp.Problem
        The problem, with the parameters "peclet" in [5, 18] and "length" in [0.8, 1.2].

    Raises
    ------
    rbocp.RbocpError
        If `alpha` is not positive, or if `upper` is below the lower bound.

    Examples
    --------
    >>> import rbocp
    >>> problem = rbocp.problems.graetz_flow.problem(nx=25, ny=10)
    >>> round(problem.solve({"peclet": 11, "length": 1.15}).cost, 4)
    0.0124
    """
    channel = rbocp.Domain(
        create_rectangle(comm, [[0, 0], [2.5, 1]], [nx, ny]),
        cells={
            "entry": lambda x: x[0] < 1,
            "rest": lambda x: x[0] >= 1,
            "cold": lambda x: (abs(x[0] - 0.5) < 0.3) & (abs(x[1] - 0.5) < 0.2),
            "hot": lambda x: (x[0] > 1.2) & (abs(x[1] - 0.5) < 0.2),
        },
        facets={"inflow": lambda x: np.isclose(x[0], 0), "walls": lambda x: np.isclose(abs(x[1] - 0.5), 0.5)},
    )
    y = ufl.TrialFunction(channel.space)
    v = ufl.TestFunction(channel.space)
    x = ufl.SpatialCoordinate(channel.mesh)
    peclet = rbocp.Parameter(channel.mesh, "peclet", 5, 18, scale="log", reference=5)
    length = rbocp.Parameter(channel.mesh, "length", 0.8, 1.2, reference=1)
    rho = (5 * (1 + 1 / np.pi**2)) ** -0.5
    return rbocp.Problem(
        parameters=[peclet, length],
        geometry=[
            rbocp.AffineMap(channel.dx("entry"), [length * x[0], x[1]]),
            rbocp.AffineMap(channel.dx("rest"), [x[0] + length - 1, x[1]]),
        ],
        a=(ufl.dot(ufl.grad(y), ufl.grad(v)) / peclet + x[1] * (1 - x[1]) * y.dx(0) * v) * channel.dx(),
        bcs=[channel.dirichlet(1.0, "inflow", "walls")],
        control=rbocp.Control(channel.dx(), lower=-0.5, upper=upper),
        observation=[rbocp.Observation(0.5, channel.dx("cold")), rbocp.Observation(2.0, channel.dx("hot"))],
        alpha=alpha,
        constants=rbocp.Constants(
            coercivity=ufl.min_value(5 / peclet * ufl.min_value(length, 1 / length), 1),
            control_continuity=(ufl.sqrt(length) + 1) / rho,
            norm_equivalence=rho,
        ),
    )


if __name__ == "__main__":
    model = rbocp.greedy(problem(), TRAINING, tol=1e-4)
    solution = model.solve({"peclet": 11, "length": 1.15})
    if MPI.COMM_WORLD.rank == 0:
        print(model, solution, model.certify(solution), sep="\n")
