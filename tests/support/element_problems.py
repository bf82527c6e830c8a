"""Seeded descriptions of problems for every element, written once with parameters and once with numbers.

Random data sit in Functions and Constants, so that problems share kernels. A control's gain and `acts_on` are
polynomials on each affine cell, also where they do not separate, so their projection has no quadrature error.
"""

from dataclasses import dataclass, field

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from plain_problems import shear_right, stretch_left

DIMENSIONS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
BOXES = ("quadrilateral", "hexahedron")


@dataclass(frozen=True)
class Element:
    """An element without `components` is scalar. A `mixed` one is a vector made by `mixed_element`."""

    cell: str
    degree: int
    components: int = 0
    mixed: bool = False

    def __str__(self):
        vector = f"{'+' if self.mixed else 'x'}{self.components}" if self.components else ""
        return f"{self.cell}-{self.family}{self.degree}{vector}"

    @property
    def dimension(self):
        return DIMENSIONS[self.cell]

    @property
    def family(self):
        return "Q" if self.cell in BOXES else "P"

    @property
    def shape(self):
        return (self.components,) if self.components else ()

    def argument(self):
        """Return the element as a user would give it."""
        if self.mixed:
            scalar = basix.ufl.element("Lagrange", self.cell, self.degree)
            return basix.ufl.mixed_element([scalar] * self.components)
        return (self.family, self.degree, self.shape) if self.components else (self.family, self.degree)


@dataclass(frozen=True)
class Case:
    """A case names a kind of control, what is observed, and features that change the rest of the problem."""

    element: Element
    kind: str
    observed: str = "state"
    features: tuple[str, ...] = ()
    distorted: bool = False

    def __str__(self):
        shape = ["distorted"] if self.distorted else []
        return "-".join([str(self.element), self.kind, self.observed, *self.features, *shape])


@dataclass
class Description:
    """The fields are the arguments of a problem, as plain data.

    A control or an observation is a dictionary of keywords. `dirichlet` has triples of a value, the name of
    facets and a component or None. `geometry` pairs names of cells with functions position(x, k, s).
    """

    a: ufl.Form
    f: ufl.Form
    dirichlet: list
    controls: list
    observations: list
    alpha: object
    outputs: dict
    geometry: list = field(default_factory=list)


def unit_box(cell, counts):
    """Return a uniform mesh of the unit box on this rank alone."""
    if cell == "interval":
        return mesh.create_unit_interval(MPI.COMM_SELF, *counts)
    create = mesh.create_unit_square if DIMENSIONS[cell] == 2 else mesh.create_unit_cube
    return create(MPI.COMM_SELF, *counts, mesh.CellType[cell])


def symmetry(cell, rng):
    """Return a random order of a cell's vertices that describes the same cell."""
    dimension = DIMENSIONS[cell]
    if cell not in BOXES:
        return rng.permutation(dimension + 1)
    corners = np.arange(2**dimension).reshape([2] * dimension).transpose(rng.permutation(dimension))
    return np.flip(corners, np.flatnonzero(rng.integers(2, size=dimension))).ravel()


def create_mesh(comm, case):
    """Return a mesh of the unit box with unequal cells, each turned at random, and with facets at x = 1/2.

    Distortion moves the vertices at random, but keeps the boundary and that interface flat.
    """
    cell = case.element.cell
    dimension = case.element.dimension
    rng = np.random.default_rng(dimension)
    box = unit_box(cell, [(8,), (4, 3), (4, 2, 2) if cell in BOXES else (2, 2, 2)][dimension - 1])
    cells = np.array([nodes[symmetry(cell, rng)] for nodes in box.geometry.dofmaps[0]], np.int64)
    x = box.geometry.x[:, :dimension].round(12)
    movable = (x > 0) & (x < 1)
    movable[:, 0] &= x[:, 0] != 0.5
    x[:, 0] += 0.4 * x[:, 0] * (1 - x[:, 0]) * (1 - 2 * x[:, 0])
    x[:, 1:] += 0.3 * x[:, 1:] * (1 - x[:, 1:])
    if case.distorted:
        x += movable * rng.uniform(-0.03, 0.03, x.shape)
    count = None if comm.rank == 0 else 0
    geometry = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(dimension,)))
    partitioner = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)
    return mesh.create_mesh(comm, cells[:count], geometry, x[:count], partitioner)


def describe(case, setting):
    """Write the problem of a case. The same case draws the same data in every setting."""
    writer = Writer(case, setting)
    description = writer.basic_problem()
    for feature in case.features:
        getattr(writer, f"add_{feature}")(description)
    return description


