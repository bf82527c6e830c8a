"""How narrow the outputs' intervals are. That they hold is tested in test_certificates.py."""

import math

import pytest
from watched_problems import Watched

import rbocp
from rbocp.model.reduced_model import contents_of

CASES = {
    "usual": {"upper": 2.5},
    "large alpha": {"alpha": 1.0, "upper": 0.2},
    "small alpha": {"alpha": 1e-5, "lower": -20, "upper": 20},
    "upstream of the control": {"speed": 20.0, "acts": ["right"], "upper": 6},
    "nearly saturated": {"upper": 0.7},
}


def widths_over_effects(case, iterations=(1, 3, 5), count=4):
    """Yield each interval's width over ‖B*ζ‖ times the control's true error."""
    watched = Watched(**CASES[case])
    problem = watched.problem
    model = rbocp.greedy(problem, problem.parameters.grid(5), tol=1e-12, max_iterations=max(iterations))
    for mu in problem.parameters.random(count):
        full = problem.solve(mu)
        for cut in (model.truncate(number) for number in iterations):
            reduced = cut.solve(mu)
            for name, interval in cut.certify(reduced, "tight").outputs.items():
                assert full.outputs[name] in interval
                effect = watched.sensitivity(name, mu[0]) * full.control.distance(reduced.control)
                yield (interval.upper - interval.lower) / effect


@pytest.mark.parametrize("case", CASES)
def test_tight_follows_the_effect_of_the_control_error(case):
    assert max(widths_over_effects(case)) <= 10


def test_nothing_is_claimed_without_coercivity(monkeypatch):
    problem = Watched(n=4).problem
    model = rbocp.greedy(problem, [[1, 0]])
    certifier = contents_of(model).certifier
    constants = model.constants([2, 0])._replace(coercivity=0.0)
    monkeypatch.setattr(certifier, "constants", lambda theta: constants)
    for bound in ("residual", "tight", "sketch", "paper"):
        certificate = model.certify(model.solve([2, 0]), bound)
        assert certificate.outputs["mean"] == (-math.inf, math.inf)
        assert "mean in [-inf, inf]" in repr(certificate) and hash(certificate)
