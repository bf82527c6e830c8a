import json

import pytest
from places import SUPPORT

SCRIPT = SUPPORT / "failing_ranks.py"
pytestmark = pytest.mark.slow


def test_an_error_on_one_rank_is_raised_on_all(mpirun, tmp_path):
    results = json.loads(mpirun(3, SCRIPT, "errors", tmp_path).stdout)
    assert len(results) == 3
    for result in results:
        assert result["errors"] == dict.fromkeys(results[0]["errors"], "broken")
        assert result["cost"] == results[0]["cost"]


def test_ranks_that_cannot_be_reached_are_ended(mpirun):
    done = mpirun(2, SCRIPT, "stuck", check=False)
    assert done.returncode != 0
    assert "OSError: broken" in done.stderr and "ending all ranks" in done.stderr


def test_a_dropped_problem_gives_its_communicators_back(mpirun):
    assert json.loads(mpirun(2, SCRIPT, "lost_communicators").stdout) == [0, 0]
