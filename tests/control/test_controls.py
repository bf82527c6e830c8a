"""Each kind of control and admissible set against a general optimizer."""

from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from plain_control import Plant, Unknowns, assembled, at_points, optimum
from scipy.optimize import minimize

import rbocp

slow = pytest.mark.slow
MU = {"k": 1.7, "s": 0.6}


class Setting:
    """Plain DOLFINx objects, with parameters in a, f, the Dirichlet value, a target, a weight and alpha."""

    def __init__(self, dim, dirichlet):
        create = (mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube)[dim - 1]
        self.dim, self.mesh = dim, create(MPI.COMM_SELF, *[(8,), (4, 3), (2, 2, 1)][dim - 1])
        self.space = fem.functionspace(self.mesh, ("Lagrange", 1))
        cells = np.arange(self.mesh.topology.index_map(dim).size_local, dtype=np.int32)
        right = mesh.compute_midpoints(self.mesh, dim, cells)[:, 0] > 0.5
        self.cells = mesh.meshtags(self.mesh, dim, cells, (1 + right).astype(np.int32))
        ends = [mesh.locate_entities_boundary(self.mesh, dim - 1, lambda x, a=a: x[0] == a) for a in (0, 1)]
        facets, tags = np.concatenate(ends), np.repeat(np.int32([1, 2]), [len(end) for end in ends])
        self.facets = mesh.meshtags(self.mesh, dim - 1, np.sort(facets), tags[np.argsort(facets)])
        self.dx = ufl.Measure("dx", self.mesh, subdomain_data=self.cells)
        self.ds = ufl.Measure("ds", self.mesh, subdomain_data=self.facets)
        self.dofs = [fem.locate_dofs_topological(self.space, dim - 1, ends[0])] if dirichlet else []
        self.x, self.v = ufl.SpatialCoordinate(self.mesh), ufl.TestFunction(self.space)
        self.parameters = [rbocp.Parameter(self.mesh, "k", 1, 2), rbocp.Parameter(self.mesh, "s", 0.5, 1)]

        k, s = (fem.Constant(self.mesh, value) for value in MU.values())
        y, v, x, dx, ds = ufl.TrialFunction(self.space), self.v, self.x, self.dx, self.ds
        self.alpha, z = 0.01 * MU["k"], 4 * s - 5 * x[0]
        self.plant = Plant(
            *self.equation(k, s),
            mass=y * v * dx + k * y * v * ds(2),
            target=z * v * dx + k * s * v * ds(2),
            offset=z**2 / 2 * dx + k * s**2 / 2 * ds(2),
        )

    def equation(self, k, s):
        y, v, dx, ds = ufl.TrialFunction(self.space), self.v, self.dx, self.ds
        flux = ufl.dot(ufl.grad(y), ufl.grad(v))
        a = (flux / 8 + s / 4 * y.dx(0) * v + y * v) * dx + k * y.dx(0) * v.dx(0) * dx(1) + s * y * v * ds(2)
        return a, -k * v * dx(2), [fem.dirichletbc(s, dofs, self.space) for dofs in self.dofs]

    def problem(self, controls):
        (k, s), (a, f, bcs) = self.parameters, self.equation(*self.parameters)
        observations = [
            rbocp.Observation(4 * s - 5 * self.x[0], ufl.dx),
            rbocp.Observation(s, self.ds(2), weight=k),
        ]
        return rbocp.Problem(
            parameters=[k, s], a=a, f=f, bcs=bcs, control=controls, observation=observations, alpha=0.01 * k
        )

    def forms(self):
        return [self.v * self.dx(1), self.v * self.dx(2), self.v * self.ds(2)]

    def control(self, where, data):
        """As rbocp takes it, and as the optimizer does. Data are numbers or functions of x, k and s."""
        given = {n: f(self.x, *self.parameters) if callable(f) else f for n, f in data.items()}
        if where == "actuators":
            forms, k = self.forms(), self.parameters[0]
            loads = np.array([assembled(form) for form in forms]).T * [MU["k"], 1, 1]
            plain = {n: f(None, *MU.values()) if callable(f) else f for n, f in data.items()}
            return rbocp.Actuators([k * forms[0], *forms[1:]], **given), Unknowns(loads, np.ones(3), **plain)
        measure, dim, entities = {
            "all": (ufl.dx, self.dim, self.cells.indices),
            "left": (self.dx(1), self.dim, self.cells.find(1)),
            "inlet": (self.ds(1), self.dim - 1, self.facets.find(1)),
            "outlet": (self.ds(2), self.dim - 1, self.facets.find(2)),
        }[where]
        plain = {n: (lambda x, f=f: f(x, *MU.values())) if callable(f) else f for n, f in data.items()}
        degree = (0, 100, 60, 26)[dim]
        return rbocp.Control(measure, **given), at_points(self.space, dim, entities, degree, **plain)


setting = cache(Setting)


def either(x, left, right):
    if isinstance(x, np.ndarray):
        return np.where(x[0] < 0.5, left, right)
    return ufl.conditional(x[0] < 0.5, left, right)


