"""The random bound fails as often as it says, and is the same wherever it is made."""

import gc
import pickle
import weakref
from functools import cache

import numpy as np
import pytest
from model_edits import SAMPLE
from random_problems import KINDS, random_problem

import rbocp
from rbocp.certificates import dual_norms, gaussian, sketch_bound
from rbocp.certificates.residuals import measure
from rbocp.certificates.sketch import Sketch
from rbocp.control.field_nodal import FieldIntegrator
from rbocp.model.reduced_model import contents_of
from rbocp.model.solution import discrete_of
from rbocp.problems import thermal_block


@cache
def block():
    problem = thermal_block.problem(n=12)
    return problem, rbocp.greedy(problem, problem.parameters.grid(20), max_iterations=3)


def without_factors(model, monkeypatch):
    """A copy that draws by a polynomial, as on a large 3D mesh."""
    monkeypatch.setattr(dual_norms, "LARGEST_SLACK", 0)
    copy = pickle.loads(pickle.dumps(model))
    assert contents_of(copy).certifier.dual_norms.factors is None
    return copy


def both_kinds_of_evidence(model, mu, seeds, probability):
    """The evidence from the whole mesh, and that from one sketch per seed."""
    contents, solution = contents_of(model), discrete_of(model.solve(mu))
    certifier, basis = contents.certifier, contents.reduced.basis
    exact = measure(certifier, [solution], [certifier.constants(solution.theta)]).evidence[0]
    draws = (gaussian.draw(certifier, sketch_bound.FUNCTIONS, [seed]) for seed in seeds)
    sketches = (Sketch(certifier, basis, drawn, probability) for drawn in draws)
    law = basis.law(solution.theta)
    return exact, [sketch.evidence(certifier, basis, law, *solution.optimum[:2]) for sketch in sketches]


def misses(exact, sketched):
    """Per sketch, whether each end of the two norms' intervals is wrong."""
    return np.array(
        [
            [
                (found.lower > true.upper, found.upper < true.lower)
                for found, true in zip(each[:2], exact[:2], strict=True)
            ]
            for each in sketched
        ]
    ).reshape(-1, 4)


@pytest.mark.parametrize("seeds", [400, pytest.param(4000, marks=pytest.mark.slow)])
def test_it_fails_about_as_often_as_it_is_allowed_to(seeds):
    wrong = misses(*both_kinds_of_evidence(block()[1], 1.3, range(seeds), 0.1))
    # Each of the four ends fails with probability 0.025, so at least one does with about 0.096.
    assert abs(wrong.any(axis=1).mean() - 0.096) < 3 * np.sqrt(0.1 * 0.9 / seeds)
    assert np.all(abs(wrong.mean(axis=0) - 0.025) < 3.5 * np.sqrt(0.025 / seeds))


def test_a_polynomial_draw_fails_no_more_often(monkeypatch):
    model = without_factors(block()[1], monkeypatch)
    assert 0.01 < misses(*both_kinds_of_evidence(model, 1.3, range(200), 0.1)).any(axis=1).mean() <= 0.1


def test_a_polynomial_is_as_close_to_the_inverse_root_as_it_says():
    for low in (0.9, 1e-2, 1e-4):
        polynomial, error = gaussian.inverse_root(low, 2.0)
        x = np.concatenate([np.geomspace(low, 2, 5000), np.linspace(low, 2, 5000)])
        assert error / 1.1 - 1e-6 < abs(np.sqrt(x) * polynomial(x) - 1).max() <= error <= 0.05
    assert gaussian.inverse_root(1e-9, 2.0) is None


@pytest.mark.parametrize("kind", KINDS)
def test_it_sees_the_residuals_of_the_whole_mesh(kind):
    """A wrong sign or a lost term would change the norms, which many sketches together give within 10%."""
    problem = random_problem(KINDS.index(kind), kind, signs=True, alpha=1e-2)
    model = rbocp.greedy(problem, problem.parameters.random(3), max_iterations=2, bound="residual")
    # With the probability 1/2 for each end, an interval shrinks to the estimate.
    exact, sketched = both_kinds_of_evidence(model, problem.parameters.random(1, seed=9)[0], range(16), 2.0)
    for which in (0, 1):
        assert np.mean([each[which].upper for each in sketched]) == pytest.approx(exact[which].upper, rel=0.1)
    lagrangian = sketched[0].residuals.lagrangian & exact.residuals.lagrangian
    assert lagrangian.lower <= lagrangian.upper
    assert sketched[0].residuals.control_norm == pytest.approx(exact.residuals.control_norm, rel=1e-8)


