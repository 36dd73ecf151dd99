"""``qmdask ingest`` and ``generate``, which write snapshots, and ``demo``, which also fits them."""

import logging
import tempfile
from argparse import Namespace
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from qmdask import datasets
from qmdask.base.location import Location
from qmdask.base.progress import log
from qmdask.cli.arguments import open_input, pick
from qmdask.fitting import decompose, fit
from qmdask.loading import load
from qmdask.snapshots import staging

_R = 20
_METHODS: dict[str, dict[str, Any]] = {
    "POD": {"method": "pod"},
    "leading modes": {"method": "leading", "gamma": 1e-12},
    "greedy": {"method": "greedy", "gamma": 1e-12},
}


def ingest(args: Namespace) -> None:
    data = pick(open_input(args.input, args), args.steps, args.skip)
    output = Location.of(args.output, args.storage_options)
    print(staging.ingest(data, output, args.overwrite))


def generate(args: Namespace) -> None:
    datasets.generate(args.name, args.output, size=args.size, overwrite=args.overwrite)
    print(f"wrote train, validation and test to {Location.of(args.output)}")


def demo(args: Namespace) -> None:
    output, overwrite = args.output, args.overwrite
    log.setLevel(logging.WARNING)
    with tempfile.TemporaryDirectory() if output is None else nullcontext(output) as place:
        data = Path(place, "advecting-wave.zarr")
        print(f"Writing the advecting wave, 4,096 points at 2,000 times, to {data}", flush=True)
        datasets.generate("advecting-wave", data, overwrite=overwrite)
        print(f"Fitting r = {_R} to half of the snapshots, and reloading each model", flush=True)
        spectrum, errors = decompose(data / "train"), []
        for options in _METHODS.values():
            store = Path(place, f"{options['method']}.zarr")
            fit(spectrum, r=_R, store=store, overwrite=overwrite, **options)
            errors.append(load(store).relative_error(data / "test"))
    print()
    print(" " * 10 + "".join(f"{name:>15}" for name in _METHODS))
    print("test error" + "".join(f"{error:>15.2e}" for error in errors))
