"""A finned heat sink in 3D: cool its fins so that the chip under it stays near a set temperature."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl

import rbocp

MESH = Path(__file__).with_suffix(".msh")
TRAINING = np.array(
    [(a, b, c) for a in np.geomspace(1, 10, 5) for b in np.geomspace(0.1, 1, 5) for c in (6.0, 8.0, 10.0)]
)


def problem(comm: MPI.Comm = MPI.COMM_WORLD, alpha: float = 3e-2) -> rbocp.Problem:
    """Return a heat sink whose fins are cooled to keep a chip near the temperature 0.7.

    The conductivity k is 1 in the base, and a parameter in the fins. Surfaces not named here are insulated::

        −∇·(k ∇y) = 0,    k ∂y/∂n = power at the chip,    k ∂y/∂n + biot·y = u on the fins,    −0.6 ≤ u ≤ 0.

    This shows a mesh from Gmsh with named parts, a control and an observation on the boundary, and a
    problem with no Dirichlet condition. The mesh is the file `MESH`, made from heat_sink.geo beside it.

    Parameters
    ----------
    comm : mpi4py.MPI.Comm, default MPI.COMM_WORLD
        The ranks that share the mesh. All of them must call this function.
    alpha : float, default 3e-2
        The weight α of the control's cost. It must be positive.

    Returns
    -------
    rbocp.Problem
        The problem, with the parameters "conductivity" in [1, 10], "biot" in [0.1, 1] and "power" in [6, 10].

    Raises
    ------
    rbocp.RbocpError
        If `alpha` is not positive.

    Examples
    --------
    >>> import rbocp
    >>> problem = rbocp.problems.heat_sink.problem()
    >>> round(problem.solve({"conductivity": 2, "biot": 0.3, "power": 8}).cost, 4)
    0.0141
    """
    sink = rbocp.read_mesh(MESH, comm)
    y = ufl.TrialFunction(sink.space)
    v = ufl.TestFunction(sink.space)
    k = rbocp.Parameter(sink.mesh, "conductivity", 1, 10, scale="log")
    biot = rbocp.Parameter(sink.mesh, "biot", 0.1, 1, scale="log")
    power = rbocp.Parameter(sink.mesh, "power", 6, 10)
    flux = ufl.dot(ufl.grad(y), ufl.grad(v))
    return rbocp.Problem(
        parameters=[k, biot, power],
        a=flux * sink.dx("base") + k * flux * sink.dx("fins") + biot * y * v * sink.ds("cooled"),
        f=power * v * sink.ds("chip"),
        control=rbocp.Control(sink.ds("cooled"), lower=-0.6, upper=0),
        observation=rbocp.Observation(0.7, sink.ds("chip")),
        alpha=alpha,
    )


if __name__ == "__main__":
    model = rbocp.greedy(problem(), TRAINING, tol=1e-3)
    solution = model.solve({"conductivity": 2, "biot": 0.3, "power": 8})
    if MPI.COMM_WORLD.rank == 0:
        print(model, solution, model.certify(solution), sep="\n")
