"""thetasweep beside a plain Numba simulator of the paper's models: direct method, binary tree."""

import importlib.util
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

import numba
import numpy as np
from timing import REPEATS, Timing, time_run, workload

import thetasweep as ts

HEADS = ("model", "Θ", "plain, ns", "ours, ns", "ratio")
YARDSTICK = Path(__file__).resolve().parents[2] / "shared" / "plain_ssa.py"
INF = np.inf


def load_yardstick() -> ModuleType:
    numba.config.CACHE_DIR, sys.dont_write_bytecode = (
        tempfile.mkdtemp(),
        True,
    )  # leave its folder alone
    spec = importlib.util.spec_from_file_location("plain_ssa", YARDSTICK)
    module = sys.modules["plain_ssa"] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def time_plain(
    plain: ModuleType, name: str, study: ts.Study, theta: float, capacity: float
) -> Timing:
    rng, times = np.random.default_rng(1), np.array(study.run.times)
    at_start = {"run.times": [0], "run.realisations": 1, "record": {"counts": True}}
    start = ts.run(ts.load(study, at_start)).counts.values[0, 0].astype(np.int64)

    def run(times: np.ndarray) -> int:
        if name == "min":
            return plain.min_cell(rng, start.T.copy(), float(theta), times)[1]
        rates = (
            (1.0, float(theta), 1.0, 1 / capacity)
            if name == "fisher"
            else (10.0, float(theta), 0.0, 0.0)
        )
        return plain.line(rng, start[0], *rates, times, 0)[2]

    run(np.array([1e-6]))
    timings = []
    for _ in range(REPEATS):
        started, events = time.perf_counter(), 0
        while time.perf_counter() - started < 0.5:
            events += run(times)
        timings.append(Timing(time.perf_counter() - started, events))
    return sorted(timings, key=lambda timing: timing.ns)[REPEATS // 2]


def rows() -> Iterator[tuple[object, ...]]:
    if not YARDSTICK.exists():
        yield (f"skipped: there is no {YARDSTICK}", "", "", "", "")
        return
    plain = load_yardstick()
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
        study = workload(name, run__theta=theta, run__times=[end], **more)
        theirs, ours = time_plain(plain, name, study, theta, capacity), time_run(study)
        yield (
            label,
            f"{theta:g}",
            f"{theirs.ns:.0f}",
            f"{ours.ns:.1f}",
            f"**{theirs.ns / ours.ns:.1f}**",
        )
