"""Snapshots that are seen once, while a simulation runs."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from qmdask.base.arrays import Array, digest
from qmdask.base.checks import Count, Share, checked
from qmdask.base.display import Tabular, format_size, format_time
from qmdask.base.location import Location, PathLike, StorageOptions
from qmdask.base.memory import as_array
from qmdask.base.progress import showing
from qmdask.core.job.inputs import Scale, checked_inner_product, is_auto
from qmdask.errors import InputError
from qmdask.snapshots import Snapshots
from qmdask.snapshots.finding import is_list
from qmdask.snapshots.labels.request import STEP_PER_FILE, Request
from qmdask.snapshots.opening import Opening
from qmdask.storage.groups import kind_at
from qmdask.streams.adding import Batch, add_batch
from qmdask.streams.blocks import StreamSnapshots
from qmdask.streams.ledger import Ledger
from qmdask.streams.locks import Lock
from qmdask.streams.state import Group, State, StreamOptions


class Stream(Tabular):
    """A summary of n × ``rank`` numbers in a Zarr store, to which snapshots are added.

    `qmdask.fit` and `qmdask.decompose` take it, or its path, at any time and from any process.
    One writer at a time is allowed: from ``with`` or the first `add`, until `close`.

    Args:
        path: a path or URL. A stream that is there is opened, and needs no other argument.
        rank: the most combinations of snapshots that it keeps.
        tol: keep fewer, while all that is discarded stays below this share of the fluctuations.
        scale, inner_product: as in `qmdask.decompose`. They decide what is discarded, and serve
            fits that give none. For "auto", a stream that is there keeps its own.

    Raises:
        InputError: there is no stream and no ``rank``, or an option differs from the stream's own.
        StoreError: the path holds something else, or the stream is damaged.

    Examples:
        >>> import tempfile, numpy as np, qmdask as qm
        >>> x, folder = np.linspace(0, 1, 500), tempfile.TemporaryDirectory()
        >>> with qm.Stream(folder.name, rank=40) as stream:
        ...     for t in np.linspace(0.2, 0.8, 50):
        ...         _ = stream.add(np.exp(-200 * (x - t) ** 2), times=t)
        >>> qm.fit(stream, r=6).relative_error(np.exp(-200 * (x - 0.5) ** 2)) < 1e-3
        True
        >>> folder.cleanup()
    """

    @checked
    def __init__(
        self,
        path: PathLike | Location,
        *,
        rank: Count | None = None,
        tol: Share | None = None,
        scale: Scale | None = "auto",
        inner_product: Any = "auto",
        storage_options: StorageOptions = None,
    ) -> None:
        self._location = location = Location.of(path, storage_options)
        self._opening = Opening.of(storage_options=storage_options)
        self._inner_product = inner_product
        self._groups: dict[str, Group] = {}
        self._lock: Lock | None = None
        weighing = "auto" if is_auto(inner_product) else (inner_product is not None or None)
        options = StreamOptions(rank or 0, tol, scale, weighing)
        if rank is not None:
            State.create(location, options)
        elif not location.names():
            advice = f"To start one, give its rank=.{location.prefix_advice()}"
            raise InputError(f"There is no stream at {location}. {advice}")
        state = state_of(self)
        own = vars(state.contents.options)
        asked = {"rank": rank, "tol": tol, "scale": scale, "inner_product": weighing}
        usual = {"rank": None, "tol": None, "scale": "auto", "inner_product": "auto"}
        differs = [name for name, one in asked.items() if one not in (usual[name], own[name])]
        if state.layout and weighing is True:
            given, kept = checked_inner_product(inner_product, state.layout), state.inner_product
            if isinstance(inner_product, str) and given is not None and kept is not None:
                # Version 0.2 found other volumes for concave cells, and rounded the rest.
                given = kept if np.median(np.abs(given / kept - 1)) < 0.01 else given
            differs += ["inner_product"] * (digest(given) != digest(kept))
        if differs:
            raise InputError(
                f"The stream at {location} was started with another {differs[0]}=, which cannot "
                "change. Leave it out, or start a stream at another path."
            )

    @property
    def rank(self) -> int:
        """The most combinations of snapshots that the stream keeps."""
        return state_of(self).contents.options.rank

    @property
    def shape(self) -> tuple[int, int]:
        """(n, k) of the matrix of all snapshots so far."""
        return state_of(self).shape

    @property
    def times(self) -> Array | None:
        """(k,) the times of the snapshots in the order of a fit, or None unless all have one."""
        roster = state_of(self).roster
        return roster[roster.order()].timeline.times if roster else None

    @checked
    def add(
        self, batch: Any, *, times: Any = None, run: Any = None, progress: bool | None = None
    ) -> int:
        """Take in snapshots, which can be deleted once this returns.

        The batch goes in whole or not at all, whatever happens to the process or the machine.
        Snapshots that come again with the same values, times and run are left out.

        Args:
            batch: whatever `open_snapshots` takes. After the first, it is matched by name.
            times: one for each snapshot, in place of the batch's own. A single number says that
                the batch is one snapshot, whatever its shape.
            run: a name or a number. Where it changes, a new run begins.

        Returns:
            How many of the snapshots were new.

        Raises:
            InputError: the batch has other rows than the stream, or values that are not finite.
            StoreError: the stream has another writer.
        """
        self._hold()
        times = None if times is None else as_array(times, "times=")
        one_field = times is not None and times.ndim == 0 and _is_a_field(batch)
        request = Request(time_axis=STEP_PER_FILE if one_field else None)
        opening = replace(self._opening, request=request)
        with showing(progress):
            snapshots = opening.open_next(batch, state_of(self).layout, is_list(batch))
            return add_to(self, Batch.of(snapshots, times, run))

    def close(self) -> None:
        """Let another writer in. Every batch is durable already."""
        if self._lock:
            self._lock.release()
        self._lock = None

    def __enter__(self) -> Self:
        self._hold()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _hold(self) -> None:
        self._lock = self._lock or Ledger(self._location).lock_for_writing()

    def _table(self) -> tuple[str, dict[str, object]]:
        found, roster = (state := state_of(self)).summary(), state.roster
        timeline = roster[roster.order()].timeline if roster else None
        times = None if timeline is None or timeline.times is None else np.sort(timeline.times)
        rank = "{kept:,} of at most {rank:,}" + " without the buffer" * bool(found["buffered"])
        matrix = "{n:,} rows × {snapshots:,} snapshots, {buffered:,} of them buffered"
        return "Stream", {
            "matrix": matrix.format(**found),
            **({"runs": len(timeline.run_starts)} if timeline and timeline.marks_runs else {}),
            "rank": (rank + ", with tol {tol:g}" * bool(found["tol"])).format(**found),
            "discarded": f"{found['discarded']:.2g} of the fluctuations",
            "variables": ", ".join(found["variables"]),
            **({} if times is None else {"times": " to ".join(map(format_time, times[[0, -1]]))}),
            "stored in": f"{self._location} ({format_size(found['bytes'])} and the buffer)",
        }


def state_of(stream: Stream) -> State:
    """The stream as its latest commit has it."""
    return State.latest(stream._location, stream._groups)


def add_to(stream: Stream, batch: Batch) -> int:
    """Commit a batch to a stream that this process holds, and count its new snapshots."""
    ledger, state = Ledger(stream._location), state_of(stream)
    try:
        return add_batch(ledger, state, batch, stream._inner_product)
    finally:
        state.commit.lock.release()
        ledger.sweep()


def stream_snapshots(data: Any, storage_options: StorageOptions) -> StreamSnapshots | None:
    """The present snapshots of the stream that ``data`` is or names. None for any other data."""
    if isinstance(data, Stream):
        return state_of(data).snapshots()
    if isinstance(data, str | Location) or hasattr(data, "__fspath__"):
        location = Location.of(data, storage_options)
        if kind_at(location) == "stream":
            return State.latest(location).snapshots()
    return None


def _is_a_field(batch: Any) -> bool:
    """Whether a batch is an array with several axes, and neither one column nor one named time."""
    shape: Any = () if isinstance(batch, Snapshots) else getattr(batch, "shape", ())
    unnamed = len(shape) > 2 and not hasattr(batch, "dims")
    return len(shape) > 1 and (1 not in (shape[0], shape[-1]) or unnamed)
