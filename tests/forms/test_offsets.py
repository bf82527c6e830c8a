"""Offsets in the state, penalties, and forms that are nearly singular."""

import shutil

import numpy as np
import pytest
import ufl
from dolfinx.fem.petsc import LinearProblem
from places import DATA
from plates import Plate, assert_same_problem

import rbocp
from rbocp import Control, Observation

plate = Plate()
dx, ds, number = plate.dx, plate.ds, plate.number
y, v, x, k = plate.y, plate.v, plate.x, plate.k
diffusion = k * plate.flux * dx()


def with_wall(offset, rise):
    return plate.problem(
        bcs=[plate.dirichlet(offset)],
        control=Control(dx(), lower=0),
        observation=Observation(offset + rise, dx()),
        alpha=1e-3,
    )


@pytest.mark.parametrize("offset", [293.0, 101325.0])
@pytest.mark.parametrize("rise", [1.0, 2.0**-7])
def test_an_offset_that_is_exact_in_binary_changes_nothing(offset, rise):
    assert_same_problem(with_wall(offset, rise), with_wall(0.0, rise), rel=1e-13)


@pytest.mark.parametrize(("low", "high"), [(1e5, 1e5 + 1), (0, 1e5 + 1)])
@pytest.mark.parametrize("wall", ["dirichlet", "robin", "penalty"])
def test_an_offset_that_is_a_parameter(wall, low, high):
    """With a narrow range the target is fixed, and with a wide one it follows the parameter."""
    level = rbocp.Parameter(plate.mesh, "level", low, high)
    biot = number(1e20 if wall == "penalty" else 2) * k

    def problem(ambient, target):
        parts = {"parameters": [k, level], "observation": Observation(target, dx())}
        if wall == "dirichlet":
            return plate.problem(bcs=[plate.dirichlet(ambient)], **parts)
        return plate.problem(a=diffusion + biot * y * v * ds(), f=biot * ambient * v * ds(), bcs=[], **parts)

    shifted = problem(level, 1e5 + 2 if low else level + 1.75)
    assert_same_problem(shifted, problem(number(0), 1.75), mu=[1.7, 1e5 + 0.25], rel=1e-9)


@pytest.mark.parametrize("offset", [293.15, 1e5])
@pytest.mark.parametrize("held", [False, True])
def test_an_ambient_value_beside_a_source_that_the_control_makes_up_for(offset, held):
    def problem(ambient):
        return plate.problem(
            a=diffusion + number(1e-3) * y * v * ds(),
            f=number(1e-3) * number(ambient) * v * ds() - v * dx(),
            bcs=[plate.dirichlet(number(ambient) + x[1], "west")] if held else [],
            control=Control(dx(), lower=0),
            observation=Observation(number(ambient) + x[0], dx()),
        )

    assert_same_problem(problem(offset), problem(0), rel=1e-12 + 1e-14 * offset)


@pytest.mark.parametrize("power", [2, 6])
def test_a_power_of_a_difference_of_temperatures(power):
    def cost(level):
        field = plate.function(lambda x: level + x[0], ("Lagrange", 1))
        difference = field - (level - 1 + k)
        return plate.problem(f=(difference**power + difference * difference) * v * dx()).solve(1.5).cost

    assert cost(300) == pytest.approx(cost(0), rel=1e-12)


def test_an_offset_that_varies_in_space():
    """A hydrostatic pressure, on the walls and in the target."""

    def problem(slope):
        pressure = number(slope) * x[1]
        return plate.problem(bcs=[plate.dirichlet(pressure)], observation=Observation(pressure + 1, dx()))

    assert_same_problem(problem(1e5), problem(0), rel=1e-9)


