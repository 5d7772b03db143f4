"""The stopping rule, on values whose distribution is known."""

import math

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import thetasweep as ts
from thetasweep.pipeline.stopping import FIRST_LOOK, PointValues, StoppingRule

Z = 1.959964


def stop(values, is_condition=False, done=None, **precision):
    """The last decision, and the sizes that were asked for on the way."""
    rule = StoppingRule(ts.Precision("x", **precision), len(values), is_condition)
    done, sizes = np.zeros(0, bool) if done is None else done, []
    point = PointValues(rule, values[: len(done)].copy())
    while (decision := point.decide(done)).is_precise is None:
        point._values[:] = values[: decision.size]
        done = np.ones(decision.size, bool)
        sizes.append(decision.size)
    return decision, sizes


def theory(distribution, statistic, relative=None, absolute=None):
    """The truth, and the size that a user who knew the distribution would choose."""
    mean, variance, excess = map(float, distribution.stats("mvk"))
    if statistic == "mean":
        truth, spread = mean, variance**0.5
    elif statistic == "sd":
        truth, spread = variance**0.5, (variance * (excess + 2)) ** 0.5 / 2
    else:
        p = 0.5 if statistic == "median" else float(statistic[1:])
        truth = distribution.ppf(p)
        spread = (p * (1 - p)) ** 0.5 / distribution.pdf(truth)
    return truth, (Z * spread / (absolute or relative * truth)) ** 2


CASES = {
    "exponential mean": (stats.expon(), "mean", {"relative": 0.05}),
    "rough exponential mean": (stats.expon(), "mean", {"relative": 0.15}),
    "normal mean": (stats.norm(0, 1), "mean", {"absolute": 0.1}),
    "lognormal mean": (stats.lognorm(1), "mean", {"relative": 0.05}),
    "Poisson mean": (stats.poisson(0.3), "mean", {"relative": 0.1}),
    "Poisson sd": (stats.poisson(10), "sd", {"relative": 0.05}),
    "exponential sd": (stats.expon(), "sd", {"relative": 0.05}),
    "rough exponential sd": (stats.expon(), "sd", {"relative": 0.1}),
    "proportion, relative": (stats.bernoulli(0.01), "mean", {"relative": 0.2}),
    "proportion, absolute": (stats.bernoulli(0.01), "mean", {"absolute": 0.002}),
    "median": (stats.expon(), "median", {"relative": 0.05}),
    "quantile": (stats.expon(), "q0.9", {"relative": 0.05}),
}
QUICK = ("rough exponential mean", "Poisson sd", "proportion, relative")


@pytest.mark.parametrize(
    "case", [c if c in QUICK else pytest.param(c, marks=pytest.mark.long) for c in CASES]
)
def test_intervals_cover_the_truth_at_little_more_than_the_size_that_theory_asks(case):
    distribution, statistic, width = CASES[case]
    truth, needed = theory(distribution, statistic, **width)
    seeds, most = 1000 if case in QUICK else 4000, int(8 * needed)
    values = distribution.rvs((seeds, most), np.random.default_rng(1)).astype(float)
    is_condition = distribution.dist.name == "bernoulli"
    decisions = [stop(row, is_condition, statistic=statistic, **width)[0] for row in values]
    sizes = np.array([decision.size for decision in decisions])
    values[np.arange(most) >= sizes[:, np.newaxis]] = np.nan
    data = xr.DataArray(values[:, : sizes.max()], dims=("seed", "realisation"))
    found = ts.analysis.estimate(data, statistic)
    assert ((found.low <= truth) & (truth <= found.high)).mean() >= 0.93
    assert sizes.mean() <= 1.5 * needed
    is_precise = np.array([decision.is_precise for decision in decisions])
    assert is_precise.mean() > 0.99
    allowed = width.get("absolute") or width["relative"] * abs(found.value)
    side = np.maximum(found.high - found.value, found.value - found.low)
    assert (side <= allowed * (1 + 1e-9))[is_precise].all()


@pytest.mark.parametrize("statistic", ["mean", "sd"])
@pytest.mark.parametrize("value", [0.0, 1.0, 0.1, 7.0])
def test_equal_values_are_never_precise(statistic, value):
    decision, _ = stop(np.full(3000, value), statistic=statistic, absolute=10, relative=0.5)
    assert (decision.size, decision.is_precise) == (3000, False)


def test_a_condition_that_never_holds_has_an_exact_bound_but_no_relative_precision():
    decision, _ = stop(np.zeros(10_000), is_condition=True, absolute=0.001)
    least = math.log(0.025) / math.log(1 - 0.001)
    assert decision.is_precise
    assert least <= decision.size <= 1.1 * least
    assert stop(np.zeros(10_000), is_condition=True, relative=0.5)[0].is_precise is False


def test_one_outlier_among_equal_values_is_no_reason_to_stop():
    values = np.where(np.arange(10_000) % 200 == 50, 30.0, 0.0)
    decision, _ = stop(values, absolute=1)
    assert np.count_nonzero(values[: decision.size]) >= 20


@pytest.mark.parametrize("odd", [np.inf, np.nan])
def test_a_mean_is_never_precise_once_a_value_is_missing_or_infinite(odd):
    values = np.random.default_rng(2).normal(5, 0.1, 5000)
    values[70] = odd
    decision, sizes = stop(values, relative=0.5)
    assert (decision.is_precise, sizes) == (False, [FIRST_LOOK, 5000])
    assert decision.obstacle


def test_a_quantile_is_precise_only_below_the_censored_values():
    values = np.random.default_rng(3).exponential(1, 20_000)
    values[values > 2] = np.inf
    assert stop(values, statistic="median", relative=0.1)[0].is_precise
    assert stop(values, statistic="q0.9", relative=0.1)[0].is_precise is False


def test_a_million_realisations_are_handed_out_in_few_rounds():
    values = np.random.default_rng(4).exponential(1, 3_000_000)
    decision, sizes = stop(values, relative=0.002)
    assert 0.9 < decision.size / (Z / 0.002) ** 2 < 1.15
    assert len(sizes) <= 12


@pytest.mark.parametrize("seed", range(40))
def test_the_stop_is_the_same_after_any_kill_and_after_a_looser_precision(seed):
    rng = np.random.default_rng(seed)
    values = rng.gamma(rng.uniform(0.3, 3), 1, 30_000).round(rng.choice([0, 6]))
    statistic, width = rng.choice(["mean", "sd", "median"]), rng.uniform(0.03, 0.15)
    decision, sizes = stop(values, statistic=statistic, relative=width)
    for earlier, size in zip([0, *sizes], sizes, strict=False):
        done = np.arange(size) < rng.integers(earlier, size + 1)
        done[rng.integers(earlier, size) :][: rng.integers(50)] = True
        assert stop(values, done=done, statistic=statistic, relative=width)[0][:3] == decision[:3]
    loose, _ = stop(values, statistic=statistic, relative=width * rng.uniform(1, 3))
    done = np.ones(loose.size, bool)
    assert stop(values, done=done, statistic=statistic, relative=width)[0][:3] == decision[:3]
