"""A sweep gives what a loop gives, whatever fails, and on any number of cores."""

import logging
import os
import pickle
import signal
import subprocess
import sys
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from random_problems import KINDS, random_problem
from watched_problems import Watched

import rbocp
from rbocp import RbocpError
from rbocp.model import progress, sweeping
from rbocp.problems import graetz_flow, thermal_block
from rbocp.reduced import many


@pytest.fixture(scope="module")
def model():
    problem = Watched(n=12, upper=2.5).problem
    return rbocp.greedy(problem, problem.parameters.grid(5), tol=1e-3)


@pytest.fixture
def fallbacks(monkeypatch):
    """The rows that were solved outside the compiled loop."""
    rows, solve = [], many.solve_or_fail
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    monkeypatch.setattr(many, "solve_or_fail", lambda *given: rows.append(given[1]) or solve(*given))
    return rows


def assert_equals_a_loop(model, samples, bound="residual", step=1):
    sweep = model.sweep(samples, bound=bound, gradient=True)
    np.testing.assert_array_equal(sweep.mu, samples)
    for row in range(0, len(samples), step):
        solution = model.solve(samples[row])
        assert sweep.cost[row] == pytest.approx(solution.cost, rel=1e-12)
        assert sweep.control_norm[row] == pytest.approx(solution.control.norm(), rel=1e-9)
        assert sweep.gradient[row] == pytest.approx(solution.gradient, rel=1e-8, abs=1e-11)
        outputs = {name: values[row] for name, values in sweep.outputs.items()}
        assert outputs == pytest.approx(solution.outputs, rel=1e-9)
        if bound is not None:
            certificate = model.certify(solution, bound)
            assert sweep.relative_bound[row] == pytest.approx(certificate.relative_control, rel=1e-5)
            assert (sweep.cost_lower[row], sweep.cost_upper[row]) == pytest.approx(certificate.cost, rel=1e-7)
            for name, interval in certificate.outputs.items():
                ends = sweep.outputs_lower[name][row], sweep.outputs_upper[name][row]
                assert ends == pytest.approx(interval, rel=1e-7)


@pytest.mark.parametrize("dimension", [2, *(pytest.param(d, marks=pytest.mark.slow) for d in (1, 3))])
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_control(kind, dimension):
    problem = random_problem(KINDS.index(kind), kind, dimension, outputs=True)
    model = rbocp.greedy(problem, problem.parameters.random(6), max_iterations=3, bound="residual")
    assert_equals_a_loop(model, problem.parameters.random(30, seed=1))


@pytest.mark.parametrize("limits", [{"upper": 2.5}, {"lower": -1, "upper": 2, "sparsity": 0.02}, {}])
def test_dense_rows_stay_in_the_compiled_loop(limits, fallbacks):
    problem = Watched(n=24, target=lambda s: 0.8 + s / 9, **limits).problem
    model = rbocp.greedy(problem, problem.parameters.grid(4), max_iterations=5)
    samples = np.column_stack([np.geomspace(1, 2, 1500), np.full(1500, 0.3)])
    assert_equals_a_loop(model.truncate(4), samples, None, step=23)
    assert len(fallbacks) < 15


def test_a_geometry_and_a_small_alpha(fallbacks):
    channel = graetz_flow.problem(nx=25, ny=10)
    model = rbocp.greedy(channel, channel.parameters.grid(4), max_iterations=6)
    assert_equals_a_loop(model, channel.parameters.random(200), step=7)
    assert len(fallbacks) < 40
    block = thermal_block.problem(n=12, alpha=1e-7, upper=30)
    model = rbocp.greedy(block, block.parameters.grid(6), max_iterations=4)
    assert_equals_a_loop(model, block.parameters.random(20), None)


@pytest.mark.parametrize("bound", ["sketch", "paper"])
def test_other_bounds(model, bound):
    assert_equals_a_loop(model, model.parameters.random(12), bound)


