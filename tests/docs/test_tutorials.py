"""Each tutorial runs as it is written, and what it says is so. The long tests are at full size."""

import warnings

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from support.manual.pages import ROOT
from support.manual.small import small_runs
from support.theory import SMALLEST_P, STANDARD_ERRORS, assert_mean, assert_variance
from support.tutorials import follow

import thetasweep as ts
from thetasweep.analysis import period

pytestmark = pytest.mark.filterwarnings("error::thetasweep.StudyWarning")

SIZES = pytest.mark.parametrize("small", [True, pytest.param(False, marks=pytest.mark.long)])


def test_a_first_study_grows_into_a_sweep_that_equals_a_fresh_one(tmp_path):
    names = follow("first-study", tmp_path)
    assert (tmp_path / "gradient-figures" / "counts.png").is_file()
    grown = ["sweep.theta=[10,100,inf]", "run.realisations=128"]
    study = ts.load(tmp_path / "gradient.toml", grown)
    ds = names["ds"].compute()
    xr.testing.assert_equal(ds.drop_vars("cpu_time"), ts.run(study).drop_vars("cpu_time"))

    site = {"decay": 0.1, "species": "A", "time": 20, "x": 4}
    expected = float(ts.mean_field(study, falling=True).counts.sel(theta=10, **site))
    netted, exact = (ds.counts.sel(theta=theta, **site) for theta in (10, np.inf))
    for sample in (names["sample"], netted, exact):
        assert_mean(sample, expected)
    dropped = ts.run(ts.load(study, ["run.noise=drop", "run.theta=10"])).counts.sel(**site)
    kept, lost = (stats.f.cdf(float(x.var() / exact.var()), 127, 127) for x in (netted, dropped))
    assert lost < SMALLEST_P < kept < 1 - SMALLEST_P
    events = ds.events.sel(decay=0.1).mean("realisation")
    assert events.sel(theta=10) / events.sel(theta=np.inf) == pytest.approx(0.5, abs=0.1)


@SIZES
def test_min_swings_in_a_rod_much_as_it_does_on_a_line(tmp_path, small):
    names = follow("min-rod", tmp_path, ["run.realisations=1"] if small else [])
    ds, line = names["ds"], {"ADP": 23.66, "ATP": 14.45, "E": 1.219, "M": 95.62, "DE": 33.78}
    assert ds.inside.shape == (18, 6, 6) and (ds.inside.sum(), ds.membrane.sum()) == (176, 120)
    assert float(ds.membrane_area.sum()) == pytest.approx(4 * np.pi, rel=0.01)
    assert (ds.totals.sel(species=["ADP", "ATP", "M", "DE"]).sum("species") == 6700).all()
    assert (ds.totals.sel(species=["E", "DE"]).sum("species") == 1400).all()
    assert not ds.counts.where(~ds.inside, 0).any()
    assert not names["bound"].where(ds.interior, 0).any()
    # The two geometries are different models, so these bound "close", and are not statistical.
    np.testing.assert_allclose(names["periods"], 82, rtol=0.15)
    if not small:  # on the line, bound MinD stays where it is
        still = ts.run(ts.load(ROOT / "studies" / "min-rod.toml", ["parameters.Dm=0"]))
        late = still.totals.sel(time=slice(200, None), species=list(line))
        np.testing.assert_allclose(late.mean(["time", "realisation"]) / 40, [*line.values()], 0.15)
        assert period(still.tilt.sel(time=slice(150, None))).mean() < names["periods"].mean()


def toggle_wait(size, lead):
    """The mean time until B leads by so much."""
    toggle = ts.load("toggle", {"sweep.size": [size], "run.stop": f"B >= A + {lead}"})
    return ts.master_equation(toggle, steady=True).mean_time.item()


@SIZES
def test_the_toggles_censored_waits_agree_with_its_master_equation(tmp_path, small):
    names = follow("toggle", tmp_path, ["sweep.size=[10,20,50]"] if small else [])
    ds, wait = names["ds"], names["wait"]
    assert (np.isfinite(ds.switched) == (ds.end_reason == "flipped")).all()
    assert (ds.end_time == ds.switched.clip(max=1000)).all() and (ds.tied <= ds.switched).all()

    theory = np.array([toggle_wait(size, 2 * size) for size in ds["size"].values])
    error = 1 / np.sqrt(500 - wait.censored)  # of the logarithm of an exponential's mean
    assert (abs(np.log(wait.exponential_mean / theory)) < STANDARD_ERRORS * error).all()
    assert_mean(ds.tied.sel(size=10), toggle_wait(10, 0))
    assert (abs(np.log(names["ratio"] / 2)) < STANDARD_ERRORS * error)[1:].all()
    assert wait.lower_bound[-1] and names["dropped"][-1] < theory[-1] / 4


def test_abc_samples_the_true_posterior(tmp_path):
    names = follow("abc", tmp_path)
    ds, accepted, rates = names["ds"], names["accepted"].values, names["rates"]
    assert "counts" not in ds and accepted.size > 100
    assert names["low"] < 0.3 < names["high"]
    cumulative = np.cumsum(names["posterior"]) / names["posterior"].sum()
    assert stats.kstest(accepted, lambda x: np.interp(x, rates, cumulative)).pvalue > SMALLEST_P
    assert ds.decay[names["gaps"] <= 40].std() > 1.5 * accepted.std()


