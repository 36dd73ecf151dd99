"""A synthetic stand-in for the paper's channel flow: 2,359,296 rows, r up to 30.

The full size needs 27 GB of disk.
"""

from dataclasses import replace

from experiment import Experiment, main

from qmdask import datasets

FULL = Experiment(
    data=datasets.synthetic_channel(),
    r=range(5, 31, 5),
    # The paper's γ belongs to its own data. On the validation split of a 64×48×8 grid about 0.1
    # is best for both leading and greedy modes, and γ scales with n².
    gamma={"leading": 1e3, "greedy": 1e3, "alternating": 1e3},
    alternating_r=[10, 20, 30],
    rounds=20,
    sweep_r=20,
    gammas=[1e-4, 1, 1e3, 1e5, 1e7],
    candidates=[10, 50, 300],
)
SMALL = replace(
    FULL,
    data=datasets.synthetic_channel(shape=(48, 24, 8), snapshots=400),
    r=[4, 8, 12],
    gamma={"leading": 1e-2, "greedy": 1e-2, "alternating": 1e-2},
    alternating_r=[4, 8],
    rounds=5,
    sweep_r=8,
    gammas=[1e-4, 1, 1e4],
    candidates=[10, 50],
)

if __name__ == "__main__":
    main(__doc__, full=FULL, small=SMALL)
