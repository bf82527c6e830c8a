"""Compare rbocp's greedy with one that reduces the control too, on both examples of Ali and Hinze."""

import argparse
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

import comparison_reduced as baseline
import numpy as np
from comparison_full import NodalProblem
from comparison_report import Comparison, Ours, Theirs, figure, table
from threadpoolctl import threadpool_limits

import rbocp
from rbocp.certificates.certificate import relative
from rbocp.files import atomic_write, check_writable
from rbocp.problems import graetz_flow, thermal_block

ITERATIONS = 30


def ours(problem: rbocp.Problem, training: np.ndarray, test: np.ndarray, iterations: int) -> Iterator[Ours]:
    """Yield the errors and bounds on the test set after each iteration of the paper's greedy."""
    whole = rbocp.greedy(problem, training, tol=0, max_iterations=iterations, bound="paper")
    truths = [problem.solve(mu).control for mu in test]
    for count in range(1, whole.iterations + 1):
        model = whole.truncate(count)
        solutions = [model.solve(mu) for mu in test]
        error = max(u.distance(found.control) / u.norm() for u, found in zip(truths, solutions, strict=True))
        paper, residual = (
            max(certificate.relative_control for certificate in model.certify(solutions, bound))
            for bound in ("paper", "residual")
        )
        yield Ours(model.dimension, error, paper, residual)


def theirs(
    problem: rbocp.Problem, training: np.ndarray, test: np.ndarray, iterations: int
) -> Iterator[Theirs]:
    """Yield the errors and bounds on the test set after each iteration of the baseline's greedy."""
    full = NodalProblem(problem)
    truths = [full.solve(mu).control for mu in test]
    for model in baseline.greedy(full, training, iterations):
        rows = []
        for mu, truth in zip(test, truths, strict=True):
            found = model.solve(mu)
            bound = baseline.bound(full, found)
            error = full.norm(found.theta, truth - found.point.control)
            if error > bound:
                raise RuntimeError(f"the baseline's error {error:g} is above its bound {bound:g} at {mu}")
            feasible_error = full.norm(found.theta, truth - found.feasible)
            size = full.norm(found.theta, truth)
            relative_bound = relative(bound, full.norm(found.theta, found.point.control))
            rows.append((error / size, feasible_error / size, relative_bound))
        yield Theirs(len(model.states) + len(model.controls), *np.max(rows, axis=0).tolist())


def compare(
    title: str, claim: int, problem: rbocp.Problem, training: np.ndarray, test: np.ndarray, iterations: int
) -> Comparison:
    """Run both methods on one problem and print their table. `claim` is as in `Comparison`."""
    arguments = problem, training, test, iterations
    result = Comparison(title, claim, list(ours(*arguments)), list(theirs(*arguments)))
    print(table(result), flush=True)
    return result


def main() -> None:
    """Print the table of each example, and write the figure."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default="comparison.png", help="the figure, as PNG")
    output = parser.parse_args().output
    if MPI.COMM_WORLD.size > 1:
        parser.error("run this on one rank")
    try:
        check_writable(output)
    except rbocp.RbocpError as error:
        parser.error(str(error))
    threadpool_limits(1)
    block = thermal_block.problem()
    flow = graetz_flow.problem()
    results = [
        compare("Thermal block", 4, block, thermal_block.TRAINING, thermal_block.TEST, ITERATIONS),
        compare("Graetz flow", 6, flow, flow.parameters.grid(15, 15), graetz_flow.TEST, ITERATIONS),
    ]
    with atomic_write(output) as file:
        figure(results).savefig(file, format="png", dpi=150)
    print(f"wrote {output}")


if __name__ == "__main__":
    main()
