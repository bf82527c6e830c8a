import sys
from functools import cache
from pathlib import Path

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from places import ROOT
from plain_control import Plant, Unknowns, assembled, at_points, optimum
from scipy.integrate import simpson, solve_bvp

import rbocp
from rbocp import problems

sys.path.insert(0, str(ROOT / "benchmarks"))

from vector_baseline import VectorBaseline

slow = pytest.mark.slow
NAMES = [
    "rod",
    "negri",
    *(pytest.param(name, marks=slow) for name in ("heat_sink", "actuators", "sparse_control")),
]


@cache
def problem(name):
    return getattr(problems, name).problem()


@pytest.mark.parametrize("name", NAMES)
def test_the_default_greedy_certifies_the_tolerance(name):
    training = getattr(problems, name).TRAINING
    model = rbocp.greedy(problem(name), training, tol=1e-3)
    assert model.stop_reason == "tolerance" and model.history[-1].bound <= 1e-3
    for mu in training[3::17]:
        full, reduced = problem(name).solve(mu).control, model.solve(mu)
        assert full.distance(reduced.control) <= min(1e-3 * full.norm(), model.certify(reduced).control.upper)


@slow
@pytest.mark.parametrize("name", NAMES)
def test_as_an_mpirun_driver(name, mpirun):
    assert mpirun(2, getattr(problems, name).__file__).stdout.count("stopped on tolerance") == 1


@slow
@pytest.mark.parametrize("name", ["moving_source", "lognormal", "supg"])
def test_a_problem_that_does_not_separate_reaches_its_tolerance(name):
    training = getattr(problems, name).TRAINING
    model = rbocp.greedy(problem(name), training, tol=1e-4, max_iterations=100)
    assert model.stop_reason == "tolerance" and "jump" not in model.message
    for mu in training[3::11]:
        full = problem(name).solve(mu).control
        assert full.distance(model.solve(mu).control) <= 1e-4 * full.norm()
        assert 0.05 < full.active_set.fraction < 0.95


def test_negri_against_the_tutorial_of_multiphenicsx():
    assert problem("negri").solve([15, 0.6, 1.8]).cost == pytest.approx(1.775e-3, rel=0.01)


def test_rod_against_collocation():
    def control(p):
        return np.clip(-p / 1e-3, 0, 6)

    def slopes(x, state):
        y, dy, p, dp = state
        return np.array([dy, 3 * y - control(p), dp, 3 * p - (y - 4 * x * (1 - x))])

    x = np.linspace(0, 1, 2001)
    exact = solve_bvp(
        slopes, lambda a, b: np.r_[a[::2], b[1::2]], x, np.zeros((4, len(x))), tol=1e-6, max_nodes=10_000
    )
    y, _, p, _ = exact.sol(x)
    cost = simpson((y - 4 * x * (1 - x)) ** 2 + 1e-3 * control(p) ** 2, x=x) / 2
    solution = problem("rod").solve({"loss": 3, "power": 6})
    assert exact.success and solution.cost == pytest.approx(cost, rel=1e-4)
    assert solution.control(x[:, None]) == pytest.approx(control(p), abs=2e-3)


def plain(mesh):
    space = fem.functionspace(mesh, ("Lagrange", 1))
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_topological(space, mesh.topology.dim - 1, facets), space)]
    return space, bcs, ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(mesh)


@slow
def test_actuators_against_an_optimizer():
    space, bcs, y, v, x = plain(dolfinx.mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [1.5, 1]], [24, 16]))
    dx, zero = ufl.dx, fem.Constant(space.mesh, 0.0)
    a = (ufl.inner(ufl.grad(y), ufl.grad(v)) + 5 * y.dx(0) * v) * dx
    plant = Plant(a, zero * v * dx, bcs, y * v * dx, x[1] * v * dx, x[1] ** 2 / 2 * dx)
    offsets = [x - fem.Constant(space.mesh, centre) for centre in problems.actuators.CENTRES]
    loads = np.array([assembled(16 * ufl.exp(-50 * r**2) * v * dx) for r in offsets]).T
    cost, (values,) = optimum(plant, [Unknowns(loads, np.ones(6), lower=0, upper=2, budget=6)], 1e-3)
    solution = problems.actuators.problem(n=16).solve({"wind": 5, "budget": 6})
    assert solution.cost == pytest.approx(cost, rel=1e-9)
    assert solution.control.values == pytest.approx(values, abs=1e-4)


@slow
def test_sparse_control_against_an_optimizer():
    space, bcs, y, v, x = plain(dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 8, 8))
    dx, zero = ufl.dx(degree=16), fem.Constant(space.mesh, 0.0)
    z = ufl.sin(2 * ufl.pi * x[0]) * ufl.sin(2 * ufl.pi * x[1]) * ufl.exp(2 * x[0]) / 4
    a = (0.7 * y.dx(0) * v.dx(0) + y.dx(1) * v.dx(1)) * dx
    plant = Plant(a, zero * v * dx, bcs, y * v * dx, z * v * dx, z**2 / 2 * dx)
    control = at_points(space, 2, np.arange(128, dtype=np.int32), 24, lower=-12, upper=12, sparsity=3e-3)
    solution = problems.sparse_control.problem(n=8).solve({"conductivity": 0.7, "price": 3e-3})
    assert solution.cost == pytest.approx(optimum(plant, [control], 1e-3)[0], rel=1e-5)


