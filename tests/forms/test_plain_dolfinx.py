"""Our solutions and cost intervals against plain DOLFINx, which shares no translation of UFL with us."""

import re
import subprocess
import sys
from functools import cache
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from places import SUPPORT
from plain_check import PlainProblem
from plain_clipping import FAR, integrate
from plain_problems import CELLS, FACETS, RANGES, Case, Setting, create_mesh, describe

import rbocp

BOUNDS = ["residual", "tight", "sketch", "paper"]
ALL_KINDS = ["free", "bounds", "boundary", "ball", "budget", "sparse", "actuators", "projection", "several"]
ALL_KINDS += ["sparse_ball", "sparse_budget", "interface"]
# Features come in groups, because every new form costs a compilation.
ROBIN = ("robin", "convection", "boundary_observation")
ROUGH = ("dirichlet", "rough_data", "points")
MOVED = ("geometry", "dirichlet", "convection", "points", "boundary_observation", "interface_observation")
MU = [1.7, 0.6]


def our_problem(case, dropped=None, describe=describe):
    """Write a case with rbocp's parameters and measures, and without the term named `dropped`."""
    domain = rbocp.Domain(create_mesh(MPI.COMM_WORLD, case.dimension), cells=CELLS, facets=FACETS)
    parameters = [rbocp.Parameter(domain.mesh, name, *limits) for name, limits in RANGES.items()]
    setting = Setting(domain.space, parameters, domain.dx, domain.ds, domain.dS, dropped=dropped)
    description = describe(case, setting)
    x = ufl.SpatialCoordinate(domain.mesh)
    return rbocp.Problem(
        parameters=parameters,
        a=description.a,
        f=description.f,
        bcs=[domain.dirichlet(value, name) for value, name in description.dirichlet],
        control=[
            rbocp.Actuators(**keywords) if "forms" in keywords else rbocp.Control(**keywords)
            for keywords in description.controls
        ],
        observation=[rbocp.Observation(**keywords) for keywords in description.observations],
        alpha=description.alpha,
        geometry=[
            rbocp.AffineMap(domain.dx(name), position(x, *parameters))
            for name, position in description.geometry
        ],
    )


def check_case(case):
    """Check the full solution and all cost intervals at two parameter values, and return the reports.

    One value is that of a snapshot, where the intervals shrink to round-off. The other is new to the model.
    """
    problem = our_problem(case)
    training = problem.parameters.random(4, seed=case.seed)
    model = rbocp.greedy(problem, training, max_iterations=2)
    reports = []
    for mu in (model.history[0].mu, problem.parameters.random(1, seed=100 + case.seed)[0]):
        report = PlainProblem(case, mu).check(problem.solve(mu))
        assert not report.failures, f"{case} at {mu}"
        reduced = model.solve(mu)
        for bound in BOUNDS:
            interval = model.certify(reduced, bound).cost
            assert np.isfinite([interval.lower, interval.upper]).all()
            assert report.lies_in(interval), f"{case} at {mu}: {bound} gives {interval} for {report}"
        reports.append(report)
    return reports


def check_kind(kind, dimension, seeds):
    """Check problems of one kind, and that they have the kinks and multipliers that the kind is about."""
    reports = [report for seed in seeds for report in check_case(Case(kind, dimension, seed=seed))]
    on_facets = kind in ("boundary", "interface")
    if kind not in ("free", "actuators", "projection") and not (on_facets and dimension == 1):
        assert any(report.kinked_simplices for report in reports)
    if kind in ("ball", "budget", "actuators", "several", "sparse_ball", "sparse_budget"):
        assert any(report.active_multipliers for report in reports)


def test_the_checker_does_not_import_rbocp():
    code = "import sys, plain_check; print(*sys.modules)"
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=SUPPORT, capture_output=True, text=True, check=True
    )
    modules = done.stdout.split()
    assert "dolfinx" in modules
    assert "rbocp" not in modules
    # An import inside a function would not have run.
    for name in modules:
        if name.startswith("plain_"):
            source = (SUPPORT / f"{name}.py").read_text()
            assert not re.search(r"(import|from)\s+rbocp", source), name


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_clipping_meets_a_closed_form(dimension):
    """A barycentric coordinate t has the density d (1 − t)^(d − 1), which gives the integrals of (t − c)₊."""
    coordinate = np.eye(dimension + 1)[:1]
    far = np.full_like(coordinate, FAR)
    rest = 0.7
    first = rest ** (dimension + 1) / (dimension + 1)
    second = 2 * rest ** (dimension + 2) / ((dimension + 1) * (dimension + 2))
    by_bound = integrate(np.ones(1), coordinate - (1 - rest), 0, 0 * far, far)
    by_threshold = integrate(np.ones(1), -coordinate, 1 - rest, -far, far)
    for integrals, sign in ((by_bound, 1), (by_threshold, -1)):
        found = [integrals.moments.sum(), integrals.absolute_moments.sum(), integrals.square]
        np.testing.assert_allclose(found, [sign * first, first, second], rtol=1e-14)
        np.testing.assert_allclose(integrals.moments[0, 0], sign * (second + (1 - rest) * first), rtol=1e-14)


