"""What is paid around the events: starting, compiling, and a run that has almost none."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from typing import Any

import thetasweep as ts

HEADS = ("what", "seconds")
EPIDEMIC = {
    "parameters": {"b": 0.003},
    "species": {"S": 99, "I": 1, "R": 0},
    "reactions": {"S + I -> 2 I": "b", "I -> R": 0.1},
    "run": {"times": list(range(11)), "realisations": 10},
}
FIRST_FIGURE = f"""
import thetasweep as ts
study = ts.load({EPIDEMIC!r}, {{"run.times": list(range(151)), "run.realisations": 1000}})
ts.analysis.plot_dataset(ts.run(study), "epidemic")
"""
FIRST_LATTICE = """
import thetasweep as ts
ts.run({"lattice": {"shape": [9]}, "species": {"A": {"initial": 9, "diffusion": 1}},
        "reactions": {"A ->": 1}, "run": {"times": [1]}})
"""
NEW_MODEL = f"""
import time, thetasweep as ts
ts.run({EPIDEMIC!r})
gene = ts.Model({{"M": 0, "P": 0}}, {{"-> M": 10, "M ->": 1, "M -> M + P": 2, "P ->": 0.2}})
began = time.perf_counter()
ts.run(ts.Study(gene, ts.Run(times=[10], realisations=100)))
print(time.perf_counter() - began)
"""


def _median(call: Callable[[Any], object], arguments: list[Any]) -> float:
    seconds = []
    for argument in arguments:
        started = time.perf_counter()
        call(argument)
        seconds.append(time.perf_counter() - started)
    return statistics.median(seconds)


def _python(arguments: list[str]) -> bytes:
    """In a new process, with nothing compiled."""
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"THETASWEEP_CACHE": folder}
        command = [sys.executable, *arguments]
        return subprocess.check_output(command, stderr=subprocess.PIPE, cwd=folder, env=environment)


def rows() -> Iterator[tuple[object, ...]]:
    yield "`thetasweep --help`", f"{_median(_python, [['-m', 'thetasweep', '--help']] * 5):.2f}"
    for label, source in (
        ("figure, well mixed", FIRST_FIGURE),
        ("run on a lattice", FIRST_LATTICE),
    ):
        yield f"A first {label}, with compiling", f"{_median(_python, [['-c', source]]):.1f}"
    yield "The first run of a second well-mixed model", f"{float(_python(['-c', NEW_MODEL])):.2f}"
    study = ts.load(EPIDEMIC)
    changes = [{"parameters.b": 0.003 + step * 1e-6} for step in range(500)]
    studies = [ts.load(study, change) for change in changes]
    yield "A tiny `ts.run`, with a new value of a parameter", f"{_median(ts.run, studies):.4f}"
    yield "`ts.load` of that value", f"{_median(lambda new: ts.load(study, new), changes):.4f}"
