import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import thetasweep as ts
from thetasweep.analysis import mean_passage_time, stop_time, survival_curve

# One copy turns into A at rate 1, or into B at rate 3. C ticks, so that max_events can censor.
RACE = {
    "parameters": {"tick": 0},
    "species": {"X": 1, "A": 0, "B": 0, "C": 0},
    "reactions": {"X -> A": 1, "X -> B": 3, "-> C": "tick"},
    "run": {"times": [9], "realisations": 4000, "seed": 1, "stop": {"a": "A > 0", "b": "B > 0"}},
    "record": {"first_time": {"made": "A > 0"}},
}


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


@pytest.mark.parametrize("stored", [False, True])
def test_an_outbreak_never_comes_after_extinction(stored, tmp_path):
    """Gambler's ruin: with birth 2 and death 1, one copy dies out with probability 1/2."""
    study = {
        "species": {"N": 1},
        "reactions": {"N -> 2 N": "2 * (N < 60)", "N ->": 1},
        "run": {"times": [30], "realisations": 1000, "seed": 1, "stop": {"extinct": "N == 0"}},
        "record": {"first_time": {"outbreak": "N >= 50"}},
    }
    ds = ts.run(study, tmp_path / "a.zarr" if stored else None, workers=1)
    curve = survival_curve(ds.outbreak, ds.end_time, [20]).squeeze()
    assert abs(curve.value - 0.5) < 4 * curve.standard_error
    exact = stats.binomtest(int((ds.outbreak > 20).sum()), 1000).proportion_ci()
    assert np.allclose([curve.low, curve.high], exact)
    mean = mean_passage_time(ds.outbreak / 60, ds.end_time / 60)
    assert mean.value == mean.low == mean.exponential_mean == np.inf
    assert mean.never == (ds.end_reason == "extinct").sum() and not mean.lower_bound
    if stored:
        plain = xr.open_zarr(tmp_path / "a.zarr")
        with pytest.raises(ts.StudyError, match="does not say whether a stop ended them"):
            survival_curve(plain.outbreak, plain.end_time)


@pytest.mark.parametrize("cut", [{}, {"parameters.tick": 4, "run.max_events": 2}])
def test_competing_stops_share_the_runs_whether_or_not_max_events_censors(cut):
    ds, times = ts.run(ts.load(RACE, cut), workers=1), np.array([0.1, 0.3, 0.6])
    ended = 1 - np.exp(-4 * times)
    for passage, share in ((ds.made, 0.25), (stop_time(ds, "b"), 0.75), (ds.end_time, 1)):
        curve = survival_curve(passage, ds.end_time, times)
        assert (abs(curve.value - (1 - share * ended)) < 4 * curve.standard_error).all()
        mean = mean_passage_time(passage, ds.end_time)
        assert mean.censored == (ds.end_reason == "max_events").sum()
        assert (mean.value == np.inf) == (share < 1) and bool(mean.censored) == bool(cut)
    assert abs(mean.value - 0.25) < 4 * mean.standard_error
    if not cut:  # every run has its outcome, so the curve is known for ever
        late = survival_curve(ds.made, ds.end_time, [99])
        assert abs(late.value - 0.75) < 4 * late.standard_error


def test_the_last_time_censors_end_time_itself():
    ds = ts.run(ts.load(RACE, {"run.times": [0.1]}), workers=1)
    mean = mean_passage_time(ds.end_time, ds.end_time)
    assert mean.lower_bound and mean.censored == (ds.end_reason == "time").sum()
    assert abs(mean.exponential_mean - 0.25) < 4 * 0.25 / (4000 - mean.censored) ** 0.5


def test_with_stops_and_censoring_the_interval_covers_the_truth():
    random, trials, times = np.random.default_rng(5), 1000, np.array([0.1, 0.5, 1.5])
    waits, stops, cuts = random.exponential([[[1]], [[1]], [[2]]], (3, trials, 40))
    passage, end_time = watched(waits, np.minimum(stops, cuts))
    marked = end_time.assign_coords(ended_by_stop=(end_time.dims, stops < cuts))
    curve, truth = survival_curve(passage, marked, times), (1 + np.exp(-2 * times)) / 2
    for missed in (curve.low > truth, curve.high < truth):
        assert (missed.mean("trial") < 0.025 + 3 * (0.025 / trials) ** 0.5).all()


def test_a_store_of_the_first_release_tells_its_stops(tmp_path):
    archive = Path(__file__).parents[1] / "pipeline" / "store" / "format-1.zarr.zip"
    shutil.unpack_archive(archive, tmp_path)
    ds = ts.open(tmp_path)
    mean = mean_passage_time(ds.first_passage, ds.end_time)
    forestalled = (np.isinf(ds.first_passage) & (ds.end_reason == "crowded")).any("realisation")
    assert forestalled.any() and (np.isinf(mean.value) == forestalled).all()


def test_runs_that_are_all_censored_give_bounds_and_no_standard_error():
    result = mean_passage_time(*watched(np.full(20, 99.0), np.full(20, 5.0)))
    assert np.isnan(result.standard_error) and result.high == result.exponential_high == np.inf
    assert result.low == pytest.approx(5 * stats.binomtest(20, 20).proportion_ci().low)
    assert np.exp(-100 / result.exponential_low) == pytest.approx(0.025)


@pytest.mark.parametrize("early", [0.02, 0.08, 0.2])
def test_a_lower_bound_allows_for_early_passages_that_few_runs_show(early):
    """The worst case: the other passages come just after the last time."""
    trials = 1000
    waits = np.where(np.random.default_rng(6).random((trials, 30)) < early, 0, 1.001)
    result = mean_passage_time(*watched(waits, np.ones(waits.shape)))
    assert (result.low > 1.001 * (1 - early)).mean() < 0.025 + 3 * (0.025 / trials) ** 0.5


@pytest.mark.parametrize("end", [0.02, 0.5, 100.0])
def test_the_interval_of_an_exponential_mean_covers_it(end):
    trials = 2000
    waits = np.random.default_rng(7).exponential(1, (trials, 30))
    result = mean_passage_time(*watched(waits, np.full(waits.shape, end)))
    missed, slack = (result.exponential_low > 1, result.exponential_high < 1), 3 / trials**0.5
    assert all(side.mean() < 0.025 + slack * 0.025**0.5 for side in missed)
    if end == 100:  # without censoring it is exact
        assert (missed[0] | missed[1]).mean() == pytest.approx(0.05, abs=slack * 0.05**0.5)
