import numpy as np
import pytest
import scipy.sparse
from petsc4py import PETSc

from rbocp.full.solvers import MUMPS_ROOM, PetscSolver


@pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("mumps"), reason="needs MUMPS")
def test_mumps_gets_more_room_when_it_outgrows_its_estimate():
    """The analysis sees a definite matrix. The next needs so much pivoting that its factors do not fit."""
    line = scipy.sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(100, 100))
    neighbours = scipy.sparse.kronsum(line, line)
    rng = np.random.default_rng(0)
    rhs = rng.standard_normal(100**2)
    weights = scipy.sparse.diags_array(rng.uniform(1, 2, len(rhs)))
    easy, hard = (
        scipy.sparse.csr_array(weights @ neighbours + diagonal * scipy.sparse.eye_array(len(rhs)))
        for diagonal in (9, 1e-3)
    )
    solver, rooms = PetscSolver(easy, False, 3), []
    for matrix in (easy, hard, easy):
        solver.update(matrix)
        np.testing.assert_allclose(matrix @ solver.solve(rhs), rhs, atol=1e-7)
        rooms.append(solver.ksp.getPC().getFactorMatrix().getMumpsIcntl(MUMPS_ROOM))
    assert rooms[0] < rooms[1] == rooms[2]


@pytest.mark.parametrize("options", [{}, {"ksp_diagonal_scale": None}, {"pc_type": "jacobi"}])
def test_repeated_and_transposed_solves(options):
    rng, database = np.random.default_rng(1), PETSc.Options("rbocp_")
    matrix = scipy.sparse.diags_array([-1.0, rng.uniform(4, 9, 20), -2.0], offsets=[-1, 0, 1], shape=(20, 20))
    matrix = scipy.sparse.csr_array(matrix)
    for name, value in options.items():
        database[name] = value
    try:
        solver = PetscSolver(matrix, False, 1)
        for rhs in rng.standard_normal((3, 20)):
            np.testing.assert_allclose(matrix @ solver.solve(rhs), rhs, atol=1e-11)
            if "ksp_diagonal_scale" not in options:  # PETSc does not scale transposed solves.
                np.testing.assert_allclose(matrix.T @ solver.solve(rhs, True), rhs, atol=1e-11)
    finally:
        for name in options:
            del database[name]
