"""From the flags that several commands share to models, snapshots and options."""

import re
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qmdask import snapshots
from qmdask.base.arrays import Array
from qmdask.base.checks import Natural, check
from qmdask.base.display import format_count
from qmdask.base.location import Location
from qmdask.cli.files import read_array
from qmdask.errors import InputError
from qmdask.loading import as_public, read_any
from qmdask.manifold import QuadraticManifold, parts_of
from qmdask.snapshots.formats.detection import mesh_from
from qmdask.snapshots.labels.geometry import with_mesh
from qmdask.storage.groups import kind_at
from qmdask.wiring import with_features

_READ = ("time_axis", "batch_axis", "header_rows", "label_columns", "gaps")
_READ_FLAGS = ("keep_order", "allow_missing_chunks")


def model_of(args: Namespace, to_decode: bool = True) -> QuadraticManifold:
    """The model, with its rows on the mesh that --mesh gives."""
    location = Location.of(args.model, args.storage_options)
    parts = read_any(location, guard=False if getattr(args, "no_guard", False) else None)
    if to_decode:
        parts = with_features(parts, None, location)
    if args.mesh:
        layout = with_mesh(parts.info.layout, mesh_from(args.mesh, args.storage_options))
        parts = replace(parts, info=replace(parts.info, layout=layout))
    return as_public(parts)


def open_input(paths: Sequence[str], args: Namespace) -> snapshots.Snapshots:
    return snapshots.open_snapshots(source_of(paths), **opening_of(args))


def training_data(args: Namespace) -> Any:
    """The input's snapshots, or the place of the stream that it is."""
    first = Location.of(args.input[0], args.storage_options)
    if len(args.input) > 1 or kind_at(first) != "stream":
        return pick(open_input(args.input, args), args.steps, args.skip)
    reads = args.mesh or args.variable or args.skip or reading_of(args)
    if args.steps or (reads and not args.validation):
        raise InputError(
            f"{first} is a stream, whose snapshots, variables and mesh are settled. Leave out the "
            "flags for reading the input."
        )
    return first


def validation_data(args: Namespace) -> snapshots.Snapshots | None:
    if args.validation_steps and not args.validation:
        raise InputError("--validation-steps picks from --validation. Give that too.")
    data = args.validation and open_input(args.validation, args)
    return data and pick(data, args.validation_steps, args.skip)


def open_for(model: QuadraticManifold, paths: Sequence[str], args: Namespace) -> Any:
    """Snapshots for a model, whose variables and time axis serve unless flags name others."""
    if args.variable or reading_of(args).keys() - {"gaps"}:
        return open_input(paths, args)
    layout = parts_of(model).info.layout
    data, _ = snapshots.open_like(source_of(paths), layout, storage_options=args.storage_options)
    return snapshots.open_snapshots(data, gaps=args.gaps)


def pick(data: snapshots.Snapshots, steps: slice | None, skip: int | None) -> snapshots.Snapshots:
    return data[:, picked(data, steps, skip)] if steps or skip else data


def picked(data: snapshots.Snapshots, steps: slice | None, skip: int | None) -> Array:
    """The columns that --skip leaves of each run, and of those the ones that --steps picks."""
    skip, runs = check("--skip", skip or 0, Natural), data.timeline.runs
    if short := [i for i, run in enumerate(runs) if len(run) <= skip]:
        raise InputError(
            f"--skip {skip} leaves nothing of {data.name_of_run(runs[short[0]][0])}, which has "
            f"{format_count(len(runs[short[0]]), 'snapshot')}. Skip fewer, or leave that run out."
        )
    columns = np.concatenate([run[skip:] for run in runs])
    require_some(len(columns), steps or slice(None), data.description)
    return columns[steps or slice(None)]


def require_some(k: int, steps: slice, source: str) -> None:
    if not range(k)[steps]:
        raise InputError(
            f"The range of steps picks none of the {k} snapshots of {source}. They count from 0 "
            f"to {k - 1}."
        )


def opening_of(args: Namespace) -> dict[str, Any]:
    """The options of `open_snapshots` that the flags give."""
    places = {"mesh": args.mesh, "storage_options": args.storage_options}
    return {"variables": variables_of(args.variable), **places, **reading_of(args)}


def reading_of(args: Namespace) -> dict[str, Any]:
    given = {name: getattr(args, name) for name in _READ}
    given |= {name: getattr(args, name) or None for name in _READ_FLAGS}
    return {name: value for name, value in given.items() if value is not None}


def source_of(paths: Sequence[str]) -> str | list[str]:
    return paths[0] if len(paths) == 1 else list(paths)


def variables_of(flags: list[str] | None) -> list[str] | dict[str, slice] | None:
    ranges = [re.fullmatch(r"(.+)=(\d+):(\d+)", flag) for flag in flags or ()]
    if not any(ranges):
        return flags
    named = {match[1]: slice(int(match[2]), int(match[3])) for match in ranges if match}
    if len(named) < len(ranges):
        raise InputError("Give every --variable as NAME=START:STOP, each name once, or none so.")
    return named


def norm_of(args: Namespace) -> dict[str, Any]:
    """``scale=`` and ``inner_product=``."""
    scale, weights = (None if one == "none" else one for one in (args.scale, args.inner_product))
    if weights not in (None, "auto", "volume"):
        weights = read_array(weights, args.storage_options)
    return {"scale": scale, "inner_product": weights}


def center_of(args: Namespace) -> Any:
    if args.center in ("mean", "none"):
        return args.center == "mean"
    return read_array(args.center, args.storage_options)


def output_options(args: Namespace) -> dict[str, Any]:
    """The options of `write_fields` that the flags give."""
    return {"overwrite": args.overwrite, "scratch": scratch_of(args)}


def scratch_of(args: Namespace) -> Any:
    return args.scratch and Location.of(args.scratch, args.storage_options)
