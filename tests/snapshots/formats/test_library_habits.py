"""Files that a library misreads or refuses if it is left to itself."""

import itertools
import json
import subprocess
import sys
import zipfile

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import qmdask as qm
from qmdask import InputError, QmdaskWarning, open_snapshots
from qmdask.snapshots.labels.volumes import volumes
from tests.snapshots.formats import writers
from tests.snapshots.formats.writers import N, Series, h5py
from tests.snapshots.forms import MATRIX, dataset, values

pytestmark = pytest.mark.filterwarnings("error::qmdask.QmdaskWarning")


def plot3d(folder, blocks, real, order, fortran, several, blanking):
    """A grid and a solution whose density counts the points. Blanking hides each first point."""

    def record(*arrays):
        data = b"".join(np.asarray(one, order + kind).tobytes() for one, kind in arrays)
        mark = np.array([len(data)] * fortran, order + "i4").tobytes()
        return mark + data + mark

    grid = solution = record((len(blocks), "i4")) * several + record((blocks, "i4"))
    for sizes in blocks:
        n, points = np.prod(sizes), np.indices(sizes[::-1])[::-1]
        grid += record((points, real), *[(np.arange(n) > 0, "i4")] * blanking)
        solution += record(([0.5, 0, 1e6, 0.25], real))
        solution += record((1 + np.arange(n * (len(sizes) + 2)), real))
    (folder / "g.xyz").write_bytes(grid)
    (folder / "s.q").write_bytes(solution)
    return folder / "s.q"


@pytest.mark.parametrize(
    "blocks", [[[4, 3]], [[4, 3], [2, 5]], [[4, 3, 2]], [[2, 3, 2], [3, 2, 2]]], ids=str
)
def test_every_binary_form_of_plot3d(tmp_path, blocks):
    forms = ["f4", "f8"], "<>", [0, 1], [1] if blocks[1:] else [0, 1], [0, 1]
    for form in itertools.product(*forms):
        expected = np.concatenate([1.0 + np.arange(np.prod(sizes)) for sizes in blocks])
        expected[(expected == 1) & bool(form[-1])] = np.nan
        snapshots = open_snapshots(plot3d(tmp_path, blocks, *form), variables="Density")
        assert_array_equal(values(snapshots)[:, 0], expected, err_msg=str(form))
        assert snapshots.times.tolist() == [0.25]


def test_a_cut_solution_of_plot3d_passes_for_no_other_form(tmp_path):
    file = plot3d(tmp_path, [[4, 3]], "f8", "<", 0, 1, 0)
    file.write_bytes(file.read_bytes()[:-8])
    (tmp_path / "s.p3d").write_text(json.dumps({"filenames": [{"xyz": "g.xyz", "q": "s.q"}]}))
    for source in (file, tmp_path / "s.p3d"):
        with pytest.raises(InputError, match="truncated"):
            open_snapshots(source, variables="Density")


@pytest.mark.parametrize("name", [None, "FlowSolutionVertexPointers"])
def test_cgns_steps_that_vtk_cannot_find(tmp_path, name):
    writers.cgns(Series(tmp_path, [0, 1, 2], parts=2))
    with h5py.File(tmp_path / "s.cgns", "r+") as file:
        links = file["Base/Zone1/ZoneIterativeData"]
        links.move("FlowSolutionPointers", name) if name else links.pop("FlowSolutionPointers")
    with pytest.raises(InputError, match=r"one solution for all steps.* FlowSolutionPointers"):
        open_snapshots(tmp_path / "s.cgns", variables="VelocityX")


TOP, ZONE = 'VARIABLES="x" "y" "u"\n', "ZONE I=2, J=2, F=POINT{}\n0 0 1\n1 0 2\n0 1 3\n1 1 4\n"


@pytest.mark.parametrize(
    "text",
    [
        TOP + ZONE.format("") + "GEOMETRY X=0, Y=0, T=LINE\n1\n2\n0 0\n5 7\n",
        TOP + 'TEXT X=1, Y=2, F=HELV,\nT="zone 3"\n' + ZONE.format(""),
        TOP + 'CUSTOMLABELS "a", "b"\n' + ZONE.format('\nAUXDATA I="50"'),
        TOP + 'DATASETAUXDATA D="0.1"\nVARAUXDATA 3 N="7"\n' + ZONE.format(""),
        'FILETYPE=SOLUTION\nVARIABLES="u"\nZONE N=4, E=2, ZONETYPE=FETRIANGLE\n1 2 3 4\n',
        TOP + "ZONE I=2, J=2, F=BLOCK, PASSIVEVARLIST=[3]\n0 1 0 1 0 0 1 1\n"
        "ZONE I=2, J=2, F=BLOCK, SOLUTIONTIME=1, VARSHARELIST=([1-2]=1)\n1 2 3 4\n",
    ],
)
def test_tecplots_other_records(tmp_path, text):
    (tmp_path / "s.dat").write_text(text)
    assert values(open_snapshots(tmp_path / "s.dat", variables="u")).T.tolist() == [[1, 2, 3, 4]]


