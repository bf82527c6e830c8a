import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import time

import model_runs
import numpy as np
import pytest
import ufl
from model_cases import plate, simple
from model_numbers import assert_same, numbers
from model_runs import build
from places import SUPPORT

import rbocp
from rbocp import RbocpError


@pytest.fixture(scope="module")
def problem():
    return plate()


@pytest.fixture(scope="module")
def saved(problem, tmp_path_factory):
    path = tmp_path_factory.mktemp("checkpoint") / "plate.npz"
    build(problem, path, 1)
    return path


def assert_same_model(found, expected):
    assert [entry.mu.tolist() for entry in found.history] == [entry.mu.tolist() for entry in expected.history]
    assert (found.dimension, found.stop_reason) == (expected.dimension, expected.stop_reason)
    points = expected.parameters.random(2, seed=5)
    assert_same(numbers(found, points), numbers(expected, points))


def count_solves(monkeypatch, problem):
    calls, solve = [], problem.solve
    monkeypatch.setattr(problem, "solve", lambda mu: calls.append(mu) or solve(mu))
    return calls


@pytest.mark.slow
@pytest.mark.parametrize("stages", [[(3, 3)], [(2, 1), (3, 2), (2, 3)]])
def test_a_build_moves_between_rank_counts_and_to_a_bare_process(stages, problem, mpirun, tmp_path):
    fingerprints = {"plate": problem.fingerprint} | {
        n: make().fingerprint for n, make in model_runs.OTHERS.items()
    }
    for ranks, iterations in stages:
        mpirun(ranks, SUPPORT / "model_runs.py", "advance", tmp_path, iterations)
        report = json.loads((tmp_path / "report.json").read_text())
        assert {name: report[name] for name in fingerprints} == fingerprints

    command = [sys.executable, SUPPORT / "model_numbers.py", tmp_path / "plate.npz", tmp_path / "fields.vtu"]
    bare = subprocess.run(command, capture_output=True, text=True, timeout=240)
    assert bare.returncode == 0, bare.stderr
    assert_same(json.loads(bare.stdout), report["numbers"])
    assert list(tmp_path.glob("fields*.vtu"))

    assert_same_model(build(problem, tmp_path / "plate.npz", 4), build(problem, None, 4))
    for name, make in model_runs.OTHERS.items():
        assert build(make(), tmp_path / f"{name}.npz", 2).fingerprint == fingerprints[name]


@pytest.mark.parametrize(
    "bound", ["tight", *(pytest.param(b, marks=pytest.mark.slow) for b in ("paper", "residual", "sketch"))]
)
def test_a_run_stopped_after_every_iteration_ends_as_an_unbroken_one(bound, tmp_path, monkeypatch):
    problem, path = simple(), tmp_path / "model.npz"
    training, options = problem.parameters.grid(40), {"tol": 1e-5, "bound": bound}
    unbroken, calls = rbocp.greedy(problem, training, **options), count_solves(monkeypatch, problem)

    def stop(model):
        raise KeyboardInterrupt

    for count in range(1, unbroken.iterations + 1):
        with pytest.raises(KeyboardInterrupt):
            rbocp.greedy(problem, training, checkpoint=path, callback=stop, **options)
        assert (rbocp.load(path).iterations, rbocp.load(path).stop_reason) == (count, "interrupted")
    for _ in range(2):
        assert_same_model(rbocp.greedy(problem, training, checkpoint=path, **options), unbroken)
    assert len(calls) == unbroken.iterations > 2
    assert rbocp.load(path).stop_reason == "tolerance"


@pytest.mark.parametrize("origin", ["greedy", "pod", "truncated", "other training set"])
def test_a_finished_model_goes_on_to_a_lower_tolerance(origin, tmp_path, monkeypatch):
    problem, path = simple(n=8), tmp_path / "model.npz"
    training = problem.parameters.grid(5)
    first = {
        "greedy": lambda: rbocp.greedy(problem, training, tol=1e-2),
        "pod": lambda: rbocp.pod(problem, training, tol=1e-2),
        "truncated": lambda: rbocp.greedy(problem, training, tol=1e-4).truncate(2),
        "other training set": lambda: rbocp.greedy(problem, training[:1], tol=1e-7),
    }[origin]()
    first.save(path)
    calls = count_solves(monkeypatch, problem)
    model = rbocp.greedy(problem, training, tol=1e-7, checkpoint=path)
    assert model.stop_reason == "tolerance"
    assert len(calls) == model.iterations - first.iterations > 0
    loaded = rbocp.load(path)
    assert loaded.truncate(first.iterations).solve(1).cost == pytest.approx(first.solve(1).cost, rel=1e-12)
    for mu in training:
        truth = problem.solve(mu).control
        assert truth.distance(loaded.solve(mu).control) <= 1e-7 * truth.norm()


def test_a_verdict_is_not_kept_when_the_papers_constants_change(problem, tmp_path):
    options = {"tol": 1e3, "max_iterations": 1, "bound": "paper", "checkpoint": tmp_path / "model.npz"}
    assert rbocp.greedy(problem, [[1, 1], [1.1, 1]], **options).stop_reason == "tolerance"
    timid = plate(constants=rbocp.Constants(coercivity=1e-6))
    assert rbocp.greedy(timid, [[1, 1], [1.1, 1]], **options).stop_reason == "max_iterations"


