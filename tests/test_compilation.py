"""Compilation after interrupts and beside other processes, and what it logs."""

import logging
import os
import signal
import subprocess
import sys
import sysconfig
import threading
import time
from types import SimpleNamespace

from mpi4py import MPI

import cffi
import ffcx.compiler
import numpy as np
import pytest
import ufl
from dolfinx import fem, jit, mesh
from places import SUPPORT

import rbocp
from rbocp import compilation_log
from rbocp.compilation import compiled_expression, compiled_form

SCRIPT = SUPPORT / "compilation_script.py"


@pytest.fixture
def options(tmp_path, monkeypatch):
    """The user's JIT options, with an empty cache."""
    options = {"cache_dir": tmp_path / "cache", "cffi_extra_compile_args": ["-O0"], "timeout": 1}
    monkeypatch.setattr(jit, "_load_options", lambda: (options, {}))
    return options


@pytest.fixture
def cache(options):
    return options["cache_dir"]


@pytest.fixture(scope="module")
def interval():
    return mesh.create_unit_interval(MPI.COMM_SELF, 2)


@pytest.fixture
def square(interval):
    return ufl.SpatialCoordinate(interval)[0] ** 2


def check_integral(square, compile_form=compiled_form):
    assert fem.assemble_scalar(compile_form(square * ufl.dx)) == pytest.approx(1 / 3)


def forbid_compiling(monkeypatch):
    monkeypatch.setattr(ffcx.compiler, "compile_ufl_objects", lambda *_, **__: pytest.fail("it compiled"))


def raise_interrupt(*_, **__):
    raise KeyboardInterrupt


def test_the_users_options_hold_and_a_warm_cache_is_only_read(options, cache, interval, square, monkeypatch):
    options["cffi_extra_compile_args"] = ["-O0", "-DFROM_THE_USER"]
    ffcx_options = {"table_atol": 0.0}

    def check():
        check_integral(square)
        expression = compiled_expression(square, np.array([[0.5]]), interval.comm, ffcx_options)
        values = expression.eval(interval, np.arange(2, dtype=np.int32))
        assert sorted(values.ravel()) == pytest.approx([0.25**2, 0.75**2])

    check()
    assert ["-DFROM_THE_USER" in path.read_text() for path in cache.rglob("*.cached")] == [True, True]
    written = {path: path.stat().st_mtime_ns for path in (cache, *cache.rglob("*"))}
    forbid_compiling(monkeypatch)
    check()
    assert {path: path.stat().st_mtime_ns for path in written} == written
    assert ffcx_options == {"table_atol": 0.0}


def test_what_dolfinx_finished_is_used_and_what_it_left_is_not_touched(cache, square, monkeypatch):
    check_integral(square, fem.form)
    with monkeypatch.context() as patch:
        forbid_compiling(patch)
        check_integral(square)
    (marker,) = cache.glob("*.cached")
    marker.unlink()
    left = {path: path.stat().st_mtime_ns for path in cache.iterdir()}
    check_integral(square)
    assert left == {path: path.stat().st_mtime_ns for path in left}
    assert not marker.exists()


def test_an_entry_that_lacks_a_file_is_built_again(cache, square):
    check_integral(square)
    (entry,) = cache.glob("rbocp/*")
    files = sorted(entry.iterdir())
    assert len(files) == 3
    for path in files:
        path.unlink()
        check_integral(square)
        assert sorted(entry.iterdir()) == files


def test_an_interrupt_leaves_neither_files_nor_a_changed_root_logger(cache, square, monkeypatch):
    handlers = list(logging.getLogger().handlers)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(cffi.FFI, "compile", raise_interrupt)
        check_integral(square)
    assert logging.getLogger().handlers == handlers
    assert not list(cache.iterdir())
    check_integral(square)


def test_only_old_build_folders_are_removed(cache, square):
    for name in ("rbocp-build-old", "rbocp-build-live"):
        (cache / name).mkdir(parents=True)
    os.utime(cache / "rbocp-build-old", (0, 0))
    check_integral(square)
    assert [path.name for path in cache.glob("rbocp-*")] == ["rbocp-build-live"]


def test_an_unwritable_cache_is_named(cache, square):
    cache.write_text("a file")
    with pytest.raises(rbocp.RbocpError, match=r"cannot write to .*cache.*XDG_CACHE_HOME"):
        check_integral(square)


