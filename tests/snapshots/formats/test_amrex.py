import itertools
import shutil

import numpy as np
import pytest

import qmdask as qm
from qmdask.snapshots.labels.volumes import volumes
from qmdask.snapshots.staging import needs_staging
from tests.snapshots.forms import values

FIELDS = np.random.default_rng(0).integers(-99, 99, (5, 2, 6, 4, 8)) / 8  # time, variable, z, y, x
MATRIX = FIELDS.reshape(5, -1).T
REALS = {
    "<f8": "(8, (64 11 52 0 1 12 0 1023)),(8, (8 7 6 5 4 3 2 1))",
    ">f8": "(8, (64 11 52 0 1 12 0 1023)),(8, (1 2 3 4 5 6 7 8))",
    "<f4": "(8, (32 8 23 0 1 9 0 127)),(4, (4 3 2 1))",
}


def box_text(low, high):
    sides = (
        ",".join(map(str, one[::-1])) for one in (low, np.subtract(high, 1), 0 * np.array(low))
    )
    return "(" + " ".join(f"({side})" for side in sides) + ")"


def write_plotfile(folder, fields, time, box, dtype="<f8", ghosts=0, first=0, system=0):
    """A synthetic plotfile of (variable, z, y, x) fields, its boxes shuffled over two files."""
    (folder / "Level_0").mkdir(parents=True)
    shape, count = np.array(fields.shape[1:]), len(fields)
    lows = np.array(
        [*itertools.product(*(range(0, n, side) for n, side in zip(shape, box, strict=True)))]
    )
    lows = np.random.default_rng(int(10 * time)).permutation(lows)
    padded = np.pad(fields, [(0, 0)] + [(ghosts, ghosts)] * len(shape), constant_values=1e9)
    boxes, places = [], []
    for i, low in enumerate(lows):
        high = np.minimum(low + box, shape)
        boxes.append(box_text(low + first, high + first))
        with (folder / f"Level_0/Cell_D_0000{i % 2}").open("ab") as file:
            places.append(f"FabOnDisk: Cell_D_0000{i % 2} {file.tell()}")
            grown = box_text(low + first - ghosts, high + first + ghosts)
            file.write(f"FAB ({REALS[dtype]}){grown} {count}\n".encode())
            file.write(padded[:, *map(slice, low, high + 2 * ghosts)].astype(dtype).tobytes())
    level = [1, 1, count, ghosts, f"({len(boxes)} 0", *boxes, ")", len(boxes), *places]
    (folder / "Level_0/Cell_H").write_text("".join(f"{line}\n" for line in level))
    size = " ".join(map(str, shape[::-1] / 2))
    header = ["HyperCLaw-V1.1", count, *["u", "p"][:count], len(shape), time, 0, "0 " * len(shape)]
    header += [size, "", box_text(0 * shape + first, shape + first), 0, "0.5 " * len(shape)]
    header += [system, 0, f"0 {len(boxes)} {time}", 0, *["0 1"] * len(shape) * len(boxes)]
    (folder / "Header").write_text("".join(f"{line}\n" for line in [*header, "Level_0/Cell"]))


def write_run(folder, box=(4, 2, 3), fields=FIELDS, **options):
    for i, step in enumerate(fields):
        write_plotfile(folder / f"plt{10 * i:05}", step, i / 2, box, **options)
    return folder / "plt*"


@pytest.mark.parametrize("box", [(6, 4, 8), (4, 4, 8), (4, 2, 3)])
@pytest.mark.parametrize(
    "options", [{}, {"dtype": ">f8"}, {"dtype": "<f4"}, {"ghosts": 2}, {"first": -3}], ids=str
)
def test_a_series_gives_its_values_and_times_whatever_the_boxes(tmp_path, box, options):
    snapshots = qm.open_snapshots(write_run(tmp_path, box, **options), variables=["u", "p"])
    np.testing.assert_array_equal(values(snapshots), MATRIX)
    np.testing.assert_array_equal(
        snapshots.blocks([slice(37, 301)])[0].delayed().compute(), MATRIX[37:301]
    )
    np.testing.assert_array_equal(snapshots.times, np.arange(5) / 2)


def test_the_grid_weighs_cells_and_is_written_back(tmp_path):
    vtk = pytest.importorskip("vtkmodules.vtkIOXML")
    snapshots = qm.open_snapshots(write_run(tmp_path / "run"), variables="p")
    model = qm.fit(snapshots, r=2, method="pod", inner_product="volume")
    centred = MATRIX[192:] - MATRIX[192:].mean(axis=1, keepdims=True)
    expected = np.linalg.svd(centred * 0.5**1.5, compute_uv=False)[:4]
    np.testing.assert_allclose(model.singular_values, expected, rtol=1e-12)
    model.write_fields(np.zeros((2, 1)), tmp_path / "mean.vtu")
    reader = vtk.vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(tmp_path / "mean.vtu"))
    reader.Update()
    assert reader.GetOutput().GetBounds() == (0, 4, 0, 2, 0, 3)


def test_an_axisymmetric_grid_weighs_by_its_rings(tmp_path):
    snapshots = qm.open_snapshots(write_run(tmp_path / "run", (3, 3), FIELDS[:, :1, 0], system=1))
    np.testing.assert_array_equal(values(snapshots), MATRIX[:32])
    assert snapshots.layout.fields[0].dims == ("cell_y", "cell_x")
    qm.fit(snapshots, r=2, inner_product="volume", store=tmp_path / "model")
    rings = np.pi * np.diff((np.arange(9) / 2) ** 2) / 2
    np.testing.assert_allclose(qm.load(tmp_path / "model").metric, np.tile(rings, 4))


