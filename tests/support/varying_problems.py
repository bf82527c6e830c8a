"""Seeded problems whose terms do not separate, and the same problems written with numbers."""

from functools import cache

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from random_problems import unit_domain
from ufl import conditional, cos, dot, exp, grad, sin

import rbocp

PLACES = ["a", "convection", "facets", "f", "target", "weight", "dirichlet", "outputs", "bounds"]
# These go with any of the places.
EXTRAS = ["jump", "geometry", "offset"]


@cache
def _domain(dimension, n, alone):
    return unit_domain(MPI.COMM_SELF if alone else MPI.COMM_WORLD, dimension, n)


def varying_problem(seed, places=PLACES, dimension=2, mu=None, n=None, alone=False):
    """Only the `places` do not separate. With `mu`, Constants take the place of the parameters."""
    rng, domain = np.random.default_rng(seed), _domain(dimension, n, alone)
    y, v = ufl.TrialFunction(domain.space), ufl.TestFunction(domain.space)
    x, dx, ds = ufl.SpatialCoordinate(domain.mesh), domain.dx, domain.ds

    def wave(mean, amplitude):
        function, k, phase = fem.Function(domain.space), rng.uniform(-6, 6, 3), rng.uniform(0, 6)
        function.interpolate(lambda x: mean + amplitude * np.sin(k @ x + phase))
        return function

    parameters = [
        rbocp.Parameter(domain.mesh, "k", 0.3, 4, scale="log"),
        rbocp.Parameter(domain.mesh, "s", -1, 1),
    ]
    k, s = parameters if mu is None else (fem.Constant(domain.mesh, float(value)) for value in mu)

    def either(place, varying, plain):
        return varying if place in places else plain

    level = either("offset", 300.0, 0.0)
    step = conditional(x[0] < 0.5 + 0.3 * s, 1.5, 1.0) if "jump" in places else 1.0
    flux = dot(grad(y), grad(v))
    a = step * either("a", exp(s * wave(0, 1) + wave(0, 0.3) / k), 1.0) * flux * dx("right")
    a += k * flux * dx("left") + either("a", 1 / (k + wave(1, 0.5)), 2 + s) * y * v * dx()
    f = step * either("f", 5 * exp(-8 * (x[0] - 0.5 - 0.4 * s) ** 2) * wave(0, 1), s * wave(0, 2)) * v * dx()
    if "convection" in places:
        a += 0.5 * sin(k * x[0] + s) * wave(1, 0.3) * y.dx(0) * v * dx()
        f += cos(k * x[0]) * v.dx(0) * dx("corner")
    if "facets" in places:
        transfer = ufl.sqrt(k + wave(1, 0.5))
        n = ufl.FacetNormal(domain.mesh)
        a += transfer * y * v * ds("east")
        a += 1e-3 * ufl.avg(exp(s * wave(0, 1))) * ufl.jump(grad(y), n) * ufl.jump(grad(v), n) * ufl.dS
        f += (transfer * level + sin(s * wave(1, 1) * n[0])) * v * ds("east")
    lower = either("bounds", -0.6 - 0.4 * sin(3 * s * wave(1, 1)), wave(-1, 0.3) + 0.2 * s)
    upper = step * either("bounds", 0.7 / (1 + k * wave(0, 1) ** 2), wave(0.8, 0.3))
    outputs = {"mean": y * dx("corner")}
    if "outputs" in places:
        outputs["probe"] = exp(-4 * (x[0] - s) ** 2) * y * dx() + ufl.ln(k + wave(1, 0.5)) * y.dx(0) * ds(
            "west"
        )
    stretched = [x[0] * (1 + 0.2 * s), *(x[axis] for axis in range(1, dimension))]
    return rbocp.Problem(
        parameters=parameters if mu is None else [],
        geometry=rbocp.AffineMap(dx(), stretched) if "geometry" in places else (),
        a=a,
        f=f + level * either("a", 0.0, 2 + s) * v * dx() if level and "a" not in places else f,
        bcs=[
            domain.dirichlet(
                level + either("dirichlet", 0.3 * sin(k * wave(1, 1)) + 0.1 * s, 0.2 * s), "west"
            )
        ],
        control=rbocp.Control(dx(), lower=lower, upper=upper),
        observation=[
            rbocp.Observation(
                level + either("target", sin(2 * s * wave(1, 1) + 6 * x[0]), wave(0.1, 1) + 0.2 * s),
                dx("right"),
                weight=either("weight", exp(-k * x[0] ** 2), 2 + s),
            ),
            rbocp.Observation(level + wave(0, 1), dx("corner")),
        ],
        alpha=10 ** rng.uniform(-3.5, -1.5),
        outputs=outputs,
    )
