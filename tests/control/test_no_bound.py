"""Whatever stands for "no bound" on a part of the domain acts like a bound that is never reached."""

import sys

import numpy as np
import pytest
import ufl
from plates import Plate, assert_same_problem

import rbocp
from rbocp import Actuators, Control

plate = Plate()
dx, x, k, v = plate.dx, plate.x, plate.k, plate.v
NEVER_REACHED = 1e4


def steps(none):
    return plate.function(lambda x: np.select([x[0] < 0.25, x[0] < 0.5], [2.0, 1.0], none))


CONTROLS = {
    "two levels": lambda none: Control(dx(), upper=steps(none)),
    "lower": lambda none: Control(dx(), lower=-steps(none), gain=-1),
    "both sides": lambda none: Control(dx(), lower=plate.halves(-none, 3.0), upper=plate.halves(1.0, none)),
    "conditional": lambda none: Control(dx(), upper=ufl.conditional(x[0] < 0.5, k, plate.number(none))),
    "times a parameter": lambda none: Control(dx(), upper=k * steps(none) + x[1], sparsity=1e-3),
    "chosen by a parameter": lambda none: Control(dx(), upper=ufl.conditional(k > 2, steps(none), 1.5)),
    "everywhere": lambda none: Control(dx(), lower=2, upper=none, radius=plate.number(none)),
    "actuators": lambda none: Actuators([v * dx("left"), v * dx()], upper=[0.1, plate.number(none)]),
}


@pytest.mark.parametrize("none", [1e20, sys.float_info.max, np.inf])
@pytest.mark.parametrize("name", CONTROLS)
def test_stand_ins(name, none):
    problem, reference = (plate.problem(control=CONTROLS[name](value)) for value in (none, NEVER_REACHED))
    assert_same_problem(problem, reference)


def test_a_jump_beside_no_bound_stays_sharp_in_a_saved_model(tmp_path):
    problem = plate.problem(
        control=Control(dx(), upper=ufl.conditional(x[0] < 0.5, steps(7), np.inf)), alpha=1e-3
    )
    rbocp.greedy(problem, problem.parameters.grid(4)).save(tmp_path / "model.npz")
    control = rbocp.load(tmp_path / "model.npz").solve(0.5).control
    assert control([[0.24, 0.5], [0.26, 0.5], [0.49, 0.5]]) == pytest.approx([2, 1, 1], abs=1e-13)
    assert control([[0.6, 0.5]]) > 7


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("none", [1e20, np.inf])
def test_a_continuous_bound_ends_at_its_last_finite_vertex(none, sign):
    """A P1 bound is infinite on every cell with an infinite vertex."""
    nodal = plate.function(lambda x: sign * np.where(x[0] < 0.51, 1.0, none), ("Lagrange", 1))
    side = "upper" if sign > 0 else "lower"
    problem = plate.problem(control=Control(dx(), gain=sign, **{side: nodal}))
    reference = plate.problem(control=Control(dx(), upper=plate.halves(1.0, NEVER_REACHED)))
    assert_same_problem(problem, reference)
    points = np.column_stack([np.full(50, 0.5), np.linspace(0, 1, 50)])
    assert (sign * problem.solve(1.7).control(points)).min() >= 0


def test_the_costs_are_those_of_an_independent_calculation():
    a = k * plate.flux * dx() + plate.y * v * plate.ds()
    problem = plate.problem(a=a, bcs=[], control=Control(dx(), upper=plate.halves(1.0, np.inf)))
    model = rbocp.greedy(problem, problem.parameters.grid(8))
    assert model.solve(1.7).cost == pytest.approx(0.0848306496, abs=1e-10)


@pytest.mark.parametrize(
    ("control", "message"),
    [
        (lambda: Control(dx(), upper=plate.halves(1.0, -np.inf)), "upper bound .* is -inf in places"),
        (lambda: Control(dx(), lower=(k - 1) * plate.halves(0.0, -np.inf)), "lower bound .* is inf"),
        (lambda: Actuators([v * dx()], lower=plate.number(np.inf)), "lower bound .* is inf"),
        (lambda: Control(dx(), lower=2, upper=plate.halves(1.0, 1e20)), "lower bound 2 .* above"),
        (lambda: Control(dx(), gain=plate.halves(1.0, np.inf)), "gain .* NaN or infinite"),
    ],
)
def test_what_admits_no_control_is_refused(control, message):
    with pytest.raises(rbocp.RbocpError, match=message):
        plate.problem(control=control())


def test_a_small_term_of_a_gain_beside_a_large_one_counts():
    """The gain is s·g + 1, with s near 1e13 and g of 1e-13 and 2e-13 on two thirds of the domain."""
    s = rbocp.Parameter(plate.mesh, "k", 1e13, 2e13)
    g = plate.function(lambda x: np.select([x[0] < 0.25, x[0] < 0.75], [1e-13, 2e-13], 1.0))
    weight = plate.function(lambda x: np.where(x[0] < 0.75, 1.0, 1e-30))

    def problem(gain):
        return plate.problem(
            parameters=[s], a=plate.flux * dx(), control=Control(dx(), gain=gain, weight=weight)
        )

    assert problem(s * g + 1).solve(1e13).cost == pytest.approx(
        problem(1e13 * g + 1).solve(1e13).cost, rel=1e-12
    )