def test_a_small_source_beside_a_large_lifting_is_kept():
    def problem(offset):
        return plate.problem(
            f=k * number(1e-9) * v * dx(),
            bcs=[plate.dirichlet(offset)],
            control=Control(dx()),
            observation=Observation(offset, dx()),
        )

    assert problem(1e5).solve(1.7).cost == pytest.approx(problem(0.0).solve(1.7).cost, rel=1e-12, abs=0)
    assert problem(1e5).solve(1.7).cost > 0


@pytest.mark.parametrize("value", [0.0, 1.5])
@pytest.mark.parametrize("penalty", [1e20, 1e30])
def test_a_penalty_is_the_dirichlet_condition_also_beside_convection(value, penalty):
    a = diffusion + 5 * y.dx(0) * v * dx()
    data = number(value) * (1 + x[1])
    parts = {"control": Control(dx(), lower=-2, upper=4), "observation": Observation(1 + x[0], dx())}
    penalized = plate.problem(
        a=a + number(penalty) * y * v * ds("west"),
        f=number(penalty) * data * v * ds("west") + v * dx(),
        bcs=[plate.dirichlet(1.0, "east")],
        **parts,
    )
    bcs = [plate.dirichlet(1.0, "east"), plate.dirichlet(data, "west")]
    assert_same_problem(penalized, plate.problem(a=a, f=v * dx(), bcs=bcs, **parts), tol=1e-8)


@pytest.mark.parametrize(
    "term",
    [
        lambda c: (c * y + y) * v,
        lambda c: ufl.div(ufl.as_vector([c * x[0], x[1]]) * y) * v,
        lambda c: ufl.conditional(ufl.gt(c, 1), y, 2 * y) * v,
        lambda c: (300 + c + x[0]) * (plate.flux + c * y * v),
    ],
)
def test_every_reaction_acts_on_the_lifting(term):
    plain = LinearProblem(
        (plate.flux + term(number(1.7))) * dx(),
        number(0) * v * dx(),
        bcs=[plate.dirichlet(1.0)],
        petsc_options_prefix="plain_",
        petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
    ).solve()
    a = (plate.flux + term(k)) * dx()
    problem = plate.problem(a=a, bcs=[plate.dirichlet(1.0)], control=Control(dx(), lower=0, upper=0))
    assert problem.function(problem.solve(1.7).state).x.array == pytest.approx(plain.x.array, rel=1e-12)


def test_a_penalty_beside_many_sources():
    """They are too many for the lifting to take in."""
    f = sum(ufl.sin(index * k) * v * dx() for index in range(1, 34))
    penalized = plate.problem(a=diffusion + number(1e20) * y * v * ds(), f=f, bcs=[])
    assert penalized.solve(1.7).cost == pytest.approx(plate.problem(f=f).solve(1.7).cost, rel=1e-12)


def test_a_penalty_with_multigrid(petsc_options):
    cube = Plate(12, 3)
    a = (cube.k * cube.flux + 3 * cube.y.dx(0) * cube.v) * cube.dx()
    parts = {"observation": Observation(2, cube.dx())}
    reference = cube.problem(a=a, bcs=[cube.dirichlet(1.0)], **parts)
    reference.solve(1.7)  # It keeps its direct solver.
    petsc_options(rbocp_pc_type="gamg")
    wall = 1e20 * cube.v * cube.ds()
    penalized = cube.problem(a=a + 1e20 * cube.y * cube.v * cube.ds(), f=wall, bcs=[], **parts)
    assert_same_problem(penalized, reference, tol=1e-5)


@pytest.mark.parametrize("change", ["a", "f", "f beside an offset"])
def test_a_penalty_or_an_offset_hides_no_change_of_the_problem(change):
    def problem(factor):
        if change == "f beside an offset":
            return plate.problem(f=number(1e-3 * factor) * v * dx(), bcs=[plate.dirichlet(1e5)])
        penalty = number(1e20)
        a = (number(factor if change == "a" else 1) * plate.flux) * dx() + penalty * y * v * ds()
        return plate.problem(a=a, f=penalty * v * ds() + number(factor) * v * dx(), bcs=[])

    model = rbocp.greedy(problem(1), [1], tol=1e-3)
    assert not rbocp.validate(problem(1), model, [1]).violations.any()
    with pytest.raises(rbocp.RbocpError, match=f"a change in the form {change[0]}"):
        rbocp.validate(problem(1.05), model, [1])


