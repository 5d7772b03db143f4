"""Confidence intervals for the error of a candidate's statistic against the exact one.

Each end of an interval is wrong with probability `risk`. That is exact for quantiles and for the
distance between distributions. For the mean and the sd it holds in large samples, and in small ones
the intervals are widened by what the samples could have missed: see `_mean_limits`.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from thetasweep.models.description.precision import Statistic
from thetasweep.pipeline.estimates import quantile_interval

REACH = 2.0  # values not yet seen may be this many times the largest seen
LARGEST_SHARE = 0.05  # of a sum that one realisation may make up; more suggests a heavy tail
GROUPS = 1024  # a larger sample is pooled into so many groups, and as many values from its tails


class Limits(NamedTuple):
    low: float
    value: float
    high: float

    def __neg__(self) -> Limits:
        return Limits(-self.high, -self.value, -self.low)


class Comparison(NamedTuple):
    error: Limits
    value: float = math.nan  # the candidate's statistic
    exact: float = math.nan
    obstacle: str = ""  # what forbids a certificate, whatever the interval
    lasting: bool = False  # whether no further realisation can remove the obstacle


UNKNOWN = Limits(-math.inf, math.nan, math.inf)


class Sample:
    """One observable's values, in order. What the intervals need of them is computed once."""

    def __init__(self, values: np.ndarray) -> None:
        self.values = np.sort(values)  # NaN comes last
        self.size = len(values)

    @cached_property
    def terms(self) -> _Terms:
        return _Terms.of(self.values)

    @cached_property
    def squares(self) -> _Terms:
        squares = (self.values - self.values.mean()) ** 2 * (self.size / (self.size - 1))
        return _Terms.of(np.sort(squares))


class _Terms(NamedTuple):
    """Sorted values to be averaged, with weights that add up to 1."""

    values: np.ndarray
    weights: np.ndarray
    size: int

    @classmethod
    def of(cls, ordered: np.ndarray) -> _Terms:
        size, tail = len(ordered), GROUPS // 2
        if size <= 2 * GROUPS:
            return cls(ordered, np.full(size, 1 / size), size)
        middle = np.linspace(tail, size - tail, GROUPS, endpoint=False).astype(int)
        starts = np.concatenate([np.arange(tail), middle, np.arange(size - tail, size)])
        counts = np.diff(starts, append=size)
        return cls(np.add.reduceat(ordered, starts) / counts, counts / size, size)


def compare(statistic: Statistic, candidate: Sample, exact: Sample, risk: float) -> Comparison:
    """The error (candidate - exact) / |exact| or, for `ks`, the Kolmogorov distance."""
    if min(candidate.size, exact.size) < 2:
        return Comparison(UNKNOWN)
    if undefined := why_undefined(statistic, exact) or why_undefined(statistic, candidate):
        return Comparison(UNKNOWN, obstacle=undefined, lasting=True)
    if statistic.name == "ks":
        result = Comparison(_distance(candidate, exact, risk))
    elif statistic.probability is not None:
        result = _compare_quantiles(statistic.probability, candidate, exact, risk)
    else:
        result = _compare_moments(statistic.name, candidate, exact, risk)
    if not result.obstacle and any(s.values[0] == s.values[-1] for s in (candidate, exact)):
        return result._replace(obstacle="every realisation gave the same value")
    return result


def why_undefined(statistic: Statistic, sample: Sample) -> str:
    """Why a sample proves that the statistic does not exist, if it does."""
    ends = sample.values[[0, -1]]
    if np.isnan(ends).any():
        return "some realisations give NaN, as a wave speed does once its front is lost"
    if statistic.name in ("mean", "sd") and np.isinf(ends).any():
        return (
            f"some realisations give inf, as a passage that never came does, so there is no "
            f"{statistic.name}; use median or ks, or run for longer if no stop came first"
        )
    return ""


def _compare_moments(name: str, candidate: Sample, exact: Sample, risk: float) -> Comparison:
    both = [s.terms if name == "mean" else s.squares for s in (candidate, exact)]
    least = min(0.0, *(REACH * terms.values[0] for terms in both))
    most = max(0.0, *(REACH * terms.values[-1] for terms in both))
    limits = [_mean_limits(terms, least, most, risk) for terms in both]
    if name == "sd":
        limits = [Limits(*(math.sqrt(max(x, 0)) for x in variance)) for variance in limits]
    result = _relative(limits[0], limits[1], joint=True)
    if not result.obstacle and any(map(_rests_on_few, both)):
        obstacle = f"the {name} rests on a few extreme realisations; run more, or use median or ks"
        return result._replace(obstacle=obstacle)
    return result


