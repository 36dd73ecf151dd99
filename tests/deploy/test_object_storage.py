"""Fits from and to an S3 server on loopback, with made-up credentials."""

import errno
import json
import logging
import uuid

import numpy as np
import pytest

import qmdask
from qmdask.cli import main
from qmdask.storage.draft import Draft
from tests.deploy.sample import assert_same_model, fit_arguments

s3fs = pytest.importorskip("s3fs")
moto = pytest.importorskip("moto.server")

KEY, SECRET = "DUMMYKEYID", "dummy-secret-value"


@pytest.fixture(scope="module")
def options():
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        server = moto.ThreadedMotoServer("127.0.0.1", port=0, verbose=False)
        server.start()
        endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
        region = {"region_name": "us-east-1"}
        yield {"key": KEY, "secret": SECRET, "endpoint_url": endpoint, "client_kwargs": region}
        server.stop()


@pytest.fixture
def s3(options):
    return s3fs.S3FileSystem(**options, use_listings_cache=False)


@pytest.fixture
def bucket(s3, data):
    name = uuid.uuid4().hex
    s3.call_s3("create_bucket", Bucket=name)
    s3.put(str(data), f"{name}/pulse.zarr", recursive=True)
    return f"s3://{name}"


@pytest.fixture
def fit(bucket, options, capfd, s3):
    """Runs the command, and checks that its credentials are in neither the log nor the bucket."""

    def run(*flags, r=4, status=0):
        arguments = fit_arguments(f"{bucket}/pulse.zarr", f"{bucket}/model.zarr", r)
        found = main(["fit", *arguments, "--storage-options", json.dumps(options), *flags])
        log = "".join(capfd.readouterr())
        assert found == status, log
        for content in [log.encode(), *s3.cat(s3.find(bucket)).values()]:
            assert KEY.encode() not in content
            assert SECRET.encode() not in content
        return log

    return run


@pytest.fixture
def stopped_fit(fit, monkeypatch):
    """A fit that gets Ctrl-C when all but its commit is written."""

    def interrupt(*_):
        raise KeyboardInterrupt

    def run(*flags, **options):
        with monkeypatch.context() as patch:
            patch.setattr(Draft, "commit", interrupt)
            fit(*flags, status=130, **options)

    return run


def test_workers_read_and_write_it(fit, bucket, options, expected):
    fit("--workers", "1")
    assert_same_model(f"{bucket}/model.zarr", expected, storage_options=options)


def test_a_fit_and_its_replacement_resume(fit, stopped_fit, s3, bucket, options, expected):
    store = f"{bucket}/model.zarr"
    stopped_fit()
    with pytest.raises(qmdask.QmdaskError, match="unfinished"):
        qmdask.load(store, storage_options=options)
    chunk = f"{bucket}/pulse.zarr/c/2/0"
    original = s3.cat(chunk)
    s3.pipe(chunk, original[::-1])  # the same size, but another ETag
    assert "other settings or input" in fit(status=1)
    s3.pipe(chunk, original)
    assert "resuming with 4 of 4 blocks" in fit()

    stopped_fit("--overwrite", r=3)
    assert_same_model(store, expected, storage_options=options)
    assert "resuming with 4 of 4 blocks" in fit("--overwrite", r=3)
    assert qmdask.load(store, storage_options=options).r == 3
    assert len(s3.ls(store)) == 2  # the root's metadata and one model


def test_a_server_that_answers_a_plain_412(fit, monkeypatch, bucket, options):
    pipe = s3fs.S3FileSystem._pipe_file

    async def plain(*args, **kwargs):
        try:
            return await pipe(*args, **kwargs)
        except FileExistsError:
            raise OSError(errno.EINVAL, "At least one of the pre-conditions did not hold") from None

    monkeypatch.setattr(s3fs.S3FileSystem, "_pipe_file", plain)
    s3fs.S3FileSystem.clear_instance_cache()
    fit()
    fit("--overwrite", r=3)
    assert qmdask.load(f"{bucket}/model.zarr", storage_options=options).r == 3


def test_every_commit_survives_a_write_that_is_repeated(fit, monkeypatch, data, bucket, options):
    """After a lost reply, a conditional write is sent again and meets its own first attempt."""
    pipe = s3fs.S3FileSystem._pipe_file

    async def twice(*args, **kwargs):
        await pipe(*args, **kwargs)
        return await pipe(*args, **kwargs)

    monkeypatch.setattr(s3fs.S3FileSystem, "_pipe_file", twice)
    s3fs.S3FileSystem.clear_instance_cache()
    fit()
    fit("--overwrite", r=3)
    assert qmdask.load(f"{bucket}/model.zarr", storage_options=options).r == 3
    with qmdask.Stream(f"{bucket}/s", rank=8, storage_options=options) as stream:
        assert [stream.add(qmdask.open_snapshots(data)[:, i : i + 3]) for i in (0, 3)] == [3, 3]
        assert stream.shape[1] == 6


def test_a_bucket_that_the_workers_open(client, bucket, options, expected):
    far, given = f"dask::{bucket}", {"storage_options": options}
    model = qmdask.fit(f"{far}/pulse.zarr", r=4, store=f"{far}/model.zarr", **given)
    assert_same_model(f"{far}/model.zarr", expected, **given)
    model.write_fields(z := np.ones((4, 2)), f"{far}/out.npy", **given)
    written = qmdask.open_snapshots(f"{bucket}/out.npy", **given).to_dask()
    np.testing.assert_allclose(written, model.decode(z), atol=1e-12)


def test_brackets_in_a_path_reach_no_neighbour(data, bucket, options, s3):
    for name, r in (("run1", 2), ("run[1]", 2), ("run[1]", 3)):
        store = f"{bucket}/{name}/m.zarr"
        qmdask.fit(data, r=r, store=store, storage_options=options, overwrite=True)
    assert qmdask.load(f"{bucket}/run1/m.zarr", storage_options=options).mean.compute().any()
    assert len(s3.ls(store)) == 2


def test_a_stream_lives_in_a_bucket(data, bucket, options):
    snapshots = qmdask.open_snapshots(data)
    for part in (slice(5), slice(5, 7), slice(7, None)):
        with qmdask.Stream(f"{bucket}/s", rank=64, storage_options=options) as stream:
            stream.add(snapshots[:, part])
    found = qmdask.decompose(f"{bucket}/s", storage_options=options).singular_values
    assert found[:8] == pytest.approx(qmdask.decompose(data).singular_values[:8], rel=1e-6)
