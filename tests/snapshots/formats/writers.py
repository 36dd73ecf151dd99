"""Synthetic series in each solver's format. Every part is a row of N points or cells."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

from tests import meshes

h5py = pytest.importorskip("h5py")
N = 6
BARS = np.column_stack([np.arange(N - 1), np.arange(1, N)])
WRITERS = {}


@dataclass
class Series:
    """What to write as the variable u. The steps in ``lacking`` have only another variable."""

    folder: Path
    times: list
    parts: int = 1
    lacking: frozenset = frozenset()

    def values(self, step, part):
        return 100.0 * step + 10 * part + np.arange(N) + 1.25

    def points(self, part):
        return np.column_stack([np.arange(N) + 10.0 * part, np.zeros((N, 2))])

    def name(self, step):
        return "w" if step in self.lacking else "u"

    @property
    def steps(self):
        return range(len(self.times))

    @property
    def matrix(self):
        parts = range(self.parts)
        return (
            np.array([[self.values(i, j) for j in parts] for i in self.steps])
            .reshape(-1, N * self.parts)
            .T
        )


def writer(*, parts=True, repeats=True, lacks=False, variable="u"):
    """Register a format, with what it can express. It returns the source, and a file of step 1."""

    def register(function):
        function.parts, function.repeats, function.lacks = parts, repeats, lacks
        function.variable = variable
        WRITERS[function.__name__] = function
        return function

    return register


def words(values, form="{}"):
    return "\n".join(map(form.format, np.ravel(values))) + "\n"


def vtu(series, step, part):
    grid = meshes.vtk.vtkImageData()
    grid.SetDimensions(N, 1, 1)
    grid.SetOrigin(*series.points(part)[0])
    meshes.add(grid.GetPointData(), "u", series.values(step, part))
    meshes.write(meshes.unstructured(grid), series.folder / f"s{step}_{part}.vtu")
    return f"s{step}_{part}.vtu"


@writer()
def pvd(series, attribute='part="{}"'):
    rows = (
        f'<DataSet timestep="{time}" {attribute.format(part)} file="{vtu(series, step, part)}"/>'
        for part in range(series.parts)
        for step, time in enumerate(series.times)
    )
    text = f'<VTKFile type="Collection"><Collection>{"".join(rows)}</Collection></VTKFile>'
    (series.folder / "s.pvd").write_text(text)
    return "s.pvd", "s1_0.vtu"


@writer(parts=False)
def vtu_series(series):
    files = [{"name": vtu(series, i, 0), "time": time} for i, time in enumerate(series.times)]
    (series.folder / "s.vtu.series").write_text(json.dumps({"files": files}))
    return "s.vtu.series", "s1_0.vtu"


def item(array, more=""):
    array = np.asarray(array)
    kind = "Int" if array.dtype.kind == "i" else "Float"
    sizes = " ".join(map(str, array.shape))
    return f'<DataItem NumberType="{kind}" Dimensions="{sizes}" {more}>{words(array)}</DataItem>'


def xdmf_grid(series, step, part, time=""):
    series.values(step, part).astype(">f8").tofile(series.folder / f"u{step}_{part}.bin")
    form = f'Format="Binary" Precision="8" Endian="Big" Dimensions="{N}"'
    return (
        f'<Grid Name="p{part}">{time}<Topology TopologyType="Polyline">{item(BARS)}</Topology>'
        f'<Geometry>{item(series.points(part))}</Geometry><Attribute Name="{series.name(step)}">'
        f"<DataItem {form}>u{step}_{part}.bin</DataItem></Attribute></Grid>"
    )


def collection(kind, grids):
    return f'<Grid GridType="Collection" CollectionType="{kind}">{"".join(grids)}</Grid>'


def xdmf(folder, body, version="3.0"):
    (folder / "s.xdmf").write_text(f'<Xdmf Version="{version}"><Domain>{body}</Domain></Xdmf>')
    return "s.xdmf", "u1_0.bin"


@writer(lacks=True)
def xdmf_of_spatial_collections(series):
    parts = range(series.parts)
    steps = (collection("Spatial", (xdmf_grid(series, i, j) for j in parts)) for i in series.steps)
    listed = f'<Time TimeType="List">{item(np.array(series.times, float))}</Time>'
    return xdmf(series.folder, collection("Temporal", [listed, *steps]), "2.0")


@writer(lacks=True)
def xdmf_with_a_series_for_each_part(series):
    stamps = [f'<Time Value="{time}"/>' for time in series.times]
    parts = (
        (xdmf_grid(series, i, j, stamps[i]) for i in series.steps) for j in range(series.parts)
    )
    return xdmf(series.folder, "".join(collection("Temporal", grids) for grids in parts))


@writer()
def exodus(series, names=("u",)):
    netcdf, count = pytest.importorskip("netCDF4"), series.parts
    with netcdf.Dataset(series.folder / "s.e", "w", format="NETCDF3_64BIT") as file:
        file.setncatts({"version": np.float32(6), "api_version": np.float32(6), "title": "t"})
        file.setncatts({"floating_point_word_size": 8, "file_size": 1})
        sizes = {"time_step": None, "len_string": 33, "len_name": 33, "num_dim": 3}
        sizes |= {"num_nodes": N * count, "num_elem": (N - 1) * count, "num_el_blk": count}
        sizes["num_nod_var"] = len(names)
        for j in range(1, count + 1):
            sizes |= {f"num_el_in_blk{j}": N - 1, f"num_nod_per_el{j}": 2}
        for dim, size in sizes.items():
            file.createDimension(dim, size)

        def put(name, kind, dims, data, **attrs):
            file.createVariable(name, kind, dims.split())[:] = data
            file[name].setncatts(attrs)

        put("time_whole", "f8", "time_step", series.times)
        put("eb_status", "i4", "num_el_blk", 1)
        put("eb_prop1", "i4", "num_el_blk", np.arange(count) + 1)
        file["eb_prop1"].setncattr("name", "ID")
        for axis, line in zip("xyz", np.vstack([*map(series.points, range(count))]).T, strict=True):
            put(f"coord{axis}", "f8", "num_nodes", line)
        for j in range(1, count + 1):
            dims, corners = f"num_el_in_blk{j} num_nod_per_el{j}", BARS + 1 + N * (j - 1)
            put(f"connect{j}", "i4", dims, corners, elem_type="BAR2")
        put(
            "name_nod_var", "S1", "num_nod_var len_name", np.array(names, "S33")[:, None].view("S1")
        )
        for i in range(1, len(names) + 1):
            put(f"vals_nod_var{i}", "f8", "time_step num_nodes", i * series.matrix.T)
    return "s.e", "s.e"


@writer(parts=False)
def vtkhdf(series):
    with h5py.File(series.folder / "s.vtkhdf", "w") as file:
        top, zeros = file.create_group("VTKHDF"), np.zeros(len(series.times), int)
        top.attrs.update(Version=(2, 0), Type=np.bytes_("UnstructuredGrid"))
        top.update(NumberOfPoints=[N], NumberOfCells=[N - 1], NumberOfConnectivityIds=[BARS.size])
        top.update(Points=series.points(0), Connectivity=BARS.ravel(), Offsets=2 * np.arange(N))
        top["Types"], top["PointData/u"] = np.full(N - 1, 3, "u1"), series.matrix.T.ravel()
        (steps := top.create_group("Steps")).attrs["NSteps"] = len(zeros)
        steps.update(Values=np.array(series.times, float), NumberOfParts=zeros + 1)
        steps.update(PartOffsets=zeros, PointOffsets=zeros, CellOffsets=zeros[:, None])
        steps["ConnectivityIdOffsets"] = zeros[:, None]
        steps["PointDataOffsets/u"] = N * np.array(series.steps)
    return "s.vtkhdf", "s.vtkhdf"


@writer()
def ensight(series, name="s.case"):
    bars, parts = "".join(f"{a:10}{b:10}\n" for a, b in BARS + 1), range(series.parts)
    geometry = "".join(
        f"part\n{j + 1:10}\np{j}\ncoordinates\n{N:10}\n{words(series.points(j).T, '{:12.5e}')}"
        f"bar2\n{N - 1:10}\n{bars}"
        for j in parts
    )
    (series.folder / "s.geo").write_text(f"a\nb\nnode id off\nelement id off\n{geometry}")
    for i in series.steps:
        own = (
            f"part\n{j + 1:10}\ncoordinates\n{words(series.values(i, j), '{:12.5e}')}"
            for j in parts
        )
        (series.folder / f"u.{i:03}").write_text(f"u\n{''.join(own)}")
    (series.folder / name).write_text(
        'FORMAT\ntype: ensight gold\nGEOMETRY\nmodel: "s.geo"\nVARIABLE\n'
        f'scalar per node: 1 u "u.***"\nTIME\ntime set: 1\nnumber of steps: {len(series.times)}\n'
        f"filename start number: 0\nfilename increment: 1\ntime values: {words(series.times)}"
    )
    return name, "u.001"


@writer()
def encas(series):
    return ensight(series, "s.encas")


@writer()
def tecplot(series):
    zones = (
        f"ZONE I={N}, STRANDID={j + 1}, SOLUTIONTIME={time}, DATAPACKING=BLOCK\n"
        f"{words(series.points(j)[:, 0])}{words(series.values(i, j))}"
        for j in range(series.parts)
        for i, time in enumerate(series.times)
    )
    (series.folder / "s.dat").write_text(f"VARIABLES=x,u\n{''.join(zones)}")
    return "s.dat", "s.dat"


@writer(parts=False)
def nek5000(series, numbers=(2, 1, 3)):
    pytest.importorskip("pymech")
    count, order = len(series.times), np.array([1, 0, 2])
    (series.folder / "s.nek5000").write_text(
        f"filetemplate: s%01d.f%05d\nfirsttimestep: 0\nnumtimesteps: {count}\n"
    )
    points = np.stack([np.meshgrid(np.arange(2.0) + e, [0.0]) for e in order])
    for i, time in enumerate(series.times):
        head = f"#std 8  2  1  1 {3:10} {3:10} {time:20.13E} {i:9} {0:6} {1:6} {'P' if i else 'XP'}"
        arrays = [np.float32(6.54321), np.array(numbers if i == 1 else order + 1, "i4")]
        arrays += [points] * (i == 0) + [series.values(i, 0).reshape(3, 2)[order]]
        data = head.ljust(132).encode() + b"".join(one.tobytes() for one in arrays)
        (series.folder / f"s0.f{i:05}").write_bytes(data)
    return "s.nek5000", "s0.f00001"


nek5000.variable = "Pressure"


def foam_head(kind, form="ascii", arch="LSB;label=32;scalar=64"):
    entries = f'version 2.0; format {form}; arch "{arch}"; class {kind}; object o;'
    return f"FoamFile {{ {entries} }}\n".encode()


def foam_list(items):
    lines = (f"({' '.join(map(str, one))})" if np.ndim(one) else str(one) for one in items)
    return f"{len(items)}\n(\n{words([*lines])})\n".encode()


def put(file, *pieces):
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_bytes(b"".join(pieces))


def foam_mesh(folder, x, outline=((0, 0), (1, 0), (1, 1), (0, 1))):
    """A row of prisms on one outline, between the planes at x."""
    n, m = len(x) - 1, len(outline)
    ends = [m * i + np.arange(m) for i in range(n + 1)]
    sides = [
        [a[j], a[(j + 1) % m], a[(j + 1) % m] + m, a[j] + m] for a in ends[:-1] for j in range(m)
    ]
    faces = [*ends[1:], ends[0][::-1], *sides]
    wall = f"walls {{ type wall; nFaces {len(faces) - n + 1}; startFace {n - 1}; }}"
    for name, kind, items in [
        ("points", "vectorField", [(float(one), *corner) for one in x for corner in outline]),
        ("faces", "faceList", [f"{len(one)}({' '.join(map(str, one))})" for one in faces]),
        ("owner", "labelList", [*range(n), 0, *np.arange(n).repeat(m)]),
        ("neighbour", "labelList", range(1, n)),
        ("boundary", "polyBoundaryMesh", [wall]),
    ]:
        put(folder / "polyMesh" / name, foam_head(kind), foam_list(items))


def foam_case(folder, x, **options):
    pytest.importorskip("foamlib")
    foam_mesh(folder / "constant", x, **options)
    put(folder / "system/controlDict", foam_head("dictionary"), b"deltaT 1; writeInterval 1;")


def foam_field(values, before=b"", after=b"", kind="Scalar", **header):
    """A field's file, from its values or from the text of its internalField."""
    if not isinstance(values, bytes):
        values = b"nonuniform List<scalar> " + foam_list(values)
    body = b"internalField %s;\nboundaryField { walls { type zeroGradient; } }\n" % values
    return foam_head(f"vol{kind}Field", **header) + before + body + after


