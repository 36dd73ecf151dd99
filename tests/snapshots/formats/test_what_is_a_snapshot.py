"""Parts, ranks, trajectories, zones and cells of arrays, which could each pass for steps."""

import shutil

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import xarray as xr
from numpy.testing import assert_array_equal

import qmdask as qm
from qmdask import InputError, QmdaskWarning, open_snapshots
from tests import meshes
from tests.snapshots.formats import writers
from tests.snapshots.formats.writers import N, Series, h5py
from tests.snapshots.forms import MATRIX, doubted, values, write_mat73

RUNS = np.random.default_rng(0).random((4, 5, 8, 6))  # trajectory, time, x, y
CLOCK = np.linspace(0, 1, 5)


def h5(path, arrays, **attrs):
    with h5py.File(path, "w") as file:
        file.update(arrays)
        for name, own in attrs.items():
            file[name].attrs.update(own)
    return path


@pytest.mark.parametrize("pattern", ["block{}/u", "u_rank{}", "zones/{}/u", "out/proc_{}/u"])
def test_parts_with_a_time_axis_are_joined_in_space(tmp_path, pattern):
    parts = {pattern.format(j): one.T for j, one in enumerate(np.split(MATRIX, [20, 50]))}
    file = h5(tmp_path / "s.h5", parts | {"time": np.arange(12.0)})
    snapshots = open_snapshots(file, variables="u")
    assert_array_equal(values(snapshots), MATRIX)
    assert "12 steps, 3 parts" in repr(snapshots)
    model = qm.fit(snapshots, r=2, method="pod")
    assert_array_equal(model.encode(file), model.encode(MATRIX))
    assert_array_equal(values(open_snapshots(file, variables=pattern.format(0))), MATRIX[:20])


def test_steps_of_blocks_in_one_file_and_a_block_without_the_variable(tmp_path):
    arrays = {f"step{i}/block{j}/u": MATRIX[7 * j :][:7, i] for i in range(4) for j in range(10)}
    assert_array_equal(values(open_snapshots(h5(tmp_path / "s.h5", arrays))), MATRIX[:, :4])
    file = h5(tmp_path / "t.h5", {f"block{j}/u": MATRIX for j in (0, 2)} | {"block1/p": MATRIX})
    with pytest.warns(QmdaskWarning, match="'u' does not lie on part 1"):
        assert open_snapshots(file, variables="u").shape == (140, 12)


@pytest.mark.parametrize(("word", "shape"), [("step", (70, 2)), ("run", (70, 24))])
def test_a_numbered_group_without_the_variable_is_named(tmp_path, word, shape):
    own = MATRIX if word == "run" else MATRIX[:, 0]
    file = h5(tmp_path / "s.h5", {f"{word}{i}/{name}": own for i, name in enumerate("upu")})
    with pytest.warns(QmdaskWarning, match=f"Group {word}1 .* lacks 'u'"):
        assert open_snapshots(file, variables="u").shape == shape


def test_doubtful_parts(tmp_path):
    for i in range(2):
        h5(tmp_path / f"u_rank{i}.h5", {"u": MATRIX, "time": np.arange(12.0)})
        h5(tmp_path / f"s{i}.h5", {"time": i} | {f"box{j}/u": MATRIX[:, j] for j in range(4)})
    with doubted("count the parts of a mesh"):
        open_snapshots(tmp_path / "u_rank*.h5")
    with doubted("Each file has one time"):
        open_snapshots(tmp_path / "s*.h5", variables="u")


@pytest.mark.parametrize("layout", ["groups", "tensor", "times of each", "well"])
def test_trajectories_of_pdebench_and_the_well(tmp_path, layout):
    grid = {"t": CLOCK, "x": np.arange(8.0), "y": np.arange(6.0)}
    groups = {f"{i:04}/grid/{key}": one for i in range(4) for key, one in grid.items()}
    arrays = {
        "groups": groups | {f"{i:04}/u": run for i, run in enumerate(RUNS)},
        "tensor": {"u": RUNS, "t-coordinate": np.append(CLOCK, 1.25), "x-coordinate": grid["x"]},
        "times of each": {"u": RUNS, "t": np.tile(CLOCK, (4, 1))},
        "well": {"u": RUNS, "dimensions/time": CLOCK},
    }[layout]
    attrs = {"u": {"sample_varying": True, "time_varying": True}} if layout == "well" else {}
    snapshots = open_snapshots(h5(tmp_path / "s.h5", arrays, **attrs), variables="u")
    assert_array_equal(values(snapshots), RUNS.reshape(20, 48).T)
    assert_array_equal(snapshots.times, np.tile(CLOCK, 4))
    assert "4 runs, 20 steps" in repr(snapshots)


