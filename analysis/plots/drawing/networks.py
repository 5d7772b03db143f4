"""A graph, drawn as one: its edges, and its nodes coloured by their values."""

import json
import warnings
from collections.abc import Hashable
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import colormaps, patheffects
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import Collection, LineCollection, PolyCollection
from matplotlib.colors import Normalize
from matplotlib.lines import Line2D
from scipy import sparse

from thetasweep.analysis import style
from thetasweep.analysis.datasets import study_table
from thetasweep.analysis.plots.drawing import outlines, panels
from thetasweep.analysis.plots.drawing.maps import WALL, Maps, add_legend, map_size, painted
from thetasweep.analysis.plots.drawing.placement import placed
from thetasweep.models.errors import StudyWarning
from thetasweep.models.space.graph import to_graph

MOST_NAMES = 30
MOST_DOTS = 5000  # a larger graph is drawn in squares
MOST_EDGES = 10_000
_MOST_ARROWS = 1000
_SQUARES = 100  # along the longer side, at most
_PLACES = (("x", "y"), ("lon", "lat"), ("long", "lat"), ("lng", "lat"), ("longitude", "latitude"))
_MARGINS = 0.15, 0.15  # inches
_ROW, _COLUMN = "square row", "square column"  # no parameter can have these names


class _Whole:
    """A dataset's whole graph, of which a figure may show a part."""

    def __init__(self, study: str) -> None:
        with warnings.catch_warnings(action="ignore", category=StudyWarning):
            self.graph = to_graph(json.loads(study)["graph"])
        self.index = pd.Index(self.graph.names)

    @cached_property
    def positions(self) -> np.ndarray:
        return placed(self.graph.size, self.graph.links.ends)


_whole = lru_cache(maxsize=1)(_Whole)  # or each figure would read the graph and lay it out again


