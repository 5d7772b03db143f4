"""Workers as SLURM jobs, through dask-jobqueue."""

import argparse
import contextlib
import importlib.util
import math
import re
import shlex
import shutil
import signal
import socket
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from thetasweep.models.errors import StudyError

MEMORY_FOR_EACH_CORE = 2  # GB
TIME_LIMIT = "01:00:00"
LOGS = "thetasweep-slurm"


def add_slurm_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("SLURM").add_argument
    add("--slurm", type=int, metavar="JOBS", help="submit this many jobs, and run in them")
    add("--slurm-cores", type=int, metavar="N", help="cores for each job (default: 1)")
    add("--slurm-memory", metavar="SIZE", help="memory for each job (default: 2GB a core)")
    add("--slurm-time", metavar="HH:MM:SS", help="a job's time limit (default: 01:00:00)")
    add("--slurm-partition", metavar="NAME", help="the partition to submit to")
    add("--slurm-account", metavar="NAME", help="the account to charge")
    host = "the name or address at which the nodes reach this machine (default: its host name)"
    add("--slurm-host", metavar="HOST", help=host)
    option = "one more #SBATCH line, as in --slurm-option=--qos=long"
    add("--slurm-option", action="append", metavar="OPTION", help=option)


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
def slurm_client(args: argparse.Namespace, dashboard: str | None) -> Iterator[Any]:
    """The scheduler runs in this process, and each job runs one worker."""
    import distributed

    from thetasweep.cli.slurm_jobs import Jobs
    from thetasweep.pipeline.execution.dask_cluster import close, give_up

    cluster_class, site = _cluster_class(), _site_settings()
    logs = Path(site.get("log_directory", LOGS)).expanduser().absolute()
    options = _job_options(args, site, logs)
    logs.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as stack:
        security = stack.enter_context(_security(logs))
        scheduler = _scheduler_options(args, site, dashboard)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Port .* is already in use")
            cluster = cluster_class(security=security, scheduler_options=scheduler, **options)
        stack.enter_context(cluster)
        client = distributed.Client(cluster, set_as_default=False)
        *preamble, command = cluster.job_script().rstrip().split("\n")
        command = command.replace(f" {logs}/", f" {shlex.quote(str(logs))}/")  # the keys' paths
        jobs = Jobs(
            "\n".join([*preamble, command]),
            args.slurm,
            logs,
            connected=lambda: {worker.name for worker in [*cluster.scheduler.workers.values()]},
            give_up=lambda reason: give_up(client, reason),
        )
        try:
            with jobs:
                print(f"SLURM jobs write their logs in {logs}", file=sys.stderr, flush=True)
                yield client
        finally:
            close(client)


def _cluster_class() -> Any:
    handler = signal.getsignal(signal.SIGINT)
    try:
        from dask_jobqueue import SLURMCluster
    except ImportError:
        raise StudyError("--slurm needs dask-jobqueue: install thetasweep[slurm]") from None
    finally:
        if signal.getsignal(signal.SIGINT) is not handler:  # it makes Ctrl-C exit with status 0
            signal.signal(signal.SIGINT, handler)
    return SLURMCluster


def _site_settings() -> dict[str, Any]:
    """What the settings files and the environment say, without dask-jobqueue's own defaults."""
    import dask.config

    found = dask.config.get("jobqueue.slurm", None, dask.config.collect()) or {}
    return {key.replace("-", "_"): value for key, value in found.items() if value is not None}


def _job_options(args: argparse.Namespace, site: dict[str, Any], logs: Path) -> dict[str, Any]:
    """A flag comes before the site's setting, and that before our default. Lists are joined."""
    from dask.utils import parse_bytes

    cores = args.slurm_cores or site.get("cores", 1)
    memory = f"{MEMORY_FOR_EACH_CORE * cores}GB"
    if cores == site.get("cores", cores):  # or else the site's is for a job of another size
        memory = site.get("memory", memory)
    # A site's job-cpu and job-mem are for its own size of job, so a flag replaces them.
    asked: dict[str, Any] = {"job_cpu": cores} if args.slurm_cores else {}
    memory = str(args.slurm_memory or memory).strip()
    memory += "MiB" * bool(args.slurm_memory and memory.isdecimal())  # as SLURM reads it
    try:
        megabytes = math.ceil(parse_bytes(memory) / 2**20)
    except ValueError:
        raise StudyError(f"--slurm-memory takes a size such as 4GB, not {memory!r}") from None
    if args.slurm_memory or cores != site.get("cores", 1):
        asked["job_mem"] = f"{megabytes}M"
    if "\\" in str(logs) or not str(logs).isprintable():
        raise StudyError(f"SLURM cannot write logs in {str(logs)!r}; run from another folder")
    # Dask's workers would listen on the network, even for a scheduler on loopback.
    is_local = re.fullmatch(r"localhost|127(\.\d+){3}", args.slurm_host or "")
    host = ["--host", args.slurm_host] if is_local and "interface" not in site else []
    pattern = str(logs).replace("%", "%%").replace('"', '\\"') + "/thetasweep-%j"
    return asked | {
        "job_name": site.get("name", "thetasweep"),
        "cores": cores,
        "processes": 1,
        "memory": memory,
        "walltime": args.slurm_time or site.get("walltime", TIME_LIMIT),
        "queue": args.slurm_partition,
        "account": args.slurm_account,
        "python": site.get("python", shlex.quote(sys.executable)),
        "job_directives_skip": [
            *site.get("job_directives_skip", site.get("header_skip", ())),
            "#SBATCH -e ",
            "#SBATCH -o ",
        ],
        # Of two lines for one option, sbatch takes the later.
        "job_extra_directives": [
            *site.get("job_extra_directives", site.get("job_extra", ())),
            f'-e "{pattern}.err"',
            f'-o "{pattern}.out"',
            *(args.slurm_option or ()),
        ],
        "worker_extra_args": [
            *("--no-dashboard", "--dashboard-address", "127.0.0.1:0", *host),
            *site.get("worker_extra_args", site.get("extra", ())),
        ],
    }


def _scheduler_options(
    args: argparse.Namespace, site: dict[str, Any], dashboard: str | None
) -> dict[str, Any]:
    options = {k.replace("-", "_"): v for k, v in site.get("scheduler_options", {}).items()}
    if args.slurm_host or not options.keys() & {"host", "interface"}:
        options |= {"host": args.slurm_host or socket.gethostname(), "interface": None}
    return options | {"dashboard_address": dashboard or "127.0.0.1:0", "dashboard": bool(dashboard)}


@contextlib.contextmanager
def _security(folder: Path) -> Iterator[Any]:
    """Other users share the scheduler's network, so it speaks TLS with keys made for this run.

    The workers' keys are written here, since dask-jobqueue would expand a `$` in the folder's name.
    """
    from distributed import Security

    if not importlib.util.find_spec("cryptography"):
        print(
            "Warning: anyone who can reach the scheduler can run code as you. To have it use TLS, "
            "install the package cryptography.",
            file=sys.stderr,
        )
        yield None
        return
    security = Security.temporary()
    with tempfile.TemporaryDirectory(prefix=".keys-", dir=folder) as private:
        for name in ("tls_ca_file", "tls_worker_cert", "tls_worker_key"):
            (file := Path(private, name)).write_text(getattr(security, name))
            setattr(security, name, str(file))
        yield security
