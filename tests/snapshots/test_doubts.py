"""Doubtful data is refused, and ``strict=False`` turns that into a warning that a model keeps."""

import meshio
import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import qmdask as qm
from qmdask import InputError, QmdaskWarning, open_snapshots
from qmdask.cli import main
from tests.snapshots.forms import MATRIX, dataset, ingest, values

pytestmark = pytest.mark.filterwarnings("error::qmdask.QmdaskWarning")
TIMES = np.arange(12.0)


def pressures(folder):
    """Two files of one run, the second in other units."""
    for i, units in enumerate(["Pa", "kPa"]):
        part = dataset().p.isel(time=slice(6 * i, 6 * i + 6)).assign_attrs(units=units)
        part.to_netcdf(folder / f"p{i}.nc")
    return str(folder / "p*.nc")


def test_a_model_remembers_what_was_passed_over(tmp_path):
    with pytest.raises(InputError, match=r"in kPa, and in Pa .* strict=False"):
        qm.fit(source := pressures(tmp_path), r=2)
    with pytest.warns(QmdaskWarning, match="in kPa"):
        data = open_snapshots(source, strict=False)
    qm.decompose(data).save(tmp_path / "spectrum")
    with qm.Stream(tmp_path / "stream", rank=12) as stream:
        stream.add(data)
    spectrum = qm.Spectrum.load(tmp_path / "spectrum", data=data)
    copy = ingest(data, tmp_path / "copy") and tmp_path / "copy"
    for i, given in enumerate([data[:, 1:], copy, stream, spectrum]):
        qm.fit(given, r=2, store=tmp_path / f"model{i}")
        assert "strict=False, despite this: Variable 'p' of" in repr(
            qm.load(tmp_path / f"model{i}")
        )
    assert "strict" not in repr(qm.fit(tmp_path / "p0.nc", r=2))


@pytest.mark.parametrize("prefix", ["", "dask::"])
def test_the_flag_on_a_cluster(tmp_path, client, capsys, prefix):
    command = ["fit", prefix + pressures(tmp_path), "-r", "2", "-o", str(tmp_path / "model")]
    assert main(command) == 1
    assert "With --no-strict this is only a warning" in capsys.readouterr().err
    assert main([*command, "--no-strict"]) == 0
    assert "in kPa" in repr(qm.load(tmp_path / "model"))


def test_a_later_step_is_doubted_by_the_task_that_reads_it(tmp_path):
    for i, units in enumerate(["Pa", "Pa", "kPa"]):
        np.savetxt(tmp_path / f"s{i}.csv", MATRIX[:, i], header=f"p [{units}]")
    with pytest.raises(InputError, match=r"s2\.csv is in kPa"):
        values(open_snapshots(tmp_path, variables="p"))
    with pytest.warns(QmdaskWarning, match="in kPa"):
        model = qm.fit(open_snapshots(tmp_path, variables="p", strict=False), r=1, method="pod")
    assert "opened with strict=False" in repr(model)


@pytest.mark.parametrize(
    "spellings", [("m/s", "meter second-1"), ("K", "Kelvin"), ("Pa s", "pascal*sec")]
)
def test_units_in_words_are_the_same(spellings):
    assert open_snapshots([dataset().u.assign_attrs(units=one) for one in spellings]).shape[1] == 24


def test_times_in_months_are_kept_and_other_units_refused():
    def year(first, units):
        time = "time", first + TIMES + 0.5, {"units": units}
        return xr.DataArray(MATRIX.T, {"time": time}, ("time", "x"))

    years = [year(12 * i, "months since 1955-01-01") for i in range(2)]
    assert_array_equal(open_snapshots(years).times, np.arange(24) + 0.5)
    with pytest.raises(InputError, match=r"times of .* are in months"):
        open_snapshots([years[0], year(0, "months since 1956-01-01")])


