"""``qmdask predict``."""

from argparse import Namespace
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from qmdask import rom
from qmdask.base.arrays import Array
from qmdask.base.checks import Positive, check
from qmdask.base.display import format_count, format_time, format_values, printable
from qmdask.base.location import Location
from qmdask.base.memory import require_memory
from qmdask.cli.arguments import (
    model_of,
    open_for,
    output_options,
    pick,
    picked,
    scratch_of,
)
from qmdask.cli.files import read_table
from qmdask.core.model import export
from qmdask.core.solve.runs import SAME
from qmdask.errors import InputError, warn
from qmdask.manifold import QuadraticManifold, parts_of
from qmdask.rom.base import known_snapshots
from qmdask.rom.clock import clock_of, counted
from qmdask.rom.parameters import open_study
from qmdask.rom.parametric import Interpolation
from qmdask.rom.signals import Signals
from qmdask.rom.time_step import LearntStep, settings_of
from qmdask.snapshots import Snapshots
from qmdask.storage.draft import Draft
from qmdask.storage.groups import kind_at

_IN_TIME = ["dt", "step", "holdout", "start", "start_step", "inputs", "under"]
_TO_LEARN = ["step", "holdout", "parameters", "inputs", "steps", "skip"]
_PAIRS = [
    ("at", "parameters", "a file with those of the runs or of the snapshots"),
    ("parameters", "at", "the parameters to predict at"),
    ("under", "inputs", "a file with those of the snapshots"),
    ("inputs", "under", "a file with the inputs to predict under"),
]


@dataclass(frozen=True)
class _Start:
    """The first state, as a snapshot of all those in its files."""

    snapshots: Snapshots
    number: int
    has_other_parameters: bool = False

    def time(self, spacing: float) -> float:
        """The start's time. Dates give seconds from the first; untimed steps have this spacing."""
        timeline = self.snapshots.timeline
        if timeline.times is not None:
            return float(clock_of(timeline, spacing)[self.number])
        waits = np.maximum(np.rint(np.diff(counted(timeline))), 1)
        waits[np.diff(timeline.run_numbers) != 0] = 1
        return float(waits[: self.number].sum() * spacing)

    def __str__(self) -> str:
        data, starts = self.snapshots, self.snapshots.timeline.run_starts
        name = data.name_of_run(self.number) if len(starts) > 1 else data.description
        return f"snapshot {self.number - starts[starts <= self.number][-1]} of {name}"


def predict(args: Namespace) -> None:
    output = Location.of(args.output, args.storage_options)
    export.check_path(output, args.overwrite)
    if store := args.save and Location.of(args.save, args.storage_options):
        Draft.inspect(store, "rom", overwrite=args.overwrite)
    source, model = Location.of(args.input[0], args.storage_options), model_of(args)
    saved = len(args.input) == 1 and kind_at(source) == "rom"
    _check_flags(args, saved)
    points, under = args.at and _points(args), args.under and _table(args.under, args, True)
    whole = None if saved else open_for(model, args.input, args)
    start = None if args.until is None else _start(model, whole, points, args)
    if whole and start:  # before the pass that learns the step
        _require_later(start.time(args.dt or 1), args.until, 0)
    reduced = rom.load(source, model=model) if whole is None else _made(model, whole, args)
    print(reduced)
    if store:
        reduced.save(store, overwrite=args.overwrite)

    if isinstance(reduced, Interpolation) and start is None:
        if (times := reduced.times) is not None:
            _require_one(points)
        z = reduced.predict(points).reshape(reduced.r, -1)
    elif isinstance(reduced, LearntStep) and start is not None:
        first = start.time(args.dt or (reduced.dt if saved else 1))
        times = _times(first, args.until, reduced.dt)
        print(printable(f"continuing from {start}"))
        z0 = model.encode(start.snapshots[:, [start.number]], scratch=scratch_of(args))
        if start.has_other_parameters:
            _warn_unless_shared(z0, reduced)
        z = reduced.predict(z0, times, parameters=points, inputs=under)
    else:
        raise InputError(
            f"{source} was made by {reduced.method}. One from learn needs --until, and one from "
            "interpolate --at alone. One from galerkin or lspg runs in Python."
        )
    if points is not None:
        expected = format_values(np.atleast_1d(reduced.expected_error(points)))
        print(f"expected relative error: {expected}")
    model.write_fields(z, output, times=times, **output_options(args))
    span = "" if times is None else ", from t = {} to {},".format(*map(format_time, times[[0, -1]]))
    print(f"wrote {format_count(z.shape[1], 'snapshot')}{span} to {output}")


def _check_flags(args: Namespace, saved: bool) -> None:
    unused = dict.fromkeys(_IN_TIME, "without --until") if args.until is None else {}
    if saved:
        unused |= dict.fromkeys(_TO_LEARN, "with a reduced model")
    for name, reason in unused.items():
        if getattr(args, name) is not None:
            raise InputError(f"--{name.replace('_', '-')} has no use {reason}. Leave it out.")
    check("--dt", args.dt, Positive | None)
    for given, needed, what in () if saved else _PAIRS:
        if getattr(args, given) and not getattr(args, needed):
            raise InputError(f"--{given} needs --{needed}, {what}.")
    if args.inputs and args.steps and args.steps.step not in (None, 1):
        raise InputError("--inputs act from one snapshot to the next, so --steps cannot skip any.")


