"""The paper's viscous Burgers' equation: 5000 points, five trajectories, r up to 40."""

from dataclasses import replace

from experiment import Experiment, main

from qmdask import datasets

FULL = Experiment(
    data=datasets.burgers(),
    r=range(5, 41, 5),
    gamma={"leading": 1e-4, "greedy": 1e-6, "alternating": 1e-4},
    alternating_r=[10, 20, 30],
    rounds=20,
    sweep_r=20,
    gammas=[1e-12, 1e-10, 1e-8, 1e-6, 1e-4, 1e-2],
    candidates=[25, 100, 400],
    pictured=["pod", "leading", "greedy"],
)
SMALL = replace(
    FULL,
    data=datasets.burgers(points=1000, snapshots=100),
    r=[5, 10, 15],
    alternating_r=[5, 10],
    rounds=5,
    sweep_r=10,
    gammas=[1e-10, 1e-6, 1e-2],
    candidates=[10, 50],
)

if __name__ == "__main__":
    main(__doc__, full=FULL, small=SMALL)
