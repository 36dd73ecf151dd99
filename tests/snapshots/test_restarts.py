"""Time that steps back: a restart, a further run, or snapshots in no order."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import qmdask as qm
from qmdask import InputError, QmdaskWarning, open_snapshots
from tests.snapshots.formats import writers
from tests.snapshots.forms import values

pytestmark = pytest.mark.filterwarnings("error::qmdask.QmdaskWarning")


def pieces(*times):
    """An array for each list of times. Its two rows are the time and the array's number."""
    arrays = (np.array([own, np.full(len(own), i)], float) for i, own in enumerate(times))
    return [xr.DataArray(one, {"time": one[0]}, ("x", "time")) for one in arrays]


@pytest.mark.parametrize(
    ("times", "counts"),
    [
        ([range(10), range(7, 15)], [7, 8]),
        ([range(10), range(9, 15)], [9, 6]),
        ([range(10), np.arange(6.5, 15)], [7, 9]),
        ([range(10), range(7, 9), range(7, 15)], [7, 0, 8]),
        ([range(10), range(7, 15), range(10), range(8, 12)], [7, 8, 8, 4]),
    ],
)
def test_a_restart_supersedes_what_it_repeats(times, counts):
    with pytest.warns(QmdaskWarning, match="A restart .* supersedes"):
        snapshots = open_snapshots(pieces(*times))
    expected = np.concatenate([own[:count] for own, count in zip(times, counts, strict=True)])
    assert_array_equal(values(snapshots), [expected, np.repeat(range(len(times)), counts)])
    assert open_snapshots(pieces(*times), keep_order=True).shape[1] == sum(map(len, times))


@pytest.mark.parametrize("name", ["exodus", "pvd", "hdf5_blocks"])
def test_a_restart_that_was_appended(tmp_path, name):
    series = writers.Series(tmp_path, [1, 2, 3, 4, 5, 4, 5, 6, 7])
    source = tmp_path / writers.WRITERS[name](series)[0]
    with pytest.warns(QmdaskWarning, match="supersedes 2 snapshots, from time 4 on"):
        snapshots = open_snapshots(source, variables="u")
    assert_array_equal(values(snapshots), series.matrix[:, [0, 1, 2, 5, 6, 7, 8]])
    model = qm.fit(snapshots, r=1, method="pod")
    with pytest.warns(QmdaskWarning, match="supersedes"):
        assert_array_equal(model.encode(source), model.encode(snapshots))


@pytest.mark.parametrize("second", [range(7, 10), range(3, 15)])
def test_an_overlap_that_may_be_another_run_is_one_only_in_a_list(tmp_path, second):
    for i, piece in enumerate(both := pieces(range(10), second)):
        piece.to_netcdf(tmp_path / f"u{i}.nc")
    with pytest.raises(InputError, match=f"from 9 to {second[0]} .* a restart, or another run"):
        open_snapshots(tmp_path)
    assert f"2 runs, {10 + len(second)} steps" in repr(open_snapshots(both))


@pytest.mark.parametrize(
    "times",
    [
        [range(10), range(10)],
        [np.arange(1, 100) / 10, np.arange(1, 21) / 2],  # a run that writes less often
        [range(30), range(40, 50), range(30, 40)],
        [[0, 1, 2, 4, 3, 5, 6]],
        [[0, 1, 1, 2], [2, 3, 3, 4]],  # rounded times
        [range(9, 0, -1)],
    ],
)
def test_nothing_else_loses_a_snapshot(times):
    assert_array_equal(values(open_snapshots(pieces(*times)))[0], np.concatenate(times))
