"""Models on which the exact method could be slow: the known ones, and a hunt for others."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from timing import WORKLOADS, Timing, time_run, time_sized, workload

import thetasweep as ts

HARD_HEADS = ("workload", "ns", "against", "times the cost")
HUNT_HEADS = (
    "model",
    "axes",
    "sites",
    "copies a site",
    "reactions over hops",
    "feature",
    "ns",
    "times `ordinary`",
)
MODELS, SHOWN = 120, 6


def hard_rows() -> Iterator[tuple[object, ...]]:
    ordinary = time_sized(workload("hard/ordinary"))
    yield "`ordinary`", f"{ordinary.ns:.1f}", "", ""
    studies = {f"`{path.stem}`": ts.load(path) for path in sorted(WORKLOADS.glob("hard/*.toml"))}
    studies["`dilute`, a tenth as dense"] = workload(
        "hard/dilute", reactions__0__rate=[0.0005, 1], run__times=[20_000]
    )
    studies["`dilute`, on 512 × 512"] = workload(
        "hard/dilute", lattice__shape=[512, 512], run__times=[300]
    )
    for label, study in studies.items():
        if study.model.lattice and label != "`ordinary`":
            ns = time_sized(study).ns
            yield label, f"{ns:.1f}", "`ordinary`", f"**{ns / ordinary.ns:.1f}**"
    for name, constant in (("seasons", "0.5 / N"), ("pulses", [10 / 24, 0.1])):
        steady = time_sized(workload(f"hard/{name}", reactions__0__rate=constant))
        ns = time_sized(workload(f"hard/{name}")).ns
        yield f"`{name}`", f"{ns:.1f}", "constant rates", f"**{ns / steady.ns:.1f}**"
    few, many = (_time_doses(doses) for doses in (1000, 10_000))
    yield "10,000 timed events", "", "the time of 1,000", f"**{many.seconds / few.seconds:.1f}**"


def _time_doses(doses: int) -> Timing:
    document = {
        "species": {"D": 0},
        "reactions": [{"equation": "D ->", "rate": 1}],
        "events": [{"at": dose, "set": {"D": "D + 10"}} for dose in range(doses)],
        "run": {"times": [doses], "realisations": 64, "seed": 1},
    }
    return time_run(ts.load(document))


def _random_model(random: np.random.Generator) -> tuple[dict[str, Any], tuple[object, ...]]:
    axes, sites = random.integers(1, 4), 10 ** random.uniform(1.5, 4.5)
    copies, pace = 10 ** random.uniform(-2, 3), 10 ** random.uniform(-3, 3)
    shape = [max(round(sites ** (1 / axes)), 3)] * axes
    networks = {
        "turnover": [("<-> A", [pace * copies, pace])],
        "annihilation": [("-> A", pace * copies), ("2 A ->", pace / copies)],
        "binding": [("A + B <-> C", [pace / copies, pace])],
        "cubic": [("2 A + B -> 3 A", pace / copies**2), ("A -> B", pace / 2), ("B -> A", pace / 9)],
        "saturating": [("-> A", pace * copies), ("A ->", f"{2 * pace * copies} / ({copies} + A)")],
    }
    network = list(networks)[random.integers(len(networks))]
    document: dict[str, Any] = {
        "lattice": {"shape": shape},
        "species": {
            name: {"initial": f"poisson({copies})", "diffusion": d}
            for name, d in (("A", 1), ("B", 0.1), ("C", 0))
            if any(name in equation for equation, _ in networks[network])
        },
        "reactions": [{"equation": equation, "rate": rate} for equation, rate in networks[network]],
        "run": {"times": [1e12], "seed": 1, "max_events": 100_000 + 30 * int(np.prod(shape))},
        "record": {"totals": True},
    }
    far = 20 * (copies + 5)
    features: dict[str, dict[str, Any]] = {
        "none": {},
        "D varies": {"species.A.diffusion": "0.01 + (ix % 4 > 1)"},
        "held edge": {"species.A.hold": {"where": "ix == 0", "count": round(copies)}},
        "stop on a count": {"run.stop": f"A > {far}"},
        "stop on a sum": {"run.stop": f"sum(A) > {far * sites}"},
        "time average": {"record.time_average": {"of": ["A"]}},
        "rate in time": {"reactions.0.rate": _in_time(networks[network][0][1], pace)},
    }
    feature = list(features)[random.integers(len(features))]
    facts = network, axes, f"{np.prod(shape):,}", f"{copies:.2g}", f"{pace:.2g}", feature
    return {"document": document, "overrides": features[feature]}, facts


def _in_time(rate: Any, pace: float) -> Any:
    return (
        [_in_time(rate[0], pace), rate[1]]
        if isinstance(rate, list)
        else f"{rate} * (1 + sin({pace} * time) / 2)"
    )


def hunt_rows() -> Iterator[tuple[object, ...]]:
    """The slowest of some random lattice models, and then the median one."""
    ordinary, random, found = time_sized(workload("hard/ordinary")), np.random.default_rng(1), []
    for _ in range(MODELS):
        model, facts = _random_model(random)
        dataset = ts.run(ts.load(model["document"], model["overrides"]), workers=1, progress=False)
        if dataset.end_reason.item() == "max_events":
            found.append((1e9 * dataset.cpu_time.item() / dataset.events.item(), facts))
    found.sort(reverse=True)
    median = found[len(found) // 2][0], (f"the median of {len(found)}", *[""] * 5)
    for ns, facts in (*found[:SHOWN], median):
        yield *facts, f"{ns:,.0f}", f"**{ns / ordinary.ns:.1f}**"