@pytest.mark.parametrize("limits", [{}, {"lower": -1, "upper": 1}])
@pytest.mark.parametrize("leak", [1e-7, 1e-8])
def test_a_nearly_singular_form_gives_a_model(leak, limits):
    """The cost has a limit as the leak closes."""

    def problem(leak):
        return plate.problem(
            a=diffusion + number(leak) * y * v * dx(),
            bcs=[],
            control=Control(dx(), **limits),
            observation=Observation(1 + x[0], dx()),
            alpha=1e-3,
        )

    leaky = problem(leak)
    model = rbocp.greedy(leaky, leaky.parameters.grid(5), tol=1e-4)
    solution = model.solve(1.7)
    assert solution.cost == pytest.approx(problem(1e-5).solve(1.7).cost, rel=1e-4)
    assert leaky.solve(1.7).cost in model.certify(solution, "tight").cost


@pytest.mark.parametrize("options", ["lu", "gamg"])
def test_small_coefficients_beside_ordinary_ones(options, petsc_options):
    """Only the left half is controlled and observed, and its wall makes the right half immaterial."""

    def problem(left):
        return plate.problem(
            a=k * plate.halves(left, 1.0) * plate.flux * dx(),
            bcs=[plate.dirichlet(0.0, "west", "middle")],
            control=Control(dx("left"), gain=left, upper=4),
            observation=Observation(1.0, dx("left")),
        )

    reference = problem(1.0)
    reference.solve(1.7)
    petsc_options(rbocp_pc_type=options)
    assert_same_problem(problem(1e-18), reference)


def test_a_tiny_alpha_in_other_units():
    """Here the full solve needs its block system."""

    def cost(unit):
        problem = Plate(16)
        a = problem.k * problem.number(unit) * problem.flux * problem.dx()
        control = Control(problem.dx(), lower=-100 * unit, upper=300 * unit)
        target = Observation(ufl.sin(9 * problem.x[0]), problem.dx())
        return problem.problem(a=a, control=control, observation=target, alpha=1e-8 / unit**2).solve(1).cost

    assert np.array([cost(1e-15), cost(1e10)]) == pytest.approx(cost(1.0), rel=1e-9)


def wall_as_in_its_file():
    level = rbocp.Parameter(plate.mesh, "T", 300, 301)
    return plate.problem(
        parameters=[k, level], bcs=[plate.dirichlet(level)], observation=Observation(302, dx())
    )


def robin_as_in_its_file():
    f = 293 * k * v * ds() + v * dx()
    return plate.problem(a=diffusion + k * y * v * ds(), f=f, bcs=[], observation=Observation(294, dx()))


@pytest.mark.parametrize(("name", "build"), [("wall", wall_as_in_its_file), ("robin", robin_as_in_its_file)])
def test_a_file_of_the_first_release_with_another_lifting_resumes(name, build, tmp_path, caplog):
    """rbocp 0.1 wrote these files, after two iterations on four random points."""
    path = shutil.copy(DATA / f"offset_{name}_v1.npz", tmp_path)
    problem = build()
    old = rbocp.load(path)
    assert ("built by rbocp 0.1" in caplog.text) == (name == "wall")
    full = problem.solve(problem.parameters.reference)
    assert old.certify(full).relative_control < 1e-9

    mended = rbocp.greedy(problem, problem.parameters.random(4), checkpoint=path)
    assert mended.stop_reason == "tolerance" and str(mended.history[0]) == str(old.history[0])
    caplog.clear()
    loaded = rbocp.load(path)
    assert full.cost in loaded.certify(loaded.solve(full.mu), "tight").cost and not caplog.records
