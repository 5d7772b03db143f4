"""Choosing the part of a variable that a figure can show and memory can hold."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

from thetasweep.analysis.datasets import SPACE
from thetasweep.pipeline.dataset.coordinates import IN_REGION

MOST_VALUES = 4_000_000  # held for one figure
MOST_LINES = 8
MOST_PANELS = 12
NAMED = ("species", "quantity", "reaction")
COPIES = ("counts", "count_mean", "time_average")  # these add up over sites
PER = "shown per"  # for each species, the words that make its copies a density, if they are one
SHOWN = "shown as"  # one realisation, or the mean; no parameter can have this name
_STREAMED = 8  # values that may be read into a mean, for each that may be held
_FEWEST_FRAMES = 20
_MOVIE = 4  # a movie may hold this many times the values of a figure


@dataclass(frozen=True)
class Subset:
    """A lazy selection from a dataset, with notes that say what it leaves out."""

    dataset: xr.Dataset
    name: Hashable
    sweep: Sequence[str]
    notes: dict[Hashable, str] = field(default_factory=dict)
    full_sizes: dict[Hashable, int] = field(default_factory=dict)
    chosen: int | None = None  # the realisation that the user asked for
    first_done: int | None = None
    pinned: Sequence[Hashable] = ()  # dimensions whose values the user chose
    depth: int = 1  # values that are read for each one here, after a projection

    @property
    def data(self) -> xr.DataArray:
        return self.dataset[self.name]

    @property
    def swept(self) -> list[str]:
        """The sweep's dimensions that hold more than one value."""
        return [dim for dim in self.sweep if self.data.sizes.get(dim, 1) > 1]

    @property
    def space(self) -> list[str]:
        return [dim for dim in SPACE if dim in self.data.dims and dim not in self.sweep]

    def floored(self, low: xr.DataArray) -> xr.DataArray:
        """The lower edge of a band, which for a count stops at 0."""
        return low.clip(min=0) if self.name in (*COPIES, "totals", "firings") else low

    def hue(self, besides: Hashable | None = None) -> str | None:
        """The dimension that gets a line for each value: Θ if it is swept."""
        others = [dim for dim in self.swept if dim != besides]
        return "theta" if "theta" in others else next(iter(others), None)

    def at_most(self, dim: Hashable | None, most: int) -> Subset:
        """Values spread evenly along a dimension, or the first ones of a random sequence."""
        size = self.data.sizes.get(dim, 0)
        if size <= most:
            return self
        full = self.full_sizes.get(dim, size)
        note = f"The first {most:,} of {full:,} {dim}s."
        if dim in NAMED:
            plural = {"quantity": "quantities", "reaction": "reactions"}.get(str(dim), dim)
            note = f"The first {most:,} of {full:,} {plural}."
        elif dim != "realisation" and (dim != "sample" or most <= MOST_PANELS):
            return self._keeping(dim, np.unique(np.linspace(size - 1, 0, most).round().astype(int)))
        return self._keeping(dim, slice(most), note)

    def strided(self, dim: Hashable, most: int) -> Subset:
        """Every so many values, so that even steps stay even."""
        size = self.data.sizes[dim]
        return self if size <= most else self._keeping(dim, slice(0, size, math.ceil(size / most)))

    def _keeping(self, dim: Hashable, index: slice | np.ndarray, note: str = "") -> Subset:
        full = self.full_sizes.get(dim, self.data.sizes[dim])
        dataset = self.dataset.isel({dim: index})
        plurals = {"time": "times", "histogram_time": "times", "node": "nodes"}
        what = plurals.get(str(dim), f"values of {dim}")
        note = note or f"{dataset.sizes[dim]:,} of {full:,} {what}."
        notes, full_sizes = {**self.notes, dim: note}, {**self.full_sizes, dim: full}
        return replace(self, dataset=dataset, notes=notes, full_sizes=full_sizes)

    def snapshots(self, dim: str) -> Subset:
        """Three evenly spaced times that end with the last. The start is left out."""
        size = self.data.sizes.get(dim, 0)
        if size <= 3 or dim in self.pinned:
            return self
        return self._keeping(dim, np.linspace(0, size - 1, 4)[1:].round().astype(int))

    def middle(self, dims: Sequence[str]) -> Subset:
        """The slice through the site nearest the centre that the most species may be in."""
        if not dims:
            return self
        shape = np.array([self.data.sizes[dim] for dim in dims])
        centre = shape // 2
        if name := next((n for n in (IN_REGION, "inside") if n in self.dataset.coords), ""):
            allowed = self.dataset[name]
            allowed = allowed.any([dim for dim in allowed.dims if dim not in (*dims, "species")])
            species_allowed = allowed.transpose(..., *dims).values.reshape(-1, *shape).sum(axis=0)
            sites = np.argwhere(species_allowed == species_allowed.max())
            centre = sites[np.argmin(((sites - centre) ** 2).sum(axis=1))]
        return self.at_site(dict(zip(dims, centre, strict=True)))

    def at_site(self, index: Mapping[str, int]) -> Subset:
        if not index:
            return self
        dataset = self.dataset.isel(index)
        if "node" in index:
            where = f"the node {dataset['node'].values[()]}"
        else:
            fixed = [dim for dim in "xyz" if dim in dataset.coords and dim not in dataset.dims]
            where = ", ".join(f"{dim} = {float(dataset[dim]):g}" for dim in fixed)
        return replace(self, dataset=dataset, notes={**self.notes, "site": f"At {where}."})

    def fitted(
        self,
        drawn: Sequence[Hashable],
        hue: Hashable | None = None,
        panels: int = MOST_PANELS,
        *,
        whole: bool = False,
    ) -> Subset:
        """Reduce to the lines, panels and values that fit one figure, and read them into memory.

        Long `drawn` dimensions are subsampled too, unless they must stay `whole`.
        """
        return self._few(drawn, hue, panels)._within_memory(() if whole else drawn)._loaded()

    def beside_mean(
        self,
        drawn: Sequence[str],
        hue: Hashable | None = None,
        panels: int = MOST_PANELS,
        *,
        frames: str | None = None,
        spread: bool = False,
    ) -> tuple[Subset, xr.Dataset]:
        """What fits one figure, and its `value` in one realisation and in the mean, along `SHOWN`.

        With `spread`, `low` and `high` lie one standard deviation from the mean. The realisations
        of a mean are never in memory together.
        """
        budget = MOST_VALUES * (_MOVIE if frames else 1)
        subset = self._few([*drawn, frames], hue, panels)
        if frames and "node" in drawn:  # a graph loses frames before it loses nodes
            sizes = subset.data.sizes
            each = subset.data.size // sizes[frames] // sizes.get("realisation", 1)
            subset = subset.strided(frames, max(_FEWEST_FRAMES, budget // 2 // each))
        subset = subset._coarsened(drawn, budget // 2)
        data, views = subset.data, {}
        if "realisation" in data.dims:
            labels = data["realisation"].values.tolist()
            one = next(r for r in (self.chosen, self.first_done, labels[0]) if r in labels)
            views[f"realisation {one}"] = data.isel(realisation=labels.index(one), drop=True)
        subset, mean, variance = subset._moments(budget * _STREAMED)
        if mean is not None:
            views["mean"] = mean
        parts = {name: xr.Dataset({"value": view.astype(float)}) for name, view in views.items()}
        if spread and mean is not None and variance is not None:
            for name, part in parts.items():
                parts[name] = part.assign(low=part["value"] * np.nan, high=part["value"] * np.nan)
            sd = variance**0.5
            parts["mean"] = parts["mean"].assign(low=self.floored(mean - sd), high=mean + sd)
        table = parts["mean"] if "realisation" not in data.dims else _stacked(parts)
        with np.errstate(all="ignore"):
            table = table.compute()
        return subset, table.where(table["inside"]) if "inside" in table.coords else table

    def _moments(self, budget: int) -> tuple[Subset, xr.DataArray | None, xr.DataArray | None]:
        """The lazy mean and variance: those that were recorded, or of the first realisations."""
        if "count_mean" in self.dataset:
            note = "The mean is over all realisations."
            recorded = replace(self, notes={**self.notes, "mean": note})
            return recorded, self.dataset["count_mean"], self.dataset.get("count_variance")
        if "realisation" not in self.data.dims:
            return self, self.data, None
        if (size := self.data.sizes["realisation"]) == 1:
            return self, None, None
        count = min(size, max(2, budget // (self.depth * self.data.size // size)))
        data = self.data.isel(realisation=slice(count))
        among = f"the first {count:,} of {size:,}" if count < size else f"{size:,}"
        note = f"The mean is over {among} realisations."
        n = data.count("realisation")
        mean = data.sum("realisation", dtype=float) / n.where(n > 0)
        # Measured from one realisation, squares need no second pass and lose no digits.
        origin = data.isel(realisation=0, drop=True).fillna(0).astype(float)
        squares = ((data - origin) ** 2).sum("realisation") - n * (mean - origin) ** 2
        variance = squares.clip(min=0) / (n - 1).where(n > 1)
        return replace(self, notes={**self.notes, "mean": note}), mean, variance

    def _few(self, drawn: Sequence[Hashable], hue: Hashable | None, panels: int) -> Subset:
        subset = self.at_most(hue, MOST_LINES)
        sizes = subset.data.sizes
        kept = {d: n for d, n in sizes.items() if d not in (*drawn, hue, "realisation")}
        named = math.prod(kept.pop(dim, 1) for dim in (*NAMED, *self.pinned))
        while math.prod(kept.values()) > max(3, panels // named):
            largest = max(kept, key=lambda dim: (kept[dim], dim == "time"))
            kept[largest] = min(kept[largest] - 1, panels)
        for dim, most in kept.items():
            subset = subset.at_most(dim, most)
        return subset

    def _coarsened(self, drawn: Sequence[str], budget: int) -> Subset:
        """Subsample to the detail that a figure can show, and to `budget` values a realisation."""
        most = 5000 if len(drawn) == 1 else 600
        if list(drawn) == ["node"]:
            most = self.data.sizes["node"]
        while True:
            subset = self
            for dim in drawn:
                subset = subset.strided(dim, 4 * most if dim in NAMED else most)
            if subset.data.size <= budget * subset.data.sizes.get("realisation", 1) or most < 20:
                return subset
            most = most * 4 // 5

    def _within_memory(self, drawn: Sequence[Hashable]) -> Subset:
        each = self.depth * self.data.size // self.data.sizes.get("realisation", 1)
        subset = self
        if self.depth > 1:
            subset = self.at_most("realisation", max(16, _STREAMED * MOST_VALUES // each))
        for dim in drawn:
            subset = subset.at_most(dim, 5000 if len(drawn) == 1 else 600)
        for dim, fewest in (("realisation", 16), *((d, 100) for d in drawn), ("realisation", 1)):
            each = max(1, subset.data.size // subset.data.sizes.get(dim, 1))
            subset = subset.at_most(dim, max(fewest, MOST_VALUES // each))
        return subset

    def _loaded(self) -> Subset:
        dataset = self.dataset.compute()
        if "inside" in dataset.coords and "inside" in dataset[self.name].coords:
            dataset[self.name] = dataset[self.name].where(dataset["inside"])
        return replace(self, dataset=dataset)


def _stacked(parts: dict[str, xr.Dataset]) -> xr.Dataset:
    """Along `SHOWN`, which comes last but for the time."""
    table = xr.concat(list(parts.values()), SHOWN, coords="minimal", compat="override")
    table = table.assign_coords({SHOWN: list(parts)})
    return table.transpose(..., SHOWN, "time", missing_dims="ignore")
