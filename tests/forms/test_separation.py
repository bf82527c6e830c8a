"""Σ θ_q(μ) a_q against DOLFINx's assembly of the same form, with values put into the parameters."""

from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import create_unit_square
from plain_control import assembled
from ufl import as_matrix, as_vector, conditional, cos, dot, dx, exp, grad, inner, sin, sqrt

import rbocp
from rbocp.forms.assembly import Assembler
from rbocp.forms.definition import box_of
from rbocp.forms.geometry import Geometry
from rbocp.forms.numbering import Numbering
from rbocp.forms.separation import separate
from rbocp.parameters.theta import ThetaTable

domain = rbocp.Domain(create_unit_square(MPI.COMM_SELF, 4, 3), cells={"left": lambda x: x[0] < 0.5})
mesh, space = domain.mesh, domain.space
y, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(mesh)
k, s, t = parameters = [
    rbocp.Parameter(mesh, "k", 0.5, 3),
    rbocp.Parameter(mesh, "s", -1, 1),
    rbocp.Parameter(mesh, "t", -3, -1),
]
box = box_of(parameters)
flux, left, n, h = dot(grad(y), grad(v)), x[0] < 0.5, ufl.FacetNormal(mesh), ufl.CellDiameter(mesh)


@pytest.fixture(scope="module")
def data():
    field = fem.Function(fem.functionspace(mesh, ("Lagrange", 2)))
    field.interpolate(lambda x: 1 + x[0] * x[1])
    wind = fem.Function(fem.functionspace(mesh, ("Lagrange", 1, (2,))))
    wind.interpolate(lambda x: np.array([1 + x[1], -x[0]]))
    tensor = fem.Constant(mesh, np.array([[2.0, 0.5], [0.25, 1.0]]))
    return SimpleNamespace(field=field, wind=wind, tensor=tensor, number=fem.Constant(mesh, 0.3))


def rotated(data):
    rotation = as_matrix([[cos(s), -sin(s)], [sin(s), cos(s)]])
    return inner(rotation * ufl.diag(as_vector([k, 1])) * rotation.T * grad(y), grad(v)) * dx


def supg(data):
    wind = t * data.wind
    residual = -ufl.div(data.field * grad(y)) / k + dot(wind, grad(y)) + y
    return residual * h / (2 * sqrt(dot(wind, wind))) * dot(wind, grad(v)) * dx


def nitsche(data):
    return (-dot(k * grad(y), n) * v - dot(k * grad(v), n) * y + 10 * k / h * y * v) * ufl.ds


def in_indices(data):
    i, j = ufl.indices(2)
    return (data.tensor + s * ufl.Identity(2))[i, j] * y.dx(j) * v.dx(i) * dx


def derived(data):
    return ufl.derivative((k * dot(grad(data.field), grad(v)) + s * data.field**3 * v) * dx, data.field, y)


def recurrence(data):
    """A Chebyshev polynomial: as a tree it would have 10⁸ nodes."""
    before, now = 1, x[0]
    for _ in range(40):
        before, now = now, 2 * x[0] * now - before
    return (k + s * now) * v * dx(degree=4)


# name: (form, number of terms)
QUICK = {
    "subdomains": (
        lambda d: k * flux * domain.dx("left") + (1 + s**2) / k * flux * dx + 3 * k * flux * dx,
        2,
    ),
    "functions of parameters": (
        lambda d: (
            (ufl.max_value(k, 1) * exp(s) + ufl.ln(k) ** 2 * 10**s / abs(t) + ufl.atan2(s, t)) * flux * dx
        ),
        1,
    ),
    "rotated tensor": (rotated, 3),
    "SUPG": (supg, 3),
    "piecewise quotient": (lambda d: v / conditional(left, k, 2) * dx, 2),
    "power of a sum": (lambda d: (x[0] - s) ** 2 * v * dx, 3),
}
SLOW = {
    "switch": (lambda d: conditional(ufl.And(s > 0, k < 2), sqrt(s) * x[0], 1) * v * dx, 2),
    "phase": (lambda d: sin(3 * x[0] - t) * v * dx, 2),
    "Nitsche": (nitsche, 1),
    "indices": (in_indices, 3),
    "derivative": (derived, 2),
    "recurrence": (recurrence, 2),
    "inverse tensor": (lambda d: dot(ufl.inv(as_matrix([[k, s], [0, t]])) * grad(y), grad(v)) * dx, 3),
    "tensor conditional": (
        lambda d: dot(conditional(left, k * d.tensor, d.tensor.T) * grad(y), grad(v)) * dx,
        2,
    ),
    "indicator in a function": (lambda d: exp(s * conditional(left, 1, 0)) * flux * dx, 2),
    "nested pieces": (lambda d: sqrt(conditional(left, k, conditional(x[1] < 1 / 3, -t, 4))) * flux * dx, 3),
    "shared factor": (lambda d: v / (k * d.field + 2 * d.field) * dx, 1),
    "exponential": (lambda d: exp(d.number * s - x[0] ** 2) * cos(x[1] + k + s) * v * dx, 2),
    "negative factors": (lambda d: (abs(t * (x[0] - 0.5)) + (t * d.field) ** -3) * v * dx, 2),
    "upwinding": (lambda d: ufl.avg(k * h**2) * ufl.jump(grad(y), n) * ufl.jump(s * grad(v), n) * ufl.dS, 1),
    "manufactured source": (lambda d: -ufl.div((k + x[0]) * grad(s * sin(x[0]) * x[1] ** 2)) * v * dx, 2),
    "variable": (lambda d: ufl.diff((z := ufl.variable(k * x[0])) ** 2, z) * v * dx, 1),
    "left-hand side": (lambda d: ufl.lhs((k * flux + s * (y - x[0]) * v) * dx), 2),
    "right-hand side": (lambda d: ufl.rhs((k * flux + s * (y - x[0]) * v) * dx), 1),
    "lumped": (lambda d: k * y * v * dx(scheme="vertex", degree=1) + s * y * v * dx, 2),
    "one rule for a sum": (lambda d: (k * exp(3 * x[0]) + s * x[1] ** 9) * v * dx, 2),
    "expansion": (
        lambda d: sum(s**j * sin(fem.Constant(mesh, 1.0 + j) * x[0]) for j in range(60)) * v * dx,
        60,
    ),
    "cancelling": (lambda d: (k * flux - k * flux + s * y * v + 0 * t * y * v) * dx, 1),
    "zero derivative": (lambda d: (k * ufl.div(grad(y)) * v + y * v) * dx, 1),
}


