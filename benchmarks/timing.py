"""Time `ts.run` on one core, and print the results as Markdown."""

import dataclasses
import math
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import thetasweep as ts

WORKLOADS = Path(__file__).parent / "workloads"
REPEATS = 3


@dataclasses.dataclass(frozen=True)
class Timing:
    seconds: float
    events: float
    realisations: int = 1

    @property
    def ns(self) -> float:
        """Nanoseconds an event."""
        return 1e9 * self.seconds / self.events

    def times_faster_than(self, other: "Timing") -> float:
        """In wall time for each realisation."""
        return (other.seconds / other.realisations) / (self.seconds / self.realisations)


def workload(name: str, **overrides: Any) -> ts.Study:
    """A workload or a bundled study. `run__theta=10` overrides `run.theta`."""
    path = WORKLOADS / f"{name}.toml"
    changes = {key.replace("__", "."): value for key, value in overrides.items()}
    return ts.load(path if path.exists() else name, changes)


def warm_up(study: ts.Study) -> None:
    """A whole run, since some routines are compiled only when they are first called."""
    ts.run(study, workers=1, progress=False)


def time_run(study: ts.Study, repeats: int = REPEATS, is_warm: bool = False) -> Timing:
    """The median wall time of the whole call, once the kernel has been compiled."""
    if not is_warm:
        warm_up(study)
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        dataset = ts.run(study, workers=1, progress=False)
        seconds.append(time.perf_counter() - started)
    return Timing(sorted(seconds)[repeats // 2], float(dataset.events.sum()), dataset.events.size)


def time_sized(study: ts.Study, repeats: int = REPEATS, seconds: float = 0.5) -> Timing:
    """With enough realisations to take about so long."""
    realisations = 1 if study.model.shape else 16
    while True:
        sized = ts.load(study, {"run.realisations": realisations})
        timing = time_run(sized, 1, is_warm=True)
        if timing.seconds > 0.7 * seconds:  # which may have been compiling
            timing = time_run(sized, repeats, is_warm=True)
            if timing.seconds > 0.5 * seconds:
                return timing
        realisations *= min(math.ceil(1.2 * seconds / timing.seconds), 32)


def time_in_turn(studies: Sequence[ts.Study], seconds: float = 0.3) -> list[Timing]:
    """The best of three calls of each. Taking them in turn spreads a busy spell over all."""
    best = [time_sized(study, 1, seconds) for study in studies]
    for index in [*range(len(studies))] * (REPEATS - 1):
        sized = ts.load(studies[index], {"run.realisations": best[index].realisations})
        best[index] = min(best[index], time_run(sized, 1, True), key=lambda timing: timing.seconds)
    return best


def median_seconds(*calls: Callable[[], object], repeats: int = REPEATS) -> list[float]:
    """Of each call. They are taken in turn."""

    def once(call: Callable[[], object]) -> float:
        began = time.perf_counter()
        call()
        return time.perf_counter() - began

    return np.median([[once(call) for call in calls] for _ in range(repeats)], axis=0).tolist()


def print_table(title: str, heads: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n### {title}\n\n| {' | '.join(heads)} |\n|{'---|' * len(heads)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
