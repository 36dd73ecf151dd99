"""One function for each command."""

import io
import json
import math
from argparse import Namespace
from typing import Any

import numpy as np

from qmdask import datasets, export, snapshots
from qmdask.cli import demonstration
from qmdask.cli.arguments import (
    center_of,
    inner_product_of,
    model_of,
    open_for,
    open_input,
    pick,
    require_some,
    scratch_of,
    training_data,
    validation_data,
)
from qmdask.cli.files import read_array, vacant_file, write_table
from qmdask.cli.messages import in_flags
from qmdask.cli.prediction import predict as predict
from qmdask.cli.sensing import reconstruct as reconstruct
from qmdask.cli.sensing import sensors as sensors
from qmdask.cli.streaming import stream as stream
from qmdask.display import format_size, text_table
from qmdask.errors import InputError
from qmdask.fitting import prepare_fit, run_fit
from qmdask.job.inputs import Output, Preparation
from qmdask.loading import load_for_display
from qmdask.location import Location
from qmdask.manifold import QuadraticManifold
from qmdask.progress import timed
from qmdask.reduced.settings import make_settings
from qmdask.storage.root import kind_at
from qmdask.stream import Stream

_SIZE = ("r", "tol", "centered_tol", "max_r")
_SOLVE = ("method", "gamma", "candidates", "features", "iterations", "convergence", "holdout")
_ERRORS = ("held_out_error", "held_out_pod_error", "training_error", "validation_error")
_PREPARE = ("scale", "svd", "rank", "oversampling", "power_iterations", "seed")


def fit(args: Namespace) -> None:
    settings = make_settings(**{name: getattr(args, name) for name in (*_SIZE, *_SOLVE, "kernel")})
    options = Preparation(
        validation=validation_data(args),
        inner_product=inner_product_of(args),
        center=center_of(args),
        **{name: getattr(args, name) for name in _PREPARE},
    )
    output = Output.of(
        args.output, args.overwrite, args.scratch, args.storage_options, args.compact
    )
    job = prepare_fit(training_data(args), settings, options, output, args.storage_options)
    if args.dry_run:
        _print_plan(job.plan.summary(), job.plan.advice(args.compact), args.json)
        return
    with timed("fit"):
        model = run_fit(job, settings)
    _print_model(model, args.json)


def info(args: Namespace) -> None:
    location = Location.of(args.model, args.storage_options)
    if kind_at(location) == "stream":
        found = Stream(location)
        print(json.dumps(found._summary(), indent=2) if args.json else found)
    else:
        _print_model(load_for_display(location), args.json)


def evaluate(args: Namespace) -> None:
    output = args.output and vacant_file(args.output, ".csv", args.overwrite, args.storage_options)
    model = model_of(args)
    data = open_for(model, args.input, args)
    errors = model._errors(
        pick(data, args.steps), args.encoder, not args.unweighted, scratch_of(args)
    )
    overall, variables = errors.overall(args.centered), errors.by_variable()
    if output:
        table, numbers = errors.by_snapshot(), np.arange(data.shape[1])[args.steps or slice(None)]
        write_table(table.assign(snapshot=numbers[table["snapshot"]]), output)
    if args.json:
        known = variables.astype(object).where(variables.notna(), None)
        print(json.dumps({"relative_error": overall, "variables": known.to_dict("index")}))
        return
    rows = {
        str(name): f"{raw:.3e}, and {centered:.3e} of its fluctuations"
        for name, raw, centered in variables.itertuples()
    }
    print(text_table(f"relative error {overall:.6e}", rows))


def encode(args: Namespace) -> None:
    output = vacant_file(args.output, ".npy", args.overwrite, args.storage_options)
    model = model_of(args)
    data = pick(open_for(model, args.input, args), args.steps)
    z = model.encode(data, method=args.method, scratch=scratch_of(args))
    buffer = io.BytesIO()
    np.save(buffer, z)
    output.write(buffer.getvalue())
    print(f"wrote coordinates of shape {z.shape} to {output}")


