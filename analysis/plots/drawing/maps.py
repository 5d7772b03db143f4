"""Grids of maps. They are laid out in inches, so that a lattice keeps its shape without gaps."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from thetasweep.analysis.plots.data.subset import NAMED
from thetasweep.analysis.plots.drawing import outlines, panels
from thetasweep.analysis.style import literal

WALL = "#DDDFE2"
_MOST_STRETCH = 8  # a longer lattice is not drawn to scale
# In inches: the room for an axis, between two maps, for a line of a title and for a colour bar.
_LEFT, _BELOW, _GAP, _LINE, _BAR = 0.85, 0.55, 0.18, 0.17, 1.05
_LETTERS = 12.5  # of a title, in an inch
_STEPS = [1, 2, 5, 10]  # between ticks


@dataclass(frozen=True)
class Maps:
    figure: Figure
    grid: list[Axes]
    meshes: list[tuple[Collection, panels.Place]]


def maps(
    data: xr.DataArray, x: Hashable, y: Hashable, colour_label: str, frames: Hashable | None = None
) -> Maps:
    """Colour over `x` and `y`. The panels of one species share a scale.

    Of the dimension `frames` only the first is drawn, on a scale that suits them all.
    """
    data = data.sortby([dim for dim in (x, y) if data[dim].dtype.kind in "iuf"])
    names = data[y].values.tolist() if data[y].dtype.kind not in "iuf" else []

    def paint(axes: Axes, values: np.ndarray, scale: Normalize) -> Collection:
        axes.set_facecolor(WALL)
        axes.set_xlabel(literal(x) if axes.get_xticklabels() else "")
        axes.set_ylabel(literal(y) if axes.get_yticklabels() and not names else "")
        for axis, dim in ((axes.xaxis, x), (axes.yaxis, y)):
            if dim == y and names:
                height = axes.get_position().height * axes.figure.bbox.height / axes.figure.dpi
                panels.name_ticks(axis, names, int(5 * height + 1e-6))
                axes.set_ylim(len(names) - 0.5, -0.5)
            else:
                whole = bool((data[dim] % 1 == 0).all())
                ticks = ticker.MaxNLocator("auto", steps=_STEPS, integer=whole, min_n_ticks=1)
                axis.set_major_locator(ticks)
        edges = (outlines.edges_along(data[dim]) for dim in (x, y))
        return axes.pcolormesh(*edges, values, norm=scale)

    margins = _LEFT + min(max(map(len, names), default=0), 20) / _LETTERS, _BELOW
    size = map_size(_shape(data, x, y), len(panels.places(data, (x, y, frames))))
    if y == "node":  # room to name each of a few
        size = size[0], max(size[1], min(len(names), 16) / 5)
    drawn = painted(data, (y, x), paint, colour_label, frames, size, margins)
    add_legend(drawn.figure, outlines.outline(drawn.grid, data, x, y))
    return drawn


def painted(
    data: xr.DataArray,
    dims: Sequence[Hashable],
    paint: Callable[[Axes, np.ndarray, Normalize], Collection],
    colour_label: str,
    frames: Hashable | None,
    size: tuple[float, float],
    margins: tuple[float, float],
) -> Maps:
    """A panel of this size for each array over `dims`, and a colour bar for each species."""
    places = panels.places(data, (*dims, frames))
    species = [tuple(place.get(dim) for dim in NAMED) for place in places]
    each = species.count(species[0])
    figure, grid, bars = _layout(data, places, each, size, margins)
    meshes = []
    for first, bar in zip(range(0, len(places), each), bars, strict=True):
        named: panels.Place = {dim: i for dim, i in places[first].items() if dim in NAMED}
        scale, whole = _scale(data.isel(named).values)
        for axes, place in zip(grid[first : first + each], places[first:], strict=False):
            piece = data.isel({**place, frames: 0} if frames else place).transpose(*dims)
            meshes.append((paint(axes, piece.values.astype(float), scale), place))
        short = bar.get_position().height * figure.get_figheight()
        count = int(np.clip(3.5 * short, 2, 8))
        ticks = ticker.MaxNLocator(count, steps=_STEPS, integer=whole)
        label = panels.quantity(colour_label, data, named)
        label = panels.wrapped(label, max(10, int(_LETTERS * short)), 2)
        figure.colorbar(meshes[-1][0], bar, ticks=ticks).set_label(label, size=9.5)
    return Maps(figure, grid, meshes)


def add_legend(figure: Figure, legend: dict[str, Artist]) -> None:
    if legend:
        columns = max(1, int(figure.get_figwidth() / (0.8 + max(map(len, legend)) / _LETTERS)))
        panels.enlarge(figure, below=0.1 + 0.25 * math.ceil(len(legend) / columns))
        names = [f" {name}" for name in legend]
        figure.legend(legend.values(), names, loc="lower center", ncols=columns)


def _scale(values: np.ndarray) -> tuple[Normalize, bool]:
    """The range of the colours, and whether it runs between whole numbers."""
    finite = values[np.isfinite(values)]
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 1.0)
    high = high if high > low else low + max(1, abs(low))
    return Normalize(low, high), low.is_integer() and high.is_integer() and high - low > 1


def _shape(data: xr.DataArray, x: Hashable, y: Hashable) -> float:
    """The ratio of a map's width to its height."""
    shape = 1.4 if data[y].dtype.kind in "iuf" else 0.7
    if {x, y} <= {"x", "y", "z"}:
        width, height = (np.ptp(outlines.site_edges(data[dim].values)) for dim in (x, y))
        if min(data.sizes[x], data.sizes[y]) == 1:
            width, height = data.sizes[x], data.sizes[y]
        shape = float(np.clip(width / height, 1 / _MOST_STRETCH, _MOST_STRETCH))
    return shape


