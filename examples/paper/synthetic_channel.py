"""A synthetic stand-in for the paper's channel flow: 2,359,296 rows, r up to 30.

The full size needs 27 GB of disk.
"""

from dataclasses import replace

from experiment import Experiment, main

from qmdask import datasets

FULL = Experiment(
    data=datasets.synthetic_channel(),
    r=range(5, 31, 5),
    gamma={"leading": 1e-4, "greedy": 1e-4, "alternating": 1e-4},
    alternating_r=[10, 20, 30],
    rounds=20,
    sweep_r=20,
    gammas=[1e-4, 1e-2, 1, 1e2, 1e4, 1e6],
    candidates=[10, 50, 300],
)
SMALL = replace(
    FULL,
    data=datasets.synthetic_channel(shape=(48, 24, 8), snapshots=400),
    r=[4, 8, 12],
    alternating_r=[4, 8],
    rounds=5,
    sweep_r=8,
    gammas=[1e-4, 1, 1e4],
    candidates=[10, 50],
)

if __name__ == "__main__":
    main(__doc__, full=FULL, small=SMALL)
