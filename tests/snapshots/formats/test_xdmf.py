"""The ways in which XDMF lists grids and arrays."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from qmdask import InputError, open_snapshots
from qmdask.snapshots.formats.vtk_objects import mesh_of
from qmdask.snapshots.labels.volumes import volumes
from tests.snapshots.formats.writers import collection, h5py, item, xdmf
from tests.snapshots.forms import doubted, values

U = np.arange(18.0).reshape(3, 6) + 0.1
POINTS = np.array([[x, y] for y in (0.0, 1) for x in (0, 1, 2)])
TOPOLOGY = f'<Topology Type="Quadrilateral">{item([[0, 1, 4, 3], [1, 2, 5, 4]])}</Topology>'
MESH = f'{TOPOLOGY}<Geometry Type="XY">{item(POINTS)}</Geometry>'
ALL = '<DataItem Format="HDF" Dimensions="3 6">data/u.h5:/all</DataItem>'


def attribute(data, name="u", more=""):
    return f'<Attribute Name="{name}" {more}>{data}</Attribute>'


def steps(data, mesh=MESH, times=""):
    grids = (f"<Grid>{mesh}{attribute(data(i))}</Grid>" for i in range(3))
    return collection("Temporal", [times, *grids])


def opened(folder, body, **options):
    (folder / "data").mkdir(exist_ok=True)
    with h5py.File(folder / "data/u.h5", "w") as file:
        file["all"] = U
    return open_snapshots(folder / xdmf(folder, body)[0], **options)


def computed(kind, *items, more=""):
    return f'<DataItem ItemType="{kind}" {more}>{"".join(items)}</DataItem>'


@pytest.mark.parametrize(
    "data",
    [
        lambda i: computed("HyperSlab", item([[i, 0], [1, 1], [1, 6]]), ALL),
        lambda i: computed("Coordinates", item([[i, j] for j in range(6)]), ALL),
        lambda i: computed(
            "Function", item(U[i] * 2), item(U[i] * 0), more='Function="$0/2 - ABS($1)"'
        ),
        lambda i: computed(
            "Function", item(U[i, :2]), item(U[i, 2:]), more='Function="JOIN($0 ; $1)"'
        ),
        lambda i: item(U[i]).replace("Float", "Double"),
        lambda i: computed(
            "HyperSlab",
            item([[i, 0], [1, 1], [1, 6]]),
            ALL.replace('F" ', 'F5" ').replace(">d", ">FILE:d"),
        ),
        lambda i: f'<DataItem Reference="XML">/Xdmf/Domain/DataItem[@Name="d{i}"]</DataItem>',
        lambda i: f'<xi:include xpointer="element(/1/1/{i + 1})"/>',
        lambda i: f'<xi:include href="data/more.xml" xpointer="xpointer(//DataItem[{i + 1}])"/>',
    ],
)
def test_arrays(tmp_path, data):
    shared = "".join(item(row, f'Name="d{i}"') for i, row in enumerate(U))
    (tmp_path / "data").mkdir()
    U.tofile(tmp_path / "data/u.bin")
    form = '<DataItem Format="Binary" Precision="8" Dimensions="6" Seek="{}">u.bin</DataItem>'
    (tmp_path / "data/more.xml").write_text(f"<a>{''.join(map(form.format, (0, 48, 96)))}</a>")
    snapshots = opened(tmp_path, shared + steps(data))
    assert_array_equal(values(snapshots), U.T)
    assert snapshots.times is None


def test_a_vector_from_three_arrays_and_times_that_single_precision_would_round(tmp_path):
    def joined(i):
        return computed(
            "Function", *map(item, [U[i], -U[i], U[0]]), more='Function="JOIN($0, $1, $2)"'
        )

    times = f'<Time TimeType="HyperSlab">{item([1000, 0.002, 3])}</Time>'
    snapshots = opened(tmp_path, steps(joined, times=times))
    assert_array_equal(values(snapshots)[:, 2], np.column_stack([U[2], -U[2], U[0]]).ravel())
    assert_allclose(np.diff(snapshots.times), 0.002, rtol=1e-9)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (computed("Function", item(U[0]), more="Function=\"open('x')\""), "cannot evaluate"),
        (computed("HyperSlab", item([[3, 0], [1, 1], [1, 6]]), ALL), "reaches beyond"),
        (item(U[0, 1:]), "5 values of 'u' for 6 points"),
        (ALL.replace("all", "none"), "has no dataset"),
        (ALL.replace("u.h5", "v.h5"), r"v\.h5 is missing"),
        ('<DataItem Reference="/Xdmf/Nothing"/>', "where there is nothing"),
        ('<xi:include href="s.xdmf"/>', "includes itself"),
    ],
)
def test_a_wrong_array_is_an_error(tmp_path, data, message):
    with pytest.raises(InputError, match=message):
        opened(tmp_path, steps(lambda _: data))


@pytest.mark.parametrize(
    ("kind", "geometry"),
    [
        ("2DCoRectMesh", f'"ORIGIN_DXDY">{item([0.0, 0])}{item([1.0, 2])}'),
        ("2DRectMesh", f'"VXVY">{item([0.0, 2, 4])}{item([0.0, 1])}'),
        ("2DSMesh", f'"X_Y">{item(2 * POINTS[:, 0])}{item(POINTS[:, 1])}'),
    ],
)
def test_a_plane_grid_lies_in_x_and_y(tmp_path, kind, geometry):
    mesh = f'<Topology Type="{kind}" Dimensions="2 3"/><Geometry Type={geometry}</Geometry>'
    layout = opened(tmp_path, steps(lambda i: item(U[i].reshape(2, 3)), mesh)).layout
    assert layout.fields[0].dims == ("y", "x")
    assert_array_equal(layout.mesh.centres("point")[:, :2], POINTS * [2, 1])


def test_doubles_without_a_precision(tmp_path):
    U[0].tofile(tmp_path / "u.bin")
    with doubted("a Precision"):
        opened(
            tmp_path, steps(lambda _: '<DataItem Format="Binary" Dimensions="6">u.bin</DataItem>')
        )


def test_the_order_of_corners_is_that_which_vtks_reader_gives(tmp_path):
    reader = pytest.importorskip("vtkmodules.vtkIOXdmf2").vtkXdmfReader()
    mesh = MESH.replace('"Quadrilateral"', '"Quadrilateral" NumberOfElements="2" Order="1 2 3 0"')
    ours = opened(tmp_path, f"<Grid>{mesh}{attribute(item(U[0]))}</Grid>").layout.mesh
    reader.SetFileName(str(tmp_path / "s.xdmf"))
    reader.Update()
    theirs = mesh_of(reader.GetOutputDataObject(0))
    assert_array_equal(ours.arrays["connectivity"], theirs.arrays["connectivity"])


def test_a_series_that_meshio_wrote(tmp_path, monkeypatch):
    meshio = pytest.importorskip("meshio")
    monkeypatch.chdir(tmp_path)
    with meshio.xdmf.TimeSeriesWriter("s.xdmf") as writer:
        writer.write_points_cells(POINTS, [("quad", [[0, 1, 4, 3]]), ("triangle", [[1, 2, 5]])])
        for i, row in enumerate(U):
            writer.write_data(i / 4, {"u": row}, {"p": [row[:1], row[1:2]]})
    snapshots = open_snapshots("s.xdmf", variables=["u", "p"])
    assert_array_equal(values(snapshots).T, np.hstack([U, U[:, :2]]))
    assert_allclose(volumes(snapshots.layout)[6:], [1, 0.5])


def test_mixed_cells_with_a_polyhedron(tmp_path):
    corners = np.array([[0.0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [0, 0, -2]])
    cells = [6, 0, 1, 2, 3, 16, 4, 3, 0, 1, 2, 3, 0, 4, 1, 3, 1, 4, 2, 3, 2, 4, 0]
    mesh = f'<Topology Type="Mixed">{item(cells)}</Topology><Geometry>{item(corners)}</Geometry>'
    on_cells = attribute(item([1.0, 2]), more='Center="Cell"')
    assert_allclose(
        volumes(opened(tmp_path, f"<Grid>{mesh}{on_cells}</Grid>").layout), [1 / 6, 1 / 3]
    )


def test_static_grids_and_attributes_that_cannot_be_read(tmp_path):
    path = "/Xdmf/Domain/Grid[1]/*[self::Topology or self::Geometry]"
    link = f'<xi:include xpointer="xpointer({path})"/>'
    tags = attribute(item([1, 2]), "tags", 'Center="Cell"')
    body = f"<Grid>{MESH}{tags}</Grid>{steps(lambda i: item(U[i]), link)}"
    assert_array_equal(values(opened(tmp_path, body)), U.T)
    assert_array_equal(values(opened(tmp_path, body, variables="tags")), [[1] * 3, [2] * 3])
    flux = attribute(item(np.ones(7)), "flux", 'Center="Face"')
    with doubted("'flux' .* lies on the face.*'u' is meant"):
        opened(tmp_path, steps(lambda i: item(U[i]), MESH + flux))


def test_a_checkpoint_of_fenics_may_number_each_step_anew(tmp_path):
    cells, grids = np.array([[0, 1, 4, 3], [1, 2, 5, 4]]), []
    for i, row in enumerate(U):
        order = np.random.default_rng(i).permutation(12)
        vector = np.concatenate([row, -row])[np.argsort(order)]
        dofs = order[np.hstack([cells, cells + 6])]
        data = "".join(map(item, [dofs.ravel(), vector, [0, 8, 16], [0, 1]]))
        kind = 'ItemType="FiniteElementFunction" ElementFamily="CG" AttributeType="Vector"'
        grids.append(f"<Grid>{MESH}{attribute(data, more=kind)}</Grid>")
    found = values(opened(tmp_path, collection("Temporal", grids)))
    assert_array_equal(found.T, np.stack([U, -U], axis=-1).reshape(3, 12))