BOUNDS = {"lower": lambda x, k, s: -k - s * x[0], "upper": lambda x, k, s: 3 * k - 2 * x[0]}
ROBIN = {"gain": lambda x, k, s: s, "lower": lambda x, k, s: 2 * s * sum(x[i] for i in range(len(x))) - k}
CASES = {
    "unconstrained": [("all", {})],
    "lower bound": [("all", {"lower": 0})],
    "upper bound on part": [("left", {"upper": BOUNDS["upper"]})],
    "bounds": [("all", BOUNDS)],
    "jumping data": [
        (
            "all",
            {
                "weight": lambda x, k, s: either(x, k, 0.5),
                "gain": lambda x, k, s: s * either(x, 1.0, -2.0),
                "upper": lambda x, k, s: either(x, 4.0, k),
            },
        )
    ],
    "ball": [("all", {"radius": lambda x, k, s: k})],
    "ball and bounds": [("all", {"radius": 1.4, "lower": -1, "upper": 4})],
    "budget": [("all", {"budget": lambda x, k, s: -s})],
    "budget and bounds": [("all", {"budget": -0.5, "weight": 2, **BOUNDS})],
    "L1": [("all", {"sparsity": lambda x, k, s: s / 10})],
    "L1 and bounds": [("all", {"sparsity": 0.02, **BOUNDS})],
    "L1 and positive bounds": [("all", {"sparsity": 0.04, "lower": 0.5, "upper": 4})],
    "L1 and ball": [("all", {"sparsity": 0.04, "radius": 1.5})],
    "L1, budget and bounds": [("all", {"sparsity": 0.04, "budget": 0.2, **BOUNDS})],
    "Robin": [("outlet", ROBIN)],
    "actuators": [("actuators", {})],
    "actuators with bounds": [("actuators", {"lower": [0, -1, -np.inf], "upper": lambda x, k, s: k})],
    "actuators in a ball": [("actuators", {"radius": 0.6, "sparsity": 0.01})],
    "actuators with a budget": [
        ("actuators", {"budget": lambda x, k, s: s - 1, "lower": -0.5, "sparsity": 0.01})
    ],
    "several": [
        ("left", {"budget": -0.4, "lower": -1}),
        ("outlet", ROBIN),
        ("actuators", {"lower": -1, "upper": 1}),
    ],
}
IN_3D = ["bounds", "jumping data", "ball and bounds", "L1 and bounds", "Robin", "several"]


def check(setting, case):
    controls, unknowns = zip(*(setting.control(where, data) for where, data in case), strict=True)
    solution = setting.problem(controls).solve(MU)
    cost, values = optimum(setting.plant, unknowns, setting.alpha)
    # The tolerances are the error of the optimizer's quadrature across the control's kinks.
    assert solution.cost == pytest.approx(cost, rel=(1e-7, 5e-6, 2e-5)[setting.dim - 1])
    for control, plain, u in zip(solution.control, unknowns, values, strict=True):
        assert control.norm() == pytest.approx(np.sqrt(plain.weights @ u**2), rel=3e-4)
        if control.kind == "actuators":
            assert control.values == pytest.approx(u, abs=1e-3)
    return solution


@pytest.mark.parametrize(
    ("dim", "name"),
    [(1, name) for name in CASES]
    + [pytest.param(d, name, marks=slow) for d in (2, 3) for name in CASES if d == 2 or name in IN_3D],
)
def test_against_an_optimizer(dim, name):
    solution = check(setting(dim, True), CASES[name])
    if name in ("bounds", "L1 and bounds"):
        active = solution.control.active_set
        assert min(active.lower, active.upper) > 0 and active.fraction < 1
        assert (active.zero > 0) == ("L1" in name)


@pytest.mark.parametrize("dim", [1, pytest.param(2, marks=slow), pytest.param(3, marks=slow)])
def test_neumann_control_with_no_dirichlet_boundary(dim):
    check(setting(dim, False), [("inlet", {"upper": lambda x, k, s: k + 2 * x[dim - 1]})])


def test_projection_onto_a_polyhedron():
    """The set u₀ + 2 u₁ + 3 u₂ ≥ 9, against SLSQP."""
    here, normal = setting(1, True), np.array([1.0, 2.0, 3.0])
    loads = np.array([assembled(form) for form in here.forms()]).T

    def cost(u):
        value, slope = here.plant.tracking(loads @ u)
        return value + here.alpha / 2 * u @ u, slope @ loads + here.alpha * u

    constraint = {"type": "ineq", "fun": lambda u: normal @ u - 9}
    best = minimize(cost, np.zeros(3), jac=True, method="SLSQP", constraints=constraint, tol=1e-15)
    control = rbocp.Actuators(here.forms(), projection=lambda u: u + max(9 - normal @ u, 0) * normal / 14)
    solution = here.problem(control).solve(MU)
    assert normal @ solution.control.values == pytest.approx(9)
    assert solution.control.values == pytest.approx(best.x, abs=1e-6)
    assert solution.cost == pytest.approx(best.fun, rel=1e-11)


@pytest.mark.parametrize("dim", [pytest.param(dim, marks=slow) for dim in (1, 2, 3)])
def test_a_weight_with_the_normal_and_area_of_facets(dim):
    here = setting(dim, True)
    weight = (2 + ufl.FacetNormal(here.mesh)[0]) * ufl.FacetArea(here.mesh)
    control = here.problem(rbocp.Control(ufl.ds, lower=1, upper=1, weight=weight)).solve(MU).control
    assert control.norm() ** 2 == pytest.approx(assembled(weight * ufl.ds), rel=1e-12)


def test_forms_that_are_zero():
    here = setting(1, True)
    zero, forms = 0 * here.v * here.dx, here.forms()
    padded = here.problem(rbocp.Actuators([forms[0] + zero, zero, sum([])])).solve(MU).control.values
    assert padded == pytest.approx([*here.problem(rbocp.Actuators(forms[:1])).solve(MU).control.values, 0, 0])
