"""Make the tutorial's runs: the wake of a square cylinder at several Reynolds numbers.

    python examples/square_cylinder.py FOLDER

FOLDER gets runs/Re70, runs/Re100 and runs/Re140 with runs/reynolds.csv, and unseen/Re115 to test
on. They are cases of OpenFOAM's icoFoam, which take under a minute in all. Where OpenFOAM is not on
the path, they are NetCDF files of a synthetic vortex street, and the script says so.
"""

import argparse
import os
import shutil
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise, product
from pathlib import Path

import numpy as np
import xarray as xr

RUNS = {"runs": (70, 100, 140), "unseen": (115,)}
DT, EVERY, SNAPSHOTS, SPIN_UP = 0.05, 6, 100, 60
# The edges of the mesh's blocks, the cells between them, and how much the cells grow.
X = (-5, -0.5, 0.5, 15), (14, 8, 42), (0.15, 1, 6)
Y = (-5, -0.5, 0.5, 5), (16, 8, 16), (0.15, 1, 6.67)

SCHEMES = """
ddtSchemes { default backward; } gradSchemes { default Gauss linear; }
divSchemes { default none; div(phi,U) Gauss linearUpwind grad(U); }
laplacianSchemes { default Gauss linear orthogonal; } interpolationSchemes { default linear; }
snGradSchemes { default orthogonal; }"""
SOLUTION = """
solvers {
    "p.*" { solver PCG; preconditioner DIC; tolerance 1e-6; relTol 0.01; }
    U { solver smoothSolver; smoother symGaussSeidel; tolerance 1e-7; relTol 0; }
}
PISO { nCorrectors 2; nNonOrthogonalCorrectors 0; }"""
# The start is askew, so that vortices begin to shed at once.
VELOCITY = """
dimensions [0 1 -1 0 0 0 0]; internalField uniform (1 0.4 0);
boundaryField {
    inlet { type fixedValue; value uniform (1 0 0); } outlet { type zeroGradient; }
    sides { type slip; } cylinder { type noSlip; } defaultFaces { type empty; }
}"""
PRESSURE = """
dimensions [0 2 -2 0 0 0 0]; internalField uniform 0;
boundaryField {
    outlet { type fixedValue; value uniform 0; } defaultFaces { type empty; }
    "inlet|sides|cylinder" { type zeroGradient; }
}"""


def make_runs(folder=".", runs=RUNS):
    """Write the runs and a table of their Reynolds numbers, and say what they are."""
    cases = {Path(folder, group, f"Re{re}"): re for group in runs for re in runs[group]}
    if existing := [case for case in cases if case.exists()]:
        raise SystemExit(f"{existing[0]} exists already. Remove it, or give another folder.")
    names = ", ".join(map(str, cases))
    if shutil.which("icoFoam"):
        _solve(cases)
        print(f"OpenFOAM's icoFoam has made {names}.")
    else:
        for case, reynolds in cases.items():
            case.mkdir(parents=True)
            _vortex_street(reynolds).to_netcdf(case / "flow.nc")
        print(f"OpenFOAM is not installed, so a synthetic flow stands in for {names}.")
    Path(folder, "runs/reynolds.csv").write_text("\n".join(["Re", *map(str, runs["runs"]), ""]))


def _solve(cases):
    """Every run starts from one state of vortex shedding at Re 100."""
    with tempfile.TemporaryDirectory() as place:
        start = Path(place)
        _write(start / "system/blockMeshDict", _blocks())
        _write(start / "system/fvSchemes", SCHEMES)
        _write(start / "system/fvSolution", SOLUTION)
        _write(start / "0/U", VELOCITY, "volVectorField")
        _write(start / "0/p", PRESSURE, "volScalarField")
        _run(start, 100, steps=round(SPIN_UP / DT), writes=1, programs=("blockMesh", "icoFoam"))
        for case in cases:
            for part in ("system", "constant"):
                shutil.copytree(start / part, case / part)
            ignored = shutil.ignore_patterns("uniform", "*_0", "phi")
            shutil.copytree(start / str(SPIN_UP), case / "0", ignore=ignored)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(_run, cases, cases.values()))


