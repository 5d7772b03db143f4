"""The options of the commands that simulate, chiefly those that say where they run."""

from __future__ import annotations

import argparse
import functools
import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

from thetasweep.cli.slurm import add_slurm_arguments, check_slurm_arguments, slurm_client
from thetasweep.models.errors import StudyError

if TYPE_CHECKING:
    import distributed

    from thetasweep.pipeline.execution.executors import Executor

DASHBOARD = "127.0.0.1:8787"


def add_set_argument(parser: argparse.ArgumentParser, example: str) -> None:
    add, text = parser.add_argument, f"change a key of the study, as in {example}"
    add("--set", action="extend", nargs="+", default=[], metavar="KEY=VALUE", help=text)


def add_worker_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("where to run").add_argument
    add("--workers", type=int, metavar="N", help="how many cores of this machine (default: all)")
    scheduler = "a running Dask scheduler: tcp://HOST:8786, or its scheduler file (.json)"
    add("--scheduler", metavar="ADDRESS", help=scheduler)
    address = "where the dashboard listens (default: %(default)s, or a free port if that is taken)"
    add("--dashboard", default=DASHBOARD, metavar="HOST:PORT", help=address)
    add("--no-dashboard", action="store_true", help="serve no dashboard")
    add_slurm_arguments(parser)


@contextmanager
def executor_from(args: argparse.Namespace) -> Iterator[Executor]:
    """An executor for `run_on_store` and `run_in_memory`. A cluster starts at its first task."""
    from thetasweep.pipeline.execution.executors import Threads, deferred

    slots = _local_slots(args)
    if slots and args.no_dashboard:
        yield Threads(slots)
        return
    with _closing() as stack:
        yield deferred(functools.partial(_cluster, args, slots, stack), slots)


@contextmanager
def run_options(args: argparse.Namespace) -> Iterator[dict[str, Any]]:
    """The arguments that make `thetasweep.run` use the workers that the options ask for."""
    slots = _local_slots(args)
    if slots and args.no_dashboard:
        yield {"workers": slots}
        return
    with _closing() as stack:
        yield {"client": _client(args, slots, stack)}


def _local_slots(args: argparse.Namespace) -> int:
    """Check the options, and count the threads that they ask of this machine."""
    from thetasweep.pipeline.execution.executors import worker_count

    check_slurm_arguments(args)
    slots = worker_count(args.workers)
    if args.workers is not None and args.scheduler:
        raise StudyError("--workers has no use with --scheduler, which brings its own")
    port = args.dashboard.rpartition(":")[2]
    if not port.isdecimal() or int(port) > 65535:
        raise StudyError(f"--dashboard takes HOST:PORT or a port, not {args.dashboard!r}")
    return 0 if args.scheduler or args.slurm else slots


@contextmanager
def _closing() -> Iterator[ExitStack]:
    """An ExitStack that silences Dask's log while it closes."""
    stack = ExitStack()
    try:
        yield stack
    finally:
        logging.getLogger("distributed").setLevel(logging.CRITICAL + 1)
        stack.close()


def _cluster(args: argparse.Namespace, slots: int, stack: ExitStack) -> Executor:
    from thetasweep.pipeline.execution.dask_cluster import Cluster

    return Cluster(_client(args, slots, stack))


def _client(args: argparse.Namespace, slots: int, stack: ExitStack) -> distributed.Client:
    import distributed

    from thetasweep.pipeline.dashboard import server
    from thetasweep.pipeline.execution.dask_cluster import close, connect

    # The important errors in Dask's log reach the user as our own errors.
    for name in ("distributed", "distributed.client", "bokeh", "tornado", "asyncio"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    host, _, port = args.dashboard.rpartition(":")
    dashboard = f"{host or '127.0.0.1'}:{int(port)}"
    if args.scheduler:
        client = connect(args.scheduler)
    elif args.slurm:
        client = stack.enter_context(slurm_client(args, None if args.no_dashboard else dashboard))
    else:
        stack.callback(close, cluster := _local_cluster(slots, dashboard))
        client = distributed.Client(cluster, set_as_default=False)
    stack.callback(close, client)
    if args.no_dashboard:
        server.decline(client)
    else:
        server.open_page(client, functools.partial(print, file=sys.stderr, flush=True))
    return client


def _local_cluster(slots: int, dashboard: str) -> Any:
    """Threads of this process, which share one compiled model and cannot outlive it."""
    import distributed

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Port .* is already in use")
        return distributed.LocalCluster(
            n_workers=1,
            threads_per_worker=slots,
            processes=False,
            host="127.0.0.1",
            protocol="tcp://",
            dashboard_address=dashboard,
            worker_dashboard_address=None,
            memory_limit=0,
            silence_logs=logging.CRITICAL,
        )
