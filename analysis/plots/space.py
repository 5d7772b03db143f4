"""Figures and movies of space. One realisation stands beside the mean, which blurs patterns."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import xarray as xr
from matplotlib.artist import Artist

from thetasweep.analysis.plots.data.subset import Excerpt
from thetasweep.analysis.plots.drawing import outlines, panels
from thetasweep.analysis.plots.drawing.maps import Maps, maps
from thetasweep.analysis.plots.drawing.movie import MOST_FRAMES
from thetasweep.analysis.plots.drawing.networks import Network
from thetasweep.analysis.plots.drawing.plot import Drawn, Frames, axis_label

_KYMOGRAPH_TIMES = 10
_KYMOGRAPH_NODES = 300
_PROFILES = 5  # times in one panel


def stills(excerpt: Excerpt) -> Iterator[Drawn]:
    space, label = excerpt.space, axis_label(excerpt)
    if space == ["node"]:
        yield from _on_a_graph(excerpt, label)
        return
    if len(space) > 1:
        few = excerpt.middle(space[2:]).snapshots("time")
        few, table = few.beside_mean(space[:2])
        yield Drawn(maps(table["value"], space[0], space[1], label).figure, few)
        return
    hue = excerpt.hue() or ("time" if excerpt.data.sizes.get("time", 0) > 1 else None)
    few = excerpt.snapshots("time")
    if hue == "time" and "time" not in excerpt.pinned:
        few = excerpt.at_most("time", _PROFILES)
    few, table = few.beside_mean(space, hue, spread=True)
    note = "A band is one standard deviation either side of the mean." if "low" in table else ""
    yield Drawn(panels.lines(table, space[0], hue, label), few, note)
    if excerpt.data.sizes.get("time", 0) >= _KYMOGRAPH_TIMES:
        few, table = excerpt.beside_mean(["time", *space])
        yield Drawn(maps(table["value"], "time", space[0], label).figure, few, suffix="-kymograph")


def _on_a_graph(excerpt: Excerpt, label: str) -> Iterator[Drawn]:
    few, table = excerpt.snapshots("time").beside_mean(["node"])
    network = Network.of(few.dataset)
    yield Drawn(network.maps(table["value"], label).figure, few, network.note)
    sizes = excerpt.data.sizes
    if sizes.get("time", 0) >= _KYMOGRAPH_TIMES and sizes["node"] <= _KYMOGRAPH_NODES:
        few, table = excerpt.beside_mean(["time", "node"])
        yield Drawn(maps(table["value"], "time", "node", label).figure, few, suffix="-kymograph")


def can_move(excerpt: Excerpt) -> bool:
    timed = excerpt.data.sizes.get("time", 0) > 1
    return timed and bool(excerpt.space) and excerpt.data.dtype.kind in "biuf"


def movie(excerpt: Excerpt) -> Drawn:
    space = excerpt.space
    excerpt = excerpt.middle(space[2:]).strided("time", MOST_FRAMES)
    if space == ["node"]:
        excerpt, table = excerpt.beside_mean(space, panels=6, frames="time")
        network, data = Network.of(excerpt.dataset), table["value"].transpose(..., "node")
        drawn = network.maps(data, axis_label(excerpt), frames="time")
        return Drawn(drawn.figure, excerpt, network.note, frames=_frames(drawn, network.seen(data)))
    if len(space) == 1:
        return _moving_profiles(excerpt, space[0])
    x, y = space[:2]
    excerpt, table = excerpt.beside_mean([x, y], panels=6, frames="time")
    data = table["value"].sortby([x, y]).transpose(..., y, x)
    drawn = maps(data, x, y, axis_label(excerpt), frames="time")
    return Drawn(drawn.figure, excerpt, frames=_frames(drawn, data))


def _frames(drawn: Maps, data: xr.DataArray) -> Frames:
    values = [(mesh, data.isel(place).values) for mesh, place in drawn.meshes]

    def show(frame: int) -> None:
        for mesh, frames in values:
            mesh.set_array(frames[frame])

    artists: list[Artist] = [mesh for mesh, _ in values]
    artists += [above for axes in drawn.grid for above in (*axes.patches, *axes.texts)]
    return Frames(data["time"].values.tolist(), artists, show)


def _moving_profiles(excerpt: Excerpt, x: str) -> Drawn:
    hue = excerpt.hue()
    excerpt, table = excerpt.beside_mean([x], hue, panels=6, frames="time")
    data = table["value"].transpose(..., "time", x)
    figure, grid = panels.panels(data, (x, hue, "time"))
    values, legend = [], {}
    for axes, place in grid:
        for frames, look in panels.series(data.isel(place), hue):
            (line,) = axes.plot(data[x], frames[0], color=look["color"])
            values.append((line, frames.values))
            legend[look["label"]] = line
            if (finite := frames.values[np.isfinite(frames.values)]).size:
                axes.update_datalim([(0, finite.min()), (0, finite.max())], updatex=False)
        label = panels.quantity(axis_label(excerpt), data, place)
        axes.set(xlabel=x, ylabel=panels.wrapped(label, 28))
        shaded = outlines.shade(axes, data, x)
    if entries := (legend if hue else {}) | shaded:
        panels.add_legend(figure, entries, outside=True)

    def show(frame: int) -> None:
        for line, frames in values:
            line.set_ydata(frames[frame])

    artists: list[Artist] = [line for line, _ in values]
    return Drawn(figure, excerpt, frames=Frames(data["time"].values.tolist(), artists, show))
