"""The proofs for large meshes, applied to small ones and held against dense eigenvalue computations."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import ufl

import rbocp
from rbocp.full import eigenvalues, solvers
from rbocp.full.eigenvalues import Pencil


@pytest.fixture(autouse=True)
def everything_is_large(monkeypatch):
    monkeypatch.setattr(eigenvalues, "LARGE_FROM", {1: 0, 2: 0, 3: 0})


@pytest.fixture
def factored(monkeypatch):
    """The sizes of the matrices whose inertia is counted."""
    sizes = []

    def set_up(pc, controls):
        sizes.append(pc.getOperators()[0].getSize()[0])
        solvers.set_up(pc, controls)

    monkeypatch.setattr(eigenvalues, "set_up", set_up)
    return sizes


def block(n=8, dimension=3, shake=0.0, cell=None, degree=1, elastic=False, length=1.0, **terms):
    """Two materials, clamped or else held by a `penalty`. Vertices move by up to `shake` of a cell."""
    create = dolfinx.mesh.create_unit_cube if dimension == 3 else dolfinx.mesh.create_unit_square
    shape = {"cell_type": dolfinx.mesh.CellType[cell]} if cell else {}
    mesh = create(MPI.COMM_WORLD, *[n] * dimension, **shape)
    x = mesh.geometry.x
    moves = np.random.default_rng(0).uniform(-shake, shake, ((n + 1) ** dimension, 3)) / n
    x += moves[mesh.geometry.input_global_indices] * (abs(2 * x - np.round(2 * x)) > 1e-9)
    x *= length
    halves = {"left": lambda x: x[0] < length / 2, "right": lambda x: x[0] >= length / 2}
    domain = rbocp.Domain(mesh, cells=halves, element=("P", degree, (3,)) if elastic else ("P", degree))
    y, v = ufl.TrialFunction(domain.space), ufl.TestFunction(domain.space)
    k = rbocp.Parameter(mesh, "k", 0.5, 3.0, reference=1.0)
    dx = domain.dx

    def number(name, default=None):
        return dolfinx.fem.Constant(mesh, float(terms.get(name, default)))

    flux = ufl.inner(ufl.grad(y), ufl.grad(v))
    if elastic:
        flux = 2 * ufl.inner(ufl.sym(ufl.grad(y)), ufl.sym(ufl.grad(v))) + ufl.div(y) * ufl.div(v)
    flux *= number("unit", 1)
    a = k * number("contrast", 1) * flux * dx("left") + flux * dx("right")
    if "penalty" in terms:
        a += (
            number("penalty") * y * v * ufl.ds(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
        )
    if "reaction" in terms:
        a += number("reaction") * k**2 * y * v * dx()
    if "wind" in terms:
        a += number("wind") * y.dx(0) * v * dx()
    zero = np.zeros(3) if elastic else 0.0
    return rbocp.Problem(
        parameters=[k],
        a=a,
        bcs=[] if "penalty" in terms else [domain.dirichlet(zero)],
        control=rbocp.Control(dx("right"), acts_on=v[0] if elastic else v),
        observation=rbocp.Observation(ufl.as_vector([1.0, 0, 0]) if elastic else 1.0, dx("left")),
        alpha=0.01,
    )


def top(matrix, product):
    """The largest eigenvalue."""
    scaling = scipy.sparse.diags_array(product.diagonal() ** -0.5)
    return scipy.linalg.eigvalsh(*((scaling @ each @ scaling).toarray() for each in (matrix, product)))[-1]


def check_constants(problem, loss):
    """Hold each eigenvalue bound against its eigenvalue, and β, γ and C at the box's ends."""
    operators, certifier = problem._operators, problem._certifier
    stability, product = certifier.stability, operators.product
    y, v = ufl.TrialFunction(problem.space), ufl.TestFunction(problem.space)
    form = (ufl.inner(ufl.grad(y), ufl.grad(v)) + ufl.inner(y, v)) * ufl.dx
    sobolev = problem._assembler.valid_form(form, "H1")[0][1.0][: operators.size, : operators.size]
    envelope = operators.channels[0].envelopes(operators.space.layout, stability.typical)[0].matrix
    for bound, matrix in [
        (1 / stability.least_eigenvalue, scipy.sparse.diags_array(product.diagonal())),
        (stability.scalars[0] ** -2, sobolev),
        (stability.envelopes[0, 0], envelope),
    ]:
        assert 1 <= bound / top(matrix, product) < loss
    scaling = np.diag(product.diagonal() ** -0.5)
    root = np.linalg.inv(np.linalg.cholesky(scaling @ product @ scaling)) @ scaling
    for mu in problem.parameters.grid(2):
        theta = operators.table(mu)
        constants = certifier.constants(theta)
        a = root @ operators.stiffness(theta) @ root.T
        assert 0.5 < constants.coercivity / (np.linalg.eigvalsh(a + a.T)[0] / 2) <= 1 + 1e-12
        assert 1 - 1e-12 <= constants.continuity / np.linalg.eigvalsh(a.T @ a)[-1] ** 0.5 < 2
    assert 1 <= constants.observation_continuity**2 / top(operators.observation(theta), product) < loss


