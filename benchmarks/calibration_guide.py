"""The measured answers in docs/choosing-theta.md: prints its tables, and saves its figures.

The speed-ups are timings, so run it on a quiet machine.
"""

import argparse
import inspect
import math
import platform
import time
from pathlib import Path

import thetasweep as ts

FIGURES = Path(__file__).resolve().parents[1] / "docs" / "figures"


def spread(ds):
    """The sd of free MinE in a site, about a mean that hardly moves in a second."""
    change = ds.counts.sel(species="E").diff("time")
    return ((change**2).mean(["time", "x"]) / 2) ** 0.5


# Each has a study, its overrides, and what `calibrate` is asked.
CALIBRATIONS = {
    "fisher": (
        ["run.times=[30,75]", "sweep.capacity=[10,100]"],
        {
            "observable": "wave_speed",
            "statistic": "mean",
            "tolerance": 0.02,
            "thetas": [0, 2, 5, 10, 20],
            "max_seconds": 110,
        },
    ),
    "min": (
        ["parameters.MinD=1675", "parameters.MinE=350", "run.times={start=20,stop=30,step=1}"],
        {
            "observable": spread,
            "statistic": "mean",
            "tolerance": 0.1,
            "thetas": [0, 2, 5, 10, 20],
            "max_seconds": 130,
        },
    ),
}


def code(name, overrides, asked):
    observable = asked["observable"]
    if callable(observable):
        yield inspect.getsource(observable)
    shown = (f"{key}={getattr(value, '__name__', repr(value))}" for key, value in asked.items())
    yield f"study = ts.load({name!r}, {overrides})"
    yield "ts.calibrate(\n    study,\n" + "".join(f"    {item},\n" for item in shown) + ")"


def table(answer):
    where = "".join(f"At {name} = {value:g}: " for name, value in answer.point.items())
    advice = f"**Θ = {answer.theta:g}**"
    if answer.theta < math.inf:
        advice += f", {answer.speedup:.2g} times as fast as exact"
    exact = max(answer.candidates, key=lambda c: c.realisations).checks[0].exact
    yield f"{where}{advice}. The exact value is about {exact:.3g}.\n"
    yield "| Θ | error | interval | verdict | speed-up | realisations |"
    yield "|--:|--:|--:|---|--:|--:|"
    for c in answer.candidates:
        interval = " to ".join(f"{end:+.1%}" for end in c.interval)
        cells = (f"{c.theta:g}", f"{c.error:+.1%}", interval, c.verdict, f"{c.speedup:.2f}")
        yield f"| {' | '.join(cells)} | {c.realisations:,} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--share", type=float, default=1, help="of the time budgets, for a trial")
    parser.add_argument("--figures", type=Path, default=FIGURES, metavar="FOLDER")
    parser.add_argument("--workers", type=int, default=2)
    args = parser.parse_args()
    args.figures.mkdir(parents=True, exist_ok=True)
    for name, (overrides, asked) in CALIBRATIONS.items():
        asked = {**asked, "max_seconds": round(asked["max_seconds"] * args.share)}
        study, began = ts.load(name, overrides), time.monotonic()
        result = ts.calibrate(study, **asked, workers=args.workers, progress=True)
        seconds = time.monotonic() - began
        result.plot().savefig(args.figures / f"calibration-{name}.png", dpi=110)
        print(f"### {study.title}\n\n```python", *code(name, overrides, asked), "```\n", sep="\n")
        for answer in result.points:
            print(*table(answer), "", sep="\n")
        print(f"![Error and speed-up against Θ](figures/calibration-{name}.png)\n")
        print(f"This took {seconds:.0f} s on {args.workers} cores ({platform.machine()}).\n")


if __name__ == "__main__":
    main()
