"""What PETSc, its packages and BLAS do, and what the user has told them, must not change an answer."""

from unittest import mock

import numpy as np
import pytest
import scipy.sparse
import threadpoolctl
from petsc4py import PETSc
from plates import Plate

import rbocp
from rbocp.control.law import Law
from rbocp.full import eigenvalues, solvers


def windy(speed):
    plate = Plate()
    a = (plate.k * plate.flux + plate.number(speed) * plate.y.dx(0) * plate.v) * plate.dx()
    return plate.problem(a=a, control=rbocp.Control(plate.dx(), lower=0), alpha=1e-3)


@pytest.mark.parametrize("package", ["superlu_dist", "mumps"])
def test_every_package_solves_the_adjoint_equation(package, petsc_options):
    if not PETSc.Sys.hasExternalPackage(package):
        pytest.skip(f"needs {package}")
    right = [windy(20).solve(mu).cost for mu in (1, 2)]
    petsc_options(rbocp_pc_type="lu", rbocp_pc_factor_mat_solver_type=package)
    problem = windy(20)
    assert [problem.solve(mu).cost for mu in (1, 2)] == pytest.approx(right, rel=1e-12)


@pytest.mark.parametrize("speed", [20, 1e-3])
def test_a_solver_that_does_not_transpose_is_caught(speed):
    problem = windy(speed)
    solve = solvers.PetscSolver.solve
    with (
        mock.patch.object(solvers.PetscSolver, "solve", lambda self, rhs, transposed: solve(self, rhs)),
        pytest.raises(rbocp.ConvergenceError, match="misses its adjoint equation"),
    ):
        problem.solve(1)


def test_a_preconditioner_alone_is_caught_but_a_loose_tolerance_is_granted(petsc_options):
    rough, loose = windy(0), windy(0)
    right = windy(0).solve(1).cost
    petsc_options(rbocp_pc_type="jacobi", rbocp_ksp_rtol=1e-6)
    assert loose.solve(1).cost == pytest.approx(right, rel=1e-5)
    petsc_options(rbocp_ksp_type="preonly")
    with pytest.raises(rbocp.ConvergenceError, match="misses its state equation"):
        rough.solve(1)


@pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("mumps"), reason="needs MUMPS")
@pytest.mark.parametrize("prefix", ["", "rbocp_"])
@pytest.mark.parametrize(
    "options", [{"cntl_3": 0.9}, {"cntl_4": 10.0, "icntl_24": 0}, {"icntl_35": 2, "cntl_7": 0.3}]
)
def test_the_users_mumps_options_do_not_reach_the_inertia(prefix, options, petsc_options):
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(150, 150))
    laplacian = scipy.sparse.kronsum(line, line)
    least = 8 * np.sin(np.pi / 302) ** 2
    assert laplacian.shape[0] >= eigenvalues.MUMPS_FROM
    petsc_options(**{f"{prefix}mat_mumps_{name}": value for name, value in options.items()})
    for share, is_definite in ((0.999, True), (1.001, False)):
        shifted = scipy.sparse.csr_array(laplacian - share * least * scipy.sparse.eye_array(150**2))
        assert eigenvalues.is_definite(shifted) == is_definite


def test_small_work_runs_on_one_thread_and_leaves_the_setting():
    def threads():
        return {
            entry["num_threads"] for entry in threadpoolctl.threadpool_info() if entry["user_api"] == "blas"
        }

    problem = Plate().problem()
    model = rbocp.greedy(problem, [1, 2], tol=1e-3)
    seen = set()
    respond = Law.respond

    def watched(*arguments):
        seen.update(seen or threads())
        return respond(*arguments)

    calls = [
        lambda: problem.solve(1),
        lambda: model.solve(1.5),
        lambda: model.certify(model.solve(1.5), "tight"),
        lambda: rbocp.greedy(problem, [1], tol=1e-3),
    ]
    with threadpoolctl.threadpool_limits(2, "blas"), mock.patch.object(Law, "respond", watched):
        chosen = threads()
        for call in calls:
            seen.clear()
            call()
            assert seen == {1} and threads() == chosen
        with pytest.raises(rbocp.RbocpError):
            model.solve(100)
        assert threads() == chosen and 2 in chosen
