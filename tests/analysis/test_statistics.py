import numpy as np
import pytest
import xarray as xr
from scipy import stats

import thetasweep as ts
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
    one, all_three = (stats.binomtest(hits, 3).proportion_ci().low for hits in (1, 3))
    assert np.allclose(result.low, [one, students.low, all_three])


@pytest.mark.parametrize("law", [stats.norm(3, 2), stats.expon(), stats.poisson(0.7)])
def test_the_error_of_an_sd_is_its_real_scatter_whatever_the_tails(law):
    trials = 2000
    result = estimate(runs(law.rvs((trials, 1000), random_state=2)), "sd")
    claimed = float((result.standard_error**2).mean() ** 0.5)
    assert claimed == pytest.approx(float(result.value.std()), rel=4 / (2 * trials) ** 0.5)
    covered = ((result.low < law.std()) & (law.std() < result.high)).mean()
    assert covered == pytest.approx(0.95, abs=4 * (0.95 * 0.05 / trials) ** 0.5)


def moments_of(values):
    return xr.Dataset(
        {
            "count_mean": values.mean("realisation"),
            "count_variance": values.var("realisation", ddof=1),
            "sample_size": values.sizes["realisation"],
        }
    )


def coverage(result, truth):
    return float(((result.low <= truth) & (truth <= result.high)).mean())


TRIALS = 2000
SLACK = 4 * (0.95 * 0.05 / TRIALS) ** 0.5


@pytest.mark.parametrize("mean", [0.002, 0.1, 5])
def test_moments_give_the_same_interval_of_a_mean(mean):
    values = runs(np.random.default_rng(3).poisson(mean, (20, 50)))
    xr.testing.assert_allclose(estimate(moments_of(values)), estimate(values).assign(n=50))


@pytest.mark.parametrize("mean", [0.1, 1, 100])
def test_an_sd_of_poisson_counts_from_moments_is_covered_95_times_in_100(mean):
    values = runs(np.random.default_rng(4).poisson(mean, (TRIALS, 500)))
    assert coverage(estimate(moments_of(values), "sd"), mean**0.5) == pytest.approx(0.95, abs=SLACK)


@pytest.mark.parametrize(
    ("draw", "variance"),
    [
        pytest.param(lambda r, s: r.negative_binomial(0.1, 0.05, s), 38, id="bursts"),
        pytest.param(lambda r, s: r.poisson(100 * (r.random(s) > 0.02)), 294, id="extinction"),
        pytest.param(lambda r, s: r.poisson(20 + 80 * (r.random(s) < 0.01)), 84.16, id="switch"),
        pytest.param(lambda r, s: 100 - 2 * r.poisson(0.05, s), 0.2, id="a few pairs lost"),
        pytest.param(lambda r, s: r.poisson(0.001, s), 0.001, id="mostly unseen"),
    ],
)
def test_an_sd_of_counts_with_long_tails_is_covered(draw, variance):
    values = runs(draw(np.random.default_rng(5), (TRIALS, 500)))
    for data in (values, moments_of(values)):
        assert coverage(estimate(data, "sd"), variance**0.5) > 0.95 - SLACK


@pytest.mark.parametrize("law", [stats.norm(), stats.poisson(1), stats.geom(0.1)])
def test_an_sd_from_a_few_realisations_is_covered(law):
    result = estimate(runs(law.rvs((TRIALS, 30), random_state=6)), "sd")
    assert coverage(result, law.std()) > 0.95 - SLACK


def test_an_sd_that_one_run_decides_has_an_interval_of_some_use():
    result = estimate(runs(np.arange(500) == 7), "sd")
    exact = np.sqrt(stats.beta.isf(0.025, 2, 499))
    assert exact < result["high"] < 3 * exact


@pytest.mark.parametrize("law", [stats.expon(), stats.poisson(4)])
@pytest.mark.parametrize(("name", "p"), [("median", 0.5), ("q0.9", 0.9)])
def test_a_quantile_is_covered_and_leaves_gaps_out(law, name, p):
    values = law.rvs((TRIALS, 200), random_state=7).astype(float)
    result = estimate(runs(values), name)
    assert coverage(result, law.ppf(p)) > 0.95 - SLACK
    assert np.array_equal(result["value"], np.quantile(values, p, axis=1, method="inverted_cdf"))
    padded = runs(np.pad(values[:5], ((0, 0), (0, 50)), constant_values=np.nan))
    xr.testing.assert_equal(estimate(padded.chunk(60), name).compute(), result.isel(trial=slice(5)))


def test_a_histogram_that_holds_every_count_gives_the_interval_of_the_realisations():
    study = {
        "species": {"A": 0, "B": 500},
        "reactions": {"-> 5 A": 1, "B ->": 0.1},
        "run": {"times": [1, 2], "realisations": 200, "seed": 1},
        "record": {"counts": True, "moments": True, "histogram": {"max": 99, "times": [2]}},
    }
    ds = ts.run(study, workers=1)
    measured, worst = estimate(ds.counts, "sd").high, estimate(ds.drop_vars("histogram"), "sd").high
    assert (worst > measured).all()
    expected = measured.where((ds.species == "A") & (ds.time == 2), worst)
    xr.testing.assert_allclose(estimate(ds.chunk(), "sd").high, expected)
    xr.testing.assert_allclose(estimate(ds.sel(time=2), "sd").high, expected.sel(time=2))


def test_work_not_done_is_left_out_but_a_passage_that_never_came_is_not():
    assert estimate(runs([1, np.nan, 3])).value == 2
    assert estimate(runs([1, np.nan, 3])).n == 2
    assert estimate(runs([1, np.inf, 3])).value == np.inf
    assert np.isnan(standard_error(runs([1, np.inf, 3])))


def test_one_realisation_has_no_error_and_equal_counts_allow_for_a_rare_other():
    assert np.isnan(standard_error(runs([5])))
    assert np.isnan(estimate(runs([np.nan]), "sd").value)
    unseen = stats.binomtest(0, 3).proportion_ci().high
    assert np.allclose(confidence_interval(runs([6, 6, 6])), [6 - unseen, 6 + unseen])
    assert np.allclose(confidence_interval(runs([0, 0, 0])), [0, unseen])
    assert np.allclose(confidence_interval(runs([6, 6, 6]), "sd"), [0, unseen**0.5])
    assert confidence_interval(runs([0.5, 0.5, 0.5]), "sd") == (0, 0)


def test_large_counts_do_not_overflow():
    values = np.array([2**31 - 1, 2**31 - 3], np.int32)
    assert estimate(runs(values), "sd").value == pytest.approx(2**0.5)


def test_lazy_data_stays_lazy():
    assert estimate(runs(np.arange(12).reshape(3, 4)).chunk(2)).low.chunks


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (runs([1, 2]), {"confidence": 95}, "between 0 and 1"),
        (runs([1, 2]), {"of": "mode"}, "choose mean, sd, median"),
        (xr.Dataset(), {"of": "median"}, "moments give no quantile"),
        (xr.DataArray([1, 2], dims="time"), {}, "no dimension 'realisation'"),
        (xr.Dataset({"counts": runs([1, 2])}), {}, "holds no moments"),
    ],
)
def test_a_bad_request_names_its_cause(data, options, cause):
    with pytest.raises(StudyError, match=cause):
        estimate(data, **options)
