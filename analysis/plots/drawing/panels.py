"""Labelled arrays as grids of panels: lines, dots and shares.

A function is told which dimensions to draw, and gives a panel to each combination of the rest.
"""

import itertools
import math
import textwrap
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from thetasweep.analysis import style
from thetasweep.analysis.plots.data.subset import NAMED, PER, SHOWN
from thetasweep.analysis.plots.drawing import outlines
from thetasweep.analysis.plots.drawing.dates import dates_of
from thetasweep.analysis.style import literal

_MARKED_POINTS = 25  # a longer line has a band, and no markers or bars
_FINE_POINTS = 150  # a longer line is thin, or its noise would hide the others
_COLUMN = "sample column"  # no parameter can have this name
_MOST_COLUMNS = 6
_PAGE = 1.3  # the best ratio of a figure's width to its height

Place = dict[Hashable, int]


def label(dim: Hashable, value: Any) -> str:
    """How a panel or a line is named, such as "capacity = 100"."""
    if dim == "theta":
        return style.theta_label(value)
    text = f"{value:.6g}" if isinstance(value, float) else str(value)
    if dim not in (*NAMED, SHOWN):
        text = f"{'time' if dim == 'histogram_time' else dim} = {text}"
    return literal(text if len(text) <= 40 else text[:39] + "…")


def labels_along(data: xr.DataArray | xr.Dataset, name: Hashable) -> list[str]:
    dates = dates_of(data) if name == "time" else None
    return dates or [label(name, value) for value in data[name].values.tolist()]


def covers_decades(values: np.ndarray, factor: float = 50) -> bool:
    values = values[np.isfinite(values)]
    return bool(values.size > 1 and values.min() > 0 and values.max() >= factor * values.min())


def places(data: xr.DataArray, drawn: Sequence[Hashable]) -> list[Place]:
    """The position in `data` of each panel, a species at a time."""
    dims = sorted((dim for dim in data.dims if dim not in drawn), key=lambda dim: dim not in NAMED)
    positions = itertools.product(*(range(data.sizes[dim]) for dim in dims))
    return [dict(zip(dims, position, strict=True)) for position in positions]


def columns(data: xr.DataArray, shown: list[Place], shape: float, together: int = 1) -> int:
    """How many panels, of this ratio of width to height, to put in a row.

    A column keeps one meaning, and a run of `together` panels fills rows or lies within one.
    """
    sizes = [data.sizes[dim] for dim in shown[0] if data.sizes[dim] > 1] or [1]
    options, unit = [], 1
    for rank, size in enumerate(reversed(sizes), 1):
        ragged = rank == len(sizes)  # the slowest dimension may wrap anywhere
        counts = range(1 if ragged else size, size + 1)
        options += [unit * count for count in counts]
        unit *= size
    if len(sizes) > 1:
        options = [n for n in options if n >= sizes[-1]]
    options = [n for n in options if n <= _MOST_COLUMNS and not (n % together and together % n)]
    options = options or [max(n for n in range(1, _MOST_COLUMNS + 1) if sizes[-1] % n == 0)]

    def cost(n: int) -> float:
        rows = math.ceil(len(shown) / n)
        return abs(math.log(n * shape / rows / _PAGE)) + 4 * (1 - len(shown) / (n * rows))

    return len(shown) if len(shown) <= 3 and shape < 2 else min(options, key=cost)


def panels(
    data: xr.DataArray, drawn: Sequence[Hashable]
) -> tuple[Figure, list[tuple[Axes, Place]]]:
    """A figure, and each of its panels with the position in `data` that it is to show."""
    shown = places(data, drawn)
    across = columns(data, shown, 3.3 / 2.6)
    rows = math.ceil(len(shown) / across)
    size = (7.2, 4.6) if len(shown) == 1 else (max(7.2, 3.3 * across + 1), 2.6 * rows + 1.2)
    figure = Figure(figsize=size)
    grid: list[tuple[Axes, Place]] = []
    for number, place in enumerate(shown, 1):
        partner = next((a for a, p in grid if {**place, SHOWN: 0} == p), None)
        axes = figure.add_subplot(rows, across, number, sharey=partner)
        axes.set_title(title(data, place, 80 if len(shown) == 1 else 38))
        grid.append((axes, place))
    return figure, grid


