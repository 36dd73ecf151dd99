"""The example `channel395`, with Debian's packages openfoam and openfoam-examples."""

import importlib
import json
import os
import shutil
from pathlib import Path

import nbformat
import numpy as np
import pytest
from foamlib import FoamFieldFile
from nbclient import NotebookClient
from scipy.interpolate import BarycentricInterpolator

import qmdask as qm

FOLDER = Path(__file__).resolve().parents[2] / "examples" / "channel395"

with pytest.MonkeyPatch.context() as patch:
    patch.syspath_prepend(FOLDER)
    simulate, analyse = map(importlib.import_module, ("simulate", "analyse"))

pytestmark = pytest.mark.skipif(
    not simulate.TUTORIAL.is_dir(), reason="OpenFOAM's examples are not installed"
)
SMALL = simulate.SIZES["small"]
TINY = simulate.Size((16, 20, 12), dt=0.2, spin_up=4, snapshots=8, leg=4)


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    case = tmp_path_factory.mktemp("channel") / "small"
    simulate.simulate(case, SMALL)
    yield case
    shutil.rmtree(case)


@pytest.fixture(scope="module")
def summary(small, tmp_path_factory):
    out = tmp_path_factory.mktemp("results")
    with pytest.warns(qm.QmdaskWarning, match="of 100 snapshots lie far outside"):
        analyse.analyse(small, SMALL, analyse.EXPERIMENTS["small"], out)
    names = {path.name for path in out.iterdir() if path.is_file()}
    assert {"errors.csv", "pointwise.png", "profile.png"} <= names == set(os.listdir(out))
    return json.loads((out / "summary.json").read_text())


def velocities(case):
    return qm.open_snapshots(case, variables="U").to_dask().compute()


def test_the_case_holds_every_step_after_the_spin_up(small):
    flow = qm.open_snapshots(small, variables="U")
    assert flow.shape == (3 * 40 * 50 * 30, 500)
    np.testing.assert_allclose(flow.times, 0.2 * np.arange(201, 701))


def test_the_flow_is_turbulent(summary):
    # A laminar flow at this bulk velocity has Re_τ = √(3 × 0.1335 / 2e-5) = 142.
    assert 280 < summary["friction_reynolds"] < 420


def test_the_profile_is_that_of_openfoams_own_cell_centres(small, tmp_path):
    for folder in ("constant", "system", "140"):
        shutil.copytree(small / folder, tmp_path / folder)
    simulate._run(tmp_path, "postProcess", "-func", "writeCellCentres", "-latestTime")
    centres, velocity = (FoamFieldFile(tmp_path / "140" / name).internal_field for name in "CU")
    layers = np.argsort(-abs(centres[:, 1] - 1)).reshape(25, -1)
    distances = (1 - abs(centres[layers, 1] - 1)).mean(axis=1)
    expected = velocity[layers, 0].mean(axis=1)

    reynolds, y, u = analyse.wall_profile(velocities(small)[:, -1], SMALL)
    # The tutorial rounds the upper half's grading to three digits, which moves its cells a little.
    np.testing.assert_allclose(y / reynolds, distances, rtol=2e-4)
    np.testing.assert_allclose(u * reynolds * analyse.VISCOSITY, expected, rtol=1e-10)


def test_the_plain_methods_errors_are_those_of_numpy_and_scipy(small, summary):
    matrix = velocities(small)
    matrix -= matrix[:, :400:2].mean(axis=1, keepdims=True)
    train, errors = matrix[:, :400:2], summary["errors"]
    modes = np.linalg.svd(train, full_matrices=False).U[:, :10]
    for name, truth in {"test": matrix[:, 3:400:4], "later": matrix[:, 400:]}.items():
        expected = np.linalg.norm(truth - modes @ (modes.T @ truth)) / np.linalg.norm(truth)
        assert errors["POD"][name] == pytest.approx(expected, rel=1e-8)

    inner, nodes = np.arange(3, 397, 4), np.array([-3, -1, 1, 3])
    cubic = BarycentricInterpolator(nodes, [matrix[:, inner + node] for node in nodes])
    expected = np.linalg.norm(cubic(0) - matrix[:, inner]) / np.linalg.norm(matrix[:, inner])
    assert errors["cubic interpolation in time"]["test"] == pytest.approx(expected, rel=1e-8)


def test_greedy_beats_the_leading_modes_and_pod_at_the_same_r(summary):
    errors = {name: error["test"] for name, error in summary["errors"].items()}
    assert errors["greedy"] < errors["leading modes"] < errors["POD"]


def test_the_notebook_fits_the_case(small, tmp_path):
    notebook = nbformat.read(FOLDER.parents[1] / "docs/notebooks/channel_flow.ipynb", as_version=4)
    [parameters] = [c for c in notebook.cells if "parameters" in c.metadata.get("tags", ())]
    parameters.source += f"\nCASE, SNAPSHOTS, R = {str(small)!r}, 400, 10"
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [out for cell in notebook.cells for out in cell.get("outputs", ())]
    [printed] = [out.text for out in outputs if out.get("name") == "stdout"]
    assert float(printed.removeprefix("test error, relative to the fluctuations:")) < 0.05
    assert sum("image/png" in out.get("data", {}) for out in outputs) == 3


def test_a_mapped_run_on_two_ranks_resumes_to_the_same_values(small, tmp_path, monkeypatch):
    for name in ("OMPI_ALLOW_RUN_AS_ROOT", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM"):
        monkeypatch.setenv(name, "1")
    whole, stopped = tmp_path / "whole", tmp_path / "stopped"
    simulate.simulate(whole, TINY, small, ranks=2)

    def stop_before_the_third_leg_counts(case, steps, mark=simulate._mark):
        if steps == 3 * TINY.leg:
            raise KeyboardInterrupt
        mark(case, steps)

    with monkeypatch.context() as patch:
        patch.setattr(simulate, "_mark", stop_before_the_third_leg_counts)
        with pytest.raises(KeyboardInterrupt):
            simulate.simulate(stopped, TINY, small, ranks=2)
    simulate.simulate(stopped, TINY, small, ranks=2)

    expected = velocities(whole)
    assert len(list(whole.glob("processor*"))) == 2
    assert expected.shape == (3 * 16 * 20 * 12, 12)
    # Only the mapped eddies move across the flow: the tutorial's other start is uniform.
    assert expected[2::3].std() > 1e-3
    np.testing.assert_array_equal(velocities(stopped), expected)


def test_a_folder_that_holds_something_else_is_left_alone(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(SystemExit, match="Choose another --out"):
        simulate.simulate(tmp_path, TINY)
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]
