import io
import json
import os
import platform
import re
import resource
import subprocess
import sys
import tracemalloc
import zipfile
from unittest import mock

import numpy as np
import pytest
from model_cases import plate, sheet, simple
from model_edits import SAMPLE, WITH_OUTPUTS, WITH_RESTS, WITH_VECTORS, contents, edited, write
from model_numbers import assert_compatible, assert_same, numbers
from places import ROOT, SUPPORT

import rbocp
from rbocp import Actuators, Control, RbocpError
from rbocp.files import check_writable
from rbocp.model import container

CHECKSUM = contents()[0]["checksum"]


@pytest.fixture(scope="module")
def model():
    return rbocp.load(SAMPLE)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.npz"


def refused(path, cause):
    """With little memory, too."""
    tracemalloc.start()
    try:
        with pytest.raises(RbocpError, match=cause):
            rbocp.load(path)
        return tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()


def test_a_file_of_version_1_gives_its_numbers(model):
    assert_compatible(numbers(model), json.loads(SAMPLE.with_suffix(".json").read_text()))
    assert (model.iterations, model.dimension, model.stop_reason) == (3, 6, "max_iterations")
    assert [part.kind for part in model.solve([1, 1]).control] == ["field", "field", "actuators"]


def test_a_file_of_version_1_can_be_resumed(model, path):
    problem = plate()
    path.write_bytes(SAMPLE.read_bytes())
    assert model.fingerprint == problem.fingerprint
    training = problem.parameters.grid(3)
    resumed = rbocp.greedy(problem, training, max_iterations=4, checkpoint=path)
    assert [list(entry.mu) for entry in resumed.history[:3]] == [list(entry.mu) for entry in model.history]
    assert resumed.iterations == 4 and contents(path)[0]["version"] == 4

    # Outputs change no snapshot, so a problem may gain them.
    path.write_bytes(SAMPLE.read_bytes())
    watched = rbocp.greedy(plate(outputs=True), training, max_iterations=3, checkpoint=path)
    assert watched.iterations == 3 and watched.solve([1, 1]).cost == pytest.approx(model.solve([1, 1]).cost)
    assert list(rbocp.load(path).solve([1, 1]).outputs) == ["heat", "flux"]


def test_a_file_of_version_1_gives_gradients_and_sweeps(model):
    sweep = model.sweep([[0.7, 1.1], [0.7 + 1e-5, 1.1], [0.7 - 1e-5, 1.1]], gradient=True)
    assert sweep.gradient[0, 0] == pytest.approx((sweep.cost[1] - sweep.cost[2]) / 2e-5, rel=1e-7)
    assert sweep.outputs == {} == model.solve([1, 1]).outputs


def test_a_file_of_version_2_gives_its_numbers_and_can_be_resumed(path):
    model = rbocp.load(WITH_OUTPUTS)
    assert_compatible(numbers(model), json.loads(WITH_OUTPUTS.with_suffix(".json").read_text()))
    problem = plate(outputs=True)
    assert model.fingerprint == problem.fingerprint != plate().fingerprint
    path.write_bytes(WITH_OUTPUTS.read_bytes())
    settings = {"max_iterations": 4, "tolerances": {"heat": 1e-7}, "checkpoint": path}
    assert rbocp.greedy(problem, problem.parameters.grid(3), **settings).iterations == 4


def test_a_file_of_version_3_gives_its_numbers_and_can_be_resumed(path):
    model = rbocp.load(WITH_RESTS)
    assert_compatible(numbers(model), json.loads(WITH_RESTS.with_suffix(".json").read_text()))
    problem = plate(outputs=True, varying=True)
    assert model.fingerprint == problem.fingerprint != plate(outputs=True).fingerprint
    path.write_bytes(WITH_RESTS.read_bytes())
    resumed = rbocp.greedy(problem, problem.parameters.grid(3), max_iterations=4, checkpoint=path)
    assert resumed.truncate(3).solve([1, 1]).cost == pytest.approx(model.solve([1, 1]).cost, rel=1e-10)


