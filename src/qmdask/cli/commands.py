"""One function for each command."""

import io
import json
import math
import re
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import numpy as np

from qmdask import datasets, snapshots
from qmdask.cli import demonstration
from qmdask.cli.files import read_array, vacant_file, write_fields
from qmdask.display import format_size, text_table
from qmdask.errors import InputError
from qmdask.fitting import prepare_fit, run_fit
from qmdask.job.inputs import Output, Preparation
from qmdask.location import Location
from qmdask.manifold import QuadraticManifold, load, load_for_display
from qmdask.progress import timed
from qmdask.reduced.settings import make_settings

_SOLVE = ("r", "tol", "max_r", "method", "gamma", "candidates", "features", "iterations")
_PREPARE = ("scale", "svd", "rank", "oversampling", "power_iterations", "seed")


def fit(args: Namespace) -> None:
    settings = make_settings(**{name: getattr(args, name) for name in (*_SOLVE, "convergence")})
    options = Preparation(
        validation=args.validation and _open(args.validation, args),
        inner_product=args.inner_product and read_array(args.inner_product, args.storage_options),
        center=_center(args),
        **{name: getattr(args, name) for name in _PREPARE},
    )
    output = Output.of(args.output, args.overwrite, args.scratch, args.storage_options)
    job = prepare_fit(_open(args.input, args), settings, options, output, args.storage_options)
    if args.dry_run:
        _print_plan(job.plan.summary(), args.json)
        return
    with timed("fit"):
        model = run_fit(job, settings)
    _print_model(model, args.json)


def info(args: Namespace) -> None:
    _print_model(load_for_display(Location.of(args.model, args.storage_options)), args.json)


def evaluate(args: Namespace) -> None:
    model = load(args.model, storage_options=args.storage_options)
    error = model.relative_error(
        _open_for(model, args.input, args),
        centered=args.centered,
        encoder=args.encoder,
        weighted=not args.unweighted,
        scratch=_scratch(args),
    )
    print(json.dumps({"relative_error": error}) if args.json else f"relative error {error:.6e}")


def encode(args: Namespace) -> None:
    output = vacant_file(args.output, ".npy", args.overwrite, args.storage_options)
    model = load(args.model, storage_options=args.storage_options)
    z = model.encode(_open_for(model, args.input, args), method=args.method, scratch=_scratch(args))
    buffer = io.BytesIO()
    np.save(buffer, z)
    output.write(buffer.getvalue())
    print(f"wrote coordinates of shape {z.shape} to {output}")


def decode(args: Namespace) -> None:
    model = load(args.model, storage_options=args.storage_options)
    fields = model.decode_fields(read_array(args.coordinates, args.storage_options))
    output = Location.of(args.output, args.storage_options)
    write_fields(fields, output, args.overwrite)
    print(f"wrote {format_size(fields.nbytes)} of fields to {output}")


def report(args: Namespace) -> None:
    from qmdask.report import render_report  # needs matplotlib

    output = vacant_file(args.output, ".html", args.overwrite, args.storage_options)
    if args.data:
        model = load(args.model, storage_options=args.storage_options)
        page = render_report(model, _open_for(model, args.data, args))
    else:
        page = render_report(load_for_display(Location.of(args.model, args.storage_options)))
    output.write(page)
    print(f"wrote {output}")


def ingest(args: Namespace) -> None:
    options = {"overwrite": args.overwrite, "storage_options": args.storage_options}
    print(snapshots.ingest(_open(args.input, args), args.output, **options))


def generate(args: Namespace) -> None:
    datasets.generate(args.name, args.output, size=args.size, overwrite=args.overwrite)
    print(f"wrote train, validation and test to {Location.of(args.output)}")


def demo(args: Namespace) -> None:
    demonstration.run(args.output, args.overwrite)


def _open(paths: Sequence[str], args: Namespace) -> snapshots.Snapshots:
    return snapshots.open_snapshots(
        _source(paths),
        variables=_variables(args.variable),
        time_axis=args.time_axis,
        batch_axis=args.batch_axis,
        storage_options=args.storage_options,
        allow_missing_chunks=args.allow_missing_chunks,
    )


def _open_for(model: QuadraticManifold, paths: Sequence[str], args: Namespace) -> Any:
    """Without flags, the model's own variables and time axis say how to read the files."""
    told = args.variable, args.time_axis, args.batch_axis, args.allow_missing_chunks or None
    if any(flag is not None for flag in told):
        return _open(paths, args)
    layout = model._info.layout
    return snapshots.open_like(_source(paths), layout, storage_options=args.storage_options)[0]


def _source(paths: Sequence[str]) -> str | list[str]:
    return paths[0] if len(paths) == 1 else list(paths)


def _variables(flags: list[str] | None) -> list[str] | dict[str, slice] | None:
    ranges = [re.fullmatch(r"(.+)=(\d+):(\d+)", flag) for flag in flags or ()]
    if not any(ranges):
        return flags
    named = {match[1]: slice(int(match[2]), int(match[3])) for match in ranges if match}
    if len(named) < len(ranges):
        raise InputError("Give every --variable as NAME=START:STOP, each name once, or none so.")
    return named


def _center(args: Namespace) -> Any:
    if args.center in ("mean", "none"):
        return args.center == "mean"
    return read_array(args.center, args.storage_options)


def _scratch(args: Namespace) -> Any:
    return args.scratch and Location.of(args.scratch, args.storage_options)


def _print_plan(plan: dict[str, Any], as_json: bool) -> None:
    rows = {
        name.removesuffix("_bytes").replace("_", " "): (
            format_size(value) if name.endswith("_bytes") else value
        )
        for name, value in plan.items()
    }
    rows["shape"] = "{:,} × {:,}".format(*plan["shape"])
    print(json.dumps(plan, indent=2) if as_json else text_table("Plan", rows))


def _print_model(model: QuadraticManifold, as_json: bool) -> None:
    if not as_json:
        print(model)
        return
    history = model.history
    summary = {
        "n": model.basis.shape[0],
        "r": model.r,
        "p": model.weights.shape[1],
        "gamma": model.gamma if math.isfinite(model.gamma) else "inf",
        "indices": None if model.indices is None else model.indices.tolist(),
        **{
            name: float(history[name][-1]) if name in history else None
            for name in ("training_error", "validation_error")
        },
        "settings": model.settings,
        "singular_values": model.singular_values.tolist(),
    }
    print(json.dumps(summary, indent=2))
