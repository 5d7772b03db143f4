"""Real processes for tests: the command line, a Dask scheduler and its workers, all on loopback."""

import json
import os
import socket
import subprocess
import sys
import time

import pytest

import thetasweep as ts
from thetasweep.pipeline.store.status import read_status

# Short tasks and frequent commits, so that a run of a second or two has many of both.
HURRIED = """
from thetasweep.pipeline.execution import planner
from thetasweep.pipeline.store.writing import commit
planner.TASK_SECONDS = planner.SHORTEST_TASK = 0.05
planner.TASKS_A_SECOND = 1000
commit.COMMIT_SECONDS, commit.COMMIT_SHARE = 0.02, 1
"""
# On any machine, a run then lasts long enough to be caught in the middle.
SLOWED = """
import time
from thetasweep.kernels.simulator import Simulator
start = Simulator.start
def slowly(self, batch):
    time.sleep(0.005 * len(batch.realisations))
    return start(self, batch)
Simulator.start = slowly
"""
COMMAND = "import sys\nfrom thetasweep.cli.main import main\nsys.exit(main())"
DASK = "from dask.__main__ import main\nmain()"


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, what, seconds=120):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            pytest.fail(f"gave up waiting for {what}")
        time.sleep(0.02)
    return value


def done_in(store):
    try:
        return sum(read_status(store).done.values())
    except ts.StudyError:
        return 0


def as_arguments(study, folder):
    """A study as `thetasweep run` takes it: a TOML file in the folder."""

    def toml(value):
        if isinstance(value, dict):
            return "{" + ", ".join(f"{json.dumps(k)} = {toml(v)}" for k, v in value.items()) + "}"
        return f"[{', '.join(map(toml, value))}]" if isinstance(value, list) else json.dumps(value)

    path = folder / f"study{len(list(folder.glob('study*.toml')))}.toml"
    path.write_text("\n".join(f"{key} = {toml(v)}" for key, v in study.to_dict().items()))
    return path


class Processes:
    """Starts processes with their output in files, and kills those that are left at the end."""

    def __init__(self, folder):
        self.folder = folder
        self._started = []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self._started:
            process.kill()
            process.wait()

    def start(self, *command, **environment):
        log = self.folder / f"process{len(self._started)}.log"
        with log.open("w") as file:
            process = subprocess.Popen(
                list(map(str, command)),
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=file,
                cwd=self.folder,
                env={**os.environ, **environment},
            )
        process.output = log.read_text
        self._started.append(process)
        return process

    def run(self, study, out, *options, before=HURRIED, **environment):
        arguments = ["run", as_arguments(study, self.folder), "--out", out, *options]
        return self.start(sys.executable, "-c", f"{before}\n{COMMAND}", *arguments, **environment)

    def scheduler(self):
        port = free_port()
        options = f"--host 127.0.0.1 --port {port} --no-dashboard --dashboard-address 127.0.0.1:0"
        process = self.start(sys.executable, "-c", DASK, "scheduler", *options.split())
        process.address = f"tcp://127.0.0.1:{port}"
        wait_until(lambda: "Scheduler at" in process.output(), "the scheduler")
        return process

    def worker(self, scheduler, before=SLOWED, **environment):
        options = "--host 127.0.0.1 --nthreads 1 --no-nanny --dashboard-address 127.0.0.1:0"
        arguments = ["worker", scheduler.address, "--no-dashboard", *options.split()]
        process = self.start(sys.executable, "-c", f"{before}\n{DASK}", *arguments, **environment)
        wait_until(lambda: "Registered to" in process.output(), "a worker")
        return process

    def wait_for_progress(self, run, store, beyond=0):
        def progress():
            assert run.poll() is None, run.output()
            return done_in(store) > beyond

        wait_until(progress, "some work to be stored")
