import json

import pytest
from places import ROOT, SUPPORT

SCRIPT = SUPPORT / "ranks_script.py"


@pytest.mark.parametrize(
    ("ranks", "more"), [(2, []), pytest.param(3, ["drawn"], marks=pytest.mark.slow)], ids=["2", "3"]
)
def test_ranks_give_the_same_results(mpirun, ranks, more):
    serial = json.loads(mpirun(1, SCRIPT, *more).stdout)
    for name, entry in json.loads(mpirun(ranks, SCRIPT, *more, timeout=400).stdout).items():
        assert entry["numbers"] == pytest.approx(serial[name]["numbers"], rel=1e-10), name
        assert entry["chosen"] == serial[name]["chosen"], name
        assert entry["bounds"] == pytest.approx(serial[name]["bounds"], rel=1e-5), name


@pytest.mark.slow
def test_a_driver_runs_with_cold_caches_on_three_ranks(mpirun, tmp_path):
    caches = {"XDG_CACHE_HOME": str(tmp_path / "forms"), "NUMBA_CACHE_DIR": str(tmp_path / "kernels")}
    driver = ROOT / "problems" / "thermal_block.py"
    assert mpirun(3, driver, env=caches, timeout=600).stdout.count("stopped on tolerance") == 1
    assert any((tmp_path / "kernels").rglob("*.nbi")) and any((tmp_path / "forms").rglob("*.c"))
