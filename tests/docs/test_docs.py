"""The code in the README and docs runs: each page's blocks in order, in a folder of its own.

Blocks marked `console` are left out. They install, test or benchmark, and .ci/run has steps of its own for
those.
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from places import ROOT

import rbocp

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def script(page):
    python = "\n".join(blocks(page, "python"))
    shell = "\n".join(blocks(page, "sh")).replace("./run ", "")
    return (f"python - <<'PYTHON'\n{python}\nPYTHON\n" if python else "") + shell


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if script(page)], ids=lambda page: page.name)
def test_the_code_runs(page, tmp_path):
    shutil.copytree(ROOT / "problems", tmp_path / "problems")
    (tmp_path / "cases.csv").write_text("case;Length;Peclet\nshort;0,9;12\nlong;1,15;8\n")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "MPIEXEC_TIMEOUT": "900"}
    command = ["bash", "-euo", "pipefail", "-c", script(page)]
    done = subprocess.run(
        command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=1500
    )
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


def test_every_public_name_is_in_the_reference():
    names = (ROOT / "docs" / "reference.md").read_text()
    docstrings = "".join(page.read_text() for page in (ROOT / "docs").glob("api-*.md"))
    shown = set(re.findall(r"^\.\. auto\w+:: ([\w.]+)", docstrings, re.MULTILINE))
    for name in rbocp.__all__:
        assert f"`{name}" in names
        assert f"rbocp.{name}" in shown
    assert {f"rbocp.problems.{name}" for name in rbocp.problems.__all__} <= shown