def test_nine_blocks_against_an_optimizer():
    space, bcs, y, v, x = plain(dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 6, 6))
    mu = problems.nine_blocks.TEST[0]
    k = fem.Function(fem.functionspace(space.mesh, ("DG", 0)))
    k.interpolate(lambda x: mu.reshape(3, 3)[(3 * x[1]).astype(int), (3 * x[0]).astype(int)])
    dx, z = ufl.dx(degree=16), ufl.sin(2 * ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])
    plant = Plant(
        k * ufl.dot(ufl.grad(y), ufl.grad(v)) * dx, v * dx, bcs, y * v * dx, z * v * dx, z**2 / 2 * dx
    )
    control = at_points(space, 2, np.arange(72, dtype=np.int32), 24, lower=-1, upper=3)
    blocks = problems.nine_blocks.problem(n=6)
    assert blocks.solve(mu).cost == pytest.approx(optimum(plant, [control], 1e-2)[0], rel=1e-5)
    np.testing.assert_allclose(problems.nine_blocks.TRAINING, blocks.parameters.random(300))


@slow
@pytest.mark.parametrize(
    "name", ["nine_blocks", "moving_source", "lognormal", "supg", "bracket", "two_species"]
)
def test_a_long_build_as_an_mpirun_driver(name, mpirun, tmp_path):
    """The driver gets a coarser mesh, whose solves the ranks still share."""
    source = Path(getattr(problems, name).__file__).read_text()
    assert source.count("greedy(problem()") == 1
    shared = "import rbocp.full.solving\nrbocp.full.solving.DISTRIBUTE_FROM = 0\n"
    driver = tmp_path / f"{name}.py"
    n = 1 if name == "bracket" else 12
    driver.write_text(shared + source.replace("greedy(problem()", f"greedy(problem(n={n})"))
    assert mpirun(2, driver, timeout=400).stdout.count("stopped on tolerance") == 1


def test_moving_source_against_an_optimizer():
    space, bcs, y, v, x = plain(dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 6, 6))
    dx, zero = ufl.dx, fem.Constant(space.mesh, 0.0)
    source = 100 * ufl.exp(-((x[0] - 0.3) ** 2 + (x[1] - 0.6) ** 2) / 0.045)
    a = ufl.dot(ufl.grad(y), ufl.grad(v)) * dx
    plant = Plant(a, source * v * dx, bcs, y * v * dx, zero * v * dx, zero * dx)
    control = at_points(space, 2, np.arange(72, dtype=np.int32), 24, lower=-1.2, upper=0)
    solution = problems.moving_source.problem(n=6).solve({"c1": 0.3, "c2": 0.6})
    assert solution.cost == pytest.approx(optimum(plant, [control], 1e-2)[0], rel=1e-5)


@slow
def test_lognormal_against_an_optimizer():
    space, bcs, y, v, x = plain(dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 6, 6))
    mu = problems.lognormal.TRAINING[4]
    logarithm = sum(
        xi / 2 * np.exp(-(i * i + j * j) / 3) * ufl.cos(i * ufl.pi * x[0]) * ufl.cos(j * ufl.pi * x[1])
        for xi, (i, j) in zip(mu, problems.lognormal.WAVES, strict=True)
    )
    a = ufl.exp(logarithm) * ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx(degree=2)
    dx, z = ufl.dx(degree=16), ufl.sin(2 * ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])
    plant = Plant(a, v * dx, bcs, y * v * dx, z * v * dx, z**2 / 2 * dx)
    control = at_points(space, 2, np.arange(72, dtype=np.int32), 24, lower=-1, upper=1)
    cost = optimum(plant, [control], 1e-2)[0]
    assert problems.lognormal.problem(n=6).solve(mu).cost == pytest.approx(cost, rel=1e-5)


@slow
@pytest.mark.parametrize("diffusion", [1e-6, 0.1])
def test_supg_against_an_optimizer(diffusion):
    """The optimizer's control is tested with v + τ b·∇v at each point, and ours with its projection."""
    space, bcs, y, v, x = plain(dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 6, 6))
    dx, h, b = ufl.dx(degree=2), 2**0.5 / 6, ufl.as_vector([1 + x[1], 0.5])
    speed = ufl.sqrt(b**2)
    tau = h / (2 * speed) / ufl.tanh(speed * h / (2 * diffusion)) - diffusion / speed**2
    tested = v + tau * ufl.dot(b, ufl.grad(v))
    a = diffusion * ufl.dot(ufl.grad(y), ufl.grad(v)) + ufl.Dx(y, ufl.i) * b[ufl.i] * tested
    zero = fem.Constant(space.mesh, 0.0)
    plant = Plant(a * dx, zero * v * dx, bcs, y * v * dx, v / 2 * dx, (zero + 1 / 8) * dx)
    points, weights = basix.make_quadrature(basix.CellType.triangle, 24)
    values = fem.Expression(tested, points).eval(space.mesh, np.arange(72, dtype=np.int32))
    loads = np.zeros((49, 72, len(points)))
    for cell, dofs in enumerate(space.dofmap.list):
        loads[dofs, cell] = values[cell].T
    weights = np.tile(weights / 36, 72)
    cost = optimum(plant, [Unknowns(loads.reshape(49, -1) * weights, weights, lower=0, upper=2)], 1e-2)[0]
    assert problems.supg.problem(n=6).solve(diffusion).cost == pytest.approx(cost, rel=1e-5)


