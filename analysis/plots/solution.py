"""Figures of a solution of the master equation."""

from collections.abc import Hashable, Iterator
from dataclasses import replace

import numpy as np
import xarray as xr

from thetasweep.analysis.plots import choose
from thetasweep.analysis.plots.data.subset import Subset
from thetasweep.analysis.plots.drawing import panels
from thetasweep.analysis.plots.drawing.maps import maps
from thetasweep.analysis.plots.drawing.plot import Plot

VISIBLE = 1e-3  # of the highest probability: a linear axis ends where all are below this


def figures_of(subset: Subset) -> Iterator[Plot]:
    counts = [dim for dim in subset.data.dims if str(dim).startswith("copies")]
    counts = [dim for dim in counts if dim not in subset.sweep]
    if len(counts) == 1:
        yield from _distributions(subset, counts[0])
    elif counts:
        yield _joint(subset, counts)
    elif subset.name == "reached":
        few = subset.fitted(["time"], hue := subset.hue())
        table = xr.Dataset({"value": few.data})
        drawn = Plot(panels.lines(table, "time", hue, "chance that it has come"), few)
        yield _logarithmic(drawn, few.data.isel(time=-1).values, few.dataset.attrs["tolerance"])
    elif subset.name in ("chance", "mean_time"):
        label = "chance that it ever comes" if subset.name == "chance" else "mean time until a stop"
        drawn, values = choose.against_sweep(subset, ylabel=label), subset.data.values
        if never := int(np.isinf(values).sum()):
            where = f" at {never:,} of {values.size:,} points" * (values.size > 1)
            drawn = replace(drawn, note=f"It is infinite{where}: a stop may never come.")
        if subset.name == "chance" and not panels.covers_decades(values[values > 0]):
            for axes in drawn.figure.axes if subset.swept else ():
                axes.set_ylim(0, 1.05 * values.max() or 1)
        yield _logarithmic(drawn, values) if subset.swept else drawn
    elif subset.name != "error":
        for drawn in choose.figures_of(subset):
            yield replace(drawn, note=drawn.note.replace(" over realisations", ""))


def _logarithmic(drawn: Plot, values: np.ndarray, floor: float = 0.0) -> Plot:
    """If the values cover decades. The axis goes below `floor` only as far as they do."""
    if panels.covers_decades(values := values[values > 0]):
        for axes in drawn.figure.axes:
            axes.set_yscale("log", nonpositive="mask")
            axes.set_ylim(bottom=max(axes.get_ylim()[0], min(floor, values.min() / 100)))
    return drawn


def _distributions(subset: Subset, copies: Hashable) -> Iterator[Plot]:
    hue = subset.hue() or ("time" if subset.data.sizes.get("time", 0) > 1 else None)
    few = subset.snapshots("time").fitted([copies], hue, whole=True)
    data, tolerance = few.data, few.dataset.attrs["tolerance"]
    views = {
        "": data.where(_is_between(data >= VISIBLE * data.max([copies]), copies, hue)),
        "-tails": data.where(data >= tolerance),
    }
    for suffix, shown in views.items():
        table = xr.Dataset({"value": shown})
        figure = panels.lines(table, copies, hue, "probability", steps="mid")
        for axes in figure.axes if suffix else ():
            axes.set(yscale="log", ylim=(tolerance, 2))
        yield Plot(figure, few, f"Down to the tolerance, {tolerance:g}." * bool(suffix), suffix)


def _is_between(is_seen: xr.DataArray, dim: Hashable, *pooled: Hashable) -> xr.DataArray:
    """From one before the first place along `dim` where anything is seen, to one after the last."""
    seen = is_seen.any([other for other in pooled if other]).cumsum([dim])
    before = seen.shift({dim: 2}, fill_value=0) < seen.max([dim])
    return before & (seen.shift({dim: -1}, fill_value=1) > 0)


def _joint(subset: Subset, counts: list[Hashable]) -> Plot:
    x, y, *others = counts
    few = replace(subset, dataset=subset.dataset.sum(others, keep_attrs=True)).snapshots("time")
    few = few.fitted([x, y], whole=True)
    shares = few.data / few.data.max([x, y])
    is_seen = shares >= VISIBLE
    within = {
        dim: _is_between(is_seen, dim, *(other for other in is_seen.dims if other != dim)).values
        for dim in (x, y)
    }
    note = f"Added over {', '.join(map(str, others))}." * bool(others)
    drawn = maps(shares.isel(within), x, y, "probability / the panel's highest")
    return Plot(drawn.figure, few, note)
