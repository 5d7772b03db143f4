"""Means and their confidence intervals, from NumPy arrays.

`analysis` applies these to a dataset, and the dashboard to a run in progress. `tail` is the
probability that is left out at each end of an interval, such as 0.025.
"""

from typing import Any

import numpy as np

TRANSIENT = 0.4  # the share of a run that a front is given to form


@np.errstate(all="ignore")
def mean_interval(
    mean: np.ndarray,
    variance: np.ndarray,
    n: np.ndarray,
    is_binary: np.ndarray,
    is_count: bool,
    tail: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Student's interval or, where all values are 0 or 1, the exact one of Clopper and Pearson."""
    from scipy import special

    # Counts that all agree may yet differ by one in a few runs, so counts of 1 are no proportion.
    unseen = np.where((variance == 0) & (is_binary | is_count), unseen_share(n, tail), 0)
    margin = t_quantile(n - 1, tail) * np.sqrt(variance / n) + unseen
    is_binary = is_binary & (mean < 1) if is_count else is_binary
    hits = np.where(is_binary, np.round(n * mean), np.nan)
    low, rest = (
        np.where(k > 0, special.betaincinv(k, n - k + 1, tail), 0) for k in (hits, n - hits)
    )
    return np.where(is_binary, low, mean - margin), np.where(is_binary, 1 - rest, mean + margin)


def are_binary(mean: Any, squares: Any, n: Any) -> Any:
    """Whether `n` whole numbers are all 0 or 1, by their mean and sum of squares about it."""
    return abs(squares - n * mean * (1 - mean)) < 0.5


def mean_passage(times: np.ndarray, passed: np.ndarray) -> tuple[np.ndarray, ...]:
    """The area under Kaplan and Meier's curve, its variance, and whether it is only a lower bound.

    The last axis is the realisation. `passed` is false where a time is censored.
    """
    order, n = np.lexsort((~passed, times)), times.shape[-1]  # at a tie, passages come first
    times, passed = (np.take_along_axis(array, order, -1) for array in (times, passed))
    at_risk = np.arange(n, 0, -1.0)
    survival = np.cumprod(1 - passed / at_risk, axis=-1)
    widths = np.diff(times, prepend=0.0)
    widths[..., 1:] *= survival[..., :-1]
    area = np.cumsum(widths, axis=-1)
    greenwood = passed / at_risk / np.maximum(at_risk - 1, 1)
    variance = ((area[..., -1:] - area) ** 2 * greenwood).sum(axis=-1) * n / (n - 1 or np.nan)
    return area[..., -1], variance, survival[..., -1] > 0


def passage_interval(
    mean: np.ndarray,
    variance: np.ndarray,
    is_bound: np.ndarray,
    n: np.ndarray,
    passages: np.ndarray,
    waited: np.ndarray,
    tail: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The interval for the results of `mean_passage`. `waited` is the sum of the `n` times."""
    margin = t_quantile(n - 1, tail) * np.sqrt(variance)
    # Runs that were cut short show little spread, or none: allow for early passages unseen.
    least = np.where(passages > 0, mean - margin, waited / n) * (1 - unseen_share(n, tail))
    low = np.where(is_bound, least, mean - margin).clip(min=0)
    return low, np.where(is_bound, np.inf, mean + margin)


def speed_intervals(begins: np.ndarray, end: float, start: float | None = None) -> np.ndarray:
    """The intervals that a mean wave speed is taken over, out of those with these beginnings."""
    start = min(TRANSIENT * end, begins[-1]) if start is None else start
    return np.flatnonzero(begins >= start * (1 - 1e-12))


def unseen_share(n: np.ndarray, tail: float) -> np.ndarray:
    """The most that an outcome's probability may be, if none of `n` runs had it."""
    return 1 - tail ** (1 / np.where(n > 0, n, np.nan))


def t_quantile(freedom: np.ndarray, tail: float) -> np.ndarray:
    from scipy import special

    distinct, which = np.unique(freedom, return_inverse=True)  # a quantile is slow to compute
    return special.stdtrit(distinct, 1 - tail)[which].reshape(np.shape(freedom))
