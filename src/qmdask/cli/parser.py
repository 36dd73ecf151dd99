"""The commands and their flags."""

import json
from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Callable
from functools import partial
from typing import Any

from qmdask.version import __version__

_DATA_SETS = ("parabola", "advecting-wave", "burgers", "acoustic-pulse", "synthetic-channel")
_ENCODERS = ("linear", "gauss-newton")
_FIELDS = "the file to write: .pvd or .vtu for ParaView, .nc, .npy, or else a Zarr store"
_STEPS = "START:STOP:STEP"


def build_parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="qmdask",
        description="Fit greedy quadratic manifolds to snapshot data larger than memory.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"qmdask {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str, *parts: Callable[[ArgumentParser], None]) -> ArgumentParser:
        # An abbreviation that works today would break when a flag is added.
        sub = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        for add in parts:
            add(sub)
        return sub

    work = (_scratch, _storage, _cluster)
    fit = command("fit", "fit a model, or resume a fit", _input, _solve, _prepare, *work, _json)
    _output(fit, "MODEL", "the Zarr store to write")
    fit.add_argument(
        "--compact", action="store_true", help="store W in few bytes, for at most 2%% more error"
    )
    fit.add_argument("--dry-run", action="store_true", help="check all, print the plan and stop")

    command("info", "describe a stored model", _model, _storage, _json)

    evaluate = command("evaluate", "measure a model's error on data", _model, _input, *work, _json)
    evaluate.add_argument("--encoder", choices=_ENCODERS, default="linear")
    evaluate.add_argument("--centered", action="store_true", help="divide by |S - mean|, not |S|")
    evaluate.add_argument("--unweighted", action="store_true", help="ignore the fit's weights")
    evaluate.add_argument(
        "-o", "--output", metavar="ERRORS.csv", help="write the error of each snapshot and variable"
    )
    _overwrite(evaluate)

    encode = command("encode", "write the coordinates of snapshots", _model, _input, *work)
    encode.add_argument("--method", choices=_ENCODERS, default="linear")
    _output(encode, "Z.npy", "where the (r, k) coordinates go")

    decode = command("decode", "write the fields of coordinates", _model, _storage, _cluster)
    decode.add_argument("coordinates", metavar="Z.npy", help="(r, k) or (r,) coordinates")
    _output(decode, "FIELDS", _FIELDS)
    decode.add_argument("--times", type=_times, metavar="TIMES", help="a .npy file, or START:STEP")
    decode.add_argument("--original", nargs="+", metavar="INPUT", help="add these, and the error")
    _input_options(decode)

    modes = command("modes", "write the mean and the basis as fields", _model, _storage, _cluster)
    modes.add_argument("--mesh", metavar="FILE", help="for a model that was fitted without one")
    _output(modes, "FIELDS", _FIELDS)

    report = command("report", "write a model's plots as one HTML page", _model, _storage)
    report.add_argument("--data", nargs="+", metavar="INPUT", help="snapshots to show a fit of")
    report.add_argument("--component", type=int, metavar="N", help="draw it, not the magnitude")
    _input_options(report)
    _output(report, "REPORT.html", "the page to write")

    ingest = command("ingest", "copy data into row blocks, to keep", _input, _storage, _cluster)
    _output(ingest, "COPY.zarr", "the Zarr store to write")

    generate = command("generate", "write one of the paper's data sets", _cluster)
    generate.add_argument("name", choices=_DATA_SETS)
    generate.add_argument("output", metavar="OUT.zarr", help="gets train, validation and test")
    generate.add_argument("--size", choices=("full", "small"), default="full")
    _overwrite(generate)

    demo = command("demo", "compare the methods on the paper's advecting wave")
    demo.add_argument("-o", "--output", metavar="FOLDER", help="keep the data and models here")
    _overwrite(demo)
    return parser