def test_tight_and_a_tolerance(model):
    samples = model.parameters.random(12)
    full = map(Watched(n=12, upper=2.5).problem.solve, samples[:3])
    cheap, tight = model.sweep(samples), model.sweep(samples, bound="tight")
    refined = model.truncate(2).sweep(samples, tol=1e-8)
    assert (tight.relative_bound < cheap.relative_bound).all() and (refined.relative_bound <= 1e-8).all()
    for row, solution in enumerate(full):
        assert refined.control_norm[row] == pytest.approx(solution.control.norm(), rel=1e-8)
        for sweep in (cheap, tight, refined):
            assert (
                sweep.outputs_lower["mean"][row]
                <= solution.outputs["mean"]
                <= sweep.outputs_upper["mean"][row]
            )


def test_columns_and_what_was_not_asked_for(model):
    sweep = model.sweep([[1, 0], [2, 0.5]], gradient=True)
    assert list(sweep.columns()) == [
        *("k", "s", "cost", "control_norm", "relative_bound", "cost_lower", "cost_upper"),
        *(
            "mean",
            "mean_lower",
            "mean_upper",
            "corner",
            "corner_lower",
            "corner_upper",
            "gradient_k",
            "gradient_s",
        ),
    ]
    assert isinstance(sweep, rbocp.Sweep) and len(sweep) == 2 and "2 rows" in repr(sweep)
    np.testing.assert_equal(pickle.loads(pickle.dumps(sweep)).columns(), sweep.columns())
    bare = model.sweep([[1, 0]], bound=None)
    assert list(bare.columns()) == ["k", "s", "cost", "control_norm", "mean", "corner"]
    assert bare.relative_bound is bare.cost_lower is bare.outputs_upper is bare.gradient is None


class Frame:
    """What a pandas.DataFrame offers."""

    def __init__(self, **columns):
        self.columns = columns
        self.keys = columns.keys

    def __getitem__(self, name):
        return self.columns[name]


def test_samples_in_every_form(model):
    rows = [[1.0, 0.5], [2.0, 0.5]]
    for samples in (
        rows,
        np.array(rows, np.float32),
        iter(rows),
        [{"s": 0.5, "k": 1}, model.solve(rows[1]).mu],
        {"s": [0.5, 0.5], "k": (1, 2)},
        {"s": 0.5, "k": np.array([1, 2])},
        Frame(case=["a", "b"], s=[0.5, 0.5], k=[1, 2]),
    ):
        assert model.sweep(samples, bound=None).mu.tolist() == rows
    assert model.sweep(model.parameters.reference).cost == pytest.approx(
        [model.solve(model.parameters.reference).cost]
    )


@pytest.mark.parametrize(
    ("samples", "options", "message"),
    [
        ([], {}, "empty"),
        ([1, 0], {}, r"shape \(2,\)"),
        ([[1, 0, 0]], {}, "a column for each of: k in"),
        ([[1, 0], [1]], {}, "table of real numbers"),
        *((bad, {}, "table of real numbers") for bad in (None, 3, "ab", [["1", "0"]], [[1j, 0]])),
        ({"k": [1]}, {}, "lack the parameter 's'"),
        ({"k": [1], "s": [0], "t": [0]}, {}, "unknown parameter 't'"),
        ([[1, 0]], {"bound": "sharp"}, "unknown bound"),
        ([[1, 0]], {"tol": 0}, "tol must be"),
        ([[1, 0]], {"comm": 2}, "MPI communicator"),
    ],
)
def test_bad_arguments_are_refused(model, samples, options, message):
    with pytest.raises(RbocpError, match=message):
        model.sweep(samples, **options)


def test_rows_that_fail_are_nan_with_one_warning(model, caplog):
    samples = model.parameters.random(50)
    samples[[3, 17, 49]] = [5, 0], [np.nan, 0], [-9, 0]
    sweep = model.sweep(samples, gradient=True)
    for name, column in list(sweep.columns().items())[2:]:
        assert np.flatnonzero(np.isnan(column)).tolist() == [3, 17, 49], name
    assert [record.getMessage()[:76] for record in caplog.records] == [
        "3 of 50 rows failed, and their results are NaN. The first is row 3: k = 5 is"
    ]
    outside = model.sweep(samples, extrapolate=True)
    assert np.flatnonzero(np.isnan(outside.cost)).tolist() == [17, 49]
    assert outside.cost[3] == pytest.approx(model.solve([5, 0], extrapolate=True).cost)
    assert np.isnan(model.sweep(samples[:2], tol=1e-17).cost).all() and "round-off" in caplog.text


