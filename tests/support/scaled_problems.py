"""One seeded problem in any units. Numbers sit in Constants and Functions, so that all share kernels."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from random_problems import unit_domain

import rbocp

KINDS = ["bounds", "boundary", "ball", "budget", "sparse", "actuators"]
WALLS = ["dirichlet", "robin", "penalty"]


@dataclass(frozen=True)
class Units:
    length: float = 1.0
    equation: float = 1.0
    state: float = 1.0
    control: float = 1.0
    offset: float = 0.0  # of the state, in its own unit
    no_bound: float = 1e4  # far above any control here

    @classmethod
    def random(cls, seed):
        rng = np.random.default_rng(seed)
        return cls(
            length=10 ** rng.uniform(-6, 3),
            equation=10 ** rng.uniform(-15, 10),
            state=10 ** rng.uniform(-8, 8),
            control=10 ** rng.uniform(-12, 12),
            offset=rng.choice([0, 293.15, -1e4, 1e5]),
            no_bound=rng.choice([1e20, 1e30, 1e300, np.finfo(float).max, np.inf]),
        )

    def cost(self, dimension):
        return self.length**dimension * self.state**2

    def control_norm(self, dimension):
        return self.length ** (dimension / 2) * self.control


def scaled_problem(seed, kind, wall, dimension, units=Units(), comm=MPI.COMM_WORLD, n=None):
    """The penalty acts on data that are linear along the wall, so it stands for the Dirichlet condition."""
    rng = np.random.default_rng(seed)
    domain = unit_domain(comm, dimension, n)
    mesh = domain.mesh
    dx = domain.dx
    ds = domain.ds
    y = ufl.TrialFunction(domain.space)
    v = ufl.TestFunction(domain.space)

    def number(value):
        return fem.Constant(mesh, np.float64(value))

    def function(formula, space=domain.space):
        result = fem.Function(space)
        result.interpolate(formula)
        return result

    def wave(mean, amplitude, unit=1.0):
        frequencies = rng.uniform(-6, 6, 3)
        phase = rng.uniform(0, 6)
        return function(lambda x: unit * (mean + amplitude * np.sin(frequencies @ x + phase)))

    def bound(levels):
        """Two levels side by side, and no bound on the rest."""
        first, second = units.control * np.array(levels)
        none = np.copysign(max(units.no_bound, 1e4 * units.control), first)
        values = lambda x: np.select([x[0] < 0.3, x[-1] < 0.7], [first, second], none)  # noqa: E731
        return function(values, fem.functionspace(mesh, ("DG", 0)))

    k = rbocp.Parameter(mesh, "k", 0.3 * units.equation, 4 * units.equation, scale="log")
    s = rbocp.Parameter(mesh, "s", -1, 1)
    state = number(units.state)
    equation = number(units.equation)
    per_length = number(1 / units.length)
    per_area = equation * per_length**2
    ambient = number(units.state * units.offset)
    wall_value = function(lambda x: units.state * (units.offset + 0.3 + 0.2 * x[1]))

    flux = wave(1, 0.3) * ufl.dot(ufl.grad(y), ufl.grad(v))
    reaction = per_area * (2 + s) * wave(1, 0.5)
    a = k * flux * dx("left") + equation * flux * dx("right") + reaction * y * v * dx("corner")
    a += equation * per_length * wave(0.3, 0.1) * y.dx(0) * v * dx()
    f = reaction * ambient * v * dx("corner") + per_area * s * wave(0, 2, units.state) * v * dx()
    bcs = []
    if wall == "dirichlet":
        bcs.append(domain.dirichlet(wall_value + 0.2 * s * state, "west"))
    else:
        transfer = equation * per_length * number(1e20 if wall == "penalty" else 3)
        a += transfer * y * v * ds("west")
        f += transfer * (wall_value + 0.2 * s * state) * v * ds("west")

    u = units.control
    gain = units.equation * units.state / (u * units.length**2)
    volume = units.length**dimension
    limits = {"lower": bound([-1, -0.5]), "upper": bound([0.8, 1.2])}
    forms = [number(gain / volume**0.5) * wave(0, 2) * v * dx(part) for part in ("left", "right")]
    each = units.control_norm(dimension)
    control = {
        "bounds": rbocp.Control(dx(), gain=gain, **limits),
        "boundary": rbocp.Control(ds("east"), weight=units.length, gain=gain, **limits),
        "ball": rbocp.Control(dx(), gain=gain, radius=each * (0.6 + 0.2 * s), **limits),
        "budget": rbocp.Control(dx(), gain=gain, budget=u * volume * (-0.3 + 0.1 * s), **limits),
        "sparse": rbocp.Control(dx(), gain=gain, sparsity=4e-3 * units.state**2 / u, **limits),
        "actuators": rbocp.Actuators(forms, lower=-2 * each, upper=[each, max(units.no_bound, 1e4 * each)]),
    }[kind]
    observations = [
        rbocp.Observation(
            wave(units.offset + 0.1, 1, units.state) + 0.2 * s * state, dx("right"), weight=2 + s
        ),
        rbocp.Observation(ambient + wave(0, 1, units.state), dx("corner")),
    ]
    mesh.geometry.x[:] *= units.length
    alpha = 10 ** rng.uniform(-3, -1) * (units.state / u) ** 2
    return rbocp.Problem(
        parameters=[k, s], a=a, f=f, bcs=bcs, control=control, observation=observations, alpha=alpha
    )
