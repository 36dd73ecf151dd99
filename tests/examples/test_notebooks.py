"""`make docs` runs every notebook, but without the progress bars that a user sees."""

from pathlib import Path

import nbformat
from nbclient import NotebookClient


def test_a_notebook_shows_bars_tables_and_pictures(tmp_path):
    notebook = nbformat.read(Path(__file__).parents[2] / "docs/notebooks/first_fit.ipynb", 4)
    [parameters] = [c for c in notebook.cells if "parameters" in c.metadata.get("tags", ())]
    parameters.source += "\nPOINTS, SNAPSHOTS, R = 400, 240, 8"
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()

    shown = [out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", ())]
    assert sum("image/png" in data for data in shown) == 3
    assert any("QuadraticManifold" in data.get("text/html", "") for data in shown)
    bars = [
        data["text/plain"] for data in shown if "application/vnd.jupyter.widget-view+json" in data
    ]
    assert {"decompose", "lift"} <= {bar.partition(":")[0] for bar in bars}
    assert not list(tmp_path.iterdir())
