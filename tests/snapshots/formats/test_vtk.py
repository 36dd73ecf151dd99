import os

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from qmdask import InputError, QmdaskWarning, open_snapshots
from tests.meshes import add, image, unstructured, write
from tests.snapshots.forms import MATRIX, values


@pytest.mark.parametrize(
    ("name", "used", "unused"), [("vtkGhostType", 0, 2), ("vtkValidPointMask", 1, 0)]
)
def test_blanked_points_are_missing(tmp_path, name, used, unused):
    mesh, hidden = image(MATRIX[:, 0]), np.arange(70) < 9
    add(mesh.GetPointData(), name, np.where(hidden, unused, used).astype("u1"))
    found = values(open_snapshots(write(mesh, tmp_path / "s.vti")))
    assert_array_equal(found[:, 0], np.where(hidden, np.nan, MATRIX[:, 0]))


def test_ghost_cells_count_once(tmp_path):
    mesh, ghost = unstructured(image(MATRIX[:, 0])), np.arange(54) >= 45
    add(mesh.GetCellData(), "p", np.arange(54.0))
    add(mesh.GetCellData(), "vtkGhostType", ghost.astype("u1"))
    found = values(open_snapshots(write(mesh, tmp_path / "s.vtu"), variables="p"))
    assert_array_equal(found[:, 0], np.where(ghost, np.nan, np.arange(54)))


def test_a_rotated_image_has_its_true_positions(tmp_path):
    mesh = image(MATRIX[:, 0])
    mesh.SetDirectionMatrix(0, -1, 0, 1, 0, 0, 0, 0, 1)
    fields = open_snapshots(write(mesh, tmp_path / "s.vti")).to_xarray()
    assert_allclose([fields.point_x[2, 3], fields.point_y[2, 3]], [-2, 3])


def test_raw_appended_data_that_is_cut_short(tmp_path):
    for i in range(3):
        path = write(image(MATRIX[:, i]), tmp_path / f"s{i}.vti", raw=True)
    os.truncate(path, path.stat().st_size - 100)
    with pytest.raises(InputError, match=r"s2\.vti is truncated"):
        values(open_snapshots(tmp_path))


def test_times_in_the_files_decide_the_order(tmp_path):
    for i, step in enumerate([0, 2, 1]):
        mesh = image(MATRIX[:, step])
        add(mesh.GetFieldData(), "TimeValue", step / 10)
        write(mesh, tmp_path / f"s{i}.vti")
    with pytest.warns(QmdaskWarning, match="order of their times"):
        snapshots = open_snapshots(tmp_path)
    assert snapshots.times.tolist() == [0, 0.1, 0.2]
    assert_array_equal(values(snapshots), MATRIX[:, :3])
