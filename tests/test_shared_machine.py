"""What other users of a machine can read, and what a kill or a full disk leaves behind."""

import os
import shutil
import stat
import struct
import tempfile
from contextlib import contextmanager
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback

import qmdask as qm
from qmdask.base import permissions
from qmdask.base.location import Location
from qmdask.cli import main
from qmdask.storage.outputs import remove_leftovers, replacing
from tests.literal import pulse

resource = pytest.importorskip("resource")
S = pulse(n=6000, k=16)
DATA = xr.Dataset({"u": (("x", "time"), S)}, {"x": np.linspace(0, 1, len(S))})
FIXED = {"r": 3, "gamma": 1e-6}
FIELDS = ["o.npy", "o.nc", "o.zarr", "o.pvd", "o.vtu"]
EXPORTS = ["e.npz", "e.mat", "e.h5", "e.onnx"]
OUTPUTS = [*FIELDS, *EXPORTS, "saved", "fitted", "ingested", "z.npy", "errors.csv"]
needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="it gives files to other users")


@pytest.fixture(autouse=True)
def _usual_umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    np.save(folder / "s.npy", S)
    qm.fit(DATA, store=folder / "model", **FIXED)
    return folder


@pytest.fixture
def write(inputs, tmp_path):
    """Writes or replaces one of the OUTPUTS in tmp_path."""
    model = qm.load(inputs / "model")
    z, data = model.encode(S), str(inputs / "s.npy")
    commands = {
        "ingested": ["ingest", data],
        "z.npy": ["encode", str(inputs / "model"), data],
        "errors.csv": ["evaluate", str(inputs / "model"), data],
    }

    def write(name):
        path = tmp_path / name
        if name in FIELDS:
            model.write_fields(z[:, 0] if name == "o.vtu" else z, path, overwrite=True)
        elif name in EXPORTS:
            model.export(path, overwrite=True)
        elif name == "saved":
            model.save(path, overwrite=True)
        elif name == "fitted":
            qm.fit(S, store=path, overwrite=True, **FIXED)
        elif main([*commands[name], "-o", str(path), "--overwrite"]):
            raise qm.QmdaskError("the command has reported an error")

    return write


def modes(folder):
    return {(one.is_dir(), stat.S_IMODE(one.stat().st_mode)) for one in folder.rglob("*")}


@contextmanager
def watching(folder):
    """Yields the files that another user could read at any task, and those that were hidden."""
    readable, hidden = set(), set()

    def look(*_):
        for top, _, names in os.walk(folder):
            above = [one for one in (Path(top), *Path(top).parents) if folder in one.parents]
            try:
                is_open = all(one.stat().st_mode & 0o011 for one in above)
            except FileNotFoundError:
                continue
            (readable if is_open else hidden).update(Path(top, name) for name in names)

    with Callback(posttask=look):
        yield readable, hidden


@pytest.mark.parametrize("places", [[], ["scratch"], ["store"], ["scratch", "store"]])
def test_staged_data_and_checkpoints_are_private(tmp_path, places):
    for i, step in enumerate(S.T):
        np.savez_compressed(tmp_path / f"u{i}.npz", u=step)
    (shared := tmp_path / "shared").mkdir()
    settings = {"temporary-directory": str(shared), "qmdask.block-size": "32kB"}
    with dask.config.set(settings), watching(shared) as (readable, hidden):
        qm.fit(tmp_path / "u*.npz", **{name: shared / name for name in places}, **FIXED)
    assert any("snapshots" in file.parts for file in hidden)
    assert any(file.suffix == ".npz" for file in hidden) == ("store" in places)
    kept = {file.relative_to(shared).parts[:2] for file in readable}
    assert all(top == "store" and name.startswith(("model-", "zarr.json")) for top, name in kept)


@pytest.mark.parametrize("name", FIELDS)
def test_fields_are_private_until_they_are_whole(write, tmp_path, name):
    with watching(tmp_path) as (readable, hidden):
        write(name)
    assert hidden
    assert not readable
    assert modes(tmp_path) <= {(True, 0o755), (False, 0o644)}


@pytest.mark.parametrize("name", OUTPUTS)
@pytest.mark.parametrize(("umask", "mode"), [(0o022, 0o700), (0o077, 0o775)])
def test_an_output_keeps_the_permissions_of_the_one_it_replaces(write, tmp_path, name, umask, mode):
    write(name)
    for path in tmp_path.rglob("*"):
        path.chmod(mode if path.is_dir() else mode & 0o666)
    before = modes(tmp_path)
    os.umask(umask)
    write(name)
    assert modes(tmp_path) == before