SLIGHTLY = 1 + 1e-8


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"moved": 1e-8}, "the mesh"),
        ({"fixed": ("west",)}, "the mesh or its Dirichlet boundary"),
        ({"high": 3 * SLIGHTLY}, "the parameter box"),
        ({"shear": 0.3 * SLIGHTLY}, "the geometry"),
        ({"reaction": SLIGHTLY}, "the form a"),
        ({"source": SLIGHTLY}, "the form f"),
        ({"wall": SLIGHTLY}, "the Dirichlet data"),
        ({"target": SLIGHTLY}, "the observation"),
        ({"weight": SLIGHTLY}, "the observation"),
        ({"lower": -SLIGHTLY}, "the control"),
        ({"gain": SLIGHTLY}, "the control"),
        ({"cap": 0.2 * SLIGHTLY}, "the control"),
        ({"sparsity": 1e-3 * SLIGHTLY}, "the control"),
        ({"alpha": 1e-2 * (1 + 1e-15)}, "alpha"),
    ],
    ids=lambda value: next(iter(value)) if isinstance(value, dict) else "",
)
def test_a_checkpoint_of_another_problem_is_refused_and_left(saved, change, cause):
    before = saved.read_bytes()
    with pytest.raises(RbocpError, match=f"another problem: there is a change in {cause}"):
        build(plate(**change), saved, 2)
    assert saved.read_bytes() == before
    assert os.listdir(saved.parent) == [saved.name]


def test_a_huge_stand_in_for_no_bound_hides_no_change(tmp_path):
    def capped(cap):
        def control(domain, v, k):
            left = ufl.SpatialCoordinate(domain.mesh)[0] < 0.5
            return rbocp.Control(domain.dx(), upper=ufl.conditional(left, cap, 1e20))

        return simple(control=control)

    path = tmp_path / "model.npz"
    for iterations in (1, 2):
        rbocp.greedy(capped(3.0), [1, 2], max_iterations=iterations, checkpoint=path)
    with pytest.raises(RbocpError, match="a change in the control"):
        rbocp.greedy(capped(3.0 * SLIGHTLY), [1, 2], checkpoint=path)


def test_the_fingerprint_sees_a_sign():
    def bounded(sign):
        return simple(control=lambda domain, v, k: rbocp.Control(domain.dx(), lower=sign))

    assert bounded(1.0).fingerprint != bounded(-1.0).fingerprint


@pytest.mark.parametrize("contents", [b"", b"a thesis"])
def test_a_file_that_is_no_model_is_left(problem, contents, tmp_path):
    path = tmp_path / "notes"
    path.write_bytes(contents)
    with pytest.raises(RbocpError, match=r"not an rbocp model.*left as it is"):
        build(problem, path, 1)
    assert path.read_bytes() == contents


def test_a_path_that_cannot_be_written_is_reported_before_the_work(problem, saved, tmp_path, monkeypatch):
    calls = count_solves(monkeypatch, problem)
    for path, cause in [
        (tmp_path / "missing" / "model.npz", "its folder does not exist"),
        (tmp_path, "it is a folder"),
        (f"{tmp_path}/new/", "names a folder"),
        (saved / "model.npz", "Not a directory"),
        (tmp_path / ("x" * 300), "too long"),
        ("", "names no file"),
        (True, "expected the path"),
    ]:
        with pytest.raises(RbocpError, match=cause):
            build(problem, path, 1)
    monkeypatch.setattr(os, "access", lambda path, mode: False)  # Modes do not bind the superuser.
    with pytest.raises(RbocpError, match="read-only"):
        build(problem, saved, 2)
    assert not calls and not os.listdir(tmp_path)


def test_a_full_disk_leaves_the_last_checkpoint(problem, saved, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    path = shutil.copy(saved, tmp_path / "model.npz")
    with monkeypatch.context() as patch, pytest.raises(RbocpError, match="No space left"):
        patch.setattr(os, "fsync", full)
        build(problem, path, 2)
    assert path.read_bytes() == saved.read_bytes() and os.listdir(tmp_path) == [path.name]
    assert build(problem, path, 2).iterations == 2


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_waits_for_the_save(number, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", model_runs.signalling(tmp_path / "model.npz", number))
    before = signal.signal(number, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            build(simple(), tmp_path / "model.npz", 3)
        assert signal.getsignal(number) is signal.default_int_handler
    finally:
        signal.signal(number, before)
    assert rbocp.load(tmp_path / "model.npz").iterations == 2


@pytest.mark.slow
def test_sigterm_ends_the_process_after_the_save(tmp_path):
    command = [sys.executable, SUPPORT / "model_runs.py", "terminated", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True, timeout=240)
    assert done.returncode == -signal.SIGTERM, done.stderr
    assert rbocp.load(tmp_path / "model.npz").iterations == 2
    assert os.listdir(tmp_path) == ["model.npz"]


@pytest.mark.slow
def test_twenty_kills_lose_no_finished_iteration(tmp_path):
    unbroken, path, rng = model_runs.long_build(None), tmp_path / "model.npz", np.random.default_rng(0)
    times = np.diff([entry.time for entry in unbroken.history])
    kills = kept = 0
    while kills < 20:
        command = [sys.executable, SUPPORT / "model_runs.py", "killable", tmp_path]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
            try:
                assert process.stdout.readline() == "start\n"
                # A new process is slow at first, so most kills are timed from the end of an iteration.
                lines = [process.stdout.readline()] if rng.random() < 0.6 else []
                time.sleep(rng.uniform(0, np.median(times) + 0.05))
            finally:
                process.kill()
            finished = [int(line) for line in lines + process.stdout.readlines() if line]
        assert process.returncode in (0, -signal.SIGKILL)
        assert finished == list(range(kept + 1, kept + 1 + len(finished)))
        now = rbocp.load(path).iterations if path.exists() else 0
        assert now - kept - len(finished) in (0, 1)
        kills, kept = kills + (process.returncode != 0), now
        if process.returncode == 0:
            assert_same_model(rbocp.load(path), unbroken)
            path.unlink()
            kept = 0
    assert_same_model(model_runs.long_build(path), unbroken)
    assert os.listdir(tmp_path) == [path.name]
