"""The wall time that each shortcut saves over our own exact method, and what splitting costs."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from timing import time_in_turn, workload

import thetasweep as ts

INF = np.inf
TOTALS = {"record": {"totals": True}}
SETTINGS: dict[str, dict[str, Any]] = {
    "strides": {"run.theta": 10, "run.noise": "keep"},
    "paper's rule": {"run.theta": 10, "run.noise": "drop"},
    "split": {"run.method": "split"},
    "tau": {"run.method": "tau"},
    "tau and strides": {"run.method": "tau", "run.theta": 10, "run.noise": "keep"},
}
GAIN_HEADS = ("workload", "exact, ns", *SETTINGS)
ERROR_HEADS = ("workload", "quantity", "reference", "split", "error, %")


def fisher(capacity: int, **more: Any) -> ts.Study:
    return workload("fisher", parameters__capacity=capacity, run__net="all", **more)


def cases() -> dict[str, ts.Study]:
    short = {"parameters__sites": 40, "run__times": [2], **TOTALS}
    return {
        "`logistic`, 1,000 copies": workload("logistic"),
        "`logistic`, 10,000": workload("logistic", parameters__capacity=10_000),
        **{f"`fisher`, capacity {n:,}": fisher(n) for n in (7, 100, 1000, 10_000)},
        "`fisher`, 100,000, on 40 sites": fisher(100_000, **short),
        "`first-passage`": workload("first-passage"),
        "`min`, to t = 500": workload("min"),
        "`turing`, to t = 15": workload("turing", run__times=[15]),
        **{f"`{name}`": workload(name) for name in ("binding-2d", "birth-death", "vilar")},
        # From exactly 10 copies everywhere, the paper's rule would never move.
        "`ordinary`": workload("hard/ordinary", species__A__initial="poisson(10)"),
        **{
            f"`{name}`": workload(f"hard/{name}")
            for name in ("dilute", "tight-binding", "stiff-enzyme", "pulses")
        },
    }


def _rounded(ratio: float) -> str:
    return f"{float(f'{ratio:.2g}'):,g}"


def gain_rows() -> Iterator[tuple[object, ...]]:
    for label, study in cases().items():
        study = ts.load(study, {"run.theta": INF})
        names = [name for name in SETTINGS if name != "split" or study.model.lattice]
        exact, *timings = time_in_turn([study, *(ts.load(study, SETTINGS[n]) for n in names)])
        ratios = (_rounded(timing.times_faster_than(exact)) for timing in timings)
        gains = dict(zip(names, ratios, strict=True))
        yield label, f"{exact.ns:.1f}", *(gains.get(name, "") for name in SETTINGS)


def _run(name: str, realisations: int, method: str = "split", **more: Any) -> xr.Dataset:
    more |= {"run__method": method, "run__realisations": realisations, "run__theta": INF}
    return ts.run(workload(name, **more), progress=False)


def _mean(samples: Any) -> tuple[float, float]:
    samples = np.asarray(samples, float)
    return samples.mean(), samples.std(ddof=1) / np.sqrt(len(samples))


def _row(
    name: str, quantity: str, reference: tuple[float, float], found: tuple[float, float]
) -> tuple:
    error, spread = found[0] / reference[0] - 1, np.hypot(reference[1], found[1]) / reference[0]
    shown = f"{100 * error:+.1f} ± {100 * spread:.1f}"
    return f"`{name}`", quantity, f"{reference[0]:.4g}", f"{found[0]:.4g}", shown


def error_rows() -> Iterator[tuple[object, ...]]:
    """Min's references are from 128 exact runs, and Fisher's from an independent simulator."""
    counts = _run("min", 128).counts
    late = counts.sel(time=slice(300, None))
    for species, mean, sd in (("ADP", 23.65, 7.50), ("ATP", 14.51, 6.67), ("E", 1.206, 1.96)):
        own = late.sel(species=species)
        found = _mean(own.mean(["time", "x"]))
        yield _row("min", f"mean of {species}", (mean, found[1]), found)
        variance, error = _mean(((own - own.mean("realisation")) ** 2).mean(["time", "x"]))
        found = (variance * 128 / 127) ** 0.5, error / (2 * variance**0.5)
        yield _row("min", f"sd of {species}", (sd, found[1]), found)
    period = ts.analysis.period(counts.sel(species="M", time=slice(100, None))[..., :20].sum("x"))
    yield _row("min", "period", (83.7, 0.3), _mean(period.dropna("realisation")))

    exact, split = (_run("binding-2d", n, m).counts for n, m in ((16, "ssa"), (128, "split")))
    for species in ("A", "C"):
        for quantity in ("mean", "var"):
            sides = (
                getattr(c.sel(species=species), quantity)(["time", "x", "y"])
                for c in (exact, split)
            )
            yield _row("binding-2d", f"{quantity} of {species}", *map(_mean, sides))

    speeds = _run("fisher", 400, parameters__capacity=100).wave_speed
    yield _row("fisher", "speed", (1.7912, 0.0035), _mean(speeds[:, 2:].mean("interval")))

    small = {"lattice__shape": [16, 16], "run__times": {"start": 20, "stop": 220, "step": 2}}
    runs = (_run("turing", n, m, **small).sel(species="U") for n, m in ((20, "ssa"), (96, "split")))
    spectra = [np.abs(np.fft.fft2(run.counts.values)) ** 2 / 256 for run in runs]
    shells = np.hypot(*np.meshgrid(*[np.fft.fftfreq(16, 1 / 16)] * 2)).round()
    for low, high in ((1, 1), (2, 2), (3, 4), (5, 11)):
        chosen = (low <= shells) & (shells <= high)
        sides = (spectrum[..., chosen].mean((1, 2)) for spectrum in spectra)
        yield _row("turing", f"power in shells {low} to {high} of 16 × 16", *map(_mean, sides))