def test_a_file_of_version_4_gives_its_numbers_and_can_be_resumed(path):
    model = rbocp.load(WITH_VECTORS)
    assert_compatible(numbers(model), json.loads(WITH_VECTORS.with_suffix(".json").read_text()))
    problem = sheet()
    assert model.fingerprint == problem.fingerprint
    path.write_bytes(WITH_VECTORS.read_bytes())
    resumed = rbocp.greedy(problem, problem.parameters.grid(3), max_iterations=4, checkpoint=path)
    assert resumed.iterations == 4
    assert resumed.truncate(3).solve([1, 1]).cost == pytest.approx(model.solve([1, 1]).cost, rel=1e-10)


@pytest.mark.parametrize(
    "step",
    [["eval", 0], ["__call__", 0], ["exp", 99], ["exp", -1], ["exp"], ["data", 99], ["number", "1"], "x", []],
    ids=str,
)
def test_a_formula_holds_known_operations_on_earlier_steps_alone(step, path):
    header, arrays = contents(WITH_RESTS)
    header["coefficients"][0]["steps"][-1] = step
    assert refused(write(path, header, arrays), "damaged")


def test_a_coefficient_may_not_claim_far_more_points_than_its_file_holds(path):
    header, arrays = contents(WITH_RESTS)
    index = len(header["coefficients"]) - 1
    header["coefficients"][index]["steps"] = [["parameter", 0]]
    shapes = {"centres": (500, 2), "shapes": (500, 10), "data": (0, 250_000), "factors": (0, 500, 500)}
    arrays |= {f"coefficient{index}/{name}": np.ones(shape) for name, shape in shapes.items()}
    with mock.patch("rbocp.model.storage.MAX_GROWTH", 1), mock.patch("rbocp.model.storage.ALWAYS_FITS", 2e6):
        rbocp.load(WITH_RESTS)
        assert refused(write(path, header, arrays), "once loaded")


@pytest.mark.parametrize("sample", [WITH_RESTS, WITH_VECTORS], ids=["version 3", "version 4"])
def test_every_array_is_documented(sample):
    page = (ROOT / "docs" / "file-format.md").read_text()
    header, arrays = contents(sample)
    words = {re.sub(r"\d+$", "", word) for name in [*header, *arrays] for word in name.split("/")}
    assert not words - set(re.findall(r"[a-z_]+", " ".join(re.findall("`(.*?)`", page))))


CONTROLS = {
    "unbounded, 1D": (1, lambda d, v, k: Control(d.dx())),
    "box, 3D": (3, lambda d, v, k: Control(d.dx("left"), lower=k, upper=4)),
    "boundary, 3D": (3, lambda d, v, k: Control(d.ds(), upper=1)),
    "end point": (1, lambda d, v, k: Control(d.ds(), upper=1)),
    "sparse": (2, lambda d, v, k: Control(d.dx(), sparsity=0.02 * k, weight=k, gain=2 / k)),
    "ball": (2, lambda d, v, k: Control(d.dx(), radius=k)),
    "budget": (2, lambda d, v, k: Control(d.dx(), lower=0, budget=k)),
    "actuators": (
        2,
        lambda d, v, k: Actuators([v * d.dx("left"), k * v * d.dx()], upper=[1, k], sparsity=0.01),
    ),
    "actuators in a ball": (2, lambda d, v, k: Actuators([v * d.dx("left"), v * d.dx()], radius=1)),
}


@pytest.mark.parametrize("name", CONTROLS)
def test_every_kind_of_control_comes_back(name, path):
    problem = simple(dimension=CONTROLS[name][0], n=4, control=CONTROLS[name][1])
    built = rbocp.greedy(problem, problem.parameters.grid(3), max_iterations=1)
    built.save(path)
    loaded = rbocp.load(path)
    assert_same(numbers(loaded, [1.3]), numbers(built, [1.3]))
    assert (repr(loaded), repr(loaded.history), loaded.message) == (
        repr(built),
        repr(built.history),
        built.message,
    )
    error = problem.solve(1.3).control.distance(loaded.solve(1.3).control)
    assert error in loaded.certify(loaded.solve(1.3), "tight").control


def test_actuators_with_a_projection_are_refused(path):
    problem = simple(control=lambda d, v, k: Actuators([v * d.dx()], projection=lambda u: u.clip(0, 1)))
    with pytest.raises(RbocpError, match=r"projection.*holds no code"):
        rbocp.greedy(problem, [1], checkpoint=path, callback=pytest.fail)
    with pytest.raises(RbocpError, match=r"projection.*holds no code"):
        rbocp.greedy(problem, [1]).save(path)
    assert not os.listdir(path.parent)


