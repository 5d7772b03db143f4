"""Rare events with exact answers.

Run this file to count how often the intervals cover them: give the seeds, and then any names.
"""

import sys
from typing import NamedTuple

import numpy as np

import thetasweep as ts


class Case(NamedTuple):
    document: dict
    chance: float | None = None  # by the last time
    mean_time: float | None = None

    def study(self, **run):
        return ts.load(self.document, {f"run.{key}": value for key, value in run.items()})

    def estimates(self, dataset):
        """Each with its exact value."""
        if self.chance:
            yield ts.analysis.rare_probability(dataset).isel(time=-1), self.chance
        if self.mean_time:
            yield ts.analysis.rare_time(dataset), self.mean_time


def document(species, reactions, target, progress=None, **run):
    rare = {"target": target} | ({"progress": progress} if progress else {})
    run = {"times": [100], "realisations": 32, "seed": 1} | run
    return {"species": species, "reactions": reactions, "run": run, "rare": rare}


def logistic(capacity, **run):
    reactions = {"N -> 2 N": 1, "N ->": 0.5, "2 N -> N": 0.5 / capacity}
    return document({"N": capacity}, reactions, "N == 0", **run)


def toggle(s, a, b, **run):
    reactions = {"-> A": f"4 * {s} / (1 + (B / {s})^2)", "-> B": f"4 * {s} / (1 + (A / {s})^2)"}
    return document(
        {"A": a, "B": b}, reactions | {"A ->": 1, "B ->": 1}, f"B - A >= {2 * s}", **run
    )


def gene(level, **run):
    reactions = {"-> M": 2, "M ->": 1, "M -> M + P": 5, "P ->": 0.2}
    return document({"M": 2, "P": 50}, reactions, f"P >= {level}", **run)


def walkers(sites, copies, time, **run):
    species = {"A": {"initial": f"{copies} * (ix == 0)", "diffusion": 1}}
    target = {"when": "A > 0", "where": f"ix == {sites - 1}"}
    run = {"progress": "ix * (A > 0)", "times": [time]} | run
    return document(species, {"A ->": 0.25}, target, **run) | {"lattice": {"shape": [sites]}}


RUIN = document({"N": 1}, {"N -> 2 N": 1, "N ->": 1.25}, "N == 100", stop="N == 0")
CASES = {
    "logistic-10": Case(logistic(10), mean_time=83.299),
    "logistic-30": Case(logistic(30), mean_time=19_812.28),
    "logistic-100": Case(logistic(100), mean_time=2.17307e13),
    "logistic-400": Case(logistic(400), mean_time=1.01906e53),
    "toggle-10": Case(toggle(10, 37, 3), mean_time=319.976),
    "toggle-30": Case(toggle(30, 112, 8), mean_time=94_954.3),
    "toggle-60": Case(toggle(60, 224, 16), mean_time=5.047e8),
    "ruin": Case(RUIN, 5.0926e-11),
    "gene-150": Case(gene(150), 3.4835e-4, 268_256),
    "gene-250": Case(gene(250, realisations=1000), 3.7145e-12, 2.465e13),
    "walkers": Case(walkers(60, 1000, 40), 1.2020e-11),
}


def coverage(case, seeds):
    """For each estimate: in how many seeds it covers the exact value, and in how many it is NaN."""
    found = [
        [(e.low <= exact <= e.high, e.value.isnull()) for e, exact in case.estimates(dataset)]
        for dataset in (
            ts.run(case.study(seed=seed), workers=1, progress=False) for seed in range(seeds)
        )
    ]
    return np.sum(found, axis=0).tolist()


if __name__ == "__main__":
    for name in sys.argv[2:] or CASES:
        print(name, coverage(CASES[name], int(sys.argv[1])), flush=True)
