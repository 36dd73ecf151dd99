"""The cluster that the flags ask for."""

import logging
import os
import signal
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import dask
from dask.system import CPU_COUNT
from dask.utils import parse_bytes, parse_timedelta

from qmdask.base import memory
from qmdask.base.display import format_size
from qmdask.base.engine import current_client
from qmdask.base.progress import log
from qmdask.base.remote import PREFIX
from qmdask.errors import InputError, ResourceError

if TYPE_CHECKING:
    from distributed import Client

_LOCAL_SETTINGS = {
    # Dask's web servers ask for no key, and cannot be turned off.
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,  # it can hang or crash Python 3.11
}


@contextmanager
def connected(args: Namespace) -> Iterator[None]:
    """Connect to a scheduler, start local processes, or leave things as they are."""
    if not hasattr(args, "scheduler"):
        yield
        return
    if args.workers is not None and args.workers < 1:
        raise InputError(f"--workers must be at least 1, not {args.workers}.")
    # Dask's Kubernetes operator announces its scheduler through the configuration.
    address = args.scheduler or dask.config.get("scheduler-address", None)
    if hasattr(args, "local_unless_asked") and not args.scheduler:
        address = address if PREFIX in str(list(vars(args).values())) else None
    if args.scheduler or args.scheduler_file or (address and not current_client()):
        with _connect(args, address) as client, dask.config.set(scheduler=client):
            if args.workers:
                log.info("waiting for %d workers", args.workers)
                client.wait_for_workers(args.workers)
            yield
    elif args.tls_ca_file or args.tls_cert or args.tls_key:
        raise InputError("The --tls flags need --scheduler or --scheduler-file.")
    elif args.workers or args.memory_limit:
        with _local_cluster(args.workers or CPU_COUNT, args.memory_limit):
            yield
    else:
        yield


def _connect(args: Namespace, address: str) -> "Client":
    from distributed import Client, Security

    if args.memory_limit:
        raise InputError("--memory-limit is for local workers. Give it to `dask worker` instead.")
    options: dict[str, Any] = {"address": address}
    if args.scheduler_file:
        _await_file(args.scheduler_file)
        options = {"scheduler_file": args.scheduler_file}
    if args.tls_ca_file or args.tls_cert or args.tls_key:
        if not (args.tls_ca_file and args.tls_cert):
            raise InputError("TLS needs both --tls-ca-file and --tls-cert.")
        keys = {"tls_client_cert": args.tls_cert, "tls_client_key": args.tls_key}
        options["security"] = Security(
            tls_ca_file=args.tls_ca_file, require_encryption=True, **keys
        )
    try:
        # A default Client that failed to connect would stay the default.
        return Client(**options, set_as_default=False)
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        raise ResourceError(
            f"Cannot connect to the scheduler of {args.scheduler_file or address}: {error}. Check "
            "that it runs, its address, and the TLS settings."
        ) from error


def _await_file(path: str) -> None:
    """Wait a while for a scheduler file. Dask would wait for a mistyped name for ever."""
    patience = parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))
    deadline = time.monotonic() + patience
    while not os.path.exists(path):
        if time.monotonic() > deadline:
            raise ResourceError(
                f"The scheduler file {path} did not appear within {patience:g} s. Start "
                "`dask scheduler` with the same --scheduler-file, on shared storage."
            )
        time.sleep(0.1)


@contextmanager
def _local_cluster(workers: int, memory_limit: str | None) -> Iterator[None]:
    from distributed import Client, LocalCluster

    try:
        limit = parse_bytes(memory_limit or memory.memory_limit() // workers)
    except ValueError:
        raise InputError(
            f"--memory-limit takes a size such as 4GiB, not {memory_limit!r}."
        ) from None
    if limit < 300e6:  # the imports alone fill most of that
        size = memory_limit or f"{format_size(limit)}, its share of this machine's memory"
        raise InputError(f"A worker cannot start within {size}. Allow it 500MB or more.")
    with (
        dask.config.set(_LOCAL_SETTINGS),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=limit,
            host="127.0.0.1",
            security=True,  # a key of its own, or any user of this host could run code here
            dashboard_address="127.0.0.1:0",  # Dask's own default is every interface
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.ERROR,
        ) as cluster,
        Client(cluster) as client,
    ):
        client.run(_ignore_ctrl_c)
        yield


def _ignore_ctrl_c() -> None:
    """A terminal sends it to the workers too, but it is for the client to stop them."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
