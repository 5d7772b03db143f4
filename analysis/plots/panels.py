"""Labelled arrays as grids of panels: lines, maps and shares.

A function is told which dimensions to draw, and gives a panel to each combination of the rest.
"""

from __future__ import annotations

import itertools
import math
import textwrap
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from thetasweep.analysis import style
from thetasweep.analysis.style import literal

_MARKED_POINTS = 25  # a longer line has a band, and no markers or bars
_COLUMN = "sample column"  # no parameter can have this name
_NAMED_BY_VALUE = ("species", "quantity")


def label(dim: Hashable, value: Any) -> str:
    """How a panel or a line is named, such as "capacity = 100"."""
    if dim == "theta":
        return style.theta_label(value)
    text = f"{value:.6g}" if isinstance(value, float) else str(value)
    if dim not in _NAMED_BY_VALUE:
        text = f"{'time' if dim == 'histogram_time' else dim} = {text}"
    return literal(text if len(text) <= 40 else text[:39] + "…")


def spans_decades(values: np.ndarray, factor: float = 50) -> bool:
    values = values[np.isfinite(values)]
    return bool(values.size > 1 and values.min() > 0 and values.max() >= factor * values.min())


def panels(
    data: xr.DataArray | xr.Dataset, drawn: Sequence[Hashable], **sharing: Any
) -> tuple[Figure, list[tuple[Axes, dict[Hashable, int]]]]:
    """A figure, and each of its panels with the position in `data` that it is to show."""
    dims = [d for d in data.sizes if d not in drawn]
    dims.sort(key=lambda d: d not in _NAMED_BY_VALUE)
    positions = list(itertools.product(*(range(data.sizes[d]) for d in dims)))
    varying = [data.sizes[d] for d in dims if data.sizes[d] > 1]
    columns = varying[-1] if len(varying) > 1 else math.ceil(len(positions) ** 0.5)
    columns = len(positions) if len(positions) <= 3 else min(columns, 6)
    rows = math.ceil(len(positions) / columns)
    size = (7.2, 4.6) if len(positions) == 1 else (max(7.2, 3.3 * columns + 1), 2.6 * rows + 1.2)
    figure = Figure(figsize=size)
    grid = figure.subplots(rows, columns, squeeze=False, **sharing).ravel()
    for spare in grid[len(positions) :]:
        spare.remove()
    result = []
    for axes, position in zip(grid, positions, strict=False):
        place = dict(zip(dims, position, strict=True))
        axes.set_title(textwrap.fill(_title(data, place), 80 if len(positions) == 1 else 38))
        result.append((axes, place))
    return figure, result


def _title(data: xr.DataArray | xr.Dataset, place: dict[Hashable, int]) -> str:
    labels = ((name, index) for dim, index in place.items() for name in _labels(data, dim)[:3])
    return ", ".join(label(name, data[name].values.item(index)) for name, index in labels)


def _labels(data: xr.DataArray | xr.Dataset, dim: Hashable) -> list[Hashable]:
    """What names a place along a dimension: itself, or the first columns of a table of samples."""
    columns = [c for c in data.coords if c != dim and data[c].dims == ("sample",) == (dim,)]
    return columns[:6] or [dim]


def series(data: Any, hue: Hashable | None) -> Iterator[tuple[Any, dict[str, Any]]]:
    """Each line of a panel, with its colour, marker and label."""
    if hue is None:
        yield data, {"color": style.PALETTE[0], "marker": "o", "label": ""}
        return
    values = data[hue].values.tolist()
    for rank, index in enumerate(np.argsort(values, kind="stable")):
        if hue == "theta":
            look = style.theta_style(values[index])
        else:
            colour: Any = style.PALETTE[rank % len(style.PALETTE)]
            if not isinstance(values[index], str):
                colour = colormaps[style.COLOUR_MAP](0.85 * rank / max(1, len(values) - 1))
            look = {"color": colour, "marker": "o", "label": label(hue, values[index])}
        yield data.isel({hue: index}), look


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
        for line, look in series(table.isel(place), hue):
            legend[look["label"]] = _line(axes, line, positions, look, steps, bars, x)
        if x == "theta" and hue is None:
            _colour_thetas(axes, table.isel(place), positions)
        axes.set_ylabel(literal(textwrap.fill(ylabel, 45 if len(grid) == 1 else 28)))
    if hue is not None:
        add_legend(figure, legend)
    return figure


