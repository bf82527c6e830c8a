"""Small seeded problems. Random data sit in Functions, so that all problems of a dimension share kernels."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import rbocp

KINDS = ["free", "bounds", "boundary", "ball", "budget", "sparse", "actuators", "projection", "several"]


def unit_domain(comm, dimension, n=None):
    n = n or {1: 24, 2: 7, 3: 4}[dimension]
    create = {1: mesh.create_unit_interval, 2: mesh.create_unit_square, 3: mesh.create_unit_cube}[dimension]
    cells = {"left": lambda x: x[0] < 0.45, "right": lambda x: x[0] > 0.45, "corner": lambda x: x[0] < 0.2}
    facets = {"west": lambda x: np.isclose(x[0], 0), "east": lambda x: np.isclose(x[0], 1)}
    return rbocp.Domain(create(comm, *[n] * dimension), cells=cells, facets=facets)


def random_problem(
    seed,
    kind,
    dimension=2,
    signs=False,
    alpha=None,
    n=None,
    comm=MPI.COMM_WORLD,
    product=False,
    outputs=False,
):
    """With `signs`, a coefficient changes sign and a term is indefinite, which rules out min-theta."""
    rng, domain = np.random.default_rng(seed), unit_domain(comm, dimension, n)
    y, v = ufl.TrialFunction(domain.space), ufl.TestFunction(domain.space)
    dx, ds = domain.dx, domain.ds

    def wave(mean, amplitude):
        function, k, phase = fem.Function(domain.space), rng.uniform(-6, 6, 3), rng.uniform(0, 6)
        function.interpolate(lambda x: mean + amplitude * np.sin(k @ x + phase))
        return function

    k = rbocp.Parameter(domain.mesh, "k", 0.3, 4, scale="log")
    s = rbocp.Parameter(domain.mesh, "s", -1, 1)
    flux = wave(1, 0.3) * ufl.dot(ufl.grad(y), ufl.grad(v))
    a = k * flux * dx("left") + flux * dx("right") + (2 + s) * wave(1, 0.5) * y * v * dx()
    if signs:
        a += (
            s * wave(0, 0.2) * ufl.dot(ufl.grad(y), ufl.grad(v)) * dx()
            + s * wave(0.3, 0.1) * y.dx(0) * v * dx()
        )
    forms = [wave(0, 2) * v * dx("left"), (2 + s) * wave(0, 2) * v * dx("right"), k * wave(0, 1) * v * dx()]
    lower, upper = wave(-1, 0.3) + 0.2 * s, wave(0.8, 0.3)
    control = {
        "free": rbocp.Control(dx("right"), gain=2 + s),
        "bounds": rbocp.Control(dx(), lower=lower, upper=upper, weight=k),
        "boundary": rbocp.Control(ds("east"), lower=lower, upper=upper, gain=s + 1.5),
        "ball": rbocp.Control(dx(), radius=1 + 0.3 * s, lower=-1.5),
        "budget": rbocp.Control(dx(), lower=lower, upper=2, budget=-0.3 + 0.1 * s),
        "sparse": rbocp.Control(dx(), lower=lower, upper=upper, sparsity=0.004 * (2 + s)),
        "actuators": rbocp.Actuators(forms, lower=-2, upper=[1, 3, 2 + s], budget=0.5, sparsity=1e-3),
        "projection": rbocp.Actuators(forms, projection=lambda t: t / max(1.0, np.linalg.norm(t))),
        "several": [
            rbocp.Control(dx("corner"), upper=upper),
            rbocp.Control(ds("east"), radius=0.3),
            rbocp.Actuators(forms[:2], lower=-1),
        ],
    }[kind]
    return rbocp.Problem(
        parameters=[k, s],
        a=a,
        f=s * wave(0, 2) * v * dx(),
        bcs=[domain.dirichlet(0.2 * s, "west")],
        control=control,
        observation=[
            rbocp.Observation(wave(0.1, 1) + 0.2 * s, dx("right"), weight=2 + s),
            rbocp.Observation(wave(0, 1), dx("corner")),
        ],
        alpha=10 ** rng.uniform(-4, -1) if alpha is None else alpha,
        inner_product=flux * dx() if product else None,
        outputs={"mean": y * dx("corner"), "mixed": (s * wave(0, 1) * y * dx() + k * y.dx(0) * ds("west"))}
        if outputs
        else None,
    )
