"""Choosing the part of a variable that a figure can show and memory can hold."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

MOST_VALUES = 4_000_000  # read for one figure
MOST_LINES = 8
MOST_PANELS = 12


@dataclass(frozen=True)
class Excerpt:
    """A lazy selection from a dataset, with a note of everything that it leaves out."""

    dataset: xr.Dataset
    name: Hashable
    sweep: Sequence[str]
    notes: dict[Hashable, str] = field(default_factory=dict)
    full_sizes: dict[Hashable, int] = field(default_factory=dict)

    @property
    def data(self) -> xr.DataArray:
        return self.dataset[self.name]

    @property
    def swept(self) -> list[str]:
        """The sweep's dimensions that hold more than one value."""
        return [dim for dim in self.sweep if self.data.sizes.get(dim, 1) > 1]

    @property
    def space(self) -> list[str]:
        return [dim for dim in ("x", "y", "z") if dim in self.data.dims and dim not in self.sweep]

    def hue(self, besides: Hashable | None = None) -> str | None:
        """The dimension that gets a line for each value: Θ if it is swept."""
        others = [dim for dim in self.swept if dim != besides]
        return "theta" if "theta" in others else next(iter(others), None)

    def at_most(self, dim: Hashable | None, most: int) -> Excerpt:
        """Values spread evenly along a dimension, or the first ones of a random sequence."""
        size = self.data.sizes.get(dim, 0)
        if size <= most:
            return self
        full = self.full_sizes.get(dim, size)
        index: slice | np.ndarray = slice(most)
        note = f"The first {most:,} of {full:,} {dim}s."
        if dim != "realisation" and (dim != "sample" or most <= MOST_PANELS):
            index = np.unique(np.linspace(size - 1, 0, most).round().astype(int))
            note = f"{most:,} of {full:,} values of {dim}."
        return replace(
            self,
            dataset=self.dataset.isel({dim: index}),
            notes={**self.notes, dim: note},
            full_sizes={**self.full_sizes, dim: full},
        )

    def snapshots(self, dim: str) -> Excerpt:
        """Three times, spread up to the last. The start says least."""
        size = self.data.sizes.get(dim, 0)
        if size <= 3:
            return self
        index = np.linspace(0, size - 1, 4)[1:].round().astype(int)
        notes = {**self.notes, dim: f"3 of {size:,} times."}
        sizes = {**self.full_sizes, dim: size}
        return replace(self, dataset=self.dataset.isel({dim: index}), notes=notes, full_sizes=sizes)

    def middle(self, dims: Sequence[str]) -> Excerpt:
        """The slice through the site nearest the centre that is not a wall."""
        if not dims:
            return self
        shape = np.array([self.data.sizes[dim] for dim in dims])
        centre = shape // 2
        if "inside" in self.dataset.coords:
            inside = self.dataset["inside"]
            inside = inside.any([dim for dim in inside.dims if dim not in dims]).transpose(*dims)
            sites = np.argwhere(inside.values)
            centre = sites[np.argmin(((sites - centre) ** 2).sum(axis=1))]
        dataset = self.dataset.isel(dict(zip(dims, centre, strict=True)))
        where = ", ".join(f"{dim} = {float(dataset[dim]):g}" for dim in dims)
        return replace(self, dataset=dataset, notes={**self.notes, "site": f"At {where}."})

    def fitted(
        self,
        drawn: Sequence[Hashable],
        hue: Hashable | None = None,
        panels: int = MOST_PANELS,
        *,
        whole: bool = False,
    ) -> Excerpt:
        """Few enough lines, panels and values for one figure, read into memory.

        The `drawn` dimensions are thinned too, if they are long, unless they must stay `whole`.
        """
        excerpt = self.at_most(hue, MOST_LINES)
        sizes = excerpt.data.sizes
        kept = {d: n for d, n in sizes.items() if d not in (*drawn, hue, "realisation")}
        named = math.prod(kept.pop(dim, 1) for dim in ("species", "quantity"))
        while math.prod(kept.values()) > max(3, panels // named):
            largest = max(kept, key=kept.__getitem__)
            kept[largest] = min(kept[largest] - 1, panels)
        for dim, most in kept.items():
            excerpt = excerpt.at_most(dim, most)
        return excerpt._within_memory(() if whole else drawn)._loaded()

    def _within_memory(self, drawn: Sequence[Hashable]) -> Excerpt:
        excerpt = self
        for dim in drawn:
            excerpt = excerpt.at_most(dim, 5000 if len(drawn) == 1 else 600)
        for dim, fewest in (("realisation", 16), *((d, 100) for d in drawn), ("realisation", 1)):
            each = max(1, excerpt.data.size // excerpt.data.sizes.get(dim, 1))
            excerpt = excerpt.at_most(dim, max(fewest, MOST_VALUES // each))
        return excerpt

    def _loaded(self) -> Excerpt:
        dataset = self.dataset.compute()
        if "inside" in dataset.coords and "inside" in dataset[self.name].coords:
            dataset[self.name] = dataset[self.name].where(dataset["inside"])
        return replace(self, dataset=dataset)
