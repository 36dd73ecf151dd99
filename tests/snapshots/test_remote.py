"""URLs, against servers on loopback."""

import functools
import http.server
import threading
import traceback
import uuid

import fsspec
import numpy as np
import pytest
import zarr
from numpy.testing import assert_array_equal

from qmdask.errors import InputError
from qmdask.snapshots import open_snapshots
from tests.snapshots.forms import FORMS, MATRIX, ingest, values

SECRET = "made-up-secret"


@pytest.fixture(scope="module")
def s3_options():
    pytest.importorskip("s3fs")
    server = pytest.importorskip("moto.server").ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    host, port = server.get_host_and_port()
    yield {"key": "made-up-key", "secret": SECRET, "endpoint_url": f"http://{host}:{port}"}
    server.stop()


@pytest.fixture
def bucket(s3_options):
    fs = fsspec.filesystem("s3", **s3_options)
    fs.mkdir(name := uuid.uuid4().hex)
    return fs, f"s3://{name}"


@pytest.fixture
def web(tmp_path):
    pytest.importorskip("aiohttp")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield f"127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.mark.parametrize(
    "name",
    [
        "npy_steps",
        "npz",
        "zarr_2",
        "zarr_group",
        "hdf5_nested",
        "netcdf_3",
        "netcdf_4_packed",
        "matlab_73",
        "csv_steps",
        "vtk_steps",
        "vtk_series",
    ],
)
def test_forms_on_object_storage(tmp_path, bucket, s3_options, name):
    fs, url = bucket
    source, options = FORMS[name](tmp_path)
    fs.put(f"{tmp_path}/", f"{url}/run/", recursive=True)
    source = str(source).replace(str(tmp_path), f"{url}/run")
    snapshots = open_snapshots(source, storage_options=s3_options, **options)
    snapshots.access_check()()
    assert_array_equal(values(snapshots), MATRIX)
    assert snapshots.fingerprint() == snapshots.fingerprint()


def test_object_storage_from_other_processes(bucket, s3_options, client):
    fs, url = bucket
    array = zarr.create_array(
        f"{url}/s.zarr", data=MATRIX, chunks=(70, 1), storage_options=s3_options
    )
    snapshots = open_snapshots(array)
    copy = ingest(snapshots, f"{url}/copy.zarr", storage_options=s3_options)
    assert_array_equal(values(copy), MATRIX)
    fs.invalidate_cache()
    assert SECRET.encode() not in b"".join(map(fs.cat_file, fs.find(f"{url}/copy.zarr")))

    before = snapshots.fingerprint()
    array[3, 4] = 99
    assert snapshots.fingerprint() != before
    fs.rm(f"{url}/s.zarr/c/0/5")
    with pytest.raises(InputError, match="no data for chunk c/0/5"):
        open_snapshots(f"{url}/s.zarr", storage_options=s3_options)


def test_a_web_server(tmp_path, web):
    FORMS["zarr_2"](tmp_path)
    snapshots = open_snapshots(f"http://{web}/s.zarr")
    assert_array_equal(values(snapshots), MATRIX)
    assert snapshots.fingerprint() == snapshots.fingerprint()
    (tmp_path / "s.zarr" / "1.1").unlink()
    with pytest.raises(InputError, match=r"1\.1 is missing"):
        values(snapshots)


def test_credentials_in_a_url_show_nowhere(tmp_path, web):
    np.savetxt(tmp_path / "s.csv", MATRIX)
    snapshots, renewed = (
        open_snapshots(f"http://user:{secret}@{web}/s.csv?token={secret}")
        for secret in (SECRET, "renewed")
    )
    assert_array_equal(values(snapshots), MATRIX)
    assert snapshots.fingerprint() == renewed.fingerprint()
    (tmp_path / "s.csv").unlink()
    with pytest.raises(InputError) as error:
        values(snapshots)
    assert SECRET not in repr(snapshots) + "".join(traceback.format_exception(error.value))
