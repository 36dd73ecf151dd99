"""What qmdask raises and warns with. Each message names the cause and the fix."""

import inspect
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any


class QmdaskError(Exception):
    """Base of every error that qmdask raises on purpose."""


class InputError(QmdaskError, ValueError):
    """The data or an option is not usable."""


class StoreError(QmdaskError):
    """A store is unfinished, damaged, in the way or not writable."""


class ResourceError(QmdaskError):
    """Memory, disk, a package or the cluster is not up to the job."""


class PredictionError(QmdaskError):
    """A reduced model's prediction has blown up or stalled.

    Attributes:
        time: when it did.
    """

    time: object

    @classmethod
    def at(cls, time: object, message: str) -> "PredictionError":
        error = cls(message)
        error.time = time
        return error


class QmdaskWarning(UserWarning):
    """The result is valid, but may not be what was meant."""


_held: ContextVar[list[str] | None] = ContextVar("held", default=None)
_doubts: ContextVar[list[str] | None] = ContextVar("doubts", default=None)


@contextmanager
def muted() -> Iterator[list[str]]:
    """Collect this thread's warnings and issue none, as for work that has given them once."""
    messages: list[str] = []
    token = _held.set(messages)
    try:
        yield messages
    finally:
        _held.reset(token)


def warn(message: str) -> None:
    """Issue a `QmdaskWarning` at the user's line, or from a cluster's worker on the client."""
    if (held := _held.get()) is not None:
        return held.append(message)
    if inside_task():
        return sys.modules["distributed"].warn(message, QmdaskWarning)
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("qmdask.", "contextlib")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, QmdaskWarning, stacklevel=level)


def doubt(message: str) -> None:
    """Refuse data that is probably wrong. Within `tolerant`, warn of it and go on."""
    if (found := _doubts.get()) is None:
        raise InputError(f"{message} With strict=False this is only a warning.")
    found.append(message)
    warn(message)


@contextmanager
def tolerant(is_on: bool) -> Iterator[list[str]]:
    """Collect each `doubt` in place of raising it, if this block or one around it asks for that."""
    around, found = _doubts.get(), list[str]()
    token = _doubts.set(found if is_on or around is not None else None)
    try:
        yield found
    finally:
        _doubts.reset(token)
        note_doubts(found)


def is_tolerant() -> bool:
    return _doubts.get() is not None


def note_doubts(messages: list[str]) -> None:
    """Tell the `tolerant` block around this call of doubts that have been warned of already."""
    if (found := _doubts.get()) is not None:
        found += messages


def as_tolerant_as_here(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function for a task, which does not inherit this thread's `tolerant` block."""
    return partial(_call, is_tolerant(), function)


def _call(is_on: bool, function: Callable[..., Any], *args: Any) -> Any:
    with tolerant(is_on):
        return function(*args)


def inside_task() -> bool:
    """Whether a cluster's worker is making this call, as under dask-ml's ParallelPostFit."""
    try:
        return sys.modules["distributed"].get_worker() is not None
    except (KeyError, AttributeError, ValueError):
        return False
