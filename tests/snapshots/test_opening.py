import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import qmdask as qm
from qmdask.base.location import Location
from qmdask.errors import InputError
from qmdask.snapshots import open_like, open_snapshots
from qmdask.snapshots.series import in_numeric_order
from tests.snapshots.forms import FORMS, MATRIX, P, U, dataset, doubted, values

CSV = {"variables": ["U:0", "U:1"]}


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("opinf_combustion.npy", {}, [1.295173793e7, 4.741180823e6, 3.868378002e6]),
        ("ezyrb_vx.npy", {"time_axis": 0}, [1.619446149e2, 6.379613067e1, 2.974682063e1]),
        ("AIRFOIL.h5", {"time_axis": 1}, [1.811730055e2, 1.229858270e2, 1.268858917e1]),
        ("NLS.mat", {}, [1.170485276e2, 1.146753900e2, 1.717086380e1]),
        ("velocity_csv", CSV, [1.224436820e2, 4.604170068e1, 3.435154399e1]),
    ],
)
def test_real_files_give_their_known_singular_values(shared_data, name, options, expected):
    spectrum = qm.decompose(open_snapshots(shared_data / name, **options))
    assert_allclose(spectrum.singular_values[:3], expected, rtol=1e-8)


@pytest.mark.parametrize(
    "names",
    [
        ["step2.npy", "step10.npy", "step100.npy"],
        ["t0.05.csv", "t0.25.csv", "t0.3.csv", "t2.csv"],
        ["data0.1.csv", "data0.2.csv", "data0.10.csv"],
        ["5e-05/U", "0.0001/U", "0.001/U"],
        ["a_-2.npy", "a_-1.npy", "a_1.npy"],
        ["flow0.98.npy", "flow0.99.npy", "flow0.100.npy"],
        ["case1.0.npy", "case1.50.npy", "case1.100.npy"],
        ["v0.9.npy", "v0.17.npy", "v0.25.npy"],
        ["t0.25.csv", "t0.5.csv", "t0.75.csv"],
        [r"C:\run\-2.npy", r"C:\run\-1.npy", r"C:\run\1.npy"],
        ["run-1.npy", "run-2.npy"],
        ["run2/s9.npy", "run2/s10.npy", "run10/s1.npy"],
    ],
)
def test_numeric_order(names):
    locations = [Location(f"/case/{name}") for name in names]
    assert in_numeric_order(locations[::-1]) == locations


def test_a_list_of_unnumbered_files_keeps_its_order(tmp_path):
    for name, column in zip("ba", MATRIX.T, strict=False):
        np.save(tmp_path / f"{name}.npy", column)
    assert_array_equal(
        values(open_snapshots([tmp_path / "b.npy", tmp_path / "a.npy"])), MATRIX[:, :2]
    )


def test_a_pattern_may_match_a_folder_for_each_trajectory(tmp_path):
    for i, column in enumerate(MATRIX.T):
        (folder := tmp_path / f"case{9 + i // 6}").mkdir(exist_ok=True)
        np.save(folder / f"s{i % 6}.npy", column)
    assert_array_equal(values(open_snapshots(tmp_path / "case*")), MATRIX)


def test_a_wide_array_is_doubtful_and_a_wide_file_asks(tmp_path):
    with doubted("time_axis="):
        assert open_snapshots(MATRIX.T[:8]).shape == (8, 70)
    with pytest.warns(qm.QmdaskWarning, match="Its columns count as 70 snapshots"):
        assert open_snapshots(MATRIX.T).shape == MATRIX.T.shape
    for array in (MATRIX.T, U):
        np.save(tmp_path / "s.npy", array)
        with pytest.raises(InputError, match=r"s\.npy has shape .* time_axis="):
            open_snapshots(tmp_path / "s.npy")


def test_files_that_could_be_steps_or_runs(tmp_path):
    for i in range(3):
        np.save(tmp_path / f"s{i}.npy", U[i])
    with pytest.raises(InputError, match="time_axis='files'"):
        open_snapshots(tmp_path)
    with doubted("time_axis='files'"):
        assert open_snapshots(sorted(tmp_path.iterdir())).shape == (7, 15)
    assert open_snapshots(tmp_path, time_axis="files").shape == (35, 3)
    np.save(tmp_path / "s2.npy", U[2, :, :4])
    assert open_snapshots(tmp_path).shape == (7, 14)
    assert open_snapshots(sorted(tmp_path.iterdir())).shape == (7, 14)