def test_lost_chunks_behind_a_dask_array(tmp_path):
    import dask.array as da

    zarr.create_array(tmp_path, data=MATRIX, chunks=(35, 6))
    (tmp_path / "c/1/1").unlink()
    with pytest.raises(InputError, match="c/1/1 is missing"):
        open_snapshots(lazy := da.from_zarr(tmp_path))
    assert_array_equal(
        values(open_snapshots(lazy[:, :6], allow_missing_chunks=True)), MATRIX[:, :6]
    )


@pytest.mark.parametrize("written", [1, 8, 11])
def test_unwritten_steps_are_left_out(tmp_path, written):
    np.save(tmp_path / "s.npy", padded := np.where(written > TIMES, MATRIX, 0))
    with pytest.warns(QmdaskWarning, match=f"missing from snapshot {written} on"):
        assert_array_equal(values(open_snapshots(tmp_path / "s.npy")), MATRIX[:, :written])
    assert open_snapshots(tmp_path / "s.npy", allow_missing_chunks=True).shape == (70, 12)
    with pytest.raises(InputError, match=f"wholly zero .* from number {written}"):
        qm.decompose(padded)


def test_a_field_that_fades_away_was_written(tmp_path):
    np.save(tmp_path / "s.npy", fading := MATRIX * np.maximum(9 - TIMES, 0) ** 2)
    assert_array_equal(values(open_snapshots(tmp_path / "s.npy")), fading)
    with pytest.warns(QmdaskWarning, match="wholly zero in 3"):
        qm.decompose(tmp_path / "s.npy")


@pytest.mark.parametrize("shared_points", [True, False])
def test_a_renumbered_mesh_is_refused_and_one_written_anew_is_not(tmp_path, shared_points):
    i, j = (one.ravel() for one in np.mgrid[:11, :8])
    points = np.c_[i, j, 0 * i] / 8
    cells = np.flatnonzero((i < 10) & (j < 7))[:, None] + [0, 8, 9, 1]

    def series(name, cells, order=slice(None)):
        own = points, cells[order]
        if not shared_points:
            own = points[cells[order].ravel()], np.arange(cells.size).reshape(-1, 4)
        for k, column in enumerate(MATRIX.T):
            mesh = meshio.Mesh(own[0], [("quad", own[1])], cell_data={"u": [column[order]]})
            mesh.write(tmp_path / f"{name}_{k}.vtu")
        return tmp_path / f"{name}_*.vtu"

    model = qm.fit(first := series("a", cells), r=2)
    with pytest.raises(InputError, match=r"model's mesh|another order"):
        model.encode(series("b", cells, np.roll(np.arange(70), 3)))
    assert_allclose(model.encode(series("c", np.roll(cells, 1, axis=1))), model.encode(first))


def test_a_stream_refuses_other_values_for_its_times_and_stays_as_it_was(tmp_path):
    with qm.Stream(tmp_path, rank=12) as stream:
        stream.add(MATRIX, times=TIMES)
        with pytest.raises(InputError, match="Time 10 is in the stream already"):
            stream.add(-MATRIX[:, 10:], times=TIMES[10:])
        assert stream.shape == (70, 12)
        with pytest.warns(QmdaskWarning, match="would have both"):
            stream.add(open_snapshots(-MATRIX[:, 10:], strict=False), times=TIMES[10:])
    assert "Time 10 is in the stream already" in repr(qm.fit(tmp_path, r=2))


def test_decoded_fields_have_the_positions_of_the_cells():
    points = np.c_[np.arange(71.0), np.zeros((71, 2))]
    bars = meshio.Mesh(points, [("line", np.arange(70)[:, None] + [0, 1])])
    model = qm.fit(open_snapshots(MATRIX, mesh=bars), r=2)
    assert_array_equal(model.decode_fields(np.zeros((2, 3))).cell_x, np.arange(70) + 0.5)
    with pytest.raises(InputError, match=r"mesh= found no mesh in tuple.*meshio\.Mesh"):
        open_snapshots(MATRIX, mesh=(points, bars.cells[0].data))
