"""What events, bursts, tables and delays cost, against the same small model without them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from timing import time_run

import thetasweep as ts

HEADS = ("gene expression", "ns an event", "against plain")
DELAY_HEADS = ("pending", "ns a delayed firing")
END = 360
EXPRESSION = {
    "species": {"M": 10, "P": 100},
    "reactions": [
        {"name": "make", "equation": "-> M", "rate": 10},
        {"equation": "M ->", "rate": 1},
        {"equation": "M -> M + P", "rate": 2},
        {"equation": "P ->", "rate": 0.2},
    ],
    "run": {"times": [END], "realisations": 2048, "seed": 1},
}
DAYS = np.arange(END + 1)
TABLE = {"time": DAYS, "value": 1 + 0.3 * np.sin(DAYS / 20) + 0.1 * np.sin(DAYS**2)}
HALVING = {"M": "binomial(M, 0.5)", "P": "binomial(P, 0.5)"}
MEASURED = {"reactions.make.rate": "10 * measured"}
CASES: dict[str, dict[str, Any]] = {
    "plain": {},
    "a dose in every unit of time": {"events": [{"at": {"step": 1}, "set": {"M": "M + 5"}}]},
    "division every 5": {"events": [{"at": {"step": 5}, "set": HALVING}]},
    "division at a rate of 1 / 5": {"events": [{"rate": 0.2, "set": HALVING}]},
    "geometric bursts of mean 4": {
        "reactions.make.equation": "-> n M",
        "reactions.make.draw": {"n": "geometric(4)"},
        "reactions.make.rate": 2.5,
    },
    "Poisson bursts of mean 4": {
        "reactions.make.equation": "-> n M",
        "reactions.make.draw": {"n": "poisson(4)"},
        "reactions.make.rate": 2.5,
    },
    "a table of 361 rows, linear": {"inputs.measured": {"table": TABLE}, **MEASURED},
    "the same, in steps": {
        "inputs.measured": {"table": TABLE, "interpolate": "previous"},
        **MEASURED,
    },
    "a gamma delay in transcription": {"reactions.make.delay": "gamma(3, 1)"},
    "all firings counted": {"record.firings": True},
}


def rows() -> Iterator[tuple[object, ...]]:
    plain = 0.0
    for name, changes in CASES.items():
        cost = time_run(ts.load(EXPRESSION, changes)).ns
        plain = plain or cost
        yield name, f"{cost:.1f}", f"{cost / plain:.2f}"


def delay_rows() -> Iterator[tuple[object, ...]]:
    for pending in (10, 1000, 100_000):
        study = {
            "species": {"A": 0},
            "reactions": [{"equation": "-> A", "rate": 1, "delay": f"exponential({pending})"}],
            "run": {"times": [2e6], "seed": 1},
        }
        yield f"{pending:,}", f"{time_run(ts.load(study)).ns:.0f}"
