"""``qmdask fit`` and ``qmdask info``."""

import json
import math
from argparse import Namespace
from typing import Any

from qmdask import wiring
from qmdask.base.display import format_size, text_table
from qmdask.base.location import Location
from qmdask.base.progress import timed
from qmdask.cli.arguments import center_of, norm_of, training_data, validation_data
from qmdask.cli.messages import in_flags
from qmdask.core.job.inputs import DecompositionOptions
from qmdask.core.job.run import Job
from qmdask.core.model.summary import columns_of
from qmdask.fitting import run_fit
from qmdask.loading import as_public, read_any
from qmdask.manifold import QuadraticManifold, parts_of
from qmdask.spectrum import open_training
from qmdask.storage.groups import kind_at
from qmdask.streams.stream import Stream, state_of

_SHAPE = ("r", "tol", "centered_tol", "max_r", "kernel")
_SOLVE = ("method", "gamma", "candidates", "features", "iterations", "convergence", "holdout")
_PREPARE = ("svd", "rank", "oversampling", "power_iterations", "seed")


def fit(args: Namespace) -> None:
    solve = {name: getattr(args, name) for name in (*_SHAPE, *_SOLVE)}
    settings = wiring.solve_settings(guard=not args.no_guard, **solve)
    options = DecompositionOptions(
        validation=validation_data(args),
        center=center_of(args),
        **norm_of(args),
        **{name: getattr(args, name) for name in _PREPARE},
    )
    places = args.output, args.overwrite, args.scratch, args.storage_options
    output = wiring.output_kind(args.compact).of(*places)
    inputs, _ = open_training(training_data(args), options, args.storage_options)
    job = Job.prepare(inputs, settings, output)
    if args.dry_run:
        _print_plan(job.plan.summary(), " ".join(job.plan.notes()), args.json)
        return
    with timed("fit"):
        model = run_fit(job, settings)
    _print_model(model, args.json)


def info(args: Namespace) -> None:
    location = Location.of(args.model, args.storage_options)
    if kind_at(location) == "stream":
        found = Stream(location)
        print(json.dumps(state_of(found).summary(), indent=2) if args.json else found)
    else:
        _print_model(as_public(read_any(location)), args.json)


def _print_plan(plan: dict[str, Any], advice: str, as_json: bool) -> None:
    sizes = {name: format_size(value) for name, value in plan.items() if name.endswith("_bytes")}
    rows = {key.removesuffix("_bytes").replace("_", " "): sizes.get(key, plan[key]) for key in plan}
    rows["shape"] = "{:,} × {:,}".format(*plan["shape"])
    note = {"note": in_flags(advice)} if advice else {}
    print(json.dumps(plan | note, indent=2) if as_json else text_table("Plan", rows | note))


def _print_model(model: QuadraticManifold, as_json: bool) -> None:
    if not as_json:
        print(model)
        return
    parts = parts_of(model)
    history = parts.info.history
    validation, line = history.validation_error, history.held_out_neighbour_error
    later, later_pod = history.later_error, history.later_pod_error
    held, pod, _ = history.verdict or (None, None, None)
    summary = {
        "held_out_error": held,
        "held_out_pod_error": pod,
        "held_out_neighbour_error": None if line is None else line[0],
        "later_error": None if later is None else later[0],
        "later_pod_error": None if later_pod is None else later_pod[0],
        "pod_modes_as_accurate": history.pod_modes,
        "columns": columns_of(parts),
        "holdout": parts.info.settings.holdout,
        "training_error": history.training_error[-1],
        "validation_error": None if validation is None else validation[-1],
        "n": model.basis.shape[0],
        "r": model.r,
        "p": model.weights.shape[1],
        "gamma": model.gamma if math.isfinite(model.gamma) else "inf",
        "indices": None if model.indices is None else model.indices.tolist(),
        "compact": parts.info.weights.details(parts.rows),
        "settings": model.settings,
        "singular_values": model.singular_values.tolist(),
    }
    print(json.dumps(summary, indent=2))