@needs_root
@pytest.mark.parametrize("name", ["o.npy", "z.npy"])
def test_the_group_and_the_access_list_are_kept_but_not_the_time(write, tmp_path, name):
    write(name)
    path, key = tmp_path / name, "system.posix_acl_access"
    # The owner writes, and user 4321 and the mask read. The group and others get nothing.
    entries = [(1, 6, -1), (2, 4, 4321), (4, 0, -1), (16, 4, -1), (32, 0, -1)]
    acl = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *one) for one in entries)
    try:
        os.setxattr(path, key, acl)
    except OSError:
        pytest.skip("this file system has no access lists")
    os.chown(path, -1, 1234)
    os.utime(path, (0, 0))
    write(name)
    assert (os.getxattr(path, key), path.stat().st_gid) == (acl, 1234)
    assert path.stat().st_mtime > 0


@needs_root
def test_the_rights_of_a_group_do_not_pass_to_another(tmp_path, monkeypatch):
    old, new = tmp_path / "old", tmp_path / "new"
    old.touch(0o640)
    new.touch()
    os.chown(old, -1, 1234)

    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(os, "chown", refuse)
    permissions.copy(old, new)
    assert stat.S_IMODE(new.stat().st_mode) == 0o600


def test_a_user_who_is_not_root_can_replace_a_read_only_file():
    user = os.geteuid()
    os.seteuid(user or 4321)
    try:
        with tempfile.TemporaryDirectory(dir="/tmp") as folder:
            (path := Path(folder, "out")).touch(0o400)
            with replacing(Location.of(path)) as draft:
                draft.write(b"new")
            assert (path.read_bytes(), stat.S_IMODE(path.stat().st_mode)) == (b"new", 0o400)
    finally:
        os.seteuid(user)


@pytest.mark.parametrize("name", ["o.zarr", "o.pvd"])
def test_a_protected_folder_is_not_replaced(write, tmp_path, monkeypatch, name):
    write(name)
    before = set(tmp_path.rglob("*"))
    monkeypatch.setattr(os, "access", lambda *_: False)  # no mode would stop root
    with pytest.raises(qm.StoreError, match="write-protected"):
        write(name)
    assert set(tmp_path.rglob("*")) == before


@needs_root
def test_a_folder_that_another_user_has_made_is_no_scratch(tmp_path):
    (tmp_path / "theirs").mkdir()
    os.chown(tmp_path / "theirs", 4321, -1)
    with pytest.raises(qm.StoreError, match="belongs to another user"):
        Location.of(tmp_path / "theirs").make_private()


@pytest.mark.parametrize("name", OUTPUTS)
def test_the_next_write_removes_what_a_kill_has_left(write, tmp_path, name):
    """A copy of the folder, taken at some rename, is what a kill at that moment leaves."""
    write(name)
    expected, rename, kills = len(list(tmp_path.rglob("*"))), os.replace, []
    copies = tmp_path.with_name(f"{tmp_path.name}-kills")

    def copying(*paths):
        kills.append(shutil.copytree(tmp_path, copies / str(len(kills))))
        rename(*paths)

    with pytest.MonkeyPatch.context() as patch, dask.config.set(num_workers=1):
        patch.setattr(os, "replace", copying)
        write(name)
    # The last rename of a .pvd output follows that of its finished folder, which a user may want.
    for state in kills[: -1 if name == "o.pvd" else None][:: 1 + len(kills) // 6]:
        shutil.rmtree(tmp_path)
        shutil.copytree(state, tmp_path)
        assert list(tmp_path.rglob("*.partial"))
        write(name)
        assert len(list(tmp_path.rglob("*"))) == expected


def test_only_leftovers_of_that_output_are_removed(write, tmp_path):
    others = ["o.npy.partial", "o.npy.old", f"oo.npy.{'a' * 32}.partial", f"o.nc.{'a' * 32}.old"]
    for name in others:
        (tmp_path / name).touch()
    write("o.npy")
    assert sorted(os.listdir(tmp_path)) == sorted(["o.npy", *others])


def test_a_writer_whose_draft_was_taken_publishes_nothing(tmp_path):
    output = Location.of(tmp_path / "out")

    def write():
        with replacing(output) as draft:
            (draft / "first").write(b"1")
            remove_leftovers(output)
            (draft / "second").write(b"2")

    with pytest.raises(qm.StoreError, match="no other job may write there"):
        write()
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize("name", [*FIELDS, *EXPORTS, "saved", "fitted", "ingested"])
def test_a_disk_that_fills_is_a_clear_error_and_the_old_output_stays(write, tmp_path, name):
    write(name)
    before = {one: one.read_bytes() for one in tmp_path.rglob("*") if one.is_file()}
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (40_000, limits[1]))
    try:
        with pytest.raises(qm.QmdaskError):
            write(name)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not list(tmp_path.rglob("*.partial"))
    assert all(one.read_bytes() == before[one] for one in before if one.name != "zarr.json")
