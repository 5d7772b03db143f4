"""Chances and mean times from the replicas of a study with [rare], or why they cannot be given.

A replica's estimate is unbiased but skewed. Where a few replicas hold nearly all of the weight,
their mean is usually far too low and its interval too narrow. No value is given then.
"""

import json
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from thetasweep.analysis.datasets import is_rare, study_table
from thetasweep.analysis.statistics import tail_of
from thetasweep.models.description.outputs.rare import FIRST_LATE, WINDOWS
from thetasweep.models.errors import StudyError
from thetasweep.models.names import NAME
from thetasweep.pipeline.estimates import t_quantile

FEWEST_REPLICAS, FEWEST_EFFECTIVE = 16, 8
# Replicas whose variance is v times their squared mean must number SPREAD_SIZE v (1 + v). That was
# fitted to keep the intervals of a protein's passage honest. Light ones count as LEAST_SHARE.
SPREAD_SIZE, LEAST_SHARE = 64, 0.05
SURE = 1e-3  # the chance, on each side, of doubting a flux that has settled
EARLY_DRIFT = 0.15  # by which the flux may differ just before it is measured
MOST_APART = 0.01  # of the weight
NEGLIGIBLE, ROUNDING = 1e-3, 1e-12  # of the mean time, which may be extrapolated freely; of weights
_BETTER = "give a `progress` that better foretells the target"


class _Estimate(NamedTuple):
    value: float = np.nan
    standard_error: float = np.nan
    low: float = np.nan
    high: float = np.nan
    n: int = 0
    reason: str = ""


def rare_probability(dataset: xr.Dataset, *, confidence: float = 0.95) -> xr.Dataset:
    """The chance that the target has been reached by each time.

    The result holds `value`, `standard_error`, `low`, `high` and `n`. Where the replicas cannot
    support a value it is NaN, and `reason` says what to change.
    """
    tail = tail_of(confidence)

    def estimate(values: np.ndarray, time: float) -> _Estimate:
        values = values[~np.isnan(values)]
        if not time and len(values) and not values.any():
            return _Estimate(0, 0, 0, 0, len(values))
        if reason := _why_unsupported(values, "by then"):
            return _Estimate(n=len(values), reason=reason)
        value = values.mean()
        found = _skewed_interval(value, values / value, tail)
        return found._replace(high=min(found.high, 1))

    values = _variables(dataset, ["rare_probability"])[0]
    return _at_each_point(estimate, [values, values["time"]], [["realisation"], []])


def rare_time(dataset: xr.Dataset, *, confidence: float = 0.95) -> xr.Dataset:
    """The mean time until the target, which may be far beyond the last time.

    What has not arrived by then is taken to go on arriving at the rate of the run's later part. If
    a stop can come first, the mean is inf. The result is like that of `rare_probability`.
    """
    names = ["rare_arrivals", "rare_wait", "rare_stopped", "rare_apart"]
    tail, variables = tail_of(confidence), _variables(dataset, names)
    last, unsteady = float(dataset["rare_window"][-1]), _why_unsteady(dataset)

    def estimate(*each: np.ndarray) -> _Estimate:
        arrivals, wait, stopped, apart = (values[~np.isnan(each[1])] for values in each)
        n = len(wait)
        if stopped.any():
            return _Estimate(np.inf, np.nan, np.inf, np.inf, n)
        if reason := _why_unsupported(arrivals.sum(axis=1), "by the last time"):
            return _Estimate(n=n, reason=reason)
        left = np.maximum(1 - arrivals.sum(axis=1), 0)
        latest = _hazard(arrivals, WINDOWS - 4, WINDOWS)[0] * WINDOWS / last
        matters = left.mean() > max(NEGLIGIBLE * latest * wait.mean(), ROUNDING)
        if matters and (reason := unsteady or _why_unsettled(arrivals, apart)):
            return _Estimate(n=n, reason=reason)
        return _mean_time(arrivals, wait + left * last, left, last, tail)

    core = [["realisation", "rare_window"], *[["realisation"]] * 3]
    return _at_each_point(estimate, variables, core)


def _variables(dataset: xr.Dataset, names: list[str]) -> list[xr.DataArray]:
    if not (isinstance(dataset, xr.Dataset) and is_rare(dataset) and set(names) <= set(dataset)):
        raise StudyError("expected the whole dataset of a study that has the table [rare]")
    return list(dataset[names].compute().data_vars.values())


def _at_each_point(
    estimate: Callable[..., _Estimate], arrays: list[xr.DataArray], core: list[list[str]]
) -> xr.Dataset:
    columns = xr.apply_ufunc(
        estimate,
        *arrays,
        input_core_dims=core,
        output_core_dims=[[]] * len(_Estimate._fields),
        output_dtypes=[*[float] * 4, int, object],
        vectorize=True,
        keep_attrs=False,
    )
    found = xr.Dataset(dict(zip(_Estimate._fields, columns, strict=True)))
    return found.assign(reason=found["reason"].astype(str))