DOMINANT = {
    "square": {"dimension": 2, "n": 20},
    "cube": {},
    "contrast": {"contrast": 1e6},
    "penalty": {"n": 6, "penalty": 1e20},
    "small units": {"length": 1e-6, "unit": 1e-12},
    "large units": {"length": 1e4, "unit": 1e11},
}


@pytest.mark.parametrize("multigrid", [False, True])
@pytest.mark.parametrize("name", DOMINANT)
def test_m_matrices_need_no_inertia(name, multigrid, factored, monkeypatch):
    if multigrid:
        monkeypatch.setattr(solvers, "NATIVE_UP_TO", {2: 0, 3: 0})
        monkeypatch.setattr(solvers, "DIRECT_UP_TO", {2: 0, 3: 0})
    problem = block(**DOMINANT[name])
    check_constants(problem, 1.21)
    assert not factored


def laplacian(n, ends):
    """A chain of springs, with this much on the diagonal at its ends."""
    diagonal = np.r_[ends, np.full(n - 2, 2.0), ends]
    return scipy.sparse.diags_array([-np.ones(n - 1), diagonal, -np.ones(n - 1)], offsets=[-1, 0, 1]).tocsr()


def test_no_singular_or_indefinite_matrix_is_dominant():
    held, free = laplacian(200, 2.0), laplacian(200, 1.0)
    lowest = 4 * np.sin(np.pi / 402) ** 2 * scipy.sparse.eye_array(200)
    assert Pencil(held - (1 - 1e-6) * lowest, 3).dominance is not None
    for matrix in (
        free,
        -held,
        held - lowest,
        held - (1 + 1e-6) * lowest,
        held - 5 * lowest,
        scipy.sparse.block_diag([held, free]),
        scipy.sparse.block_diag([held, 0.1 * free]),
        abs(held - 2 * lowest),
    ):
        pencil = Pencil(matrix, 3)
        assert pencil.dominance is None
        assert not pencil.is_definite()


@pytest.mark.parametrize("seed", range(5))
def test_an_enclosure_holds_for_any_matrix_and_any_start(seed):
    random = np.random.default_rng(seed)
    product = laplacian(60, 2.0)
    noise = scipy.sparse.random_array(
        (60, 60), density=0.05, rng=random, data_sampler=lambda size: random.normal(size=size)
    )
    dominance = Pencil(product, 3).dominance
    for matrix in (noise + noise.T, product + 1e-3 * (noise + noise.T), -product, abs(noise + noise.T)):
        lower, upper, _ = dominance.enclose(matrix.tocsr(), product, random.uniform(0.1, 1, 60))
        assert lower - 1e-12 <= top(matrix, product) <= upper
