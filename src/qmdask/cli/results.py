"""The commands that write what a model gives: errors, coordinates, fields, files and a report."""

import io
import json
from argparse import Namespace

import dask.array as da
import numpy as np

from qmdask.base.display import text_table
from qmdask.base.location import Location
from qmdask.cli.arguments import (
    model_of,
    open_for,
    output_options,
    pick,
    picked,
    require_some,
    scratch_of,
)
from qmdask.cli.files import read_array, vacant_file, write_table
from qmdask.core.model.export import Fields, write
from qmdask.errors import InputError
from qmdask.manifold import errors_on, parts_of
from qmdask.storage.outputs import write_output


def evaluate(args: Namespace) -> None:
    output = args.output and vacant_file(args.output, ".csv", args.overwrite, args.storage_options)
    model = model_of(args)
    data = open_for(model, args.input, args)
    z = args.z and read_array(args.z, args.storage_options)
    if args.z and z.shape[:1] == data.shape[:1] != (model.r,):
        raise InputError(f"{args.z} holds fields. Turn them into coordinates with qmdask encode.")
    chosen = pick(data, args.steps, args.skip)
    errors = errors_on(model, chosen, z, args.encoder, not args.unweighted, scratch_of(args))
    overall, variables = errors.overall(args.centered), errors.by_variable()
    if output:
        table, numbers = errors.by_snapshot(), picked(data, args.steps, args.skip)
        table["snapshot"] = numbers[table["snapshot"]]
        if (runs := data.timeline.run_numbers).any():
            table["run"] = runs[table["snapshot"]]
        write_table(table, output)
    if args.json:
        known = variables.astype(object).where(variables.notna(), None)
        print(json.dumps({"relative_error": overall, "variables": known.to_dict("index")}))
        return
    text = "{:.3e}, and {:.3e} of its fluctuations"
    rows = {str(name): text.format(*both) for name, *both in variables.itertuples()}
    print(text_table(f"relative error {overall:.6e}", rows))


def encode(args: Namespace) -> None:
    output = vacant_file(args.output, ".npy", args.overwrite, args.storage_options)
    model = model_of(args)
    data = pick(open_for(model, args.input, args), args.steps, args.skip)
    z = model.encode(data, method=args.method, scratch=scratch_of(args))
    buffer = io.BytesIO()
    np.save(buffer, z)
    write_output(output, buffer.getvalue())
    print(f"wrote coordinates of shape {z.shape} to {output}")


def decode(args: Namespace) -> None:
    model = model_of(args)
    z = read_array(args.coordinates, args.storage_options)
    output, times = Location.of(args.output, args.storage_options), args.times
    if isinstance(times, str):
        times = read_array(times, args.storage_options)
    elif times is not None:
        times = times[0] + times[1] * np.arange(z.size // model.r)
    original = args.original and pick(open_for(model, args.original, args), args.steps, args.skip)
    if args.skip and not original:
        raise InputError("--skip picks from the runs of --original. Give that, or use --steps.")
    if args.steps and not original:
        z = z.reshape(len(z), -1)
        if times is not None and times.shape != z.shape[1:]:
            raise InputError(f"--times gives {times.size} times for {z.shape[1]} columns of z.")
        require_some(z.shape[1], args.steps, args.coordinates)
        z, times = z[:, args.steps], None if times is None else times[args.steps]
    model.write_fields(z, output, times=times, original=original, **output_options(args))
    print(f"wrote {output}")


def modes(args: Namespace) -> None:
    model = model_of(args, to_decode=False)
    mean, output = model.mean[:, None], Location.of(args.output, args.storage_options)
    basis = da.where(da.isnan(mean), np.nan, model.basis)
    versions = {"_mean": mean} | {f"_mode_{i}": basis[:, [i]] for i in range(model.r)}
    fields = Fields(parts_of(model).info.layout, lambda _: versions, None, scratch=scratch_of(args))
    write(fields, output, args.overwrite)
    print(f"wrote the mean and {model.r} modes to {output}")


def export(args: Namespace) -> None:
    output = Location.of(args.output, args.storage_options)
    model_of(args, to_decode=False).export(output, overwrite=args.overwrite)
    print(f"wrote {output}")


def report(args: Namespace) -> None:
    from qmdask.report import render_report  # needs matplotlib

    output = vacant_file(args.output, ".html", args.overwrite, args.storage_options)
    model = model_of(args, to_decode=bool(args.data))
    data = args.data and pick(open_for(model, args.data, args), args.steps, args.skip)
    page = render_report(model, data, args.component, scratch_of(args))
    write_output(output, page)
    print(f"wrote {output}")