def test_truncated_files_are_refused(path):
    whole = SAMPLE.read_bytes()
    for length in [0, len(whole) - 1, *np.random.default_rng(0).integers(len(whole), size=100)]:
        path.write_bytes(whole[:length])
        with pytest.raises(RbocpError, match="damaged"):
            rbocp.load(path)


def outcome(path):
    """A file is refused, or it holds exactly what the sample does."""
    try:
        rbocp.load(path)
    except RbocpError:
        return "refused"
    assert container.checksum(*container.read(path)) == CHECKSUM
    return "intact"


@pytest.mark.parametrize("count", [40, pytest.param(500, marks=pytest.mark.slow)])
def test_flipped_bits_never_change_a_number(count, path):
    whole, rng, outcomes = SAMPLE.read_bytes(), np.random.default_rng(1), []
    for _ in range(count):
        damaged = bytearray(whole)
        damaged[rng.integers(len(whole))] ^= 1 << int(rng.integers(8))
        path.write_bytes(damaged)
        outcomes.append(outcome(path))
    assert set(outcomes) == {"refused", "intact"}


def test_edits_without_a_new_checksum_are_refused(path):
    original = contents()
    outcomes = [outcome(write(path, *edited(seed, *original), sign=False)) for seed in range(20)]
    assert outcomes.count("refused") > 10


@pytest.mark.slow
def test_edits_with_a_new_checksum_harm_no_kernel(path):
    """The kernels are compiled anew, so that an index out of range raises."""
    count, extra = 600, {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(path.parent / "cache")}
    command = [sys.executable, SUPPORT / "model_edits.py", path, str(count)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=1500, env=os.environ | extra)
    assert done.returncode == 0, done.stderr[-3000:]
    outcomes = json.loads(done.stdout)
    assert outcomes["used"] > count / 10 and outcomes["refused"] > count / 3


@pytest.mark.parametrize(
    "sample",
    [
        SAMPLE,
        WITH_OUTPUTS,
        *(pytest.param(each, marks=pytest.mark.slow) for each in (WITH_RESTS, WITH_VECTORS)),
    ],
    ids=["version 1", "version 2", "version 3", "version 4"],
)
def test_every_index_and_every_length_is_checked(sample):
    from rbocp.model.storage import _model

    header, arrays = contents(sample)
    # Nothing else refers to these axes.
    free = {("starts", 0), ("stability/envelopes", 0), ("problem/cells", 0), ("problem/jacobians/terms", 1)}
    free |= {("problem/control1/cells", 1), ("problem/control2/bound_thetas", 1)}
    free |= {("search/seed", 0)}
    # Further data, factors or polynomials of a coefficient go unused, and any later iteration is in order.
    unused = {"data": 0, "factors": 0, "shapes": 1}
    free |= {(name, axis) for name in arrays for end, axis in unused.items() if name.endswith(end)}
    for name, array in arrays.items():
        beyond = 207 if header["version"] < 3 else -1 if name.endswith("iterations") else 100_000
        edits = [array[None], array.astype("f8" if array.dtype.kind == "i" else "i8")]
        if array.size:
            edits += [np.full_like(array, bad) for bad in ((-2, beyond) if array.dtype.kind == "i" else ())]
            longer = [axis for axis in range(array.ndim) if (name, axis) not in free]
            edits += [np.concatenate([array, array.take([0], axis)], axis) for axis in longer]
        for edit in edits:
            with pytest.raises(RbocpError, match="the array"):
                _model(header, arrays | {name: edit}, 50_000)


def test_a_matrix_pattern_must_be_sorted(path):
    header, arrays = contents()
    arrays["problem/stiffness/indices"][:2] = 0
    assert refused(write(path, header, arrays), "sorted, symmetric pattern")


def test_a_newer_format_says_so(path):
    write(path, {"format": "rbocp model", "version": 5}, {"anything": np.array([1j])}, sign=False)
    assert refused(path, r"version 5, newer .* upgrade rbocp")


