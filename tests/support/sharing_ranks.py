"""Run under mpiexec by test_sharing.py, with limits so low that a small model is shared as a large one is.

The first argument names the function to run, and the second the folder for files.
"""

import gc
import json
import logging
import os
import signal
import sys
from pathlib import Path
from unittest import mock

from mpi4py import MPI

import numpy as np
import pytest
from random_problems import random_problem

import rbocp
from rbocp import parcels, shared_memory, sharing
from rbocp.certificates import dual_norms, solvers as scipy_solvers
from rbocp.full import solvers, solving
from rbocp.model.reduced_model import contents_of
from rbocp.parallel import nodes_of
from rbocp.problems import thermal_block

world = MPI.COMM_WORLD
sharing.SHARED_FROM = 1
sharing.LONGEST_MESSAGE = 1000
parcels.LARGE_BYTES = 8
TRAINING = thermal_block.TRAINING[::5]


def file_behind(array):
    """Return the inode of the file in which an array lies, or 0."""
    for line in Path("/proc/self/maps").read_text().splitlines():
        span, _, _, _, inode, *_ = line.split()
        start, stop = (int(end, 16) for end in span.split("-"))
        if start <= array.ctypes.data < stop:
            return int(inode)


def files_of(model):
    """Return the files behind one array of each large part of a model that has certified."""
    contents = contents_of(model)
    operators, basis, certifier = contents.operators, contents.reduced.basis, contents.certifier
    inverse = certifier.inverse
    tree = basis.controls[0].tree
    arrays = [operators.stiffness.terms.data, operators.product.data, operators.space.cells, basis.vectors]
    arrays += [operators.channels[0].cells, tree.vectors, tree.grams, tree.clusters.leaf_nodes]
    arrays += [certifier.matrices[0].values]
    if hasattr(inverse, "whiten"):
        arrays.append(inverse._arrays[0][2])
    else:
        arrays.append(inverse.matrices[-1].data if hasattr(inverse, "matrices") else inverse.matrix.data)
    return list(map(file_behind, arrays))


def answers(model):
    sweep = model.sweep(model.parameters.random(3, seed=3), comm=world)
    return {
        "chosen": [None if step.mu is None else step.mu.tolist() for step in model.history],
        "numbers": sweep.cost.tolist(),
        "bounds": sweep.relative_bound.tolist(),
        "files": files_of(model),
    }


def build(folder):
    """Build in each way, go on from a checkpoint if there is one, and load."""
    warnings = []
    handler = logging.Handler(logging.WARNING)
    handler.emit = lambda record: warnings.append(record.getMessage())
    logging.getLogger("rbocp.sharing").addHandler(handler)
    problem = thermal_block.problem(n=12)
    model = rbocp.greedy(problem, TRAINING, tol=0, max_iterations=3, checkpoint=f"{folder}/model.npz")
    modes = rbocp.pod(problem, TRAINING[::3], max_iterations=2)
    validation = rbocp.validate(problem, model, problem.parameters.random(4))
    assert not validation.violations.any()
    # A model outlives its problem, and whatever the other ranks drop.
    held = [model.truncate(2)] * (world.rank % 2)
    before = [each.certify(each.solve(2)).control for each in held]
    found = {
        "greedy": answers(model),
        "pod": answers(modes),
        "loaded": answers(rbocp.load(f"{folder}/model.npz", comm=world)),
    }
    del problem, model, modes
    gc.collect()
    world.barrier()
    assert [each.certify(each.solve(2)).control for each in held] == before
    found["greedy"]["numbers"] += validation.cost[0].tolist()
    del held
    gc.collect()
    left = [line for line in Path("/proc/self/maps").read_text().splitlines() if "/dev/shm/#" in line]
    node = nodes_of(world).of_rank[world.rank]
    return {"models": found, "warnings": warnings, "node": node, "left": left}


def cramped(folder):
    """The last node has no room."""
    if nodes_of(world).of_rank[world.rank] == max(nodes_of(world).of_rank):
        shared_memory.SPARE_BYTES = 10**18
    return build(folder)


def killed(folder):
    """Every rank is killed after the second iteration."""
    shared_memory.FOLDER = f"{folder}/memory"

    def kill(model):
        assert all(files_of(model))
        if model.iterations == 2:
            world.barrier()
            os.kill(os.getpid(), signal.SIGKILL)

    problem = thermal_block.problem(n=12)
    rbocp.greedy(problem, TRAINING, tol=0, max_iterations=3, checkpoint=f"{folder}/model.npz", callback=kill)


def iterative(folder):
    """In 3D by multigrid. Two ranks share a solve, so that a third forms a group of its own."""
    solvers.NATIVE_UP_TO = solvers.DIRECT_UP_TO = {3: 0}
    dual_norms.ALWAYS_FACTORED = scipy_solvers.SUPERLU_UP_TO[3] = 0
    problem = random_problem(1, "bounds", 3, n=7, alpha=1e-2)
    solving.DISTRIBUTE_FROM = problem.unknowns / 2.5
    assert problem._solver.crew_size == min(world.size, 2)
    samples = problem.parameters.random(4)
    model = rbocp.pod(problem, samples, max_iterations=2)
    model.save(f"{folder}/model.npz")
    found = {"pod": answers(model), "loaded": answers(rbocp.load(f"{folder}/model.npz", comm=world))}
    costs = rbocp.validate(problem, model, samples).cost[0]
    np.testing.assert_allclose(costs, [problem.solve(mu).cost for mu in samples], rtol=1e-10)
    with mock.patch.object(solvers, "available_bytes", lambda: 0):
        assert problem._solver.groups().size == world.size
        # The groups have changed, but the solvers of the ranks still fit together.
        np.testing.assert_allclose(rbocp.validate(problem, model, samples).cost[0], costs, rtol=1e-10)

    # An error in one group reaches all ranks, which can then go on.
    system = problem._solver._system
    broken = mock.Mock(side_effect=rbocp.ConvergenceError("broken"))
    for rank in range(world.size):
        with (
            mock.patch.object(problem._solver, "_system", broken if world.rank == rank else system),
            pytest.raises(rbocp.ConvergenceError, match="broken"),
        ):
            rbocp.validate(problem, model, samples)
    with pytest.raises(rbocp.RbocpError, match="no such file"):
        rbocp.load(f"{folder}/missing.npz", comm=world)
    if world.size > 1:
        with pytest.raises(rbocp.RbocpError, match="path differs between ranks"):
            rbocp.load(f"{folder}/{world.rank}.npz", comm=world)
    found["pod"]["numbers"] += [*costs, problem.solve(samples[0]).cost]
    return {"models": found, "node": nodes_of(world).of_rank[world.rank]}


if __name__ == "__main__":
    results = world.gather(globals()[sys.argv[1]](sys.argv[2]))
    if world.rank == 0:
        print(json.dumps(results))