def _why_unsupported(values: np.ndarray, when: str) -> str:
    n = len(values)
    if n < FEWEST_REPLICAS:
        return f"{n} replicas are too few: raise run.realisations to {FEWEST_REPLICAS} or more"
    if not values.any():
        return (
            f"no copy reached the target {when}: check that it can be reached, lengthen "
            f"run.times, or {_BETTER}"
        )
    shares = values / values.sum()
    if (effective := 1 / (shares @ shares)) < max(FEWEST_EFFECTIVE, n**0.5):
        return (
            f"about {effective:.0f} of {n:,} replicas hold nearly all that arrived {when}: raise "
            f"run.realisations, or {_BETTER}"
        )
    # The spread of the logarithms foretells heavy replicas, even if none has been seen yet.
    spread = np.expm1(np.log(np.maximum(shares[shares > 0], LEAST_SHARE / n)).var(ddof=1))
    if n < (needed := SPREAD_SIZE * spread * (1 + spread)):
        return (
            f"the replicas differ so much that a few would hold most of what arrives {when}: raise "
            f"run.realisations to {1.5 * needed:,.0f} or more, or {_BETTER}"
        )
    return ""


def _skewed_interval(value: float, shares: np.ndarray, tail: float) -> _Estimate:
    """For a value that moves with the mean of the shares, and is normal in its logarithm.

    A sample that lacks the rare large shares has both a low mean and a low spread. So the side of
    its skew is widened by the first term of Johnson's (1978) correction.
    """
    n, deviations = len(shares), shares - shares.mean()
    error = float(deviations.std(ddof=1) / n**0.5)
    skew = np.mean((deviations / deviations.std()) ** 3) if error else 0.0
    t = float(t_quantile(np.array(n - 1), tail))
    more = skew * (2 * t**2 + 1) / (6 * n**0.5)
    low, high = np.exp(error * np.array([-t + min(more, 0), t + max(more, 0)]))
    return _Estimate(value, value * error, value * low, value * high, n)


def _hazard(arrivals: np.ndarray, first: int, stop: int) -> tuple[float, np.ndarray]:
    """The rate of arrival of what is left, for a window's length, and each replica's part in it."""
    before, during = 1 - arrivals[:, :first].sum(axis=1), arrivals[:, first:stop].sum(axis=1)
    if not 0 < during.mean() < before.mean():
        return 0.0, np.zeros(len(during))
    share = during.mean() / before.mean()
    total = -np.log1p(-share)
    parts = (during / during.mean() - before / before.mean()) * share / (1 - share) / total
    return total / (stop - first), parts


def _why_unsettled(arrivals: np.ndarray, apart: np.ndarray) -> str:
    """Compare the late flux with that just before it, and its own two halves."""
    middle, n = (FIRST_LATE + WINDOWS) // 2, len(arrivals)
    comparisons = [(FIRST_LATE - 2, FIRST_LATE, EARLY_DRIFT), (FIRST_LATE, middle, 0)]
    for first, split, allowed in comparisons:
        early, own = _hazard(arrivals, first, split)
        late, other = _hazard(arrivals, split, WINDOWS)
        noise = t_quantile(np.array(n - 1), SURE) * (own - other).std(ddof=1) / n**0.5
        if not (early and late) or abs(np.log(late / early)) > allowed + min(noise, 1):
            way = "rising" if late > early else "falling"
            return f"the flux into the target was still {way}: lengthen run.times"
    if apart.mean() > MOST_APART:
        return (
            f"{apart.mean():.0%} of the weight kept apart from the rest, and may arrive at another "
            "rate or never: lengthen run.times, or add a stop for a state that is never left"
        )
    return _why_unsupported(arrivals[:, FIRST_LATE:].sum(axis=1), "late in the run")


def _mean_time(
    arrivals: np.ndarray, waited: np.ndarray, left: np.ndarray, last: float, tail: float
) -> _Estimate:
    """The time that was waited within the run, and then what is left over its rate of arrival."""
    rate, parts = _hazard(arrivals, FIRST_LATE, WINDOWS)
    wait = last / WINDOWS / rate if rate else last
    value = waited.mean() + left.mean() * wait
    return _skewed_interval(value, (waited + (left - left.mean() * parts) * wait) / value, tail)


def _why_unsteady(dataset: xr.Dataset) -> str:
    """Why the flux of the run need not be that of later times, whatever the replicas show."""
    if study_table(dataset, "vary"):
        return "realisations differ under [vary], so their mean time is unknown: sweep it instead"
    keys = ("species", "reactions", "events", "observables", "rare", "continuous")
    parts: list[Any] = [study_table(dataset, key) for key in keys]
    text = json.dumps([*parts, study_table(dataset, "run").get("stop")])
    early = float(dataset["rare_window"][1])
    times = (event["at"] for event in study_table(dataset, "events") if "at" in event)  # type: ignore[index]
    is_late = any(not isinstance(t, int | float) or t > early for t in times)
    for variable in study_table(dataset, "continuous").values():  # one that no count moves
        read = re.findall(NAME, str(variable["rate"]))
        is_late |= study_table(dataset, "species").keys().isdisjoint(read)
    if is_late or study_table(dataset, "inputs") or re.search(r"\btime\b", text):
        return (
            "the study changes in time, so later arrivals cannot be foretold: use "
            "rare_probability, or lengthen run.times until nearly all have arrived"
        )
    return ""
