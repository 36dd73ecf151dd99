"""``qmdask predict``."""

from argparse import Namespace
from dataclasses import dataclass
from typing import Any

import numpy as np

from qmdask import rom
from qmdask.base.arrays import Array
from qmdask.base.checks import Positive, check
from qmdask.base.display import format_count
from qmdask.base.location import Location
from qmdask.base.memory import require_memory
from qmdask.cli.arguments import model_of, open_for, output_options, pick, require_some, scratch_of
from qmdask.cli.files import read_table
from qmdask.core.model import export
from qmdask.errors import InputError
from qmdask.manifold import QuadraticManifold
from qmdask.rom.parametric import Interpolation
from qmdask.rom.time_step import LearntStep
from qmdask.snapshots import Snapshots
from qmdask.storage.draft import Draft
from qmdask.storage.groups import kind_at


@dataclass(frozen=True)
class _Start:
    """The first state, as a snapshot of all those in its files."""

    snapshots: Snapshots
    number: int

    def time(self, spacing: float) -> float:
        """The start's time. Dates give seconds from the first; untimed steps have this spacing."""
        if (clock := self.snapshots.timeline.numeric_times) is None:
            clock = self.snapshots.timeline.elapsed()
        return self.number * spacing if clock is None else float(clock[self.number])


def predict(args: Namespace) -> None:
    output = Location.of(args.output, args.storage_options)
    export.check_path(output, args.overwrite)
    if store := args.save and Location.of(args.save, args.storage_options):
        Draft.inspect(store, "rom", overwrite=args.overwrite)
    source, model = Location.of(args.input[0], args.storage_options), model_of(args)
    saved = len(args.input) == 1 and kind_at(source) == "rom"
    _check_flags(args, saved)
    points = args.at and _points(args)
    whole = None if saved else open_for(model, args.input, args)
    start = None if args.at else _start(model, whole, args)
    if whole and start:  # before the pass that learns the step
        _require_later(start.time(args.dt or 1), args.until, 0)
    reduced = rom.load(source, model=model) if whole is None else _made(model, whole, args)
    print(reduced)
    if store:
        reduced.save(store, overwrite=args.overwrite)

    times = None
    if isinstance(reduced, Interpolation) and start is None:
        z = reduced.predict(points).reshape(reduced.r, -1)
    elif isinstance(reduced, LearntStep) and start is not None:
        first = start.time(args.dt or (reduced.dt if saved else 1))
        times = _times(first, args.until, reduced.dt)
        z0 = model.encode(start.snapshots[:, [start.number]], scratch=scratch_of(args))
        z = reduced.predict(z0, times)
    else:
        raise InputError(
            f"{source} was made by {reduced.method}. --until needs one from learn, and --at one "
            "from interpolate. One from galerkin runs in Python."
        )
    model.write_fields(z, output, times=times, **output_options(args))
    span = "" if times is None else f", from t = {times[0]:g} to {times[-1]:g},"
    print(f"wrote {format_count(z.shape[1], 'snapshot')}{span} to {output}")


def _check_flags(args: Namespace, saved: bool) -> None:
    unused = ["dt", "step", "holdout", "start", "start_step"] if args.at else ["parameters"]
    for name in unused + ["step", "holdout", "parameters", "steps"] * saved:
        if getattr(args, name) is not None:
            beside = f"--{'at' if args.at else 'until'}" if name in unused else "a reduced model"
            raise InputError(f"--{name.replace('_', '-')} has no use with {beside}. Leave it out.")
    check("--dt", args.dt, Positive | None)
    if args.at and not (saved or args.parameters):
        raise InputError("--at needs --parameters, a file with those of the snapshots.")


def _made(model: QuadraticManifold, whole: Snapshots, args: Namespace) -> Any:
    data, stride = pick(whole, args.steps), (args.steps and args.steps.step) or 1
    if not args.at:
        dt = args.dt if whole.times is not None else abs(stride) * (args.dt or 1)
        given = {name: getattr(args, name) for name in ("step", "holdout") if getattr(args, name)}
        return rom.learn(model, data, dt, scratch=scratch_of(args), **given)
    parameters = read_table(args.parameters, args.storage_options)
    if args.steps and len(parameters) == whole.shape[1]:
        parameters = parameters[args.steps]
    return rom.interpolate(model, data, parameters, scratch=scratch_of(args))


def _points(args: Namespace) -> Any:
    try:
        return np.array([point.split(",") for point in args.at], float)
    except ValueError:
        if len(args.at) > 1:
            raise InputError("--at takes one file, or points such as 1,20 2,20.") from None
    return read_table(args.at[0], args.storage_options)


def _start(model: QuadraticManifold, whole: Snapshots | None, args: Namespace) -> _Start:
    snapshots = open_for(model, args.start, args) if args.start else whole
    if snapshots is None:
        raise InputError("A saved reduced model needs --start, the snapshots to start from.")
    numbers = range(snapshots.shape[1])
    if args.steps and not args.start:
        require_some(len(numbers), args.steps, snapshots.description)
        numbers = numbers[args.steps]
    k, number = len(numbers), -1 if args.start_step is None else args.start_step
    if not -k <= number < k:
        raise InputError(f"--start-step must be from 0 to {k - 1}, not {number}.")
    return _Start(snapshots, numbers[number])


def _require_later(first: float, until: float, dt: float) -> None:
    if not (first < until < np.inf and first + 0.99 * dt <= until):  # typed times are rounded
        raise InputError(
            f"--until {until:g} is not a step after the start, at {first:g}. Give a later time, or "
            "an earlier --start-step."
        )


def _times(first: float, until: float, dt: float) -> Array:
    _require_later(first, until, dt)
    count = int((until - first) / dt + 1.01)
    require_memory(64 * count, f"A prediction of {count:,} steps", "Check --until.")
    return first + dt * np.arange(count)
