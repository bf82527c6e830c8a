"""The proofs for large meshes, applied to small ones and held against dense eigenvalue computations."""

import json

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import ufl
from random_problems import random_problem

import rbocp
from rbocp.forms import subdomains
from rbocp.full import constants, eigenvalues, solvers
from rbocp.full.eigenvalues import Pencil


@pytest.fixture(autouse=True)
def everything_is_large(monkeypatch):
    monkeypatch.setattr(eigenvalues, "LARGE_FROM", {1: 0, 2: 0, 3: 0})
    monkeypatch.setattr(constants, "HUGE_FROM", 0)
    monkeypatch.setattr(subdomains, "SIZE", 40)


@pytest.fixture
def factored(monkeypatch):
    """The sizes of the matrices whose inertia is counted, coarse ones included."""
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
    if "bump" in terms:
        a += ufl.exp(-number("bump") * k * ufl.SpatialCoordinate(mesh)[1]) * flux * dx()
    if "jumps" in terms:
        a += number("jumps") * ufl.inner(ufl.jump(ufl.grad(y)), ufl.jump(ufl.grad(v))) * ufl.dS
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


def check_constants(problem, loss, loose=None):
    """Hold each bound against its eigenvalue. The least eigenvalue of X and ρ₁ may be `loose`."""
    operators, certifier = problem._operators, problem._certifier
    stability, product = certifier.stability, operators.product
    y, v = ufl.TrialFunction(problem.space), ufl.TestFunction(problem.space)
    form = (ufl.inner(ufl.grad(y), ufl.grad(v)) + ufl.inner(y, v)) * ufl.dx
    sobolev = problem._assembler.valid_form(form, "H1")[0][1.0][: operators.size, : operators.size]
    envelope = operators.channels[0].envelopes(operators.space.layout, stability.typical)[0].matrix
    for bound, matrix, most in [
        (1 / stability.least_eigenvalue, scipy.sparse.diags_array(product.diagonal()), loose or loss),
        (stability.scalars[0] ** -2, sobolev, loose or loss),
        (stability.envelopes[0, 0], envelope, loss),
    ]:
        assert 1 <= bound / top(matrix, product) < most
    scaling = np.diag(product.diagonal() ** -0.5)
    root = np.linalg.inv(np.linalg.cholesky(scaling @ product @ scaling)) @ scaling
    for mu in problem.parameters.grid(2):
        theta = operators.table(mu)
        found = certifier.constants(theta)
        a = root @ operators.stiffness(theta) @ root.T
        assert 0.5 < found.coercivity / (np.linalg.eigvalsh(a + a.T)[0] / 2) <= 1 + 1e-12
        assert 1 - 1e-12 <= found.continuity / np.linalg.eigvalsh(a.T @ a)[-1] ** 0.5 < 2
    assert 1 <= found.observation_continuity**2 / top(operators.observation(theta), product) < loss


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


TORN = {
    "shaken": {"shake": 0.2},
    "degree 2": {"n": 4, "degree": 2, "shake": 0.1},
    "hexahedra": {"cell": "hexahedron", "shake": 0.2},
    "elastic": {"n": 6, "elastic": True, "shake": 0.2},
    "contrast": {"shake": 0.2, "contrast": 1e8},
    "penalty": {"n": 6, "shake": 0.2, "penalty": 1e20},
    "small units": {"shake": 0.2, "length": 1e-6, "unit": 1e-12},
    "large units": {"shake": 0.2, "length": 1e4, "unit": 1e11},
    "reaction": {"reaction": 3},
    "convection": {"shake": 0.2, "wind": 3},
    "convection alone needs pieces": {"wind": 3},
    "no separation": {"shake": 0.2, "bump": 1},
}


SLOW = {"large units", "convection alone needs pieces", "hexahedra"}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in TORN]
)
def test_other_matrices_are_torn(name, factored):
    problem = block(**TORN[name])
    check_constants(problem, 1.31, loose=10.1 if name == "elastic" else 2.01)
    assert problem._groundwork.pieces is not None
    assert not {problem.unknowns, 2 * problem.unknowns} & set(factored)


def test_the_skew_part_is_bounded():
    problem = block(shake=0.2, wind=3)
    operators = problem._operators
    root = np.linalg.inv(np.linalg.cholesky(operators.product.toarray()))
    norms = [
        np.linalg.norm(root @ (term - term.T) @ root.T / 2, 2) for term in operators.stiffness.matrices()
    ]
    assert (problem._certifier.stability.skew >= norms).all()
    assert problem._certifier.stability.skew.max() < 1.31 * max(norms)


