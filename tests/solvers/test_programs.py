"""Trials with Debian's packages openfoam, openfoam-examples and python3-paraview."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import qmdask as qm
from qmdask.cli import main

CAVITY = Path("/usr/share/doc/openfoam-examples/examples/incompressible/icoFoam/cavity/cavity")
HEADER = "FoamFile { version 2.0; format ascii; class dictionary; object decomposeParDict; }\n"

pytestmark = pytest.mark.skipif(not CAVITY.is_dir(), reason="OpenFOAM's examples are not installed")


def foam(case, *command):
    environment = {"WM_PROJECT_DIR": "/usr/share/openfoam", **os.environ}
    subprocess.run(command, cwd=case, env=environment, check=True, capture_output=True)


def solved(case, **settings):
    shutil.copytree(CAVITY, case)
    for key, value in {
        "writeInterval": 5,
        "endTime": 0.25,
        "writePrecision": 17,
        **settings,
    }.items():
        foam(case, "foamDictionary", "system/controlDict", "-entry", key, "-set", str(value))
    foam(case, "blockMesh")
    foam(case, "icoFoam")
    return case


def matrix(case):
    snapshots = qm.open_snapshots(case, variables=["U", "p"])
    np.testing.assert_allclose(snapshots.times, np.linspace(0, 0.25, 11))
    return snapshots.to_dask().compute()


@pytest.fixture(scope="module")
def binary(tmp_path_factory):
    return solved(tmp_path_factory.mktemp("binary") / "case", writeFormat="binary")


@pytest.mark.parametrize("decomposed", [False, True])
@pytest.mark.parametrize(
    "settings",
    [{"writeFormat": "ascii"}, {"writeFormat": "binary"}, {"writeCompression": "on"}],
    ids=str,
)
def test_every_way_to_write_a_case_gives_the_same_matrix(binary, tmp_path, settings, decomposed):
    case = solved(tmp_path / "case", **settings)
    if decomposed:
        parts = "numberOfSubdomains 4; method simple; simpleCoeffs { n (2 2 1); delta 0.001; }"
        (case / "system/decomposeParDict").write_text(HEADER + parts)
        foam(case, "decomposePar", "-time", "0:")
        for folder in case.glob("0.*"):
            shutil.rmtree(folder)
    expected = matrix(binary)
    assert expected.shape == (1600, 11)
    assert np.abs(expected[:, -1]).max() > 0.5
    np.testing.assert_allclose(matrix(case), expected, rtol=0, atol=1e-12)


def test_openfoams_probes_give_the_fields_of_the_cases_own_readings(binary, tmp_path):
    data = qm.open_snapshots(binary, variables=["U", "p"])
    model = qm.fit_sensors(data, r=2, sensors=6, scale="std", noise=1e-4, store=tmp_path / "m")
    places = " ".join(f"({one.x} {one.y} {one.z})" for one in model.table[::-1].itertuples())
    probes = f"type probes; libs (sampling); fields (U p); probeLocations ((1 1 1) {places});"
    case = solved(tmp_path / "case", functions=f"{{ probes {{ {probes} }} }}")
    folder, output = case / "postProcessing/probes/0", tmp_path / "fields.npy"
    assert not main(["reconstruct", str(tmp_path / "m"), str(folder), "-o", str(output)])
    expected = model.decode(model.encode(data[:, 1:]), lazy=False)
    np.testing.assert_allclose(np.load(output)[:, 4::5], expected, atol=1e-9)


@pytest.mark.skipif(not shutil.which("pvpython"), reason="ParaView is not installed")
def test_paraview_sees_in_our_output_what_it_sees_in_the_case(binary, tmp_path):
    data = qm.open_snapshots(binary, variables=["U", "p"])
    model = qm.fit(data, r=10, method="pod")
    model.write_fields(model.encode(data), tmp_path / "out.pvd", times=data.times)
    (binary / "case.foam").touch()
    (tmp_path / "look.py").write_text(
        "import json, sys\n"
        "from paraview import servermanager, simple\n"
        "from vtkmodules.util.numpy_support import vtk_to_numpy\n"
        "source = simple.OpenDataFile(sys.argv[1])\n"
        "merged = simple.MergeBlocks(source)\n"
        "merged.UpdatePipeline(0.1)\n"
        "values = vtk_to_numpy(servermanager.Fetch(merged).GetCellData().GetArray('U'))\n"
        "print(json.dumps([list(source.TimestepValues)[-10:], values.tolist()]))\n"
    )
    ours, theirs = (
        json.loads(
            subprocess.check_output(["pvpython", tmp_path / "look.py", file]).splitlines()[-1]
        )
        for file in (tmp_path / "out.pvd", binary / "case.foam")
    )
    for found, expected in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-6)
