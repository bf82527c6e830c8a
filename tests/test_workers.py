import multiprocessing
import os
import time

import pytest

from rbocp.workers import shared_out, usable_cores


def slowly(work):
    """Leave the workers time to start."""
    return lambda piece: time.sleep(0.005) or work(piece)


@pytest.mark.parametrize("count", [0, 1, 2, 40])
def test_each_piece_is_done_once(count):
    results = list(shared_out(slowly(lambda piece: (piece**2, os.getpid())), range(count), 3))
    assert sorted((piece, square) for piece, (square, _) in results) == [(n, n**2) for n in range(count)]
    assert count < 40 or len({pid for _, (_, pid) in results}) == 3
    assert not multiprocessing.active_children()


@pytest.mark.parametrize("end", [lambda: os._exit(1), lambda: 1 / 0], ids=["death", "error"])
def test_the_parent_takes_over_what_a_worker_leaves(end):
    parent = os.getpid()
    results = shared_out(slowly(lambda piece: piece if os.getpid() == parent else end()), range(20), 3)
    assert sorted(results) == [(n, n) for n in range(20)]


def test_an_error_is_raised_and_ends_the_workers():
    with pytest.raises(ZeroDivisionError):
        list(shared_out(slowly(lambda piece: 1 / (piece - 1)), range(20), 2))
    assert not multiprocessing.active_children()


def test_how_many_cores(monkeypatch):
    assert 1 <= usable_cores() <= len(os.sched_getaffinity(0))
    for name, value in (("NUMBA_NUM_THREADS", "1"), ("PMI_SIZE", "2")):
        with monkeypatch.context() as patch:
            patch.setenv(name, value)
            assert usable_cores() == 1
