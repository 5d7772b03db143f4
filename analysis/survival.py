"""Passage times. A run that the last time or `max_events` cuts short is censored, never missing.

A stop is a competing risk: a passage that has not come by then never does.
"""

import functools
from collections.abc import Sequence

import dask
import numpy as np
import xarray as xr
from scipy import special

from thetasweep.analysis.datasets import SPACE, stop_names
from thetasweep.analysis.statistics import (
    apply,
    in_whole_chunks,
    require_dimension,
    tail_of,
)
from thetasweep.models.errors import StudyError, warn
from thetasweep.pipeline.dataset.coordinates import ENDED_BY_STOP
from thetasweep.pipeline.estimates import mean_passage, passage_interval

_CURVE_POINTS = 201
_HELD_VALUES = 2**22  # more are read a few points at a time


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
    """The probability that the passage has not come by each of `times`.

    `passage` is inf where it had not come by `end_time`. If it is `end_time` itself, any stop is
    the passage. The estimate is Aalen and Johansen's, which without stops is Kaplan and Meier's.

    The result holds `value`, Greenwood's `standard_error`, `low` and `high`, along `time`. They are
    NaN beyond the longest run, if that was censored. By default the times are evenly spaced up to
    the longest run.

    Until a run is censored, the interval is the exact one of Clopper and Pearson.
    """
    tail = tail_of(confidence)
    followed, passed, never = _follow_up(passage, end_time)
    if times is None:
        times = np.linspace(0, float(followed.fillna(0).max()), _CURVE_POINTS)
    times = np.atleast_1d(np.asarray(times, float))
    curve = functools.partial(_curve, times=times, tail=tail)
    columns = apply(curve, [followed, passed, never], 4, ["realisation"], time=times.size)
    parts = dict(zip(("value", "standard_error", "low", "high"), columns, strict=True))
    return xr.Dataset(parts).assign_coords(time=times).compute()


def mean_passage_time(
    passage: xr.DataArray, end_time: xr.DataArray, *, confidence: float = 0.95
) -> xr.Dataset:
    """The mean time of a passage, as the area under its `survival_curve`.

    The result holds `value`, `standard_error`, `low`, `high`, `n` and the number `censored`.
    `never` counts the runs that a stop ended first; one is enough to make the mean inf. Otherwise,
    if the longest run was censored, the data cannot give the mean: `lower_bound` is then true,
    `value` is the area up to the end of that run, and `high` is inf.

    `exponential_mean` is the time that all runs spent waiting, over the number of passages. It
    needs no run to be long, but holds only for a memoryless wait, such as a rare switch. Its
    interval is from `exponential_low` to `exponential_high`.
    """
    tail = tail_of(confidence)
    followed, passed, never = _follow_up(passage, end_time)
    value, variance, is_bound = apply(_area, [followed, passed], 3, ["realisation"])
    sums = (x.sum("realisation") for x in (followed.notnull(), passed, never, followed))
    computed = dask.compute(value, variance, is_bound.astype(bool), *sums)
    value, variance, is_bound, n, passages, stopped, waited = computed
    censored, waited = n - passages - stopped, waited.where(n > 0)
    with np.errstate(all="ignore"):
        found = [value, variance, is_bound, n, passages, waited, tail]
        low, high = apply(passage_interval, found, 2)
        times = {
            "value": value,
            "low": low,
            "high": high,
            "exponential_mean": waited / passages,
            "exponential_low": waited / special.gammaincinv(passages + (censored > 0), 1 - tail),
            "exponential_high": waited / special.gammaincinv(passages, tail).fillna(0),
        }
    is_finite, notes = stopped == 0, {}
    if ((censored == n) & (n > 0)).any() and set(SPACE).isdisjoint(passage.dims):
        notes["advice"] = "If every run is censored, try [rare], which reaches far longer times."
        warn(notes["advice"])
    parts = {name: time.where(is_finite, np.inf) for name, time in times.items()}
    parts["standard_error"] = (variance**0.5).where(is_finite & (passages > 0))
    parts |= {"n": n, "censored": censored, "never": stopped, "lower_bound": is_bound & is_finite}
    return xr.Dataset(parts, attrs=notes)


