"""Where the data of a problem with many parameters are checked."""

import itertools

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from random_problems import unit_domain

import rbocp
from rbocp.parameters.probing import corners

SIGNS = [1, -1, -1, 1, 1, 1, -1, 1, -1, -1, -1, 1]


@pytest.mark.parametrize("count", [0, 3, 6, 7, 12, 16, 25])
def test_any_three_parameters_take_all_their_ends(count):
    rows = corners(count)
    assert rows.shape[1] == count and 1 <= len(rows) <= 128
    for columns in itertools.combinations(range(count), 3):
        assert len(set(rows[:, columns] @ [1, 2, 4])) == 8


def problem(build):
    domain = unit_domain(MPI.COMM_WORLD, 1)
    y, v = ufl.TrialFunction(domain.space), ufl.TestFunction(domain.space)
    mu = [rbocp.Parameter(domain.mesh, f"m{index}", -1, 1) for index in range(len(SIGNS))]
    # This is 1 at one of the 4,096 corners, and at most 5/6 at the others.
    corner = sum(sign * each for sign, each in zip(SIGNS, mu, strict=True)) / len(SIGNS)
    flux = y.dx(0) * v.dx(0)
    parts = {"a": flux * ufl.dx, "control": rbocp.Control(ufl.dx), "alpha": 0.01}
    parts |= build(flux, mu, corner, ufl.SpatialCoordinate(domain.mesh)[0])
    return rbocp.Problem(
        parameters=mu, bcs=domain.dirichlet(0), observation=rbocp.Observation(1, ufl.dx), **parts
    )


FAULTS = {
    "the first parameter": (lambda flux, mu, corner, x: {"alpha": 0.9999 - mu[0]}, "alpha.*m0=1,"),
    "one corner": (lambda flux, mu, corner, x: {"alpha": 0.9 - corner}, "alpha.*m0=1, m1=-1, m2=-1, m3=1"),
    "bounds": (
        lambda flux, mu, corner, x: {"control": rbocp.Control(ufl.dx, lower=corner, upper=0.9)},
        "above",
    ),
    "a sum of terms": (
        lambda flux, mu, corner, x: {
            "a": 11 * flux * ufl.dx
            - sum(sign * each * flux * ufl.dx for sign, each in zip(SIGNS, mu, strict=True))
        },
        "not coercive at m0=1, m1=-1, m2=-1, m3=1",
    ),
    "a coefficient that does not separate": (
        lambda flux, mu, corner, x: {"a": (ufl.exp(0.85) - ufl.exp(corner * x)) * flux * ufl.dx},
        r"not coercive at m0=1, m1=-1, m2=-1, m3=1.* near x = \(0.9",
    ),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_in_a_small_part_of_a_large_box_is_found(name):
    build, message = FAULTS[name]
    with pytest.raises(rbocp.RbocpError, match=message):
        problem(build)


def test_terms_on_small_parts_store_only_their_own_entries():
    stiffness = rbocp.problems.nine_blocks.problem(n=18)._operators.stiffness
    assert stiffness.terms.shape[0] == 9 and stiffness.terms.nnz < 1.3 * len(stiffness.indices)
    assert np.all(stiffness.terms.data)