class Writer:
    """A writer draws the data of one case.

    Its methods control_KIND, observe_NAME and add_FEATURE write what the case names.
    """

    def __init__(self, case, setting):
        self.case = case
        self.setting = setting
        self.rng = np.random.default_rng(list(str(case.element).encode()))
        self.mesh = setting.space.mesh
        self.k, self.s = setting.parameters
        self.y = ufl.TrialFunction(setting.space)
        self.v = ufl.TestFunction(setting.space)
        self.x = ufl.SpatialCoordinate(self.mesh)
        self.n = ufl.FacetNormal(self.mesh)

    def dx(self, *names):
        return self.setting.dx(*names)(degree=2 * self.case.element.degree)

    def ds(self, *names):
        return self.setting.ds(*names)(degree=2 * self.case.element.degree)

    def number(self, value):
        """Return a number or an array that does not become part of a kernel."""
        return fem.Constant(self.mesh, np.asarray(value, float))

    def wave(self, mean, amplitude, shape=(), element=("Lagrange", 1)):
        """Return a Function whose components oscillate about the mean in random directions."""
        count = int(np.prod(shape))
        directions = self.rng.uniform(3, 6, (count, 3)) * self.rng.choice([-1, 1], (count, 3))
        phases = self.rng.uniform(0, 6, (count, 1))
        function = fem.Function(fem.functionspace(self.mesh, (*element, shape)))
        function.interpolate(lambda x: mean + amplitude * np.sin(directions @ x + phases))
        return function

    def steps(self, mean, amplitude):
        """Return a wave that is constant on each cell."""
        return self.wave(mean, amplitude, element=("DG", 0))

    def load(self):
        """Return a random linear form."""
        return self.number(1) * ufl.inner(self.wave(0, 1, self.v.ufl_shape), self.v) * self.dx()

    def scalar(self, function):
        """Return a scalar function itself, and a combination of the components of a vector."""
        if not function.ufl_shape:
            return function
        return ufl.dot(self.number(np.linspace(1, -0.5, len(function))), function)

    def basic_problem(self):
        """Return a problem of diffusion, in which a vector's components diffuse into each other."""
        k, s, y, v = self.k, self.s, self.y, self.v
        flux = ufl.grad(y)
        if y.ufl_shape:
            flux = self.number(np.eye(len(y)) + self.rng.uniform(-0.2, 0.2, (len(y), len(y)))) * flux
        diffusion = ufl.inner(flux, ufl.grad(v))
        return Description(
            a=k * diffusion * self.dx("left") + (2 + s) * diffusion * self.dx("right"),
            f=s * ufl.inner(self.wave(0, 1, v.ufl_shape), v) * self.dx(),
            dirichlet=[(s * self.number(np.full(v.ufl_shape, 0.02)), "west", None)],
            controls=getattr(self, f"control_{self.case.kind}")(),
            observations=[getattr(self, f"observe_{self.case.observed}")()],
            alpha=self.number(2e-3) * (2 + s),
            outputs={"moment": self.load()},
        )

    def field(self, measure, **keywords):
        """Return a control between two bounds, which for a vector state pushes in a fixed direction."""
        direction = {"acts_on": self.scalar(self.v)} if self.v.ufl_shape else {}
        bounds = {"lower": self.wave(-1, 0.3), "upper": self.wave(0.8, 0.3)}
        return {"measure": measure, **bounds, **direction, **keywords}

    def control_bounds(self):
        upper = self.wave(0.8, 0.3) + self.s * self.wave(0.1, 0.1)
        return [self.field(self.setting.dx(), weight=self.k * self.steps(1, 0.5), upper=upper)]

    def control_gain(self):
        return [self.field(self.setting.dx("right"), gain=(2 + self.s) * self.wave(1, 0.5))]

    def control_ball(self):
        return [self.field(self.setting.dx(), radius=0.45 + 0.05 * self.s)]

    def control_budget(self):
        return [self.field(self.setting.dx(), budget=-0.6 + 0.1 * self.s)]

    def control_sparse(self):
        return [self.field(self.setting.dx(), sparsity=0.001 * (2 + self.s))]

    def control_boundary(self):
        """Act on the boundary, through the normal derivative too."""
        value = self.scalar(self.v)
        acts_on = value + 0.1 * self.s * ufl.dot(ufl.grad(value), self.n)
        return [self.field(self.setting.ds("east", "walls"), acts_on=acts_on)]

    def control_pressure(self):
        return [self.field(self.setting.ds("east", "walls"), acts_on=ufl.dot(self.v, self.n))]

    def control_interface(self):
        return [self.field(self.setting.dS("interface"), gain=2 + self.s, weight=self.k)]

    def control_two_sided(self):
        """Act on the interface, through a derivative that differs between its sides."""
        value = self.scalar(self.v)
        return [self.field(self.setting.dS("interface"), acts_on=ufl.avg(value + 0.1 * value.dx(0)))]

    def control_components(self):
        return [self.field(self.setting.dx(), acts_on=component) for component in self.v]

    def control_cells_and_facets(self):
        return [self.field(self.setting.dx("left")), self.field(self.setting.ds("east"))]

    def control_actuators(self):
        forms = [self.load(), self.s * ufl.inner(self.wave(0, 1, self.v.ufl_shape), self.v) * self.dx()]
        return [{"forms": [*forms, self.load()], "lower": -2, "upper": [1, 3, 2 + self.s], "budget": -3}]

    def streamline(self, tau):
        """Return a control that is tested as in SUPG."""
        value = self.scalar(self.v)
        wind = self.wave(0.5, 0.5, self.x.ufl_shape)
        return [self.field(self.setting.dx(), acts_on=value + tau * ufl.dot(wind, ufl.grad(value)))]

    def control_streamline(self):
        return self.streamline(0.05 * self.k)

    def control_inseparable(self):
        return self.streamline(0.2 / (self.k + self.steps(1, 0.5)))

    def observation(self, of, amplitude=0.5, measure=None):
        target = self.wave(0, amplitude, of.ufl_shape)
        return {"target": target, "measure": measure or self.dx(), "weight": 2 + self.s, "of": of}

    def observe_state(self):
        """Observe the state, as is the default."""
        return {"target": self.wave(0, 0.5, self.y.ufl_shape), "measure": self.dx()}

    def observe_component(self):
        return self.observation(self.y[1])

    def observe_trace(self):
        return self.observation(self.y, measure=self.ds("east", "walls"))

    def observe_gradient(self):
        return self.observation(ufl.grad(self.y))

    def observe_stress(self):
        """Observe a stress that has a parameter, with a target of nested lists."""
        identity = np.eye(len(self.y))
        stress = ufl.sym(ufl.grad(self.y)) + 0.3 * self.k * ufl.div(self.y) * ufl.Identity(len(self.y))
        return {"target": (0.2 - 0.3 * identity).tolist(), "measure": self.dx("right"), "of": stress}

    def observe_flux(self):
        """Observe a flux whose conductivity does not separate."""
        return self.observation(ufl.exp(self.s * self.wave(0, 0.5)) * ufl.grad(self.y))

    def observe_zero(self):
        """Keep the state near the number 0, whatever its shape."""
        return {"target": 0, "measure": self.dx(), "weight": 20}

    def add_lognormal(self, description):
        """Add a diffusion that does not separate."""
        conductivity = ufl.exp(self.s * self.wave(0, 1))
        description.a += conductivity * ufl.inner(ufl.grad(self.y), ufl.grad(self.v)) * self.dx()

    def add_geometry(self, description):
        """Move both halves of the mesh."""
        description.geometry = [("left", stretch_left), ("right", shear_right)]

    def add_shear(self, description):
        """Move the right half of the mesh, which turns the normal of its walls."""

        def position(x, k, s):
            return [x[0], x[1] + 0.4 * s * (x[0] - 0.5), *(x[i] for i in range(2, len(x)))]

        description.geometry = [("right", position)]

    def add_profile(self, description):
        """Give a scalar state Dirichlet data that are not affine between the vertices."""
        description.dirichlet = [(0.1 * self.s * self.x[len(self.x) - 1] ** 2 + 0.01 * self.k, "west", None)]

    def add_rollers(self, description):
        """Prescribe single components, one of them where an earlier condition holds."""
        across = self.x[len(self.x) - 1]
        description.dirichlet += [(0.1 * self.s * across**2, "east", 1), (0.01 * self.k, "west", 0)]


