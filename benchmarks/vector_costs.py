"""What the bundled problems with a vector-valued state cost."""

from collections.abc import Callable
from typing import Any

from timing import Figures, interleaved
from vector_baseline import VectorBaseline

import rbocp
from rbocp import problems


def vector(name: str, n: str) -> Figures:
    """Reduce one of them to 1e-4, and time its solves beside a plain DOLFINx one."""
    module = getattr(problems, name)
    problem = module.problem(n=int(n))
    baseline = VectorBaseline(name, int(n))
    mu = problem.parameters.reference
    assert abs(baseline(mu) / problem.solve(mu).cost - 1) < 1e-4, "the baseline solves another problem"
    model = rbocp.greedy(problem, module.TRAINING, tol=1e-4)
    jobs: dict[str, tuple[Callable[[Any], object], int]] = {
        "baseline": (baseline, 2),
        "full": (lambda mu: problem.solve(mu).cost, 2),
        "reduced": (lambda mu: model.solve(mu).cost, 100),
        "certified": (lambda mu: model.certify(model.solve(mu)), 20),
    }
    facts = {"unknowns": problem.unknowns, "build": model.history[-1].time, "message": model.message}
    return interleaved(problem.parameters, jobs) | facts