def decode(args: Namespace) -> None:
    model = model_of(args)
    z = read_array(args.coordinates, args.storage_options)
    output, times = Location.of(args.output, args.storage_options), args.times
    if isinstance(times, str):
        times = read_array(times, args.storage_options)
    elif times is not None:
        times = times[0] + times[1] * np.arange(z.size // model.r)
    original = args.original and pick(open_for(model, args.original, args), args.steps)
    if args.steps and not original:
        z = z.reshape(len(z), -1)
        if times is not None and times.shape != z.shape[1:]:
            raise InputError(f"--times gives {times.size} times for {z.shape[1]} columns of z.")
        require_some(z.shape[1], args.steps, args.coordinates)
        z, times = z[:, args.steps], None if times is None else times[args.steps]
    model.write_fields(z, output, times=times, original=original, overwrite=args.overwrite)
    print(f"wrote {output}")


def modes(args: Namespace) -> None:
    model = model_of(args, to_decode=False)
    mean, output = model.mean[:, None], Location.of(args.output, args.storage_options)
    basis = model.basis + 0 * mean  # NaN at masked points
    versions = {"_mean": mean} | {f"_mode_{i}": basis[:, [i]] for i in range(model.r)}
    export.write(
        export.Fields(model._info.layout, lambda _: versions, None), output, args.overwrite
    )
    print(f"wrote the mean and {model.r} modes to {output}")


def report(args: Namespace) -> None:
    from qmdask.report import render_report  # needs matplotlib

    output = vacant_file(args.output, ".html", args.overwrite, args.storage_options)
    model = model_of(args, to_decode=bool(args.data))
    data = args.data and pick(open_for(model, args.data, args), args.steps)
    page = render_report(model, data, args.component)
    output.write(page)
    print(f"wrote {output}")


def ingest(args: Namespace) -> None:
    data = pick(open_input(args.input, args), args.steps)
    output = Location.of(args.output, args.storage_options)
    print(snapshots.ingest(data, output, args.overwrite))


def generate(args: Namespace) -> None:
    datasets.generate(args.name, args.output, size=args.size, overwrite=args.overwrite)
    print(f"wrote train, validation and test to {Location.of(args.output)}")


def demo(args: Namespace) -> None:
    demonstration.run(args.output, args.overwrite)


def _print_plan(plan: dict[str, Any], advice: str, as_json: bool) -> None:
    rows = {
        name.removesuffix("_bytes").replace("_", " "): (
            format_size(value) if name.endswith("_bytes") else value
        )
        for name, value in plan.items()
    }
    rows["shape"] = "{:,} × {:,}".format(*plan["shape"])
    note = {"note": in_flags(advice)} if advice else {}
    print(json.dumps(plan | note, indent=2) if as_json else text_table("Plan", rows | note))


def _print_model(model: QuadraticManifold, as_json: bool) -> None:
    if not as_json:
        print(model)
        return
    history, compaction = model.history, model._info.compaction
    last = {name: float(values[-1]) for name, values in history.items() if name in _ERRORS}
    judged = "held_out_pod_error" in last  # older stores of "refined" have the first alone
    summary = {
        **{name: last[name] if judged else None for name in _ERRORS[:2]},
        "holdout": model.settings.get("holdout"),
        **{name: last.get(name) for name in _ERRORS[2:]},
        "n": model.basis.shape[0],
        "r": model.r,
        "p": model.weights.shape[1],
        "gamma": model.gamma if math.isfinite(model.gamma) else "inf",
        "indices": None if model.indices is None else model.indices.tolist(),
        "compact": compaction
        and {
            "columns": len(compaction.factor),
            "dtype": model._rows.weights.dtype.name,
            "cost": compaction.cost,
        },
        "settings": model.settings,
        "singular_values": model.singular_values.tolist(),
    }
    print(json.dumps(summary, indent=2))
