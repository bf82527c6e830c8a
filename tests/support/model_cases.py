"""Small problems for the tests of model files and checkpoints."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh as meshes
from scipy.spatial import Delaunay

import rbocp


def unstructured(comm, moved=0.0):
    """The unit square, with an edge along x = 1/2 and its vertices in random order."""
    rng = np.random.default_rng(0)
    points = np.stack(np.meshgrid(*[np.linspace(0, 1, 7)] * 2), axis=-1).reshape(-1, 2)
    points += rng.uniform(-0.03, 0.03, points.shape) * ~np.isin(points, (0, 0.5, 1))
    order = rng.permutation(len(points))
    cells = Delaunay(points[order]).simplices.astype(np.int64)
    points[8, 0] += moved
    keep = slice(None if comm.rank == 0 else 0)
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    return meshes.create_mesh(comm, cells[keep], element, points[order][keep])


def plate(comm=MPI.COMM_WORLD, **changes):
    """Fields on cells and on facets, actuators, a sheared geometry and Dirichlet data that vary.

    With `varying`, something does not separate in each part that allows it.
    """
    data = {
        **{"moved": 0.0, "high": 3.0, "shear": 0.3, "reaction": 1.0, "source": 1.0, "wall": 1.0},
        **{"lower": -1.0, "gain": 1.0, "cap": 0.2, "sparsity": 1e-3, "target": 1.0, "weight": 1.0},
        **{"alpha": 1e-2, "fixed": ("west", "south"), "constants": None, "outputs": False, "varying": False},
        **changes,
    }
    domain = rbocp.Domain(
        unstructured(comm, data["moved"]),
        cells={"left": lambda x: x[0] < 0.5, "right": lambda x: x[0] > 0.5},
        facets={"west": lambda x: x[0] == 0, "south": lambda x: x[1] == 0, "east": lambda x: x[0] == 1},
    )
    y, v = ufl.TrialFunction(domain.space), ufl.TestFunction(domain.space)
    x = ufl.SpatialCoordinate(domain.mesh)
    k = rbocp.Parameter(domain.mesh, "k", 0.5, data["high"], scale="log", reference=1)
    s = rbocp.Parameter(domain.mesh, "stretch", 0.8, 1.2)
    flux, forms = ufl.dot(ufl.grad(y), ufl.grad(v)), [v * domain.dx("left"), k * v * domain.dx("right")]
    wave = ufl.exp(ufl.sin(k * x[1]) / 9) if data["varying"] else 1
    wall = wave * x[1] ** 2 if data["varying"] else lambda x: data["wall"] * x[1] ** 2
    return rbocp.Problem(
        parameters=[k, s],
        geometry=rbocp.AffineMap(
            domain.dx("right"), [0.5 + s * (x[0] - 0.5), x[1] + data["shear"] * (x[0] - 0.5)]
        ),
        a=wave * k * flux * domain.dx("left") + (flux + data["reaction"] * y * v) * domain.dx("right"),
        f=wave * data["source"] * v * domain.dx(),
        bcs=[domain.dirichlet(wall, *data["fixed"])],
        control=[
            rbocp.Control(
                domain.dx(),
                lower=data["lower"] + x[0],
                upper=2 * s * wave,
                gain=data["gain"],
                sparsity=data["sparsity"],
            ),
            rbocp.Control(domain.ds("east"), radius=0.3),
            rbocp.Actuators(forms, lower=-1, upper=[data["cap"], None], budget=0.5),
        ],
        observation=rbocp.Observation(data["target"], domain.dx(), weight=data["weight"] * wave),
        alpha=data["alpha"],
        constants=data["constants"],
        outputs={"heat": y * domain.dx(), "flux": wave * k * y.dx(0) * domain.ds("west")}
        if data["outputs"]
        else None,
    )


def sheet(comm=MPI.COMM_WORLD):
    """An elastic sheet on Q2, whose controls act through a term that does not separate, and through two."""
    domain = rbocp.Domain(
        meshes.create_unit_square(comm, 2, 2, meshes.CellType.quadrilateral),
        element=("Q", 2, (2,)),
        facets={"west": lambda x: x[0] == 0, "south": lambda x: x[1] == 0, "east": lambda x: x[0] == 1},
    )
    y, v = ufl.TrialFunction(domain.space), ufl.TestFunction(domain.space)
    x = ufl.SpatialCoordinate(domain.mesh)
    k = rbocp.Parameter(domain.mesh, "k", 0.5, 3, scale="log", reference=1)
    s = rbocp.Parameter(domain.mesh, "stretch", 0.8, 1.2)
    strain = ufl.sym(ufl.grad(y))
    return rbocp.Problem(
        parameters=[k, s],
        a=(ufl.inner(strain, ufl.grad(v)) + k * ufl.div(y) * ufl.div(v)) * domain.dx(),
        bcs=[domain.dirichlet(0, "west"), domain.dirichlet((s - 1) * x[0], "south", component=1)],
        control=[
            rbocp.Control(domain.dx()(degree=3), lower=-1, upper=1, acts_on=v[0] + v[1].dx(0) / (k + x[1])),
            rbocp.Control(domain.ds("east"), lower=0, upper=0.6, acts_on=v[0] + s * v[1]),
            rbocp.Actuators([v[1] * domain.dx()], upper=0.5),
        ],
        observation=rbocp.Observation([0.5 * x[1], 0.2], domain.dx()),
        alpha=1e-2,
        outputs={"lift": y[1] * domain.ds("east")},
    )


def cancelling(comm=MPI.COMM_WORLD, n=9):
    """The lifting solves every term of a and meets the target, so several loads are pure round-off."""
    domain = rbocp.Domain(
        meshes.create_unit_square(comm, n, n + 2),
        cells={"left": lambda x: x[0] < 1 / 3, "right": lambda x: x[0] > 1 / 3},
    )
    y, v = ufl.TrialFunction(domain.space), ufl.TestFunction(domain.space)
    x = ufl.SpatialCoordinate(domain.mesh)
    k = rbocp.Parameter(domain.mesh, "k", 0.5, 3)
    flux = ufl.dot(ufl.grad(y), ufl.grad(v))
    return rbocp.Problem(
        parameters=[k],
        a=k * flux * domain.dx("left") + flux * domain.dx("right"),
        bcs=[domain.dirichlet(x[1] - 0.3)],
        control=rbocp.Control(domain.dx(), lower=x[0] - 0.5),
        observation=rbocp.Observation(x[1] - 0.3, domain.dx()),
        alpha=1e-2 * k,
    )


def simple(comm=MPI.COMM_WORLD, dimension=2, n=5, control=None):
    """`control` makes the control from the domain, the test function and the parameter."""
    make = (meshes.create_unit_interval, meshes.create_unit_square, meshes.create_unit_cube)[dimension - 1]
    domain = rbocp.Domain(
        make(comm, *[n] * dimension),
        cells={"left": lambda x: x[0] < 0.4},
        facets={"west": lambda x: x[0] == 0},
    )
    y, v = ufl.TrialFunction(domain.space), ufl.TestFunction(domain.space)
    k = rbocp.Parameter(domain.mesh, "k", 0.5, 3)
    flux = ufl.dot(ufl.grad(y), ufl.grad(v))
    return rbocp.Problem(
        parameters=[k],
        a=k * flux * domain.dx("left") + flux * domain.dx(),
        bcs=[domain.dirichlet(lambda x: np.sin(3 * x[1]) * x[2], "west")],
        control=control(domain, v, k) if control else rbocp.Control(domain.dx(), upper=4),
        observation=rbocp.Observation(1.0, domain.dx()),
        alpha=1e-2,
    )
