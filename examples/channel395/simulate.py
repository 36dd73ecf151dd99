"""Run OpenFOAM's large-eddy simulation `channel395`, and keep the velocity at every time step.

It needs Debian's packages openfoam and openfoam-examples. The same command resumes a stopped run.
"""

import argparse
import gzip
import os
import re
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

TUTORIAL = Path(
    "/usr/share/doc/openfoam-examples/examples/incompressible/pimpleFoam/LES/channel395"
)
_ENVIRONMENT = {
    "WM_PROJECT_DIR": "/usr/share/openfoam",
    # The ranks share one machine, so MPI needs no network.
    "OMPI_MCA_btl": "self,vader",
    "OMPI_MCA_oob_tcp_if_include": "lo",
}
_EVERY_STEP = "{ velocity { type writeObjects; libs (utilityFunctionObjects); objects (U); } }"


@dataclass(frozen=True)
class Size:
    """A run, which the solver makes in legs of ``leg`` steps. A stop loses at most one leg.

    Attributes:
        cells: along the flow, from wall to wall, and across.
        spin_up: the steps that are not kept, a multiple of ``leg``.
        snapshots: the steps to fit and to test on. One more leg follows, for later times.
    """

    cells: tuple[int, int, int]
    dt: float
    spin_up: int
    snapshots: int
    leg: int = 100

    @property
    def steps(self) -> int:
        return self.spin_up + self.snapshots + self.leg


# The flow passes through the box in 30 s. The small size has the tutorial's own mesh and step, and
# the full one has as many values in a snapshot as the paper's channel: 2,359,296.
SIZES = {"small": Size((40, 50, 30), 0.2, 200, 400), "full": Size((96, 128, 64), 0.1, 300, 1200)}


def simulate(case: Path, size: Size, start: Path | None = None, ranks: int = 1) -> None:
    """Run or resume a case, until its time folders hold U at each step after the spin-up.

    Args:
        start: a finished case on one rank, whose last state is mapped to this one's mesh. By
            default the run begins from the tutorial's turbulent state, on the tutorial's mesh.
        ranks: the processes that a new case is decomposed for.
    """
    if not (case / "steps-done").exists():
        _set_up(case, size, start, ranks)
    parts = sorted(case.glob("processor*"))
    solver = (
        ["mpirun", "-np", str(len(parts)), "pimpleFoam", "-parallel"] if parts else ["pimpleFoam"]
    )
    while True:
        done = int((case / "steps-done").read_text("ascii"))
        for part in [case, *parts]:  # a decomposed case still has its start, which is no snapshot
            _keep_only_what_counts(part, size, done)
        if done >= size.steps:
            return
        _set(
            case / "system/controlDict",
            startTime=f"{done * size.dt:.10g}",
            endTime=f"{(done + size.leg) * size.dt:.10g}",
            functions=_EVERY_STEP if done >= size.spin_up else "{ }",
        )
        _run(case, *solver)
        _mark(case, done + size.leg)
        print(f"{case}: {done + size.leg} of {size.steps} steps", flush=True)


def _set_up(case: Path, size: Size, start: Path | None, ranks: int) -> None:
    if not TUTORIAL.is_dir():
        raise SystemExit(f"{TUTORIAL} is missing. Install openfoam and openfoam-examples.")
    if case.exists() and not (case / "setting-up").exists():
        raise SystemExit(f"{case} exists, and is no run of this script. Choose another --out.")
    shutil.rmtree(case, ignore_errors=True)
    (case / "0").mkdir(parents=True)
    (case / "setting-up").touch()
    for folder in ("constant", "system"):
        shutil.copytree(TUTORIAL / folder, case / folder)
    mesh, (nx, ny, nz) = case / "system/blockMeshDict", size.cells
    mesh.write_text(
        mesh.read_text("ascii").replace("(40 25 30)", f"({nx} {ny // 2} {nz})"), "ascii"
    )
    options = {"deltaT": size.dt, "writeInterval": size.leg, "timePrecision": 10}
    _set(case / "system/controlDict", writeFormat="binary", functions="{ }", **options)
    _run(case, "blockMesh")

    for name in ("U", "p", "nut"):
        if start:
            shutil.copy(TUTORIAL / "0.orig" / name, case / "0")
        else:
            (case / "0" / name).write_bytes(
                gzip.decompress((TUTORIAL / f"0/{name}.gz").read_bytes())
            )
    if start:
        _run(case, "mapFields", str(start.resolve()), "-consistent", "-sourceTime", "latestTime")
    if ranks > 1:
        slabs = f"{{ n (1 1 {ranks}); }}"
        _set(case / "system/decomposeParDict", numberOfSubdomains=ranks, coeffs=slabs)
        _run(case, "decomposePar")
    _mark(case, 0)
    (case / "setting-up").unlink()


def _keep_only_what_counts(home: Path, size: Size, done: int) -> None:
    """Remove the spin-up and an unfinished leg. Of all states but the last, keep only U."""
    for folder in home.iterdir():
        if not re.fullmatch(r"[\d.]+", folder.name):
            continue
        step = round(float(folder.name) / size.dt)
        if step > done or (step < done and step <= size.spin_up):
            shutil.rmtree(folder)
        elif step < done:
            for other in {*folder.iterdir()} - {folder / "U"}:
                shutil.rmtree(other) if other.is_dir() else other.unlink()


def _mark(case: Path, steps: int) -> None:
    """Record the steps that are done, once their files are on the disk."""
    (case / "steps-done.new").write_text(str(steps), "ascii")
    os.sync()
    (case / "steps-done.new").replace(case / "steps-done")


def _set(dictionary: Path, **entries: object) -> None:
    case = dictionary.parents[1]
    for key, value in entries.items():
        _run(case, "foamDictionary", str(dictionary.resolve()), "-entry", key, "-set", str(value))


def _run(case: Path, *command: str) -> None:
    with (case / "log").open("a") as log:
        status = subprocess.call(
            command, cwd=case, env=_ENVIRONMENT | os.environ, stdout=log, stderr=log
        )
    if status:
        raise SystemExit(f"{' '.join(command)} failed. The end of {case / 'log'} says why.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", choices=SIZES, default="small", help="full needs 25 GB of disk")
    parser.add_argument(
        "--out", type=Path, default=Path("channel395"), help="gets small/ and full/"
    )
    parser.add_argument("--ranks", type=int, default=2, help="MPI processes for the full size")
    arguments = parser.parse_args()
    simulate(arguments.out / "small", SIZES["small"])
    if arguments.size == "full":
        simulate(arguments.out / "full", SIZES["full"], arguments.out / "small", arguments.ranks)


if __name__ == "__main__":
    main()
