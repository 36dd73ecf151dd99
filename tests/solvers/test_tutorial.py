"""The tutorial's commands, on runs that OpenFOAM makes, as far as ParaView."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import qmdask as qm
from examples import square_cylinder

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


def run_again(case, writing):
    """Solve a case of the tutorial by pimpleFoam, whose steps follow the Courant number."""
    for time in case.glob("[0-9]*"):
        if time.name != "0":
            shutil.rmtree(time)
    additions = {
        "constant/transportProperties": "transportModel Newtonian;",
        "system/fvSchemes": "divSchemes { div((nuEff*dev2(T(grad(U))))) Gauss linear; }",
        "system/fvSolution": "solvers { UFinal { solver PBiCGStab; preconditioner DILU; "
        "tolerance 1e-7; } } PIMPLE { nCorrectors 2; }",
        "system/controlDict": f"adjustTimeStep yes; maxCo 0.8; {writing}",
    }
    for name, text in additions.items():
        (case / name).write_text(f"{(case / name).read_text()}{text}\n")
    square_cylinder._write(case / "constant/turbulenceProperties", "simulationType laminar;")
    environment = {"WM_PROJECT_DIR": "/usr/share/openfoam", **os.environ}
    subprocess.run(["pimpleFoam"], cwd=case, env=environment, check=True, capture_output=True)


def errors_at_re_115(folder):
    """The errors of `interpolate` and of `learn`, at the unseen run's own times."""
    runs = qm.open_snapshots(folder / "runs", variables="U")
    truth = qm.open_snapshots(folder / "unseen/Re115", variables="U")
    model, reynolds = qm.fit(runs, r=6), [70, 100, 140]
    study = qm.rom.interpolate(model, runs, reynolds)
    between = CubicSpline(study.times, study.predict(115), axis=1)(truth.times)
    step = qm.rom.learn(model, runs, parameters=reynolds)
    stepped = step.predict(model.encode(runs[:, [0]]), truth.times, parameters=115)
    errors = [model.relative_error(truth, z=z, centered=True) for z in (between, stepped)]
    print(f"{runs.shape[1]} snapshots; interpolate {errors[0]:.4f}, learn {errors[1]:.4f}")
    return np.array(errors)


@pytest.mark.skipif(not shutil.which("pimpleFoam"), reason="no OpenFOAM")
def test_runs_at_adaptive_steps_predict_as_well_as_those_at_even_ones(tmp_path):
    square_cylinder.make_runs(tmp_path)
    assert errors_at_re_115(tmp_path).max() < 0.06
    for case in tmp_path.glob("*/Re*"):
        run_again(case, "writeControl adjustableRunTime; writeInterval 0.3;")
    even = errors_at_re_115(tmp_path)
    # The unseen run too, since the solver shortens its steps to write at even times.
    for steps, case in zip((5, 4, 6, 5), sorted(tmp_path.glob("*/Re*")), strict=True):
        run_again(case, f"writeControl timeStep; writeInterval {steps};")
    assert (errors_at_re_115(tmp_path) < 1.2 * even).all()
