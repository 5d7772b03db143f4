"""Edges between sites: what particles hop along, and what `neighbours` adds over."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Edges:
    """Each pair of sites stands once, and no site is paired with itself."""

    ends: np.ndarray  # two rows of flat indices
    weights: np.ndarray  # two rows: from the first end to the second, and back. Either may be 0
    axes: np.ndarray | None = None  # on a lattice: where the second end is a step above the first

    def within(self, sites: np.ndarray) -> Edges:
        """The edges with both ends among some sites, which are given as booleans."""
        if sites.all():
            return self
        kept = sites.ravel()[self.ends].all(axis=0)
        axes = None if self.axes is None else self.axes[kept]
        return Edges(self.ends[:, kept], self.weights[:, kept], axes)

    def gather(self, term: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """In each site: the sum, over the edges into it, of the weight times the term there.

        Any axes of the term before those of the sites stay.
        """
        term = np.broadcast_to(term, (*np.shape(term)[: -len(shape)], *shape))
        sums = []
        for flat in term.reshape(-1, math.prod(shape)):
            carried = self.weights * np.where(self.weights > 0, flat[self.ends], 0.0)
            sums.append(np.bincount(self.ends[::-1].ravel(), carried.ravel(), flat.size))
        return np.array(sums, float).reshape(term.shape)
