"""The CPU time that the page /sweep takes from a local run into a store, while it is being read.

It adds up the page's code in the run's loop, in its own thread and on the scheduler, as a share of
the whole process's time. Dask's carrying of one message a second, and the browser, are left out.
"""

import argparse
import base64
import contextlib
import functools
import json
import math
import subprocess
import sys
import tempfile
import time
import types
import urllib.request

import numpy as np
import scipy.special  # noqa: F401  (the page would load it during the first run)
from distributed import Client, LocalCluster
from measuring import BIRTH_DEATH
from tornado.web import RequestHandler

import thetasweep as ts
from thetasweep.pipeline.dashboard import server
from thetasweep.pipeline.dashboard.reporter import Reporter
from thetasweep.pipeline.dashboard.tiles import COLUMNS

READER = """
import json, sys, urllib.request
opener, cursor = urllib.request.build_opener(urllib.request.ProxyHandler({})), ""
while True:
    cursor = json.load(opener.open(f"{sys.argv[1]}/state?since={cursor}"))["cursor"]
"""
spent = []


def timed(function):
    @functools.wraps(function)
    def wrapper(*arguments, **options):
        began = time.thread_time()
        try:
            return function(*arguments, **options)
        finally:
            spent.append(time.thread_time() - began)

    return wrapper


def timed_steps(function):
    """For a coroutine, whose thread does other work while it waits."""

    @types.coroutine
    def steps(coroutine):
        with contextlib.suppress(StopIteration):
            while True:
                yield timed(coroutine.send)(None)

    async def wrapper(*arguments, **options):
        await steps(function(*arguments, **options))

    return wrapper


def study(shape, realisations, end):
    sweep = {
        name: list(np.linspace(1, 1.01, n))
        for name, n in zip(("speed", "other"), shape, strict=True)
    }
    changes = {"parameters.other": 1, "sweep": sweep, "record": {"totals": True}}
    return ts.load(BIRTH_DEATH, changes | {"run.realisations": realisations, "run.times": [end]})


def run(study, client):
    """The CPU time of the whole process, and of its kernels."""
    with tempfile.TemporaryDirectory() as folder:
        began = time.process_time()
        dataset = ts.run(study, folder, client=client, progress=False)
        return time.process_time() - began, float(dataset.cpu_time.sum().compute(scheduler="sync"))


def sized(shape, realisations, seconds):
    """The study whose kernels take so many seconds, by trials of a small part of it."""
    runs, end = math.prod(shape) * realisations, 1.0
    part = (2, shape[1]), min(realisations, 2000)
    for _ in range(6):  # a run's cost is not in proportion to its length
        trial = ts.run(study(*part, end), workers=1, progress=False)
        end *= (seconds / runs) / (float(trial.cpu_time.sum()) / trial.done.size)
    return study(shape, realisations, end)


def counted(page):
    """The realisations that the latest run's result rests on. A page that lags has too few."""
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"{page}/state") as file:
        pages = json.load(file)["runs"][-1]["pages"].values()
    table = np.frombuffer(b"".join(map(base64.b64decode, pages)), "<f4")
    return table.reshape(-1, len(COLUMNS))[:, COLUMNS.index("n")].sum(dtype=float)


def main(seconds, rows):
    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, processes=False, **loopback) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        server.open_page(client, lambda text: None)
        for name in ("begin", "outcome", "end", "_serve"):
            setattr(Reporter, name, timed(getattr(Reporter, name)))
        RequestHandler._execute = timed_steps(RequestHandler._execute)
        handlers = cluster.scheduler.handlers
        handlers["thetasweep_post"] = timed(handlers["thetasweep_post"])
        page = client.dashboard_link.replace("/status", "/sweep")
        reader = subprocess.Popen([sys.executable, "-c", READER, page])
        try:
            run(study((2, 2), 64, 1), client)  # loads the kernel
            print(f"{'points':>8}{'realisations':>14}{'kernel s':>10}{'CPU s':>8}", end="")
            print(f"{'page s':>8}{'share':>8}{'in result':>11}")
            for shape, realisations in (((4, 3), 10_000), ((rows, 250), 16)):
                points, sweep = math.prod(shape), sized(shape, realisations, seconds)
                spent.clear()
                (total, kernel), own = run(sweep, client), sum(spent)
                print(f"{points:8,}{realisations:14,}{kernel:10.1f}{total:8.1f}", end="")
                print(f"{own:8.3f}{own / total:8.2%}{counted(page) / points / realisations:11.0%}")
        finally:
            reader.kill()
            reader.wait()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=6, help="of kernel time in each run")
    parser.add_argument("--rows", type=int, default=400, help="the large grid is ROWS × 250")
    main(**vars(parser.parse_args()))