def test_an_axis_in_front_of_time_is_doubtful(tmp_path):
    with doubted("batch_axis=0"):
        open_snapshots(h5(tmp_path / "s.h5", {"u": RUNS, "time": CLOCK}))


def test_librom_ranks(tmp_path):
    for rank, rows in enumerate(np.split(MATRIX, [30, 50])):
        arrays = {}
        for interval, part in enumerate(np.split(rows, [8], axis=1)):
            own = {"": part.ravel(), "_num_rows": [len(part)], "_num_cols": [part.shape[1]]}
            arrays |= {f"snapshot_matrix{key}_{interval:06}": one for key, one in own.items()}
        h5(tmp_path / f"run_snapshot.{rank:06}", arrays)
    for source in (tmp_path, tmp_path / "run*", sorted(tmp_path.iterdir())[1:]):
        assert_array_equal(values(open_snapshots(source)), MATRIX)
    (tmp_path / "run_snapshot.000001").unlink()
    with pytest.raises(InputError, match="000001 is missing"):
        open_snapshots(tmp_path)


@pytest.mark.parametrize("version", [5, 7.3])
def test_matlabs_cell_and_struct_arrays(tmp_path, version):
    file, columns = tmp_path / "s.mat", [one[:, None] for one in MATRIX.T]
    if version == 5:
        steps = np.array([(one, i / 2) for i, one in enumerate(columns)], [("p", "O"), ("t", "O")])
        scipy.io.savemat(file, {"U": steps["p"], "steps": steps, "nodes": np.ones((70, 2))})
    else:
        write_mat73(file, nodes=np.ones((70, 2)))
        with h5py.File(file, "r+") as own:
            halves = np.arange(12).reshape(12, 1, 1) / 2
            for i, (name, members) in enumerate(
                {"U": columns, "steps/p": columns, "steps/t": halves}.items()
            ):
                targets = [
                    own.create_dataset(f"#refs#/{i}_{j}", data=x.T) for j, x in enumerate(members)
                ]
                own.create_dataset(name, data=[[one.ref] for one in targets], dtype=h5py.ref_dtype)
    for name in ("U", "steps/p"):
        snapshots = open_snapshots(file, variables=name)
        assert_array_equal(values(snapshots), MATRIX)
        assert_array_equal(snapshots.times, np.arange(12) / 2)
    with doubted("cell or struct array.*'nodes' is meant"):
        open_snapshots(file, time_axis=1)


def test_another_array_is_never_fitted_in_silence(tmp_path):
    scipy.io.savemat(tmp_path / "s.mat", {"S": scipy.sparse.eye(70, 12), "nodes": MATRIX})
    h5(tmp_path / "s.h5", {"S": np.zeros(70, "f8,f8"), "nodes": MATRIX})
    for name in ("s.mat", "s.h5"):
        with doubted("'S' .*'nodes' is meant"):
            open_snapshots(tmp_path / name)


def test_names_that_collide(tmp_path):
    file = h5(tmp_path / "s.h5", {"a/u": MATRIX, "a_u": MATRIX})
    with pytest.raises(InputError, match="several variables named 'a_u'"):
        open_snapshots(file, variables=["a/u", "a_u"])
    grid = meshes.image(MATRIX[:, 0])
    meshes.add(grid.GetPointData(), "w", MATRIX[:, 1].copy())
    meshes.write(grid, file := tmp_path / "s.vti")
    file.write_bytes(file.read_bytes().replace(b'Name="w"', b'Name="u"'))
    with pytest.raises(InputError, match="several variables named 'u'"):
        open_snapshots(file)
    names = ["u", "u_x", "u_y", "u_z", "v", "vx", "vy", "vz"]
    file = tmp_path / writers.exodus(series := Series(tmp_path, [0, 1]), names)[0]
    for factor, name in enumerate(names[:4], 1):
        assert_array_equal(values(open_snapshots(file, variables=name)), factor * series.matrix)
    for name in names[4:]:
        with pytest.raises(InputError, match=f"cannot tell '{name}'"):
            open_snapshots(file, variables=name)


@pytest.mark.parametrize("name", ["exodus", "vtkhdf", "xdmf_of_spatial_collections", "cgns"])
def test_points_keep_double_precision(tmp_path, monkeypatch, name):
    far, write = Series.points, writers.WRITERS[name]
    monkeypatch.setattr(Series, "points", lambda *args: far(*args) + np.array([5.4e6 + 0.1, 0, 0]))
    series = Series(tmp_path, [0, 1], parts=1 + write.parts)
    mesh = open_snapshots(tmp_path / write(series)[0], variables=write.variable).layout.mesh
    assert mesh.centres("point")[0, 0] == 5.4e6 + 0.1