def _rests_on_few(terms: _Terms) -> bool:
    sizes = np.abs(terms.values)
    return bool(sizes.max() > LARGEST_SHARE * terms.size * (terms.weights @ sizes))


def _mean_limits(terms: _Terms, least: float, most: float, risk: float) -> Limits:
    """The extreme means of the distributions on [least, most] under which the sample is likely.

    This is Owen's empirical likelihood, which follows skew and needs no continuity, but with weight
    allowed on values that were not seen. So a rare outcome, such as an extinction, is allowed for
    until the sample is large enough to have shown it.
    """
    mean = float(terms.weights @ terms.values)
    divergence = special.ndtri(risk) ** 2 / (2 * terms.size)
    centred = terms.values - mean
    fall = _largest_rise(-centred, terms.weights, mean - least, divergence)
    rise = _largest_rise(centred, terms.weights, most - mean, divergence)
    return Limits(max(least, mean - fall), mean, min(most, mean + rise))


def _largest_rise(centred: np.ndarray, weights: np.ndarray, top: float, divergence: float) -> float:
    """How far the mean may rise, from the dual problem. A poor minimum only widens the interval."""
    if top <= 0:
        return 0.0
    scaled = np.minimum(centred / top, 1.0)

    def dual(slope: float) -> float:
        return -math.expm1(weights @ np.log1p(-slope * scaled) - divergence) / slope

    best = optimize.minimize_scalar(dual, bounds=(1e-9, 1 - 1e-9), options={"xatol": 1e-6})
    return top * float(best.fun)


def _compare_quantiles(p: float, candidate: Sample, exact: Sample, risk: float) -> Comparison:
    ours, theirs = (Limits(*quantile_interval(s.values, p, risk / 2)) for s in (candidate, exact))
    if math.isinf(theirs.value):
        obstacle = "the exact quantile is inf: too few passages came; run for longer"
        return Comparison(UNKNOWN, ours.value, theirs.value, obstacle, theirs.low == math.inf)
    return _relative(ours, theirs, joint=False)


def _relative(ours: Limits, exact: Limits, joint: bool) -> Comparison:
    """`joint` adds the two uncertainties in squares. Otherwise both are taken at their worst."""
    error = (ours.value - exact.value) / abs(exact.value) if exact.value else math.nan
    if not (math.isfinite(exact.low) and math.isfinite(exact.high)):
        return Comparison(UNKNOWN._replace(value=error), ours.value, exact.value)
    if exact.low <= 0 <= exact.high:
        size = max(-exact.low, exact.high, math.ulp(0))
        low = ours.low / size - 1 if ours.low > size else -math.inf
        high = ours.high / size + 1 if ours.high < -size else math.inf
        obstacle = "the exact value cannot be told from 0, so a relative error has no bound"
        return Comparison(Limits(low, error, high), ours.value, exact.value, obstacle)
    top, bottom = (ours, exact) if exact.value > 0 else (-ours, -exact)
    largest = _largest_ratio if joint else _worst_ratio
    ratio = top.value / bottom.value
    limits = Limits(-largest(-top, bottom) - 1, ratio - 1, largest(top, bottom) - 1)
    return Comparison(limits if exact.value > 0 else -limits, ours.value, exact.value)


def _worst_ratio(top: Limits, bottom: Limits) -> float:
    return top.high / (bottom.low if top.high > 0 else bottom.high)


def _largest_ratio(top: Limits, bottom: Limits) -> float:
    """Fieller's limit, with each variance recovered from the limit on the side that matters."""
    if top.high == 0:
        return 0.0
    value, rise = top.value / bottom.value, (top.high - top.value) / bottom.value
    slack = (bottom.low if top.high > 0 else bottom.high) / bottom.value - 1
    root = math.sqrt(max(rise**2 + slack**2 * (value**2 - rise**2), 0))
    if top.high > 0:
        return (value + root) / (1 - slack**2)
    return (value**2 - rise**2) / (value - root)


def _distance(candidate: Sample, exact: Sample, risk: float) -> Limits:
    steps = np.union1d(candidate.values, exact.values)
    ours, theirs = (np.searchsorted(s.values, steps, "right") / s.size for s in (candidate, exact))
    distance = float(np.abs(ours - theirs).max())
    sizes = (candidate.size, exact.size)
    # Too small a distance must be so at the one place where the true one is greatest (Hoeffding).
    # Too large a one may come from anywhere (Dvoretzky, Kiefer and Wolfowitz).
    above = math.sqrt(math.log(1 / risk) * sum(1 / n for n in sizes) / 2)
    below = sum(math.sqrt(math.log(4 / risk) / (2 * n)) for n in sizes)
    return Limits(max(distance - below, 0.0), distance, min(distance + above, 1.0))
