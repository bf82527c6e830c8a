"""Forms that do not separate, against DOLFINx's own assembly of them."""

from types import SimpleNamespace

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem
from dolfinx.mesh import create_unit_cube, create_unit_square
from plain_control import assembled
from ufl import as_matrix, as_vector, avg, conditional, cos, dot, dx, exp, grad, jump, sin, sqrt

import rbocp
from rbocp.forms.assembly import Assembler
from rbocp.forms.definition import box_of
from rbocp.forms.geometry import Geometry
from rbocp.forms.numbering import Numbering


def setting(dimension):
    mesh = (
        create_unit_square(MPI.COMM_SELF, 4, 3)
        if dimension == 2
        else create_unit_cube(MPI.COMM_SELF, 2, 2, 1)
    )
    domain = rbocp.Domain(mesh, points={"tip": lambda x: np.isclose(x[0] + x[1], 2)})
    field = fem.Function(fem.functionspace(mesh, ("DG", 1)))
    field.x.array[:] = np.random.default_rng(0).uniform(1, 2, len(field.x.array))
    y, v = ufl.TrialFunction(domain.space), ufl.TestFunction(domain.space)
    return SimpleNamespace(
        domain=domain,
        y=y,
        v=v,
        x=ufl.SpatialCoordinate(mesh),
        n=ufl.FacetNormal(mesh),
        h=ufl.CellDiameter(mesh),
        k=rbocp.Parameter(mesh, "k", 0.5, 3),
        s=rbocp.Parameter(mesh, "s", -1, 1),
        flux=dot(grad(y), grad(v)),
        field=field,
    )


def supg(d):
    wind = as_vector([1 + d.x[1], d.x[0] - 0.4])
    speed = sqrt(dot(wind, wind))
    peclet = speed * d.h * 10 ** (2 * d.s) / 2
    tau = d.h / (2 * speed) * (1 / ufl.tanh(peclet) - 1 / peclet)
    residual = -d.k * ufl.div(grad(d.y)) + dot(wind, grad(d.y)) + d.y
    return (residual * tau * dot(wind, grad(d.v)) + d.k * d.flux) * dx


def turning_tensor(d):
    angle = d.s * d.x[0]
    rotation = as_matrix([[cos(angle), -sin(angle)], [sin(angle), cos(angle)]])
    return dot(rotation * ufl.diag(as_vector([d.k, 1])) * rotation.T * grad(d.y), grad(d.v)) * dx(degree=4)


def quadrature_element(d):
    function = fem.Function(
        fem.functionspace(d.domain.mesh, basix.ufl.quadrature_element("triangle", degree=3))
    )
    function.x.array[:] = np.random.default_rng(1).normal(size=len(function.x.array))
    return exp(d.s * function) * d.flux * dx


def doubling(d):
    """As a tree, this has 2⁴⁰ nodes."""
    value = d.s * d.x[0]
    for _ in range(40):
        value = sin(value) + cos(value) / 2
    return value * d.v * dx(degree=2)


def all_functions(d):
    t = 0.4 * d.s * d.x[0]
    odd = (
        ufl.tan(t) + ufl.sinh(t) + ufl.asin(t) + ufl.atan(t) + ufl.erf(t) + ufl.atan2(t, 1 + d.x[1]) + abs(t)
    )
    others = ufl.cosh(t) + ufl.acos(t) + (1 + d.x[0]) ** d.k + ufl.min_value(t, 0.1) + ufl.max_value(t, 0.1)
    test = ufl.Or(ufl.And(t > 0.05, ufl.Not(d.x[1] <= 0.5)), t < -0.2)
    bessel = ufl.bessel_J(1, d.k * d.x[0]) + ufl.bessel_Y(0, d.k + d.x[0])
    return (odd + others + bessel + conditional(test, ufl.ln(abs(t)), 2)) * d.v * dx(degree=3)


# name: (dimension, form)
QUICK = {
    "SUPG": (2, supg),
    "all functions": (2, all_functions),
    "a moving switch": (2, lambda d: conditional(d.x[0] < d.s, d.flux, d.k * d.x[1] * d.flux) * dx),
    "a high power": (2, lambda d: (1 + (d.k * d.x[0] + d.s * d.x[1]) / 9) ** 40 * d.v * dx(degree=6)),
}
SLOW = {
    "a turning tensor": (2, turning_tensor),
    "a quadrature element": (2, quadrature_element),
    "shared parts": (2, doubling),
    "negative weights": (3, lambda d: exp(d.s * d.x[2]) * (d.flux + d.y * d.v) * dx(degree=3)),
    "lumped": (2, lambda d: exp(d.s * d.field) * d.y * d.v * dx(scheme="vertex", degree=1)),
    "Nitsche": (3, lambda d: exp(d.s * d.field) * (d.y * d.v / d.h - dot(grad(d.y), d.n) * d.v) * ufl.ds),
    "both sides": (3, lambda d: sin(d.k * d.field("+") + d.s * d.field("-")) * avg(d.y) * d.v("-") * ufl.dS),
    "a side of a product": (2, lambda d: jump(exp(d.s * d.field) * grad(d.y), d.n) * avg(d.v) * ufl.dS),
    "a point": (2, lambda d: sin(d.s * d.x[0] * d.k) * d.v * d.domain.dP("tip")),
    "a long expansion": (
        2,
        lambda d: (
            sum(d.s**j * sin(fem.Constant(d.domain.mesh, 1.0 + j) * d.x[0]) for j in range(150)) * d.v * dx
        ),
    ),
    "hundreds of integrals": (
        2,
        lambda d: sum(cos(j * d.s) * d.x[0] ** (j / 50) * d.flux * dx(degree=2) for j in range(1, 131)),
    ),
    "a long product": (
        2,
        lambda d: (1 + d.s * d.x[0] / 2) ** 12 * d.y * ((1 + d.k * d.x[1] / 4) ** 12 * d.v) * dx(degree=8),
    ),
}