@pytest.mark.parametrize("kind", ALL_KINDS)
def test_every_kind(kind):
    check_kind(kind, 2, seeds=[0])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ALL_KINDS)
@pytest.mark.parametrize("dimension", [1, 3])
def test_every_kind_in_other_dimensions(dimension, kind):
    check_kind(kind, dimension, seeds=[1, 2] if dimension == 1 else [1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dimension", "features", "kinds"),
    [
        (1, ("geometry", "points", "interface_observation"), ["sparse_budget", "interface"]),
        (2, MOVED, ["sparse_budget", "interface", "several"]),
        (3, ("geometry",), ["interface", "boundary"]),
        (2, ROBIN, ["bounds", "boundary", "actuators"]),
        (2, ROUGH, ["budget", "ball", "boundary"]),
    ],
    ids=["1d-moved", "2d-moved", "3d-moved", "2d-robin", "2d-rough"],
)
def test_features(dimension, features, kinds):
    for seed, kind in enumerate(kinds):
        check_case(Case(kind, dimension, features, seed))


@pytest.mark.slow
def test_two_ranks(mpirun):
    """Each rank checks the whole solution on a serial mesh of its own."""
    code = "import test_plain_dolfinx as t; t.check_case(t.Case('interface', 2, t.MOVED))"
    done = mpirun(2, "-m", "mpi4py", "-c", code, check=False, cwd=Path(__file__).parent)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    "case",
    [
        Case("interface", features=("two_sided_weight",)),
        Case("interface", features=("two_sided_gain",)),
        Case("interface", features=("two_sided_bounds",)),
        Case("interface", features=("two_sided_target",)),
        Case("interface", features=("two_sided_observation_weight",)),
        pytest.param(Case("bounds", features=("fixed_convection", "penalty")), marks=pytest.mark.slow),
        pytest.param(Case("bounds", features=("high_level",)), marks=pytest.mark.slow),
        pytest.param(Case("bounds", features=("high_level", "high_target")), marks=pytest.mark.slow),
        Case("bounds", features=("infinite_function",)),
        Case("bounds", features=("infinite_conditional",)),
    ],
    ids=str,
)
def test_delicate_data(case):
    check_case(case)


@cache
def intact(kind):
    """Return the plain problem of a kind at MU, and its report on our solution with no term dropped."""
    plain = PlainProblem(Case(kind), MU)
    report = plain.check(our_problem(Case(kind)).solve(MU))
    assert not report.failures
    return plain, report


@pytest.mark.parametrize(
    ("kind", "dropped", "failures"),
    [
        ("bounds", "reaction", {"state", "adjoint", "cost"}),
        ("bounds", "source", {"state", "cost"}),
        ("bounds", "target", {"adjoint", "cost"}),
        ("bounds", "small reaction", {"state", "adjoint"}),
        ("bounds", "small source", {"state"}),
        ("bounds", "small target", {"adjoint"}),
        ("bounds", "boundary value", {"dirichlet", "cost"}),
        ("sparse", "sparsity", {"control 0", "state"}),
        ("ball", "radius", {"control 0", "norm 0"}),
        ("actuators", "budget", {"control 0", "state"}),
    ],
)
def test_a_term_dropped_on_our_side_is_caught(kind, dropped, failures):
    plain, _ = intact(kind)
    report = plain.check(our_problem(Case(kind), dropped).solve(MU))
    assert failures <= set(report.failures)


@pytest.mark.parametrize("dropped", ["reaction", "source", "target", "small source"])
def test_a_dropped_term_moves_the_intervals_off_the_independent_cost(dropped):
    """Our own full solve lacks the same term, so it cannot tell."""
    problem = our_problem(Case("bounds"), dropped)
    model = rbocp.greedy(problem, [MU], max_iterations=1)
    full = problem.solve(MU)
    _, report = intact("bounds")
    for bound in BOUNDS:
        interval = model.certify(model.solve(MU), bound).cost
        assert full.cost in interval
        assert not report.lies_in(interval)