def test_even_times_that_a_file_has_rounded_to_single_precision(tmp_path):
    times = (1000 + 0.002 * np.arange(30)).astype("f4").tolist()
    data = open_snapshots(tmp_path / writers.vtkhdf(Series(tmp_path, times))[0])
    reduced = qm.rom.learn(qm.fit(data, r=1, method="pod"), data, step="linear")
    assert reduced.dt == pytest.approx(0.002, rel=2e-3)


ZONE = "ZONE N=6, E=2, ZONETYPE=FEQUADRILATERAL, DATAPACKING=BLOCK, {}\n"
XY, CELLS = "0 1 2 0 1 2\n0 0 0 1 1 1\n", "\n1 2 5 4\n2 3 6 5\n"


def tecplot(folder, text, **options):
    (folder / "s.dat").write_text(f"VARIABLES=X,Y,T,p\n{text}")
    return open_snapshots(folder / "s.dat", **{"variables": "p", **options})


@pytest.mark.parametrize(
    "place",
    ["([3-4]=CELLCENTERED)", "(3,4=CELLCENTERED)", "(NODAL,NODAL,CELLCENTERED,CELLCENTERED)"],
)
def test_tecplots_values_on_cells(tmp_path, place):
    snapshots = tecplot(tmp_path, ZONE.format(f"VARLOCATION={place}") + f"{XY}7 8 .25 .75{CELLS}")
    assert_array_equal(values(snapshots), [[0.25], [0.75]])
    assert snapshots.layout.fields[0].dims == ("cell",)


def test_tecplots_passive_variables_and_short_zones(tmp_path):
    passive = ZONE.format("PASSIVEVARLIST=[3]") + f"{XY}6*0.5{CELLS}"
    assert_array_equal(values(tecplot(tmp_path, passive)), np.full((6, 1), 0.5))
    with pytest.raises(InputError, match="'T' is passive"):
        tecplot(tmp_path, passive, variables="T")
    with pytest.raises(InputError, match="29 values in a zone that needs 32"):
        tecplot(tmp_path, ZONE.format("") + f"{XY}9*0.5{CELLS}")


def test_tecplots_static_zones_and_shared_cells(tmp_path):
    static = "ZONE I=2, STRANDID=0, SOLUTIONTIME=0\n8 8 0 -1\n9 9 0 -2\n"
    first = ZONE.format("STRANDID=1, SOLUTIONTIME=2") + f"{XY}12*2{CELLS}"
    shares = "STRANDID=1, SOLUTIONTIME=1, VARSHARELIST=([1,2]=2), CONNECTIVITYSHAREZONE=2"
    snapshots = tecplot(tmp_path, static + first + ZONE.format(shares) + "12*1\n")
    assert snapshots.times.tolist() == [1, 2]
    assert_array_equal(values(snapshots).T, [[time] * 6 + [-1, -2] for time in (1, 2)])
    with pytest.raises(InputError, match="other zones at time 2"):
        tecplot(tmp_path, static.replace("ID=0", "ID=2") + first)


def test_tecplots_blocks_without_a_keyword_and_zones_in_another_order(tmp_path):
    blocks = "ZONE I=3, SOLUTIONTIME={}\n{x} 1 2\n0 0 0\n0 0 0\n{x} {x} {}\n"
    zones = (blocks.format(t, t, x=x) for t, x in [(1, 5), (1, 6), (2, 6), (2, 5)])
    expected = [[5, 5, time, 6, 6, time] for time in (1, 2)]
    assert_array_equal(values(tecplot(tmp_path, "".join(zones))).T, expected)


def test_tecplots_zones_without_times_are_steps_where_their_points_come_again(tmp_path):
    zones = (f"ZONE I=1\n{x} 0 0 {10 * step + x}\n" for step in range(3) for x in range(2))
    assert_array_equal(values(tecplot(tmp_path, "".join(zones))), [[0, 10, 20], [1, 11, 21]])


@pytest.mark.parametrize("parts", [1, 2])
def test_a_pvd_file_that_numbers_no_parts(tmp_path, parts):
    series = Series(tmp_path, [0, 1, 2] if parts > 1 else [0, 0, 1], parts)
    snapshots = open_snapshots(tmp_path / writers.pvd(series, attribute="")[0])
    assert_array_equal(values(snapshots), series.matrix)


def test_collections_come_in_the_order_of_their_times(tmp_path):
    for name, times in (("s_1.e", [5, 6]), ("s_2.e", [3, 4]), ("s_10.e", [7, 8])):
        writers.exodus(Series(tmp_path, times))
        shutil.move(tmp_path / "s.e", tmp_path / name)
    for source in (tmp_path / "*.e", sorted(tmp_path.iterdir())):
        with pytest.warns(QmdaskWarning, match="order of their times"):
            assert open_snapshots(source).times.tolist() == [3, 4, 5, 6, 7, 8]
    late = (tmp_path / "s_10.e").rename(tmp_path / "restart.e")
    with pytest.warns(QmdaskWarning, match="although its times are earlier"):
        open_snapshots([late, tmp_path / "s_2.e"])


