"""What every format with steps must do: give each step and part, or name what it leaves out."""

import os
import pickle
import re
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import qmdask as qm
from tests.snapshots.formats.writers import WRITERS, N, Series
from tests.snapshots.forms import values

TIMES = [0.5, 1.0, 2.5, 2.75]

pytestmark = pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)


def opened(write, series):
    return qm.open_snapshots(series.folder / write(series)[0], variables=write.variable)


def test_steps_times_and_parts_are_those_of_the_file(write, tmp_path):
    series = Series(tmp_path, TIMES, parts=3 if write.parts else 1)
    snapshots = opened(write, series)
    assert_array_equal(values(snapshots), series.matrix)
    assert snapshots.times.tolist() == TIMES
    assert f"1 run, 4 steps, {series.parts} part" in repr(snapshots)
    copy = pickle.loads(pickle.dumps(snapshots[:, [3, 1]]))
    assert_array_equal(values(copy), series.matrix[:, [3, 1]])
    [field] = snapshots.to_xarray().sel(time=2.5).values()
    assert_array_equal(field.values.ravel(), series.matrix[:, 2])


def test_a_model_takes_the_files_again_with_no_options(write, tmp_path):
    series = Series(tmp_path, TIMES, parts=2 if write.parts else 1)
    source = tmp_path / write(series)[0]
    model = qm.fit(qm.open_snapshots(source, variables=write.variable), r=1, method="pod")
    assert_array_equal(model.encode(source), model.encode(series.matrix))


def test_a_cut_file_is_an_error(write, tmp_path):
    source, file = write(Series(tmp_path, TIMES))
    os.truncate(tmp_path / file, int(0.8 * (tmp_path / file).stat().st_size))
    with pytest.raises(qm.InputError, match=re.escape(str(tmp_path))):
        values(qm.open_snapshots(tmp_path / source, variables=write.variable))


def test_a_missing_variable_is_an_error_that_lists_the_others(write, tmp_path):
    source = tmp_path / write(Series(tmp_path, TIMES))[0]
    with pytest.raises(qm.InputError, match=f"no variable 'nothing'. It has: .*{write.variable}"):
        qm.open_snapshots(source, variables="nothing")


@settings(max_examples=6)
@given(
    waits=st.lists(st.sampled_from([0, 0, 0.25, 0.25, 8]), min_size=2, max_size=6),
    parts=st.integers(1, 3),
    lacking=st.frozensets(st.integers(0, 6), max_size=2),
)
def test_every_step_comes_or_is_named(write, tmp_path_factory, waits, parts, lacking):
    waits = np.array(waits) if write.repeats else np.maximum(waits, 0.25)
    series = Series(tmp_path_factory.mktemp("s"), np.cumsum([1.0, *waits]).tolist())
    series.parts = parts if write.parts else 1
    series.lacking = lacking if write.lacks else frozenset()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        snapshots = opened(write, series)
    kept = [step for step in series.steps if step not in series.lacking]
    assert snapshots.shape == (N * series.parts, len(kept))
    assert_array_equal(values(snapshots), series.matrix[:, kept])
    assert snapshots.times.tolist() == [series.times[step] for step in kept]
    named = re.findall(r"Times? ([\d., ]+) of", " ".join(str(one.message) for one in caught))
    lost = [series.times[step] for step in series.steps if step not in kept]
    assert [float(word) for found in named for word in found.split(",")] == lost
    assert len(caught) == bool(lost)
