"""Run the benchmarks, one after another, and print their tables in Markdown."""

import argparse
import subprocess
import sys
import tempfile
from importlib import import_module
from pathlib import Path

from benchmarks.harness import Bench, hardware

SUITES = (
    "channel",
    "pulse",
    "turbulence",
    "mpi_peers",
    "decomposition",
    "shapes",
    "shortcuts",
    "cores",
    "many_snapshots",
    "time_chunked",
    "mesh_series",
    "guard",
    "refined",
    "full_quadratic",
    "worth",
    "kernel_speed",
    "galerkin",
    "streaming",
    "sensors",
    "scaling",
    "width",
    "latency",
)
ON_PUBLIC_FILES = ("defaults", "kernel", "prediction", "studies")
SCRIPTS = ("selection", "accuracy", "lspg", *ON_PUBLIC_FILES)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"some of {', '.join(SUITES + SCRIPTS)}")
    parser.add_argument("--size", choices=("quick", "full"), default="quick")
    parser.add_argument("--scratch", help="where the data goes for a while: 40 GB at full size")
    parser.add_argument("--out", type=Path, default=Path("build/benchmarks"), help="for the plots")
    parser.add_argument("--data", type=Path, help="the public files that public_files.py names")
    parser.add_argument("--channel", type=Path, help="a finished case of examples/channel395")
    args = parser.parse_args()
    if unknown := set(args.suites) - {*SUITES, *SCRIPTS}:
        parser.error(f"no such benchmark: {', '.join(sorted(unknown))}")
    args.out.mkdir(parents=True, exist_ok=True)

    print(f"{args.size} size, on {hardware()}", flush=True)
    for name in args.suites or SUITES + SCRIPTS:
        print(f"\n## {name}\n", flush=True)
        if name in SCRIPTS:
            script = Path(__file__).with_name(f"{name}.py")
            more = ["--data", args.data] if args.data and name in ON_PUBLIC_FILES else []
            subprocess.run([sys.executable, script, "--size", args.size, *more], check=True)
            continue
        with tempfile.TemporaryDirectory(prefix="qmdask-bench-", dir=args.scratch) as folder:
            bench = Bench(Path(folder), args.size == "full", args.out, args.data, args.channel)
            import_module(f"benchmarks.{name}").run(bench)


if __name__ == "__main__":
    main()
