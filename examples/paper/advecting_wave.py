"""The paper's advecting wave: 4096 points, 2000 snapshots, r up to 20."""

from dataclasses import replace

from experiment import Experiment, main

from qmdask import datasets

FULL = Experiment(
    data=datasets.advecting_wave(),
    r=range(1, 21),
    gamma={"leading": 1e-16, "greedy": 1e-16, "alternating": 1e-8},
    alternating_r=[5, 10, 15, 20],
    rounds=None,
    sweep_r=20,
    gammas=[1e-16, 1e-14, 1e-12, 1e-10, 1e-8, 1e-6, 1e-4, 1e-2],
    candidates=[10, 25, 50, 100, 200],
    pictured=["pod", "leading", "greedy"],
)
SMALL = replace(
    FULL,
    data=datasets.advecting_wave(points=512, snapshots=600),
    r=[5, 10, 15],
    alternating_r=[5, 10],
    rounds=5,
    sweep_r=10,
    gammas=[1e-16, 1e-8, 1e-2],
    candidates=[10, 50],
)

if __name__ == "__main__":
    main(__doc__, full=FULL, small=SMALL)
