"""Run under mpiexec by test_mpi.py. Prints what must not depend on the number of ranks.

With the argument "drawn" it does so for builds with no training set too, which take long.
"""

import json
import sys
from unittest import mock

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from random_problems import random_problem
from varying_problems import PLACES, varying_problem

import rbocp
from rbocp.full import solving, subspace
from rbocp.problems import graetz_flow, thermal_block

problems = {
    "thermal": thermal_block.problem(n=16),
    "graetz": graetz_flow.problem(nx=25, ny=10),
    "block system": thermal_block.problem(n=16, alpha=1e-4, upper=30),
    "several": random_problem(1, "several", signs=True, alpha=1e-2, outputs=True),
    "budget": random_problem(2, "budget", 3, alpha=1e-2),
    "sparse": random_problem(3, "sparse", 1, alpha=1e-2),
    "varying": varying_problem(2, [*PLACES, "geometry"]),
    "varying, empty ranks": varying_problem(3, dimension=1, n=4),
    "empty ranks": random_problem(4, "boundary", 1, alpha=1e-2, n=3),
}
results = {}
for name, problem in problems.items():
    mu = problem.parameters.random(1, seed=5)[0]
    # These meshes are so small that rank 0 would solve alone.
    distributed = solving.FullSolver(problem._operators, problem._assembler.numbering.owners, problem.comm)
    distributed.crew_size = problem.comm.size
    directions = 3 if name == "block system" else subspace.MAX_DIRECTIONS
    with (
        mock.patch.object(problem, "_solver", distributed),
        mock.patch.object(subspace, "MAX_DIRECTIONS", directions),
    ):
        full = problem.solve(mu)
    entry = results[name] = {"numbers": [full.cost, full.control.norm()], "chosen": [], "bounds": []}
    entry["numbers"] += [*full.outputs.values(), *full.gradient]
    control = problem.function(full.control[0], physical=True)
    entry["numbers"].append(problem.comm.allreduce(fem.assemble_scalar(fem.form(control**2 * ufl.dx))))
    if name in ("block system", "empty ranks", "varying, empty ranks", "budget", "sparse"):
        continue
    training = problem.parameters.grid(36 if len(mu) == 1 else 6)
    for bound in ("paper", "tight"):
        solver = distributed if (name, bound) == ("thermal", "paper") else problem._solver
        with mock.patch.object(problem, "_solver", solver):
            model = rbocp.greedy(problem, training, max_iterations=4, bound=bound)
        entry["chosen"].append([step.mu.tolist() for step in model.history])
        entry["numbers"].append(model.solve(mu).cost)
    validation = rbocp.validate(problem, model, problem.parameters.random(4))
    assert not validation.violations.any()
    entry["numbers"] += validation.cost[0].tolist()
    entry["bounds"] = [step.bound for step in model.history] + validation.control_upper.ravel().tolist()
    entry["bounds"] += model.certify(model.solve(mu), "sketch").control
    samples = np.vstack([problem.parameters.random(40), 100 * mu])
    shared = model.sweep(samples, gradient=True, comm=problem.comm).columns()
    np.testing.assert_equal(shared, model.sweep(samples, gradient=True).columns())
    assert np.isnan(shared["cost"]).tolist() == [False] * 40 + [True]
    assert len(model.sweep([mu], comm=problem.comm)) == 1
    if name == "several":
        watched = rbocp.greedy(problem, training, tol=0.1, tolerances={"mixed": 1e-2, "state": 1e-2})
        entry["chosen"].append([step.mu.tolist() for step in watched.history])
    if name in ("thermal", "varying") and "drawn" in sys.argv:
        drawn = rbocp.greedy(problem, tol=0.03)
        entry["chosen"].append(
            [*(step.mu.tolist() for step in drawn.history), drawn.message, drawn.fingerprint]
        )
    if name == "thermal":
        sketched = rbocp.greedy(problem, training, tol=1e-3, bound="sketch")
        entry["chosen"].append([step.mu.tolist() for step in sketched.history])
        entry["bounds"].append(sketched.history[-1].bound)
        entry["numbers"].append(rbocp.pod(problem, training[::8], max_iterations=3).solve(mu).cost)

everyone = MPI.COMM_WORLD.gather(results)
if MPI.COMM_WORLD.rank == 0:
    assert all(other == results for other in everyone), "ranks disagree"
    print(json.dumps(results))