def test_time_is_found_by_name_or_by_its_coordinate():
    dates = np.datetime64("2020-01-01") + np.arange(12)
    for data, options in [
        (dataset().rename(time="Time"), {}),
        (dataset().rename(time="when").assign_coords(when=dates), {}),
        (dataset().rename(time="Re"), {"time_axis": "Re"}),
    ]:
        assert_array_equal(values(open_snapshots(data, **options)), MATRIX)
    with pytest.raises(InputError, match=r"\(Re=12, x=7, y=5\).*time_axis="):
        open_snapshots(dataset().rename(time="Re"))


def test_a_dimension_named_trajectory_is_the_batch():
    data = xr.DataArray(MATRIX.T.reshape(3, 4, 70), dims=("trajectory", "time", "x"))
    assert_array_equal(values(open_snapshots(data.transpose())), MATRIX)


def test_several_fields_are_listed_with_their_shapes(tmp_path):
    path, _ = FORMS["zarr_group"](tmp_path)
    with pytest.raises(InputError, match=r"variables=.*p \(time=12, x=7, y=5\), u \("):
        open_snapshots(path)
    with pytest.raises(InputError, match=r"s\.zarr has no variable 'w'. It has: p"):
        open_snapshots(path, variables="w")


def test_row_ranges_name_the_variables_of_a_stacked_matrix():
    snapshots = open_snapshots(MATRIX, variables={"p": (40, 70), "u": slice(0, 35)})
    assert [(one.name, one.shape) for one in snapshots.layout.fields] == [
        ("u", (35,)),
        ("p", (30,)),
    ]
    assert_array_equal(values(snapshots), MATRIX[np.r_[0:35, 40:70]])
    assert_array_equal(snapshots.to_xarray().p, MATRIX[40:])
    assert_array_equal(values(open_snapshots(snapshots, variables="p")), MATRIX[40:])


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (MATRIX, {"variables": {"u": (0, 40), "p": (35, 70)}}, "overlap"),
        (MATRIX, {"variables": {"u": (0, 71)}}, "between 0 and 70"),
        (MATRIX, {"variables": {"u": 5}}, "slice or a pair"),
        (MATRIX, {"variables": "u"}, "one array without a name"),
        (MATRIX, {"variables": []}, "takes a name"),
        (MATRIX, {"time_axis": 2}, "from 0 to 1"),
        (MATRIX, {"time_axis": 1.0}, "number or name"),
        (MATRIX, {"time_axis": 1, "batch_axis": -1}, "both axis 1"),
        (MATRIX, {"reader": np.load}, "for paths"),
        (dataset(), {"variables": ["u", "u"]}, "twice"),
        (np.empty((5, 0)), {}, "no snapshots"),
        (np.array([["a"]]), {}, "not numbers"),
        ([], {}, "empty"),
        ([[1, 2], [3, 4]], {}, "Nested lists"),
        (None, {}, "NoneType"),
        ([MATRIX, MATRIX[1:]], {}, "69 rows where 70"),
        ([dataset(), dataset().isel(x=slice(None, None, -1))], {}, "'x' .* reversed"),
        ("no/such.npy", {}, r"such\.npy does not exist"),
        ("no/step*.npy", {}, r"No file matches .*step\*\.npy"),
    ],
)
def test_bad_input(source, options, message):
    with pytest.raises(InputError, match=message):
        open_snapshots(source, **options)


def test_a_step_of_another_shape_is_named(tmp_path):
    source, options = FORMS["npy_steps"](tmp_path)
    np.save(tmp_path / "step7.npy", np.ones((2, 5, 7)))
    with pytest.raises(InputError, match=r"step7\.npy has shape \(2, 5, 7\)"):
        open_snapshots(source, **options)


def test_a_folder_of_mixed_formats_asks_for_a_pattern(tmp_path):
    FORMS["npz"](tmp_path)
    FORMS["npy_big_endian"](tmp_path)
    with pytest.raises(InputError, match="several kinds"):
        open_snapshots(tmp_path)


LAYOUT = open_snapshots(dataset()).layout
ONLY_U = open_snapshots(dataset().u).layout
SHUFFLED = dataset()[["p", "u"]].transpose("y", "time", "x")


