import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import qmdask as qm
from qmdask import plotting
from tests import meshes

NAME = r"$\broken{$"


@pytest.fixture(scope="module")
def fields():
    rng = np.random.default_rng(0)
    variables = {
        "p": (("time", "x"), rng.normal(size=(9, 6))),
        NAME: (("time", "x", "z", "y"), rng.normal(size=(9, 6, 3, 5)), {"units": NAME}),
    }
    return xr.Dataset(variables, {"x": ("x", np.arange(6.0) ** 2, {"units": NAME})})


@pytest.fixture(scope="module")
def data(fields):
    return qm.open_snapshots(fields, variables=["p", NAME])


@pytest.fixture(scope="module")
def model(data):
    return qm.fit(data, r=2, gamma=1.0)


@pytest.mark.parametrize(("at", "cut"), [(None, {"z": 1}), ({"x": -1}, {"x": 5})])
def test_a_plane_shows_the_right_values_and_names_stay_text(model, data, fields, at, cut):
    axes = plotting.reconstruction(model, data, snapshot=4, variable=NAME, at=at)
    axes[0].figure.canvas.draw()  # mathtext would fail on the name here
    original = fields[NAME].isel(time=4, **cut).values
    decoded = model.decode_fields(model.encode(data)[:, 4])[NAME].isel(cut).values
    for ax, expected in zip(axes, (original, decoded, decoded - original), strict=True):
        np.testing.assert_allclose(ax.collections[0].get_array().T, expected, atol=1e-12)
    assert axes[0].get_title().startswith(NAME)


def test_a_line_is_drawn_over_its_coordinate_on_the_given_axes(model, fields):
    figure, axes = plt.subplots(3)
    at = {"y": 2, "z": 0}
    assert plotting.reconstruction(model, fields, variable=NAME, at=at, ax=axes) == tuple(axes)
    figure.canvas.draw()
    expected = [fields.x, fields[NAME].isel(time=0, **at)]
    np.testing.assert_array_equal(axes[0].lines[0].get_data(), expected)


def test_with_coordinates_given_other_variables_are_not_read(model, data, fields):
    def unreadable(block):
        raise AssertionError("read")

    lazy = fields.chunk()
    lazy[NAME].data = lazy[NAME].data.map_blocks(unreadable, meta=np.empty((0, 0, 0, 0)))
    axes = plotting.reconstruction(model, lazy, variable="p", z=model.encode(data)[:, 0])
    np.testing.assert_array_equal(axes[0].lines[0].get_ydata(), fields.p[0])


def test_complex_and_masked_fields_are_drawn():
    rng = np.random.default_rng(1)
    values = rng.normal(size=(4, 5, 6)) + 1j * rng.normal(size=(4, 5, 6))
    values[0, 0] = np.nan
    data = xr.DataArray(values, dims=["x", "y", "time"], name="psi")
    axes = plotting.reconstruction(qm.fit(data, r=5, method="pod"), data)
    axes[0].figure.canvas.draw()
    drawn = axes[1].collections[0].get_array().filled(np.nan)
    np.testing.assert_allclose(drawn.T, values[..., 0].real, atol=1e-12)
    assert axes[0].get_title().startswith("Re psi")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variable": "q"}, "no variable 'q'"),
        ({"at": {"w": 0}}, "cannot cut 'w'"),
        ({"at": {"x": 6}}, "cannot cut 'x' at 6"),
        ({"at": {"x": 0}}, "single point"),
        ({"snapshot": 9}, "9 snapshots"),
        ({"snapshot": 0.5}, "one column"),
        ({"z": np.zeros((2, 9))}, "one column"),
        ({"ax": [None]}, "three axes"),
    ],
)
def test_bad_options_are_named(model, data, options, message):
    with pytest.raises(qm.InputError, match=message):
        plotting.reconstruction(model, data, **options)


def test_longitude_runs_across_in_true_proportion():
    values = np.random.default_rng(0).random((6, 4, 9))
    axes = {"lat": np.linspace(60, -60, 4), "lon": 40.0 * np.arange(9)}
    data = xr.DataArray(values, axes, ("time", "lat", "lon"))
    ax, *_ = plotting.reconstruction(qm.fit(data, r=2, method="pod"), data)
    assert (ax.get_xlabel(), ax.get_aspect()) == ("lon", 1)
    np.testing.assert_array_equal(ax.collections[0].get_array(), values[0])


@pytest.mark.parametrize("place", ["point", "cell"])
@pytest.mark.parametrize("component", [None, 1])
def test_a_slice_of_a_solid_mesh_shows_the_values_at_their_places(place, component):
    mesh = meshes.box()
    xyz = meshes.positions(mesh, place)
    values = np.array([(1 + t) * xyz[:, :2] + t**2 * xyz[:, 2:] for t in range(4)])
    data = qm.open_snapshots(values, time_axis=0, mesh=mesh)
    model = qm.fit(data, r=2, method="pod")
    ax, *_ = plotting.reconstruction(model, data, component=component, at={"z": 0.7})
    drawn = ax.collections[0]
    if place == "cell":  # the centre of the cell that each triangle lies in
        x, y = np.transpose(
            [np.floor(one.vertices[:3].mean(axis=0)) + 0.5 for one in drawn.get_paths()]
        )
    else:
        x, y = drawn._triangulation.x, drawn._triangulation.y
    np.testing.assert_allclose(drawn.get_array(), y if component else np.hypot(x, y), atol=1e-6)
    assert (ax.get_xlim(), ax.get_ylim(), ax.get_aspect()) == ((0, 4), (0, 3), 1)


def test_modes_on_scattered_points():
    rng = np.random.default_rng(0)
    points, values = rng.random((30, 2)), rng.random((30, 6))
    data = xr.Dataset(
        {"u": (("point", "t"), values)},
        {"X mm": ("point", points[:, 0]), "Y mm": ("point", points[:, 1])},
    )
    model = qm.fit(data, r=2, method="pod")
    axes = plotting.modes(model)
    np.testing.assert_allclose([ax.collections[0].get_array() for ax in axes], model.basis.T)
    np.testing.assert_allclose(axes[0].collections[0]._triangulation.y, points[:, 1])


def test_coordinates_against_time(fields):
    timed = fields.p.assign_coords(time=np.arange(9) / 2)
    model = qm.fit(timed, r=2, method="pod")
    lines = plotting.coordinates(model).lines
    np.testing.assert_allclose(
        lines[1].get_data(), [timed.time, model.encode(timed)[1]], atol=1e-12
    )


def test_points_along_a_curve_are_dots_with_nothing_between_them():
    angle = np.linspace(0, 2 * np.pi, 200, endpoint=False)
    outline = np.array([np.cos(angle), 0.2 * np.sin(angle)])  # a row for each axis
    data = qm.open_snapshots(np.sin(angle[:, None] + np.arange(9)), mesh=outline)
    [ax] = plotting.modes(qm.fit(data, r=1))
    np.testing.assert_allclose(ax.collections[0].get_offsets(), outline.T)
