import errno
import os

import numpy as np
import pytest

from qmdask.base import buffers, raw_files
from qmdask.base.raw_files import for_data_of, read_from, read_into, write_through

pytestmark = pytest.mark.skipif(not hasattr(os, "O_DIRECT"), reason="it needs direct I/O")

DATA = np.random.default_rng(0).integers(256, size=3 * 2**20 + 77, dtype=np.uint8)
HUGE = 10**18


@pytest.fixture(params=["works", "refused", "stops"])
def direct_calls(request, monkeypatch):
    """The direct reads and writes that were tried. From some call on they may fail."""
    calls, allowed = [], {"works": np.inf, "refused": 0, "stops": 1}[request.param]

    def counted(function):
        def call(*args):
            calls.append(function)
            if len(calls) > allowed:
                raise OSError(errno.EINVAL, "Invalid argument")
            return function(*args)

        return call

    monkeypatch.setattr(raw_files, "_PIECE", 2**20)
    for name in ("preadv", "pwrite"):
        monkeypatch.setattr(os, name, counted(getattr(os, name)))
    return calls


@pytest.mark.parametrize("offset", [0, 128, 4096, 2**20 + 77])
@pytest.mark.parametrize("size", [2**15, 2**21 - 5, 2**21])
@pytest.mark.parametrize("shift", [0, 128])
def test_a_direct_read_gives_the_bytes_at_any_alignment(
    tmp_path, direct_calls, offset, size, shift
):
    DATA.tofile(tmp_path / "data")
    out = buffers.empty([shift + size], np.uint8)[shift:]
    with (tmp_path / "data").open("rb") as file, for_data_of(HUGE):
        file.read(offset)
        read_into(out, file)
        assert file.read(4) == DATA[offset + size :][:4].tobytes()
    np.testing.assert_array_equal(out, DATA[offset : offset + size])
    assert direct_calls


@pytest.mark.parametrize("offset", [2**21 + 78, 2**21 + 4096, 2**23])
def test_a_short_file_is_an_error(tmp_path, direct_calls, offset):
    DATA.tofile(tmp_path / "data")
    with (tmp_path / "data").open("rb") as file, for_data_of(HUGE):
        file.seek(offset)
        with pytest.raises(EOFError):
            read_into(buffers.empty([2**20], np.uint8), file)


def test_data_that_the_cache_can_hold_is_read_through_it(tmp_path, direct_calls):
    DATA.tofile(tmp_path / "data")
    with (tmp_path / "data").open("rb") as file, for_data_of(DATA.nbytes):
        read_into(out := np.empty_like(DATA), file)
    assert (out == DATA).all()
    assert not direct_calls


@pytest.mark.parametrize("cuts", [[], [2**21], [4096, 2**21], [2**20 + 3], [5]])
def test_a_direct_write_leaves_just_the_bytes(tmp_path, direct_calls, cuts):
    with (tmp_path / "data").open("wb") as file:
        write_through(file, [piece.data for piece in np.split(DATA, cuts)])
    assert (tmp_path / "data").read_bytes() == DATA.tobytes()
    assert direct_calls


@pytest.mark.parametrize("nbytes", [0, HUGE])
@pytest.mark.parametrize(("offset", "size"), [(4096, 2**16), (128, 2**16), (77, 3 * 2**20), (9, 5)])
def test_a_read_by_path_gives_the_bytes_or_an_error(tmp_path, direct_calls, nbytes, offset, size):
    DATA.tofile(path := str(tmp_path / "data"))
    out = buffers.empty([size], np.uint8)
    with for_data_of(nbytes):
        assert read_from(path, offset, out).st_size == len(DATA)
        np.testing.assert_array_equal(out, DATA[offset : offset + size])
        with pytest.raises(EOFError):
            read_from(path, len(DATA) - size + 1, out)
