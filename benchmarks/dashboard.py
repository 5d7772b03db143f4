"""The CPU time that the page /sweep takes from a local run into a store, while it is being read.

It adds up the page's code in the run's loop, in its own thread and on the scheduler, as a share of
the whole process's time. Dask's carrying of one message a second, and the browser, are left out.
"""

import argparse
import functools
import subprocess
import sys
import tempfile
import time

import numpy as np
import scipy.special  # noqa: F401  (the page would load it during the first run)
from distributed import Client, LocalCluster
from measuring import BIRTH_DEATH
from tornado.web import RequestHandler

import thetasweep as ts
from thetasweep.pipeline.dashboard import board
from thetasweep.pipeline.dashboard.watch import Watch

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


def main(seconds, rows):
    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, processes=False, **loopback) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        board.open_board(client, lambda text: None)
        for name in ("begin", "outcome", "stage", "end", "_serve"):
            setattr(Watch, name, timed(getattr(Watch, name)))
        RequestHandler.write = timed(RequestHandler.write)
        RequestHandler.flush = timed(RequestHandler.flush)
        handlers = cluster.scheduler.handlers
        handlers["thetasweep_post"] = timed(handlers["thetasweep_post"])
        page = client.dashboard_link.replace("/status", "/sweep")
        reader = subprocess.Popen([sys.executable, "-c", READER, page])
        try:
            each = run(study((2, 2), 64, 200), client)[1] / (256 * 200)  # for a unit of time
            print(f"{'points':>8}{'realisations':>14}{'CPU s':>8}{'page s':>8}{'share':>8}")
            for shape, realisations in (((4, 3), 10_000), ((rows, 250), 16)):
                points = shape[0] * shape[1]
                sweep = study(shape, realisations, seconds / each / points / realisations)
                spent.clear()
                total, own = run(sweep, client)[0], sum(spent)
                print(f"{points:8,}{realisations:14,}{total:8.1f}{own:8.3f}{own / total:8.2%}")
        finally:
            reader.kill()
            reader.wait()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=6, help="of kernel time in each run")
    parser.add_argument("--rows", type=int, default=400, help="the large grid is ROWS × 250")
    main(**vars(parser.parse_args()))
