import json
import runpy
import sys
from pathlib import Path

import pandas as pd
import pytest

FOLDER = Path(__file__).resolve().parents[2] / "examples" / "paper"
FIGURES = {
    "errors",
    "seconds",
    "spectrum",
    "sensitivity",
    "correlation",
    "pointwise",
    "convergence",
}


@pytest.mark.parametrize(
    ("name", "gain"),
    [("advecting_wave", 10), ("burgers", 1), ("acoustic_pulse", 1), ("synthetic_channel", 1)],
)
def test_an_experiment_runs_at_its_small_size(name, gain, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)
    monkeypatch.setattr(sys, "argv", [name, "--size", "small", "--out", str(tmp_path)])
    runpy.run_path(str(FOLDER / f"{name}.py"), run_name="__main__")

    assert {path.stem for path in tmp_path.glob("*.png")} == FIGURES
    assert all(path.is_file() for path in tmp_path.iterdir())  # the data and models are gone
    errors = json.loads((tmp_path / "summary.json").read_text("utf-8"))["test_errors"]
    assert errors["stored greedy"] == pytest.approx(errors["greedy"], rel=1e-3)
    assert gain * errors["greedy"] < errors["leading"] < errors["pod"]
    table = pd.read_csv(tmp_path / "errors.csv").merge(
        pd.read_csv(tmp_path / "lower_bound.csv"), "left"
    )
    assert set(table.method) == {"pod", "leading", "greedy", "alternating"}
    assert not (table.training_error < table.lower_bound).any()
