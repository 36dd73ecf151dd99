"""Seeded synthetic families of runs that differ in one parameter, or in two."""

import numpy as np
from scipy.integrate import solve_ivp

NAMES = ("width", "speed", "height", "front", "diffusion", "collision", "packet", "noisy")


def family(name, seed):
    """Three to six runs as (200, k) matrices, the runs between them side by side, and an r."""
    rng = np.random.default_rng([seed, NAMES.index(name)])
    run, spread = _runs_of(name, rng)
    count = rng.integers(3, 7)
    mus = spread * (np.linspace(0, 1, count) + rng.uniform(-0.2, 0.2, count) / count)
    between = np.hstack([run(mu) for mu in (mus[1:] + mus[:-1]) / 2])
    return [run(mu) for mu in rng.permutation(mus)], between, int(rng.integers(4, 16))


def study(seed):
    """Four to eight runs at uneven parameters, the run at a random one among them, and an r."""
    rng = np.random.default_rng([seed, len(NAMES)])
    run, spread = _runs_of(NAMES[seed % len(NAMES)], rng)
    count = rng.integers(4, 9)
    mus = rng.permutation(spread * (np.arange(count) + rng.uniform(0.1, 0.9, count)) / count)
    new = rng.uniform(mus.min(), mus.max())
    return [run(mu) for mu in mus], mus, run(new), new, int(rng.integers(4, 16))


def _runs_of(name, rng):
    """The function from a parameter to its run, and the range of the parameter."""
    x, t = np.linspace(0, 1, 200)[:, None], np.linspace(0, 1, rng.integers(30, 101))
    width, spread = rng.uniform(0.05, 0.12), rng.uniform(0.3, 1)

    def bump(centre, size=width):
        return np.exp(-(((x - centre) / size) ** 2))

    def diffusion(mu):
        size = np.sqrt(width**2 / 2 + 0.01 * (0.2 + mu) * t)
        return bump(0.2 + 0.5 * t, size) / size

    def wider(mu):
        return bump(0.2 + 0.6 * t, width * (1 + mu))

    run = {
        "width": wider,
        "speed": lambda mu: bump(0.2 + (0.35 + 0.3 * mu) * t),
        "height": lambda mu: (1 + mu) * bump(0.2 + 0.6 * t),
        "front": lambda mu: np.tanh((x - 0.2 - (0.5 + 0.1 * mu) * t) / (width * (1 + mu) / 2)),
        "diffusion": diffusion,
        "collision": lambda mu: wider(0) + (0.3 + mu) * bump(0.8 - 0.4 * t, 1.5 * width),
        "packet": lambda mu: (
            bump(0.3 + 0.4 * t, 2 * width) * np.cos(2 * np.pi * (5 + mu) * (x - 0.7 * t))
        ),
        "noisy": lambda mu: wider(mu) + 1e-3 * rng.standard_normal((len(x), len(t))),
    }[name]
    return run, spread


def scattered(seed, points=20):
    """A design of 8 to 16 runs with two random parameters, further points in their range, and an r.

    Returns the function from two parameters in [0, 1] to their run, and those three.
    """
    rng = np.random.default_rng([seed, len(NAMES) + 1])
    x, t = np.linspace(0, 1, 200)[:, None], np.linspace(0, 1, rng.integers(30, 61))
    width, (first, second) = rng.uniform(0.05, 0.12), rng.uniform(0.3, 1, 2)

    def bump(centre, size):
        return np.exp(-(((x - centre) / size) ** 2))

    def reaction(a, b):
        def rate(_, u):
            padded = np.r_[1, u, u[-1]]
            return (0.004 + 0.008 * a) * np.diff(padded, 2) * 199**2 + (12 + 20 * b) * u**2 * (
                1 - u
            )

        start = 0.5 - 0.5 * np.tanh((x[:, 0] - 0.15) / 0.04)
        return solve_ivp(rate, (0, 1), start, "LSODA", t, rtol=1e-8, atol=1e-10, lband=1, uband=1).y

    def diffusion(a, b):
        size = np.sqrt(width**2 + 0.02 * (0.2 + a) * t)
        return bump(0.2 + (0.4 + 0.2 * b) * t, size) * width / size

    kinds = [
        lambda a, b: np.tanh((x - 0.2 - (0.4 + 0.2 * a) * t) / (width * (1 + b) / 2)),
        lambda a, b: bump(0.2 + (0.35 + 0.3 * a) * t, width * (1 + b)),
        lambda a, b: np.exp((1 + b) * np.sin(2 * np.pi * (x - (1 + 0.3 * a) * t))),
        lambda a, b: bump(0.2 + 0.6 * t, width * (1 + a)) + bump(0.8 - (0.3 + 0.2 * b) * t, 0.1),
        lambda a, b: (
            (1 + b) * bump(0.2 + (0.4 + 0.2 * a) * t, width) + rng.normal(0, 1e-3, (200, len(t)))
        ),
        reaction,
        diffusion,
    ]
    kind, design = kinds[seed % len(kinds)], rng.random((rng.integers(8, 17), 2))
    new, r = rng.random((points, 2)), int(rng.integers(6, 16))
    return lambda mu: kind(first * mu[0], second * mu[1]), design, new, r