def test_a_row_that_fails_in_a_batch_spares_the_others(caplog):
    problem = Watched(n=6, target=lambda s: s, lower=0).problem
    model = rbocp.greedy(problem, [[1, 1]])
    samples = [[1, 0.5], [1.1, -0.5], [1.2, 0.7]]  # A control of zero has no relative error.
    assert np.isnan(model.sweep(samples, tol=1e-6).cost).tolist() == [False, True, False]


@pytest.mark.parametrize("options", [{"bound": None}, {"bound": "tight"}, {"bound": None, "tol": 1e-6}])
def test_the_cores_change_no_digit(model, options, monkeypatch):
    samples = model.parameters.random(300 if len(options) == 1 and not options["bound"] else 40)
    monkeypatch.setattr(sweeping, "SECONDS_PER_WORKER", 1e-9)
    counts, shared_out = [], sweeping.shared_out
    monkeypatch.setattr(sweeping, "shared_out", lambda *given: counts.append(given[2]) or shared_out(*given))
    sweeps = []
    for cores in (1, 3):
        monkeypatch.setattr(sweeping, "usable_cores", lambda cores=cores: cores)
        sweeps.append(model.sweep(samples, **options).columns())
    np.testing.assert_equal(*sweeps)
    assert counts == [1, 3]


def test_memory_does_not_grow_with_rows_times_mesh(monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    model = rbocp.greedy(thermal_block.problem(n=40), [0.5, 3.0])
    peaks = []
    for rows in (10, 100, 1000):
        tracemalloc.start()
        model.sweep(model.parameters.random(rows))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 900 * 400 < 900 * model.unknowns


def test_long_work_shows_its_progress(model, monkeypatch, caplog, capsys):
    caplog.set_level(logging.INFO, "rbocp.model")
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    monkeypatch.setattr(progress, "SILENCE", 1e9)
    model.sweep(model.parameters.random(20))
    assert not caplog.text and not capsys.readouterr().err
    monkeypatch.setattr(progress, "SILENCE", 0.0)
    model.sweep(model.parameters.random(20))
    assert "sweep: 8 of 20 rows" in caplog.text and "\rsweep: 8 of 20 rows" in capsys.readouterr().err


def test_ctrl_c_inside_a_kernel_is_still_ctrl_c(model, monkeypatch):
    def as_numba_does(*arguments):
        raise SystemError("returned a result with an exception set") from cause

    monkeypatch.setattr(many, "follow", as_numba_does)
    for cause, raised in ((KeyboardInterrupt(), KeyboardInterrupt), (ValueError(), SystemError)):  # noqa: B007
        with pytest.raises(raised):
            model.sweep([[1, 0]])


def running(group):
    """The processes of a group that have not ended."""
    found = []
    for path in Path("/proc").glob("[0-9]*/stat"):
        try:
            state, _, its_group = path.read_text().rpartition(")")[2].split()[:3]
        except OSError:
            continue
        found += [path] * (int(its_group) == group and state != "Z")
    return found


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_a_signal_leaves_no_worker(model, tmp_path, number):
    model.save(tmp_path / "model.npz")
    script = (
        # A job in the background inherits that Ctrl-C is ignored.
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler);"
        "import logging, sys, rbocp; logging.basicConfig(level='INFO'); model = rbocp.load(sys.argv[1]);"
        "model.sweep([[1, 0]] * 9); print('ready', file=sys.stderr);"
        "model.sweep(model.parameters.random(10**6))"
    )
    command = [sys.executable, "-c", script, tmp_path / "model.npz"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, start_new_session=True) as process:
        assert "ready\n" in process.stderr
        for _ in range(2):
            assert any("sweep: " in line for line in process.stderr)
        assert len(running(process.pid)) == sweeping.usable_cores()
        (os.killpg if number == signal.SIGINT else os.kill)(process.pid, number)
        rest = process.communicate(timeout=30)[1]
    assert process.returncode == -number
    assert rest.splitlines().count("KeyboardInterrupt") == (number == signal.SIGINT)
    deadline = time.monotonic() + 30
    while running(process.pid) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert not running(process.pid)
