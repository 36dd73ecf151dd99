"""A small solver feeds a stream from its time loop, and keeps no snapshot.

It solves the viscous Burgers equation on a periodic line. Stop it at any moment and run it again:
the steps that the stream has already are recognised.
"""

import argparse

import numpy as np

import qmdask as qm

POINTS, VISCOSITY, DT = 2048, 1e-3, 5e-4
WAVENUMBERS = 2 * np.pi * np.arange(POINTS // 2 + 1)


def advanced(u):
    """One step: the midpoint rule for transport, between two exact half steps of diffusion."""

    def transport(v):
        return np.fft.irfft(-0.5j * WAVENUMBERS * np.fft.rfft(v**2))

    def diffused(v):
        return np.fft.irfft(np.exp(-VISCOSITY * WAVENUMBERS**2 * DT / 2) * np.fft.rfft(v))

    u = diffused(u)
    return diffused(u + DT * transport(u + DT / 2 * transport(u)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("state", nargs="?", default="burgers-stream.zarr")
    parser.add_argument("--steps", type=int, default=2000)
    args = parser.parse_args()

    u = 0.3 + 0.2 * np.exp(-200 * (np.arange(POINTS) / POINTS - 0.2) ** 2)
    with qm.Stream(args.state, rank=100) as stream:
        for step in range(args.steps + 1):
            if step % 10 == 0:
                stream.add(u, times=step * DT, progress=False)
            if step == args.steps // 20 * 10 + 5:
                unseen = u
            u = advanced(u)

    print(stream)
    for method in ("pod", "greedy"):
        error = qm.fit(stream, r=5, method=method).relative_error(unseen)
        print(f"{method}: error {error:.1e} on a step that the stream has not seen")


if __name__ == "__main__":
    main()
