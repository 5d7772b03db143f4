"""What the pipeline's benchmarks share: a study, and a run measured in a process of its own."""

import contextlib
import multiprocessing
import os
import socket
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor, wait
from pathlib import Path

import psutil

import thetasweep as ts

# About 50 `speed` events in each unit of time.
BIRTH_DEATH = {
    "title": "Birth and death",
    "parameters": {"speed": 1},
    "species": {"N": {"initial": 20}},
    "reactions": [
        {"equation": "N -> 2 N", "rate": "5 * speed"},
        {"equation": "2 N -> N", "rate": "speed"},
    ],
    "run": {"times": [10], "realisations": 1000, "seed": 1},
    "record": {"counts": True, "moments": True},
}


@contextlib.contextmanager
def cluster(workers):
    """A scheduler and its workers as separate processes. Yields its address and their ids."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    address = f"tcp://127.0.0.1:{port}"
    common = "--host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0"
    commands = [
        f"scheduler --port {port}",
        *[f"worker {address} --nthreads 1 --no-nanny"] * workers,
    ]
    started = [
        subprocess.Popen(
            [sys.executable, "-m", "dask", *f"{command} {common}".split()],
            stderr=subprocess.DEVNULL,
        )
        for command in commands
    ]
    try:
        yield address, [process.pid for process in started]
    finally:
        for process in started:
            process.kill()
            process.wait()


def measure(make_study, workers, *, distributed=False, stored=True):
    """Run `make_study()`, after a small run that loads the kernel in every process."""
    with contextlib.ExitStack() as stack:
        address, pids = stack.enter_context(cluster(workers)) if distributed else (None, [])
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        pool = stack.enter_context(ProcessPoolExecutor(1, multiprocessing.get_context("spawn")))
        watched = [psutil.Process(pid) for pid in [pool.submit(os.getpid).result(), *pids]]
        out = folder / "out.zarr" if stored else None
        run = pool.submit(_timed, make_study, out, workers, address, pids[:1])
        peaks = [0] * len(watched)
        while not wait([run], 0.1).done:
            peaks = [max(p, w.memory_info().rss) for p, w in zip(peaks, watched, strict=True)]
        result = run.result()
        if stored:
            result["files"] = sum(path.is_file() for path in out.rglob("*"))
            result.update(_totals(ts.open(out)))
        # Of the client, the scheduler and the largest worker.
        result["megabytes"] = [size / 1e6 for size in [*peaks[:2], *sorted(peaks[2:])[-1:]]]
        return result


def _timed(make_study, out, workers, address, scheduler):
    study, options = make_study(), {"workers": workers}
    if address:
        from distributed import Client

        options = {"client": (client := Client(address, set_as_default=False))}
        client.wait_for_workers(workers)
    small = {key: [1] for key in study.sweep if key != "sample"}
    if "sample" in study.sweep:
        small["sample"] = {"speed": [1]}
    warm_up = ts.load(BIRTH_DEATH, {"sweep": small, "run.realisations": 1000})
    ts.run(warm_up, out and out.with_name("warm-up.zarr"), progress=False, **options)

    def counters():
        tasks = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
        return tasks, sum(psutil.Process(scheduler[0]).cpu_times()[:2]), time.process_time()

    before = counters() if address else ()
    began = time.perf_counter()
    dataset = ts.run(study, out, progress=False, **options)
    result = {"seconds": time.perf_counter() - began, **({} if out else _totals(dataset))}
    if address:
        spent = [now - then for now, then in zip(counters(), before, strict=True)]
        result.update(zip(("tasks", "scheduler_cpu", "client_cpu"), spent, strict=True))
        client.close()
    return result


def _totals(dataset):
    return {"events": int(dataset.events.sum()), "kernel": float(dataset.cpu_time.sum())}
