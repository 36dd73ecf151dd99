"""The commands and their flags."""

from argparse import ArgumentParser
from collections.abc import Callable

from qmdask.cli import flags
from qmdask.version import __version__

_DATA_SETS = ("parabola", "advecting-wave", "burgers", "acoustic-pulse", "synthetic-channel")
_ENCODERS = ("linear", "gauss-newton")
_FIELDS = "the file to write: .pvd or .vtu for ParaView, .nc, .npy, or else a Zarr store"


def build_parser() -> ArgumentParser:
    purpose = "Fit greedy quadratic manifolds to snapshot data larger than memory."
    parser = ArgumentParser(prog="qmdask", description=purpose, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"qmdask {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(function: str, text: str, *parts: Callable[[ArgumentParser], None]) -> None:
        """Add the command that a function of this package runs, which has the same name."""
        module, name = function.split(".")
        # An abbreviation that works today would break when a flag is added.
        sub = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        sub.set_defaults(module=module)
        for add in parts:
            add(sub)

    model, data, storage, guard = flags.model, flags.input_files, flags.storage, flags.guard
    where = storage, flags.cluster
    work, near = (flags.scratch, *where), (*where, flags.local_unless_asked)
    guarded = guard, *work
    command("fitting.fit", "fit a model, or resume a fit", data, _fit, *work)
    command("fitting.info", "describe a stored model or a stream", model, flags.as_json, *near)
    command("results.evaluate", "measure a model's error on data", model, data, _evaluate, *guarded)
    command("results.encode", "write the coordinates of snapshots", model, data, _encode, *guarded)
    command("results.decode", "write the fields of coordinates", model, _decode, *guarded)
    command("prediction.predict", "write predicted fields", model, data, _predict, *guarded)
    command("sensors.sensors", "place sensors, and fit fields to them", data, _sensors, *guarded)
    command("sensors.reconstruct", "write the fields of readings", model, _reconstruct, *guarded)
    command("results.modes", "write the mean and the basis as fields", model, _fields, *work)
    command("results.export", "write a model for other programs", model, _export, guard, *near)
    command("results.report", "write a model's plots as one web page", model, _report, guard, *near)
    command("streaming.stream", "add new files to a stream", _stream, *where)
    command("data.ingest", "copy data into row blocks, to keep", data, _ingest, *where)
    command("data.generate", "write one of the paper's data sets", _generate, flags.cluster)
    command("data.demo", "compare the methods on the paper's advecting wave", _demo)
    return parser


def _fit(parser: ArgumentParser) -> None:
    flags.output(parser, "MODEL", "the Zarr store to write")
    flags.solve(parser)
    flags.guard(parser)
    flags.prepare(parser)
    flags.as_json(parser)
    flags.compact(parser.add_argument)
    parser.add_argument("--dry-run", action="store_true", help="check all, print the plan and stop")


def _evaluate(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--encoder", choices=_ENCODERS, default="linear")
    add("--z", metavar="Z.npy", help="score these coordinates in place of the input's own")
    add("--centered", action="store_true", help="divide by |S - mean|, not |S|")
    add("--unweighted", action="store_true", help="ignore the fit's weights")
    add("-o", "--output", metavar="ERRORS.csv", help="write each snapshot's and variable's error")
    flags.overwrite(parser)
    flags.as_json(parser)


def _encode(parser: ArgumentParser) -> None:
    parser.add_argument("--method", choices=_ENCODERS, default="linear")
    flags.output(parser, "Z.npy", "where the (r, k) coordinates go")


def _decode(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("coordinates", metavar="Z.npy", help="(r, k) or (r,) coordinates")
    flags.output(parser, "FIELDS", _FIELDS)
    add("--times", type=flags.times, metavar="TIMES", help="a .npy file, or START:STEP")
    add("--original", nargs="+", metavar="INPUT", help="add these, and the error")
    flags.input_options(parser)


def _predict(parser: ArgumentParser) -> None:
    parser.epilog = "INPUT is the snapshots to learn from, or a reduced model that --save wrote."
    flags.output(parser, "FIELDS", _FIELDS)
    parser.add_argument("--save", metavar="STORE", help="keep the reduced model")
    add = parser.add_argument_group("at other parameters").add_argument
    text = "a .npy or .csv file with a row for each run, or for each snapshot"
    add("--parameters", metavar="FILE", help=text)
    text = "the points to predict at, or a file with them; --at=-1,2 if negative"
    add("--at", nargs="+", metavar="A,B", help=text)
    add = parser.add_argument_group("in time, by a learnt step").add_argument
    add("--until", type=float, metavar="TIME", help="step in time up to this")
    add("--start", nargs="+", metavar="INPUT", help="snapshots to start from; by default INPUT")
    text = "which of them, where INPUT counts after --skip and --steps. By default the last, or "
    add("--start-step", type=int, metavar="N", help=text + "with --at the nearest run's first")
    add("--dt", type=float, help="the time between untimed snapshots, or the step to resample to")
    add("--step", choices=("auto", "linear", "quadratic", "kernel"), help="the step's form (auto)")
    add("--holdout", choices=("auto", "runs", "tail"), help="what judges the step (auto)")
    text = "a .npy or .csv file with times or a line for each snapshot; or one for each run"
    add("--inputs", nargs="+", metavar="FILE", help=text)
    add("--under", metavar="FILE", help="the inputs to predict under, in such a file")


def _sensors(parser: ArgumentParser) -> None:
    flags.output(parser, "MODEL", "the Zarr store to write")
    which, add = parser.add_mutually_exclusive_group(required=True), parser.add_argument
    which.add_argument("--count", type=int, metavar="M", help="how many sensors to place")
    which.add_argument("--at", metavar="FILE", help="or a .csv or .npy file with your own")
    add("-r", type=int, required=True, help="the dimension of the quadratic manifold")
    add("--features", default="quadratic", help="its map: quadratic (default) or full-quadratic")
    add("--noise", action="append", help="a reading's standard deviation, or NAME=NUMBER for each")
    add("--allowed", action="append", metavar="NAME", help="a variable to sense, or a MASK.npy")
    add("--table", metavar="SENSORS.csv", help="write each sensor's variable and position here")
    for part in (flags.holdout, flags.validation, flags.weights, flags.compact):
        part(add)


def _reconstruct(parser: ArgumentParser) -> None:
    parser.add_argument("readings", metavar="READINGS", help="a CSV file, or OpenFOAM's probes")
    _fields(parser)


def _fields(parser: ArgumentParser) -> None:
    parser.add_argument("--mesh", metavar="FILE", help="for a model that was fitted without one")
    flags.output(parser, "FIELDS", _FIELDS)


def _export(parser: ArgumentParser) -> None:
    flags.output(parser, "FILE", "the .npz, .mat, .h5 or .onnx file to write")
    parser.set_defaults(mesh=None)


def _report(parser: ArgumentParser) -> None:
    parser.add_argument("--data", nargs="+", metavar="INPUT", help="snapshots to show a fit of")
    parser.add_argument("--component", type=int, metavar="N", help="draw it, not the magnitude")
    flags.input_options(parser)
    flags.scratch(parser)
    flags.output(parser, "REPORT.html", "the page to write")


def _stream(parser: ArgumentParser) -> None:
    parser.add_argument("state", metavar="STATE", help="the stream's store, which fit takes")
    flags.input_files(parser, steps=False)
    parser.add_argument("--run", metavar="NAME", help="the run that these files belong to")
    add = parser.add_argument_group("a new stream").add_argument
    add("--rank", type=int, metavar="N", help="the most combinations of snapshots to keep")
    add("--tol", type=float, help="keep fewer, and discard up to this share of the fluctuations")
    flags.weights(add)
    add = parser.add_argument_group("beside a running solver").add_argument
    add("--watch", action="store_true", help="go on until Ctrl-C or SIGTERM")
    add("--settle", type=float, metavar="SECONDS", help="how long a file must be left alone (5)")


def _ingest(parser: ArgumentParser) -> None:
    flags.output(parser, "COPY.zarr", "the Zarr store to write")


def _generate(parser: ArgumentParser) -> None:
    parser.add_argument("name", choices=_DATA_SETS)
    parser.add_argument("output", metavar="OUT.zarr", help="gets train, validation and test")
    parser.add_argument("--size", choices=("full", "small"), default="full")
    flags.overwrite(parser)


def _demo(parser: ArgumentParser) -> None:
    parser.add_argument("-o", "--output", metavar="FOLDER", help="keep the data and models here")
    flags.overwrite(parser)