def test_tecplots_static_zones(tmp_path):
    steps = "".join(ZONE.format(f", STRANDID=1, SOLUTIONTIME={time}") for time in (1, 2))
    (file := tmp_path / "s.dat").write_text(f"{TOP}ZONE I=1, SOLUTIONTIME=0\n9 9 9\n{steps}")
    assert values(open_snapshots(file)).T.tolist() == [[1, 2, 3, 4, 9]] * 2
    file.write_text(TOP + ZONE.format("") + steps)
    with pytest.raises(InputError, match=r"static zone .* has the points of a timed one"):
        open_snapshots(file)


def dedalus(folder, number, steps, ranks=2):
    """A set of writes, as a virtual dataset over the files of its ranks."""
    u, unlimited = MATRIX.T[steps].reshape(-1, 10, 7), slice(0, h5py.h5s.UNLIMITED)
    layout = h5py.VirtualLayout(u.shape, "f8", maxshape=(None, 10, 7))
    (folder / f"s_s{number}").mkdir()
    for rank, rows in enumerate([slice(0, 5), slice(5, 10)]):
        with h5py.File(folder / f"s_s{number}/s_s{number}_p{rank}.h5", "w") as file:
            own = u[: None if rank < ranks else -1, rows]
            source = h5py.VirtualSource(file.create_dataset("u", data=own, maxshape=(None, 5, 7)))
        layout[unlimited, rows, :] = source[unlimited, :, :]
    with h5py.File(folder / f"s_s{number}.h5", "w") as file:
        field, t = file.create_virtual_dataset("tasks/u", layout), 0.5 * np.arange(12)[steps]
        scales = [(0, "wall_time", 7 * t + 2), (0, "sim_time", t), (1, "x_hash", np.arange(10.0))]
        for axis, key, line in [*scales, (2, "z_hash", np.arange(7.0) ** 2)]:
            file[f"scales/{key}"] = line
            field.dims[axis].attach_scale(file[f"scales/{key}"])
            field.dims[axis].label = "txz"[axis]


def test_parallel_dedalus_with_its_times_and_scales(tmp_path):
    dedalus(tmp_path, 1, slice(8))
    dedalus(tmp_path, 2, slice(8, 12))
    snapshots = open_snapshots(tmp_path)
    assert_array_equal(values(snapshots), MATRIX)
    assert_array_equal(snapshots.times, 0.5 * np.arange(12))
    assert volumes(snapshots.layout).sum() == pytest.approx(9 * 36)
    dedalus(tmp_path, 3, slice(8), ranks=1)
    with pytest.raises(InputError, match="never written"):
        open_snapshots(tmp_path / "s_s3.h5")


@pytest.mark.parametrize("variables", [None, "Velocity", "Velocity_*"])
def test_a_steps_number_in_the_name_of_its_only_dataset(tmp_path, variables):
    for i, column in enumerate(MATRIX.T, 1):
        with h5py.File(tmp_path / f"cutout_{i}.h5", "w") as file:
            file[f"Velocity_{i:04}"] = column.reshape(10, 7)
    snapshots = open_snapshots(tmp_path, variables=variables, time_axis="files")
    assert_array_equal(values(snapshots), MATRIX)
    assert qm.fit(snapshots, r=2).encode(tmp_path / "cutout_3.h5").shape == (2,)


def test_fenics_lists_its_cells_among_the_cell_data(tmp_path):
    series, names = Series(tmp_path, [0, 1], parts=2), ("connectivity", "offsets", "types")
    declared = "".join(f'<PDataArray type="UInt32" Name="{name}"/>' for name in names)
    for i in series.steps:
        (tmp_path / f"u{i:06}.pvtu").write_text(
            '<VTKFile type="PUnstructuredGrid"><PUnstructuredGrid GhostLevel="0"><PPoints>'
            '<PDataArray type="Float64" NumberOfComponents="3"/></PPoints>'
            f'<PCellData>{declared}</PCellData><PPointData><PDataArray type="Float64" Name="u"/>'
            "</PPointData>"
            + "".join(f'<Piece Source="{writers.vtu(series, i, j)}"/>' for j in range(2))
            + "</PUnstructuredGrid></VTKFile>"
        )
    assert_array_equal(values(open_snapshots(tmp_path)), series.matrix)


def test_nek5000_steps_without_the_variable(tmp_path):
    source, second = writers.nek5000(series := Series(tmp_path, [0, 1, 2]))
    (tmp_path / second).write_bytes((tmp_path / second).read_bytes().replace(b" P ", b" T "))
    with pytest.warns(QmdaskWarning, match="Time 1 of .* lacks 'Pressure'"):
        snapshots = open_snapshots(tmp_path / source, variables="Pressure")
    assert_array_equal(values(snapshots), series.matrix[:, ::2])


