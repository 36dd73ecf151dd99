"""inner_product="volume", against integrals that are known."""

import numpy as np
import pytest
import xarray as xr

import qmdask as qm
from qmdask.snapshots.formats import vtk_objects
from qmdask.snapshots.labels.cell_sizes import sizes_of
from qmdask.snapshots.labels.volumes import volumes
from tests import meshes


@pytest.mark.parametrize("polyhedra", [False, True])
@pytest.mark.parametrize("place", ["point", "cell"])
@pytest.mark.parametrize("components_first", [False, True])
def test_a_stretched_mesh(place, polyhedra, components_first):
    mesh = meshes.box(polyhedra=polyhedra)
    meshes.to_numpy(mesh.GetPoints().GetData())[:, 0] **= 2  # now 16 × 3 × 2
    xyz = meshes.positions(mesh, place)
    xyz = xyz.T if components_first else xyz
    weights = volumes(qm.open_snapshots(xyz[None], time_axis=0, mesh=mesh).layout)
    assert weights @ xyz.ravel() == pytest.approx(96 * (8 + 1.5 + 1))


def test_a_grid_and_scattered_points_give_the_same_integral():
    x, y = np.linspace(0, 1, 9) ** 2, np.linspace(2, 0, 5)
    grid = xr.DataArray(np.add.outer(y, 3 * x)[None], {"y": y, "x": x}, ("time", "y", "x"))
    for data in (grid, grid.stack(point=("y", "x"))):
        assert volumes(qm.open_snapshots(data).layout) @ data.values.ravel() == pytest.approx(5)


def test_a_sphere_counts_by_the_cosine_of_the_latitude():
    axes = {"lat": np.linspace(-90, 90, 181), "lon": np.linspace(0, 360, 5)}
    globe = xr.DataArray(np.ones((1, 181, 5)), axes, ("time", "lat", "lon"))
    area = volumes(qm.open_snapshots(globe).layout).sum() * np.radians(1) ** 2
    assert area == pytest.approx(4 * np.pi, rel=1e-4)


def test_the_fit_is_that_with_the_weights_themselves():
    x = np.linspace(0, 1, 40) ** 2
    data = xr.DataArray(np.sin(np.outer(x, range(1, 9))), {"x": x}, ("x", "time"))
    widths = np.gradient(x) * np.r_[0.5, np.ones(38), 0.5]
    by_name, given = (
        qm.decompose(data, inner_product=w).singular_values for w in ("volume", widths)
    )
    np.testing.assert_allclose(by_name, given, rtol=1e-9)


def test_what_has_no_volumes_or_does_not_fit_is_refused():
    values = np.random.default_rng(0).random((50, 4))
    with pytest.raises(qm.InputError, match="mesh="):
        qm.fit(values, r=2, inner_product="volume")
    with pytest.raises(qm.InputError, match="60 points and 24 cells"):
        qm.open_snapshots(values, mesh=meshes.box())


@pytest.mark.parametrize(
    "name",
    [
        *("Line", "Triangle", "Quad", "Tetra", "Hexahedron", "Wedge", "Pyramid"),
        *("QuadraticEdge", "QuadraticTriangle", "QuadraticQuad", "QuadraticTetra"),
        *("QuadraticHexahedron", "QuadraticWedge", "PentagonalPrism"),
    ],
)
def test_every_type_of_cell_has_the_size_that_vtk_finds(name):
    from vtkmodules import vtkCommonDataModel, vtkFiltersSources, vtkFiltersVerdict

    source = vtkFiltersSources.vtkCellTypeSource()
    source.SetCellType(getattr(vtkCommonDataModel, f"vtk{name}")().GetCellType())
    source.SetBlocksDimensions(3, 2, 2)
    source.Update()
    grid = source.GetOutput()
    meshes.to_numpy(grid.GetPoints().GetData())[:] *= [1, 2, 5]
    sized = vtk_objects.filtered(vtkFiltersVerdict.vtkCellSizeFilter(), grid)
    expected = sum(
        np.abs(vtk_objects.arrays_on(sized, "cell")[one]) for one in ("Length", "Area", "Volume")
    )
    np.testing.assert_allclose(sizes_of(vtk_objects.mesh_of(grid).arrays), expected, rtol=1e-6)


@pytest.mark.parametrize("dims", ["ij", "ijk"])
def test_a_curvilinear_grid_has_the_area_of_its_sector(dims):
    radius, angle, z = np.meshgrid(
        np.linspace(1, 2, 7), np.linspace(0, 1, 60), [0, 3], indexing="ij"
    )
    flat = (..., 0) if dims == "ij" else ...
    xyz = {"x": radius * np.cos(angle), "y": radius * np.sin(angle), "z": z}
    coords = {name: (tuple(dims), xyz[name][flat]) for name in "xyz"[: len(dims)]}
    data = xr.DataArray(z[flat][None], coords, ("time", *dims))
    area = volumes(qm.open_snapshots(data).layout).sum()
    assert area == pytest.approx(1.5 if dims == "ij" else 4.5, rel=1e-4)