def collated(texts):
    blocks = (b"\n// Processor%d\n%d\n(%s)\n" % (i, len(one), one) for i, one in enumerate(texts))
    return foam_head("decomposedBlockData", "binary") + b"".join(blocks)


@writer(repeats=False, lacks=True)
def openfoam_regions(series):
    foam_case(series.folder, range(3))
    for j in range(series.parts):
        foam_mesh(series.folder / f"constant/r{j}", np.arange(N + 1) + 10 * j)
        for i, time in enumerate(series.times):
            put(series.folder / f"{time:g}/r{j}/{series.name(i)}", foam_field(series.values(i, j)))
    return "", f"{series.times[1]:g}/r0/u"


@writer(parts=False, repeats=False, lacks=True)
def openfoam_whole_decomposed_and_collated(series):
    """Each time lies in only one of the three places."""
    foam_case(folder := series.folder, range(N + 1))
    cells, path = [[4, 0, 2], [5, 1, 3]], "constant/polyMesh/cellProcAddressing"
    numbers = [foam_head("labelList") + foam_list(one) for one in cells]
    put(folder / "processors2" / path, collated(numbers))
    for j in range(2):
        put(folder / f"processor{j}" / path, numbers[j])
    for i, time in enumerate(series.times):
        values, name = series.values(i, 0), f"{time:g}/{series.name(i)}"
        texts = [foam_field(values[one]) for one in cells]
        for home, text in [
            [("", foam_field(values))],
            [("processors2", collated(texts))],
            [("processor0", texts[0]), ("processor1", texts[1])],
        ][i % 3]:
            put(folder / home / name, text)
    return "", f"processors2/{series.times[1]:g}/u"