def _made(model: QuadraticManifold, whole: Snapshots, args: Namespace) -> Any:
    data, columns = pick(whole, args.steps, args.skip), picked(whole, args.steps, args.skip)
    parameters = args.parameters and _parameters(whole, args)
    if args.until is None:
        return rom.interpolate(model, data, parameters, scratch=scratch_of(args))
    stride = abs((args.steps and args.steps.step) or 1)
    dt = args.dt if whole.times is not None else stride * (args.dt or 1)
    given = {name: getattr(args, name) for name in ("step", "holdout") if getattr(args, name)}
    if args.inputs:
        tables = [_table(path, args, True) for path in args.inputs]
        given["inputs"] = tables if tables[1:] else tables[0]
        if data is not whole:  # the files have lines for the snapshots that are left out too
            every = Signals.of_runs(given["inputs"], whole.timeline, args.dt or 1)
            values = every.values[:, columns]
            given["inputs"] = pd.DataFrame(values.T, columns=every.names) if every.names else values
    return rom.learn(model, data, dt, parameters=parameters, scratch=scratch_of(args), **given)


def _parameters(whole: Snapshots, args: Namespace) -> Any:
    """A row for each run, or for each snapshot that the flags pick."""
    table, columns = _table(args.parameters, args), picked(whole, args.steps, args.skip)
    return table.take(columns, axis=0) if len(table) == whole.shape[1] else table


def _table(path: str, args: Namespace, in_time: bool = False) -> Any:
    return read_table(path, args.storage_options, in_time=in_time)


def _require_one(points: Any) -> None:
    if points is not None and np.ndim(points) > 1 and len(points) > 1:
        raise InputError(f"A file holds one run, and --at gives {len(points)} points. Give one.")


def _points(args: Namespace) -> Any:
    try:
        return np.array([point.split(",") for point in args.at], float)
    except ValueError:
        if len(args.at) > 1:
            raise InputError("--at takes one file, or points such as 1,20 2,20.") from None
    return _table(args.at[0], args)


def _start(
    model: QuadraticManifold, whole: Snapshots | None, points: Any, args: Namespace
) -> _Start:
    """By default the last snapshot, or for new parameters the first of the nearest run."""
    snapshots = open_for(model, args.start, args) if args.start else whole
    if snapshots is None:
        raise InputError("A saved reduced model needs --start, the snapshots to start from.")
    numbers = picked(snapshots, *((None, None) if args.start else (args.steps, args.skip)))
    distances, k, number = np.zeros(len(numbers)), len(numbers), -1
    if whole and args.parameters:
        _require_one(points)
        if not args.start:
            distances = _distances(model, whole, points, args)
            number = int(distances.argmin())
    number = number if args.start_step is None else args.start_step
    if not -k <= number < k:
        raise InputError(f"--start-step must be from 0 to {k - 1}, not {number}.")
    return _Start(snapshots, int(numbers[number]), bool(distances[number]))


def _distances(model: QuadraticManifold, whole: Snapshots, point: Any, args: Namespace) -> Array:
    """How far the parameters of each picked snapshot lie from a point, in units of their spread."""
    data, layout = pick(whole, args.steps, args.skip), parts_of(model).info.layout
    _, given = open_study(data, _parameters(whole, args), layout)
    offsets = given.varying(given.values - given.points(point)[0])
    distances = np.linalg.norm(offsets / offsets.std(axis=1, keepdims=True), axis=0)
    return distances if len(distances) == data.shape[1] else distances[data.timeline.run_numbers]


def _warn_unless_shared(z0: Array, reduced: LearntStep) -> None:
    """Warn of a start that is taken from another run, unless every run begins with it."""
    known = known_snapshots(reduced)
    is_first = np.abs(known.z[:, :1] - z0).max() <= SAME * known.z.std(axis=1).max()
    if not (is_first and settings_of(reduced).shared_start):
        warn(
            "That snapshot is of a run with other parameters, and the runs do not all begin with "
            "it. The reported errors are of runs from their own starts, so this prediction may be "
            "further off. Give the new run's own start as --start."
        )


def _require_later(first: float, until: float, dt: float) -> None:
    if not (first < until < np.inf and first + 0.99 * dt <= until):  # typed times are rounded
        raise InputError(
            f"--until {until:g} is not a step after the start, at {first:g}. Give a later time, or "
            "an earlier --start-step."
        )


def _times(first: float, until: float, dt: float) -> Array:
    _require_later(first, until, dt)
    count = (until - first) / dt + 1.01
    require_memory(64 * count, f"A prediction of {count:.6g} steps", "Check --until and --dt.")
    return first + dt * np.arange(int(count))
