"""The wall time that netting and leaping save over our own exact method."""

from collections.abc import Iterator

import numpy as np
from timing import time_run, workload

NETTING_HEADS = ("workload", "Θ", "times fewer events", "times less wall time")
LEAPING_HEADS = ("copies a site", "method", "Θ", "times less wall time")
INF = np.inf


def netting_rows() -> Iterator[tuple[object, ...]]:
    cases = {
        "First-passage walk": ("first-passage", {"run__realisations": 32}),
        "Fisher, Ω = 100": ("fisher", {"parameters__capacity": 100, "run__realisations": 16}),
        "Min, to t = 200": ("min", {"run__times": [200], "run__realisations": 1}),
        "`binding-2d`": ("binding-2d", {"run__realisations": 4}),
    }
    for label, (name, changes) in cases.items():
        exact = time_run(workload(name, run__theta=INF, **changes))
        for theta in (0, 10):
            netted = time_run(workload(name, run__theta=theta, **changes))
            fewer, faster = exact.events / netted.events, exact.seconds / netted.seconds
            yield label, theta, f"{fewer:.1f}", f"**{faster:.1f}**"


def leaping_rows() -> Iterator[tuple[object, ...]]:
    """A Fisher wave on 40 sites, with hops and reactions both netted."""
    for capacity, realisations in ((1000, 16), (100_000, 1)):
        changes = {"parameters__capacity": capacity, "parameters__sites": 40, "run__times": [8]}
        changes |= {
            "run__realisations": realisations,
            "run__net": "all",
            "record": {"totals": True},
        }
        exact = time_run(workload("fisher", run__theta=INF, **changes))
        for method, theta in (("ssa", 10), ("tau", INF), ("tau", 10)):
            other = time_run(workload("fisher", run__theta=theta, run__method=method, **changes))
            yield f"{capacity:,}", method, f"{theta:g}", f"**{exact.seconds / other.seconds:.1f}**"
