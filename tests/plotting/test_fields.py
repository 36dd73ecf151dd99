import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from matplotlib.text import Text
from PIL import Image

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


@pytest.fixture(scope="module")
def street():
    """A vector with one component of each kind, around a body, as (time, x, y, component)."""
    t, x, y = np.ogrid[:12, :8, :5]
    wave = np.sin(x - 0.5 * t) * (1 + y) + 0.3 * np.sin(2 * x - t)
    values = np.stack([3 + 0.1 * wave, 0.5 + wave], axis=-1)
    values[:, 2, 2] = np.nan
    return xr.DataArray(values, dims=["time", "x", "y", "component"], name="U")


def test_only_signed_values_get_a_scale_about_zero_and_the_body_stays_grey(street):
    model = qm.fit(street, r=1, method="pod")
    signed, _, error = (
        ax.collections[0] for ax in plotting.reconstruction(model, street, component=1)
    )
    largest = np.nanmax(np.abs(street[0, ..., 1]))
    assert (signed.get_clim(), signed.cmap.name) == ((-largest, largest), "RdBu_r")
    assert sum(error.get_clim()) == 0
    ax, *_ = plotting.reconstruction(model, street, component=0, cmap="magma")
    assert (ax.collections[0].get_clim()[0] > 2, ax.collections[0].cmap.name) == (True, "magma")
    ax.figure.canvas.draw()
    across, up = ax.transData.transform((2, 2)).astype(int)
    assert np.asarray(ax.figure.canvas.buffer_rgba())[-up, across, :3].tolist() == [153] * 3
    with pytest.raises(qm.InputError, match="no colour map 'jet2'"):
        plotting.modes(model, cmap="jet2")


def test_the_mode_of_a_vector_keeps_the_sign_of_its_strongest_component(street):
    model = qm.fit(street, r=1, method="pod")
    [ax] = plotting.modes(model)
    expected = model.basis.compute().reshape(8, 5, 2)[..., 1]
    np.testing.assert_array_equal(ax.collections[0].get_array().filled(0).T, expected)
    assert ax.get_title().startswith("U[1]")


def test_a_comparison_shows_each_model_on_the_scale_of_the_truth(street):
    models = [qm.fit(street, r=2, method="pod"), qm.fit(street, r=2, gamma=1e-6)]
    truth, *axes = plotting.comparison(models, street, snapshot=3, component=1)
    for ax, model, name in zip(axes, models, ("POD", "quadratic manifold"), strict=True):
        decoded = model.decode_fields(model.encode(street[3])).U.values
        drawn = ax.collections[0]
        np.testing.assert_allclose(drawn.get_array().filled(np.nan).T, decoded[..., 1])
        share = np.sqrt(
            np.nansum((decoded - street[3]) ** 2)
            / np.nansum((street[3] - street.mean("time")) ** 2)
        )
        assert ax.get_title() == f"{name}, r = 2\nerror {share:.2g} of the fluctuations"
        assert drawn.get_clim() == truth.collections[0].get_clim()
    _, ax = plotting.comparison({NAME: models[0]}, street, z=[np.zeros(2)])
    ax.figure.canvas.draw()
    assert ax.get_title() == f"{NAME}, r = 2\nerror 1 of the fluctuations"


@pytest.mark.parametrize("at", [None, {"y": 1}])
def test_an_animation_ends_on_the_last_snapshot_within_fixed_scales(
    street, at, tmp_path, monkeypatch
):
    monkeypatch.setattr(plotting.fields, "_BATCH", 40)
    data = street[:4] * xr.DataArray([1, 2, 3, 4], dims="time")
    model, (_, axes) = qm.fit(data, r=2, method="pod"), plt.subplots(3, figsize=(2, 3))
    plotting.animation(model, data, component=1, at=at, ax=axes).save(tmp_path / "a.gif", "pillow")
    assert Image.open(tmp_path / "a.gif").n_frames == 4
    last = data[3, ..., 1].isel(at or {}).values
    if at:
        shown, (low, high) = axes[0].lines[0].get_ydata(), axes[0].get_ylim()
    else:
        drawn = axes[0].collections[0]
        shown, (low, high) = drawn.get_array().filled(np.nan).T, drawn.get_clim()
    np.testing.assert_array_equal(shown, last)
    assert low <= np.nanmin(last) < np.nanmax(last) <= high
    assert "snapshot 3" in axes[0].get_title()


def test_a_phase_portrait_parts_runs_that_share_their_first_state():
    x, t = np.linspace(0, 6, 90)[:, None], np.linspace(0, 2, 30)
    runs = [np.sin(x - t) * (1 + growth * t) for growth in (0.1, 0.3, 0.5)]
    model = qm.fit(runs, r=2, method="pod")
    ax = plotting.phase_portrait(model, model.encode(runs[0])[:, :5], pair=(1, 0))
    for line, run in zip(ax.lines, [*runs, runs[0][:, :5]], strict=True):
        np.testing.assert_allclose(line.get_data(), model.encode(run)[::-1], atol=1e-10)
    with pytest.raises(qm.InputError, match="pair= takes two rows"):
        plotting.phase_portrait(model, pair=(0, 2))


def test_legends_and_the_numbers_of_sensors_lie_outside_the_axes(street):
    model, sensors = qm.fit(street, r=2), qm.fit_sensors(street, r=2, sensors=6)
    _, (left, right) = plt.subplots(1, 2, figsize=(10, 4))
    for ax in (
        plotting.errors(model),
        plotting.coordinates(model, ax=left),
        plotting.sensors(sensors),
    ):
        ax.figure.draw_without_rendering()
        boxes = [Text.get_window_extent(text) for text in ax.texts]
        for box in boxes or [ax.get_legend().get_window_extent()]:
            assert not box.overlaps(ax.bbox)
            assert not (ax is left and box.overlaps(right.bbox))
            assert box.count_overlaps(boxes) <= 1