def test_a_spherical_grid_weighs_by_its_shells(tmp_path):
    snapshots = qm.open_snapshots(write_run(tmp_path, (3,), FIELDS[:, :1, 0, 0], system=2))
    assert volumes(snapshots.layout).sum() == pytest.approx(4 / 3 * np.pi * 4**3)


def test_names_with_a_dot_headers_and_what_a_restart_has_set_aside(tmp_path):
    write_run(tmp_path)
    for folder in list(tmp_path.iterdir()):
        folder.rename(tmp_path / f"u8.5_{folder.name}")
    for ending in ("old.1234567", "temp"):
        shutil.copytree(tmp_path / "u8.5_plt00010", tmp_path / f"u8.5_plt00020.{ending}")
    for source in (tmp_path, tmp_path / "*", tmp_path / "*/Header", sorted(tmp_path.iterdir())):
        np.testing.assert_array_equal(
            values(qm.open_snapshots(source, variables="u")), MATRIX[:192]
        )


def test_a_run_folder_gives_its_plotfiles_and_nothing_else(tmp_path):
    write_run(tmp_path)
    shutil.copytree(tmp_path / "plt00010", tmp_path / "plt00010.old.123456")
    shutil.copytree(tmp_path / "plt00010", tmp_path / "chk00010")
    (tmp_path / "chk00010/Header").write_text("Checkpoint version: 1\n0\n")
    (tmp_path / "log.txt").write_text("step 1\n")
    np.testing.assert_array_equal(values(qm.open_snapshots(tmp_path, variables="u")), MATRIX[:192])
    with pytest.raises(qm.InputError, match="If it is a checkpoint, give the run's plotfiles"):
        qm.open_snapshots(tmp_path / "chk00010")


def test_a_series_by_url(tmp_path):
    import fsspec

    write_run(tmp_path, (6, 4, 8))
    fsspec.filesystem("memory").put(str(tmp_path), "/amrex", recursive=True)
    snapshots = qm.open_snapshots("memory://amrex/plt*", variables=["u", "p"])
    np.testing.assert_array_equal(values(snapshots), MATRIX)


@pytest.mark.parametrize(("box", "staged"), [((2, 64, 64), False), ((8, 32, 32), True)])
def test_only_boxes_of_whole_planes_are_read_in_place(tmp_path, box, staged):
    fields = np.random.default_rng(1).standard_normal((34, 1, 8, 64, 64))
    snapshots = qm.open_snapshots(write_run(tmp_path, box, fields))
    assert needs_staging(snapshots, 5000) == staged
    block = snapshots.blocks([slice(5000, 10000)])[0].delayed().compute()
    np.testing.assert_array_equal(block, fields.reshape(34, -1).T[5000:10000])


@pytest.mark.parametrize("box", [(4, 4, 8), (4, 2, 3)])
@pytest.mark.parametrize("name", ["Header", *(f"Level_0/Cell_{end}" for end in ("H", "D_00001"))])
@pytest.mark.parametrize("kept", [0, 0.5, 0.97, None])
def test_a_cut_or_missing_file_is_an_error(tmp_path, box, name, kept):
    pattern, file = write_run(tmp_path, box), tmp_path / "plt00020" / name
    whole = file.read_bytes()
    file.unlink() if kept is None else file.write_bytes(whole[: int(kept * len(whole))])
    with pytest.raises(qm.InputError, match="plt00020"):
        values(qm.open_snapshots(pattern, variables=["u", "p"]))


@pytest.mark.filterwarnings("ignore:The mesh moves")
def test_a_step_on_another_grid_is_an_error(tmp_path):
    pattern = write_run(tmp_path)
    write_plotfile(tmp_path / "plt00050", FIELDS[0].transpose(0, 2, 1, 3), 2.5, (4, 2, 3))
    with pytest.raises(qm.InputError, match="plt00050"):
        qm.open_snapshots(pattern, variables="u")


def test_real_plotfiles_agree_with_vtk_on_level_0(shared_data):
    amr = pytest.importorskip("vtkmodules.vtkIOAMR")
    from vtkmodules.util.numpy_support import vtk_to_numpy

    folders = sorted((shared_data / "solvers/amrex").glob("plt*"))
    with pytest.warns(qm.QmdaskWarning, match="Only level 0 is read"):
        snapshots = qm.open_snapshots(folders[0].parent, variables="salt")
    assert snapshots.times.tolist() == [0, 2000]
    for folder, ours in zip(folders, values(snapshots).T, strict=True):
        reader = amr.vtkAMReXGridReader()
        reader.SetFileName(str(folder))
        reader.UpdateInformation()
        reader.SetCellArrayStatus("salt", 1)
        reader.Update()
        theirs, grid = np.full((16, 15, 42), np.nan), reader.GetOutput()
        count = getattr(grid, "GetNumberOfBlocks", None) or grid.GetNumberOfDataSets  # VTK 9.4
        block_at = getattr(grid, "GetDataSetAsImageData", None) or grid.GetDataSet
        for block in (block_at(0, i) for i in range(count(0))):
            ends = (np.reshape(block.GetBounds(), (3, 2)).T - [0, 0, -10]) / [200, 50, 0.625]
            target = theirs[*map(slice, *np.rint(ends[:, ::-1]).astype(int))]
            target[...] = vtk_to_numpy(block.GetCellData().GetArray("salt")).reshape(target.shape)
        np.testing.assert_array_equal(ours, theirs.ravel())
