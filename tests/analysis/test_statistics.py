import numpy as np
import pytest
import xarray as xr
from scipy import stats

from thetasweep.analysis import confidence_interval, estimate, standard_error
from thetasweep.models.errors import StudyError


def runs(values):
    values = np.asarray(values)
    return xr.DataArray(values, dims=("trial", "realisation")[-values.ndim :])


def test_the_interval_of_a_mean_is_students():
    values = np.random.default_rng(1).poisson(4, 12)
    expected = stats.ttest_1samp(values, 0).confidence_interval(0.9)
    assert np.allclose(confidence_interval(runs(values), confidence=0.9), expected)
    assert standard_error(runs(values)) == pytest.approx(stats.sem(values))


@pytest.mark.parametrize("true, n", [(0, 10**6), (1, 10**6), (3, 10), (10, 10), (1, 1)])
def test_the_interval_of_a_proportion_is_exact(true, n):
    values = np.arange(n) < true
    exact = pytest.approx(tuple(stats.binomtest(true, n).proportion_ci(0.9)), rel=1e-6, abs=1e-11)
    masked = runs(np.append(values, True)).where(np.arange(n + 1) < n)
    for data in (runs(values), masked, masked.chunk()):
        assert tuple(map(float, confidence_interval(data, confidence=0.9))) == exact


def test_each_point_is_a_proportion_or_not_by_itself():
    result = estimate(runs([[0, 0, 1], [0, 1, 2], [1, 1, 1]]))
    students = stats.ttest_1samp([0, 1, 2], 0).confidence_interval()
    assert np.allclose(result.low, [stats.binomtest(1, 3).proportion_ci().low, students.low, 1])


@pytest.mark.parametrize("law", [stats.norm(3, 2), stats.expon(), stats.poisson(0.7)])
def test_the_error_of_an_sd_is_its_real_scatter_whatever_the_tails(law):
    trials = 2000
    result = estimate(runs(law.rvs((trials, 1000), random_state=2)), "sd")
    claimed = float((result.standard_error**2).mean() ** 0.5)
    assert claimed == pytest.approx(float(result.value.std()), rel=4 / (2 * trials) ** 0.5)
    covered = ((result.low < law.std()) & (law.std() < result.high)).mean()
    assert covered == pytest.approx(0.95, abs=4 * (0.95 * 0.05 / trials) ** 0.5)


def test_moments_give_the_same_mean_and_the_normal_error_of_an_sd():
    values = runs(np.random.default_rng(3).normal(size=(3, 50)))
    moments = xr.Dataset(
        {
            "count_mean": values.mean("realisation"),
            "count_variance": values.var("realisation", ddof=1),
            "sample_size": 50,
        }
    )
    assert np.allclose(estimate(moments).high, estimate(values).high)
    assert np.allclose(standard_error(moments, "sd"), (moments.count_variance / 98) ** 0.5)


def test_work_not_done_is_left_out_but_a_passage_that_never_came_is_not():
    assert estimate(runs([1, np.nan, 3])).value == 2
    assert estimate(runs([1, np.nan, 3])).n == 2
    assert estimate(runs([1, np.inf, 3])).value == np.inf
    assert np.isnan(standard_error(runs([1, np.inf, 3])))


def test_one_realisation_has_no_error_and_equal_ones_have_zero():
    assert np.isnan(standard_error(runs([5])))
    assert np.isnan(estimate(runs([np.nan]), "sd").value)
    assert confidence_interval(runs([6, 6, 6]), "sd") == (0, 0)


def test_large_counts_do_not_overflow():
    values = np.array([2**31 - 1, 2**31 - 3], np.int32)
    assert estimate(runs(values), "sd").value == pytest.approx(2**0.5)


def test_lazy_data_stays_lazy():
    assert estimate(runs(np.arange(12).reshape(3, 4)).chunk(2)).low.chunks


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (runs([1, 2]), {"confidence": 95}, "between 0 and 1"),
        (runs([1, 2]), {"of": "median"}, "'mean' or 'sd'"),
        (xr.DataArray([1, 2], dims="time"), {}, "no dimension 'realisation'"),
        (xr.Dataset({"counts": runs([1, 2])}), {}, "holds no moments"),
    ],
)
def test_a_bad_request_names_its_cause(data, options, cause):
    with pytest.raises(StudyError, match=cause):
        estimate(data, **options)
