"""Figures and movies of space. One realisation stands beside the mean, which blurs patterns."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from matplotlib.artist import Artist

from thetasweep.analysis.plots.data.subset import Subset
from thetasweep.analysis.plots.drawing import outlines, panels
from thetasweep.analysis.plots.drawing.maps import Maps, maps
from thetasweep.analysis.plots.drawing.movie import MOST_FRAMES
from thetasweep.analysis.plots.drawing.networks import Network
from thetasweep.analysis.plots.drawing.plot import Frames, Plot, axis_label

_KYMOGRAPH_TIMES = 10
_KYMOGRAPH_NODES = 300
_PROFILES = 5  # times in one panel


def stills(subset: Subset) -> Iterator[Plot]:
    space, label = subset.space, axis_label(subset)
    if space == ["node"]:
        yield from _on_a_graph(subset, label)
        return
    if len(space) > 1:
        few = subset.middle(space[2:]).snapshots("time")
        few, table = few.beside_mean(space[:2])
        yield Plot(maps(table["value"], space[0], space[1], label).figure, few)
        return
    hue = subset.hue() or ("time" if subset.data.sizes.get("time", 0) > 1 else None)
    few = subset.snapshots("time")
    if hue == "time" and "time" not in subset.pinned:
        few = subset.at_most("time", _PROFILES)
    few, table = few.beside_mean(space, hue, spread=True)
    note = "A band is one standard deviation either side of the mean." if "low" in table else ""
    yield Plot(panels.lines(table, space[0], hue, label), few, note)
    if subset.data.sizes.get("time", 0) >= _KYMOGRAPH_TIMES:
        few, table = subset.beside_mean(["time", *space])
        yield Plot(maps(table["value"], "time", space[0], label).figure, few, suffix="-kymograph")


def _on_a_graph(subset: Subset, label: str) -> Iterator[Plot]:
    few, table = subset.snapshots("time").beside_mean(["node"])
    network = Network(few.dataset)
    yield Plot(network.maps(table["value"], label).figure, few, network.note)
    sizes = subset.data.sizes
    if sizes.get("time", 0) >= _KYMOGRAPH_TIMES and sizes["node"] <= _KYMOGRAPH_NODES:
        few, table = subset.beside_mean(["time", "node"])
        yield Plot(maps(table["value"], "time", "node", label).figure, few, suffix="-kymograph")


def can_move(subset: Subset) -> bool:
    timed = subset.data.sizes.get("time", 0) > 1
    return timed and bool(subset.space) and subset.data.dtype.kind in "biuf"


def movie(subset: Subset) -> Plot:
    space = subset.space
    subset = subset.middle(space[2:]).strided("time", MOST_FRAMES)
    if space == ["node"]:
        subset, table = subset.beside_mean(space, panels=6, frames="time")
        network, data = Network(subset.dataset), table["value"].transpose(..., "node")
        drawn = network.maps(data, axis_label(subset), frames="time")
        return Plot(drawn.figure, subset, network.note, frames=_frames(drawn, network.seen(data)))
    if len(space) == 1:
        return _moving_profiles(subset, space[0])
    x, y = space[:2]
    subset, table = subset.beside_mean([x, y], panels=6, frames="time")
    data = table["value"].sortby([x, y]).transpose(..., y, x)
    drawn = maps(data, x, y, axis_label(subset), frames="time")
    return Plot(drawn.figure, subset, frames=_frames(drawn, data))


def _frames(drawn: Maps, data: xr.DataArray) -> Frames:
    values = [(mesh, data.isel(place).values) for mesh, place in drawn.meshes]

    def show(frame: int) -> None:
        for mesh, frames in values:
            mesh.set_array(frames[frame])

    artists: list[Artist] = [mesh for mesh, _ in values]
    artists += [above for axes in drawn.grid for above in (*axes.patches, *axes.texts)]
    return Frames(panels.labels_along(data, "time"), artists, show)


def _moving_profiles(subset: Subset, x: str) -> Plot:
    hue = subset.hue()
    subset, table = subset.beside_mean([x], hue, panels=6, frames="time")
    data = table["value"].transpose(..., "time", x)
    figure, grid = panels.panels(data, (x, hue, "time"))
    values, legend = [], {}
    for axes, place in grid:
        for frames, options in panels.series(data.isel(place), hue):
            (line,) = axes.plot(data[x], frames[0], color=options["color"])
            values.append((line, frames.values))
            legend[options["label"]] = line
            if (finite := frames.values[np.isfinite(frames.values)]).size:
                axes.update_datalim([(0, finite.min()), (0, finite.max())], updatex=False)
        label = panels.quantity(axis_label(subset), data, place)
        axes.set(xlabel=x, ylabel=panels.wrapped(label, 28))
        shaded = outlines.shade(axes, data, x)
    if entries := (legend if hue else {}) | shaded:
        panels.add_legend(figure, entries, outside=True)

    def show(frame: int) -> None:
        for line, frames in values:
            line.set_ydata(frames[frame])

    artists: list[Artist] = [line for line, _ in values]
    return Plot(figure, subset, frames=Frames(panels.labels_along(data, "time"), artists, show))