def test_ensights_variables_with_other_times(tmp_path):
    case = tmp_path / writers.ensight(series := Series(tmp_path, [0, 1, 2]))[0]
    text = case.read_text().replace("VARIABLE\n", "VARIABLE\nscalar per node: 2 rare u.***\n")
    case.write_text(
        text + "time set: 2\nnumber of steps: 2\nfilename numbers: 0 2\ntime values: 0 2\n"
    )
    assert_array_equal(values(open_snapshots(case, variables="rare")), series.matrix[:, ::2])
    with pytest.raises(InputError, match=r"'rare' .* at other times than 'u'"):
        open_snapshots(case, variables=["u", "rare"])


def test_cgns_solutions_that_are_no_steps_and_times_that_repeat(tmp_path):
    writers.cgns_file(
        file := tmp_path / "s.cgns", series := Series(tmp_path, [0, 0]), [0, 1], False
    )
    with doubted("in 2 solutions"):
        open_snapshots(file, variables="Velocity")
    by_path = open_snapshots(file, variables="Flow1/VelocityX/ data", time_axis="files")
    assert_array_equal(values(by_path), series.matrix[:, 1:])
    writers.cgns(series)
    with pytest.raises(InputError, match="do not rise"):
        open_snapshots(file, variables="Velocity")


@pytest.mark.parametrize("numbers", [(2, 0, 3), (2, 2, 3), (2, 1, 4)])
def test_a_damaged_element_map_of_nek5000(tmp_path, numbers):
    source, file = writers.nek5000(Series(tmp_path, [0, 1]), numbers)
    with pytest.raises(InputError, match=f"element map of .*{file}"):
        values(open_snapshots(tmp_path / source))


@pytest.mark.parametrize("order", "<>")
def test_su2s_binary_restarts(tmp_path, order):
    series, names = Series(tmp_path, [0, 1]), np.array(["x", "y", "Density"], "S33").tobytes()
    for i in series.steps:
        table = np.column_stack([series.points(0)[:, :2], series.values(i, 0)]).astype(f"{order}f8")
        data = np.array([535532, 3, N, 0, 0], f"{order}i4").tobytes() + names + table.tobytes()
        (tmp_path / f"restart_{i:05}.dat").write_bytes(data)
    assert_array_equal(values(open_snapshots(tmp_path)), series.matrix)
    (tmp_path / "restart_00001.dat").write_bytes(data[:-1])
    with pytest.raises(InputError, match=r"00001\.dat is truncated"):
        values(open_snapshots(tmp_path))


def test_parquet_as_a_matrix_and_as_steps(tmp_path):
    pytest.importorskip("pyarrow")
    dates = pd.date_range("2020-01-01", periods=12)
    pd.DataFrame(MATRIX.T, dates).rename(columns="probe{}".format).to_parquet(
        tmp_path / "a.parquet"
    )
    snapshots = open_snapshots(tmp_path / "a.parquet")
    assert_array_equal(values(snapshots), MATRIX)
    assert_array_equal(snapshots.times, dates)
    for i, column in enumerate(MATRIX.T):
        pd.DataFrame({"x": np.arange(70), "u": column}).to_parquet(tmp_path / f"s{i}.parquet")
    assert_array_equal(values(open_snapshots(tmp_path / "s*.parquet")), MATRIX)


@pytest.mark.parametrize(
    ("name", "start", "said"),
    [("a.dat", b"#!TDV112", "Tecplot's binary"), ("a.res", b"1", "CFX"), ("a.vc7", b"1", "DaVis")],
)
def test_a_known_format_that_is_not_read_is_named(tmp_path, name, start, said):
    (tmp_path / name).write_bytes(start)
    for source in (tmp_path / name, tmp_path):
        with pytest.raises(InputError, match=f"{said}.* which qmdask does not read"):
            open_snapshots(source)


def test_zarr_2_with_a_fill_value_of_zero(tmp_path):
    u = np.where(np.median(MATRIX) < MATRIX, np.nan, abs(MATRIX) + 1)
    for name, packing in {"packed": {"dtype": "u2", "scale_factor": 1e-3}, "plain": {}}.items():
        options = {"encoding": {"u": {"_FillValue": 0, **packing}}, "consolidated": False}
        xr.Dataset({"u": (("x", "time"), u)}).to_zarr(tmp_path / name, zarr_format=2, **options)
    assert_array_equal(np.isnan(values(open_snapshots(tmp_path / "packed"))), np.isnan(u))
    with pytest.warns(QmdaskWarning, match="fill value 0"):
        open_snapshots(tmp_path / "plain")
