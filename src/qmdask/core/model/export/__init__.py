"""Writing fields in the format that a path's suffix names, in bounded memory."""

from qmdask.core.model.export.fields import Fields
from qmdask.core.model.export.files import check_path, warn_of_suffix, write

__all__ = ["Fields", "check_path", "warn_of_suffix", "write"]
