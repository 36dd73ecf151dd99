"""A user's readings: which sensor and time each is of, and whether they are plausible."""

import re
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from qmdask.base.arrays import Array, evenly
from qmdask.core.model.evaluation import warn_if_outside
from qmdask.core.model.info import ModelInfo
from qmdask.errors import InputError, warn
from qmdask.sensors.encoder import SensorEncoder
from qmdask.snapshots.formats.vocabulary import is_clock, is_time

_ODD = 5.0  # times the largest fluctuation that a sensor of the same variable has read
_OF_THE_SPREAD, _OF_THE_GAP = 0.5, 1.5  # a snapshot beyond both is unlike the examples
_SHARE = 0.2  # of the snapshots, which the warning asks for
_MOST_COMPARED = 1000  # snapshots, which is plenty to tell a share


def warn_of_odd_readings(
    info: ModelInfo, encoder: SensorEncoder, readings: Array, z: Array
) -> None:
    """Warn of a reading far beyond all that its variable has given, or else of novel snapshots."""
    variables = info.layout.variable_numbers(encoder.rows)
    own = np.abs(encoder.examples).reshape(-1, len(readings), encoder.examples.shape[1])
    own = own.max(axis=(0, 2))
    reach = np.where(variables == variables[:, None], own, 0).max(axis=1)
    allowed = _ODD * reach + 1e-6 * np.abs(encoder.mean)
    odd = np.abs(readings - encoder.mean[:, None]) > allowed[:, None]
    if not odd.any():
        return warn_if_outside(info, z, also=_unlike(encoder, readings, reach))
    column, sensor = np.argwhere(odd.T)[0]
    warn(
        f"The sensors {np.flatnonzero(odd.any(axis=1)).tolist()} read far outside the training "
        f"data in {odd.any(axis=0).sum():,} of {z.shape[1]:,} snapshots. In snapshot {column}, "
        f"sensor {sensor} reads {readings[sensor, column]:.6g}, where training had "
        f"{encoder.mean[sensor]:.6g} ± {own[sensor]:.2g}. Check the units, any offset and the "
        "order of the sensors, and give NaN for one that has failed."
    )


def _unlike(encoder: SensorEncoder, readings: Array, reach: Array) -> str:
    """A sentence if the readings do not go together, as when sensors are swapped, and else none.

    Their distance from the nearest example is set against the examples' spread, and against a
    wide gap between neighbours. The widest may be that of one outlier, such as a start at rest.
    """
    readings = readings[:, evenly(readings.shape[1], _MOST_COMPARED)[0]]
    parts = len(encoder.examples) // len(readings)
    used = np.tile((reach > 0) & ~np.isnan(readings).any(axis=1), parts)
    units = np.tile(reach, parts)[used]
    examples, given = (one[used].T / units for one in (encoder.examples, encoder.centred(readings)))
    distances = cdist(examples, given).min(axis=0)
    far = distances > _OF_THE_SPREAD * np.sqrt(examples.var(axis=0).sum())
    if far.mean() > _SHARE:
        gaps = np.sort(cdist(examples, examples))[:, 1]
        far &= distances > _OF_THE_GAP * np.quantile(gaps, 0.9)
    if far.mean() <= _SHARE:
        return ""
    return f"In {far.mean():.0%} of the snapshots, the readings are unlike any in training."


def from_lines(table: Any, rows: Array) -> tuple[Array, Array | None]:
    """(m, k) readings and their times, from a line for each time."""
    times = None
    if isinstance(table, pd.DataFrame):
        if (clock := _clock(table)) is not None:
            times, table = table[clock].to_numpy(), table.drop(columns=clock)
            if (gaps := pd.isna(times)).any():
                raise InputError(
                    f"The column {clock!r} has no value for reading {gaps.argmax()}, counted from "
                    "0. Fill it in, or remove that line."
                )
        if table.shape[1] == len(rows):
            table = table.iloc[:, _order([str(name) for name in table], rows)]
        table = table.infer_objects().to_numpy(na_value=np.nan)
    readings = np.atleast_2d(table)
    if readings.ndim != 2 or readings.shape[1] != len(rows) or not len(readings):
        raise InputError(
            f"The readings have shape {readings.shape}, and there are {len(rows)} sensors. Give a "
            "line for each time, with a column for each sensor, and perhaps one named time."
        )
    return readings.T, times


def from_pandas(table: pd.DataFrame | pd.Series, rows: Array) -> Array:
    """(m, k) or (m,) readings, from a table that has the sensors along either axis."""
    if isinstance(table, pd.Series):
        return from_lines(table.to_frame().T, rows)[0][:, 0]
    across = table.shape[1] - (_clock(table) is not None) == len(rows)
    if across and len(table) == len(rows) and _clock(table) is None:
        across, down = (_names_sensors(labels) for labels in (table.columns, table.index))
        if across == down:
            raise InputError(
                "The table is square, and its labels do not tell the sensors from the times. Add "
                "a column named time, or pass an array with a row for each sensor."
            )
    return from_lines(table.T if len(table) == len(rows) and not across else table, rows)[0]


def _clock(table: pd.DataFrame) -> Any:
    return next((name for name in table if is_time(name) or is_clock(name)), None)


def _names_sensors(labels: pd.Index) -> bool:
    return all(isinstance(one, str) and not re.match(r"t\W?\d|[-\d]+[-.:]", one) for one in labels)


def _order(names: list[str], rows: Array) -> list[int]:
    """The columns' order: by their numbers if the names differ in just one, else as it is."""
    parts = [re.split(r"(\d+)", name) for name in names]
    if any(one[::2] != parts[0][::2] for one in parts):
        return list(range(len(names)))
    columns = [[int(one[i]) for one in parts] for i in range(1, len(parts[0]), 2)]
    if len(varying := [column for column in columns if len(set(column)) > 1]) != 1:
        return list(range(len(names)))
    [numbers] = varying
    counted = sorted(numbers) in (list(range(first, first + len(names))) for first in (0, 1))
    if not counted and sorted(numbers) == sorted(rows):
        return [numbers.index(row) for row in rows]
    if not counted and numbers != sorted(numbers):
        raise InputError(
            f"The columns {names} are out of order, and not numbered from 0 or 1. Put them in the "
            "order of the sensors."
        )
    return np.argsort(numbers).tolist()
