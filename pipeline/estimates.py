"""Statistics and their confidence intervals, from NumPy arrays.

`analysis` applies these to a dataset, and the dashboard to a run in progress. `tail` is the
probability that is left out at each end of an interval, such as 0.025.
"""

import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from thetasweep.models.description.precision import Statistic

TRANSIENT = 0.4  # the share of a run that a front is given to form
# Where one run of many decides an sd, its interval is this factor each way, and not t's 500.
WIDEST_SD = 5
FEW_DIFFERING, RESAMPLES = 20, 200  # of the pairs behind a slope


@np.errstate(all="ignore")
def mean_interval(
    mean: NDArray, variance: NDArray, n: NDArray, is_binary: NDArray, is_count: bool, tail: float
) -> tuple[NDArray, NDArray]:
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


@np.errstate(all="ignore")
def sd_interval(
    variance: NDArray, fourth: NDArray, freedom: NDArray, n: NDArray, may_vary: NDArray, tail: float
) -> tuple[NDArray, ...]:
    """The standard error and the interval of an sd, by the fourth moment and its freedom.

    `may_vary` is true for whole numbers, which may yet differ by one though all so far agree.
    """
    value, scale = np.sqrt(variance), 2 * np.where(variance != 0, variance, 1)

    def relative_error(fourth: NDArray) -> NDArray:
        spread = fourth - variance**2 * (n - 3) / np.where(n > 1, n - 1, np.nan)
        return np.sqrt(np.maximum(spread / n, 0)) / scale

    # An sd is skewed and positive, so its interval is symmetric in the logarithm. A few runs miss
    # the tails, so it is never narrower than a normal distribution's.
    widest = relative_error(np.maximum(fourth, 3 * variance**2))
    most = np.maximum(np.log(WIDEST_SD), t_quantile(n - 1, tail) * widest)
    factor = np.exp(np.minimum(t_quantile(freedom, tail) * widest, most))
    unseen = np.where((variance == 0) & may_vary, unseen_share(n, tail), 0)
    return value * relative_error(fourth), value / factor, value * factor + np.sqrt(unseen)


def quantile_interval(values: NDArray, p: float, tail: float) -> tuple[float, float, float]:
    """The low end, the quantile and the high end: order statistics, for any distribution."""
    from scipy import stats

    n = len(values)
    first, last = int(stats.binom.ppf(tail, n, p)), int(stats.binom.isf(tail, n, p)) + 1
    ranks = [first, math.ceil(n * p), last]
    ordered = np.partition(np.concatenate([[-np.inf], values, [np.inf]]), ranks)
    low, value, high = ordered[ranks].tolist()
    return low, value, high


def slope_interval(
    pairs: NDArray, statistic: Statistic, tail: float
) -> tuple[float, float, float, float, str]:
    """The second row's statistic less the first's: its value, error, interval and any doubt."""
    n, p = pairs.shape[1], statistic.probability
    if np.isnan(pairs).any() or (p is None and np.isinf(pairs).any()):
        unknown = int((~np.isfinite(pairs)).any(axis=0).sum())
        doubt = f"is NaN, since {unknown:,} of {n:,} pairs had no value by the end of a run"
        return math.nan, math.nan, math.nan, math.nan, doubt
    differing = int((pairs[0] != pairs[1]).sum())
    doubt = f"rests on only {differing} pairs that differ; raise run.realisations or the step"
    doubt *= differing < FEW_DIFFERING
    with np.errstate(all="ignore"):
        if p is not None:
            draws = np.random.default_rng(0)
            resamples = (pairs[:, draws.integers(n, size=n)] for _ in range(RESAMPLES))
            samples = itertools.chain([pairs], resamples)
            ends = [np.diff(np.quantile(s, p, axis=1, method="inverted_cdf"))[0] for s in samples]
            value, error, freedom = ends[0], np.std(ends[1:], ddof=1), n - 1
            if not np.isfinite(error):
                doubt = "has no interval, since too few passages came by the end of a run"
        else:
            terms = pairs
            if statistic.name == "sd":  # each run's influence on it
                squares = (pairs - pairs.mean(axis=1, keepdims=True)) ** 2
                sd = np.sqrt(squares.sum(axis=1, keepdims=True) / np.float64(n - 1))
                excess = squares - squares.mean(axis=1, keepdims=True)
                terms = sd + excess / np.where(sd, 2 * sd, 1)
            gaps = terms[1] - terms[0]
            squares = (gaps - (value := gaps.mean())) ** 2
            error = np.sqrt(squares.sum() / np.float64(n * (n - 1)))
            # Satterthwaite's degrees of freedom, as a few pairs may hold most of the variance.
            freedom = np.fmin(squares.sum() ** 2 / (squares**2).sum(), n - 1)
    margin = error * t_quantile(np.array(freedom, float), tail)
    return value, error, value - margin, value + margin, doubt


def are_binary(mean: Any, squares: Any, n: Any) -> Any:
    """Whether `n` whole numbers are all 0 or 1, by their mean and sum of squares about it."""
    return abs(squares - n * mean * (1 - mean)) < 0.5


def mean_passage(times: NDArray, passed: NDArray) -> tuple[NDArray, ...]:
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
    mean: NDArray,
    variance: NDArray,
    is_bound: NDArray,
    n: NDArray,
    passages: NDArray,
    waited: NDArray,
    tail: float,
) -> tuple[NDArray, NDArray]:
    """The interval for the results of `mean_passage`. `waited` is the sum of the `n` times."""
    margin = t_quantile(n - 1, tail) * np.sqrt(variance)
    # Runs that were cut short show little spread, or none: allow for early passages unseen.
    least = np.where(passages > 0, mean - margin, waited / n) * (1 - unseen_share(n, tail))
    low = np.where(is_bound, least, mean - margin).clip(min=0)
    return low, np.where(is_bound, np.inf, mean + margin)


def speed_intervals(begins: NDArray, end: float, start: float | None = None) -> NDArray:
    """The intervals that a mean wave speed is taken over, out of those with these beginnings."""
    start = min(TRANSIENT * end, begins[-1]) if start is None else start
    return np.flatnonzero(begins >= start * (1 - 1e-12))


def unseen_share(n: NDArray, tail: float) -> NDArray:
    """The most that an outcome's probability may be, if none of `n` runs had it."""
    return 1 - tail ** (1 / np.where(n > 0, n, np.nan))


def t_quantile(freedom: NDArray, tail: float) -> NDArray:
    from scipy import special

    distinct, which = np.unique(freedom, return_inverse=True)  # a quantile is slow to compute
    return special.stdtrit(distinct, 1 - tail)[which].reshape(np.shape(freedom))
