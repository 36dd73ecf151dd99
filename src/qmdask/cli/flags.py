"""The groups of flags that several commands share, and how their values are read."""

import json
from argparse import SUPPRESS, ArgumentParser, ArgumentTypeError
from collections.abc import Callable
from functools import partial
from typing import Any

_STEPS = "START:STOP:STEP"


def model(parser: ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a model's store")


def output(parser: ArgumentParser, name: str, text: str) -> None:
    parser.add_argument("-o", "--output", metavar=name, required=True, help=text)
    overwrite(parser)


def overwrite(parser: ArgumentParser) -> None:
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier output")


def as_json(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the result as JSON")


def scratch(parser: ArgumentParser) -> None:
    parser.add_argument("--scratch", metavar="PATH", help="a place for temporary copies")


def storage(parser: ArgumentParser) -> None:
    text = "fsspec's options for URLs"
    parser.add_argument("--storage-options", type=_object, metavar="JSON", help=text)


def input_files(parser: ArgumentParser, steps: bool = True) -> None:
    text = "files, folders, patterns or URLs, joined in time"
    parser.add_argument("input", nargs="+", metavar="INPUT", help=text)
    input_options(parser, steps)


def input_options(parser: ArgumentParser, steps: bool = True) -> None:
    add = parser.add_argument_group("reading the input").add_argument
    text = "a field to use; repeat it to stack several. NAME=START:STOP names rows of a matrix"
    add("--variable", action="append", metavar="NAME", help=text)
    text = "a number, a name, or 'files' for one step a file"
    add("--time-axis", type=_axis, metavar="AXIS", help=text)
    add("--batch-axis", type=_axis, metavar="AXIS", help="an axis that counts trajectories")
    add("--mesh", metavar="FILE", help="where the values of bare arrays lie, such as mesh.vtu")
    add("--header-rows", type=int, metavar="N", help="lines of a table above its data")
    add("--label-columns", type=int, metavar="N", help="columns of a table in front of its data")
    add("--keep-order", action="store_true", help="take the files in the order given")
    text = "use only these snapshots, as a Python slice: 40:, ::2 or --steps=-20:"
    add("--steps", type=_steps, metavar=_STEPS, help=text if steps else SUPPRESS)
    text = "leave out the first N snapshots of each run; --steps then counts the rest"
    add("--skip", type=int, metavar="N", help=text if steps else SUPPRESS)
    text = "leave out every point that is ever missing, or fill its gaps in time"
    add("--gaps", choices=("mask", "interpolate"), help=text if steps else SUPPRESS)
    add("--allow-missing-chunks", action="store_true", help="read absent Zarr chunks as the fill")
    add("--no-strict", action="store_true", help="only warn of data that is probably wrong")


def solve(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("the manifold")
    size, add = group.add_mutually_exclusive_group(required=True), group.add_argument
    size.add_argument("-r", type=int, help="the dimension")
    size.add_argument("--tol", type=float, help="or the held-out relative error to reach")
    text = "or that relative to the fluctuations"
    size.add_argument("--centered-tol", type=float, metavar="TOL", help=text)
    add("--max-r", type=int, metavar="R", help="where the search for --tol gives up (50)")
    add("--method", default="greedy", help="greedy (default), refined, leading, alternating, pod")
    add("--gamma", type=_gamma, default="auto", help="auto (default), a number, or a,b,c")
    add("--candidates", type=int, metavar="M", help="modes that each step tries (10 r)")
    text = "quadratic (default), full-quadratic, kernel, auto for the best, polynomial-D, powers-D"
    add("--features", default="quadratic", help=text)
    text = "fix any of function, width, scaling, quadratic and centres"
    choices = partial(_object, example='{"width": 0.5, "centres": 200}')
    add("--kernel", type=choices, metavar="JSON", help=text)
    add("--iterations", type=int, metavar="N", help="the budget of refined and alternating")
    add("--convergence", type=float, metavar="X", help="the change at which alternating stops")
    holdout(add)


def holdout(add: Callable[..., Any]) -> None:
    text = "what judges the fit without --validation; auto takes runs if there are several"
    add("--holdout", choices=("auto", "interleaved", "runs", "tail"), default="auto", help=text)


def prepare(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("the decomposition").add_argument
    validation(add)
    weights(add)
    add("--center", default="mean", metavar="HOW", help="mean (default), none, or a STATE.npy")
    add("--svd", choices=("auto", "tsqr", "randomized"), default="auto")
    add("--rank", type=int, metavar="N", help="modes that the randomized SVD keeps")
    add("--oversampling", type=int, metavar="N", help="its extra columns (20)")
    add("--power-iterations", type=int, metavar="N", help="its extra passes (1)")
    add("--seed", type=int, metavar="N", help="its seed (0)")


def validation(add: Callable[..., Any]) -> None:
    add("--validation", nargs="+", metavar="INPUT", help="snapshots that judge the fit")
    add("--validation-steps", type=_steps, metavar=_STEPS, help="as --steps, for those")


def compact(add: Callable[..., Any]) -> None:
    add("--compact", action="store_true", help="store W in few bytes, for at most 2%% more error")


def weights(add: Callable[..., Any]) -> None:
    text = "divide variables by their fluctuations: unlike ones (auto, the default), all, or none"
    add("--scale", choices=("auto", "std", "none"), default="auto", help=text)
    text = "auto (default) for an uneven mesh's volumes, volume, none, or a .npy file of weights"
    add("--inner-product", default="auto", metavar="WEIGHTS", help=text)


def guard(parser: ArgumentParser) -> None:
    text = "decode with the bare feature map, also far from the training data"
    parser.add_argument("--no-guard", action="store_true", help=text)


def cluster(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("where it runs (by default on local threads)")
    scheduler, add = group.add_mutually_exclusive_group(), group.add_argument
    scheduler.add_argument("--scheduler", metavar="ADDRESS", help="a running Dask scheduler")
    scheduler.add_argument("--scheduler-file", metavar="FILE", help="or the file that it wrote")
    add("--workers", type=int, metavar="N", help="local processes to start, or workers to wait for")
    add("--memory-limit", metavar="SIZE", help="for each local process, such as 4GiB")
    add("--tls-ca-file", metavar="FILE", help="the authority that signed the cluster's keys")
    add("--tls-cert", metavar="FILE", help="this client's certificate")
    add("--tls-key", metavar="FILE", help="its key, unless the certificate's file holds it")


def local_unless_asked(parser: ArgumentParser) -> None:
    """A scheduler in Dask's configuration is used only if a path has the prefix of its workers."""
    parser.set_defaults(local_unless_asked=True)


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


def times(text: str) -> str | tuple[float, float]:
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
