"""The paper's acoustic pulse: 1,080,000 rows, r up to 20. The full size needs 13 GB of disk."""

from dataclasses import replace

from experiment import Experiment, main

from qmdask import datasets

FULL = Experiment(
    data=datasets.acoustic_pulse(),
    r=range(2, 21, 2),
    gamma={"leading": 1e-16, "greedy": 1e-16, "alternating": 1e-16},
    alternating_r=[6, 10, 16, 20],
    rounds=100,
    sweep_r=20,
    gammas=[1e-16, 1e-12, 1e-8, 1e-4, 1e-2],
    candidates=[10, 50, 200],
)
SMALL = replace(
    FULL,
    data=datasets.acoustic_pulse(grid=48, snapshots=400),
    r=[4, 8, 12],
    alternating_r=[4, 8],
    rounds=5,
    sweep_r=8,
    gammas=[1e-16, 1e-8, 1e-2],
    candidates=[10, 50],
)

if __name__ == "__main__":
    main(__doc__, full=FULL, small=SMALL)
