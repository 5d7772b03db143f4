"""Figures of more species than can have a panel each."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from thetasweep.analysis.plots.data.subset import MOST_PANELS, SHOWN, Subset
from thetasweep.analysis.plots.drawing import panels
from thetasweep.analysis.plots.drawing.maps import maps
from thetasweep.analysis.plots.drawing.plot import Plot, axis_label
from thetasweep.analysis.style import PALETTE

_ROW = "name"  # the species as an axis, and not as panels
_FAMILY = re.compile(r".+?(?=_|\d|$)")


def many_species_plots(subset: Subset, dim: str) -> Iterator[Plot]:
    """Every species at once, grouped by the start of its name: S_1, S_2..., then I_1, I_2..."""
    families = _families(subset.data[dim].values.tolist())
    order = [index for members in families.values() for index in members]
    row = _ROW + " " * (_ROW in subset.dataset.variables)
    subset = replace(subset, dataset=subset.dataset.isel({dim: order}))
    label = axis_label(subset)
    if subset.data.sizes.get("time", 0) < 2:
        few, table = subset.beside_mean([dim], hue := subset.hue(), panels=3)
        yield Plot(panels.dots(table["value"].rename({dim: row}), row, hue, label), few, "", "-all")
        return
    few, table = subset.beside_mean(["time", dim], panels=3)
    data = table["value"]
    peak = abs(data).fillna(0).max([d for d in data.dims if d != dim])
    shares = (data / peak.where(peak > 0, 1)).rename({dim: row})
    figure = maps(shares, "time", row, "share of the row's peak").figure
    yield Plot(figure, few, f"A row for each {dim}, scaled to its own peak.", "-all")
    if len(families) <= MOST_PANELS:
        note = f"A line for each {dim}."
        yield Plot(_by_family(data, dim, label), few, note, "-families")


def _families(names: list[str]) -> dict[str, list[int]]:
    families: dict[str, list[int]] = {}
    for index, name in enumerate(names):
        found = _FAMILY.match(name)
        families.setdefault(found[0] if found else name, []).append(index)
    return families


def _by_family(data: xr.DataArray, dim: str, label: str) -> Figure:
    names = data[dim].values.tolist()
    families = list(_families(names).values())
    titles = [
        f"{names[members[0]]} to {names[members[-1]]}" if len(members) > 1 else names[members[0]]
        for members in families
    ]
    frame = data.isel({dim: [members[0] for members in families]}).assign_coords({dim: titles})
    figure, grid = panels.panels(frame.transpose(..., SHOWN, missing_dims="ignore"), ["time"])
    for axes, place in grid:
        members = families[place[dim]]
        values = data.isel({**place, dim: members}).transpose("time", dim).values
        alpha = float(np.clip(3 / len(members) ** 0.5, 0.15, 1))
        axes.plot(data["time"], values, color=PALETTE[0], lw=0.8, alpha=alpha)
        axes.set(xlabel="time", ylabel=panels.wrapped(label, 28))
    return figure
