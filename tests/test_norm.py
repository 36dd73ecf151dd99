"""scale="auto" and inner_product="auto", against weights that are worked out by hand."""

import json
import sys

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy import sparse

import qmdask as qm
from qmdask.cli import main
from qmdask.snapshots.labels.likeness import like_variables
from tests import meshes
from tests.literal import assert_same_model, singular_values

X, T = np.linspace(0, 1, 90)[:, None], np.linspace(0, 1, 50)
BUMP, SINE = np.exp(-(((X - 0.2 - 0.6 * T) / 0.1) ** 2)), np.sin(5 * X - 9 * T)
FIXED = {"r": 3, "gamma": 1e-3}
PLAIN = {"scale": None, "inner_product": None}


def fields(x=X[:, 0], **variables):
    """A Dataset of the variables, each given as its values or as those and its units."""
    pairs = {name: one if isinstance(one, tuple) else (one, "") for name, one in variables.items()}
    arrays = {
        name: (("x", "time"), values, {"units": units} if units else {})
        for name, (values, units) in pairs.items()
    }
    return xr.Dataset(arrays, {"x": x, "time": T})


def spread(*parts):
    return np.sqrt(np.vstack(parts).var(axis=1).mean())


FLOW = fields(u=(SINE, "m/s"), p=(1e5 + 300 * BUMP, "Pa"), v=(BUMP / 500, "m s-1"))
SCALES = np.repeat([speed := spread(SINE, BUMP / 500), spread(300 * BUMP), speed], 90)
MATRIX = np.vstack([SINE, 1e5 + 300 * BUMP, BUMP / 500])


@pytest.mark.parametrize(
    "options", [{}, {"svd": "randomized"}, {"svd": "randomized", "power_iterations": 0}]
)
@pytest.mark.parametrize("center", [True, False])
def test_unlike_units_are_scaled_and_like_ones_share_a_scale(options, center, small_blocks):
    model = qm.fit(FLOW, center=center, validation=FLOW, **FIXED, **options)
    np.testing.assert_allclose(model.metric, SCALES**-2.0, rtol=1e-9)
    by_hand = qm.fit(MATRIX / SCALES[:, None], center=center, **FIXED)
    np.testing.assert_allclose(model.singular_values[:8], by_hand.singular_values[:8], rtol=1e-9)
    errors = model.relative_error(FLOW), model.history["validation_error"][-1]
    assert errors == pytest.approx([by_hand.history["training_error"][-1]] * 2, rel=1e-6)


@pytest.mark.parametrize(("factor", "is_scaled"), [(50, False), (500, True), (1e-3, True)])
def test_variables_without_units_are_scaled_if_they_differ_a_hundredfold(factor, is_scaled):
    model = qm.fit(fields(a=SINE, b=7 + factor * SINE[::-1]), r=2)
    assert (model.metric is not None) == is_scaled
    assert model.settings["scale"] == ("auto" if is_scaled else None)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_round_off_and_constants_are_no_reason_to_scale(dtype):
    noise = np.random.default_rng(0).standard_normal(SINE.shape) * np.finfo(dtype).eps
    data = fields(a=SINE, zero=noise, level=1e3 * (1 + noise), still=0 * SINE + X).astype(dtype)
    assert qm.fit(data, r=2).metric is None


@pytest.mark.parametrize(
    ("names", "groups"),
    [
        ("u v w p", [0, 0, 0, 1]),
        ("U:0 U:1 T", [0, 0, 1]),
        ("rho vx vy", [0, 1, 1]),
        ("VelocityX Density VelocityY Energy", [0, 1, 0, 2]),
        ("x-velocity y-velocity xmom ymom", [0, 0, 1, 1]),
        ("u10 v10 t2m rhou rhov", [0, 0, 1, 2, 2]),
        ("u1 u2 q1 q2 NO2 NO3", [0, 0, 1, 2, 3, 4]),
    ],
)
def test_components_are_known_by_their_names(names, groups):
    data = qm.open_snapshots(fields(**dict.fromkeys(names.split(), SINE)), variables=names.split())
    assert like_variables(data.layout) == (groups, False)


def test_a_users_weights_between_variables_are_not_scaled_again():
    energy = {"u": 1, "p": 1e-6, "v": 1}
    np.testing.assert_array_equal(qm.fit(FLOW, inner_product=energy, **FIXED).metric[90:180], 1e-6)
    same_for_all = qm.fit(FLOW, inner_product=1 + X[:, 0], **FIXED)
    np.testing.assert_allclose(same_for_all.metric, np.tile(1 + X[:, 0], 3) / SCALES**2)


@pytest.mark.parametrize("scale", ["auto", "std"])
def test_scaling_takes_no_further_pass(scale):
    reads = []

    def counted(block):
        reads.append(block.size)
        return block

    lazy = da.from_array(MATRIX, (90, -1)).map_blocks(counted, meta=MATRIX[:0])
    names = {"u": slice(90), "p": slice(90, 180), "v": slice(180, 270)}
    totals = []
    for option in (scale, None):
        reads.clear()
        model = qm.fit(qm.open_snapshots(lazy, variables=names), scale=option, **FIXED)
        totals.append((sum(reads), model.metric is None))
    assert totals == [(totals[1][0], False), (totals[1][0], True)]


def test_a_cluster_gives_the_same_bits(client, small_blocks, tmp_path):
    there = qm.fit(FLOW, store=tmp_path, **FIXED)
    with dask.config.set(scheduler="threads"):
        assert_same_model(there, qm.fit(FLOW, **FIXED), tolerance=0)