def map_size(shape: float, count: int, least: float = 1.75) -> tuple[float, float]:
    """The width and height of one of so many maps."""
    side = float(np.clip(6.5 / count**0.5, least, 4.2))
    side = min(side * max(shape, 1 / shape) ** 0.5, 7 if count <= 4 else 3.8)
    return (side, side / shape) if shape > 1 else (side * shape, side)


def _layout(
    data: xr.DataArray,
    places: list[panels.Place],
    each: int,
    each_size: tuple[float, float],
    margins: tuple[float, float],
) -> tuple[Figure, list[Axes], list[Axes]]:
    """The figure, the axes of each map, and those of a colour bar for `each` maps in turn."""
    (width, height), (left, below) = each_size, margins
    across = max(width, 1.3) + _GAP
    titles = [panels.title(data, place, int(_LETTERS * across) - 1) for place in places]
    down = height + _GAP + _LINE * max(len(title.splitlines()) for title in titles)
    columns = panels.columns(data, places, (across + _BAR / each) / down, each)
    rows, beside = math.ceil(len(places) / columns), min(each, columns)
    size = (left + columns * across + columns // beside * _BAR, rows * down + below)
    figure = Figure(figsize=(max(size[0], 5.5), size[1]))
    figure.set_layout_engine("none")

    def add(*box: float) -> Axes:
        return figure.add_axes(tuple(np.divide(box, np.tile(figure.get_size_inches(), 2))))

    grid, bars = [], []
    for number, title in enumerate(titles):
        row, column = divmod(number, columns)
        corner = left + column * across + column // beside * _BAR, size[1] - (row + 1) * down
        axes = add(*corner, width, height)
        axes.grid(False)
        axes.set_title(title, size=9.5, pad=4)
        lowest = number + columns >= len(places)
        axes.tick_params(labelleft=column == 0, labelbottom=lowest, labelsize=9)
        grid.append(axes)
        if (number + 1) % each == 0:
            tall = height + (each // beside - 1) * down
            bars.append(add(corner[0] + width + 0.12, corner[1], 0.13, tall))
            bars[-1].tick_params(labelsize=9)
    return figure, grid, bars