@writer(parts=False, repeats=False)
def openfoam_surfaces(series):
    for i, time in enumerate(series.times):
        rows = zip(series.points(0)[:, 0], series.values(i, 0), strict=True)
        text = "".join(f"{x} 0 0 {u}\n" for x, u in rows)
        put(
            series.folder / f"{time:g}/u_plane.raw",
            f"# u POINT_DATA {N}\n# x y z u\n{text}".encode(),
        )
    return "", f"{series.times[1]:g}/u_plane.raw"


@writer()
def hdf5_blocks(series):
    for i, time in enumerate(series.times):
        with h5py.File(series.folder / f"s_{i}.h5", "w") as file:
            file.attrs["time"] = time
            file.update({f"block{j}/u": series.values(i, j) for j in range(series.parts)})
    return "s_*.h5", "s_1.h5"


@writer(variable="SV_U")
def fluent(series):
    for i, time in enumerate(series.times):
        with h5py.File(series.folder / f"s-1-{i:05}.dat.h5", "w") as file:
            file["settings/Data Variables"] = [np.bytes_(f"(37 ((flow-time {time})))")]
            for j in range(series.parts):  # the sections' numbers need not follow their cells
                key = f"results/1/phase-1/cells/SV_U/{series.parts - j}"
                file[key] = series.values(i, j)
                file[key].attrs.update(minId=[N * j + 1], maxId=[N * j + N])
            file["results/1/phase-1/faces/SV_U/1"] = np.zeros(4)
    return "", "s-1-00001.dat.h5"


