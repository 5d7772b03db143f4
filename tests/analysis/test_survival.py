import numpy as np
import pytest
import xarray as xr
from scipy import stats

from thetasweep.analysis import mean_passage_time, survival_curve


def watched(waits, ends):
    dims = ("trial", "realisation")[-np.ndim(waits) :]
    passage = np.where(np.greater(waits, ends), np.inf, waits)
    return xr.DataArray(passage, dims=dims), xr.DataArray(ends, dims=dims)


@pytest.mark.parametrize("seed", range(5))
def test_the_curve_agrees_with_scipy_under_ties_and_censoring(seed):
    waits, ends = np.random.default_rng(seed).integers(1, 12, (2, 60)).astype(float)
    sample = stats.CensoredData.right_censored(np.minimum(waits, ends), waits > ends)
    reference, times = stats.ecdf(sample).sf, [1, 2.5, 4, 6]
    curve = survival_curve(*watched(waits, ends), times)
    assert np.allclose(curve.value, reference.evaluate(times))
    with np.errstate(all="ignore"), pytest.MonkeyPatch.context() as patch:
        patch.setattr("warnings.warn", lambda *args, **kwargs: None)
        high = reference.confidence_interval(method="linear").high.evaluate(times)
    assert np.allclose(
        (curve.value + stats.norm.ppf(0.975) * curve.standard_error).clip(max=1), high
    )


@pytest.mark.parametrize("n", [1, 7, 100_000])
def test_until_a_run_is_censored_the_interval_is_the_exact_binomial_one(n):
    waits, times = np.arange(1.0, n + 1), [0, 1, n // 2, n - 1, n]
    for end in (n, n // 2):
        seen = [time for time in times if time <= end]
        curve = survival_curve(*watched(waits, np.full(n, float(end))), seen, confidence=0.9)
        exact = [stats.binomtest(n - time, n).proportion_ci(0.9) for time in seen]
        assert np.allclose(np.transpose([curve.low, curve.high]), exact, rtol=1e-6, atol=1e-11)


def test_under_censoring_the_interval_covers_the_truth_from_end_to_end():
    random, trials, times = np.random.default_rng(4), 1000, np.array([0.005, 0.1, 1, 2, 3.5])
    waits, ends = random.exponential(1, (trials, 30)), random.exponential(4, (trials, 30))
    curve = survival_curve(*watched(waits, ends), times)
    for missed in (curve.low > np.exp(-times), curve.high < np.exp(-times)):
        assert (missed.mean("trial") < 0.025 + 3 * (0.025 / trials) ** 0.5).all()
    width = (curve.high - curve.low).sel(time=1) / curve.standard_error.sel(time=1)
    assert width.median() < 1.15 * 2 * 1.96


def test_the_curve_is_unknown_beyond_the_longest_run_unless_it_has_reached_zero():
    assert np.isnan(survival_curve(*watched([1.0, 9], [5.0, 5]), [6]).value)
    assert survival_curve(*watched([1.0, 2], [5.0, 5]), [6]).value == 0


def test_without_censoring_the_mean_and_its_error_are_the_plain_ones():
    waits = np.random.default_rng(1).exponential(size=40)
    result = mean_passage_time(*watched(waits, np.full(40, 1e9)))
    assert result.value == pytest.approx(waits.mean())
    assert result.standard_error == pytest.approx(stats.sem(waits))
    assert not result.lower_bound


def test_runs_that_end_early_do_not_bias_the_mean():
    random, trials = np.random.default_rng(2), 400
    waits, ends = random.uniform(0, 2, (trials, 300)), random.exponential(2, (trials, 300))
    result = mean_passage_time(*watched(waits, ends))
    scatter = float(result.value.std())
    assert float(result.value.mean()) == pytest.approx(1, abs=4 * scatter / trials**0.5)
    assert result.standard_error.mean() == pytest.approx(scatter, rel=4 / (2 * trials) ** 0.5)


def test_a_mean_that_the_runs_were_too_short_for_is_marked_as_a_lower_bound():
    waits = np.random.default_rng(3).exponential(10, 20_000)
    result = mean_passage_time(*watched(waits, np.full(waits.size, 5.0)))
    assert result.lower_bound and result.high == np.inf
    assert result.censored == (waits > 5).sum()
    assert abs(result.value - 10 * (1 - np.exp(-0.5))) < 4 * result.standard_error
    assert abs(result.exponential_mean - 10) < 4 * 10 / (waits <= 5).sum() ** 0.5


def test_work_not_done_is_neither_a_passage_nor_censored():
    result = mean_passage_time(*watched([1.0, np.nan, 3], [9.0, np.nan, 9]))
    assert (result.value, result.n, result.censored) == (2, 2, 0)


def test_a_selection_of_the_passages_applies_to_the_end_times():
    labels = {"theta": [0.0, 5.0], "realisation": [0, 1]}
    passage = xr.DataArray([[1, np.inf], [1, np.inf]], labels)
    end_time = xr.DataArray([[3.0, 3], [7, 7]], labels)
    assert mean_passage_time(passage.sel(theta=5), end_time).value.item() == 4