def _run(case, reynolds, steps=EVERY, writes=SNAPSHOTS - 1, programs=("icoFoam",)):
    _write(case / "constant/transportProperties", f"nu [0 2 -1 0 0 0 0] {1 / reynolds};")
    _write(
        case / "system/controlDict",
        f"application icoFoam; startFrom startTime; startTime 0; deltaT {DT}; stopAt endTime; "
        f"endTime {steps * writes * DT:g}; writeControl timeStep; writeInterval {steps}; "
        "writeFormat binary;",
    )
    environment = {"WM_PROJECT_DIR": "/usr/share/openfoam", **os.environ}
    for program in programs:
        with open(case / f"log.{program}", "w") as log:
            subprocess.run([program], cwd=case, env=environment, stdout=log, check=True)


def _write(file, text, kind="dictionary"):
    file.parent.mkdir(parents=True, exist_ok=True)
    header = f"FoamFile {{ version 2.0; format ascii; class {kind}; object {file.name}; }}"
    file.write_text(f"{header}\n{text}\n")


def _blocks():
    """Three by three blocks, without the middle one, which is the cylinder."""

    def corners(*places):
        return [i + 4 * j + 16 * side for side in (0, 1) for i, j in places]

    def patch(name, kind, edges):
        quads = (corners(*edge) for edge in edges)
        faces = " ".join(f"({a} {b} {d} {c})" for a, b, c, d in quads)
        return f"{name} {{ type {kind}; faces ({faces}); }}"

    vertices = [f"({x} {y} {z})" for z, y, x in product((-0.5, 0.5), Y[0], X[0])]
    blocks = [
        f"hex ({' '.join(map(str, corners((i, j), (i + 1, j), (i + 1, j + 1), (i, j + 1))))}) "
        f"({X[1][i]} {Y[1][j]} 1) simpleGrading ({X[2][i]} {Y[2][j]} 1)"
        for i, j in product(range(3), repeat=2)
        if (i, j) != (1, 1)
    ]
    square = (1, 1), (2, 1), (2, 2), (1, 2), (1, 1)
    patches = [
        patch("inlet", "patch", [((0, j), (0, j + 1)) for j in range(3)]),
        patch("outlet", "patch", [((3, j), (3, j + 1)) for j in range(3)]),
        patch("sides", "patch", [((i, j), (i + 1, j)) for i in range(3) for j in (0, 3)]),
        patch("cylinder", "wall", pairwise(square)),
    ]
    parts = {"vertices": vertices, "blocks": blocks, "boundary": patches}
    return "\n".join(f"{name} ( {' '.join(items)} );" for name, items in parts.items())


def _vortex_street(reynolds):
    """Two rows of synthetic vortices. As Re grows from 100, they shed faster and fade later."""
    axes = {"time": DT * EVERY * np.arange(SNAPSHOTS), "y": np.linspace(-5, 5, 41)}
    axes["x"] = np.linspace(-5, 15, 81)
    t, y, x = (xr.DataArray(line, {name: line}) for name, line in axes.items())
    viscosity = 1 / reynolds + (1 / 100 - 1 / reynolds) * np.exp(-t / 5)  # from one first state
    phase = 1.1 * x - 2 * np.pi * (0.15 - 0.4 * viscosity) * t
    strength = np.exp(-12 * x * viscosity) / (1 + np.exp(-3 * (x - 1.5)))
    rows = (
        side * np.exp(2 * (side * np.cos(phase) - 1) - (y - 0.6 * side) ** 2) for side in (1, -1)
    )
    stream = strength * sum(rows)
    velocity = xr.concat([1 + stream.differentiate("y"), -stream.differentiate("x")], "component")
    velocity += 1e-3 * np.random.default_rng(reynolds).standard_normal(velocity.shape)
    outside = (abs(x) > 0.5) | (abs(y) > 0.5)
    return velocity.where(outside).transpose("time", "y", "x", "component").to_dataset(name="U")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path)
    make_runs(parser.parse_args().folder)