def title(data: xr.DataArray, place: Place, width: int = 80) -> str:
    """What a panel shows, in lines that break only between its labels."""
    rows: list[str] = []
    used = 0  # by the longest labels, so that every panel breaks alike
    for dim, index in place.items():
        for name in _labels(data, dim)[:3]:
            texts = labels_along(data, name)
            longest = max(map(len, texts))
            if rows and (used := used + 2 + longest) <= width:
                rows[-1] += f", {texts[index]}"
            else:
                rows.append(texts[index])
                used = longest
    return "\n".join(rows)


def quantity(name: str, data: xr.DataArray, place: Place) -> str:
    """What a panel's values are. Those of a species on a surface are densities."""
    if PER not in data.coords:
        return name
    return f"{name} {data[PER].isel(place, missing_dims='ignore').item()}".strip()


def wrapped(text: str, width: int, most: int = 3) -> str:
    return "\n".join(map(literal, textwrap.wrap(text, width, max_lines=most, placeholder="…")))


def _labels(data: xr.DataArray | xr.Dataset, dim: Hashable) -> list[Hashable]:
    """What names a place along a dimension: itself, or the first columns of a table of samples."""
    columns = [c for c in data.coords if c != dim and data[c].dims == ("sample",) == (dim,)]
    return columns[:6] or [dim]


def series(data: Any, hue: Hashable | None) -> Iterator[tuple[Any, dict[str, Any]]]:
    """Each line of a panel, with its colour, marker and label."""
    if hue is None:
        yield data, {"color": style.PALETTE[0], "marker": "o", "label": ""}
        return
    values, texts = data[hue].values.tolist(), labels_along(data, hue)
    for rank, index in enumerate(np.argsort(values, kind="stable")):
        if hue == "theta":
            options = style.theta_style(values[index])
        else:
            colour: Any = style.PALETTE[rank % len(style.PALETTE)]
            if not isinstance(values[index], str):
                colour = colormaps[style.COLOUR_MAP](0.85 * rank / max(1, len(values) - 1))
            options = {"color": colour, "marker": "o", "label": texts[index]}
        yield data.isel({hue: index}), options


def lines(
    table: xr.Dataset,
    x: Hashable,
    hue: Hashable | None,
    ylabel: str,
    *,
    steps: str | None = None,
    bars: bool = False,
) -> Figure:
    """`value` against `x`, between `low` and `high` if they are there.

    A `realisation` dimension gives thin lines. Where `lower_bound` is true, an open triangle
    stands for the value.
    """
    table = table.sortby(x) if x in table.coords else table
    figure, grid = panels(table["value"], (x, hue, "realisation"))
    for axes, place in grid:
        positions = _horizontal_axis(axes, table[x])
        legend = {}
        for line, options in series(table.isel(place), hue):
            legend[options["label"]] = _line(axes, line, positions, options, steps, bars, x)
        if x == "theta" and hue is None:
            _colour_thetas(axes, table.isel(place), positions)
        name = quantity(ylabel, table["value"], place)
        axes.set_ylabel(wrapped(name, 45 if len(grid) == 1 else 28))
        shaded = outlines.shade(axes, table["value"], x)
    if legend := (legend if hue is not None else {}) | shaded:
        add_legend(figure, legend, outside=bool(shaded))
    return figure


def add_legend(figure: Figure, entries: dict[str, Any], outside: bool = False) -> None:
    handles, names = list(entries.values()), [f" {name}" for name in entries]  # "_" would hide one
    if len(figure.axes) == 1 and not outside:
        figure.axes[0].legend(handles, names)
    else:
        figure.legend(handles, names, loc="outside lower center", ncols=min(len(names), 4))