def _follow_up(passage: xr.DataArray, end_time: xr.DataArray) -> tuple[xr.DataArray, ...]:
    """For each run: its follow-up time (NaN if not done), if it passed, and if it never can."""
    require_dimension(passage, "realisation")
    passage, end_time = xr.align(passage, end_time, join="left")
    # A selection made on the passage alone applies to the end times too.
    chosen = [d for d in end_time.dims if d not in passage.dims and d in passage.coords]
    end_time = end_time.sel({d: passage[d].item() for d in chosen})
    if passage.size <= _HELD_VALUES:
        passage, end_time = dask.compute(passage, end_time)
    is_marked = ENDED_BY_STOP in end_time.coords
    stopped = end_time[ENDED_BY_STOP] == 1 if is_marked else xr.DataArray(False)
    passage, end_time, stopped = (
        in_whole_chunks(x.drop_vars(ENDED_BY_STOP, errors="ignore"), "realisation")
        for x in (passage.drop_attrs(deep=False), end_time, stopped)
    )
    if passage.name == "end_time":
        passage = passage.where(stopped | passage.isnull(), np.inf)
    waiting = passage == np.inf
    if end_time.name == "end_time" and not is_marked:
        last = end_time.max("realisation") if "realisation" in end_time.dims else end_time
        if (waiting & (end_time < last)).any():
            raise StudyError(
                "some runs ended early, and this end_time does not say whether a stop ended them. "
                "Open the store with ts.open, or add the coordinate: ds = ds.assign_coords("
                f'{ENDED_BY_STOP}=~ds.end_reason.isin(["time", "max_events"]))'
            )
    followed = passage.where(~waiting, end_time)
    return followed, *(x.broadcast_like(followed) for x in (passage < np.inf, waiting & stopped))


def _steps(followed: np.ndarray, passed: np.ndarray, never: np.ndarray) -> tuple[np.ndarray, ...]:
    """The steps of a survival curve.

    Returns the sorted times; which are censored; the runs at risk before each and after the last;
    the survival after each; and each one's term in Greenwood's sum. A stopped run stays at risk,
    weighted by its chance of not having been censored since. The product limit is then Aalen and
    Johansen's estimate.
    """
    done = np.flatnonzero(~np.isnan(followed))
    cut = ~(passed | never)
    order = done[np.lexsort((cut[done], followed[done]))]  # at a tie, censorings come last
    running = np.arange(order.size, -1, -1.0)
    uncensored = np.append(1.0, np.cumprod(1 - cut[order] / running[:-1]))
    at_risk = running + uncensored * np.append(0.0, np.cumsum(never[order] / uncensored[:-1]))
    hazard = passed[order] / at_risk[:-1]
    terms = np.divide(hazard, at_risk[:-1] - 1, out=np.zeros(order.size), where=at_risk[:-1] > 1)
    return followed[order], cut[order], at_risk, np.cumprod(1 - hazard), terms


def _curve(
    followed: np.ndarray, passed: np.ndarray, never: np.ndarray, times: np.ndarray, tail: float
) -> tuple[np.ndarray, ...]:
    """The survival, its standard error and the ends of its beta product interval.

    A passage among r runs at risk multiplies the survival by a Beta(r, 1) variable. The upper end
    is a quantile of that product, and the lower one supposes a further passage at once.
    """
    sorted_times, cut, at_risk, survival, terms = _steps(followed, passed, never)
    if sorted_times.size == 0:
        return (np.full(times.size, np.nan),) * 4
    index = np.searchsorted(sorted_times, times, side="right")
    value = np.append(1.0, survival)[index]
    value[(times > sorted_times[-1]) & cut[-1]] = np.nan
    error = value * np.append(0.0, np.cumsum(terms))[index] ** 0.5

    factors = _log_moments(at_risk[:-1]) * (np.diff(survival, prepend=1.0) < 0)
    product = np.cumsum(np.pad(factors, ((0, 0), (1, 0))), axis=1)[:, index]
    # A run that is censored at a time has survived it.
    ended = np.searchsorted(sorted_times[~cut], times, side="right")
    left = at_risk[ended + np.searchsorted(sorted_times[cut], times)]
    with np.errstate(all="ignore"):
        low = np.where(left > 0, _quantile(product + _log_moments(left), tail), 0)
        high = np.where(value < 1, _quantile(product, 1 - tail), 1)
    return value, error, *np.where(np.isnan(value), np.nan, [low, high])


def _log_moments(r: np.ndarray) -> np.ndarray:
    """The logarithms of the mean of Beta(r, 1), and of its mean square over its squared mean."""
    return np.array([-np.log1p(1 / r), np.log1p(1 / (r * (r + 2.0)))])


def _quantile(log_moments: np.ndarray, probability: float) -> np.ndarray:
    """A quantile of the beta distribution with these moments."""
    mean, rest = np.exp(log_moments[0]), -np.expm1(log_moments[0])
    size = rest / (mean * np.expm1(log_moments[1])) - 1
    return special.betaincinv(mean * size, rest * size, probability)


def _area(followed: np.ndarray, passed: np.ndarray) -> tuple[np.ndarray | float, ...]:
    done = ~np.isnan(followed)
    return mean_passage(followed[done], passed[done]) if done.any() else (np.nan, np.nan, False)