def test_terms_across_facets_are_safe():
    check_constants(block(n=6, shake=0.2, jumps=1e-3), 1.31, loose=30.1)


def test_one_subdomain_is_enough(monkeypatch):
    monkeypatch.setattr(subdomains, "SIZE", 10**6)
    monkeypatch.setattr(subdomains, "FEW_CELLS", 10**6)
    check_constants(block(n=6, shake=0.2), 1.21)


def test_anchors_and_an_inner_product_of_ones_own_are_torn():
    problem = random_problem(3, "actuators", 3, signs=True, n=5, product=True)
    operators, certifier = problem._operators, problem._certifier
    assert problem._groundwork.pieces is not None
    assert len(certifier.stability.coercivity.values) > 1
    for mu in problem.parameters.grid(2):
        a = operators.stiffness(operators.table(mu))
        beta = -top(-(a + a.T) / 2, operators.product)
        assert beta / 2 < certifier.constants(operators.table(mu)).coercivity <= beta


@pytest.mark.parametrize(
    "name",
    [
        "shaken",
        "contrast",
        "penalty",
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("degree 2", "elastic")),
    ],
)
def test_tearing_accepts_nothing_that_is_not_definite(name):
    problem = block(**TORN[name])
    product, pieces = problem._operators.product, problem._groundwork.pieces
    tearing, pencil = pieces.tearing, problem._groundwork.pencil(product)
    diagonal, own = (scipy.sparse.diags_array(m.diagonal()).tocsr() for m in (product, pieces.product))
    least = 1 / top(diagonal, product)
    assert pencil._by_tearing(product - least / 4 * diagonal, pieces.product - least / 4 * own)
    random = np.random.default_rng(0)
    noise = scipy.sparse.random_array(own.shape, density=0.02, rng=random).tocsr()
    for shift in (least, 1.001 * least, 3 * least):
        true = pieces.product - shift * own
        for guess in (true, pieces.product, 1e20 * pieces.product, tearing.zero, true + noise, own):
            for coupled in (True, False):
                assert not pencil._by_tearing(product - shift * diagonal, guess, coupled)


def test_a_torn_matrix_is_below_the_whole_whatever_its_pieces():
    tearing = block(n=6, shake=0.2)._groundwork.pieces.tearing
    random = np.random.default_rng(0)
    matrix, guess = (
        scipy.sparse.random_array(
            (size, size), density=0.05, rng=random, data_sampler=lambda size: random.normal(size=size)
        ).tocsr()
        for size in (len(tearing.counts), len(tearing.unknowns))
    )
    torn = tearing.torn(matrix, guess)
    rows, columns = torn.nonzero()
    assert (tearing.owners[rows] == tearing.owners[columns]).all()
    copy = np.eye(len(tearing.counts))[tearing.unknowns]
    assert np.linalg.eigvalsh((matrix + matrix.T) / 2 - copy.T @ torn @ copy)[0] >= 0
    averages, variables = tearing._averages(torn)
    by_side = (averages @ copy)[variables.argsort(kind="stable")]
    assert np.array_equal(by_side[::2], by_side[1::2])


@pytest.mark.parametrize("shake", [0.0, 0.2])
@pytest.mark.parametrize("terms", [{"penalty": 0}, {"contrast": -1}, {"reaction": -40}, {"reaction": -10}])
def test_a_form_that_is_not_coercive_is_refused(terms, shake):
    with pytest.raises(rbocp.RbocpError, match="not coercive"):
        block(n=6, shake=shake, **terms)


@pytest.mark.slow
def test_ranks_give_the_same_constants(mpirun):
    serial, parallel = (json.loads(mpirun(ranks, __file__, timeout=300).stdout) for ranks in (1, 2))
    for name, numbers in serial.items():
        assert parallel[name] == pytest.approx(numbers, rel=1e-9), name


def print_constants():
    """Print what must not depend on the number of ranks."""
    eigenvalues.LARGE_FROM = {1: 0, 2: 0, 3: 0}
    results = {}
    for name, options in (
        {"cube": {}} | {name: TORN[name] for name in ("elastic", "convection", "no separation")}
    ).items():
        problem = block(**options)
        found = problem._certifier.constants(problem._operators.table(np.array([2.0])))
        results[name] = [*found, problem._certifier.stability.least_eigenvalue]
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(results))


if __name__ == "__main__":
    print_constants()
