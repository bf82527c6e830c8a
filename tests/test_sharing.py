"""Ranks on one node share a model's arrays, and get the model that one rank gets."""

import gc
import json
import os
import sys
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse
from places import SUPPORT

import rbocp
from rbocp import parcels, shared_memory

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="shared memory needs Linux")
needs_mpich = pytest.mark.skipif(MPI.get_vendor()[0] != "MPICH", reason="only MPICH splits a machine")

SCRIPT = SUPPORT / "sharing_ranks.py"
TWO_NODES = {"MPIR_CVAR_NUM_CLIQUES": "2"}


@dataclass
class Holder:
    function: object
    parts: tuple


def sent(value, common=None, theirs=None):
    parcel, pieces = parcels.pack(value, common)
    memory = np.zeros(parcel.size, np.uint8)
    for offset, piece in pieces:
        memory[offset : offset + len(piece)] = piece
    return parcels.unpack(parcel, memory, theirs), memory


@pytest.mark.parametrize("entries", [100, 3000, 10_000])
@pytest.mark.parametrize("transposed_first", [False, True])
def test_a_transpose_stays_right_when_scipy_sorts_a_matrix_in_place(entries, transposed_first):
    """With 3,000 entries, the values are a large array and the indices a small one."""
    values, columns = np.arange(1.0, entries + 1), np.arange(entries, dtype=np.int32)[::-1].copy()
    matrix = scipy.sparse.csr_array((values, columns, np.array([0, entries], np.int32)))
    expected = matrix.toarray().T
    (copy, transposed, _), _ = sent((matrix, matrix.T, np.ones(100_000)))
    transposed = transposed if transposed_first else copy.T
    copy.sort_indices()
    assert np.shares_memory(copy.data, transposed.data)
    np.testing.assert_array_equal(transposed.toarray(), expected)


def test_large_arrays_travel_apart_and_keep_their_layout():
    whole = np.random.default_rng(0).random((300, 70))
    arrays = [whole, whole[:], whole.T, whole[::2, 1:], whole > 0.5, (9 * whole).astype(np.uint16), whole[0]]
    matrix = scipy.sparse.csr_array(whole)
    (copies, other), memory = sent((arrays, matrix))
    for array, copy in zip(arrays, copies, strict=True):
        np.testing.assert_array_equal(copy, array, strict=True)
        assert copy.flags.writeable and copy.flags.aligned and np.isfortran(copy) == np.isfortran(array)
        assert np.shares_memory(copy, memory) == (array.ndim == 2)
    assert copies[0] is copies[1]
    assert np.shares_memory(other.data, memory) and not (other != matrix).nnz


def test_what_the_receiver_has_is_not_sent():
    mine, theirs = (Holder(lambda: None, (1, np.ones(10_000))) for _ in range(2))
    copy, memory = sent([mine.function, mine.parts[1], mine], mine, theirs)
    assert copy[0] is theirs.function and copy[1] is theirs.parts[1] and copy[2] is theirs
    assert not len(memory)


def test_a_file_has_no_name_and_lives_as_long_as_its_arrays(tmp_path, monkeypatch):
    def mappings():
        return Path("/proc/self/maps").read_text().count(str(tmp_path))

    monkeypatch.setattr(shared_memory, "FOLDER", str(tmp_path))
    open_files = len(os.listdir("/proc/self/fd"))
    with shared_memory.create(8000) as file, shared_memory.Handle.of(file).open() as other:
        shared_memory.mapped(file, 8000, writes_through=True)[:] = 7
        one, two = (shared_memory.mapped(each, 8000)[10:] for each in (file, other))
        with pytest.raises(OSError, match="cannot see"):
            shared_memory.Handle.of(file)._replace(inode=0).open()
        assert not list(tmp_path.iterdir())
    assert len(os.listdir("/proc/self/fd")) == open_files and mappings() == 2
    one[:] = 0
    del one
    gc.collect()
    assert (two == 7).all() and mappings() == 1
    del two
    assert mappings() == 0
    with pytest.raises(OSError, match="MB free"):
        shared_memory.create(10**18)


def test_load_checks_its_communicator(tmp_path):
    with pytest.raises(rbocp.RbocpError, match="comm is an MPI communicator"):
        rbocp.load(tmp_path / "model.npz", comm=2)


@pytest.fixture(scope="module")
def serial(mpirun, tmp_path_factory):
    return json.loads(mpirun(1, SCRIPT, "build", tmp_path_factory.mktemp("serial")).stdout)[0]


def check(ranks, serial, shared=True):
    for rank in ranks:
        neighbours = [other for other in ranks if other["node"] == rank["node"]]
        for name, found in rank["models"].items():
            expected = serial["models"][name]
            assert found["chosen"] == expected["chosen"], name
            assert found["numbers"] == pytest.approx(expected["numbers"], rel=1e-10), name
            assert found["bounds"] == pytest.approx(expected["bounds"], rel=1e-5), name
            assert all(found["files"]) if shared else not any(found["files"]), name
            for other in ranks if shared else ():
                assert (other["models"][name]["files"] == found["files"]) == (other in neighbours), name
        assert not rank.get("left")


def test_two_ranks_share_one_copy(mpirun, serial, tmp_path):
    ranks = json.loads(mpirun(2, SCRIPT, "build", tmp_path).stdout)
    check(ranks, serial)
    assert not ranks[0]["warnings"]


@pytest.mark.slow
@needs_mpich
@pytest.mark.parametrize(("first", "then", "nodes"), [(2, 3, 2), (3, 2, 1)])
def test_a_kill_leaves_nothing_and_other_nodes_go_on(mpirun, serial, tmp_path, first, then, nodes):
    (tmp_path / "memory").mkdir()
    assert mpirun(first, SCRIPT, "killed", tmp_path, env=TWO_NODES, check=False).returncode
    assert not list((tmp_path / "memory").iterdir())
    assert rbocp.load(tmp_path / "model.npz").iterations == 2
    ranks = json.loads(mpirun(then, SCRIPT, "build", tmp_path, env=TWO_NODES if nodes > 1 else {}).stdout)
    assert len({rank["node"] for rank in ranks}) == nodes
    check(ranks, serial)


@pytest.mark.slow
@needs_mpich
def test_without_room_each_rank_keeps_a_copy(mpirun, serial, tmp_path):
    ranks = json.loads(mpirun(3, SCRIPT, "cramped", tmp_path, env=TWO_NODES).stdout)
    check(ranks, serial, shared=False)
    assert [len(rank["warnings"]) for rank in ranks] == [1, 0, 0]
    assert "/dev/shm has" in ranks[0]["warnings"][0]


@pytest.mark.slow
def test_groups_solve_side_by_side_and_share_multigrid(mpirun, tmp_path):
    (alone,) = json.loads(mpirun(1, SCRIPT, "iterative", tmp_path).stdout)
    check(json.loads(mpirun(3, SCRIPT, "iterative", tmp_path).stdout), alone)
