"""How busy the real client, scheduler and store keep many worker slots, whose kernel only sleeps.

Each realisation is simulated for an instant, so that its results are real, and then slept for. The
busy share is the time slept, over the slots times the whole call of `ts.run`.
"""

import argparse
import contextlib
import os
import subprocess
import sys
import tempfile
import time

import numpy as np
from distributed import Client
from measuring import BIRTH_DEATH, cluster

import thetasweep as ts


def make_kernels_sleep():
    """Runs in each worker. A realisation takes as many seconds as its parameter `sleep`."""
    from thetasweep.kernels.simulator import Simulator

    class Sleeper:
        """Like a real session, it takes up its runs in turn and may be cut short."""

        def __init__(self, session, batch):
            self._session, self._begun = session, 0
            self._sleeps = np.repeat(batch.points["sleep"], len(batch.realisations))

        def __getattr__(self, name):
            return getattr(self._session, name)

        def advance(self):
            time.sleep(self._sleeps[self._begun])
            self._begun += 1
            if self._begun < self.runs:
                return False
            while not self._session.advance():
                pass
            return True

        def stop_at(self, runs=0):
            self._session.stop_at(max(runs, self._begun))

    start = Simulator.start
    Simulator.start = lambda self, batch: Sleeper(start(self, batch), batch)


def study(sleeps, realisations):
    document = BIRTH_DEATH | {"parameters": {"speed": 1, "sleep": 0}, "lattice": {"shape": [2]}}
    sizes = {"run.times": [0.01], "run.realisations": realisations}
    return ts.load(document, {**sizes, "sweep": {"sleep": list(sleeps)}})


@contextlib.contextmanager
def workers(address, processes, threads):
    options = "--no-nanny --host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0"
    command = [sys.executable, *f"-m dask worker {address} --nthreads {threads} {options}".split()]
    # Dask's profiler would sample every thread of every worker, on the client's own cores.
    environment = os.environ | {"DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False"}
    with contextlib.ExitStack() as stack:
        for _ in range(processes):
            process = subprocess.Popen(command, stderr=subprocess.DEVNULL, env=environment)
            stack.callback(stack.enter_context(process).kill)
        yield


def main(processes, threads, seconds):
    slots = processes * threads
    with (
        cluster(0) as (address, _),
        workers(address, processes, threads),
        Client(address, set_as_default=False) as client,
        tempfile.TemporaryDirectory() as folder,
    ):
        ts.run(study([0], 1))  # compiles once for all
        client.wait_for_workers(processes)
        ts.run(study([0], 2 * slots), f"{folder}/warm-up.zarr", client=client, progress=False)
        client.run(make_kernels_sleep)
        print(f"{slots} slots in {processes} processes, into a store")
        print(f"{'points':>8}{'realisations':>14}{'seconds':>9}{'busy':>8}{'client CPU':>12}")
        for points in (24, 10_000):
            sleeps = np.geomspace(0.1, 1, points)
            realisations = max(round(slots * seconds / sleeps.sum()), 1)
            sweep = study(sleeps, realisations)
            began, cpu = time.perf_counter(), time.process_time()
            ts.run(sweep, f"{folder}/{points}.zarr", client=client, progress=False)
            took, cpu = time.perf_counter() - began, time.process_time() - cpu
            busy = sleeps.sum() * realisations / (slots * took)
            print(
                f"{points:8,}{realisations:14,}{took:9.1f}{busy:8.1%}{cpu / took:12.0%}", flush=True
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--processes", type=int, default=8)
    parser.add_argument("--threads", type=int, default=32, help="slots in each process")
    parser.add_argument("--seconds", type=float, default=180, help="of work for each slot")
    main(**vars(parser.parse_args()))
