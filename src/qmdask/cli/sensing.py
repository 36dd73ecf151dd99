"""``qmdask sensors`` and ``qmdask reconstruct``."""

import re
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from qmdask import export
from qmdask.cli.arguments import inner_product_of, model_of, training_data, validation_data
from qmdask.cli.files import read_array, read_table, vacant_file, write_table
from qmdask.errors import InputError
from qmdask.location import Location
from qmdask.sensor_fitting import fit_sensors
from qmdask.sensors import Sensors
from qmdask.snapshots.formats.vocabulary import is_clock, is_time
from qmdask.text import printable

_AS_THEY_ARE = ("r", "holdout", "scale", "compact", "overwrite", "scratch", "storage_options")


def sensors(args: Namespace) -> None:
    table = args.table and vacant_file(args.table, ".csv", args.overwrite, args.storage_options)
    found = fit_sensors(
        training_data(args),
        sensors=args.count if args.at is None else _positions(args),
        noise=_noise(args.noise or ["0"]),
        allowed=_allowed(args),
        validation=validation_data(args),
        inner_product=inner_product_of(args),
        store=args.output,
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
    readings, times = _readings(read_table(args.readings, args.storage_options), len(model.rows))
    model.write_fields(model.encode(readings), output, times=times, overwrite=args.overwrite)
    print(f"wrote {readings.shape[1]:,} snapshot{'s' * (readings.shape[1] > 1)} to {output}")


def _readings(table: Any, m: int) -> tuple[Any, Any]:
    """(m, k) readings and their times, from a line for each time."""
    times = None
    if isinstance(table, pd.DataFrame):
        if clock := next((name for name in table if is_time(name) or is_clock(name)), None):
            times = table.pop(clock).to_numpy()
        table = table.iloc[:, _order(list(table))]
    readings = np.atleast_2d(table)
    if readings.ndim != 2 or readings.shape[1] != m or not len(readings):
        raise InputError(
            f"The readings have shape {readings.shape}, and there are {m} sensors. Give a line for "
            "each time, with a column for each sensor, and perhaps one named time."
        )
    return readings.T, times


def _order(names: list[str]) -> list[int]:
    """That of their numbers if the names differ in a number alone, and else as they stand."""
    parts = [re.split(r"(\d+)", name, maxsplit=1) for name in names]
    if any(len(one) < 3 or one[::2] != parts[0][::2] for one in parts):
        return list(range(len(names)))
    numbers = [int(one[1]) for one in parts]
    counted = (list(range(first, first + len(names))) for first in (0, 1))
    if numbers != sorted(numbers) and sorted(numbers) not in counted:
        raise InputError(
            f"The columns {names} are out of order, and not numbered from 0 or 1. Put them in the "
            "order of the sensors."
        )
    return np.argsort(numbers).tolist()


def _positions(args: Namespace) -> Any:
    table = read_table(args.at, args.storage_options, text=["variable"])
    if isinstance(table, pd.DataFrame):
        table = table.drop(columns="sensor", errors="ignore")
        return table.astype({"row": int}) if "row" in table else table
    return table


def _allowed(args: Namespace) -> Any:
    if args.allowed and len(args.allowed) == 1 and args.allowed[0].lower().endswith(".npy"):
        return read_array(args.allowed[0], args.storage_options)
    return args.allowed


def _noise(flags: list[str]) -> float | dict[str, float]:
    try:
        if len(flags) == 1 and "=" not in flags[0]:
            return float(flags[0])
        return {name: float(value) for name, value in (flag.rsplit("=", 1) for flag in flags)}
    except ValueError:
        raise InputError("--noise takes one number, or NAME=NUMBER for each variable.") from None
