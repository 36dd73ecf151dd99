import json

import numpy as np
import pytest
import xarray as xr
import zarr

import qmdask as qm
from tests.literal import pulse, quadratic


@pytest.fixture
def store(tmp_path, small_blocks):
    qm.fit(pulse(), r=3, gamma=1e-3, store=tmp_path / "m.zarr")
    return tmp_path / "m.zarr"


def inside(store, name):
    return next(store.glob("model-*")) / name


def edit(file, change):
    document = json.loads(file.read_text("utf-8"))
    change(document)
    file.write_text(json.dumps(document))


def test_plain_zarr_and_xarray_read_the_model(store):
    root = zarr.open_group(store, mode="r")
    assert root.attrs["qmdask_format"] == 1
    assert [name for name, _ in root.members()] == [root.attrs["current"]]
    group = root[root.attrs["current"]]
    assert group.attrs["qmdask_version"] == qm.__version__
    assert group.attrs["settings"]["gamma"] == 1e-3
    z = np.array([1.0, 2.0, 3.0])
    expected = qm.load(store).decode(z).compute()
    plain = group["mean"][:] + group["basis"][:] @ z + group["weights"][:] @ quadratic(z)
    np.testing.assert_allclose(plain, expected)
    labelled = xr.open_zarr(store, group=root.attrs["current"], consolidated=False)
    assert labelled.weights.dims == ("row", "feature")
    np.testing.assert_array_equal(labelled.basis, group["basis"][:])


@pytest.mark.parametrize(
    "name", ["weights/c.3.0", "mean/c.0", "gram/c.0.0", "basis/zarr.json", "zarr.json"]
)
def test_a_missing_file_is_an_error_at_load(store, name):
    inside(store, name).unlink()
    with pytest.raises(qm.StoreError, match="missing"):
        qm.load(store)


@pytest.mark.parametrize("harm", ["flip", "truncate", "empty", "remove"])
def test_a_damaged_chunk_is_an_error_at_use(store, harm):
    model, chunk = qm.load(store), inside(store, "weights/c.2.0")
    data = bytearray(chunk.read_bytes())
    data[9] ^= 1
    chunk.write_bytes({"flip": data, "truncate": data[:40]}.get(harm, b""))
    if harm == "remove":
        chunk.unlink()
    for use in (model.weights.compute, lambda: model.relative_error(pulse())):
        with pytest.raises(qm.StoreError, match="weights is damaged"):
            use()


def test_changed_metadata_is_an_error(store):
    edit(inside(store, "mean/zarr.json"), lambda meta: meta.update(data_type="int64", fill_value=0))
    with pytest.raises(qm.StoreError, match="metadata"):
        qm.load(store).mean.compute()
    edit(inside(store, "zarr.json"), lambda meta: meta["attributes"]["settings"].update(r=2))
    with pytest.raises(qm.StoreError, match="damaged"):
        qm.load(store)


def test_a_newer_format_is_neither_read_nor_replaced(store):
    edit(store / "zarr.json", lambda meta: meta["attributes"].update(qmdask_format=5))
    with pytest.raises(qm.StoreError, match="Upgrade qmdask"):
        qm.load(store)
    with pytest.raises(qm.StoreError, match="Upgrade qmdask"):
        qm.fit(pulse(), r=2, store=store, overwrite=True)


def test_what_is_no_store_says_so(tmp_path):
    with pytest.raises(qm.StoreError, match="does not exist"):
        qm.load(tmp_path / "absent")
    with pytest.raises(qm.StoreError, match="not a qmdask store"):
        qm.load(tmp_path)


def test_zero_weights_and_an_infinite_gamma_are_stored(tmp_path):
    for name, options in {"zero": {"gamma": np.inf}, "pod": {"method": "pod"}}.items():
        qm.fit(pulse(), r=2, store=tmp_path / name, **options)
        model = qm.load(tmp_path / name)
        assert model.gamma == np.inf
        assert not model.weights.compute().any()
        np.testing.assert_allclose(model.decode([1, 0]), model.mean + model.basis[:, 0])
