"""``qmdask sensors`` and ``qmdask reconstruct``."""

from argparse import Namespace
from typing import Any

import pandas as pd

from qmdask.base.arrays import Array
from qmdask.base.display import format_count, printable
from qmdask.base.location import Location
from qmdask.cli.arguments import (
    model_of,
    norm_of,
    output_options,
    training_data,
    validation_data,
)
from qmdask.cli.files import read_array, read_table, vacant_file, write_table
from qmdask.core.model import export
from qmdask.errors import InputError
from qmdask.manifold import parts_of
from qmdask.sensors.fitting import fit_sensors
from qmdask.sensors.model import Sensors
from qmdask.sensors.probes import are_probes, read_probes
from qmdask.sensors.readings import from_lines

_AS_THEY_ARE = (
    "r", "features", "holdout", "compact", "overwrite", "scratch", "storage_options"
)  # fmt: skip
_COLUMNS = "sensor", "row", "variable", "component"  # of --at, which may come in capitals


def sensors(args: Namespace) -> None:
    table = args.table and vacant_file(args.table, ".csv", args.overwrite, args.storage_options)
    found = fit_sensors(
        training_data(args),
        sensors=args.count if args.at is None else _positions(args),
        noise=args.noise and _noise(args.noise),
        allowed=_allowed(args),
        validation=validation_data(args),
        guard=not args.no_guard,
        store=args.output,
        **norm_of(args),
        **{name: getattr(args, name) for name in _AS_THEY_ARE},
    )
    print(found)
    if table:
        write_table(found.table.reset_index(), table)
    else:
        shown = found.table.rename(columns=printable)
        print(shown.to_string(formatters={"variable": printable}, float_format="{:.6g}".format))


def reconstruct(args: Namespace) -> None:
    output, model = Location.of(args.output, args.storage_options), model_of(args)
    if not isinstance(model, Sensors):
        raise InputError(f"{args.model} has no sensors. Make such a model with qmdask sensors.")
    export.check_path(output, args.overwrite)
    readings, times = _readings(args, model)
    model.write_fields(model.encode(readings), output, times=times, **output_options(args))
    print(f"wrote {format_count(readings.shape[1], 'snapshot')} to {output}")


def _readings(args: Namespace, model: Sensors) -> tuple[Array, Array | None]:
    if are_probes(source := Location.of(args.readings, args.storage_options)):
        return read_probes(source, parts_of(model).info.layout, model.rows)
    table = read_table(
        args.readings, args.storage_options, numbers=model.rows.tolist(), in_time=True
    )
    return from_lines(table, model.rows)


def _positions(args: Namespace) -> Any:
    table = read_table(args.at, args.storage_options, text=["variable"])
    if isinstance(table, pd.DataFrame):
        table = table.rename(
            columns=lambda name: name.lower() if name.lower() in _COLUMNS else name
        )
        table = table.drop(columns="sensor", errors="ignore")
        return table.astype({"row": int}) if "row" in table else table
    return table


def _allowed(args: Namespace) -> Any:
    """Names, a mask, or a mask for the variables that are named."""
    files = [flag for flag in args.allowed or () if flag.lower().endswith(".npy")]
    if len(files) != 1:
        return args.allowed
    mask = read_array(files[0], args.storage_options)
    return {name: mask for name in args.allowed if name not in files} or mask


def _noise(flags: list[str]) -> float | dict[str, float]:
    try:
        if len(flags) == 1 and "=" not in flags[0]:
            return float(flags[0])
        return {name: float(value) for name, value in (flag.split("=") for flag in flags)}
    except ValueError:
        raise InputError(
            "--noise takes one number, or is given for each variable: --noise U=0.01 --noise p=2."
        ) from None
