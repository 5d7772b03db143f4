"""Means and variances from exact integer sums, which no order of adding can change."""

import numpy as np

WORD = 2.0**64


def add_sums(total: dict[str, np.ndarray], rows: np.ndarray, sums: dict[str, np.ndarray]) -> None:
    """Add a batch's sums to some rows of a total, carrying between the halves of the squares."""
    for name, values in sums.items():
        total[name][rows] += values
    if "square_low" in sums:
        total["square_high"][rows] += total["square_low"][rows] < sums["square_low"]


def mean_and_variance(
    sums: dict[str, np.ndarray], sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each row's sums over `sizes` realisations. NaN where there are too few.

    Squares are taken about the whole number nearest the mean, in integers, so nothing cancels
    even for a count of 2e9 that hardly varies.
    """
    total, low, high = sums["count_sum"], sums["square_low"], sums["square_high"]
    n = sizes.reshape(-1, *(1,) * (total.ndim - 1))
    centre = (total + n // 2) // np.maximum(n, 1)
    excess = total - centre * n
    # Σ(x - centre)² = Σx² - centre (Σx + excess). Wrapping arithmetic gives its low 64 bits
    # exactly, and floats give it to far better than 2^64, which fixes the high ones.
    exact_low = low - centre.astype(np.uint64) * (total + excess).astype(np.uint64)
    rough = high * WORD + low - centre * (total + excess).astype(float)
    squares = np.rint((rough - exact_low) / WORD) * WORD + exact_low
    with np.errstate(divide="ignore", invalid="ignore"):
        variance = (squares - excess.astype(float) ** 2 / n) / (n - 1)
        return np.where(n > 0, total / n, np.nan), np.where(n > 1, variance, np.nan)