@pytest.mark.parametrize("polynomial", [False, True])
def test_it_is_within_four_times_the_residual_bound(polynomial, monkeypatch):
    model = without_factors(block()[1], monkeypatch) if polynomial else block()[1]
    solutions = [model.solve(mu) for mu in model.parameters.random(100)]
    pairs = zip(model.certify(solutions, "sketch"), model.certify(solutions), strict=True)
    assert all(1 < ours.control.upper / theirs.control.upper < 4 for ours, theirs in pairs)


def test_it_says_that_it_may_fail():
    _, model = block()
    solution = model.solve(1.3)
    sketch, tight = model.certify(solution, "sketch"), model.certify(solution, "tight")
    assert (sketch.bound, sketch.failure_probability) == ("sketch", 1e-12) and "1e-12" in repr(sketch)
    assert (tight & sketch).failure_probability == 1e-12 and "probability" not in repr(tight)
    assert all(
        model.certify(solution, name).failure_probability == 0 for name in ("paper", "residual", "tight")
    )


def test_it_never_visits_the_whole_mesh(monkeypatch):
    _, model = block()
    monkeypatch.setattr(FieldIntegrator, "moments", None)
    solution = model.solve(1.3)
    assert model.certify(solution, "sketch").relative_control < 0.1
    assert "state" not in vars(discrete_of(solution))


def test_it_is_the_same_after_loading_and_after_its_own_solve(tmp_path):
    _, model = block()
    model.save(tmp_path / "model.npz")
    expected = model.certify(model.solve(1.3), "sketch")
    assert model.certify(model.solve(1.3), "sketch") == expected
    loaded = rbocp.load(tmp_path / "model.npz")
    first, second = loaded.solve(1.3), loaded.solve(1.3)
    for certificate in loaded.certify([second, first], "sketch"):
        assert certificate.control == pytest.approx(expected.control, rel=1e-9)


def test_a_file_of_version_1_gets_a_sketch():
    model = rbocp.load(SAMPLE)
    solution = model.solve([0.7, 1.15])
    sketch, residual = model.certify(solution, "sketch"), model.certify(solution)
    assert sketch.bound == "sketch" and 1 < sketch.control.upper / residual.control.upper < 4


def test_what_it_cannot_cover_gets_the_residual_bound(monkeypatch):
    problem, model = block()
    solutions = [problem.solve(1.3), model.truncate(2).solve(1.3), model.solve(1.3, tol=1e-9)]
    certificates = model.certify(solutions, "sketch")
    assert [each.bound for each in certificates] == ["residual", "sketch", "residual"]
    assert [each.failure_probability for each in certificates] == [0, 1e-12, 0]
    assert solutions[0].control.distance(solutions[1].control) in certificates[1].control
    assert model.truncate(1).certify(model.solve(1.3), "sketch").bound == "residual"
    monkeypatch.setattr(gaussian, "MAX_DEGREE", 3)
    copy = without_factors(model, monkeypatch)
    assert copy.certify(copy.solve(1.3), "sketch").bound == "residual"


def test_each_basis_of_a_greedy_has_its_own_draw(monkeypatch):
    seeds = []

    def recorded(certifier, count, seed):
        seeds.append(tuple(seed))
        return gaussian.draw(certifier, count, seed)

    monkeypatch.setattr(sketch_bound, "draw", recorded)
    problem, _ = block()
    training = problem.parameters.grid(200)
    model = rbocp.greedy(problem, training, tol=4e-4, bound="sketch")
    assert model.stop_reason == "tolerance" and "probability at most 1e-12 per point" in model.message
    assert len(set(seeds)) == len(seeds) and seeds[-1][-1] == model.dimension
    certificates = model.certify([model.solve(mu) for mu in training], "sketch")
    assert max(each.relative_control for each in certificates) == model.history[-1].bound <= 4e-4


def test_a_sketch_goes_with_its_model():
    model = block()[1].truncate(2)
    contents = contents_of(model)
    sketch = weakref.ref(sketch_bound.sketch_of(contents.certifier, contents.reduced.basis))
    assert sketch() is not None
    del model, contents
    gc.collect()
    assert sketch() is None
