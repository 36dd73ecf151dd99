"""Seeded synthetic families of runs that differ in one parameter."""

import numpy as np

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
