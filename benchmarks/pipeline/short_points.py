"""Grids of 10,000 points of a millisecond each, into a store, beside each core's kernel time."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
from distributed import Client
from measuring import BIRTH_DEATH, cluster

import thetasweep as ts

REALISATIONS = 16
MODEL = BIRTH_DEATH | {
    "parameters": {"speed": 1, "a": 1, "b": 1, "c": 1},
    "reactions": [
        {"equation": "N -> 2 N", "rate": "5 * speed * a * b"},
        {"equation": "2 N -> N", "rate": "speed * c"},
    ],
}


def study(shape, end):
    axes = zip(MODEL["parameters"], shape, strict=False)
    sweep = {name: list(np.linspace(1, 1.01, size)) for name, size in axes}
    return ts.load(MODEL, {"run.realisations": REALISATIONS, "run.times": [end], "sweep": sweep})


def end_for(seconds):
    """The last time at which a point takes about so long."""
    trial = ts.run(study([64], 1000), workers=1)
    return 1000 * seconds / float(trial.cpu_time.mean())


def time_grids(where, cores, side, end, **options):
    for shape in ([side**4], [side**2] * 2, [side] * 4):
        ts.run(study([2] * len(shape), end), progress=False, **options)  # loads the kernel
        grid = study(shape, end)
        with tempfile.TemporaryDirectory() as folder:
            began = time.perf_counter()
            dataset = ts.run(grid, folder, progress=False, **options)
            seconds, kernel = time.perf_counter() - began, float(dataset.cpu_time.sum()) / cores
            files = sum(path.is_file() for path in Path(folder).rglob("*"))
        name = " × ".join(f"{size:,}" for size in shape)
        print(f"{name:20}{where:14}{seconds:8.1f}{kernel:8.1f}{seconds / kernel:7.2f}{files:8,}")


def main(side):
    end = end_for(1e-3)
    print(f"{'grid':20}{'workers':14}{'seconds':>8}{'kernel':>8}{'ratio':>7}{'files':>8}")
    time_grids("1 thread", 1, side, end, workers=1)
    with cluster(2) as (address, _), Client(address, set_as_default=False) as client:
        client.wait_for_workers(2)
        time_grids("2 processes", 2, side, end, client=client)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=10, help="a grid has SIDE^4 points")
    main(parser.parse_args().side)