def test_other_files_are_refused(path):
    assert (
        refused(path, "no such file") and refused(path.parent, "not a file") and refused(3, "takes the path")
    )
    np.savez(path, x=[1.0])
    assert refused(path, "not an rbocp model: it has no header")
    header, arrays = contents()
    assert refused(write(path, header | {"controls": ["laser"]}, arrays), "kind 'laser'")
    assert refused(write(path, header | {"thetas": [["eval", 1.0]]}, arrays), "coefficient is malformed")
    assert refused(write(path, header, arrays | {"basis": np.array([{}])}, sign=False), "the type object")


def test_limits_of_the_header(path):
    header, arrays = contents()
    np.savez(path, header=np.array("[" * 100_000))
    assert refused(path, "nested deeper than the limit of 100")
    np.savez(path, header=np.array(" " * 16_001_000))
    assert refused(path, "limit of 16,000,000 characters")
    deep = 1.0
    for _ in range(61):
        deep = ["abs", deep]
    assert refused(write(path, header | {"thetas": [deep]}, arrays), "more than 60 deep")
    many = header | {"parameters": header["parameters"] * 501}
    assert refused(write(path, many, arrays), "limit of 1,000")
    assert rbocp.load(write(path, header | {"message": '\\"[' * 500}, arrays)).message == '\\"[' * 500


def test_the_limits_of_terms_and_arrays(path, monkeypatch):
    header, arrays = contents()
    for name in ("problem/stiffness/thetas", "problem/stiffness/terms"):
        arrays[name] = arrays[name].take([0] * 501, 0)
    assert refused(write(path, header, arrays), "limit of 500 terms")
    monkeypatch.setattr(container, "MAX_ARRAYS", 10)
    assert refused(SAMPLE, "limit of 10 arrays")


@pytest.mark.parametrize("shape", [(10**6, 10**6), (10**9, 0), (-1, -8)])
def test_a_shape_that_the_file_cannot_hold(shape, path):
    header, arrays = contents()
    del arrays["starts"]
    member = io.BytesIO()
    np.lib.format.write_array_header_1_0(member, {"descr": "<f8", "fortran_order": False, "shape": shape})
    with zipfile.ZipFile(write(path, header, arrays), "a") as archive:
        archive.writestr("starts.npy", member.getvalue())
    assert refused(path, "claims the shape")


def test_a_small_file_cannot_ask_for_a_huge_tree(path):
    header, arrays = contents()
    for name in ("bound_thetas", "bounds", "sides"):
        arrays[f"problem/control0/{name}"] = arrays[f"problem/control0/{name}"].take([0] * 12_000, 0)
    assert refused(write(path, header, arrays), "GB once loaded")


def test_compression(model, path):
    header, arrays = contents()
    np.savez_compressed(path, header=np.array(json.dumps(header)), **arrays)
    assert rbocp.load(path).solve([1, 1]).cost == model.solve([1, 1]).cost
    np.savez_compressed(path, header=np.array(json.dumps(header)), basis=np.zeros(5_000_000))
    assert refused(path, "claim more than")
    with zipfile.ZipFile(path, "w", zipfile.ZIP_BZIP2) as archive:
        archive.writestr("header.npy", "")
    assert refused(path, "another method than deflate")


@pytest.mark.parametrize("room", [0, 100, 30_000, 52_000])
def test_a_write_that_runs_out_of_room_leaves_the_old_file(model, room, path):
    path.write_bytes(b"old")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        with pytest.raises(RbocpError, match="File too large"):
            model.save(path) if room else check_writable(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_bytes() == b"old" and os.listdir(path.parent) == [path.name]


def test_saving_keeps_the_name_the_mode_and_links(model, tmp_path):
    target, link = tmp_path / ("模" * 85), tmp_path / "link"
    target.touch(0o600)
    link.symlink_to(target)
    model.save(link)
    assert link.is_symlink() and target.stat().st_mode & 0o777 == 0o600 and len(os.listdir(tmp_path)) == 2
    assert container.read(target)[0]["history"] == contents()[0]["history"]


def test_saving_removes_only_what_dead_processes_left(model, path):
    with subprocess.Popen([sys.executable, "-c", ""]) as process:
        pass
    dead, alive = (
        path.with_name(f".{path.name}.{platform.node()[:60]}.{n}.partial")
        for n in (process.pid, os.getppid())
    )
    dead.touch()
    alive.touch()
    model.save(path)
    assert alive.exists() and not dead.exists()
