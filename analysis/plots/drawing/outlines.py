"""Regions, outlined on a map and shaded behind a profile."""

import itertools
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path

from thetasweep.analysis.datasets import SPACE, regions
from thetasweep.analysis.style import literal

# Colours that the colour map lacks, and that show on white too.
_COLOURS = ("#FF5A36", "#FF9BE0", "#B8BCC2", "#FFB000", "#7FDBFF", "#C2185B", "#A9744F", "#000000")
_DASHES: tuple[Any, ...] = ("solid", (0, (5, 4)), (0, (2, 5)), (0, (1, 3)))
_RIBBON = 0.022  # of a panel's height


def site_edges(centres: np.ndarray) -> np.ndarray:
    if centres.size == 1:
        return centres[0] + np.array([-0.5, 0.5])
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])


def edges_along(coordinate: xr.DataArray) -> np.ndarray:
    """The edges of the sites along a coordinate. Names are placed at 0, 1, 2..."""
    is_number = coordinate.dtype.kind in "iuf"
    return site_edges(coordinate.values if is_number else np.arange(coordinate.size))


def outline(grid: list[Axes], data: xr.DataArray, x: Hashable, y: Hashable) -> dict[str, Artist]:
    """Draw the edge of each region, and return a legend. Dashes let a shared edge show both."""
    box = grid[0].get_window_extent().transformed(grid[0].figure.dpi_scale_trans.inverted())
    site = 72 * max(box.width / data.sizes[x], box.height / data.sizes[y])
    width = float(np.clip(site / 5, 0.4, 1.3))  # in points: it must not hide a membrane's sites
    legend: dict[str, Artist] = {}
    drawn: list[tuple[np.ndarray, int]] = []
    for name, colour, sites in shown(data, [y, x]):
        if f"{name}_area" in data.coords:  # a surface, whose outline is that of what it bounds
            continue
        edges = np.concatenate([np.diff(np.pad(sites, 1), axis=axis).ravel() for axis in (0, 1)])
        layer = max((below + 1 for other, below in drawn if (edges & other).any()), default=0)
        drawn.append((edges, layer))
        dashes = _DASHES[min(layer, len(_DASHES) - 1)]
        path = _border(sites, edges_along(data[x]), edges_along(data[y]))
        for axes in grid:
            axes.add_artist(PathPatch(path, fill=False, ec=colour, lw=width, ls=dashes))
        legend[name] = Line2D([], [], color=colour, ls=dashes)
    return legend


def shade(axes: Axes, data: xr.DataArray, x: Hashable) -> dict[str, Artist]:
    """Mark regions behind a profile: a bar at the top for each, and a tint for the smallest."""
    found = shown(data, [x])
    for row, (_, colour, sites) in enumerate(found):
        own = sites & ~np.any([other for _, _, other in found[row + 1 :]], axis=0)
        ribbon = (1 - _RIBBON * (row + 1), _RIBBON)
        for part, height, alpha in ((own, (0, 1), 0.13), (sites, ribbon, 1)):
            ends = site_edges(data[x].values)[np.flatnonzero(np.diff(np.r_[0, part, 0]))]
            intervals = [(start, stop - start) for start, stop in ends.reshape(-1, 2)]
            where = axes.get_xaxis_transform()
            axes.broken_barh(intervals, height, transform=where, fc=colour, alpha=alpha, zorder=0.8)
    if found:
        axes.set_ymargin(0.05 + 1.3 * _RIBBON * len(found))
    return {name: Patch(color=colour) for name, colour, _ in found}


def shown(data: xr.DataArray, dims: list[Hashable]) -> list[tuple[str, str, np.ndarray]]:
    """The name, colour and sites of each region in view, the largest first."""
    sizes = {dim: data.sizes[dim] for dim in dims}
    found = [
        (literal(name), colour, data[name].variable.set_dims(sizes).values)
        for name, colour in zip(regions(data, SPACE), itertools.cycle(_COLOURS))
        if set(data[name].dims) <= set(dims)
    ]
    return sorted((region for region in found if region[2].any()), key=lambda r: -r[2].sum())


def _border(sites: np.ndarray, x: np.ndarray, y: np.ndarray) -> Path:
    """A region's exact outline: the contour of a grid with a point on either side of each edge."""
    values = np.pad(sites.repeat(2, 0).repeat(2, 1), 1).astype(float)
    axes = Figure().add_subplot()
    return axes.contourf(x.repeat(2), y.repeat(2), values, [0.5, 2]).get_paths()[0]