def vector(cell, degree):
    return Element(cell, degree, DIMENSIONS[cell])


CASES = [
    Case(Element("interval", 1), "inseparable", "gradient"),
    Case(Element("interval", 2), "sparse", "flux"),
    Case(Element("interval", 1, 2), "components", "zero", ("rollers",)),
    Case(Element("interval", 2, 2), "actuators", "component"),
    Case(Element("triangle", 1), "streamline"),
    Case(Element("triangle", 2), "bounds", "state", ("lognormal", "profile")),
    Case(vector("triangle", 1), "pressure", "stress", ("shear",)),
    Case(vector("triangle", 2), "components", "state", ("rollers",)),
    Case(Element("triangle", 2, 2, mixed=True), "ball", "component", ("rollers",)),
    Case(Element("tetrahedron", 1), "boundary", "trace"),
    Case(Element("tetrahedron", 2), "two_sided"),
    Case(vector("tetrahedron", 1), "budget", "gradient"),
    Case(vector("tetrahedron", 2), "pressure"),
    Case(Element("quadrilateral", 1), "inseparable"),
    Case(Element("quadrilateral", 2), "sparse", "state", ("geometry", "profile")),
    Case(vector("quadrilateral", 1), "gain", "flux"),
    Case(Element("quadrilateral", 2, 3), "interface", "state", ("rollers",)),
    Case(Element("hexahedron", 1), "two_sided"),
    Case(Element("hexahedron", 2), "cells_and_facets"),
    Case(vector("hexahedron", 1), "pressure", "state", ("shear",)),
    Case(vector("hexahedron", 2), "bounds"),
]
