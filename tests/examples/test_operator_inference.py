import runpy
from pathlib import Path

import pytest


def test_on_a_periodic_domain_a_manifold_predicts_better_than_pod(capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", ["operator_inference.py", "--size", "small"])
    runpy.run_path(
        Path(__file__).parents[2] / "examples/operator_inference.py", run_name="__main__"
    )
    pod, leading, greedy = (
        [float(cell) for cell in line.split("|")[4:-1]]
        for line in capsys.readouterr().out.splitlines()
        if "periodic" in line
    )
    assert greedy[0] < leading[0] < pod[0]
    # Whole pairs of Fourier modes rotate linearly, so these predictions are as good as can be.
    assert (pod[1], leading[1]) == pytest.approx((pod[0], leading[0]), rel=0.03)
