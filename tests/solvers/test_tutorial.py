"""The tutorial's commands, on runs that OpenFOAM makes, as far as ParaView."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import qmdask as qm

ROOT = Path(__file__).parents[2]
LOOK = (
    "from paraview import simple\n"
    "source = simple.OpenDataFile('Re115.pvd')\n"
    "print(len(source.TimestepValues), *source.CellData.keys())\n"
)


@pytest.mark.skipif(
    not (shutil.which("icoFoam") and shutil.which("pvpython")), reason="no programs"
)
def test_the_tutorial_predicts_a_new_reynolds_number_better_than_the_nearest_run(tmp_path):
    text = (ROOT / "docs/tutorial.md").read_text("utf-8")
    [commands] = re.findall(r"^```sh\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
    shutil.copy(ROOT / "examples/square_cylinder.py", tmp_path)
    path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    subprocess.run(["bash", "-ec", commands], cwd=tmp_path, env=os.environ | path, check=True)

    truth, nearest, predicted = (
        qm.open_snapshots(tmp_path / name, variables="U").to_dask().compute()
        for name in ("unseen/Re115", "runs/Re100", "Re115.pvd")
    )
    assert np.linalg.norm(predicted - truth) < np.linalg.norm(nearest - truth) / 2
    (tmp_path / "look.py").write_text(LOOK)
    seen = subprocess.check_output(["pvpython", "look.py"], cwd=tmp_path, text=True)
    assert seen.splitlines()[-1] == "100 U"
