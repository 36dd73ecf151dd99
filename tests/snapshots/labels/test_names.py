"""Names that could mean two things, where the wrong guess would give wrong numbers in silence."""

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import qmdask as qm
from qmdask.snapshots.formats.mesh import Mesh
from qmdask.snapshots.labels.geometry import placement, with_mesh
from tests.snapshots.forms import doubted

VALUES = np.random.default_rng(0).random((20, 12))


def hdf5(folder, arrays):
    with h5py.File(folder / "data.h5", "w") as file:
        file.update(arrays)
    return folder / "data.h5"


def test_each_run_in_a_group_has_its_own_times(tmp_path):
    t = np.arange(20.0)
    path = hdf5(tmp_path, {"run0/u": VALUES, "run0/t": t, "run1/u": 2 * VALUES, "run1/t": 3 * t})
    both = qm.open_snapshots(path, variables="u")
    assert_array_equal(both.to_dask(), np.hstack([VALUES.T, 2 * VALUES.T]))
    assert_array_equal(both.times, [*t, *(3 * t)])
    assert_array_equal(qm.open_snapshots(path, variables="run1/u").times, 3 * t)


def test_steps_that_are_counted_after_another_number(tmp_path):
    path = hdf5(tmp_path, {f"u_0_{i + 1}": column for i, column in enumerate(VALUES.T)})
    assert_array_equal(qm.open_snapshots(path).to_dask(), VALUES)


def test_columns_named_c0_are_no_positions(tmp_path):
    pd.DataFrame(VALUES).add_prefix("c").to_csv(tmp_path / "s.csv", index=False)
    np.testing.assert_allclose(qm.open_snapshots(tmp_path / "s.csv", time_axis=1).to_dask(), VALUES)


def test_a_mass_fraction_in_tecplot_is_no_position(tmp_path):
    zones = [f"ZONE I=2 SOLUTIONTIME={t}\n0 0 {t}\n1 0 {t + 0.5}\n" for t in (1, 2, 3)]
    (tmp_path / "s.dat").write_text('VARIABLES="x" "y" "Y"\n' + "".join(zones))
    found = qm.open_snapshots(tmp_path / "s.dat", variables="Y")
    assert_array_equal(found.to_dask(), [[1, 2, 3], [1.5, 2.5, 3.5]])


def test_a_digit_in_the_suffix_does_not_stop_the_sorting_by_time(tmp_path):
    for name, times in (("jan", [0, 1]), ("feb", [2, 3])):
        with h5py.File(tmp_path / f"{name}.h5", "w") as file:
            file.update({"u": VALUES[:, times], "time": times})
    assert_array_equal(qm.open_snapshots(tmp_path, time_axis=1).to_dask(), VALUES[:, :4])


def test_negative_numbers_of_a_fixed_width(tmp_path):
    for angle, column in zip((-7.5, -2.5, 2.5, 7.5), VALUES.T, strict=False):
        np.save(tmp_path / f"a_{angle:.2f}.npy", column)
    assert_array_equal(qm.open_snapshots(tmp_path).to_dask(), VALUES[:, :4])


def test_a_file_without_a_number_among_fractions(tmp_path):
    for name in ("u_0.25", "u_0.5", "mean"):
        np.save(tmp_path / f"{name}.npy", VALUES[:, 0])
    with doubted("seem to be parts"):
        qm.open_snapshots(tmp_path)


def test_a_square_grid_goes_by_the_names_of_its_dimensions():
    mesh = Mesh.of({"x": np.arange(3.0), "y": np.arange(3.0), "z": np.zeros(1)})
    layout = qm.open_snapshots(xr.DataArray(np.zeros((2, 3, 3)), dims=("time", "x", "y"))).layout
    layout, x = with_mesh(layout, mesh), np.arange(3).repeat(3)
    assert_array_equal(placement(layout, layout.fields[0]).on_mesh(x)[:, 0], [0, 1, 2] * 3)


def test_the_error_field_overwrites_no_variable(tmp_path):
    data = xr.Dataset(dict.fromkeys(("u", "u_error"), (("x", "time"), VALUES)))
    model = qm.fit(data, r=1)
    with pytest.raises(qm.InputError, match="overwrite variable 'u_error'"):
        model.write_fields(model.encode(data), tmp_path / "out.zarr", original=data)
