"""What [rare] takes for a standard error of 5%, and its time for an event against a plain run's."""

from collections.abc import Iterator

from timing import time_sized, workload

import thetasweep as ts

HEADS = ("workload", "mean time", "events for 5%", "seconds", "ns", "plain, ns", "times the cost")


def _studies() -> dict[str, ts.Study]:
    patches = {"lattice__shape": [8], "species__N__diffusion": 1, "rare__target": "sum(N) == 0"}
    return {
        "`extinction`, capacity 100": workload("extinction", sweep__capacity=[100]),
        "`extinction`, capacity 400": workload("extinction", sweep__capacity=[400]),
        "the same, in 8 patches of 5": workload("extinction", sweep__capacity=[5], **patches),
    }


def rows() -> Iterator[tuple[str, ...]]:
    for label, study in _studies().items():
        assert study.rare
        ts.run(ts.load(study, {"run.realisations": 1, "run.times": [0.01]}), progress=False)
        dataset = ts.run(ts.load(study, {"run.realisations": 64}), workers=1, progress=False)
        found = ts.analysis.rare_time(dataset).squeeze()
        scale = float(found.standard_error / found.value / 0.05) ** 2
        events, seconds = float(dataset.events.sum()), dataset.cpu_time.item()
        plain = time_sized(ts.load(study, {"rare": None, "run.stop": str(study.rare.target.when)}))
        ns = 1e9 * seconds / events
        cost = f"{scale * events:.1e}", f"{scale * seconds:.2g}", f"{ns:.1f}", f"{plain.ns:.1f}"
        yield label, f"{float(found.value):.2e}", *cost, f"**{ns / plain.ns:.1f}**"
