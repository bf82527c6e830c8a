"""Every notebook runs from top to bottom, and is stored without output. The manual shows these runs."""

import nbformat
import pytest
from places import ROOT

from docs.extensions.notebook_outputs import execute

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def test_notebooks_are_stored_without_output():
    assert NOTEBOOKS
    for path in NOTEBOOKS:
        notebook = nbformat.read(path, as_version=4)
        assert not any(cell.get("outputs") for cell in notebook.cells), path.name
        assert "widgets" not in notebook.metadata, path.name


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_runs_and_shows_pictures(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    notebook = execute(path, tmp_path)
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        assert not [output.text for output in cell.outputs if output.get("name") == "stderr"]
        last = cell.source.splitlines()[-1]
        if last.startswith(("plotting.", "plt.show")):
            kind = "application/vnd.jupyter.widget-view+json" if "explore" in last else "image/png"
            assert kind in cell.outputs[-1].data, last