def test_the_summary_names_the_norm_and_the_worst_variable():
    model = qm.fit(FLOW, **FIXED)
    missed = np.split(model.decode(model.encode(FLOW), lazy=False) - MATRIX, 3)
    true = [
        np.sqrt(np.mean(a**2)) / spread(b) for a, b in zip(missed, np.split(MATRIX, 3), strict=True)
    ]
    np.testing.assert_allclose(model.history["training_error_by_variable"], true, rtol=0.3)
    lines = dict(line.strip().split("  ", 1) for line in repr(model).splitlines()[1:])
    assert f"p ÷ {SCALES[90]:.3g}" in lines["norm"]
    assert lines["worst variable"].strip().startswith("upv"[np.argmax(true)] + ",")


def test_an_uneven_grid_counts_by_volume():
    x = X[:, 0] ** 3
    widths = np.gradient(x) * np.r_[0.5, np.ones(88), 0.5]
    model = qm.fit(fields(x, u=BUMP), **FIXED)
    np.testing.assert_allclose(model.metric, widths / widths.mean())
    expected = singular_values(np.sqrt(widths / widths.mean())[:, None] * BUMP)
    np.testing.assert_allclose(model.singular_values[:5], expected[:5])
    assert "points by volume" in repr(model)


@pytest.mark.parametrize(
    "data",
    [
        fields(u=BUMP),
        fields(np.round(X[:, 0], 4).astype("f4"), u=BUMP),
        fields(np.arange(90) ** 2, u=BUMP).rename(x="node"),
        fields(u=BUMP)
        .drop_vars("x")
        .assign_coords(px=("x", X[:, 0] ** 2))
        .rename(x="point", px="x")
        .assign_coords(y=("point", SINE[:, 0])),
    ],
    ids=["even", "rounded", "labels", "scattered"],
)
def test_even_grids_and_mere_labels_keep_their_bits(data):
    model = qm.fit(data, **FIXED)
    assert model.metric is None
    assert_same_model(model, qm.fit(data, **FIXED, **PLAIN), tolerance=0)


@pytest.mark.parametrize("place", ["point", "cell"])
def test_a_mesh_counts_by_volume_only_if_it_is_uneven(place, monkeypatch):
    mesh = meshes.box()
    values = BUMP[: len(meshes.positions(mesh, place))]
    assert qm.fit(qm.open_snapshots(values, mesh=mesh, time_axis=1), **FIXED).metric is None
    meshes.to_numpy(mesh.GetPoints().GetData())[:, 0] **= 2
    data = qm.open_snapshots(values, mesh=mesh, time_axis=1)
    for name in [one for one in sys.modules if one.startswith("vtkmodules")]:
        monkeypatch.setitem(sys.modules, name, None)  # a default must not need an extra
    auto, named = (qm.fit(data, inner_product=one, **FIXED).metric for one in ("auto", "volume"))
    np.testing.assert_allclose(auto, named / named.mean())


def test_a_matrix_of_weights_is_told_to_be_lumped():
    with pytest.raises(qm.InputError, match="Lump it"):
        qm.fit(BUMP, r=2, inner_product=sparse.eye_array(90))


def test_a_stream_chooses_its_norm_once_and_keeps_it(tmp_path):
    data = FLOW.assign_coords(x=X[:, 0] ** 2)
    for name, options in {"auto": {}, "plain": PLAIN}.items():
        qm.Stream(tmp_path / name, rank=50, **options)
        for part in (slice(30), slice(30, None)):
            with qm.Stream(tmp_path / name) as stream:
                stream.add(data.isel(time=part))
    np.testing.assert_allclose(
        qm.fit(tmp_path / "auto", **FIXED).metric, qm.fit(data, **FIXED).metric
    )
    assert qm.fit(tmp_path / "auto", **FIXED, **PLAIN).metric is None
    assert qm.fit(tmp_path / "plain", **FIXED).metric is None
    with pytest.raises(qm.InputError, match="another scale="):
        qm.Stream(tmp_path / "auto", scale=None)


def test_a_spectrum_keeps_its_norm(tmp_path):
    qm.decompose(FLOW).save(tmp_path)
    assert_same_model(qm.fit(qm.Spectrum.load(tmp_path, data=FLOW), **FIXED), qm.fit(FLOW, **FIXED))
    assert qm.fit(qm.decompose(FLOW, **PLAIN), **FIXED, **PLAIN).metric is None
    with pytest.raises(qm.InputError, match="scale= was settled"):
        qm.fit(qm.decompose(FLOW), **FIXED, **PLAIN)


@pytest.mark.parametrize(
    ("flags", "norm"), [("", "auto"), ("--scale none --inner-product none", None)]
)
def test_the_command_line(flags, norm, tmp_path, capsys):
    FLOW.assign_coords(x=X[:, 0] ** 2).to_netcdf(tmp_path / "flow.nc")
    line = f"fit {tmp_path}/flow.nc --variable u --variable p -r 2 -o {tmp_path}/m --json {flags}"
    assert main(line.split()) == 0
    settings = json.loads(capsys.readouterr().out)["settings"]
    assert (settings["scale"], settings["inner_product"]) == (norm, norm or False)


def test_openfoams_dimensions_are_its_units(shared_data):
    case = qm.open_snapshots(shared_data / "solvers/openfoam_cavity", variables=["U", "p"])
    assert [one.attrs["units"] for one in case.layout.fields] == ["m s-1", "m2 s-2"]
    assert qm.fit(case, r=2).settings["scale"] == "auto"
