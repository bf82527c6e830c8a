"""Builds that tests run in other processes: model_runs.py NAME FOLDER [ARGUMENT...]."""

import json
import os
import signal
import sys
import time
from pathlib import Path

from mpi4py import MPI

import pytest
from model_cases import cancelling, plate, simple
from model_numbers import numbers

import rbocp
from rbocp.problems import graetz_flow

COMM = MPI.COMM_WORLD
OTHERS = {"cancelling": cancelling, "cube": lambda: simple(dimension=3, n=3)}


def build(problem, path, iterations, **options):
    training = problem.parameters.grid(3)
    return rbocp.greedy(
        problem, training, tol=0, max_iterations=iterations, bound="residual", checkpoint=path, **options
    )


def advance(folder, iterations):
    """Take the checkpoints in the folder further, and meet errors that every rank must raise."""
    problem = plate()
    model = build(problem, folder / "plate.npz", int(iterations))
    report = {"numbers": numbers(model), "plate": problem.fingerprint}
    for name, make in OTHERS.items():
        other = make()
        build(other, folder / f"{name}.npz", 1)
        report[name] = other.fingerprint
    with pytest.raises(rbocp.RbocpError, match="another problem"):
        build(other, folder / "plate.npz", 1)
    with pytest.raises(rbocp.RbocpError, match="folder does not exist"):
        model.save(folder / "missing" / "plate.npz")
    if COMM.rank == 0:
        (folder / "report.json").write_text(json.dumps(report))


def long_build(path, callback=None):
    problem = graetz_flow.problem(nx=25, ny=10)
    training = problem.parameters.grid(12)
    if callback:
        callback(None)
    return rbocp.greedy(problem, training, tol=1e-9, max_iterations=25, checkpoint=path, callback=callback)


def killable(folder):
    """Say when the build starts and what it has finished. Half of each save is spent before the rename."""
    sync = os.fsync
    os.fsync = lambda descriptor: (time.sleep(0.05), sync(descriptor))
    long_build(folder / "model.npz", lambda model: print(model.iterations if model else "start", flush=True))


def signalling(path, number, sync=os.fsync):
    """An fsync that gets a signal in the middle of every save but the first."""

    def interrupted(descriptor):
        if path.exists():
            signal.raise_signal(number)
        sync(descriptor)

    return interrupted


def terminated(folder):
    os.fsync = signalling(folder / "model.npz", signal.SIGTERM)
    build(simple(), folder / "model.npz", 3)


if __name__ == "__main__":
    globals()[sys.argv[1]](Path(sys.argv[2]), *sys.argv[3:])