@pytest.mark.parametrize(
    ("source", "layout", "expected", "single"),
    [
        (SHUFFLED.assign(extra=SHUFFLED.u), LAYOUT, MATRIX, False),
        (open_snapshots(SHUFFLED)[:, ::2], LAYOUT, MATRIX[:, ::2], False),
        (SHUFFLED.rename(time="case"), LAYOUT, MATRIX, False),
        (SHUFFLED.isel(time=3), LAYOUT, MATRIX[:, [3]], True),
        (SHUFFLED.isel(time=[3]), LAYOUT, MATRIX[:, [3]], False),
        (dataset().assign_coords(x=dataset().x.astype("f4")), LAYOUT, MATRIX, False),
        (MATRIX, LAYOUT, MATRIX, False),
        (MATRIX[:, 3], LAYOUT, MATRIX[:, [3]], True),
        (MATRIX[:, 3].tolist(), LAYOUT, MATRIX[:, [3]], True),
        (MATRIX[:, [3]], LAYOUT, MATRIX[:, [3]], False),
        (U, ONLY_U, MATRIX[:35], False),
        (U[:7], ONLY_U, MATRIX[:35, :7], False),
        (np.moveaxis(U, 0, -1), ONLY_U, MATRIX[:35], False),
        (U.reshape(3, 4, 7, 5), ONLY_U, MATRIX[:35], False),
        (U[3], ONLY_U, MATRIX[:35, [3]], True),
        (MATRIX[:3], open_snapshots(MATRIX[:3, :2]).layout, MATRIX[:3], False),
        (MATRIX.T, open_snapshots(MATRIX.T, time_axis=0).layout, MATRIX, False),
        (MATRIX, open_snapshots(MATRIX.T, time_axis=0).layout, MATRIX, False),
    ],
)
@pytest.mark.filterwarnings("error")
def test_open_like(source, layout, expected, single):
    snapshots, was_single = open_like(source, layout)
    assert snapshots.layout is layout
    assert_array_equal(values(snapshots), expected)
    assert was_single == single


@pytest.mark.parametrize("name", [name for name in FORMS if "reader" not in name])
def test_every_form_opens_like_itself_without_options(tmp_path, name):
    source, options = FORMS[name](tmp_path)
    layout = open_snapshots(source, **options).layout
    if name == "npy_batch":  # nothing tells which of two spare axes is time
        with pytest.raises(InputError, match="time_axis="):
            open_like(source, layout)
    else:
        assert_array_equal(values(open_like(source, layout)[0]), MATRIX)


@pytest.mark.parametrize(
    ("source", "layout", "message"),
    [
        (MATRIX[1:], LAYOUT, "69 rows where 70"),
        (MATRIX.T, open_snapshots(MATRIX).layout, "12 rows where 70"),
        (MATRIX[1:], open_snapshots(MATRIX).layout, "69 rows where 70"),
        (MATRIX * 1j, LAYOUT, "complex"),
        (dataset()[["u"]], LAYOUT, "no variable 'p'"),
        (dataset().p, ONLY_U, "no variable 'u'"),
        (dataset().isel(x=slice(1, None)), LAYOUT, r"\(x=6, y=5\).*\(x=7, y=5\)"),
        (dataset().rename(x="r"), LAYOUT, r"\(r=7, y=5\)"),
        (dataset().isel(y=slice(None, None, -1)), LAYOUT, "'y' .* reversed"),
        (dataset().isel(y=[1, 0, 2, 3, 4]), LAYOUT, "'y' .* another order"),
        (dataset().assign_coords(x=dataset().x * 2), LAYOUT, "'x' .* differs: entry 1"),
        (P[:, 1:], ONLY_U, r"needs \(x=7, y=5\)"),
        (P[0].T, ONLY_U, r"\(5, 7\)"),
    ],
)
def test_open_like_refuses_other_data(source, layout, message):
    with pytest.raises(InputError, match=message):
        open_like(source, layout)


@pytest.mark.parametrize(
    "option",
    [
        {"keep_order": "no"},
        {"allow_missing_chunks": "no"},
        {"header_rows": True},
        {"label_columns": -1},
        {"storage_options": "anon"},
    ],
    ids=str,
)
def test_an_option_of_the_wrong_kind_is_named(option):
    with pytest.raises(InputError, match=f"{next(iter(option))}="):
        open_snapshots(MATRIX, **option)


def test_numpys_scalars_and_unset_flags_are_options():
    options = {"keep_order": np.True_, "header_rows": np.int64(0), "allow_missing_chunks": None}
    assert open_snapshots(MATRIX, **options).shape == MATRIX.shape
