"""Solvers' own files: real ones against their known singular values, and synthetic ones."""

import gzip
import json
import pickle
import re
import shutil
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import qmdask as qm
from qmdask import InputError, QmdaskWarning, ResourceError, open_snapshots
from qmdask.cli import main
from tests import meshes
from tests.meshes import box, flow, stacked, vtk, write_pvd
from tests.snapshots.forms import MATRIX, doubted, ingest, values

TIMES = [0.5, 1.0, 2.5]
BOTH = {"variables": ["U", "p"]}
PIV = ["U m/s", "V m/s"]


@pytest.mark.parametrize(
    ("path", "variables", "shape", "expected"),
    [
        ("openfoam_cavity/case.foam", ["U"], [1200, 6], [4.59089622]),
        ("openfoam_cavity", ["U"], [1200, 6], [4.59089622]),
        ("pvd/wavy.pvd", ["z"], [6400, 15], [157.097223, 152.710387]),
        ("mug.e", ["convected"], [3774, 21], [50.2826936, 26.0112886]),
        ("nek5000/eddy_uv.nek5000", ["Velocity"], [32768, 11], [55.9202234, 3.52964957]),
        (
            "warping_spheres.vtkhdf",
            ["SpatioTemporalHarmonics"],
            [1684, 100],
            [663.984528, 641.70772],
        ),
        ("xdmf/diffusion.xdmf", ["uh"], [2601, 51], [10.3815666, 3.18288322]),
        ("xdmf/diffusion.h5", ["uh"], [2601, 51], [10.3815666, 3.18288322]),
        ("fenics/checkpoint.xdmf", ["label_u"], [729, 5], [85.3814968]),
        ("librom_snapshot.000000", [], [5, 3], [4.11991704, 2.73015857]),
        ("wrf.nc", ["U"], [32928, 4], [500.504589, 373.348778]),
        ("insight/*.vec", PIV, [7938, 5], [0.99367765, 0.664743763]),
    ],
)
def test_real_files(shared_data, tmp_path, capsys, path, variables, shape, expected):
    source, store = str(shared_data / "solvers" / path), str(tmp_path / "m")
    fit = ["fit", source, *(f"--variable={name}" for name in variables), "-r", "1", "-o", store]
    assert main([*fit, "--inner-product=none", "--json"]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert [summary["n"], summary["settings"]["snapshots"]] == shape
    assert_allclose(summary["singular_values"][: len(expected)], expected, rtol=1e-8)
    assert main([*fit, "--overwrite", "--json"]) == 0  # with the volumes of an uneven mesh
    summary = json.loads(capsys.readouterr().out)
    assert main(["evaluate", store, source, "--json"]) == 0
    error = json.loads(capsys.readouterr().out)["relative_error"]
    assert error == pytest.approx(summary["training_error"], abs=1e-9)


def test_wrfs_times_lie_in_xtime(shared_data):
    times = open_snapshots(shared_data / "solvers/wrf.nc", variables="U").times
    assert_array_equal(times, np.datetime64("2005-08-28T12") + 3 * np.arange(4))


def test_a_collection_with_parts_on_other_processes(tmp_path, client):
    steps = {t: [flow(box(), t), flow(box(4), t)] for t in TIMES}
    snapshots = open_snapshots(write_pvd(tmp_path, steps), **BOTH)
    assert snapshots.times.tolist() == TIMES
    assert_array_equal(values(snapshots).T, [stacked(*parts) for parts in steps.values()])
    assert b"connectivity" not in pickle.dumps((snapshots.matrix, snapshots.layout.bare()))
    copy = ingest(snapshots, tmp_path / "copy")
    assert copy.times.tolist() == TIMES
    assert copy.layout.mesh.checksums == snapshots.layout.mesh.checksums


def test_a_mesh_that_changes_names_the_step(tmp_path):
    turned = box()
    cells = meshes.to_numpy(turned.GetCells().GetConnectivityArray())
    cells[:] = np.roll(cells, 8)
    steps = {0: [flow(box(), 0)], 0.5: [flow(turned, 0.5)]}
    snapshots = open_snapshots(write_pvd(tmp_path, steps), variables="p")
    with pytest.raises(InputError, match=r"mesh of .* step 1 \(time 0\.5\) in s0_1\.vtu differs"):
        values(snapshots)


def test_blocks_without_the_variable_are_named_and_left_out(tmp_path):
    for i, time in enumerate(TIMES):
        blocks = vtk.vtkMultiBlockDataSet()
        for j, part in enumerate([flow(box(), time), box(9), flow(box(4), time)]):
            blocks.SetBlock(j, part)
        writer = vtk.vtkXMLMultiBlockDataWriter()
        writer.SetFileName(str(tmp_path / f"s{i}.vtm"))
        writer.SetInputData(blocks)
        writer.Write()
    expected = [stacked(flow(box(), t), flow(box(4), t)) for t in TIMES]
    with pytest.warns(QmdaskWarning, match=r"Part 1 of .* lacks 'U'"):
        assert_array_equal(values(open_snapshots(tmp_path, **BOTH)).T, expected)


def test_exodus_variables_go_by_their_real_names(tmp_path):
    names = ["vel_x", "vel_y", "temp"]
    with pytest.importorskip("netCDF4").Dataset(
        tmp_path / "s.e", "w", format="NETCDF3_64BIT"
    ) as file:
        file.setncatts({"version": np.float32(6), "api_version": np.float32(6), "title": "t"})
        file.setncatts({"floating_point_word_size": 8, "file_size": 1})
        sizes = {"time_step": None, "len_string": 33, "len_name": 33, "num_dim": 2, "num_nodes": 3}
        sizes |= {"num_elem": 1, "num_el_blk": 1, "num_el_in_blk1": 1, "num_nod_per_el1": 3}
        for dim, size in (sizes | {"num_nod_var": 3}).items():
            file.createDimension(dim, size)
        for name, kind, dims, data in [
            ("time_whole", "f8", ["time_step"], TIMES),
            ("eb_status", "i4", ["num_el_blk"], 1),
            ("eb_prop1", "i4", ["num_el_blk"], 1),
            ("coordx", "f8", ["num_nodes"], [0, 1, 0]),
            ("coordy", "f8", ["num_nodes"], [0, 0, 1]),
            ("connect1", "i4", ["num_el_in_blk1", "num_nod_per_el1"], [[1, 2, 3]]),
            (
                "name_nod_var",
                "S1",
                ["num_nod_var", "len_name"],
                np.array(names, "S33")[:, None].view("S1"),
            ),
            *[
                (f"vals_nod_var{i + 1}", "f8", ["time_step", "num_nodes"], MATRIX[i:9:3, :3].T)
                for i in range(3)
            ],
        ]:
            file.createVariable(name, kind, dims)[:] = data
        file["connect1"].elem_type, file["eb_prop1"].name_ = "TRI3", "ID"
        file["eb_prop1"].renameAttribute("name_", "name")
    for name, rows in (("vel_y", [1, 4, 7]), ("temp", [2, 5, 8]), ("vel", [0, 1, 3, 4, 6, 7])):
        assert_array_equal(
            values(open_snapshots(tmp_path / "s.e", variables=name)), MATRIX[rows, :3]
        )


def xdmf(path, version, grids):
    path.write_text(f'<Xdmf Version="{version}"><Domain>{grids}</Domain></Xdmf>')
    return path


def item(array, kind="Float"):
    array = np.asarray(array)
    size, text = " ".join(map(str, array.shape)), " ".join(map(str, array.ravel()))
    kinds = f'NumberType="{kind}" Precision="8" Format="XML"'
    return f'<DataItem Dimensions="{size}" {kinds}>{text}</DataItem>'


def series(name, mesh, columns):
    steps = (
        f'<Grid GridType="Uniform">{mesh}<Time Value="{t}"/>'
        f'<Attribute Name="{name}" Center="Node">{item(column)}</Attribute></Grid>'
        for t, column in zip(TIMES, columns, strict=True)
    )
    return f'<Grid GridType="Collection" CollectionType="Temporal">{"".join(steps)}</Grid>'


def test_xdmf_with_a_collection_for_each_function(tmp_path):
    mesh = f'<Topology TopologyType="Triangle">{item([[0, 1, 2]], "Int")}</Topology>'
    mesh += f'<Geometry GeometryType="XY">{item([[0, 0], [1, 0], [0, 1]])}</Geometry>'
    grids = series("U", mesh, MATRIX[:3, :3].T) + series("p", mesh, MATRIX[3:6, :3].T)
    snapshots = open_snapshots(xdmf(tmp_path / "s.xdmf", "3.0", grids), **BOTH)
    assert_array_equal(values(snapshots), MATRIX[:6, :3])


def test_xdmf_2_on_a_grid(tmp_path):
    mesh = '<Topology TopologyType="3DCoRectMesh" Dimensions="2 5 7"/>'
    mesh += f'<Geometry GeometryType="ORIGIN_DXDYDZ">{item([0, 0, 0])}{item([1, 1, 1])}</Geometry>'
    grids = series("u", mesh, MATRIX.T[:3].reshape(3, 2, 5, 7))
    snapshots = open_snapshots(xdmf(tmp_path / "s.xmf", "2.0", grids))
    assert snapshots.times.tolist() == TIMES
    assert_array_equal(values(snapshots), MATRIX[:, :3])


@pytest.mark.parametrize(
    ("pattern", "variables"),
    [("u_{:04}", "u"), ("u_{:04}", "u_*"), ("{}", None), ("Step#{}/u1", "u1"), ("t={}.5/u", None)],
)
def test_hdf5_with_a_dataset_for_each_step(tmp_path, pattern, variables):
    with pytest.importorskip("h5py").File(tmp_path / "s.h5", "w") as file:
        file["x"] = np.arange(70.0)
        for i, column in enumerate(MATRIX.T):
            file[pattern.format(i)] = column.reshape(10, 7)
            file[pattern.format(i)].attrs["time"] = i / 4
    snapshots = open_snapshots(tmp_path / "s.h5", variables=variables)
    assert_array_equal(values(snapshots), MATRIX)
    assert_array_equal(snapshots.times, np.arange(12) / 4)
    assert qm.fit(snapshots, r=2, method="pod").encode(tmp_path / "s.h5").shape == (2, 12)


def test_numbered_components_are_no_steps(tmp_path):
    np.savez(tmp_path / "s.npz", u1=MATRIX, u2=MATRIX, u3=MATRIX)
    with pytest.raises(InputError, match="variables="):
        open_snapshots(tmp_path / "s.npz", time_axis=1)


@pytest.fixture
def cavity(shared_data, tmp_path):
    pytest.importorskip("foamlib")
    source = shared_data / "solvers/openfoam_cavity"
    case = shutil.copytree(source, tmp_path / "case", copy_function=shutil.copyfile)
    for folder in (case, *case.rglob("*/")):
        folder.chmod(0o700)
    return case


def test_openfoam_compressed_and_with_a_macro(cavity):
    expected = values(open_snapshots(cavity, **BOTH))
    (cavity / "1/U.gz").write_bytes(gzip.compress((cavity / "1/U").read_bytes()))
    (cavity / "1/U").unlink()
    start = (
        (cavity / "0/p")
        .read_text()
        .replace("internalField   uniform 0", '#include "initial"\ninternalField uniform $p0')
    )
    (cavity / "0/p").write_text(start)
    (cavity / "0/initial").write_text("p0 7;\n")
    expected[1200:, 0] = 7
    assert_array_equal(values(open_snapshots(cavity, **BOTH)), expected)


@pytest.mark.parametrize(("kind", "size"), [("SymmTensor", 6), ("Tensor", 9)])
def test_openfoam_tensors_have_the_order_that_vtk_gives_them(cavity, kind, size):
    rows = np.arange(400 * size).reshape(400, size).astype(str)
    cells = "".join(f"({' '.join(row)})" for row in rows)
    for folder in cavity.glob("[0-9]*"):
        (folder / "R").write_text(
            f"FoamFile {{ version 2.0; format ascii; class vol{kind}Field; object R; }}\n"
            f"dimensions [0 2 -2 0 0 0 0];\n"
            f"internalField nonuniform List<{kind[0].lower()}{kind[1:]}> 400({cells});\n"
            'boundaryField { ".*" { type zeroGradient; } }\n'
        )
    reader = vtk.vtkOpenFOAMReader()
    reader.SetFileName(str(cavity / "case.foam"))
    reader.Update()
    expected = meshes.to_numpy(reader.GetOutput().GetBlock(0).GetCellData().GetArray("R"))
    assert_array_equal(values(open_snapshots(cavity, variables="R"))[:, 0], expected.ravel())


def test_openfoam_padded_lists_and_a_mistyped_folder(cavity):
    with pytest.raises(InputError, match="does not exist"):
        open_snapshots(cavity.parent / "cavty/case.foam")
    expected = values(open_snapshots(cavity, variables="U"))
    (cavity / "1/U").write_text(re.sub(r"(?m)^\((?=.)", "( ", (cavity / "1/U").read_text()))
    assert_array_equal(values(open_snapshots(cavity, variables="U")), expected)


def test_openfoam_fields_and_meshes_that_are_not_at_every_time(cavity):
    (cavity / "0/p").unlink()
    with pytest.warns(QmdaskWarning, match=r"Time 0 .* will be left out"):
        assert open_snapshots(cavity, **BOTH).times.tolist() == [0.5, 1, 1.5, 2, 2.5]
    (cavity / "2/U").write_text((cavity / "2/U").read_text()[:5000])
    with pytest.raises(InputError, match="2/U is truncated"):
        values(open_snapshots(cavity, variables="U"))
    shutil.copytree(cavity / "constant/polyMesh", cavity / "1.5/polyMesh")
    with pytest.raises(InputError, match=r"changes at time 1\.5"):
        open_snapshots(cavity, variables="U")


def test_openfoam_cases_are_compared_with_each_other_and_with_a_model(cavity, tmp_path):
    model = qm.fit(open_snapshots(cavity, variables="U"), r=2)
    other = shutil.copytree(cavity, tmp_path / "other")
    points, faces = other / "constant/polyMesh/points", other / "constant/polyMesh/faces"
    points.write_text(points.read_text().replace("(0 0 0)", "(-0.001 0 0)"))
    with pytest.warns(QmdaskWarning, match="mesh moves"):
        assert open_snapshots([cavity, other], variables="U").shape == (1200, 12)
    with pytest.warns(QmdaskWarning, match="has its points elsewhere"):
        model.encode([cavity, other])

    faces.write_text(re.sub(r"(?<=[( ])[01](?=[ )])", lambda m: "10"[int(m[0])], faces.read_text()))
    with pytest.raises(InputError, match=r"mesh of .*other .* differs"):
        open_snapshots([cavity, other], variables="U")
    for data in ([cavity, other], open_snapshots(other, variables="U")):
        with doubted("not those of the model's mesh"):
            model.encode(data)


@pytest.mark.parametrize(
    ("path", "module"),
    [("openfoam_cavity", "foamlib"), ("xdmf/diffusion.xdmf", "h5py"), ("mug.e", "vtkmodules")],
)
def test_a_missing_extra_is_named(shared_data, monkeypatch, path, module):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ResourceError, match=f'pip install "{module[:3]}'):
        open_snapshots(shared_data / "solvers" / path)


def test_an_unknown_format_points_to_xarray_and_readers(tmp_path):
    (tmp_path / "s.own").write_bytes(b"mine")
    with pytest.raises(InputError, match=r"xarray .* reader="):
        open_snapshots(tmp_path / "s.own")
