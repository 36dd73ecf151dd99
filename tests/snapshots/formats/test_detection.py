import numpy as np
import pytest
from numpy.testing import assert_array_equal

from qmdask import InputError, open_snapshots
from qmdask.snapshots.formats import detection, npy
from tests.snapshots.forms import MATRIX, values


def test_each_row_has_an_opener_and_suffixes_of_its_own():
    assert all(one.scan or one.collection or one.stands_for for one in detection.FORMATS)
    suffixes = [suffix for one in detection.FORMATS for suffix in one.suffixes]
    assert len(set(suffixes)) == len(suffixes)


def test_a_format_of_folders_is_one_row(tmp_path, monkeypatch):
    for i, step in enumerate(MATRIX.T):
        (tmp_path / f"plt{i}").mkdir()
        np.save(tmp_path / f"plt{i}" / "cells.npy", step)
        np.save(tmp_path / f"plt{i}" / "other.npy", -step)
    row = detection.Format(
        (),
        lambda folder, options: npy.scan_npy(folder / "cells.npy", options),
        owns_folder=lambda folder: (folder / "cells.npy").exists(),
    )
    monkeypatch.setattr(detection, "FORMATS", (*detection.FORMATS, row))
    assert_array_equal(values(open_snapshots(tmp_path / "plt*")), MATRIX)


def test_a_file_with_the_suffix_of_a_folder_is_unknown(tmp_path):
    (tmp_path / "s.zarr").write_text("1,2\n")
    with pytest.raises(InputError, match="is not known"):
        open_snapshots(tmp_path / "s.zarr")
