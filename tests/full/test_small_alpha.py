import gc

import pytest
from places import SUPPORT
from plates import Plate
from small_alpha import MU, assert_same_solution, check, solve_with_gamg, variants

import rbocp
from rbocp.full import block_multigrid
from rbocp.problems import bracket

plate = Plate(24)


@pytest.mark.parametrize("name", variants(plate))
def test_multigrid_finds_the_direct_solution_with_little_work(name):
    check(plate, name)


def test_the_work_hardly_grows_with_the_mesh():
    coarse, fine = (
        solve_with_gamg(each.problem(alpha=1e-8, **variants(each)["bound"]))[2]
        for each in (Plate(32), Plate(96))
    )
    assert fine <= 2 * coarse


def test_a_moderate_alpha_and_actuators_stay_on_the_subspace():
    heaters = rbocp.Actuators([plate.v * plate.dx(half) for half in ("left", "right")])
    for problem in (plate.problem(), plate.problem(control=heaters, alpha=1e-8)):
        assert solve_with_gamg(problem)[2] == 0


def test_the_subspace_takes_over_where_multigrid_fails(monkeypatch):
    monkeypatch.setattr(block_multigrid, "MAX_ITERATIONS", 1)
    parts = variants(plate)["bound"] | {"alpha": 1e-6}
    found, solves, _ = solve_with_gamg(plate.problem(**parts))
    assert solves > 40
    assert_same_solution(found, plate.problem(**parts).solve(MU))


def test_the_limit_on_steps_holds_over_all_stages():
    with pytest.raises(rbocp.ConvergenceError, match="in 8 iteration"):
        solve_with_gamg(plate.problem(alpha=1e-8, **variants(plate)["bound"]), max_iterations=8)


def test_no_cycle_keeps_the_multigrid_alive():
    gc.collect()
    gc.disable()
    try:
        assert solve_with_gamg(plate.problem(alpha=1e-8, **variants(plate)["bound"]))[2]
        assert not any(type(item) is block_multigrid.BlockMultigrid for item in gc.get_objects())
    finally:
        gc.enable()


@pytest.mark.slow
def test_an_elastic_body_at_one_parameter_after_another(petsc_options):
    points = [[70, 0.33], [100, 0.3]]
    direct = bracket.problem(n=3, degree=1, alpha=1e-8)
    references = [direct.solve(mu) for mu in points]
    petsc_options(rbocp_pc_type="gamg")
    iterative = bracket.problem(n=3, degree=1, alpha=1e-8)
    for mu, reference in zip(points, references, strict=True):
        assert_same_solution(iterative.solve(mu), reference)


@pytest.mark.slow
def test_two_ranks(mpirun):
    mpirun(2, SUPPORT / "small_alpha.py")
