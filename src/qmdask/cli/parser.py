"""The commands and their flags."""

import json
from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Callable
from functools import partial
from typing import Any

from qmdask.cli import flags
from qmdask.version import __version__

_DATA_SETS = ("parabola", "advecting-wave", "burgers", "acoustic-pulse", "synthetic-channel")
_ENCODERS = ("linear", "gauss-newton")
_FIELDS = "the file to write: .pvd or .vtu for ParaView, .nc, .npy, or else a Zarr store"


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

    work = (flags.scratch, flags.storage, flags.cluster)
    fit = command("fit", "fit a model, or resume a fit", flags.input_files, flags.solve, flags.prepare, *work, flags.as_json)
    flags.output(fit, "MODEL", "the Zarr store to write")
    fit.add_argument(
        "--compact", action="store_true", help="store W in few bytes, for at most 2%% more error"
    )
    fit.add_argument("--dry-run", action="store_true", help="check all, print the plan and stop")

    command("info", "describe a stored model or a stream", flags.model, flags.storage, flags.as_json)

    evaluate = command("evaluate", "measure a model's error on data", flags.model, flags.input_files, *work, flags.as_json)
    evaluate.add_argument("--encoder", choices=_ENCODERS, default="linear")
    evaluate.add_argument("--centered", action="store_true", help="divide by |S - mean|, not |S|")
    evaluate.add_argument("--unweighted", action="store_true", help="ignore the fit's weights")
    evaluate.add_argument(
        "-o", "--output", metavar="ERRORS.csv", help="write the error of each snapshot and variable"
    )
    flags.overwrite(evaluate)

    encode = command("encode", "write the coordinates of snapshots", flags.model, flags.input_files, *work)
    encode.add_argument("--method", choices=_ENCODERS, default="linear")
    flags.output(encode, "Z.npy", "where the (r, k) coordinates go")

    decode = command("decode", "write the fields of coordinates", flags.model, flags.storage, flags.cluster)
    decode.add_argument("coordinates", metavar="Z.npy", help="(r, k) or (r,) coordinates")
    flags.output(decode, "FIELDS", _FIELDS)
    decode.add_argument("--times", type=flags.times, metavar="TIMES", help="a .npy file, or START:STEP")
    decode.add_argument("--original", nargs="+", metavar="INPUT", help="add these, and the error")
    flags.input_options(decode)

    predict = command("predict", "write predicted fields", flags.model, flags.input_files, *work)
    flags.output(predict, "FIELDS", _FIELDS)
    _prediction(predict)

    modes = command("modes", "write the mean and the basis as fields", flags.model, flags.storage, flags.cluster)
    modes.add_argument("--mesh", metavar="FILE", help="for a model that was fitted without one")
    flags.output(modes, "FIELDS", _FIELDS)

    report = command("report", "write a model's plots as one HTML page", flags.model, flags.storage)
    report.add_argument("--data", nargs="+", metavar="INPUT", help="snapshots to show a fit of")
    report.add_argument("--component", type=int, metavar="N", help="draw it, not the magnitude")
    flags.input_options(report)
    flags.output(report, "REPORT.html", "the page to write")

    command("stream", "add new files to a stream", _streaming, flags.input_files, *work[1:])

    ingest = command("ingest", "copy data into row blocks, to keep", flags.input_files, flags.storage, flags.cluster)
    flags.output(ingest, "COPY.zarr", "the Zarr store to write")

    generate = command("generate", "write one of the paper's data sets", flags.cluster)
    generate.add_argument("name", choices=_DATA_SETS)
    generate.add_argument("output", metavar="OUT.zarr", help="gets train, validation and test")
    generate.add_argument("--size", choices=("full", "small"), default="full")
    flags.overwrite(generate)

    demo = command("demo", "compare the methods on the paper's advecting wave")
    demo.add_argument("-o", "--output", metavar="FOLDER", help="keep the data and models here")
    flags.overwrite(demo)
    return parser


def _prediction(parser: ArgumentParser) -> None:
    parser.epilog = "INPUT is the snapshots to learn from, or a reduced model that --save wrote."
    parser.add_argument("--save", metavar="STORE", help="keep the reduced model")
    goal = parser.add_mutually_exclusive_group(required=True).add_argument
    goal("--until", type=float, metavar="TIME", help="step in time up to this")
    goal("--at", nargs="+", metavar="A,B", help="or predict at these parameters, or a file of them")
    add = parser.add_argument_group("in time").add_argument
    add("--start", nargs="+", metavar="INPUT", help="snapshots to start from; by default INPUT")
    add("--start-step", type=int, metavar="N", help="which of them; by default the last")
    add("--dt", type=float, help="the time between snapshots, if they have no times")
    add("--step", choices=("auto", "linear", "quadratic", "kernel"), help="the step's form (auto)")
    add("--holdout", choices=("auto", "runs", "tail"), help="what judges the step (auto)")
    add = parser.add_argument_group("in parameters").add_argument
    add("--parameters", metavar="FILE", help="a .npy or .csv file with a row for each snapshot")


def _streaming(parser: ArgumentParser) -> None:
    parser.add_argument("state", metavar="STATE", help="the stream's store, which fit takes")
    parser.add_argument("--run", metavar="NAME", help="the run that these files belong to")
    add = parser.add_argument_group("a new stream").add_argument
    add("--rank", type=int, metavar="N", help="the most combinations of snapshots to keep")
    add("--tol", type=float, help="keep fewer, and discard up to this share of the fluctuations")
    flags.weights(add)
    add = parser.add_argument_group("beside a running solver").add_argument
    add("--watch", action="store_true", help="go on until Ctrl-C or SIGTERM")
    add("--settle", type=float, metavar="SECONDS", help="how long a file must be left alone (5)")