def test_the_warning_reaches_root_handlers_while_the_compiler_runs(cache, square, monkeypatch, caplog):
    """The clock of the stretch is held until FFCx has replaced the handlers of the root logger."""
    compiling = threading.Event()
    watch = compilation_log._watch
    run_compiler = cffi.FFI.compile

    def held_watch(*arguments):
        compiling.wait(60)
        watch(*arguments)

    def slow_compiler(*arguments, **keywords):
        compiling.set()
        wait_until(lambda: "quadrature degree" in caplog.text)
        return run_compiler(*arguments, **keywords)

    monkeypatch.setattr(compilation_log, "NOTICE_AFTER", {logging.INFO: 0, logging.WARNING: 0})
    monkeypatch.setattr(compilation_log, "_watch", held_watch)
    monkeypatch.setattr(cffi.FFI, "compile", slow_compiler)
    check_integral(square)
    assert [(record.name, record.levelname) for record in caplog.records] == [("rbocp", "WARNING")]


def test_short_compilations_add_up_until_a_long_pause(monkeypatch, caplog):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(compilation_log, "time", SimpleNamespace(monotonic=lambda: clock.now))
    caplog.set_level(logging.INFO, "rbocp")

    def compile_for(seconds, notices):
        with compilation_log.logged_compilation():
            wait_until(lambda: len(caplog.records) == notices)
            clock.now += seconds
        clock.now += 1

    for form in range(20):
        compile_for(2, notices=(form >= 2) + (form >= 15))
    assert [record.levelname for record in caplog.records] == ["INFO", "WARNING"]
    assert "after 30 s (form 16)" in caplog.messages[1]
    clock.now += 60
    compile_for(5, notices=2)
    compile_for(1, notices=4)
    assert caplog.messages[2] == "compiled a form in 5 s"
    assert "5 s so far (form 2)" in caplog.messages[3]


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


@pytest.fixture
def environment(tmp_path):
    """An empty cache, and a compiler that notes its calls. With HOLD set, it waits for the file `go`."""
    compiler = tmp_path / "compiler"
    compiler.write_text(
        "#!/bin/sh\n"
        f'case " $* " in *" -c "*) echo call >> "{tmp_path}/compiler-calls";; esac\n'
        f'while [ -n "$HOLD" ] && [ ! -e "{tmp_path}/go" ]; do sleep 0.05; done\n'
        f'{os.environ.get("CC", sysconfig.get_config_var("CC"))} "$@"\n'
        "status=$?\n"
        f'[ -z "$HOLD" ] || touch "{tmp_path}/released"\n'
        "exit $status\n"
    )
    compiler.chmod(0o755)
    yield {**os.environ, "XDG_CACHE_HOME": str(tmp_path), "CC": str(compiler)}
    (tmp_path / "go").touch()


def held_process(library, environment, folder):
    """Start a process, and return it once it is inside the compiler."""
    process = subprocess.Popen(
        [sys.executable, SCRIPT, library],
        env={**environment, "HOLD": "1"},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    wait_until((folder / "compiler-calls").exists)
    return process


def run_to_the_end(environment):
    subprocess.run([sys.executable, SCRIPT, "rbocp"], env=environment, check=True, timeout=120)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("library", "number"), [("rbocp", signal.SIGINT), ("rbocp", signal.SIGKILL), ("dolfinx", signal.SIGKILL)]
)
def test_a_run_goes_on_after_a_kill_and_beside_its_orphaned_compiler(library, number, environment, tmp_path):
    process = held_process(library, environment, tmp_path)
    process.send_signal(number)
    assert process.wait(60) != 0
    run_to_the_end(environment)
    if number == signal.SIGKILL:
        (tmp_path / "go").touch()
        wait_until((tmp_path / "released").exists)
        run_to_the_end(environment)
    assert len((tmp_path / "compiler-calls").read_text().split()) == 2


@pytest.mark.slow
@pytest.mark.parametrize("library", ["rbocp", "dolfinx"])
def test_two_live_processes_both_finish(library, environment, tmp_path):
    process = held_process(library, environment, tmp_path)
    run_to_the_end(environment)
    (tmp_path / "go").touch()
    assert process.wait(60) == 0
    assert not list(tmp_path.glob("fenics/rbocp-*"))


@pytest.mark.slow
def test_a_process_can_go_on_after_an_interrupt_in_the_compilers_imports(environment):
    subprocess.run([sys.executable, SCRIPT, "interrupted-import"], env=environment, check=True, timeout=120)


@pytest.mark.slow
def test_rank_zero_compiles_and_logs_and_failures_reach_all_ranks(mpirun, environment, tmp_path):
    done = mpirun(3, "-m", "mpi4py", SCRIPT, "ranks", env=environment, cwd=tmp_path, timeout=120)
    assert done.stderr.count("still compiling") == 1
    assert not done.stdout
    assert len(list(tmp_path.glob("local/rbocp/*/*.cached"))) == 1
