"""The sums or values that the dashboard keeps for each tile, and the estimates from them."""

import numpy as np

from thetasweep.pipeline.estimates import are_binary, mean_interval, mean_passage, passage_interval
from thetasweep.pipeline.stopping import StoppingRule

TAIL = 0.025
KEPT_VALUES = 2**22


class Means:
    """Running means and variances.

    They also serve for passages that are censored only at the last time, since the area under such
    a survival curve is the plain mean.
    """

    most = np.inf  # realisations that it takes for a tile

    def __init__(self, tiles: int, is_whole: bool = False, is_passage: bool = False) -> None:
        self._n, self._mean, self._squares, self._censored, self._infinite = np.zeros((5, tiles))
        self._is_binary = np.full(tiles, not (is_passage or is_whole))
        self._is_whole, self._is_passage = is_whole, is_passage

    def add(self, tiles: np.ndarray, values: np.ndarray, censored: np.ndarray | None) -> None:
        """Add values, given by tile and realisation. NaN is left out."""
        if (infinite := np.isinf(values)).any():
            self._infinite[tiles] += np.where(infinite, values, 0).sum(axis=1)
            values = np.where(infinite, 0, values)
        n, missing = np.full(len(values), values.shape[1]), np.isnan(values)
        if has_gaps := missing.any():
            n, values = n - missing.sum(axis=1), np.where(missing, 0, values)
        mean = np.einsum("ij->i", values) / np.maximum(n, 1)  # `sum` is slow along a short axis
        deviations = values - mean[:, np.newaxis]
        if has_gaps:
            deviations[missing] = 0
        is_binary = self._is_binary[tiles] & (mean <= 1)
        if is_binary.any():
            is_binary &= ((values == 0) | (values == 1)).all(axis=1)
        self.merge(tiles, n, mean, np.einsum("ij,ij->i", deviations, deviations))
        self._is_binary[tiles] = is_binary
        if censored is not None:
            self._censored[tiles] += censored.sum(axis=1)

    def merge(
        self, tiles: np.ndarray, n: np.ndarray, mean: np.ndarray, squares: np.ndarray
    ) -> None:
        """Take in samples by their sizes, means and sums of squares about those."""
        before, step = self._n[tiles], mean - self._mean[tiles]
        share = n / np.maximum(before + n, 1)
        self._squares[tiles] += squares + step**2 * before * share
        self._mean[tiles] += step * share
        self._n[tiles] += n

    def columns(self, tiles: np.ndarray) -> np.ndarray:
        """n, the mean, the two ends of its interval, and the number censored."""
        n, mean, censored = self._n[tiles], self._mean[tiles], self._censored[tiles]
        squares, infinite = self._squares[tiles], self._infinite[tiles]
        variance = squares / (n - 1)
        if self._is_passage:
            passed, waited = n - censored, n * mean
            ends = passage_interval(mean, variance / n, censored > 0, n, passed, waited, TAIL)
        else:
            binary = are_binary(mean, squares, n) if self._is_whole else self._is_binary[tiles]
            ends = mean_interval(mean, variance, n, binary & (n > 0), self._is_whole, TAIL)
        return np.array([n, *np.where(infinite, infinite, [mean, *ends]), censored])


class Survivals:
    """Passages that may be censored at any time. Their mean needs every value to be kept."""

    def __init__(self, tiles: int, realisations: int) -> None:
        self.most = min(realisations, KEPT_VALUES // tiles)
        self._n = np.zeros(tiles, int)
        self._times = np.zeros((tiles, self.most))
        self._censored = np.zeros((tiles, self.most), bool)

    def add(self, tiles: np.ndarray, values: np.ndarray, censored: np.ndarray | None) -> None:
        """Add values to tiles that all hold the same number so far."""
        start = self._n[tiles[0]]
        part = tiles, slice(start, start + values.shape[1])
        self._times[part], self._censored[part] = values, censored
        self._n[tiles] += values.shape[1]

    def columns(self, tiles: np.ndarray) -> np.ndarray:
        result = np.zeros((5, len(tiles)))
        for size in np.unique(self._n[tiles]).tolist():
            alike = self._n[tiles] == size
            times, passed = self._times[tiles[alike], :size], ~self._censored[tiles[alike], :size]
            n, passages, waited = self._n[tiles[alike]], passed.sum(axis=1), times.sum(axis=1)
            mean, variance, is_bound = mean_passage(times, passed)
            ends = passage_interval(mean, variance, is_bound, n, passages, waited, TAIL)
            result[:, alike] = [n, *np.where(waited == np.inf, np.inf, [mean, *ends]), n - passages]
        return result


class Statistics:
    """The statistic of a run to a precision. A point's values are kept until it ends."""

    def __init__(self, rule: StoppingRule) -> None:
        self.most, self._rule = rule.most, rule
        self._values: dict[int, list[np.ndarray]] = {}

    def add(self, tiles: np.ndarray, values: np.ndarray, censored: np.ndarray | None) -> None:
        for tile, row in zip(tiles.tolist(), values, strict=True):
            self._values.setdefault(tile, []).append(row.copy())

    def columns(self, tiles: np.ndarray) -> np.ndarray:
        looks = (self._rule.look(np.concatenate(self._values[tile])) for tile in tiles.tolist())
        return np.array([look.estimate for look in looks]).T

    def forget(self, tile: int) -> None:
        self._values.pop(tile, None)