def dots(data: xr.DataArray, x: Hashable, hue: Hashable | None, ylabel: str) -> Figure:
    """A value for each of many names."""
    figure, grid = panels(data, (x, hue))
    for axes, place in grid:
        legend = {}
        for values, options in series(data.isel(place), hue):
            (legend[options["label"]],) = axes.plot(values.values, ls="", ms=3, **options)
        name_ticks(axes.xaxis, data[x].values.tolist(), 18)
        axes.tick_params("x", rotation=90, labelsize=9)
        axes.set_ylabel(wrapped(ylabel, 28))
    if hue is not None:
        add_legend(figure, legend)
    return figure


def name_ticks(axis: Axis, names: list[str], most: int) -> None:
    shown = range(0, len(names), math.ceil(len(names) / most))
    texts = (names[i] if len(names[i]) <= 20 else names[i][:19] + "…" for i in shown)
    axis.set_ticks(shown, list(map(literal, texts)))


def scatters(data: xr.DataArray, hue: Hashable | None, ylabel: str) -> Figure:
    """A value for each row of a table of samples, against each of the table's columns."""
    columns = _labels(data, "sample")
    figure, grid = panels(data.expand_dims({_COLUMN: columns}), ("sample", hue))
    for axes, place in grid:
        column = columns[place.pop(_COLUMN)]
        legend = {}
        for points, options in series(data.isel(place), hue):
            size = 25 if data.sizes["sample"] < 200 else 5
            drawn = axes.scatter(points[column], points, size, alpha=0.6, **options)
            legend[options["label"]] = drawn
        axes.set(xlabel=literal(column), ylabel=wrapped(ylabel, 28))
        axes.set_title(title(data, place))
        if covers_decades(data[column].values):
            axes.set_xscale("log")
    if hue is not None:
        add_legend(figure, legend)
    return figure


def shares(table: xr.DataArray, x: Hashable | None, of: Hashable, ylabel: str) -> Figure:
    """Stacked bars of the fractions along `of`."""
    figure, grid = panels(table, (x, of))
    for axes, place in grid:
        piece = table.isel(place)
        names = [""] if x is None else [_tick(x, value) for value in table[x].values]
        bottom, legend = np.zeros(len(names)), {}
        for part, options in series(piece, of):
            bars = axes.bar(range(len(names)), part.values, bottom=bottom, color=options["color"])
            legend[literal(part[of].item())] = bars
            bottom = bottom + part.values
        axes.set_xticks(range(len(names)), names)
        axes.set(xlabel=_axis_name(x or ""), ylabel=ylabel, xlim=(-1, len(names)), ylim=(0, 1))
        axes.grid(False, axis="x")
    add_legend(figure, legend, outside=True)
    return figure


def caption(figure: Figure, heading: str, notes: Sequence[str], clock: bool = False) -> None:
    """A heading, with room for a movie's clock, and beneath it a note of what is shown."""
    width, height = figure.get_size_inches()
    heading = wrapped(heading, int((width - 1.7 * clock) * 9), 2)
    note = wrapped(" ".join(filter(None, notes)), int(width * 14.5), 5)
    heading_height = 0.16 + 0.23 * len(heading.splitlines())
    margin = heading_height + 0.17 * len(note.splitlines()) + 0.04
    if figure.get_constrained_layout():
        figure.set_size_inches(width, height := height + margin - 0.3)
        figure.set_layout_engine("constrained", rect=(0, 0, 1, 1 - margin / height), w_pad=0.1)
    else:
        enlarge(figure, above=margin)
        height += margin
    left = 0.1 / width
    figure.text(left, 1 - 0.12 / height, heading, va="top", size=13, weight="bold")
    figure.text(left, 1 - heading_height / height, note, va="top", size=9, color=style.MUTED)


def enlarge(figure: Figure, above: float = 0, below: float = 0) -> None:
    """Add margins, in inches, to a figure whose axes were placed by hand."""
    old = figure.get_figheight()
    figure.set_figheight(new := old + above + below)
    for axes in figure.axes:
        left, bottom, width, height = axes.get_position().bounds
        axes.set_position((left, (bottom * old + below) / new, width, height * old / new))


