"""What qmdask raises and warns with. Each message names the cause and the fix."""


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
