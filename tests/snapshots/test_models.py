"""What a user sees of input and layout through a fit."""

import runpy
from pathlib import Path

import dask
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import qmdask as qm
from tests.snapshots.forms import FORMS, MATRIX, dataset

OPTIONS = {"r": 3, "gamma": 1e-2}


@pytest.fixture(scope="module")
def reference():
    return qm.fit(MATRIX, **OPTIONS)


def test_every_form_gives_the_same_model(saved, reference):
    with dask.config.set(
        {"qmdask.block-size": "1.5kB"}
    ):  # several blocks, so some forms are staged
        model = qm.fit(saved, scale=None, inner_product=None, **OPTIONS)
    assert list(model.indices) == list(reference.indices)
    for name in ("basis", "weights", "mean"):
        assert_allclose(getattr(model, name), getattr(reference, name), atol=1e-10)


@pytest.mark.parametrize("store", [None, "model.zarr"])
def test_fields_come_back_as_they_went_in(tmp_path, store):
    pytest.importorskip("netCDF4")
    path, options = FORMS["netcdf_3"](tmp_path)
    snapshots = qm.open_snapshots(path, **options)
    model = qm.fit(snapshots, r=11, method="pod", store=store and tmp_path / store)
    fields = model.decode_fields(model.encode(dataset()[["p", "u"]].transpose()))
    xr.testing.assert_allclose(fields, dataset().drop_vars("time"), atol=1e-10)
    assert (fields.u.units, fields.x.units) == ("m/s", "m")


def test_the_example_of_a_reader(tmp_path):
    example = runpy.run_path(Path(__file__).parents[2] / "examples" / "custom_reader.py")
    example["write_synthetic_run"](tmp_path)
    snapshots = qm.open_snapshots(tmp_path / "dump*.bin", reader=example["read_dump"])
    assert_allclose(snapshots.times, example["TIMES"])
    for i in (0, 1, 30):
        expected = example["synthetic_fields"](example["TIMES"][i])
        assert_allclose([snapshots.to_xarray()[name][i] for name in ("u", "p")], expected)
    example["main"]()
