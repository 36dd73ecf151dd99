"""How much memory this process may use."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from qmdask.base.arrays import Array
from qmdask.base.display import format_size
from qmdask.errors import InputError, ResourceError


def memory_limit() -> int:
    """The least of the machine's memory, the limits of its cgroups, and ``ulimit``'s."""
    limits, process = [psutil.virtual_memory().total, *cgroup_limits()], psutil.Process()
    if hasattr(process, "rlimit"):
        used = process.memory_info()
        # Libraries and threads take much address space that they never fill.
        for kind, idle in ((psutil.RLIMIT_AS, used.vms - used.rss), (psutil.RLIMIT_RSS, 0)):
            if (soft := process.rlimit(kind)[0]) > 0:
                limits.append(soft - idle)
    return min(limits)


def free_memory() -> int:
    used = psutil.Process().memory_info().rss
    return min(psutil.virtual_memory().available, memory_limit() - used)


def require_memory(nbytes: float, purpose: str, advice: str) -> None:
    if nbytes > 2**24 and nbytes > (free := free_memory()):
        raise ResourceError(
            f"{purpose} needs about {format_size(nbytes)} of memory, and "
            f"{format_size(max(free, 0))} is free. {advice}"
        )


def as_array(values: Any, what: str) -> Array:
    """A user's values as an array. A ``range`` too long for memory is refused, not unrolled."""
    if isinstance(values, range):
        count = (values.stop - values.start) // values.step
        require_memory(48 * count, f"{what} has {count:,} values, and", "Check its range.")
    try:
        return np.asarray(values)
    except ValueError:
        raise InputError(f"The rows of {what} differ in length. Give each as many.") from None


def cgroup_limits(root: Path = Path("/")) -> list[int]:
    """The limits of this process's cgroup and of those above it, where Slurm sets a job's."""
    limits = []
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text("utf-8").splitlines():
            _, controllers, path = line.split(":", 2)
            name = {"": "memory.max", "memory": "memory.limit_in_bytes"}.get(controllers)
            for group in (Path(path), *Path(path).parents) if name else ():
                with suppress(OSError, ValueError):  # "max" is no limit
                    file = Path(f"{root}/sys/fs/cgroup/{controllers}/{group}/{name}")
                    limits.append(int(file.read_text("utf-8")))
    return limits