def _axis_name(dim: Hashable) -> str:
    return "threshold Θ" if dim == "theta" else literal(dim)


def _tick(dim: Hashable, value: Any) -> str:
    if isinstance(value, str):
        return literal(value)
    return "exact" if dim == "theta" and np.isinf(value) else f"{value:.4g}"


def _horizontal_axis(axes: Axes, coordinate: xr.DataArray) -> np.ndarray:
    """Set up the axis, and return where each value of the coordinate goes on it."""
    values = coordinate.values
    axes.set_xlabel(_axis_name(coordinate.name))
    if coordinate.name == "theta" or values.dtype.kind not in "iuf" or np.isinf(values).any():
        shown = np.arange(0, values.size, math.ceil(values.size / 10))
        axes.set_xticks(shown, [_tick(coordinate.name, value) for value in values[shown]])
        axes.set_xlim(-0.5, values.size - 0.5)
        return np.arange(values.size)
    even = values.size > 2 and np.allclose(np.diff(values), values[1] - values[0])
    if covers_decades(values, 10) and not even:
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:g}"))
        axes.xaxis.set_minor_formatter(ticker.NullFormatter())
        if values.size <= 8 and np.diff(np.log(values)).min() > 0.08 * np.ptp(np.log(values)):
            axes.set_xticks(values, [f"{value:.5g}" for value in values])
            axes.set_xticks([], minor=True)
    elif values.dtype.kind in "iu":
        axes.xaxis.set_major_locator(ticker.MaxNLocator("auto", integer=True))
    return values


def _line(
    axes: Axes,
    line: xr.Dataset,
    positions: np.ndarray,
    options: dict[str, Any],
    steps: str | None,
    bars: bool,
    x: Hashable,
) -> Any:
    colour, drawstyle = options["color"], f"steps-{steps}" if steps else "default"
    marked = positions.size == 1 or (positions.size <= _MARKED_POINTS and not steps)
    marker = options["marker"] if marked else ""
    value = line["value"]
    if "realisation" in value.dims:
        paths = value.transpose(x, "realisation").values
        return axes.plot(positions, paths, color=colour, marker=marker, lw=0.9, alpha=0.7, ms=3)[0]
    if "lower_bound" in line:
        axes.plot(positions, value.where(line["lower_bound"]), "^", color=colour, mfc="none")
        line = line.where(~line["lower_bound"])
        value = line["value"]
    if "low" in line and (x == "theta" or (marked and (bars or positions.size == 1))):
        spread = [value - line["low"], line["high"] - value]
        axes.errorbar(positions, value, np.abs(spread), fmt="none", color=colour, lw=1.1)
    if "low" in line and x != "theta":
        band = {"color": colour, "alpha": 0.08 if bars else 0.16, "lw": 0, "step": steps}
        axes.fill_between(positions, line["low"], line["high"], **band)
    edge: dict[str, Any] = {"mec": "white", "mew": 0.6, "ms": 7 if bars else 4.5}
    edge["lw"] = 1 if positions.size > _FINE_POINTS and not steps else None
    return axes.plot(positions, value, color=colour, marker=marker, drawstyle=drawstyle, **edge)[0]


def _colour_thetas(axes: Axes, line: xr.Dataset, positions: np.ndarray) -> None:
    """Where Θ runs along the axis, each point takes the colour of its Θ."""
    for artist in (*axes.lines, *axes.collections):
        artist.set(color=style.MUTED)
    for artist in axes.lines:
        artist.set(markeredgecolor=style.MUTED)
    value = line["value"].where(~line["lower_bound"]) if "lower_bound" in line else line["value"]
    for position, height, theta in zip(positions, value.values, line["theta"].values, strict=True):
        axes.plot(position, height, ms=7.5, mec="white", **style.theta_style(theta))
