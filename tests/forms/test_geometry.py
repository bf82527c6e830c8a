"""A problem under a geometry map against the same problem on a mesh whose vertices were really moved."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import create_unit_cube, create_unit_interval, create_unit_square

import rbocp

slow = pytest.mark.slow
MU = {"a": 1.6, "b": 0.4}


def halves(dim, comm=MPI.COMM_SELF):
    create = (create_unit_interval, create_unit_square, create_unit_cube)[dim - 1]
    domain = rbocp.Domain(
        create(comm, *[(8,), (4, 3), (2, 2, 2)][dim - 1]),
        cells={"left": lambda x: x[0] < 0.5, "right": lambda x: x[0] > 0.5},
        facets={"inlet": lambda x: x[0] == 0, "middle": lambda x: x[0] == 0.5},
    )
    a, b = rbocp.Parameter(domain.mesh, "a", 0.5, 2), rbocp.Parameter(domain.mesh, "b", -0.5, 0.5)
    return domain, ufl.SpatialCoordinate(domain.mesh), a, b


# Each gives the positions of the left and the right half; None stays. `m` is ufl or numpy.
def stretch(x, a, b, m):
    return None, [0.5 + a * (x[0] - 0.5), *(x[i] for i in range(1, len(x)))]


def shear(x, a, b, m):
    rest = [x[2] * a] if len(x) == 3 else []
    return [a * x[0], x[1], *rest], [x[0] + (a - 1) / 2, x[1] + b * (x[0] - 0.5), *rest]


def turn(x, a, b, m):
    turned = [a * (m.cos(b) * x[0] - m.sin(b) * x[1]) + b, a * (m.sin(b) * x[0] + m.cos(b) * x[1])]
    return turned, turned


def shrink(x, a, b, m):
    return ([1e-8 * a * x[0], 1e-8 * x[1]],) * 2


def mirror(x, a, b, m):
    return ([b - a * x[0], *(x[i] for i in range(1, len(x)))],) * 2


def basic(domain, x, a, b):
    """Robin terms, and controls and observations on cells and on moved facets."""
    y, v, dx, ds = ufl.TrialFunction(domain.space), ufl.TestFunction(domain.space), domain.dx, domain.ds
    return {
        "a": ufl.dot(ufl.grad(y), ufl.grad(v)) * dx() + a * y * v * ds(),
        "bcs": domain.dirichlet(b + x[0], "inlet"),
        "control": [rbocp.Control(dx(), upper=x[0]), rbocp.Control(ds(), lower=0.5)],
        "observation": [rbocp.Observation(1, dx("right")), rbocp.Observation(b, ds())],
    }


def rich(domain, x, a, b):
    """Normals, convection, Functions, data that depend on x, and an interface."""
    y, v, dx, ds = ufl.TrialFunction(domain.space), ufl.TestFunction(domain.space), domain.dx, domain.ds
    n, wind, last = ufl.FacetNormal(domain.mesh), ufl.as_vector([0.25] * len(x)), x[len(x) - 1]
    field, middle = fem.Function(domain.space), domain.dS("middle")
    field.x.array[:] = domain.before[:, 0] ** 2
    volume = ufl.dot(ufl.grad(y), ufl.grad(v)) + ufl.dot(wind, ufl.grad(y)) * v + (1 + x[0] ** 2) * y * v
    kink = ufl.avg(ufl.CellVolume(domain.mesh)) * ufl.jump(ufl.grad(y), n) * ufl.jump(ufl.grad(v), n)
    return {
        "a": volume * dx() + (1 + ufl.dot(wind, n)) * y * v * ds() + kink * middle,
        "f": ufl.dot(ufl.grad(field), n) * v * ds() + last * v * dx("right") + ufl.avg(last * v) * middle,
        "bcs": domain.dirichlet(a * last**2, "inlet"),
        "control": [
            rbocp.Control(ds(), gain=n[0], upper=1 + last, budget=-0.5),
            rbocp.Control(middle, weight=a, lower=-1),
            rbocp.Actuators([x[0] * v * dx("left")]),
        ],
        "observation": [
            rbocp.Observation(x[0], dx(), weight=a),
            rbocp.Observation(0, ds(), weight=n[0] ** 2),
        ],
    }


def small(domain, x, a, b):
    return basic(domain, x, a, b) | {"control": rbocp.Control(domain.ds(), lower=0.5)}


def penalized(domain, x, a, b):
    parts, y, v = basic(domain, x, a, b), ufl.TrialFunction(domain.space), ufl.TestFunction(domain.space)
    size = ufl.CellDiameter(domain.mesh) + ufl.Circumradius(domain.mesh)
    return parts | {"a": parts["a"] + y * v / size * domain.ds()}


def build(dim, motion, physics, moved=False, comm=MPI.COMM_SELF):
    domain, x, a, b = halves(dim, comm)
    domain.before, maps = domain.space.tabulate_dof_coordinates(), []
    if moved:
        points = domain.mesh.geometry.x[:, :dim].T
        left, right = motion(points, *MU.values(), np)
        points[:] = np.where(points[0] < 0.5, left or points, right)
    else:
        pairs = zip(("left", "right"), motion(x, a, b, ufl), strict=True)
        maps = [rbocp.AffineMap(domain.dx(name), position) for name, position in pairs if position]
    return rbocp.Problem(parameters=[a, b], alpha=0.05, geometry=maps, **physics(domain, x, a, b))


@pytest.mark.parametrize(
    ("dim", "motion", "physics"),
    [
        (2, shear, basic),
        pytest.param(1, stretch, basic, marks=slow),
        pytest.param(2, shrink, small, marks=slow),
        pytest.param(1, mirror, rich, marks=slow),
        pytest.param(2, stretch, rich, marks=slow),
        pytest.param(2, shear, rich, marks=slow),
        pytest.param(2, turn, rich, marks=slow),
        pytest.param(2, turn, penalized, marks=slow),
        pytest.param(2, mirror, basic, marks=slow),
        pytest.param(3, shear, basic, marks=slow),
        pytest.param(3, stretch, rich, marks=slow),
    ],
)
def test_against_a_moved_mesh(dim, motion, physics):
    mapped, moved = (build(dim, motion, physics, moved).solve(MU) for moved in (False, True))
    assert mapped.cost == pytest.approx(moved.cost, rel=1e-10, abs=0)
    assert [u.norm() for u in mapped.control] == pytest.approx([u.norm() for u in moved.control], rel=1e-9)
    centres = moved.state.points[moved.state.cells].mean(axis=1)
    assert mapped.state(centres) == pytest.approx(moved.state(centres), abs=1e-10)
    assert mapped.control[0].active_set.measure == pytest.approx(moved.control[0].active_set.measure)


@slow
def test_an_interface_between_maps_on_three_ranks(mpirun):
    script = """if True:
        from test_geometry import *
        comm = MPI.COMM_WORLD
        costs = comm.gather(build(2, shear, rich, comm=comm).solve(MU).cost)
        if comm.rank == 0:
            print(*costs)
    """
    costs = [float(word) for word in mpirun(3, "-c", script, cwd=Path(__file__).parent).stdout.split()]
    assert costs == pytest.approx([build(2, shear, rich, moved=True).solve(MU).cost] * 3, rel=1e-10)


@pytest.mark.parametrize(
    ("maps", "message"),
    [
        (lambda x, a, b: {"left": [a * x[0], x[1]]}, "tears the mesh at a="),
        (lambda x, a, b: {"left": x, "right": [x[0], x[1] + b]}, "map 1 tears"),
        (lambda x, a, b: {"right": [0.5 + (a - 1) * (x[0] - 0.5), x[1]]}, "folds or flattens"),
        (lambda x, a, b: {"right": [1 - x[0], x[1]]}, "folds"),
        (lambda x, a, b: {"left": x, "right": [1 - x[0], x[1]]}, "map 1 folds"),
        (lambda x, a, b: {"right": [0.5, x[1]]}, "flattens"),
        (lambda x, a, b: {"right": [x[0], x[0] * x[1]]}, "must be affine"),
        (lambda x, a, b: {"right": [x[0] + ufl.conditional(x[0] > 0.7, a, 0), x[1]]}, "must be affine"),
        (lambda x, a, b: {"right": [x[0]]}, "2 coordinate"),
        (lambda x, a, b: {"right": ["x", x[1]]}, "must be a real number"),
        (lambda x, a, b: {"left": x, "": x}, "an earlier map"),
        (lambda x, a, b: {"": [a * x[0], x[1]]}, "Circumradius is not known"),
    ],
)
def test_bad_maps_are_refused(maps, message):
    domain, x, a, b = halves(2)
    geometry = [rbocp.AffineMap(domain.dx(*name.split()), to) for name, to in maps(x, a, b).items()]
    with pytest.raises(rbocp.RbocpError, match=message):
        rbocp.Problem(parameters=[a, b], alpha=1, geometry=geometry, **penalized(domain, x, a, b))


def test_a_fold_outside_the_box_is_refused():
    with pytest.raises(rbocp.RbocpError, match="folds"):
        build(2, shear, basic).solve({"a": -1, "b": 0}, extrapolate=True)