def cgns_node(parent, name, label, data=None):
    node = parent.create_group(name, track_order=True)
    data = np.frombuffer(data.encode(), "i1") if isinstance(data, str) else data
    kind = (
        "MT"
        if data is None
        else {"i1": "C1", "i4": "I4", "f4": "R4", "f8": "R8"}[data.dtype.str[1:]]
    )
    for key, text, size in (("name", name, 33), ("label", label, 33), ("type", kind, 3)):
        node.attrs[key] = np.array(text, f"S{size}")
    node.attrs["flags"] = np.array([1], "i4")
    if data is not None:
        node[" data"] = data
    return node


def cgns_file(path, series, steps, listed=True):
    with h5py.File(path, "w", track_order=True) as file:
        for key, text in (("name", "HDF5 MotherNode"), ("label", "Root Node of HDF5 File")):
            file.attrs[key] = np.array(text, "S33")
        file.attrs["type"] = np.array("MT", "S3")
        file[" format"] = np.frombuffer(b"IEEE_LITTLE_32\0", "i1")
        file[" hdf5version"] = np.frombuffer(b"HDF5 Version 1.10.6".ljust(33, b"\0"), "i1")
        cgns_node(file, "CGNSLibraryVersion", "CGNSLibraryVersion_t", np.array([3.4], "f4"))
        base = cgns_node(file, "Base", "CGNSBase_t", np.array([2, 2], "i4"))
        if listed:
            clock = cgns_node(base, "Steps", "BaseIterativeData_t", np.array([len(steps)], "i4"))
            cgns_node(clock, "TimeValues", "DataArray_t", np.array(series.times, float)[steps])
        for j in range(series.parts):
            zone = cgns_node(base, f"Zone{j}", "Zone_t", np.array([[3, 2], [2, 1], [0, 0]], "i4"))
            cgns_node(zone, "ZoneType", "ZoneType_t", "Structured")
            grid = cgns_node(zone, "GridCoordinates", "GridCoordinates_t")
            for axis, one in zip("XY", np.meshgrid(series.points(j)[:3, 0], [0.0, 1]), strict=True):
                cgns_node(grid, f"Coordinate{axis}", "DataArray_t", one)
            for i in steps:
                solution, u = cgns_node(zone, f"Flow{i}", "FlowSolution_t"), series.values(i, j)
                cgns_node(solution, "VelocityX", "DataArray_t", u.reshape(2, 3))
                cgns_node(solution, "VelocityY", "DataArray_t", -u.reshape(2, 3))
            if listed:
                names = np.array([f"Flow{i}".ljust(32) for i in steps], "S32")[:, None].view("i1")
                links = cgns_node(zone, "ZoneIterativeData", "ZoneIterativeData_t")
                cgns_node(links, "FlowSolutionPointers", "DataArray_t", names)


@writer(repeats=False, variable="VelocityX")
def cgns(series):
    cgns_file(series.folder / "s.cgns", series, list(series.steps))
    return "s.cgns", "s.cgns"


@writer(variable="VelocityX")
def cgns_steps(series):
    for i in series.steps:
        cgns_file(series.folder / f"s_{i}.cgns", series, [i])
    return "s_*.cgns", "s_1.cgns"


@writer(variable="Density")
def plot3d(series):
    parts = range(series.parts)
    head = words([series.parts, *[N, 1, 1] * series.parts])
    (series.folder / "grid.xyz").write_text(
        head + "".join(words(series.points(j).T) for j in parts)
    )
    for i, time in enumerate(series.times):
        blocks = (words([0.5, 0, 1e6, time, *series.values(i, j), *np.ones(4 * N)]) for j in parts)
        (series.folder / f"s_{i}.q").write_text(head + "".join(blocks))
    return "", "s_1.q"
