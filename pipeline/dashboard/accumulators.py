"""The sums or values that the dashboard keeps for each cell, and the estimates from them."""

from __future__ import annotations

import numpy as np

from thetasweep.pipeline.estimates import are_binary, mean_interval, mean_passage, passage_interval

TAIL = 0.025
KEPT_VALUES = 2**22


class Means:
    """Also serves passages that only the last time censors: their curve's area is a plain mean."""

    most = np.inf  # realisations that it takes for a cell

    def __init__(self, cells: int, is_whole: bool = False, is_passage: bool = False) -> None:
        self._n, self._mean, self._squares, self._censored, self._infinite = np.zeros((5, cells))
        self._is_binary = np.full(cells, not (is_passage or is_whole))
        self._is_whole, self._is_passage = is_whole, is_passage

    def add(self, cells: np.ndarray, values: np.ndarray, censored: np.ndarray | None) -> None:
        """By cell and realisation. NaN is left out."""
        if (infinite := np.isinf(values)).any():
            self._infinite[cells] += np.where(infinite, values, 0).sum(axis=1)
            values = np.where(infinite, 0, values)
        n, missing = np.full(len(values), values.shape[1]), np.isnan(values)
        if has_gaps := missing.any():
            n, values = n - missing.sum(axis=1), np.where(missing, 0, values)
        mean = np.einsum("ij->i", values) / np.maximum(n, 1)  # `sum` is slow along a short axis
        deviations = values - mean[:, np.newaxis]
        if has_gaps:
            deviations[missing] = 0
        is_binary = self._is_binary[cells] & (mean <= 1)
        if is_binary.any():
            is_binary &= ((values == 0) | (values == 1)).all(axis=1)
        self.merge(cells, n, mean, np.einsum("ij,ij->i", deviations, deviations))
        self._is_binary[cells] = is_binary
        if censored is not None:
            self._censored[cells] += censored.sum(axis=1)

    def merge(
        self, cells: np.ndarray, n: np.ndarray, mean: np.ndarray, squares: np.ndarray
    ) -> None:
        """Take in samples by their sizes, means and sums of squares about those."""
        before, step = self._n[cells], mean - self._mean[cells]
        share = n / np.maximum(before + n, 1)
        self._squares[cells] += squares + step**2 * before * share
        self._mean[cells] += step * share
        self._n[cells] += n

    def columns(self, cells: np.ndarray) -> np.ndarray:
        """n, the mean, the two ends of its interval, and the number censored."""
        n, mean, censored = self._n[cells], self._mean[cells], self._censored[cells]
        squares, infinite = self._squares[cells], self._infinite[cells]
        variance = squares / (n - 1)
        if self._is_passage:
            ends = passage_interval(
                mean, variance / n, censored > 0, n, n - censored, n * mean, TAIL
            )
        else:
            binary = are_binary(mean, squares, n) if self._is_whole else self._is_binary[cells]
            ends = mean_interval(mean, variance, n, binary & (n > 0), self._is_whole, TAIL)
        return np.array([n, *np.where(infinite, infinite, [mean, *ends]), censored])


class Survivals:
    """Passages censored at any time: the area under Kaplan and Meier's curve needs every value."""

    def __init__(self, cells: int, realisations: int) -> None:
        self.most = min(realisations, KEPT_VALUES // cells)
        self._n = np.zeros(cells, int)
        self._times = np.zeros((cells, self.most))
        self._censored = np.zeros((cells, self.most), bool)

    def add(self, cells: np.ndarray, values: np.ndarray, censored: np.ndarray | None) -> None:
        """The cells hold equally many so far."""
        start = self._n[cells[0]]
        part = cells, slice(start, start + values.shape[1])
        self._times[part], self._censored[part] = values, censored
        self._n[cells] += values.shape[1]

    def columns(self, cells: np.ndarray) -> np.ndarray:
        result = np.zeros((5, len(cells)))
        for size in np.unique(self._n[cells]).tolist():
            alike = self._n[cells] == size
            times, passed = self._times[cells[alike], :size], ~self._censored[cells[alike], :size]
            n, passages, waited = self._n[cells[alike]], passed.sum(axis=1), times.sum(axis=1)
            mean, variance, is_bound = mean_passage(times, passed)
            ends = passage_interval(mean, variance, is_bound, n, passages, waited, TAIL)
            result[:, alike] = [n, *np.where(waited == np.inf, np.inf, [mean, *ends]), n - passages]
        return result