class Network:
    """The part of its graph that a dataset holds. `positions` has a row for each node."""

    def __init__(self, dataset: xr.Dataset) -> None:
        self.names = names = dataset["node"].values.tolist()
        positions = _given_positions(dataset)
        whole = _whole(dataset.attrs["study"]) if study_table(dataset, "graph") else None
        if whole is None or (among := whole.index.get_indexer(pd.Index(names))).min() < 0:
            self.ends: np.ndarray = np.empty((2, 0), int)  # as in `Edges`, among these nodes
            self.positions = placed(len(names), self.ends) if positions is None else positions
            self.weights, self.directed = np.empty((2, 0)), False
            self.note = "The dataset no longer says what the edges are."
            return
        notes = ["Nodes are placed by their edges alone."] * (positions is None)
        links, here = whole.graph.links, np.full(whole.graph.size, -1)
        here[among] = np.arange(len(names))
        kept = np.flatnonzero((here[links.ends] >= 0).all(axis=0))
        if len(names) > MOST_DOTS:
            kept = kept[:0]
            notes.append("A square shows the mean of the nodes in it, and edges are left out.")
        elif len(kept) > MOST_EDGES:
            notes.append(f"Only {MOST_EDGES:,} of {len(kept):,} edges are drawn, heaviest first.")
            kept = np.random.default_rng(0).permutation(kept)
            heaviest = np.argsort(-links.weights[:, kept].max(axis=0), kind="stable")
            kept = kept[heaviest[:MOST_EDGES]]
        if whole.graph.directed and len(kept) > _MOST_ARROWS:
            notes.append("There are too many edges to show their directions.")
        self.positions = whole.positions[among] if positions is None else positions
        self.ends, self.weights = here[links.ends[:, kept]], links.weights[:, kept]
        self.directed = whole.graph.directed and len(kept) <= _MOST_ARROWS
        self.note = " ".join(notes)

    @cached_property
    def box(self) -> np.ndarray:
        """The lower and the upper corner of a panel, with room round the nodes."""
        low, high = self.positions.min(axis=0), self.positions.max(axis=0)
        longest = float((high - low).max()) or 1.0
        room = 0.12 if len(self.names) <= MOST_NAMES else 0.04
        half = np.maximum(high - low, longest / 4) / 2 + room * longest
        return np.array([(low + high) / 2 - half, (low + high) / 2 + half])

    def maps(self, data: xr.DataArray, label: str, frames: Hashable | None = None) -> Maps:
        width, height = self.box[1] - self.box[0]
        count = len(panels.places(data, ("node", frames)))
        size = map_size(width / height, count, least=2.5 if len(self.names) <= MOST_NAMES else 2.1)
        if len(self.names) > MOST_DOTS:
            seen = self.seen(data)
            drawn = painted(seen, (_ROW, _COLUMN), self._squares, label, frames, size, _MARGINS)
            add_legend(drawn.figure, self._outlines(drawn.grid, data))
            return drawn
        dot = float(np.clip(72 * 0.5 * np.sqrt(np.prod(size) / len(self.names)), 1.5, 12))
        found = outlines.shown(data, ["node"])
        rings = np.full(len(self.names), "white", object)
        for _, colour, nodes in found:  # the smallest last
            rings[nodes] = colour
        ring = dot / (6 if found else 14) if found or dot > 4 else 0

        def paint(axes: Axes, values: np.ndarray, scale: Normalize) -> Collection:
            self._edges(axes, dot, width / size[0] / 72)
            self._names(axes, dot)
            colours = colormaps[style.COLOUR_MAP].with_extremes(bad=WALL)
            options: dict[str, Any] = {"cmap": colours, "norm": scale, "plotnonfinite": True}
            options |= {"edgecolors": rings.tolist() if found else "white", "linewidths": ring}
            x, y = self.positions.T
            dots = axes.scatter(x, y, s=dot**2, c=values, zorder=2, **options)
            self._frame(axes)
            return dots

        drawn = painted(data, ["node"], paint, label, frames, size, _MARGINS)
        key: dict[str, Any] = {"ls": "", "marker": "o", "mfc": "none", "mew": 1.6, "ms": 8}
        add_legend(drawn.figure, {name: Line2D([], [], mec=c, **key) for name, c, _ in found})
        return drawn

    def seen(self, data: xr.DataArray) -> xr.DataArray:
        """The values that colour a panel: of the nodes, or their means in squares."""
        if len(self.names) <= MOST_DOTS:
            return data
        x, y = self._grid
        column = np.digitize(self.positions[:, 0], x[1:-1])
        row = np.digitize(self.positions[:, 1], y[1:-1])
        shape, nodes = (len(y) - 1, len(x) - 1), np.arange(len(self.names))
        places = nodes, row * shape[1] + column
        pool = sparse.csr_array((np.ones(len(nodes)), places), (len(nodes), np.prod(shape)))

        def means(values: np.ndarray) -> np.ndarray:
            flat = values.reshape(-1, len(nodes)).astype(float)
            known = np.isfinite(flat)
            with np.errstate(invalid="ignore"):
                pooled = (np.where(known, flat, 0) @ pool) / (known @ pool)
            return pooled.reshape(*values.shape[:-1], *shape)

        return xr.apply_ufunc(
            means, data, input_core_dims=[["node"]], output_core_dims=[[_ROW, _COLUMN]]
        )

    @cached_property
    def _grid(self) -> list[np.ndarray]:
        """The edges of the squares along each axis. Most hold a few nodes."""
        lengths = self.box[1] - self.box[0]
        side = max(lengths.max() / _SQUARES, np.sqrt(4 * lengths.prod() / len(self.names)))
        return [np.linspace(a, b, round((b - a) / side) + 1) for a, b in self.box.T]

    def _squares(self, axes: Axes, values: np.ndarray, scale: Normalize) -> Collection:
        mesh = axes.pcolormesh(*self._grid, values, norm=scale)
        self._frame(axes)
        return mesh

    def _outlines(self, grid: list[Axes], data: xr.DataArray) -> dict[str, Artist]:
        """Round the squares in which most nodes are in a region."""
        x, y = ((edges[1:] + edges[:-1]) / 2 for edges in self._grid)
        marks = {
            name: (("y", "x"), self.seen(xr.DataArray(nodes, dims="node")).values > 0.5)
            for name, _, nodes in outlines.shown(data, ["node"])
        }
        blank = xr.DataArray(np.zeros((len(y), len(x))), {"y": y, "x": x, **marks}, ("y", "x"))
        return outlines.outline(grid, blank, "x", "y")

    def _frame(self, axes: Axes) -> None:
        axes.set(xlim=self.box[:, 0], ylim=self.box[:, 1], xticks=[], yticks=[])
        axes.spines[:].set(visible=True, color=WALL)

    def _edges(self, axes: Axes, dot: float, point: float) -> None:
        """`point` is the length of a typographic point, in the units of the positions."""
        if not self.ends.size:
            return
        heaviest = self.weights.max(axis=0)
        widths = np.clip(dot / 8, 0.25, 1.3) * (0.3 + 0.9 * np.sqrt(heaviest / heaviest.max()))
        alpha = float(np.clip(15 / len(widths) ** 0.5, 0.15, 0.6))
        lines = self.positions[self.ends.T]
        edges = LineCollection(list(lines), colors=style.MUTED, lw=widths, zorder=1, alpha=alpha)
        axes.add_collection(edges)
        if self.directed:
            ways = np.concatenate([lines[self.weights[0] > 0], lines[self.weights[1] > 0, ::-1]])
            tail, head = (ways[..., 0] + 1j * ways[..., 1]).T
            step = np.exp(1j * np.angle(head - tail)) * point * np.clip(0.55 * dot, 3, 6)
            middle = tail + 0.64 * (head - tail)
            corners = middle[:, None] + step[:, None] * np.array([0.5, -0.5 + 0.36j, -0.5 - 0.36j])
            heads = list(np.stack([corners.real, corners.imag], axis=-1))
            axes.add_collection(PolyCollection(heads, fc=style.MUTED, lw=0, zorder=1))

    def _names(self, axes: Axes, dot: float) -> None:
        if len(self.names) > MOST_NAMES:
            return
        halo = [patheffects.withStroke(linewidth=1.6, foreground="white")]
        look: dict[str, Any] = {"ha": "center", "va": "top", "size": 7, "path_effects": halo}
        for name, (x, y) in zip(self.names, self.positions, strict=True):
            text = style.literal(name if len(name) <= 16 else name[:15] + "…")
            axes.annotate(text, (x, y), (0, -dot / 2 - 1), textcoords="offset points", **look)


def _given_positions(dataset: xr.Dataset) -> np.ndarray | None:
    """From the first pair of columns that says where the nodes are."""
    columns = {
        str(name).casefold(): values.values
        for name, values in dataset.coords.items()
        if values.dims == ("node",) and values.dtype.kind in "iuf" and np.isfinite(values).all()
    }
    for across, up in _PLACES:
        if across in columns and up in columns:
            x, y = columns[across], columns[up]
            if up != "y" and np.abs(y).max() <= 90:
                x = x % 360 if np.ptp(x % 360) < np.ptp(x) - 1 else x  # across the date line
                x = x * np.cos(np.radians((y.min() + y.max()) / 2))
            return np.column_stack([x, y]).astype(float)
    return None
