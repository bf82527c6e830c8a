"""Convection with a diffusion from 1e-6 to 1, stabilized by SUPG with the usual τ."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx.mesh import create_unit_square

import rbocp

TRAINING = np.geomspace(1e-6, 1, 100)[:, None]


def problem(comm: MPI.Comm = MPI.COMM_WORLD, n: int = 48, alpha: float = 1e-2) -> rbocp.Problem:
    """Return the unit square in the sheared flow b = (1 + x₂, 1/2), with walls at zero.

    A source u of limited power is to bring the state to 1/2::

        minimize ½ ‖y − 1/2‖² + ½ α ‖u‖²    with    −ε Δy + b·∇y = u,    0 ≤ u ≤ 2.

    The whole equation, and so also the control, is tested with v + τ b·∇v, where::

        τ = h/(2|b|) · (coth Pe − 1/Pe),    Pe = |b| h/(2ε).

    That makes the method consistent. The term with Δy vanishes on each cell, and is left out.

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
        The problem, with the parameter "diffusion" in [1e-6, 1].

    Raises
    ------
    rbocp.RbocpError
        If `alpha` is not positive.

    Examples
    --------
    >>> import rbocp
    >>> problem = rbocp.problems.supg.problem(n=12)
    >>> round(problem.solve({"diffusion": 1e-4}).cost, 4)
    0.0333
    """
    square = rbocp.Domain(create_unit_square(comm, n, n))
    y = ufl.TrialFunction(square.space)
    v = ufl.TestFunction(square.space)
    x = ufl.SpatialCoordinate(square.mesh)
    diffusion = rbocp.Parameter(square.mesh, "diffusion", 1e-6, 1, scale="log")
    flow = ufl.as_vector([1 + x[1], 0.5])
    speed = ufl.sqrt(ufl.dot(flow, flow))
    h = ufl.CellDiameter(square.mesh)
    peclet = speed * h / (2 * diffusion)
    tau = h / (2 * speed) * (1 / ufl.tanh(peclet) - 1 / peclet)
    transport = ufl.dot(flow, ufl.grad(y))
    galerkin = diffusion * ufl.dot(ufl.grad(y), ufl.grad(v)) + transport * v
    upwind = tau * ufl.dot(flow, ufl.grad(v))
    dx = square.dx()(degree=2)
    return rbocp.Problem(
        parameters=[diffusion],
        a=(galerkin + transport * upwind) * dx,
        bcs=[square.dirichlet(0.0)],
        control=rbocp.Control(dx, lower=0.0, upper=2.0, acts_on=v + upwind),
        observation=rbocp.Observation(0.5, square.dx()),
        alpha=alpha,
    )


if __name__ == "__main__":
    model = rbocp.greedy(problem(), TRAINING, tol=1e-4, max_iterations=100)
    solution = model.solve({"diffusion": 2e-4})
    if MPI.COMM_WORLD.rank == 0:
        print(model, solution, model.certify(solution, "tight"), sep="\n")
