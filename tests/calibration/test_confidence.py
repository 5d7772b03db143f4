import math

import numpy as np
import pytest
from scipy import optimize, stats

from thetasweep.calibration import confidence
from thetasweep.calibration.confidence import Limits, Sample, Statistic, compare
from thetasweep.calibration.verdicts import judge


def check(statistic, ours, exact, tolerance=0.1, risk=0.01):
    samples = (Sample(np.asarray(values, float)) for values in (ours, exact))
    result = compare(Statistic.parse(statistic), *samples, risk)
    return judge("", statistic, result, len(ours), tolerance)


@pytest.mark.parametrize("ones", [0, 1, 7, 100])
def test_limits_for_a_proportion_are_those_of_the_likelihood_ratio(ones):
    n, risk = 200, 0.005
    terms = Sample(1.0 * (np.arange(n) < ones)).terms
    high = confidence._mean_limits(terms, 0, 1, risk).high

    def excess(p):
        ratio = stats.binom.logpmf(ones, n, ones / n) - stats.binom.logpmf(ones, n, p)
        return 2 * ratio - stats.norm.isf(risk) ** 2

    assert high == pytest.approx(optimize.brentq(excess, ones / n + 1e-9, 1 - 1e-9), rel=1e-3)


def test_large_normal_samples_give_the_textbook_widths():
    n, z = 200_000, stats.norm.isf(0.01)
    ours, exact = np.random.default_rng(1).normal(10, 2, (2, n))
    for statistic, error in [("mean", 0.2 * math.sqrt(2 / n)), ("sd", math.sqrt(1 / n))]:
        low, high = check(statistic, ours, exact).interval
        assert high - low == pytest.approx(2 * z * error, rel=0.02)


@pytest.mark.parametrize("top", [Limits(2, 3, 5), Limits(-4, -3, -2.5), Limits(-2, -0.5, 1)])
def test_the_limit_of_a_ratio_solves_fiellers_equation(top):
    bottom = Limits(1.5, 2, 4.5)
    ratio = confidence._largest_ratio(top, bottom)
    side = bottom.low if ratio > 0 else bottom.high
    spread = math.hypot(top.high - top.value, ratio * (side - bottom.value))
    assert ratio * bottom.value - top.value == pytest.approx(spread)


@pytest.mark.parametrize("statistic", ["mean", "median"])
def test_the_error_is_signed_by_the_difference_when_the_exact_value_is_negative(statistic):
    exact = np.random.default_rng(2).normal(-10, 1, 4000)
    result = check(statistic, exact + 2, exact)
    assert result.error == pytest.approx(0.2, abs=0.005)
    assert result.interval[0] < 0.2 < result.interval[1]
    assert result.verdict == "outside"


def test_the_distance_is_kolmogorovs_with_ties_and_passages_that_never_came():
    rng = np.random.default_rng(3)
    ours, exact = 1.0 * rng.poisson([[4], [4.2]], (2, 30_000))  # the true distance is 0.04
    ours[ours > 8] = np.inf
    result = check("ks", ours, exact)
    assert result.error == pytest.approx(stats.ks_2samp(ours, exact).statistic)
    assert result.verdict == "certified"
    assert check("ks", ours + 2, exact).verdict == "outside"


@pytest.mark.parametrize("statistic", ["mean", "sd", "median", "ks"])
@pytest.mark.parametrize("value", [0, 6, math.inf, math.nan])
def test_samples_without_variance_are_never_certified(statistic, value):
    result = check(statistic, [value] * 50_000, [value] * 50_000)
    assert result.verdict == "undecided"
    assert result.note


def test_an_exact_value_near_zero_is_undecided_unless_the_candidate_is_far_from_it():
    exact = np.random.default_rng(4).normal(0, 1, 10_000)
    same = check("mean", exact, exact, tolerance=0.9)
    assert (same.verdict, same.interval) == ("undecided", (-math.inf, math.inf))
    assert "told from 0" in same.note
    assert check("mean", exact - 1, exact).verdict == "outside"


def test_one_passage_that_never_came_forbids_a_mean_but_not_a_median():
    times = np.random.default_rng(5).gamma(20, size=5000)
    times[0] = np.inf
    assert check("mean", times, times).verdict == "undecided"
    assert check("median", times, times).verdict == "certified"


def test_fewer_than_a_hundred_realisations_give_no_verdict():
    exact = np.random.default_rng(6).normal(10, 0.1, 100)
    assert check("mean", exact, exact, 0.5).verdict == "certified"
    assert check("mean", exact[1:], exact[1:], 0.5).verdict == "undecided"


def test_a_statistic_that_rests_on_one_realisation_is_not_certified_however_narrow_its_interval():
    values = np.random.default_rng(7).normal(10, 1, 1000)
    assert check("sd", values, values, 0.9).verdict == "certified"
    values[0] = 20
    result = check("sd", values, values, 0.9)
    assert max(map(abs, result.interval)) < 0.9
    assert (result.verdict, "few extreme" in result.note) == ("undecided", True)