def _model(parser: ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a store that fit wrote")


def _output(parser: ArgumentParser, name: str, text: str) -> None:
    parser.add_argument("-o", "--output", metavar=name, required=True, help=text)
    _overwrite(parser)


def _overwrite(parser: ArgumentParser) -> None:
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier output")


def _json(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the result as JSON")


def _scratch(parser: ArgumentParser) -> None:
    parser.add_argument("--scratch", metavar="PATH", help="where time-chunked data is staged")


def _storage(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--storage-options", type=_object, metavar="JSON", help="fsspec's options for URLs"
    )


def _input(parser: ArgumentParser) -> None:
    parser.add_argument(
        "input", nargs="+", metavar="INPUT", help="files, folders, patterns or URLs, joined in time"
    )
    _input_options(parser)


def _input_options(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("reading the input").add_argument
    add(
        "--variable",
        action="append",
        metavar="NAME",
        help="a field to use; repeat it to stack several. NAME=START:STOP names rows of a matrix",
    )
    add(
        "--time-axis",
        type=_axis,
        metavar="AXIS",
        help="a number, a name, or 'files' for one step a file",
    )
    add("--batch-axis", type=_axis, metavar="AXIS", help="an axis that counts trajectories")
    add("--mesh", metavar="FILE", help="where the values of bare arrays lie, such as mesh.vtu")
    add("--header-rows", type=int, metavar="N", help="lines of a table above its data")
    add("--label-columns", type=int, metavar="N", help="columns of a table in front of its data")
    add("--keep-order", action="store_true", help="take the files in the order given")
    add(
        "--steps",
        type=_steps,
        metavar=_STEPS,
        help="use only these snapshots, as a Python slice: 40:, ::2 or --steps=-20:",
    )
    add("--allow-missing-chunks", action="store_true", help="read absent Zarr chunks as the fill")


def _solve(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("the manifold")
    size, add = group.add_mutually_exclusive_group(required=True), group.add_argument
    size.add_argument("-r", type=int, help="the dimension")
    size.add_argument("--tol", type=float, help="or the held-out relative error to reach")
    size.add_argument(
        "--centered-tol", type=float, metavar="TOL", help="or that relative to the fluctuations"
    )
    add("--max-r", type=int, metavar="R", help="where the search for --tol gives up (50)")
    add("--method", default="greedy", help="greedy (default), refined, leading, alternating, pod")
    add("--gamma", type=_gamma, default="auto", help="auto (default), a number, or a,b,c")
    add("--candidates", type=int, metavar="M", help="modes that each step tries (10 r)")
    add(
        "--features",
        default="quadratic",
        help="quadratic (default), kernel, auto for the better of the two, polynomial-D, powers-D",
    )
    add(
        "--kernel",
        type=partial(_object, example='{"width": 0.5, "centres": 200}'),
        metavar="JSON",
        help="fix any of function, width, scaling, quadratic and centres",
    )
    add("--iterations", type=int, metavar="N", help="the budget of refined and alternating")
    add("--convergence", type=float, metavar="X", help="the change at which alternating stops")
    add(
        "--holdout",
        choices=("auto", "interleaved", "runs", "tail"),
        default="auto",
        help="what judges the fit without --validation; auto takes runs if there are several",
    )


def _prepare(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("the decomposition").add_argument
    add("--validation", nargs="+", metavar="INPUT", help="snapshots that judge gamma and --tol")
    add("--validation-steps", type=_steps, metavar=_STEPS, help="as --steps, for those")
    add("--scale", choices=("std",), help="divide each variable by the size of its fluctuations")
    add("--inner-product", metavar="WEIGHTS", help="volume, or a .npy file with one for each point")
    add("--center", default="mean", metavar="HOW", help="mean (default), none, or a STATE.npy")
    add("--svd", choices=("auto", "tsqr", "randomized"), default="auto")
    add("--rank", type=int, metavar="N", help="modes that the randomized SVD keeps")
    add("--oversampling", type=int, metavar="N", help="its extra columns (20)")
    add("--power-iterations", type=int, metavar="N", help="its extra passes (1)")
    add("--seed", type=int, metavar="N", help="its seed (0)")


def _cluster(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("where it runs (by default on local threads)")
    scheduler, add = group.add_mutually_exclusive_group(), group.add_argument
    scheduler.add_argument("--scheduler", metavar="ADDRESS", help="a running Dask scheduler")
    scheduler.add_argument("--scheduler-file", metavar="FILE", help="or the file that it wrote")
    add("--workers", type=int, metavar="N", help="local processes to start, or workers to wait for")
    add("--memory-limit", metavar="SIZE", help="for each local process, such as 4GiB")
    add("--tls-ca-file", metavar="FILE", help="the authority that signed the cluster's keys")
    add("--tls-cert", metavar="FILE", help="this client's certificate")
    add("--tls-key", metavar="FILE", help="its key, unless the certificate's file holds it")


def _axis(text: str) -> int | str:
    return int(text) if text.removeprefix("-").isdecimal() else text


def _steps(text: str) -> slice:
    try:
        parts = [int(part) if part.strip() else None for part in text.split(":")]
    except ValueError:
        parts = []
    if len(parts) not in (2, 3) or parts[2:] == [0]:
        raise ArgumentTypeError(f"{text!r} is not {_STEPS}, as in 40:, :150 or 1::2")
    return slice(*parts)


def _times(text: str) -> str | tuple[float, float]:
    try:
        start, step = map(float, text.split(":"))
    except ValueError:
        if not text.lower().endswith(".npy"):
            raise ArgumentTypeError(f"{text!r} is neither START:STEP nor a .npy file") from None
        return text
    return start, step


def _gamma(text: str) -> str | list[float]:
    try:
        return text if text == "auto" else [float(part) for part in text.split(",")]
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not auto, a number, or a list a,b,c") from None


def _object(text: str, example: str = '{"anon": true}') -> dict[str, Any]:
    try:
        value = json.loads(text)
    except ValueError:
        value = None
    if not isinstance(value, dict):  # the text is not repeated, as it may hold a secret
        raise ArgumentTypeError(f"expected a JSON object, such as '{example}'")
    return value
