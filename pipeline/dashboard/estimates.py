"""Means with 95% intervals, built up for many cells at once.

They are those of `estimate` and `mean_passage_time`, which need all the values in an xarray.
"""

from __future__ import annotations

import numpy as np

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
        from scipy import special

        n, mean, censored = self._n[cells], self._mean[cells], self._censored[cells]
        low, high = _interval(n, mean, self._squares[cells] / (n - 1) / n)
        if self._is_passage:
            low, high = _of_passages(n, mean, low, high, censored > 0, censored == n)
        binary = self._is_binary[cells] & (n > 0)
        if self._is_whole:
            binary = (
                (abs(self._squares[cells] - n * mean * (1 - mean)) < 0.5) & (mean < 1) & (n > 0)
            )
            unseen = np.where(self._squares[cells] == 0, 1 - TAIL ** (1 / n), 0)
            low, high = low - unseen, high + unseen
        size, hits = n[binary], (n * mean)[binary].round()
        lowest = [
            np.where(k > 0, special.betaincinv(k, size - k + 1, TAIL), 0)
            for k in (hits, size - hits)
        ]
        low[binary], high[binary] = lowest[0], 1 - lowest[1]
        infinite = self._infinite[cells]
        return np.array([n, *np.where(infinite, infinite, [mean, low, high]), censored])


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
        for n in np.unique(self._n[cells]).tolist():
            alike = self._n[cells] == n
            result[:, alike] = _areas(
                self._times[cells[alike], :n], self._censored[cells[alike], :n]
            )
        return result


def _areas(times: np.ndarray, censored: np.ndarray) -> np.ndarray:
    order = np.lexsort((censored, times))  # at a tie, passages come first
    times, passed = np.take_along_axis(times, order, 1), ~np.take_along_axis(censored, order, 1)
    n, at_risk = np.full(len(times), times.shape[1]), np.arange(times.shape[1], 0, -1.0)
    survival = np.cumprod(1 - passed / at_risk, axis=1)
    widths = np.diff(times, prepend=0.0)
    widths[:, 1:] *= survival[:, :-1]
    area = np.cumsum(widths, axis=1)
    terms = (area[:, -1:] - area) ** 2 * passed / (at_risk * np.maximum(at_risk - 1, 1))
    low, high = _interval(n, area[:, -1], terms.sum(axis=1) * n / (n - 1))
    ends = _of_passages(
        n, times.mean(axis=1), low, high, survival[:, -1] > 0, passed.sum(axis=1) == 0
    )
    estimates = np.where(times[:, -1] == np.inf, np.inf, [area[:, -1], *ends])
    return np.array([n, *estimates, censored.sum(axis=1)])


def _of_passages(
    n: np.ndarray,
    waited: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    is_bound: np.ndarray,
    none_came: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """An interval widened where the longest run was censored. `waited` is the mean time watched."""
    least = np.where(none_came, waited, low) * TAIL ** (1 / n)
    return np.where(is_bound, least, low).clip(0), np.where(is_bound, np.inf, high)


def _interval(n: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, ...]:
    from scipy import special

    sizes, which = np.unique(n, return_inverse=True)  # a quantile is slow, and sizes are few
    margin = special.stdtrit(sizes - 1, 1 - TAIL)[which] * variance**0.5
    return mean - margin, mean + margin
