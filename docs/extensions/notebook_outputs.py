"""Give Sphinx the notebooks with their outputs, although they are stored without.

Each run is kept in build/notebooks. The tests run the notebooks through `execute` too, so a build after the
tests need not run them again.
"""

import base64
import re
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

ROOT = Path(__file__).parents[2]
RUNS = ROOT / "build" / "notebooks"
PROGRESS = re.compile(r"(\r(sweep: [^\r\n]*| +)\r)+")
WIDGET = "application/vnd.jupyter.widget-view+json"


def execute(path, folder):
    """Run the notebook at `path` with `folder` as its working directory, keep the result and return it."""
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": folder}}).execute()
    # A sweep's line of progress has erased itself by now.
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        cell.outputs = [each for each in cell.outputs if not PROGRESS.fullmatch(each.get("text", ""))]
    RUNS.mkdir(parents=True, exist_ok=True)
    nbformat.write(notebook, RUNS / path.name)
    return notebook


def with_outputs(path):
    """Return the kept run of a notebook, or a new one if the notebook has changed since."""
    kept = RUNS / path.name
    if kept.exists() and kept.stat().st_mtime > path.stat().st_mtime:
        return nbformat.read(kept, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        return execute(path, folder)


def replace_explorer(notebook):
    """Put a screenshot in the place of the explorer, whose sliders need a running kernel."""
    notebook.metadata.pop("widgets", None)
    screenshot = base64.b64encode((ROOT / "docs" / "images" / "explorer.png").read_bytes()).decode()
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if WIDGET in output.get("data", {}):
                output.data = {"image/png": screenshot}


def read_source(app, docname, source):
    """Exchange the text that Sphinx has read of a notebook for that of its run."""
    path = Path(app.env.doc2path(docname))
    if path.suffix == ".ipynb":
        notebook = with_outputs(path)
        replace_explorer(notebook)
        source[0] = nbformat.writes(notebook)


def setup(app):
    """Have Sphinx pass each page through `read_source`."""
    app.connect("source-read", read_source)
