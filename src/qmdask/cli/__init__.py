"""The ``qmdask`` command. Nothing heavy is imported until the arguments have been parsed."""

import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from types import FrameType

from qmdask.cli.messages import complain, reporting
from qmdask.cli.parser import build_parser
from qmdask.errors import QmdaskError, tolerant

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. A current Dask Client is used if there is one."""
    args = (parser := build_parser()).parse_args(argv)
    if args.command == "predict" and args.until is None and not args.at:
        parser.error("predict needs --until, --at, or both")
    try:
        with _interruptible(), reporting(), tolerant(getattr(args, "no_strict", False)):
            from qmdask.cli import cluster

            with cluster.connected(args):
                getattr(import_module(f"qmdask.cli.{args.module}"), args.command)(args)
    except (QmdaskError, OSError) as error:
        complain("error", str(error))
        return 1
    except KeyboardInterrupt as stop:
        resumable = args.command in ("fit", "sensors", "ingest", "stream")
        complain("stopped", "Run the same command again" + " to resume" * resumable + ".")
        return 128 + _signal_of(stop)
    return 0


def run() -> None:
    """The entry point of the installed command."""
    status = main()
    if status > 128:  # do not wait for a thread that is deep in a solve
        sys.stdout.flush()
        os._exit(status)
    sys.exit(status)


class _Terminated(KeyboardInterrupt):
    """SIGTERM, which is how a batch system announces the end of a job."""


@contextmanager
def _interruptible() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def stop(number: int, frame: FrameType | None) -> None:
        raise _Terminated if number == signal.SIGTERM else KeyboardInterrupt

    def unraisable(event: "sys.UnraisableHookArgs") -> None:
        """Python drops what a finalizer raises, so a signal that arrives in one is sent again."""
        if not isinstance(event.exc_value, KeyboardInterrupt):
            return hook(event)
        again = threading.Timer(0.05, os.kill, [os.getpid(), _signal_of(event.exc_value)])
        again.daemon = True
        again.start()

    before = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    hook, sys.unraisablehook = sys.unraisablehook, unraisable
    try:
        yield
    finally:
        sys.unraisablehook = hook
        for number, handler in before.items():
            signal.signal(number, handler)


def _signal_of(stop: KeyboardInterrupt) -> int:
    return signal.SIGTERM if isinstance(stop, _Terminated) else signal.SIGINT