@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)])
def test_against_direct_assembly(name):
    dimension, build = (QUICK | SLOW)[name]
    d = setting(dimension)
    form, numbering, box = build(d), Numbering(d.domain.space, np.zeros(0, np.int32)), box_of([d.k, d.s])
    rank, order = len(form.arguments()), numbering.of_local
    assembler = Assembler(Geometry(numbering, [], box))
    whole = assembler.form(form, rank, "the form")
    assert 1 <= len(whole.pointwise) <= 4 and len(whole.separable) <= 1
    for mu in box.random(4, seed=3):
        d.k.value, d.s.value = mu
        total = assembler.evaluated(assembler.frozen(whole, mu), mu)
        total = total.toarray()[np.ix_(order, order)] if rank == 2 else total[order]
        direct = assembled(form)
        assert np.abs(total - direct).max() <= 1e-12 * np.abs(direct).max()


def problem_of(d, a, weight=1.0, **more):
    return rbocp.Problem(
        parameters=[d.k, d.s],
        a=a,
        control=rbocp.Control(dx, upper=1),
        observation=rbocp.Observation(d.x[0], dx, weight=weight),
        alpha=0.01,
        **more,
    )


# name: (dimension, form without its reaction, the least share of the true coercivity that the bound reaches)
FORMS = {
    "conductivity": (2, lambda d: exp(d.s * d.x[0]) * d.flux * dx, 0.35),
    "a bump": (2, lambda d: d.flux * dx + 9 * exp(-99 * (d.x[0] - d.s) ** 2) * d.flux * dx(degree=2), 0.09),
    "a sign that changes": (
        2,
        lambda d: d.flux * dx + 0.9 * sin(3 * d.s * d.x[0]) * d.flux * dx(degree=2),
        0.09,
    ),
    "a negative term": (2, lambda d: 4 * d.flux * dx + exp(d.s * d.x[0]) * (-d.flux) * dx(degree=2), 0.2),
    "convection": (2, lambda d: (d.flux + 1.5 * sin(d.k * d.x[1] + 3 * d.s) * d.y.dx(0) * d.v) * dx, 0.01),
    "a flow with a fixed shape": (
        2,
        lambda d: (d.flux + sin(d.s * d.x[0]) * (d.y.dx(0) + d.x[0] * d.y.dx(1)) * d.v) * dx,
        0.01,
    ),
    "a turning tensor": (2, turning_tensor, 0.01),
    "negative weights": (3, lambda d: exp(d.s * d.x[2]) * (d.flux + d.y * d.v) * dx(degree=3), 0.01),
}


@pytest.mark.parametrize(
    "name", ["a bump", *(pytest.param(name, marks=pytest.mark.slow) for name in FORMS if name != "a bump")]
)
def test_the_constants_hold_the_true_ones(name):
    """Certificates have room to spare, and would hold with constants that are somewhat wrong."""
    dimension, build, share = FORMS[name]
    d = setting(dimension)
    problem = problem_of(d, build(d) + 2 * d.y * d.v * dx, weight=exp(-30 * (d.x[0] - d.s) ** 2) * d.k)
    operators = problem._operators
    root = np.linalg.inv(np.linalg.cholesky(operators.product.toarray()))
    for mu in [*problem.parameters.grid(3), *problem.parameters.random(9)]:
        theta = operators.theta(mu)
        A, M = (
            root @ part(theta).toarray() @ root.T for part in (operators.stiffness, operators.observation)
        )
        constants = problem._certifier.constants(theta)
        beta = scipy.linalg.eigvalsh(A + A.T)[0] / 2
        assert share * beta <= constants.coercivity <= beta
        assert np.linalg.norm(A, 2) <= constants.continuity <= 30 * np.linalg.norm(A, 2)
        assert scipy.linalg.eigvalsh(M)[-1] <= constants.observation_continuity**2 <= 10 * mu[0]


def test_a_function_that_names_no_side_is_refused():
    d = setting(2)
    with pytest.raises(rbocp.RbocpError, match=r"cannot compile the form f.*restrict"):
        problem_of(d, (d.flux + d.y * d.v) * dx, f=exp(d.s * d.field) * avg(d.v) * ufl.dS)
