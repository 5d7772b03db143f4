"""Passage times, with the runs that ended first treated as censored and never as missing."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy import special

from thetasweep.analysis.datasets import stop_names
from thetasweep.analysis.statistics import check_confidence, require_dimension
from thetasweep.models.errors import StudyError

_CURVE_POINTS = 201


def stop_time(dataset: xr.Dataset, stop: str = "stop") -> xr.DataArray:
    """When the named stop ended each realisation, or inf where something else did."""
    end_time = dataset["end_time"]
    reached = dataset["end_reason"] == stop
    if not reached.any() and stop not in stop_names(dataset):
        known = ", ".join(stop_names(dataset)) or "none"
        raise StudyError(f"the study has no stop called {stop!r}; its stops are: {known}")
    return end_time.where(reached | end_time.isnull(), np.inf).rename(stop).drop_attrs(deep=False)


def survival_curve(
    passage: xr.DataArray,
    end_time: xr.DataArray,
    times: Sequence[float] | np.ndarray | None = None,
    *,
    confidence: float = 0.95,
) -> xr.Dataset:
    """The Kaplan-Meier probability that the passage has not come by each of `times`.

    `passage` is inf where it had not come by `end_time`. The result holds `value`, Greenwood's
    `standard_error`, `low` and `high`, along `time`. They are NaN beyond the longest run, unless
    the curve has reached 0. By default the times are evenly spaced up to the longest run.

    Until a run is censored, the interval is the exact one of Clopper and Pearson.
    """
    check_confidence(confidence)
    followed, passed = _follow_up(passage, end_time)
    if times is None:
        times = np.linspace(0, float(followed.fillna(0).max()), _CURVE_POINTS)
    times = np.atleast_1d(np.asarray(times, float))
    columns = xr.apply_ufunc(
        _curve,
        followed,
        passed,
        kwargs={"times": times, "tail": (1 - confidence) / 2},
        input_core_dims=[["realisation"]] * 2,
        output_core_dims=[["time"]] * 4,
        vectorize=True,
    )
    parts = dict(zip(("value", "standard_error", "low", "high"), columns, strict=True))
    return xr.Dataset(parts).assign_coords(time=times)


def mean_passage_time(
    passage: xr.DataArray, end_time: xr.DataArray, *, confidence: float = 0.95
) -> xr.Dataset:
    """The mean time of a passage, as the area under its Kaplan-Meier curve.

    The result holds `value`, `standard_error`, `low`, `high`, `n` and the number `censored`. If
    the longest run ended with no passage, the data cannot give the mean: `lower_bound` is then
    true, `value` is the area up to the end of that run, and `high` is inf.

    `exponential_mean` is the time that all runs spent waiting, over the number of passages. It
    needs no run to be long, but holds only for a memoryless wait, such as a rare switch.
    """
    check_confidence(confidence)
    followed, passed = _follow_up(passage, end_time)
    value, variance, remaining = xr.apply_ufunc(
        _area,
        followed,
        passed,
        input_core_dims=[["realisation"]] * 2,
        output_core_dims=[[]] * 3,
        vectorize=True,
    )
    n, passages = followed.count("realisation"), passed.sum("realisation")
    margin = special.stdtrit(n - 1, (1 + confidence) / 2) * variance**0.5
    with np.errstate(all="ignore"):
        exponential_mean = followed.sum("realisation") / passages
    return xr.Dataset(
        {
            "value": value,
            "standard_error": variance**0.5,
            "low": (value - margin).clip(min=0),
            "high": (value + margin).where(~(remaining > 0), np.inf),
            "n": n,
            "censored": n - passages,
            "lower_bound": remaining > 0,
            "exponential_mean": exponential_mean,
        }
    )


def _follow_up(passage: xr.DataArray, end_time: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """How long each run was watched (NaN if it is not done), and whether the passage came."""
    require_dimension(passage, "realisation")
    passage, end_time = xr.align(passage, end_time, join="left")
    # A selection made on the passage alone applies to the end times too.
    chosen = [d for d in end_time.dims if d not in passage.dims and d in passage.coords]
    end_time = end_time.sel({d: passage[d].item() for d in chosen})
    passage, end_time = passage.compute().drop_attrs(deep=False), end_time.compute()
    followed = passage.where(passage != np.inf, end_time)
    return followed, (passage < np.inf).broadcast_like(followed)


def _steps(followed: np.ndarray, passed: np.ndarray) -> tuple[np.ndarray, ...]:
    """The sorted times, the survival after each, and each one's term in Greenwood's sum."""
    done = ~np.isnan(followed)
    followed, passed = followed[done], passed[done]
    order = np.lexsort((~passed, followed))  # at a tie, passages come before censorings
    at_risk = np.arange(order.size, 0, -1.0)
    hazard = passed[order] / at_risk
    terms = np.divide(hazard, at_risk - 1, out=np.zeros(order.size), where=at_risk > 1)
    return followed[order], np.cumprod(1 - hazard), terms


def _curve(
    followed: np.ndarray, passed: np.ndarray, times: np.ndarray, tail: float
) -> tuple[np.ndarray, ...]:
    """The survival, its standard error and the ends of its beta product interval.

    A passage among r runs at risk multiplies the survival by a Beta(r, 1) variable. The upper end
    is a quantile of that product, and the lower one supposes a further passage at once.
    """
    moments, survival, terms = _steps(followed, passed)
    if moments.size == 0:
        return (np.full(times.size, np.nan),) * 4
    index = np.searchsorted(moments, times, side="right")
    value = np.append(1.0, survival)[index]
    value[(times > moments[-1]) & (value > 0)] = np.nan
    error = value * np.append(0.0, np.cumsum(terms))[index] ** 0.5

    falls = np.diff(survival, prepend=1.0) < 0
    factors = _log_moments(np.arange(moments.size, 0, -1.0)) * falls
    product = np.cumsum(np.pad(factors, ((0, 0), (1, 0))), axis=1)[:, index]
    ended = moments[~falls]  # a run that ends at a time has survived it
    left = moments.size - np.append(0, np.cumsum(falls))[index] - np.searchsorted(ended, times)
    with np.errstate(all="ignore"):
        low = np.where(left > 0, _quantile(product + _log_moments(left), tail), 0)
        high = np.where(value < 1, _quantile(product, 1 - tail), 1)
    return value, error, *np.where(np.isnan(value), np.nan, [low, high])


def _log_moments(r: np.ndarray) -> np.ndarray:
    """The logarithms of the mean of Beta(r, 1), and of its mean square over its squared mean."""
    return np.array([-np.log1p(1 / r), np.log1p(1 / (r * (r + 2.0)))])


def _quantile(log_moments: np.ndarray, probability: float) -> np.ndarray:
    """That of the beta distribution with these moments."""
    mean, rest = np.exp(log_moments[0]), -np.expm1(log_moments[0])
    size = rest / (mean * np.expm1(log_moments[1])) - 1
    return special.betaincinv(mean * size, rest * size, probability)


def _area(followed: np.ndarray, passed: np.ndarray) -> tuple[float, float, float]:
    """The area under the curve, its variance, and the survival that is left at the end."""
    moments, survival, terms = _steps(followed, passed)
    n = moments.size
    if n == 0:
        return np.nan, np.nan, np.nan
    area = np.cumsum(np.diff(moments, prepend=0.0) * np.append(1.0, survival[:-1]))
    variance = np.sum((area[-1] - area) ** 2 * terms) * n / (n - 1) if n > 1 else np.nan
    return area[-1], variance, survival[-1]