@pytest.mark.parametrize(
    ("kept", "is_refused"),
    [
        (range(3), True),
        ([0, 1, 4, 9], True),
        (range(7, 10), False),
        ([0, 3, 7], False),
        (range(1, 10, 4), False),
    ],
)
def test_a_variable_that_most_times_lack(tmp_path, kept, is_refused):
    series = Series(tmp_path, [*range(10)], lacking=frozenset(range(10)) - {*kept})
    source = tmp_path / writers.xdmf_of_spatial_collections(series)[0]
    with (
        pytest.raises(InputError, match="most of them")
        if is_refused
        else pytest.warns(QmdaskWarning)
    ):
        assert open_snapshots(source, variables="u").times.tolist() == [*kept]


def fluent_case(path, settings):
    """Two quadrilaterals side by side, between y = 1 and y = 3."""
    sides = [(2, 5, 1, 2), (1, 2, 1, 0), (2, 3, 2, 0), (3, 6, 2, 0), (6, 5, 2, 0), (5, 4, 1, 0)]
    faces = np.array([*sides, (4, 1, 1, 0)], "u4")
    with h5py.File(path, "w") as file:
        file["settings/Rampant Variables"] = [np.bytes_(settings)]
        file.create_group("special/Overset_DCI")
        mesh = file.create_group("meshes/1")
        counts = {"node": 6, "cell": 2, "face": 7}
        mesh.attrs["dimension"] = np.array([2], "i4")
        zones = {
            "node": {},
            "cell": {"cellType": 3, "childZoneId": 0},
            "face": {"zoneType": 3, "faceType": 2, "childZoneId": 0, "shadowZoneId": 0, "flags": 0},
        }
        for number, (kind, count) in enumerate(counts.items(), 1):
            mesh.attrs.update({f"{kind}Offset": np.uint64([0]), f"{kind}Count": np.uint64([count])})
            zone = mesh.create_group(f"{kind}s/zoneTopology")
            zone.attrs["nZones"], zone["name"] = np.uint64([1]), np.array([kind.encode()])
            own = {"id": number, "minId": 1, "maxId": count, "dimension": 2, **zones[kind]}
            zone.update({key: np.int32([one]) for key, one in own.items()})
        mesh["nodes/coords/1"] = [[x, y] for y in (1.0, 3) for x in (0, 1, 3)]
        mesh.update(
            {
                "faces/nodes/1/nnodes": np.full(7, 2, "i2"),
                "faces/nodes/1/nodes": faces[:, :2].ravel(),
            }
        )
        mesh.update({"faces/c0/1": faces[:, 2], "faces/c1/1": faces[:1, 3]})
        for key, last in {
            "nodes/coords": 6,
            "faces/nodes": 7,
            "faces/c0": 7,
            "faces/c1": 1,
        }.items():
            mesh[key].attrs["nSections"] = np.uint64([1])
            mesh[f"{key}/1"].attrs.update(minId=np.uint64([1]), maxId=np.uint64([last]))


@pytest.mark.parametrize(("flag", "factor"), [("#f", 1), ("#t", 4 * np.pi)])
def test_fluents_case_is_revolved_if_it_says_so_and_stays_unlocked(tmp_path, flag, factor):
    fluent_case(case := tmp_path / "run.cas.h5", f"(37 ((case-config ((rp-axi? . {flag})))))")
    with h5py.File(tmp_path / "run.dat.h5", "w") as file:
        file[key := "results/1/phase-1/cells/SV_T/1"] = [300.0, 310]
        file[key].attrs.update(minId=[1], maxId=[2])
    assert_allclose(volumes(open_snapshots(tmp_path).layout), factor * np.array([2, 4]))
    code = "import h5py, sys; h5py.File(sys.argv[1], 'r+').close()"
    subprocess.run([sys.executable, "-c", code, case], check=True)


def test_a_grid_in_r_and_z_has_the_volume_of_its_cylinder():
    lines = {"time": [0, 1], "r": np.linspace(0, 2, N), "z": np.linspace(0, 3, N)}
    layout = open_snapshots(xr.DataArray(np.ones((2, N, N)), lines)).layout
    assert volumes(layout).sum() == pytest.approx(np.pi * 4 * 3)


@pytest.mark.parametrize("inner", ["all.npy", "run/s*.npy", "run", "all.nc"])
def test_files_within_an_archive(tmp_path, monkeypatch, inner):
    np.save(tmp_path / "all.npy", MATRIX)
    dataset().to_netcdf(tmp_path / "all.nc")
    (tmp_path / "run").mkdir()
    for i, column in enumerate(MATRIX.T):
        np.save(tmp_path / f"run/s{i}.npy", column)
    files = [file for file in tmp_path.rglob("*") if file.is_file()]
    with zipfile.ZipFile(tmp_path / "data.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for file in files:
            archive.write(file, file.relative_to(tmp_path))
    monkeypatch.chdir(tmp_path)
    names = {"variables": ["u", "p"]} if inner == "all.nc" else {}
    snapshots = open_snapshots(f"zip://{inner}::data.zip", **names)
    monkeypatch.chdir(tmp_path / "run")
    assert_array_equal(values(snapshots), MATRIX)
