"""What qmdask raises and warns with. Each message names the cause and the fix."""

import inspect
import warnings


class QmdaskError(Exception):
    """Base of every error that qmdask raises on purpose."""


class InputError(QmdaskError, ValueError):
    """The data or an option is not usable."""


class StoreError(QmdaskError):
    """A store is unfinished, damaged, in the way or not writable."""


class ResourceError(QmdaskError):
    """Memory, disk, a package or the cluster is not up to the job."""


class QmdaskWarning(UserWarning):
    """The result is valid, but may not be what was meant."""


def warn(message: str) -> None:
    """Issue a `QmdaskWarning` at the user's line, however deep inside qmdask it arises."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("qmdask."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, QmdaskWarning, stacklevel=level)
