"""Rewrite the measured answers at the end of docs/choosing-theta.md, and their figures.

The speed-ups are timings, so run it on a quiet machine.
"""

import argparse
import inspect
import platform
import subprocess
import sys
import time
from pathlib import Path

import thetasweep as ts

DOCS = Path(__file__).resolve().parents[1] / "docs"
LAST_KEPT = "below this line.\n"


def spread(ds):
    """The sd of free MinE in a site, about a mean that hardly moves in a second."""
    change = ds.counts.sel(species="E").diff("time")
    return ((change**2).mean(["time", "x"]) / 2) ** 0.5


# By name: a title, a study, its overrides, and what `calibrate` is asked.
CALIBRATIONS = {
    "logistic": (
        "A population of 1,000",
        "birth-death",
        ["parameters.birth=1", "parameters.death=0.001", "parameters.start=500", "run.times=[5]"],
        {"observable": "N", "statistic": ["mean", "sd"], "tolerance": 0.05},
    ),
    "min": (
        "The noise of MinE, in a cell with a quarter of the particles",
        "min",
        ["parameters.MinD=1675", "parameters.MinE=350", "run.times={start=20,stop=30,step=1}"],
        {"observable": spread, "tolerance": 0.1},
    ),
}
COMMON = {"methods": "all", "thetas": [0, 2, 10], "max_seconds": 120}


def code(name, overrides, asked):
    observable = asked["observable"]
    if callable(observable):
        yield inspect.getsource(observable)
    shown = (f"{key}={getattr(value, '__name__', repr(value))}" for key, value in asked.items())
    yield f"study = ts.load({name!r}, {overrides})"
    yield "ts.calibrate(\n    study,\n" + "".join(f"    {item},\n" for item in shown) + ")"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=COMMON["max_seconds"], help="for each")
    parser.add_argument("--docs", type=Path, default=DOCS, metavar="FOLDER", help="to write into")
    parser.add_argument("--workers", type=int, default=2)
    args = parser.parse_args()
    (args.docs / "figures").mkdir(parents=True, exist_ok=True)
    lines = []
    for name, (title, source, overrides, asked) in CALIBRATIONS.items():
        asked = {**asked, **COMMON, "max_seconds": args.seconds}
        study, began = ts.load(source, overrides), time.monotonic()
        result = ts.calibrate(study, **asked, workers=args.workers, progress=True)
        seconds, figure = time.monotonic() - began, f"figures/calibration-{name}.png"
        result.plot().savefig(args.docs / figure, dpi=110)
        lines += [f"\n### {title}\n\n```python", *code(source, overrides, asked), "```\n"]
        lines += ["```text", *(line.rstrip() for line in str(result).splitlines()), "```\n"]
        lines += [f"![Error, noise and speed-up of each candidate]({figure})\n"]
        lines += [f"This took {seconds:.0f} s on {args.workers} cores ({platform.machine()})."]
    kept, marker, _ = (DOCS / "choosing-theta.md").read_text("utf-8").partition(LAST_KEPT)
    page = args.docs / "choosing-theta.md"
    page.write_text(kept + marker + "\n".join(lines) + "\n", "utf-8")
    subprocess.run([sys.executable, "-m", "ruff", "format", "--quiet", page], check=True)


if __name__ == "__main__":
    main()
