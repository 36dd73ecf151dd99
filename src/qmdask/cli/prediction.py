"""``qmdask predict``."""

from argparse import Namespace
from typing import Any

import numpy as np

from qmdask import export, rom
from qmdask.arrays import Array
from qmdask.cli.arguments import model_of, open_for, pick, scratch_of
from qmdask.cli.files import read_table
from qmdask.errors import InputError
from qmdask.location import Location
from qmdask.manifold import QuadraticManifold
from qmdask.memory import require_memory
from qmdask.rom.parametric import Interpolation
from qmdask.rom.time_step import LearntStep
from qmdask.snapshots import Snapshots
from qmdask.storage.draft import Draft
from qmdask.storage.root import kind_at

_LEARNING = ("dt", "step", "holdout")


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
    data = whole and pick(whole, args.steps)
    start = None if args.at else _start(model, data, args)
    reduced = rom.load(source, model=model) if data is None else _made(model, data, args)
    print(reduced)
    if store:
        reduced.save(store, overwrite=args.overwrite)

    times = None
    if isinstance(reduced, Interpolation) and start is None:
        z = reduced.predict(points).reshape(reduced.r, -1)
    elif isinstance(reduced, LearntStep) and start is not None:
        picked = (
            range(whole.shape[1])[args.steps]
            if whole and args.steps and not args.start
            else range(1)
        )
        times = _times(*start, picked.start / abs(picked.step), reduced.dt, args.until)
        z = reduced.predict(model.encode(start[0][:, [start[1]]]), times)
    else:
        raise InputError(
            f"{source} was made by {reduced.method}. --until needs one from learn, and --at one "
            "from interpolate. One from galerkin runs in Python."
        )
    model.write_fields(z, output, times=times, overwrite=args.overwrite)
    span = "" if times is None else f", from t = {times[0]:g} to {times[-1]:g},"
    print(f"wrote {z.shape[1]:,} snapshot{'s' * (z.shape[1] > 1)}{span} to {output}")


def _check_flags(args: Namespace, saved: bool) -> None:
    unused = [*_LEARNING, "start", "start_step"] if args.at else ["parameters"]
    for name in unused + [*_LEARNING, "parameters", "steps"] * saved:
        if getattr(args, name) is not None:
            beside = f"--{'at' if args.at else 'until'}" if name in unused else "a reduced model"
            raise InputError(f"--{name.replace('_', '-')} has no use with {beside}. Leave it out.")
    if args.at and not (saved or args.parameters):
        raise InputError("--at needs --parameters, a file with those of the snapshots.")


def _made(model: QuadraticManifold, data: Snapshots, args: Namespace) -> Any:
    if not args.at:
        given = {name: getattr(args, name) for name in _LEARNING if getattr(args, name) is not None}
        return rom.learn(model, data, scratch=scratch_of(args), **given)
    parameters = read_table(args.parameters, args.storage_options)
    if args.steps and (len(parameters) != data.shape[1] or (args.steps.step or 1) < 0):
        parameters = parameters[args.steps]
    return rom.interpolate(model, data, parameters, scratch=scratch_of(args))


def _points(args: Namespace) -> Any:
    try:
        return np.array([point.split(",") for point in args.at], float)
    except ValueError:
        if len(args.at) > 1:
            raise InputError("--at takes one file, or points such as 1,20 2,20.") from None
    return read_table(args.at[0], args.storage_options)


def _start(
    model: QuadraticManifold, data: Snapshots | None, args: Namespace
) -> tuple[Snapshots, int]:
    """The snapshots that hold the first state, and its number among them."""
    data = open_for(model, args.start, args) if args.start else data
    if data is None:
        raise InputError("A saved reduced model needs --start, the snapshots to start from.")
    k, number = data.shape[1], -1 if args.start_step is None else args.start_step
    if not -k <= number < k:
        raise InputError(f"--start-step must be from 0 to {k - 1}, not {number}.")
    return data, number % k


def _times(data: Snapshots, number: int, skipped: float, dt: float, until: float) -> Array:
    """Dates count in seconds from the first. Without times, the steps ``skipped`` count too."""
    if (clock := data.timeline.numeric_times) is None:
        clock = data.timeline.elapsed()
    first = (skipped + number) * dt if clock is None else float(clock[number])
    if not first + 0.99 * dt <= until < np.inf:
        raise InputError(
            f"--until {until:g} is not a step of {dt:g} after the start, at {first:g}. Give a "
            "later time, or an earlier --start-step."
        )
    count = int((until - first) / dt + 1.01)
    require_memory(64 * count, f"A prediction of {count:,} steps", "Check --until.")
    return first + dt * np.arange(count)
