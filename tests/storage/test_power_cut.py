"""A power cut at every point where the disk is told to sync, which loses all that was not."""

import os
import stat
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr

import qmdask as qm
from qmdask.cli import main
from tests.literal import assert_same_model, pulse

DATA = pulse(n=48, k=12)
OLD, NEW = {"r": 1, "gamma": 1.0}, {"r": 2, "gamma": 1e-3}

pytestmark = pytest.mark.skipif(not Path("/proc/self/fd").is_dir(), reason="it needs Linux's /proc")


class Disk:
    """Remembers what was synced, and so what each cut can leave of a folder.

    Either names last only once their folder is synced, or all of them last and only contents lag.
    """

    def __init__(self, top):
        self.top, self.synced, self.pins, self.images = top, {}, [], []
        for path in (top, *top.rglob("*")):
            self.remember(path)

    def remember(self, path):
        self.pins.append(os.open(path, os.O_RDONLY))  # so that its inode is not used again
        content = self.listing(path) if path.is_dir() else path.read_bytes()
        self.synced[path.stat().st_ino] = content

    def listing(self, folder):
        entries = {one.name: one.stat() for one in folder.iterdir() if one.suffix != ".partial"}
        return {name: (s.st_ino, stat.S_ISDIR(s.st_mode)) for name, s in entries.items()}

    def fsync(self, descriptor):
        self.cut()
        self.remember(Path(os.readlink(f"/proc/self/fd/{descriptor}")))

    def cut(self):
        for names_last in (False, True):
            image = dict(self.files(self.top, self.top.stat().st_ino, names_last))
            if self.essence(image) not in map(self.essence, self.images):
                self.images.append(image)

    def essence(self, image):
        """The small arrays of a model that is not yet listed are many and all alike."""
        small = ("history_", "novelty_", "gram", "gamma", "indices", "singular", "timeline_")
        return {
            path: data for path, data in image.items() if not path.parent.name.startswith(small)
        }

    def files(self, folder, inode, names_last):
        entries = self.listing(folder) if names_last else self.synced.get(inode, {})
        for name, (inner, is_folder) in entries.items():
            if is_folder:
                yield from self.files(folder / name, inner, names_last)
            else:
                yield (folder / name).relative_to(self.top), self.synced.get(inner, b"")


def cuts(tmp_path, job):
    """The folder as each cut during ``job`` leaves it. The last is a cut just after its end."""
    disk = Disk(tmp_path / "disk")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", disk.fsync)
        job(disk.top)
    last = dict(disk.files(disk.top, disk.top.stat().st_ino, names_last=False))
    for descriptor in disk.pins:
        os.close(descriptor)
    for i, image in enumerate([*disk.images, last]):
        (folder := tmp_path / str(i)).mkdir()
        for path, data in image.items():
            (folder / path).parent.mkdir(parents=True, exist_ok=True)
            (folder / path).write_bytes(data)
        yield folder, image is last


@pytest.fixture(autouse=True)
def three_blocks(tmp_path):
    (tmp_path / "disk").mkdir()
    with dask.config.set({"qmdask.block-size": 16 * 12 * 8, "num_workers": 1}):
        yield


@pytest.mark.parametrize("replacing", [False, True])
def test_a_fit_leaves_the_old_model_or_the_new_and_resumes(tmp_path, replacing):
    old, new = qm.fit(DATA, **OLD), qm.fit(DATA, **NEW)
    if replacing:
        old.save(tmp_path / "disk/m")

    def fit(folder):
        return qm.fit(DATA, store=folder / "m", overwrite=True, **NEW)

    seen = []
    for folder, ended in cuts(tmp_path, fit):
        try:
            found = qm.load(folder / "m")
        except qm.StoreError as error:
            if replacing or ended or "damaged" in str(error):
                raise
        else:
            assert_same_model(found, new if ended or found.r == 2 else old, tolerance=0)
        assert_same_model(fit(folder), new, tolerance=0)
        seen.append(ended)
    assert len(seen) > 20


def test_an_ingest_leaves_the_old_copy_or_the_new(tmp_path):
    def ingest(folder, sign=-1):
        np.save(tmp_path / "s.npy", sign * DATA)
        assert not main(["ingest", str(tmp_path / "s.npy"), "-o", str(folder / "c"), "--overwrite"])

    ingest(tmp_path / "disk", sign=1)
    for folder, ended in cuts(tmp_path, ingest):
        found = qm.open_snapshots(folder / "c").to_dask().compute()
        np.testing.assert_array_equal(found, -DATA if ended or found[0, 0] < 0 else DATA)


def test_decoded_fields_are_durable_before_the_old_ones_go(tmp_path):
    model = qm.fit(DATA, store=tmp_path / "m", **NEW)

    def decode(folder, k=3):
        np.save(tmp_path / "z.npy", model.encode(DATA[:, :k]))
        paths = [tmp_path / "m", tmp_path / "z.npy", "-o", folder / "out.zarr", "--overwrite"]
        assert not main(["decode", *map(str, paths)])

    decode(tmp_path / "disk", k=2)
    for folder, ended in cuts(tmp_path, decode):
        found = xr.open_zarr(folder / "out.zarr").state.values
        expected = model.decode(model.encode(DATA[:, : 3 if ended else found.shape[1]]))
        np.testing.assert_allclose(found, expected)
