"""``qmdask stream``: add the files that a stream has not seen, perhaps as a solver writes them."""

from argparse import Namespace
from contextlib import suppress
from functools import partial
from typing import Annotated

from qmdask.base.checks import UpTo, check
from qmdask.base.display import format_count
from qmdask.base.remote import call_at
from qmdask.cli.arguments import norm_of, opening_of, source_of
from qmdask.errors import InputError
from qmdask.snapshots.finding import find_sources, is_on_workers
from qmdask.snapshots.opening import Opening
from qmdask.streams.stream import Stream, state_of
from qmdask.streams.watcher import Watcher

_Seconds = Annotated[float, UpTo(1e9, ends=True)]


def stream(args: Namespace) -> None:
    if args.steps or args.skip:
        raise InputError(
            f"--{'steps' if args.steps else 'skip'} cannot pick from files that keep coming. Use a "
            "pattern, or in Python stream.add(snapshots[:, columns])."
        )
    if args.gaps:
        raise InputError(
            "--gaps needs all snapshots at once, and a stream sees each batch alone. Fit the files "
            "themselves, or in Python add what open_snapshots gives."
        )
    if args.settle is not None and not args.watch:
        raise InputError("--settle has no use without --watch. Leave it out.")
    check("--settle", args.settle, _Seconds | None)
    source, opening = source_of(args.input), Opening.of(**opening_of(args))
    options = {"rank": args.rank, "tol": args.tol, "storage_options": args.storage_options}
    options |= norm_of(args)
    if not args.watch:  # a mistyped input should not leave an empty stream behind
        finding = partial(find_sources, source, opening.access.wanting(opening.request))
        call_at(is_on_workers(source), finding)
    with Stream(args.state, **options) as target:
        layout, names = state_of(target).layout, opening.request.names or opening.ranges
        if layout and names and sorted(names) != sorted(layout.given_names or names):
            raise InputError(
                f"The stream has the variables {list(layout.given_names)}. Leave out --variable, "
                "or start a stream at another path."
            )
        watcher, before = Watcher(target, source, opening, args.run), target.shape[1]
        if args.watch:
            with suppress(KeyboardInterrupt):
                watcher.watch(5.0 if args.settle is None else args.settle)
        else:
            watcher.add(watcher.unseen())
        print(f"added {format_count(target.shape[1] - before, 'snapshot')}\n{target}")
