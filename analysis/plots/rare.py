"""Figures of a study with [rare]."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import xarray as xr

from thetasweep.analysis.plots import choose
from thetasweep.analysis.plots.data.subset import Subset
from thetasweep.analysis.plots.drawing import panels
from thetasweep.analysis.plots.drawing.plot import Plot
from thetasweep.analysis.rare import rare_probability, rare_time

_CHANCE, _TIME = "chance of reaching the target", "mean time until the target"


def figures_of(subset: Subset) -> Iterator[Plot]:
    if subset.name == "rare_flux":
        table = rare_time(subset.dataset)
        if not np.isinf(table["value"]).all():
            yield replace(_against_sweep(subset, table, _TIME), name="rare_time")
    elif subset.data.sizes["time"] == 1:
        table = rare_probability(subset.dataset).isel(time=0)
        yield _against_sweep(subset, table, f"{_CHANCE} by time {float(table['time']):g}")
    else:
        few = replace(subset, dataset=rare_probability(subset.dataset), name="value")
        few = few.fitted(["time"], hue := subset.hue())
        table = few.dataset.where(few.data != 0)
        yield _logarithmic(Plot(panels.lines(table, "time", hue, _CHANCE), few), few.dataset)


def _against_sweep(subset: Subset, table: xr.Dataset, label: str) -> Plot:
    estimates = replace(subset, dataset=table, name="value")
    drawn = choose.against_sweep(estimates, lambda few: (few.dataset, ""), label)
    if subset.swept:
        return _logarithmic(drawn, table)
    value, low, high, reason = (table[name].item() for name in ("value", "low", "high", "reason"))
    for axes in drawn.figure.axes if reason else ():
        axes.set_axis_off()
    found = f"It is {value:.4g} (95% interval {low:.4g} to {high:.4g})."
    return replace(drawn, note=f"There is no value, as {reason}." if reason else found)


def _logarithmic(drawn: Plot, table: xr.Dataset) -> Plot:
    for axes in drawn.figure.axes if (table["value"] > 0).any() else ():
        axes.set_yscale("log", nonpositive="mask")
    note, reasons = "With 95% confidence intervals.", [r for r in table["reason"].values.flat if r]
    if reasons:
        where = f"{len(reasons):,} of {table['reason'].size:,}"
        note += f" There is no value at {where}. At the last of those, {reasons[-1]}."
    return replace(drawn, note=note)
