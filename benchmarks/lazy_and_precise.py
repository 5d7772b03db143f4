"""A lazy run against an eager one, and a run to a precision against a run of fixed size."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import distributed
import numpy as np
from timing import median_seconds, print_table, warm_up, workload

import thetasweep as ts

LAZY_HEADS = ("workload", "on", "eager, s", "lazy, s", "ratio")
PRECISION_HEADS = ("result", "realisations", "seconds", "MB on disk", "times a fixed run's time")
WORKERS = 2


def _swept(points: int, realisations: int) -> ts.Study:
    sweep = {"capacity": np.linspace(50, 150, points).tolist()}
    return workload("logistic", run__theta="inf", run__realisations=realisations, sweep=sweep)


def _lazy_cases() -> dict[str, ts.Study]:
    return {
        "`fisher`, with moments": workload("fisher", run__realisations=24),
        "`vilar`, 1,000 realisations": workload("vilar", run__realisations=1000),
        "`logistic`, 10 points of 20,000": _swept(10, 20_000),
        "`logistic`, 200 points of 1,000": _swept(200, 1000),
        "`logistic`, 10,000 points of 20": _swept(10_000, 20),
        "`logistic`, 100 points of 100": _swept(100, 100),
    }


def lazy_rows() -> Iterator[tuple[object, ...]]:
    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=WORKERS, threads_per_worker=1, **loopback) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        places = {
            "threads": ({"workers": WORKERS}, {"scheduler": "threads", "num_workers": WORKERS}),
            "a cluster": ({"client": client}, {"scheduler": client}),
        }
        for label, study in _lazy_cases().items():
            warm_up(study)
            for place, (where, how) in places.items():
                eager, lazy = median_seconds(
                    lambda s=study, w=where: ts.run(s, progress=False, **w),
                    lambda s=study, w=where, h=how: ts.run(s, lazy=True, **w).compute(**h),
                )
                yield label, place, f"{eager:.2f}", f"{lazy:.2f}", f"**{lazy / eager:.2f}**"
    huge = _swept(10_000, 10_000)
    [seconds] = median_seconds(lambda: ts.run(huge, lazy=True))
    yield "Making the graph of 10,000 points of 10,000", "", "", f"{seconds:.3f}", ""


def precision_rows() -> Iterator[tuple[object, ...]]:
    """The fixed run has the same points, and as many realisations in all."""
    spreads = np.geomspace(0.01, 1.75, 30).tolist()
    study = workload(
        "logistic",
        parameters={"capacity": 100, "spread": 1},
        vary={"u": "uniform(0, spread)"},
        sweep={"spread": spreads},
        run__theta="inf",
        run__times=[1],
        run__realisations=10**7,
        run__precision={"observable": "u", "absolute": 0.001},
    )
    sizes = ts.run(study, progress=False).sample_size
    fixed = ts.load(study, {"run.precision": None, "run.realisations": int(sizes.mean())})
    with tempfile.TemporaryDirectory() as folder:
        for label, out in (("in memory", None), ("in a store", Path(folder) / "out.zarr")):
            plain, seconds = median_seconds(
                *(
                    lambda s=s, out=out: ts.run(
                        s, out, overwrite=True, workers=WORKERS, progress=False
                    )
                    for s in (fixed, study)
                )
            )
            size = sum(file.stat().st_size for file in Path(folder).rglob("*") if file.is_file())
            span = f"{int(sizes.min()):,} to {int(sizes.max()):,}; {int(sizes.sum()):,} in all"
            yield label, span, f"{seconds:.2f}", f"{size / 1e6:.0f}", f"**{seconds / plain:.2f}**"


if __name__ == "__main__":
    print_table("lazy", LAZY_HEADS, lazy_rows())
    print_table("precision", PRECISION_HEADS, precision_rows())
