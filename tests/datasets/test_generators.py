import numpy as np
import pytest
from scipy.integrate import solve_ivp

from qmdask import datasets
from qmdask.datasets import splits
from qmdask.errors import InputError


def in_time_order(data, name):
    parts = [data.train[name], data.validation[name], data.test[name]]
    order = np.argsort(np.concatenate([part.time for part in parts]))
    return np.concatenate([part.values for part in parts], axis=-1)[..., order]


@pytest.mark.parametrize(
    ("make", "n", "counts"),
    [
        (datasets.parabola, 2, (20, 10, 9)),
        (datasets.advecting_wave, 4096, (1000, 500, 500)),
        (datasets.burgers, 5000, (2000, 250, 250)),
        (datasets.acoustic_pulse, 1_080_000, (800, 400, 400)),
        (datasets.synthetic_channel, 2_359_296, (600, 300, 300)),
    ],
)
def test_the_defaults_are_lazy_and_have_the_papers_sizes(make, n, counts):
    data = make()
    for part, k in zip((data.train, data.validation, data.test), counts, strict=True):
        assert sum(field.size for field in part.data_vars.values()) == n * k
        for field in part.data_vars.values():
            assert field.dims[-1] == "time"
            assert field.dtype == np.float64
            assert field.data.chunksize[1:] == field.shape[1:]
            assert min(30e6, field.nbytes) <= 8 * np.prod(field.data.chunksize) <= 64e6
    assert f"{n:,} × {counts[0]:,}" in repr(data)


def test_the_parabola_is_the_papers():
    t = -2 + 4 * np.arange(20) / 19
    np.testing.assert_allclose(datasets.parabola().train.s, [t, t**2], atol=1e-14)


def test_the_wave_has_unit_mass_and_moves_at_speed_ten():
    data = datasets.advecting_wave(points=1001, snapshots=41)
    times = np.linspace(0, 0.1, 41)
    np.testing.assert_array_equal(data.validation.time, times[1::4])
    np.testing.assert_array_equal(data.test.time, times[3::4])
    s = data.train.s.sel(time=slice(0, 0.08))
    np.testing.assert_allclose(s.integrate("x"), 1, rtol=1e-12)
    np.testing.assert_allclose((s * s.x).integrate("x"), 0.1 + 10 * s.time, rtol=1e-12)


def test_burgers_agrees_with_an_adaptive_integrator():
    data = datasets.burgers(points=1000, snapshots=6)
    x, dx = data.train.x.values, 2e-3

    def rate(_, s):
        left, right = np.roll(s, 1), np.roll(s, -1)
        return 1e-4 * (left - 2 * s + right) / dx**2 - s * (right - left) / (2 * dx)

    def solve(mu):
        start = 0.3 * np.exp(-((mu * (x + 0.5)) ** 2)) + 1
        return solve_ivp(rate, (0, 1), start, "DOP853", np.linspace(0, 1, 6), rtol=1e-8).y

    for made, expected in [
        (in_time_order_of_held_out(data), solve(12.5)),
        (data.train.s.values[:, data.train.mu.values == 11.25], solve(11.25)),
    ]:
        assert np.linalg.norm(made - expected) < 1e-2 * np.linalg.norm(expected - 1)


def in_time_order_of_held_out(data):
    return np.stack([data.validation.s, data.test.s], axis=-1).reshape(data.test.sizes["x"], -1)


@pytest.mark.parametrize(("grid", "snapshots", "steps"), [(33, 80, 1), (50, 21, 5), (224, 9, 56)])
def test_the_pulse_is_plain_time_stepping_to_round_off(grid, snapshots, steps, monkeypatch):
    monkeypatch.setattr(splits, "_CHUNK_BYTES", 50_000)
    data = datasets.acoustic_pulse(grid=grid, snapshots=snapshots)
    made = np.stack([in_time_order(data, name) for name in ("rho", "vx", "vy")])
    x, dt = data.train.x.values, 8 / (snapshots - 1) / steps

    def slope(field, axis):
        return (np.roll(field, -1, axis) - np.roll(field, 1, axis)) * (grid / 16)

    def rate(s):
        return -np.stack([slope(s[1], 0) + slope(s[2], 1), slope(s[0], 0), slope(s[0], 1)])

    s = np.zeros((3, grid, grid))
    s[0] = np.exp(-((2 * np.pi) ** 2) * np.add.outer((x - 2) ** 2, (x - 2) ** 2))
    for i in range(snapshots):
        assert np.linalg.norm(made[..., i] - s) < 4e-14 * np.linalg.norm(s)
        for _ in range(steps):
            k1 = rate(s)
            k2 = rate(s + dt / 2 * k1)
            k3 = rate(s + dt / 2 * k2)
            s = s + dt / 6 * (k1 + 2 * k2 + 2 * k3 + rate(s + dt * k3))


def test_the_pulses_noise_floor_is_that_of_one_rounding():
    rho = datasets.acoustic_pulse(grid=48).train.rho.values.reshape(48**2, -1)
    sigma = np.linalg.svd(rho, compute_uv=False)
    assert sigma[200] < 2e-15 * sigma[0]


def test_the_channel_depends_on_its_seed_but_not_on_chunks(monkeypatch):
    def make(seed):
        return datasets.synthetic_channel(shape=(7, 6, 4), snapshots=8, seed=seed).train.u

    whole = make(0)
    monkeypatch.setattr(splits, "_CHUNK_BYTES", 1600)
    assert make(0).data.npartitions == 4
    np.testing.assert_array_equal(make(0), whole)
    assert not np.allclose(make(1), whole)


def test_one_plane_of_the_channel_has_a_mean_profile_and_a_slow_full_spectrum():
    u = datasets.synthetic_channel(shape=(1, 96, 32)).train.u
    profile = u.mean(["x", "y", "time"]).values
    assert profile[0] < 0.8 < 1 < profile[16]
    assert profile[-1] < 0.8
    sigma = np.linalg.svd((u - u.mean("time")).values.reshape(-1, 600), compute_uv=False)
    assert 0.1 < sigma[30] / sigma[0] < 0.5
    assert sigma[598] > 1e-3 * sigma[0]


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (datasets.advecting_wave, {"points": 1}),
        (datasets.advecting_wave, {"snapshots": 10.5}),
        (datasets.burgers, {"points": 50}),
        (datasets.acoustic_pulse, {"snapshots": 3}),
        (datasets.synthetic_channel, {"shape": (4, 4)}),
        (datasets.synthetic_channel, {"shape": (4, 0, 4)}),
    ],
)
def test_bad_sizes_are_named(make, options):
    with pytest.raises(InputError, match=next(iter(options))):
        make(**options)
