"""How the cost of an event, memory and compilation grow with the size of a model."""

import json
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from timing import time_run

import thetasweep as ts

SITE_HEADS = ("axes", "method", "1e3 sites, ns", "1e6 sites, ns", "growth", "bytes a site")
REACTION_HEADS = ("reactions", "ns", "growth", "first compilation, s")
LOADING_HEADS = ("reactions", "to load, s", "to run 1e7 events, s", "peak MB")
EVENTS = 6e7
METHODS = {
    "exact": {},
    "paper's rule, Θ = 5": {"theta": 5, "noise": "drop"},
    "split": {"method": "split"},
}

# Both run in a fresh process, and read their study from standard input.
PEAK_MEMORY = """
import json, sys, thetasweep as ts
ts.run(json.load(sys.stdin), workers=1)
print(next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")))
"""
COMPILATION = """
import json, sys, time, thetasweep as ts
study, started = ts.load(json.load(sys.stdin)), time.perf_counter()
dataset = ts.run(study, workers=1)
print(time.perf_counter() - started - float(dataset.cpu_time))
"""


def measure(code: str, document: dict[str, Any], **environment: str) -> float:
    options = {"input": json.dumps(document), "env": os.environ | environment, "text": True}
    return float(subprocess.check_output([sys.executable, "-c", code], **options))


def logistic(shape: list[int], method: str, events: float) -> dict[str, Any]:
    """One species that breeds, competes and diffuses, at about 10 copies a site."""
    return {
        "lattice": {"shape": shape},
        "species": {"N": {"initial": 10, "diffusion": 1}},
        "reactions": [{"equation": "N <-> 2 N", "rate": [0.2, 0.02]}],
        "run": {
            "times": [events / (10 * math.prod(shape) * (2 * len(shape) + 0.4))],
            **METHODS[method],
            "net": "diffusion",
            "seed": 1,
        },
        "record": {"totals": True},
    }


def site_rows() -> Iterator[tuple[object, ...]]:
    for small, large in (([32, 32], [1000, 1000]), ([10, 10, 10], [100, 100, 100])):
        for method in METHODS:
            events = EVENTS * (1 if method == "exact" else 3)
            few, many = (
                time_run(ts.load(logistic(s, method, events)), 1).ns for s in (small, large)
            )
            low, high = (measure(PEAK_MEMORY, logistic(s, method, 1e6)) for s in (small, large))
            size = 1024 * (high - low) / math.prod(large)
            yield (
                len(small),
                method,
                f"{few:.1f}",
                f"{many:.1f}",
                f"**{many / few:.1f}**",
                f"{size:.0f}",
            )


def network(reactions: int) -> dict[str, Any]:
    """A ring of conversions, with as many exchanges between species picked at random."""
    rng, species = np.random.default_rng(1), min(reactions // 2, 20_000)
    laws = [{"equation": f"S{i} -> S{(i + 1) % species}", "rate": 1} for i in range(species)]
    for first in np.arange(reactions - species) % species:
        second, third = (first + 1 + rng.choice(species - 1, 2, replace=False)) % species
        laws.append({"equation": f"S{first} + S{second} -> S{second} + S{third}", "rate": 0.01})
    return {
        "species": {f"S{i}": 100 for i in range(species)},
        "reactions": laws,
        "run": {"times": [EVENTS / (64 * 200 * species)], "realisations": 64, "seed": 1},
    }


def reaction_rows() -> Iterator[tuple[object, ...]]:
    costs = []
    for reactions in (10, 40, 100, 1000):
        costs.append(time_run(ts.load(network(reactions))).ns)
        with tempfile.TemporaryDirectory() as empty:
            seconds = measure(COMPILATION, network(reactions), THETASWEEP_CACHE=empty)
        yield (
            f"{reactions:,}",
            f"{costs[-1]:.1f}",
            f"**{costs[-1] / costs[0]:.1f}**",
            f"{seconds:.0f}",
        )


def loading_rows() -> Iterator[tuple[object, ...]]:
    for reactions in (10_000, 100_000):
        document = network(reactions)
        document["run"] |= {"realisations": 1, "times": [1e5 / reactions]}
        began, study = time.perf_counter(), ts.load(document)
        loading, running = time.perf_counter() - began, time_run(study, 1).seconds
        peak = measure(PEAK_MEMORY, document) / 1024
        yield f"{reactions:,}", f"{loading:.1f}", f"{running:.1f}", f"{peak:,.0f}"