@SIZES
def test_a_neutral_allele_keeps_its_mean_share_though_most_fronts_lose_it(tmp_path, small):
    names = follow("allele-loss", tmp_path, ["run.realisations=64"] if small else [])
    ds = names["ds"]
    exact, netted = ds.sel(theta=np.inf), ds.sel(theta=10)
    assert set(ds.end_reason.values.ravel()) == {"arrived", "extinct"}
    assert_mean(exact.far_B.sel(time=1000), 0.2)
    assert_mean(exact.diversity.sel(time=0), 2 * 0.2 * 0.8)
    assert names["lost"].low.sel(theta=np.inf) > 0.5
    assert names["extinct"].value.sel(theta=10) > names["extinct"].high.sel(theta=np.inf)
    late = [run.diversity.sel(time=30) for run in (netted, exact)]
    assert stats.ttest_ind(*late, equal_var=False, alternative="less").pvalue < SMALLEST_P

    # In a full strip, a neutral allele's share has no trend, unless it is netted.
    full = {"parameters.length": 2, "run.stop": None, "run.times": [20], "run.realisations": 128}
    assert_mean(ts.run(ts.load(names["spared"], full)).far_B.sel(theta=10), 0.2)
    biased = ts.run(ts.load("allele-loss", full)).far_B.sel(theta=10, time=20)
    assert stats.ttest_1samp(biased, 0.2, alternative="less").pvalue < SMALLEST_P
    if not small:
        strides = ts.run(ts.load("allele-loss", {"run.noise": "keep", "run.theta": 10}))
        ends = [run.end_reason.values for run in (strides, exact)]
        table = [[(end == why).sum() for why in ("extinct", "arrived")] for end in ends]
        assert stats.fisher_exact(table).pvalue > SMALLEST_P
        assert_mean(strides.far_B.sel(time=1000), 0.2)
        hops = ts.run(
            ts.load("allele-loss", full | {"run.net": "diffusion", "run.realisations": 1000})
        )
        biased = hops.far_B.sel(theta=10, time=20)
        assert stats.ttest_1samp(biased, 0.2, alternative="less").pvalue < SMALLEST_P


def test_bursts_in_dividing_cells_have_the_noise_that_the_page_derives(tmp_path):
    names = follow("bursts", tmp_path)
    for size in (1, 10):
        for age in (0, 14, 28):
            counts, mean = names["cycle"].sel(size=size, time=300 + age), 4 * (30 + age)
            assert_mean(counts, mean - 120 / 2**10)
            assert_variance(counts, mean * float(names["theory"].sel(size=size, time=300 + age)))
    assert (
        names["uneven"].var("realisation") > names["cycle"].var("realisation").max("time")
    ).all()


def test_the_epidemic_has_two_waves_and_its_firings_are_its_cases(tmp_path):
    names = follow("epidemic", tmp_path)
    ds, median = names["ds"], names["median"]
    cases = ds.counts.sel(species=["I", "R"]).sum("species") - 10
    assert (ds.firings.sel(reaction="onset") == cases).all()
    assert_mean(names["weekly"].sel(time=7), float(names["expected"].sel(time=7)))
    trough = median.sel(time=slice(56, 98)).min()
    assert (
        median.sel(time=28) > 1.5 * trough and median.sel(time=slice(98, None)).max() > 3 * trough
    )
    shaped = names["shaped"]
    assert (shaped.firings.squeeze() == 9990 - shaped.counts.sel(species="S")).all()


def test_the_telegraph_genes_rates_are_recovered(tmp_path):
    names = follow("telegraph", tmp_path)
    fit, errors = names["fit"], names["errors"]
    assert fit.success and errors.max() == errors[1] < 0.15
    assert (abs(fit.x - np.log([0.5, 1.5, 60])) < STANDARD_ERRORS * errors).all()


@pytest.mark.long
def test_too_few_replicas_of_extinction_give_reasons_for_values(tmp_path):
    with small_runs():
        names = follow("extinction", tmp_path, ["sweep.capacity=[10,25,50]"])
    assert names["found"].reason.str.contains("too few").all()


@pytest.mark.long
def test_extinction_meets_its_master_equation_and_comes_sooner_in_patches(tmp_path):
    names = follow("extinction", tmp_path)
    found, exact, lines = names["found"], names["exact"], names["lines"]
    assert (found.reason == "").all() and (tmp_path / "extinction-figures/rare_time.png").is_file()
    assert (abs(found.value - exact) < STANDARD_ERRORS * found.standard_error).all()
    one_patch = np.exp(np.log(exact).interp(capacity=lines[1].capacity))
    assert (lines[0.1].high < lines[1].low).all() and (lines[1].high < one_patch).all()
    two = {"sweep": None, "parameters.capacity": 5, "lattice.shape": [2], "species.N.diffusion": 1}
    two["rare.target"] = "sum(N) == 0"
    solved = ts.master_equation(ts.load("extinction", two), steady=True)
    assert abs(lines[1].value[0] - solved.mean_time) < STANDARD_ERRORS * lines[1].standard_error[0]


@SIZES
def test_the_outbreak_is_fitted_within_its_profile(tmp_path, small):
    warnings.filterwarnings("ignore", "a filter")  # far from the best fit, as the page says
    names = follow("influenza", tmp_path, ["run.realisations=1", "data.particles=50"] * small)
    assert 1.7 < names["beta"] < 2.1 and 0.45 < names["gamma"] < 0.55
    assert (tmp_path / "school-figures/log_likelihood-gamma.png").is_file()
    if not small:
        assert 1.4 < names["plausible"].min() < names["beta"] < names["plausible"].max() < 2.6


def test_a_burden_spreads_the_divisions_and_doubles_the_concentration(tmp_path):
    names = follow("growth", tmp_path)
    spread = names["ds"]["V"].sel(time=600).std("realisation")
    assert spread[0] < 1e-6 and spread[1] > 0.2
    assert_mean(names["ds"].concentration.sel(time=600, burden=0).values, 100)
    assert names["late"].value[1] == pytest.approx(200, rel=0.05)
