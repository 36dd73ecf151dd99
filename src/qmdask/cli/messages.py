"""What the command line writes to standard error: one plain line for each event."""

import logging
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from qmdask.base.display import printable, without_credentials
from qmdask.base.progress import log
from qmdask.errors import QmdaskWarning

_RENAMED = {"store": "--output", "variables": "--variable"}
_KEYWORDS = (
    "allow_missing_chunks|batch_axis|candidates|centered|centered_tol|compact|gamma|header_rows|"
    "holdout|inner_product|iterations|keep_order|label_columns|mesh|original|times|"
    "dt|features|gaps|kernel|max_r|method|overwrite|oversampling|power_iterations|rank|run|scale|"
    "allowed|noise|scratch|seed|storage_options|store|svd|time_axis|tol|validation|variables"
)
_KEYWORD = re.compile(
    rf"""(?<![^\s(])({_KEYWORDS})=(True|(['"])[\w-]+\3|[-+.\de]*\d|)(?=[\s,;:)]|\.?$|\.\s)"""
)


def in_flags(message: str) -> str:
    """Turn the Python keywords in a message into this command's flags."""

    def flag(match: re.Match[str]) -> str:
        name = _RENAMED.get(match[1], "--" + match[1].replace("_", "-"))
        return name if match[2] in ("", "True") else f"{name} {match[2].strip(match[3] or '')}"

    return _KEYWORD.sub(flag, message).replace("strict=False", "--no-strict")


def complain(kind: str, message: str) -> None:
    line = printable(" ".join(in_flags(without_credentials(message)).split()))
    print(f"qmdask: {kind}: {line}", file=sys.stderr, flush=True)


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return in_flags(super().format(record))


@contextmanager
def reporting() -> Iterator[None]:
    """Show each stage with its time, and qmdask's warnings without their source lines."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter("%(asctime)s %(message)s", "%H:%M:%S"))
    level, propagate = log.level, log.propagate
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", QmdaskWarning)
            warnings.showwarning = lambda message, *_, **__: complain("warning", str(message))
            yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        log.propagate = propagate
