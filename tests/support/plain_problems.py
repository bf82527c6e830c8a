"""Seeded descriptions of problems, which are written once with parameters and once with plain numbers.

Random data sit in Functions and Constants, so that problems share kernels. A control's bounds are affine on
each cell, and its weight and gain are constant there, so the discrete problem is the one that is written.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import ufl
from dolfinx import fem, mesh

RANGES = {"k": (0.3, 4.0), "s": (-1.0, 1.0)}
CELLS = {
    "left": lambda x: x[0] < 0.5,
    "right": lambda x: x[0] > 0.5,
    "corner": lambda x: x[0] < 0.25,
}
FACETS = {
    "west": lambda x: np.isclose(x[0], 0),
    "east": lambda x: np.isclose(x[0], 1),
    "walls": lambda x: np.isclose(x[0], 0) | np.isclose(x[1], 1),
    "interface": lambda x: np.isclose(x[0], 0.5),
}
# This is the size of the small terms beside the others.
SMALL = 1e-8


@dataclass(frozen=True)
class Case:
    """A case names a kind of control, and features that change the rest of the problem."""

    kind: str
    dimension: int = 2
    features: tuple[str, ...] = ()
    seed: int = 0

    def __str__(self):
        return "-".join([f"{self.dimension}d", self.kind, *self.features, str(self.seed)])


@dataclass
class Setting:
    """A setting holds what a description is written with. Each measure takes names of regions.

    With `differences`, states and targets are written as differences from the description's `level`.
    The term with the name `dropped` is left out.
    """

    space: fem.FunctionSpace
    parameters: list
    dx: Callable
    ds: Callable
    dS: Callable
    differences: bool = False
    dropped: str | None = None


@dataclass
class Description:
    """The fields are the arguments of a problem, as plain data.

    A control or an observation is a dictionary of keywords. `dirichlet` pairs values with names of facets,
    and `geometry` pairs names of cells with functions position(x, k, s). `level` is a constant that solves
    the homogeneous equation, and that the checker takes off the state to avoid cancellation.
    """

    a: ufl.Form
    f: ufl.Form
    dirichlet: list
    controls: list
    observations: list
    alpha: object
    geometry: list = field(default_factory=list)
    level: float = 0.0


def create_mesh(comm, dimension):
    """Return a mesh of the unit box with unequal cells, and with facets where x is a multiple of 1/4."""
    create = (mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube)[dimension - 1]
    box = create(comm, *[(16,), (8, 6), (4, 3, 3)][dimension - 1])
    x = box.geometry.x
    x[:, 1:] += 0.3 * x[:, 1:] * (1 - x[:, 1:]) * np.cos(5 * x[:, :1])
    x[:, 0] += 0.02 * np.sin(4 * np.pi * x[:, 0]).round(12) * np.cos(3 * x[:, 1])
    return box


def stretch_left(x, k, s):
    """Stretch all directions but the first."""
    return [x[0], *((1 + 0.1 * k) * x[i] for i in range(1, len(x)))]


def shear_right(x, k, s):
    """Continue `stretch_left` beyond the interface, with a stretch and a shear."""
    beyond = x[0] - 0.5
    across = [position + 0.4 * s * beyond for position in stretch_left(x, k, s)[1:]]
    return [0.5 + (1.2 + 0.5 * s) * beyond, *across]


def describe(case, setting):
    """Write the problem of a case. The same case draws the same data in every setting."""
    writer = Writer(case, setting)
    description = writer.basic_problem()
    for feature in case.features:
        getattr(writer, f"add_{feature}")(description)
    return description


class Writer:
    """A writer draws the data of one case. Its method add_NAME applies the feature NAME to a description."""

    def __init__(self, case, setting):
        self.kind = case.kind
        self.setting = setting
        self.rng = np.random.default_rng([case.seed, *str(case).encode()])
        self.mesh = setting.space.mesh
        self.k, self.s = setting.parameters
        self.y = ufl.TrialFunction(setting.space)
        self.v = ufl.TestFunction(setting.space)
        self.x = ufl.SpatialCoordinate(self.mesh)

    def number(self, value):
        """Return a number that does not become part of a kernel."""
        return fem.Constant(self.mesh, np.float64(value))

    def term(self, name, value):
        """Return a term that a setting can drop."""
        return 0 * value if name == self.setting.dropped else value

    def wave(self, mean, amplitude, element=("Lagrange", 1)):
        """Return a Function that oscillates about its mean in a random direction."""
        direction = self.rng.uniform(3, 7, 3) * self.rng.choice([-1, 1], 3)
        phase = self.rng.uniform(0, 6)
        function = fem.Function(fem.functionspace(self.mesh, element))
        function.interpolate(lambda x: mean + amplitude * np.sin(direction @ x + phase))
        return function

    def steps(self, mean, amplitude):
        """Return a wave that is constant on each cell."""
        return self.wave(mean, amplitude, ("DG", 0))

    def bound(self, mean):
        """Return a bound that depends on x and on a parameter."""
        return self.wave(mean, 0.3) + self.s * self.wave(0.1, 0.1)

    def flux(self):
        """Return the integrand of a diffusion with a random conductivity."""
        return self.wave(1, 0.3) * ufl.dot(ufl.grad(self.y), ufl.grad(self.v))

    def basic_problem(self):
        """Return a problem of diffusion and reaction, which has a small term in a, f and the target."""
        k, s, y, v = self.k, self.s, self.y, self.v
        dx = self.setting.dx
        small = self.number(SMALL) * k

        a = k * self.flux() * dx("left") + (2 + s) * self.flux() * dx("right")
        a += self.term("reaction", (2 + s) * self.wave(1, 0.5)) * y * v * dx()
        a += self.term("small reaction", small * self.wave(1, 0.5)) * y * v * dx("left")
        f = self.term("source", s * self.wave(0, 2)) * v * dx()
        f += self.term("small source", small * self.wave(1, 0.5)) * v * dx("right")
        target = self.wave(0.1, 1) + self.term("target", s * self.wave(0.2, 0.1))
        other_target = self.wave(0, 1) + self.term("small target", small * self.wave(1, 0.5))
        return Description(
            a=a,
            f=f,
            dirichlet=[(self.term("boundary value", 0.2 * s), "west")],
            controls=self.controls(),
            observations=[
                {"target": target, "measure": dx("right"), "weight": 2 + s},
                {"target": other_target, "measure": dx("corner"), "weight": k},
            ],
            alpha=self.number(10 ** self.rng.uniform(-4, -2)) * (2 + s),
        )

    def controls(self):
        """Return the controls of this kind."""
        k, s, v = self.k, self.s, self.v
        dx, ds, dS = self.setting.dx, self.setting.ds, self.setting.dS
        bounds = {"lower": self.bound(-1), "upper": self.bound(0.8)}
        forms = [
            s * self.wave(0, 2) * v * dx("left"),
            (2 + s) * self.wave(0, 2) * v * dx("right"),
            k * self.wave(0, 1) * v * dx(),
        ]
        radius = 0.2 + self.term("radius", 0.05 * s)
        budget = -0.6 + self.term("budget", 0.1 * s)
        sparsity = self.term("sparsity", 0.002 * (2 + s))
        actuators = {"forms": forms, "lower": -2, "upper": [1, 3, 2 + s]}
        return {
            "free": [{"measure": dx("right"), "gain": 2 + s}],
            "bounds": [{"measure": dx(), "weight": k, **bounds}],
            "boundary": [{"measure": ds("east"), "gain": s + 1.5, **bounds}],
            "ball": [{"measure": dx(), "radius": radius, "lower": -0.25, "upper": 0.3}],
            "budget": [{"measure": dx(), "budget": budget, **bounds}],
            "sparse": [{"measure": dx(), "sparsity": sparsity, **bounds}],
            "actuators": [{**actuators, "budget": 5 * budget, "sparsity": sparsity}],
            "projection": [{"forms": forms, "projection": lambda u: u / max(1.0, 4 * np.linalg.norm(u))}],
            "several": [
                {"measure": dx("corner"), "upper": bounds["upper"]},
                {"measure": ds("east"), "radius": radius},
                {"forms": forms[:2], "lower": -1},
            ],
            "sparse_ball": [{"measure": dx(), "sparsity": sparsity, "radius": radius, "upper": 0.3}],
            "sparse_budget": [{"measure": dx(), "sparsity": sparsity, "budget": budget, **bounds}],
            "interface": [{"measure": dS("interface"), "gain": 2 + s, "weight": k, **bounds}],
        }[self.kind]

    def add_convection(self, description):
        """Make the form non-symmetric, with a term that is small enough to keep it coercive."""
        wind = self.s * self.wave(0.3, 0.1)
        description.a += self.term("convection", wind) * self.y.dx(0) * self.v * self.setting.dx()

    def add_fixed_convection(self, description):
        """Add a convection without a parameter, which so shares its matrix with any other such term."""
        description.a += self.wave(0.3, 0.1) * self.y.dx(0) * self.v * self.setting.dx()

    def add_robin(self, description):
        """Replace the Dirichlet condition and the reaction by a Robin condition."""
        dx, ds = self.setting.dx, self.setting.ds
        description.dirichlet = []
        description.a = (
            self.k * self.flux() * dx() + (2 + self.s) * self.wave(1, 0.5) * self.y * self.v * ds()
        )
        description.f += self.s * self.wave(0.3, 0.5) * self.v * ds("walls")

    def add_dirichlet(self, description):
        """Give Dirichlet data that vary, on parts that overlap."""
        profile = self.s * self.wave(0, 0.3) + 0.1 * self.k * self.x[len(self.x) - 1] ** 2
        description.dirichlet = [(self.wave(0.1, 0.2), "walls"), (profile, "west")]

    def add_geometry(self, description):
        """Move both halves of the mesh, and add a source that depends on the physical x and normal."""
        description.geometry = [("left", stretch_left), ("right", shear_right)]
        outflow = ufl.dot(self.x, ufl.FacetNormal(self.mesh))
        description.f += 0.1 * outflow * self.v * self.setting.ds("walls", "east")

    def add_rough_data(self, description):
        """Add coefficients that jump or are quadratic, and one that no quadrature rule integrates exactly."""
        dx = self.setting.dx
        mass = self.y * self.v
        description.a += self.k * self.wave(1, 0.5, ("DG", 1)) * mass * dx("corner", "right")
        description.a += ufl.conditional(self.x[0] < 0.4, self.k, 1) * mass * dx()(degree=3)
        description.f += self.s * self.wave(0, 1, ("Lagrange", 2)) * self.v * (dx("left") + dx("corner"))
        description.controls[0] |= {"weight": self.steps(1, 0.5), "gain": self.k + self.steps(1, 0.5)}

    def observe(self, description, measure):
        """Add an observation on this measure."""
        target = self.wave(0, 0.5) + self.s * self.wave(0.2, 0.1)
        description.observations.append({"target": target, "measure": measure, "weight": self.k})

    def add_boundary_observation(self, description):
        """Observe on a part of the boundary that includes the Dirichlet part."""
        self.observe(description, self.setting.ds("walls", "east"))

    def add_interface_observation(self, description):
        """Observe on the interface."""
        self.observe(description, self.setting.dS("interface"))

    def add_points(self, description):
        """Observe at the vertices of an edge of the box and of the interface, and put sources there."""

        def marker(x):
            return (FACETS["interface"](x) | FACETS["east"](x)) & np.isclose(x[1], 0)

        tags = mesh.meshtags(self.mesh, 0, np.sort(mesh.locate_entities(self.mesh, 0, marker)), 1)
        points = ufl.Measure("dP", domain=self.mesh, subdomain_data=tags, subdomain_id=1)
        self.observe(description, points)
        description.f += self.s * self.wave(0, 0.05) * self.v * points

    def two_sided(self, mean):
        """Return a datum for inner facets that needs both sides, and does not care which one is "+"."""
        steps = self.steps(mean, 0.3)
        larger = ufl.max_value(steps("+"), steps("-"))
        return (2 + self.s) / 4 * ufl.avg(steps) + 0.2 * abs(ufl.jump(steps)) + 0.5 * larger

    def add_two_sided_weight(self, description):
        """Give the control a weight that needs both sides."""
        description.controls[0]["weight"] = self.two_sided(1)

    def add_two_sided_gain(self, description):
        """Give the control a gain that needs both sides."""
        description.controls[0]["gain"] = self.two_sided(1)

    def add_two_sided_bounds(self, description):
        """Give the control bounds that need both sides."""
        description.controls[0] |= {"lower": self.two_sided(-1), "upper": self.two_sided(1)}

    def add_two_sided_target(self, description):
        """Observe on the interface, with a target that needs both sides."""
        self.add_interface_observation(description)
        description.observations[-1]["target"] = self.two_sided(0)

    def add_two_sided_observation_weight(self, description):
        """Observe on the interface, with a weight that needs both sides."""
        self.add_interface_observation(description)
        description.observations[-1]["weight"] = self.two_sided(1)

    def add_penalty(self, description):
        """Impose the boundary values by a huge penalty."""
        penalty = self.number(1e20)
        west = self.setting.ds("west")
        description.dirichlet = []
        description.a += penalty * self.y * self.v * west
        description.f += penalty * self.wave(0.3, 0.1) * self.v * west

    def add_high_level(self, description):
        """Put a small source beside Dirichlet data of 1e5. Constants solve the equation without it."""
        dx = self.setting.dx
        description.level = 1e5
        level = self.number(0 if self.setting.differences else description.level)
        description.a = self.flux() * dx() + self.k * self.flux() * dx("left")
        description.f = self.number(1e-7) * self.wave(1, 0.2) * self.v * dx()
        description.dirichlet = [(level, "west")]
        zero = level - self.number(description.level)
        description.observations = [{"target": zero + self.wave(0, 1), "measure": dx()}]

    def add_high_target(self, description):
        """Move the target up to the level of `add_high_level`, so that the cost is of order one."""
        level = description.dirichlet[0][0]
        description.observations = [{"target": level + self.wave(0, 1), "measure": self.setting.dx()}]

    def add_infinite_function(self, description):
        """Give bounds as Functions that are infinite on a part of the cells."""
        lower = self.steps(-1, 0.3)
        upper = self.steps(0.8, 0.3)
        x = lower.function_space.tabulate_dof_coordinates().T
        lower.x.array[CELLS["left"](x)] = -np.inf
        upper.x.array[x[0] > 0.75] = np.inf
        description.controls[0] |= {"lower": lower, "upper": upper}

    def add_infinite_conditional(self, description):
        """Give bounds as conditionals with an infinite branch and a parametrized one."""
        lower = ufl.conditional(self.x[0] < 0.5, self.number(-np.inf), self.bound(-1))
        upper = ufl.conditional(self.x[0] > 0.75, self.number(np.inf), self.bound(0.8))
        description.controls[0] |= {"lower": lower, "upper": upper}
