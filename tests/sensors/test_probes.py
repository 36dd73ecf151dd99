import numpy as np
import pytest
import xarray as xr

import qmdask as qm
from qmdask.base.location import Location
from qmdask.sensors.probes import are_probes, read_probes
from qmdask.sensors.sites import Sites
from qmdask.snapshots.formats.mesh import Mesh
from qmdask.snapshots.formats.vtk_objects import to_vtk
from tests.meshes import through, unstructured, vtk

TIMES = np.array([0.5, 1.0, 1.5])
RNG = np.random.default_rng(0)
# A flow in the plane of x and z, with two components of U and a symmetric tensor.
DATA = xr.Dataset(
    {
        "p": (("time", "cell"), RNG.random((3, 12))),
        "U": (("time", "cell", "component"), RNG.random((3, 12, 2))),
        "R": (("time", "cell", "component_6"), RNG.random((3, 12, 6))),
    }
)
POINTS = np.array([(x, 0, z) for x in range(4) for z in range(3)]) / 3
SNAPSHOTS = qm.open_snapshots(DATA, variables=["p", "U", "R"], mesh=POINTS)
MATRIX = SNAPSHOTS.to_dask().compute()
WRITTEN = {
    "p": DATA.p.values[..., None],
    "U": np.insert(DATA.U.values, 1, 0, axis=2),
    "R": DATA.R.values[..., [0, 3, 5, 1, 4, 2]],  # xx xy xz yy yz zz
}


def write(folder, name, cells, values=None, times=TIMES):
    values = WRITTEN[name][:, cells] if values is None else values
    lines = [f"# Probe {i} ({x:g} 0.5 {z:g})" for i, (x, _, z) in enumerate(POINTS[cells])]
    lines += ["#  Probe  " + "  ".join(map(str, range(len(cells)))), "#  Time"]
    form = "{}" if values.shape[2] == 1 else "({})"
    for time, probes in zip(times, values, strict=True):
        lines.append(f"  {time}  " + "  ".join(form.format(" ".join(map(str, p))) for p in probes))
    (folder / name).write_text("\n".join(lines) + "\n")
    return folder / name


def read(path, rows):
    assert are_probes(Location.of(path))
    return read_probes(Location.of(path), SNAPSHOTS.layout, np.array(rows))


def test_probes_go_by_position_variable_and_component(tmp_path):
    rows = [12 + 2 * 7 + 1, 4, 36 + 6 * 2 + 1, 12 + 2 * 4, 9, 36 + 6 * 2 + 3]
    for name in WRITTEN:
        write(tmp_path, name, [9, 11, 2, 7, 4, 4])
    readings, times = read(tmp_path, rows)
    np.testing.assert_array_equal(readings, MATRIX[rows])
    np.testing.assert_array_equal(times, TIMES)


@pytest.mark.parametrize("mark", [1e300, 1.79769e307])
def test_a_probe_that_was_not_found_has_failed(tmp_path, mark):
    values = WRITTEN["p"][:, [3, 5, 3]] * [[1], [0], [0]] - [[0], [mark], [mark]]
    readings, _ = read(write(tmp_path, "p", [3, 5, 3], values), [5, 3])
    np.testing.assert_array_equal(readings, [[np.nan] * 3, MATRIX[3]])


@pytest.mark.parametrize("kind", ["rectilinear", "falling", "hexahedra", "polyhedra"])
def test_a_position_belongs_to_the_cell_that_contains_it(kind):
    edges = {"x": np.array([0, 1, 4, 13.0]), "y": np.array([0, 0.1, 2]), "z": np.array([0, 1.0])}
    edges["x"] = edges["x"][::-1].copy() if kind == "falling" else edges["x"]
    grid = to_vtk(Mesh.of(edges))
    grid = unstructured(grid) if kind.endswith("hedra") else grid
    grid = through(vtk.vtkConvertToPolyhedra(), grid) if kind == "polyhedra" else grid
    layout = qm.open_snapshots(RNG.random((6, 3)), time_axis=1, mesh=grid).layout
    sites = Sites.of(layout, layout.fields[0])
    for position, centre in (((4.2, 0.2), (8.5, 1.05)), ((1.1, 0.09), (2.5, 0.05))):
        site, _ = sites.locate(dict(zip("xy", position, strict=True)))
        np.testing.assert_allclose(sites.points[site, :2], centre)


def test_a_file_of_another_name_warns(tmp_path):
    with pytest.warns(qm.QmdaskWarning, match="is taken for probes of 'p'"):
        readings, _ = read(write(tmp_path, "p", [3]).rename(tmp_path / "T"), [3])
    np.testing.assert_array_equal(readings, MATRIX[[3]])


def test_probes_that_do_not_fit_the_sensors(tmp_path):
    write(tmp_path, "p", [3, 5])
    write(tmp_path, "U", [3, 5], times=TIMES + 1)
    write(tmp_path, "R", [3, 5], WRITTEN["U"][:, :2])
    for path, rows, message in (
        (tmp_path / "p", [3, 4], r"no probe at the sensors \[1\]"),
        (tmp_path / "p", [3, 18], "no folder with a file of each name"),
        (tmp_path, [3, 18], "different times"),
        (tmp_path, [54], "3 components, and 'R' has 6"),
    ):
        with pytest.raises(qm.InputError, match=message):
            read(path, rows)
    with pytest.raises(qm.InputError, match="no positions in x, y and z"):
        read_probes(Location.of(tmp_path / "p"), qm.open_snapshots(DATA.p).layout, np.array([3]))
