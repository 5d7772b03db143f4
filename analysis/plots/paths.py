"""Paths, which have a step at every event."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from thetasweep.analysis import style
from thetasweep.analysis.plots.data.subset import Subset
from thetasweep.analysis.plots.drawing import panels
from thetasweep.analysis.plots.drawing.plot import Plot

_MOST_PATHS = 3  # in a panel


def steps(subset: Subset) -> Iterator[Plot]:
    if subset.chosen is not None:
        subset = replace(subset, dataset=subset.dataset.sel(realisation=[subset.chosen]))
    subset = subset.at_most("realisation", _MOST_PATHS).fitted(["step"], whole=True)
    figure, grid = panels.panels(subset.data, ["realisation", "step"])
    legend, is_full = {}, False
    for axes, place in grid:
        for index, number in enumerate(subset.data["realisation"].values):
            path = subset.dataset.isel({**place, "realisation": index})
            taken = np.isfinite(path["path_time"].values)
            is_full |= bool(taken.all())
            times, counts = path["path_time"].values[taken], path["path_counts"].values[taken]
            lines = axes.plot(times, counts, color=style.PALETTE[index], ds="steps-post", lw=0.9)
            legend[f"realisation {number}"] = lines[0]
        axes.set(xlabel="time", ylabel="copies")
        axes.locator_params("y", integer=True)
    panels.add_legend(figure, legend)
    note = "Every event, up to the last." + " A path that filled its steps ends early." * is_full
    yield Plot(figure, subset, note)
