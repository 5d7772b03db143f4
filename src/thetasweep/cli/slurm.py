"""Workers as SLURM jobs, through dask-jobqueue."""

from __future__ import annotations

import argparse
import contextlib
import importlib.util
import shutil
import socket
import subprocess
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from thetasweep.models.errors import StudyError

MEMORY_FOR_EACH_CORE = 2  # GB


def add_slurm_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("SLURM")
    add = group.add_argument
    add("--slurm", type=int, metavar="JOBS", help="submit this many jobs, and run in them")
    add("--slurm-cores", type=int, metavar="N", help="cores for each job (default: 1)")
    add("--slurm-memory", metavar="SIZE", help="memory for each job (default: 2GB a core)")
    add("--slurm-time", metavar="HH:MM:SS", help="a job's time limit (default: 01:00:00)")
    add("--slurm-partition", metavar="NAME", help="the partition to submit to")
    add("--slurm-account", metavar="NAME", help="the account to charge")
    add(
        "--slurm-host",
        metavar="HOST",
        help="the name or address at which the nodes reach this machine (default: its host name)",
    )
    add(
        "--slurm-option",
        action="append",
        metavar="OPTION",
        help="one more #SBATCH line, as in --slurm-option=--qos=long",
    )


def check_slurm_arguments(args: argparse.Namespace) -> None:
    given = [k for k, value in vars(args).items() if k.startswith("slurm_") and value is not None]
    if args.slurm is None:
        if given:
            raise StudyError(f"--{given[0].replace('_', '-')} has no use without --slurm JOBS")
        return
    if args.slurm < 1 or (args.slurm_cores is not None and args.slurm_cores < 1):
        raise StudyError("--slurm and --slurm-cores must be 1 or more")
    if args.scheduler or args.workers is not None:
        raise StudyError("--slurm brings its own workers; leave out --scheduler and --workers")
    if not shutil.which("sbatch"):
        raise StudyError("--slurm needs SLURM's sbatch, which is not on the PATH")


@contextlib.contextmanager
def slurm_cluster(args: argparse.Namespace, dashboard: str | None) -> Iterator[Any]:
    """The scheduler runs in this process, and each job runs one worker."""
    try:
        from dask_jobqueue import SLURMCluster
    except ImportError:
        raise StudyError("--slurm needs dask-jobqueue: install thetasweep[slurm]") from None
    from dask.utils import parse_bytes

    cores = args.slurm_cores or 1
    memory = args.slurm_memory or f"{MEMORY_FOR_EACH_CORE * cores}GB"
    try:
        parse_bytes(memory)
    except ValueError:
        raise StudyError(f"--slurm-memory takes a size such as 4GB, not {memory!r}") from None
    logs = Path("thetasweep-slurm").absolute()
    logs.mkdir(exist_ok=True)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Port .* is already in use")
        cluster = SLURMCluster(
            job_name="thetasweep",
            cores=cores,
            processes=1,
            memory=memory,
            walltime=args.slurm_time or "01:00:00",
            queue=args.slurm_partition,
            account=args.slurm_account,
            job_extra_directives=args.slurm_option or [],
            worker_extra_args=["--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
            log_directory=str(logs),
            security=_security(),
            shared_temp_directory=str(logs),  # for the keys, which only their owner can read
            scheduler_options={
                "host": args.slurm_host or socket.gethostname(),
                "dashboard_address": dashboard or "127.0.0.1:0",
                "dashboard": dashboard is not None,
            },
        )
        with cluster:
            _try_submitting(cluster.job_script())
            # Unlike `scale`, this submits another job when one runs out of time or is pre-empted.
            cluster.adapt(minimum_jobs=args.slurm, maximum_jobs=args.slurm)
            print(f"SLURM jobs write their logs in {logs}", file=sys.stderr, flush=True)
            yield cluster


def _security() -> bool | None:
    """Other users share the scheduler's network, so it speaks TLS with keys made for this run."""
    if importlib.util.find_spec("cryptography"):
        return True
    print(
        "Warning: anyone who can reach the scheduler can run code as you. To have it use TLS, "
        "install the package cryptography.",
        file=sys.stderr,
    )
    return None


def _try_submitting(script: str) -> None:
    """Dask would only log that SLURM refuses the job, and wait for ever."""
    trial = subprocess.run(["sbatch", "--test-only"], input=script, capture_output=True, text=True)
    if trial.returncode:
        raise StudyError(f"SLURM refuses the job: {' '.join(trial.stderr.split())}")
