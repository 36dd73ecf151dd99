from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = Path(__file__).parents[2] / "docs/notebooks"
SMALL = {
    "first_fit": "POINTS, SNAPSHOTS, R = 400, 240, 8",
    "channel_flow": "SHAPE, SNAPSHOTS, R = (24, 12, 8), 80, 4",
    "prediction": "POINTS, SNAPSHOTS, R = 600, 30, 6",
}


@pytest.mark.parametrize("name", SMALL)
def test_the_notebook_runs_and_shows_bars_tables_and_pictures(name, tmp_path):
    notebook = nbformat.read(NOTEBOOKS / f"{name}.ipynb", as_version=4)
    [parameters] = [c for c in notebook.cells if "parameters" in c.metadata.get("tags", ())]
    parameters.source += f"\n{SMALL[name]}"
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()

    shown = [out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", ())]
    assert sum("image/png" in data for data in shown) == 3
    assert any("QuadraticManifold" in data.get("text/html", "") for data in shown)
    bars = [
        data["text/plain"] for data in shown if "application/vnd.jupyter.widget-view+json" in data
    ]
    assert {"decompose", "lift"} <= {bar.partition(":")[0] for bar in bars}
    assert not list(tmp_path.iterdir())
