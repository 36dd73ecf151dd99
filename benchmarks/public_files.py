"""Public snapshot files, which docs/accuracy.md credits. They are not part of this repository."""

import argparse
from pathlib import Path

import qmdask as qm

# Each name's path in the folder, the options that open it, and the values of r to try.
FILES = {
    "combustion": ("opinf_combustion.npy", {}, (5, 10)),
    "ezyrb_vx": ("ezyrb_vx.npy", {"time_axis": 0}, (5, 10)),
    "AIRFOIL": ("AIRFOIL.h5", {"variables": "cp/value", "time_axis": 1}, (5, 10)),
    "NLS": ("NLS.mat", {}, (5, 10)),
    "KdV_sine": ("KdV_sine.mat", {}, (5, 10)),
    "KS_chaotic": ("KS_chaotic.mat", {}, (5, 10)),
    "transonic": ("transonic/snapshots_p_airfoil.npy", {"time_axis": 0}, (5, 10)),
    "wake": ("wake/fields.npz", {"variables": "U", "time_axis": 0}, (5, 10)),
    "velocity_csv": ("velocity_csv", {"variables": ["U:0", "U:1"]}, (2,)),
}
SOLVERS = {
    "cavity": ("solvers/openfoam_cavity/case.foam", {"variables": "U"}, (2,)),
    "wavy": ("solvers/pvd/wavy.pvd", {"variables": "z"}, (2,)),
    "mug": ("solvers/mug.e", {"variables": "convected"}, (2, 5)),
    "eddy": ("solvers/nek5000/eddy_uv.nek5000", {"variables": "Velocity"}, (2,)),
    "spheres": ("solvers/warping_spheres.vtkhdf", {"variables": "SpatioTemporalHarmonics"}, (2,)),
    "diffusion": ("solvers/xdmf/diffusion.xdmf", {"variables": "uh"}, (2, 5)),
    "piv": ("solvers/insight/*.vec", {"variables": ["U m/s", "V m/s"]}, (1,)),
}


def open_public(folder, name):
    path, options, _ = (FILES | SOLVERS)[name]
    return qm.open_snapshots(folder / path, **options)


def script_arguments(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--size", choices=("quick", "full"), default="quick")
    parser.add_argument("--data", type=Path, help="a folder that holds the public files")
    return parser.parse_args()
