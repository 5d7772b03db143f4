"""thetasweep beside a plain Numba simulator of the paper's models: direct method, binary tree."""

import time
from collections.abc import Callable, Iterator

import numpy as np
import yardstick
from timing import REPEATS, Timing, time_run, workload

import thetasweep as ts
from thetasweep.models.description.model import parameter_values

HEADS = ("model", "Θ", "plain, ns", "ours, ns", "ratio")
INF = np.inf


def plain_run(name: str, study: ts.Study, theta: float) -> Callable[[float], int]:
    """A function that runs one realisation on the yardstick to some time, and counts its events."""
    at_start = {"run.times": [0], "run.realisations": 1, "record": {"counts": True}}
    start = ts.run(ts.load(study, at_start)).counts.values[0, 0].T.astype(np.int64)
    given = {key: float(value) for key, value in parameter_values(study.model).items()}
    simulate, constants = yardstick.logistic_line, (0.0, 0.0)
    if name == "fisher":
        constants = given["growth"], given["growth"] / given["capacity"]
    elif name == "min":
        keys = ("exchange", "attach", "recruit", "capture", "release")
        simulate, constants = yardstick.min_cell, tuple(given[key] for key in keys)
    rng, hop = np.random.default_rng(1), given["D"] / study.model.lattice.spacing**2
    return lambda end: simulate(rng, start.copy(), hop, float(theta), constants, float(end))


def time_plain(run: Callable[[float], int], end: float) -> Timing:
    run(0)
    timings = []
    for _ in range(REPEATS):
        started, events = time.perf_counter(), 0
        while time.perf_counter() - started < 0.5:
            events += run(end)
        timings.append(Timing(time.perf_counter() - started, events))
    return sorted(timings, key=lambda timing: timing.ns)[REPEATS // 2]


def rows() -> Iterator[tuple[object, ...]]:
    cases = [
        *(
            (f"Fisher, Ω = {c}", "fisher", theta, c, 75, 2400 // c)
            for c in (10, 100)
            for theta in (INF, 10)
        ),
        ("Min, to t = 10", "min", INF, 0, 10, 8),
        ("Min, to t = 10", "min", 10, 0, 10, 24),
        ("Min, to t = 100", "min", 10, 0, 100, 4),
        ("First-passage walk", "first-passage", INF, 0, 20, 24),
    ]
    for label, name, theta, capacity, end, realisations in cases:
        more = {"parameters__capacity": capacity} if capacity else {}
        more |= {"run__realisations": realisations, "record": {"counts": True}}
        study = workload(name, run__theta=theta, run__noise="drop", run__times=[end], **more)
        theirs, ours = time_plain(plain_run(name, study, theta), end), time_run(study)
        yield (
            label,
            f"{theta:g}",
            f"{theirs.ns:.0f}",
            f"{ours.ns:.1f}",
            f"**{theirs.ns / ours.ns:.1f}**",
        )