@slow
@pytest.mark.parametrize(
    ("name", "sizes", "mu"), [("bracket", (1, 2), [70, 0.33]), ("two_species", (8, 16), [2, 0.1])]
)
def test_a_vector_problem_tends_to_the_plain_solve_that_clips_at_each_point(name, sizes, mu):
    """Only the projection of the adjoint differs, and the cost is stationary, so it differs far less."""
    gaps = [
        abs(getattr(problems, name).problem(n=n).solve(mu).cost / VectorBaseline(name, n)(mu) - 1)
        for n in sizes
    ]
    assert gaps[1] < min(gaps[0] / 4, 1e-4)


@slow
@pytest.mark.parametrize("name", ["bracket", "two_species"])
def test_a_vector_problem_reaches_its_tolerance(name):
    training = getattr(problems, name).TRAINING
    model = rbocp.greedy(problem(name), training, tol=1e-4)
    assert model.stop_reason == "tolerance"
    for mu in training[3::11]:
        full = problem(name).solve(mu).control
        assert full.distance(model.solve(mu).control) <= 1e-4 * full.norm()
        assert 0.05 < full.active_set.fraction < 0.95


@slow
def test_the_sparse_control_is_neither_dense_nor_zero():
    for mu in problem("sparse_control").parameters.grid(3):
        assert 0.1 < problem("sparse_control").solve(mu).control.active_set.zero < 0.9


@slow
def test_heat_sink_against_an_optimizer():
    pytest.importorskip("gmsh")
    data = dolfinx.io.gmsh.read_from_msh(str(problems.heat_sink.MESH), MPI.COMM_SELF)
    space, _, y, v, _ = plain(data.mesh)
    dx = ufl.Measure("dx", data.mesh, subdomain_data=data.cell_tags)
    ds = ufl.Measure("ds", data.mesh, subdomain_data=data.facet_tags)
    flux = ufl.inner(ufl.grad(y), ufl.grad(v))
    a = flux * dx(1) + 1.5 * flux * dx(2) + y * v * ds(4)
    plant = Plant(a, 10 * v * ds(3), [], y * v * ds(3), 0.7 * v * ds(3), 0.7**2 / 2 * ds(3))
    control = at_points(space, 2, data.facet_tags.find(4), 4, lower=-0.6, upper=0)
    solution = problem("heat_sink").solve({"conductivity": 1.5, "biot": 1, "power": 10})
    assert solution.cost == pytest.approx(optimum(plant, [control], 3e-2)[0], rel=1e-6)
    assert 0.1 < solution.control.active_set.fraction < 0.9


def write_block(path):
    gmsh = pytest.importorskip("gmsh")
    gmsh.initialize(interruptible=False, readConfigFiles=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.06)
        halves = [gmsh.model.occ.addRectangle(start, 0, 0, 0.5, 1) for start in (0, 0.5)]
        gmsh.model.occ.removeAllDuplicates()
        gmsh.model.occ.synchronize()
        for tag, name in zip(halves, ("left", "right"), strict=True):
            gmsh.model.addPhysicalGroup(2, [tag], name=name)
        gmsh.model.mesh.generate(2)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()


def test_a_first_program_on_a_gmsh_mesh(tmp_path):
    write_block(tmp_path / "block.msh")
    block = rbocp.read_mesh(tmp_path / "block.msh")
    y, v = ufl.TrialFunction(block.space), ufl.TestFunction(block.space)
    x = ufl.SpatialCoordinate(block.mesh)
    k = rbocp.Parameter(block.mesh, "conductivity", 0.5, 3.0, scale="log")
    flux = ufl.dot(ufl.grad(y), ufl.grad(v))
    problem = rbocp.Problem(
        parameters=[k],
        a=k * flux * block.dx("left") + flux * block.dx("right"),
        bcs=[block.dirichlet(0.0)],
        control=rbocp.Control(block.dx(), lower=2 + 2 * (x[0] - 0.5)),
        observation=rbocp.Observation(1.0, block.dx()),
        alpha=1e-2,
    )
    model = rbocp.greedy(problem, problem.parameters.grid(100), tol=1e-6)
    model.save(tmp_path / "block.npz")

    solution = model.solve({"conductivity": 1.7})
    assert model.stop_reason == "tolerance" and model.certify(solution).relative_control < 1e-4
    assert solution.control.distance(problem.solve(1.7).control) < 1e-6 * solution.control.norm()
    # An independent solver's cost on 92 × 92 boxes.
    assert rbocp.load(tmp_path / "block.npz").solve(1.0).cost == pytest.approx(0.435672056371, rel=2e-3)
