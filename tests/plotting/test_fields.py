import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import qmdask as qm
from qmdask import plotting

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
