import re
import runpy
from pathlib import Path


def test_the_manifold_beats_pod_on_an_unseen_step(capsys, monkeypatch, tmp_path):
    monkeypatch.setattr("sys.argv", ["streaming.py", str(tmp_path), "--steps", "800"])
    runpy.run_path(Path(__file__).parents[2] / "examples/streaming.py", run_name="__main__")
    pod, greedy = map(float, re.findall(r"error (\S+) on", capsys.readouterr().out))
    assert greedy < pod / 10
