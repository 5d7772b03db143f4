"""Keeping a number of SLURM jobs in the queue, each with one worker."""

from __future__ import annotations

import contextlib
import getpass
import math
import re
import subprocess
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from thetasweep.models.errors import StudyError

POLL_SECONDS = 0.5  # between checks of the scheduler's workers
# While a job has no worker, SLURM is asked about it: soon after any change, then less often.
ASK_SECONDS, MOST_ASK_SECONDS = 1.0, 30.0
COMMAND_SECONDS = 120
TRIES = 3  # for each job, before a run without workers gives up
QUOTED_LINES = 15
# sbatch's answer, in words or as --parsable has it.
_SUBMITTED = re.compile(r"(?:batch job |^)(\d+)\b(?:(?: on cluster |;)(\S+))?", re.MULTILINE)


@dataclass
class _Job:
    id: str
    cluster: str | None  # if the directives name one
    has_connected: bool = False


class Jobs:
    """A context in which a job that ends is replaced. All are cancelled at its end."""

    def __init__(
        self,
        script: str,
        count: int,
        logs: Path,
        connected: Callable[[], set[str]],
        give_up: Callable[[str], None],
    ) -> None:
        """The script ends in the worker's command. `connected` gives the workers' names."""
        self._script, self._count, self._logs = script, count, logs
        self._connected, self._give_up = connected, give_up
        self._jobs: dict[str, _Job] = {}  # by the name of the worker
        self._submitted = 0
        self._failures: list[str] = []  # since a worker last connected
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._maintain, name="thetasweep-slurm", daemon=True)

    def __enter__(self) -> Jobs:
        if refusal := self._submit():
            raise StudyError(refusal)
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._thread.join()
        for option, jobs in self._by_cluster().items():
            _call("scancel", *option, *(job.id for job in jobs.values()))

    def _by_cluster(self) -> dict[tuple[str, ...], dict[str, _Job]]:
        """The jobs, under the option with which SLURM's commands see them."""
        found: dict[tuple[str, ...], dict[str, _Job]] = {}
        for name, job in self._jobs.items():
            found.setdefault((f"--clusters={job.cluster}",) if job.cluster else (), {})[name] = job
        return found

    def _maintain(self) -> None:
        before: set[str] = set()
        asked, pause = -math.inf, ASK_SECONDS
        while True:
            if (connected := self._note_connections()) != before:
                before, pause = connected, ASK_SECONDS
            if len(connected) < self._count and time.monotonic() > asked + pause:
                self._drop_ended()
                if not connected and len(self._failures) >= TRIES * self._count:
                    return self._give_up(f"no SLURM job has started a worker. {self._failures[-1]}")
                self._fill()
                asked, pause = time.monotonic(), min(1.5 * pause, MOST_ASK_SECONDS)
            if self._stop.wait(POLL_SECONDS):
                return None

    def _note_connections(self) -> set[str]:
        connected = self._connected() & self._jobs.keys()
        for job in (self._jobs[name] for name in connected):
            if not job.has_connected:
                job.has_connected, self._failures = True, []
        return connected

    def _drop_ended(self) -> None:
        user = f"--user={getpass.getuser()}"
        for option, jobs in self._by_cluster().items():
            queue = _call("squeue", *option, "--all", "--noheader", "--format=%i", user)
            for name, job in jobs.items():
                if not queue.returncode and job.id not in queue.stdout.split():  # or it is busy
                    del self._jobs[name]
                    if not job.has_connected:
                        self._failures.append(self._failure_message(job))

    def _fill(self) -> None:
        while len(self._jobs) < self._count and not self._stop.is_set():
            if refusal := self._submit():
                if not self._jobs:  # or else it may be a limit on their number
                    self._failures += [refusal] * self._count
                return

    def _submit(self) -> str:
        """Returns SLURM's refusal, if any."""
        name, self._submitted = f"thetasweep-{self._submitted}", self._submitted + 1
        answer = _call("sbatch", script=f"{self._script} --name {name}\n")
        found = _SUBMITTED.search(answer.stdout)
        if answer.returncode or not found:
            return f"SLURM refuses the job: {' '.join((answer.stderr or answer.stdout).split())}"
        self._jobs[name] = _Job(found[1], found[2])
        return ""

    def _failure_message(self, job: _Job) -> str:
        path = self._logs / f"thetasweep-{job.id}.err"
        with contextlib.suppress(OSError):
            if lines := path.read_text(errors="replace").strip().splitlines()[-QUOTED_LINES:]:
                return "\n  ".join([f"Job {job.id} ended first, and left this in {path}:", *lines])
        return (
            f"Job {job.id} ended first, and left nothing in {path}. Check that the nodes can "
            f"write there, and see: sacct -j {job.id}"
        )


def _call(*command: str, script: str = "") -> subprocess.CompletedProcess[str]:
    """Run a command in its own process group, so that Ctrl-C cannot lose the number of a job."""
    try:
        return subprocess.run(
            command,
            input=script,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=COMMAND_SECONDS,
            start_new_session=True,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return subprocess.CompletedProcess(command, 1, "", str(error))