@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)])
def test_against_direct_assembly(name, data):
    build, count = (QUICK | SLOW)[name]
    form, numbering = build(data), Numbering(space, np.zeros(0, np.int32))
    rank, order = len(form.arguments()), numbering.of_local
    family, others = Assembler(Geometry(numbering, [], box)).form(form, rank, "the form")
    assert len(family) == count and not others
    table = ThetaTable(box.names, list(family))
    try:
        for mu in box.random(6, seed=3):
            for parameter, value in zip(parameters, mu, strict=True):
                parameter.value = value
            total = sum(theta * term for theta, term in zip(table(mu), family.values(), strict=True))
            total = total.toarray()[np.ix_(order, order)] if rank == 2 else total[order]
            direct = assembled(form)
            assert np.abs(total - direct).max() <= 1e-12 * np.abs(direct).max()
    finally:
        for parameter in parameters:
            parameter.value = np.nan


@pytest.mark.parametrize(
    ("expression", "text"),
    [
        (sin(k * x[0]), "sin("),
        (1 / (k + x[0]), "/"),
        (exp(-((x[0] - s) ** 2)), "exp("),
        (sin(x[0] / (3 * k)), "/ (3 * k)"),
        (x[0] ** k, "**"),
        (conditional(x[0] < s, 1, 2), "<"),
        (ufl.max_value(k, x[0]), "max_value("),
        (1 / conditional(left, k + x[1], 1), "/"),
    ],
    ids=str,
)
def test_a_term_that_does_not_separate_is_shown(expression, text):
    with pytest.raises(rbocp.RbocpError, match=r"in the form a, the term .* does not separate") as caught:
        separate((expression + x[1]) * flux, "the form a")
    assert text in str(caught.value) and "v_0" not in str(caught.value)


def iterated(step, start, times):
    for index in range(times):
        start = step(start, index)
    return start


HUGE = {
    "high power": lambda: (1 + k * x[0]) ** 10**9,
    "power of a long sum": lambda: (k * x[0] + s * x[1] + t) ** 100,
    "long product": lambda: iterated(lambda e, i: e * (1 + sin(k + i) * x[0]), 1, 60),
    "repeated squares": lambda: iterated(lambda e, i: e * e + x[0], k + x[1], 60),
    "doubling coefficient": lambda: iterated(lambda e, i: sin(e) + cos(e), k, 60) * x[0],
    "many pieces": lambda: 1 / iterated(lambda e, i: e + conditional(x[0] < i / 40, k * i, s), 1, 40),
}


@pytest.mark.parametrize("name", HUGE)
def test_the_limit_on_terms(name):
    """Without the limits none of these would end."""
    with pytest.raises(rbocp.RbocpError, match="limit of 500 terms"):
        separate(HUGE[name]() * flux, "the form a")


def test_the_message_for_a_doubling_expression_is_short():
    with pytest.raises(rbocp.RbocpError, match=r"the term Sin\(\.\.\.\) does not separate"):
        separate(sin(k * iterated(lambda e, i: sin(e) + cos(e), x[0], 60)), "the form a")


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: iterated(lambda e, i: sin(e), k, 100), "nested"),
        (lambda: iterated(lambda e, i: e + k * x[0] ** (i % 3), k, 5000), "nested"),
        (lambda: iterated(lambda e, i: e * e, x[0], 30), "quadrature of degree"),
    ],
)
def test_deep_expressions_are_refused(build, message):
    with pytest.raises(rbocp.RbocpError, match=message):
        rbocp.Problem(
            parameters=[k],
            a=build() * flux * dx,
            bcs=domain.dirichlet(0),
            control=rbocp.Control(dx),
            observation=rbocp.Observation(1, dx),
            alpha=1,
        )