def add_legend(figure: Figure, entries: dict[str, Any], outside: bool = False) -> None:
    handles, names = list(entries.values()), [f" {name}" for name in entries]  # "_" would hide one
    if len(figure.axes) == 1 and not outside:
        figure.axes[0].legend(handles, names)
    else:
        figure.legend(handles, names, loc="outside lower center", ncols=min(len(names), 4))


def maps(data: xr.DataArray, x: Hashable, y: Hashable, colour_label: str) -> Figure:
    """Colour over `x` and `y`. The panels of one species share a scale."""
    figure, grid = panels(data, (x, y))
    groups: dict[tuple[int, ...], list[tuple[Axes, xr.DataArray]]] = {}
    for axes, place in grid:
        key = tuple(i for d, i in place.items() if d in _NAMED_BY_VALUE)
        groups.setdefault(key, []).append((axes, data.isel(place).transpose(y, x)))
    for group in groups.values():
        values = np.concatenate([piece.values.ravel() for _, piece in group]).astype(float)
        finite = values[np.isfinite(values)]
        low, high = (finite.min(), finite.max()) if finite.size else (0, 1)
        for axes, piece in group:
            mesh = axes.pcolormesh(
                _edges(piece[x].values),
                _edges(piece[y].values),
                np.ma.masked_invalid(piece.values.astype(float)),
                vmin=low,
                vmax=high if high > low else low + 1,
                rasterized=True,
            )
            axes.set(xlabel=literal(x), ylabel=literal(y), facecolor="#DDDFE2")
            axes.grid(False)
            if {x, y} <= {"x", "y", "z"} and 0.1 < piece.shape[0] / piece.shape[1] < 10:
                axes.set_aspect("equal")
        figure.colorbar(mesh, ax=[axes for axes, _ in group], label=literal(colour_label))
    return figure


def scatters(data: xr.DataArray, hue: Hashable | None, ylabel: str) -> Figure:
    """A value for each row of a table of samples, against each of the table's columns."""
    columns = _labels(data, "sample")
    figure, grid = panels(data.expand_dims({_COLUMN: columns}), ("sample", hue))
    for axes, place in grid:
        column = columns[place.pop(_COLUMN)]
        legend = {}
        for points, look in series(data.isel(place), hue):
            size = 25 if data.sizes["sample"] < 200 else 5
            legend[look["label"]] = axes.scatter(points[column], points, size, alpha=0.6, **look)
        axes.set(xlabel=literal(column), ylabel=literal(textwrap.fill(ylabel, 28)))
        axes.set_title(_title(data, place))
        if spans_decades(data[column].values):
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
        for part, look in series(piece, of):
            bars = axes.bar(range(len(names)), part.values, bottom=bottom, color=look["color"])
            legend[literal(part[of].item())] = bars
            bottom = bottom + part.values
        axes.set_xticks(range(len(names)), names)
        axes.set(xlabel=_axis_name(x or ""), ylabel=ylabel, xlim=(-1, len(names)), ylim=(0, 1))
        axes.grid(False, axis="x")
    add_legend(figure, legend, outside=True)
    return figure


def caption(figure: Figure, title: str, notes: Sequence[str]) -> None:
    """A heading, and beneath it a note of what is shown."""
    width, height = figure.get_size_inches()
    heading = textwrap.fill(title, int(width * 9), max_lines=2, placeholder="…")
    note = textwrap.fill(" ".join(notes), int(width * 14.5), max_lines=5, placeholder="…")
    heading_height = 0.16 + 0.23 * len(heading.splitlines())
    margin = heading_height + 0.17 * len(note.splitlines()) + 0.04
    figure.set_size_inches(width, height := height + margin - 0.3)
    figure.set_layout_engine("constrained", rect=(0, 0, 1, 1 - margin / height), w_pad=0.1)
    heading, note = ("\n".join(map(literal, text.splitlines())) for text in (heading, note))
    left = 0.1 / width
    figure.text(left, 1 - 0.12 / height, heading, va="top", size=13, weight="bold")
    figure.text(left, 1 - heading_height / height, note, va="top", size=9, color=style.MUTED)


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
    if spans_decades(values, 10) and not even:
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
    look: dict[str, Any],
    steps: str | None,
    bars: bool,
    x: Hashable,
) -> Any:
    colour, drawstyle = look["color"], f"steps-{steps}" if steps else "default"
    marked = positions.size == 1 or (positions.size <= _MARKED_POINTS and not steps)
    marker = look["marker"] if marked else ""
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


def _edges(centres: np.ndarray) -> np.ndarray:
    if centres.size == 1:
        return centres[0] + np.array([-0.5, 0.5])
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])
