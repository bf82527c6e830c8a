"""An elastic bracket in 3D: a pressure under its shelf keeps the loaded shelf level."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh

import rbocp

TRAINING = np.array([(e, nu) for e in np.geomspace(50, 200, 8) for nu in np.linspace(0.2, 0.4, 8)])


def problem(
    comm: MPI.Comm = MPI.COMM_WORLD, n: int = 3, degree: int = 2, alpha: float = 1e-3
) -> rbocp.Problem:
    """Return an L-shaped bracket that is clamped to a wall, with a load on one side of its shelf.

    The displacement y has the stress σ = 2μ ε(y) + λ tr ε(y) I, where μ and λ follow from Young's modulus
    and Poisson's ratio. A pressure u under the shelf is to keep its top from moving up or down::

        minimize ½ ∫_top y₃² + ½ α ‖u‖²    with    −∇·σ = 0,    σ n = −u n underneath,    0 ≤ u ≤ 0.8.

    This shows a vector-valued state, `acts_on` for a pressure, and `of` for one component. The output "sag"
    is the mean of −y₃ over the top.

    Parameters
    ----------
    comm : mpi4py.MPI.Comm, default MPI.COMM_WORLD
        The ranks that share the mesh. All of them must call this function.
    n : int, default 3
        The wall plate and the shelf are n cubes thick, each cut into six tetrahedra.
    degree : int, default 2
        The degree of the element, 1 or 2.
    alpha : float, default 1e-3
        The weight α of the control's cost. It must be positive.

    Returns
    -------
    rbocp.Problem
        The problem, with the parameters "young" in [50, 200] and "poisson" in [0.2, 0.4].

    Raises
    ------
    rbocp.RbocpError
        If `alpha` is not positive, or `degree` is neither 1 nor 2.

    Examples
    --------
    >>> import rbocp
    >>> problem = rbocp.problems.bracket.problem(n=1, degree=1)
    >>> problem.solve({"young": 100, "poisson": 0.3}).state([[4, 1, 3]]).shape
    (1, 3)
    """
    block = mesh.create_box(comm, [[0, 0, 0], [4, 2, 3]], [4 * n, 2 * n, 3 * n])
    cells = np.arange(block.topology.index_map(3).size_local, dtype=np.int32)
    middles = mesh.compute_midpoints(block, 3, cells)
    kept = cells[(middles[:, 0] < 1) | (middles[:, 2] > 2)]
    bracket = rbocp.Domain(
        mesh.create_submesh(block, 3, kept)[0],
        element=("P", degree, (3,)),
        facets={
            "wall": lambda x: np.isclose(x[0], 0),
            "top": lambda x: np.isclose(x[2], 3),
            "loaded": lambda x: np.isclose(x[2], 3) & (x[0] > 2 - 1e-9) & (x[1] < 1 + 1e-9),
            "underside": lambda x: np.isclose(x[2], 2) & (x[0] > 1 - 1e-9),
        },
    )
    y = ufl.TrialFunction(bracket.space)
    v = ufl.TestFunction(bracket.space)
    young = rbocp.Parameter(bracket.mesh, "young", 50, 200, scale="log")
    poisson = rbocp.Parameter(bracket.mesh, "poisson", 0.2, 0.4)
    shear = young / (2 * (1 + poisson))
    lame = young * poisson / ((1 + poisson) * (1 - 2 * poisson))
    strain = ufl.sym(ufl.grad(y))
    stress = 2 * shear * strain + lame * ufl.tr(strain) * ufl.Identity(3)
    inward = -ufl.dot(v, ufl.FacetNormal(bracket.mesh))
    return rbocp.Problem(
        parameters=[young, poisson],
        a=ufl.inner(stress, ufl.sym(ufl.grad(v))) * bracket.dx(),
        f=-v[2] * bracket.ds("loaded"),
        bcs=[bracket.dirichlet(0, "wall")],
        control=rbocp.Control(bracket.ds("underside"), lower=0, upper=0.8, acts_on=inward),
        observation=rbocp.Observation(0, bracket.ds("top"), of=y[2]),
        alpha=alpha,
        outputs={"sag": -y[2] / 8 * bracket.ds("top")},
    )


if __name__ == "__main__":
    model = rbocp.greedy(problem(), TRAINING, tol=1e-4)
    solution = model.solve({"young": 70, "poisson": 0.33})
    if MPI.COMM_WORLD.rank == 0:
        print(model, solution, model.certify(solution, "tight"), sep="\n")
