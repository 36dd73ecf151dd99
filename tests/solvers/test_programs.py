"""Trials with Debian's packages openfoam, openfoam-examples and python3-paraview."""

import gzip
import json
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from foamlib import FoamFieldFile

import qmdask as qm
from qmdask.cli import main
from qmdask.snapshots.labels.volumes import volumes

EXAMPLES = Path("/usr/share/doc/openfoam-examples/examples")
CAVITY = EXAMPLES / "incompressible/icoFoam/cavity/cavity"
# The ranks share one machine, so MPI needs no network.
MPI = ["mpirun", "--allow-run-as-root", "--oversubscribe", "-np", "2", "--mca", "btl", "self,vader"]
MPI += ["--mca", "oob_tcp_if_include", "lo"]
SNAPPY = """
castellatedMesh true; snap true; addLayers false; mergeTolerance 1e-6;
geometry { ball { type searchableSphere; centre (0.047 0.052 0.05); radius 0.027; } }
castellatedMeshControls {
    maxLocalCells 100000; maxGlobalCells 100000; minRefinementCells 0; nCellsBetweenLevels 1;
    features (); refinementSurfaces { ball { level (2 2); } } refinementRegions { }
    resolveFeatureAngle 30; locationInMesh (0.001 0.002 0.003); allowFreeStandingZoneFaces true;
}
snapControls { nSmoothPatch 3; tolerance 2; nSolveIter 30; nRelaxIter 5; }
addLayersControls { }
meshQualityControls {
    maxNonOrtho 65; maxBoundarySkewness 20; maxInternalSkewness 4; maxConcave 80; minVol 1e-18;
    minTetQuality 1e-15; minArea -1; minTwist 0.02; minDeterminant 0.001; minFaceWeight 0.05;
    minVolRatio 0.01; minTriangleTwist -1; nSmoothScale 4; errorReduction 0.75;
}
"""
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


@pytest.mark.parametrize("handler", ["uncollated", "collated"])
@pytest.mark.parametrize("form", ["ascii", "binary"])
def test_a_parallel_run_whose_latest_time_was_reconstructed(tmp_path, form, handler):
    case = solved(tmp_path / "case", writeFormat=form)
    for folder in case.glob("0.*"):
        shutil.rmtree(folder)
    parts = "numberOfSubdomains 2; method simple; simpleCoeffs { n (2 1 1); delta 0.001; }"
    (case / "system/decomposeParDict").write_text(HEADER + parts)
    foam(case, "decomposePar", "-fileHandler", handler)
    foam(case, *MPI, "icoFoam", "-parallel", "-fileHandler", handler)
    assert (case / "processors2").is_dir() == (handler == "collated")
    found = matrix(case)
    assert np.abs(found[:, -1]).max() > 0.5

    for times in (["-latestTime"], ["-time", "0:0.1"], []):
        foam(case, "reconstructPar", *times, "-fileHandler", handler)
        np.testing.assert_allclose(matrix(case), found, rtol=0, atol=1e-14)
    for folder in case.glob("processor*"):
        shutil.rmtree(folder)
    np.testing.assert_allclose(matrix(case), found, rtol=0, atol=1e-14)


def tutorial(path, case, **settings):
    shutil.copytree(EXAMPLES / path, case)
    for file in case.rglob("*.gz"):
        file.with_suffix("").write_bytes(gzip.decompress(file.read_bytes()))
        file.unlink()
    for key, value in {"writePrecision": 17, "functions": "{ }", **settings}.items():
        foam(case, "foamDictionary", "system/controlDict", "-entry", key, "-set", str(value))
    return case


def test_a_run_in_several_regions(tmp_path):
    path = "heatTransfer/chtMultiRegionFoam/multiRegionHeater"
    steps = {"endTime": 0.003, "deltaT": 0.001, "writeInterval": 0.001, "adjustTimeStep": "no"}
    case = tutorial(path, tmp_path / "case", **steps)
    if (case / "0.orig").exists():
        shutil.copytree(case / "0.orig", case / "0", dirs_exist_ok=True)
    for command in ("blockMesh", "topoSet", "splitMeshRegions -cellZones -overwrite"):
        foam(case, *command.split())
    regions = sorted(one.parent.name for one in case.glob("constant/*/polyMesh"))
    for region in regions:
        for name in (
            ("U", "k", "epsilon", "p_rgh") if "Air" not in region and "Water" not in region else ()
        ):
            (case / "0" / region / name).unlink(missing_ok=True)
        foam(case, "changeDictionary", "-region", region)
    foam(case, "chtMultiRegionFoam")

    whole = qm.open_snapshots(case, variables="T")
    assert f"4 steps, {len(regions)} parts" in repr(whole)
    own = [FoamFieldFile(case / "0.003" / region / "T").internal_field for region in regions]
    np.testing.assert_array_equal(whole.to_dask()[:, -1], np.concatenate(own))
    heater = qm.open_snapshots(case, variables="heater/T")
    np.testing.assert_array_equal(heater.to_dask()[:, -1], own[regions.index("heater")])
    assert volumes(whole.layout).sum() == pytest.approx(0.2 * 0.08 * 0.1)


def test_volumes_are_openfoams_own_on_a_snappy_mesh(tmp_path):
    case = solved(tmp_path / "case", endTime=0.005)
    for folder in case.glob("0*"):
        shutil.rmtree(folder)
    blocks = case / "system/blockMeshDict"
    text = blocks.read_text().replace("(20 20 1)", "(10 10 10)").replace(" 0.1)", " 1)")
    blocks.write_text(text.replace("empty", "wall"))
    (case / "system/snappyHexMeshDict").write_text(HEADER + SNAPPY)
    for command in ("blockMesh", "snappyHexMesh -overwrite"):
        foam(case, *command.split())
    (case / "0").mkdir(exist_ok=True)
    foam(case, "postProcess", "-func", "writeCellVolumes")
    data = qm.open_snapshots(case, variables="V")
    assert {12, 42} <= {*data.layout.mesh.arrays["types"]}  # hexahedra and polyhedra
    np.testing.assert_allclose(volumes(data.layout), data.to_dask()[:, 0], rtol=1e-9)


def test_sampled_surfaces(tmp_path):
    plane = "type plane; planeType pointAndNormal; interpolate false;"
    plane += "pointAndNormalDict { point (0 0 0.005); normal (0 0 1); }"
    sampler = "{0} {{ type surfaces; libs (sampling); writeControl writeTime; surfaceFormat {0};"
    sampler += "fields (p); surfaces (cut {{ {1} triangulate false; }}); }}"
    samplers = "".join(sampler.format(form, plane) for form in ("raw", "vtk"))
    case = solved(tmp_path / "case", functions=f"{{ {samplers} }}")
    cells = qm.open_snapshots(case, variables="p")[:, 1:]
    for form in ("raw", "vtk"):
        found = qm.open_snapshots(case / "postProcessing" / form, variables="p")
        np.testing.assert_allclose(found.times, cells.times)
        np.testing.assert_allclose(found.to_dask(), cells.to_dask(), atol=1e-6)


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
