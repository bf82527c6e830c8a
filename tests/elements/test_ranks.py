"""Every family of elements gives the same results on one rank and on three."""

import json

import pytest
from places import SUPPORT


@pytest.mark.slow
def test_three_ranks_agree_with_one(mpirun):
    arguments = ["-m", "mpi4py", SUPPORT / "element_runs.py"]
    serial = json.loads(mpirun(1, *arguments).stdout)
    parallel = json.loads(mpirun(3, *arguments).stdout)
    assert serial.keys() == parallel.keys()
    for name, entry in parallel.items():
        assert entry["numbers"] == pytest.approx(serial[name]["numbers"], rel=1e-9), name
        assert entry["chosen"] == serial[name]["chosen"], name
        assert entry["bounds"] == pytest.approx(serial[name]["bounds"], rel=1e-5), name
