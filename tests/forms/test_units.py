"""Seeded problems give the same answer in any units, with any offset and any stand-in for "no bound"."""

import json

from mpi4py import MPI

import numpy as np
import pytest
from scaled_problems import KINDS, WALLS, Units, scaled_problem

import rbocp

EPSILON = np.finfo(float).eps
EXTREMES = {
    "smallest": Units(length=1e-6, equation=1e-15, state=1e-8, control=1e-12, no_bound=1e20),
    "largest": Units(length=1e3, equation=1e10, state=1e8, control=1e12, offset=1e5, no_bound=np.inf),
}


def case(seed):
    """The kind of control, the wall and the dimension. 54 seeds give every combination."""
    return KINDS[seed % 6], WALLS[(seed // 6 + seed) % 3], (2, 1, 3)[seed // 18 % 3]


def check(seed, units, comm=MPI.COMM_SELF):
    """Compare with the well-scaled problem in serial, where a Dirichlet condition replaces the penalty."""
    kind, wall, dimension = case(seed)
    plain = scaled_problem(seed, kind, wall.replace("penalty", "dirichlet"), dimension, comm=MPI.COMM_SELF)
    problem = scaled_problem(seed, kind, wall, dimension, units, comm)
    model = rbocp.greedy(problem, problem.parameters.grid(2), tol=1e-5)
    assert model.stop_reason == "tolerance", model.message
    # Data that hold the offset are rounded at its size, and the misfit is about a tenth.
    accuracy = 1e-10 + 30 * EPSILON * abs(units.offset)
    norm_unit = units.control_norm(dimension)
    for plain_mu in (plain.parameters.grid(2)[0], plain.parameters.random(1, seed)[0]):
        mu = plain_mu * [units.equation, 1]
        right = plain.solve(plain_mu)
        full = problem.solve(mu)
        assert full.cost / units.cost(dimension) == pytest.approx(right.cost, rel=accuracy, abs=0)
        assert full.control.norm() / norm_unit == pytest.approx(right.control.norm(), rel=accuracy, abs=0)
        inside = np.random.default_rng(seed).random((5, dimension))
        state = full.state(units.length * inside) / units.state - units.offset
        assert state == pytest.approx(right.state(inside), abs=accuracy)

        reduced = model.solve(mu)
        for bound in ("paper", "residual", "sketch", "tight"):
            certificate = model.certify(reduced, bound)
            assert right.cost * units.cost(dimension) in certificate.cost
            assert abs(reduced.control.norm() - right.control.norm() * norm_unit) <= certificate.control.upper
            assert full.control.distance(reduced.control) in certificate.control
    return full.cost


@pytest.mark.parametrize("seed", [s if s < 6 else pytest.param(s, marks=pytest.mark.slow) for s in range(54)])
def test_random_units(seed):
    check(seed, Units.random(seed))


@pytest.mark.parametrize("name", EXTREMES)
@pytest.mark.parametrize("seed", [3, *(pytest.param(s, marks=pytest.mark.slow) for s in (2, 22, 36, 37))])
def test_extreme_units(seed, name):
    check(seed, EXTREMES[name])


RANK_SEEDS = (0, 1, 2, 3)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_random_units_on_several_ranks(mpirun, ranks):
    costs = json.loads(mpirun(ranks, __file__).stdout)
    assert costs == pytest.approx([check(seed, Units.random(seed)) for seed in RANK_SEEDS], rel=1e-9, abs=0)


if __name__ == "__main__":
    from rbocp.full import solving

    solving.DISTRIBUTE_FROM = 0  # These meshes are so small that rank 0 would solve alone.
    results = [check(seed, Units.random(seed), MPI.COMM_WORLD) for seed in RANK_SEEDS]
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(results))
