"""The particle filter against the forward algorithm."""

import pickle
import warnings

import numpy as np
import pytest
from scipy import linalg, stats
from support.figures import words
from support.runs import assert_same
from support.theory import assert_mean

import thetasweep as ts
from thetasweep.analysis.plots import fitting
from thetasweep.analysis.plots.data.subset import Subset

COUNTED = [7, 12, 19, 27, None, 33, 28, 31, 25, 30]
quiet = pytest.mark.filterwarnings("ignore:a filter")


def sis(particles=500, realisations=32, **tables):
    return {
        "parameters": {"b": 2},
        "species": {"I": 10},
        "reactions": {"I -> 2 I": {"propensity": "b * I * (200 - I) / 200"}, "I ->": 1},
        "run": {"realisations": realisations, "seed": 1},
        "data": {
            "table": {"day": range(1, 11), "cases": COUNTED},
            "time": "day",
            "particles": particles,
            "observe": {"cases": "binomial(I, 0.3)"},
        },
        **tables,
    }


def immigration(observe, times, values, run=None, **tables):
    """Arrivals at 8, each lost at 0.5. C counts the arrivals."""
    return {
        "species": {"N": "poisson(4)", "C": 0},
        "reactions": {"-> N + C": 8, "N ->": 0.5},
        "run": {"realisations": 100, "seed": 1, **(run or {})},
        "data": {
            "table": {"time": times, "y": values},
            "particles": 100,
            "observe": {"y": observe},
        },
        **tables,
    }


def forward(start, generator, times, densities):
    """The log-likelihood, and the distribution after each row."""
    total, now, filtered = 0.0, 0.0, []
    for time, density in zip(times, densities, strict=True):
        start, now = start @ linalg.expm(generator * (time - now)) * density, time
        total, start = total + np.log(start.sum()), start / start.sum()
        filtered.append(start)
    return total, np.array(filtered)


def birth_death(births, deaths):
    moves = np.diag(births[:-1], 1) + np.diag(deaths[1:], -1)
    return moves - np.diag(moves.sum(axis=1))


def assert_unbiased(ds, exact):
    assert_mean(np.exp(ds.log_likelihood.values - exact), 1.0)
    assert ds.log_likelihood.std() < 1  # or the mean's error would hide a bias


def test_a_sweep_gives_the_known_likelihoods_of_an_epidemic():
    ds = ts.run(sis(sweep={"b": [1.6, 2, 2.4]}), workers=1)
    found = ts.analysis.log_likelihood(ds)
    assert (abs(found.value - [-29.4546, -23.8978, -27.3034]) < 4 * found.standard_error).all()
    assert (found.standard_error < 0.1).all()
    assert ds.time.values.tolist() == list(range(1, 11))
    assert (ds.effective_particles.sel(time=5) == 500).all()
    n = np.arange(201.0)
    densities = [1 if y is None else stats.binom.pmf(y, n, 0.3) for y in COUNTED]
    _, filtered = forward(
        1.0 * (n == 10), birth_death(2 * n * (1 - n / 200), n), range(1, 11), densities
    )
    means = ds.sel(b=2).mean("realisation")
    np.testing.assert_allclose(means.filtered_mean.sel(species="I"), filtered @ n, rtol=0.01)
    np.testing.assert_allclose(means.filtered_observation[:, 0], 0.3 * filtered @ n, rtol=0.01)


N = np.arange(70.0)
TIMES, VALUES = [0, 0.3, 1.7, 2, 4.5], [3, 6, None, 9, 14]
DENSITIES = {
    "poisson(0.8 * N)": lambda y: stats.poisson.pmf(y, 0.8 * N),
    "binomial(N, 0.8)": lambda y: stats.binom.pmf(y, N, 0.8),
    "normal(N - 1, 2.5)": lambda y: stats.norm.pdf(y, N - 1, 2.5),
    "lognormal(log(N), 0.3)": lambda y: np.nan_to_num(stats.lognorm.pdf(y, 0.3, scale=N + 1e-9)),
    "negative_binomial(N, 6)": lambda y: stats.nbinom.pmf(y, 6, 6 / (6 + N)),
    "negative_binomial(N, inf)": lambda y: stats.poisson.pmf(y, N),
}


def exact_immigration(observe, generator=None):
    densities = [1 if y is None else DENSITIES[observe](y) for y in VALUES]
    generator = birth_death(8 + 0 * N, 0.5 * N) if generator is None else generator
    return forward(stats.poisson.pmf(N, 4), generator, TIMES, densities)[0]


@quiet
@pytest.mark.parametrize("observe", DENSITIES)
def test_each_distribution_with_a_gap_uneven_times_and_a_random_start(observe):
    ds = ts.run(immigration(observe, TIMES, VALUES), workers=1)
    assert_unbiased(ds, exact_immigration(observe))


@quiet
def test_an_increase_counts_from_the_row_before_even_if_that_is_a_gap():
    times, values = [0.5, 1.5, 2, 4], [2, None, 1, 9]
    study = immigration("binomial(increase(C), 0.5)", times, values, {"times": [1, 3, 5]})
    ds = ts.run(study, workers=1)
    assert ds.time.values.tolist() == [0.5, 1, 1.5, 2, 3, 4, 5]
    assert_unbiased(ds, stats.poisson.logpmf([2, 1, 9], [2, 2, 8]).sum())


@quiet
@pytest.mark.parametrize("method", ["ssa", "split", "tau"])
def test_a_sum_over_a_lattice(method):
    study = immigration("poisson(0.8 * sum(N))", TIMES, VALUES, {"method": method})
    study |= {"lattice": {"shape": [4]}, "reactions": {"-> N + C": 2, "N ->": 0.5}}
    study["species"]["N"] = {"initial": "poisson(1)", "diffusion": 20}
    assert_unbiased(ts.run(study, workers=1), exact_immigration("poisson(0.8 * N)"))


@quiet
def test_one_node_of_a_graph():
    study = immigration('poisson(0.8 * sum(N * (name == "a")))', TIMES, VALUES)
    study["graph"] = {"edges": {"from": ["a"], "to": ["b"]}}
    assert_unbiased(ts.run(study, workers=1), exact_immigration("poisson(0.8 * N)"))


@quiet
def test_a_stopped_particle_keeps_its_state():
    generator = birth_death(8 + 0 * N, 0.5 * N) * (N < 11)[:, None]
    ds = ts.run(immigration("poisson(0.8 * N)", TIMES, VALUES, {"stop": "N >= 11"}), workers=1)
    assert_unbiased(ds, exact_immigration("poisson(0.8 * N)", generator))


@quiet
def test_delays_and_events_go_with_each_particle():
    study = immigration("poisson(increase(C))", [1, 2, 3], [0, 9, 15])
    study |= {
        "parameters": {"k": 8},
        "reactions": [{"equation": "-> C", "rate": "k", "delay": 1}],
        "events": [{"at": 1, "set": {"k": 16}}],
    }
    n = np.arange(80)
    exact = sum(
        np.log(stats.poisson.pmf(n, k) @ stats.poisson.pmf(y, n)) for k, y in [(8, 9), (16, 15)]
    )
    assert_unbiased(ts.run(study, workers=1), exact)


@pytest.mark.parametrize("run", [{"method": "tau"}, {"theta": 10}])
def test_shortcuts_agree_with_kalmans_filter_at_high_counts(run):
    times, values, size = [0.5, 1, 2.5], [100_300, 99_800, 100_100], 1e5
    study = immigration("normal(N, 300)", times, values, run | {"realisations": 24})
    study |= {"species": {"N": size}, "reactions": {"-> N": size, "N ->": 1}}
    mean, variance, exact = size, 0.0, 0.0
    for decay, y in zip(np.exp(-np.diff(times, prepend=0)), values, strict=True):
        mean, variance = size + (mean - size) * decay, size + (variance - size) * decay**2
        exact += stats.norm.logpdf(y, mean, np.sqrt(variance + 300**2))
        gain = variance / (variance + 300**2)
        mean, variance = mean + gain * (y - mean), variance * (1 - gain)
    ds = ts.run(study, workers=1)
    assert_unbiased(ds, exact)
    assert_same(ds, ts.run(study, workers=2))


def test_a_filter_that_is_lost_or_collapses_names_the_row():
    lost = immigration("binomial(N, 0.5)", [1, 2, 3], [4, 900, 4], {"realisations": 2})
    with pytest.warns(ts.StudyWarning, match="lost every particle at row 2, where time = 2"):
        ds = ts.run(lost)
    assert (ds.log_likelihood == -np.inf).all()
    assert ts.analysis.log_likelihood(ds).value == -np.inf
    assert ds.filtered_mean.sel(time=[2, 3]).isnull().all()
    lost["data"]["observe"] = {"y": "poisson(N + 1)"}
    with pytest.warns(ts.StudyWarning, match="collapsed to a few effective particles at row 2"):
        assert np.isfinite(ts.likelihood(lost)())


def test_the_function_is_the_filter_of_a_run():
    study = ts.load(sis(realisations=3))
    f = pickle.loads(pickle.dumps(ts.likelihood(study)))
    ds = ts.run(ts.load(study, {"parameters.b": 2.1, "run.seed": 5}))
    assert f({"b": 2.1}, seed=5) == pytest.approx(ts.analysis.log_likelihood(ds).value.item())
    assert f({"b": 2.1}) != f({"b": 2.1})
    with pytest.raises(ts.StudyError, match="unknown parameter 'B'; did you mean 'b'"):
        f({"B": 2})
    with pytest.raises(ts.RunError, match=r"b = -1.*negative"):
        f({"b": -1})
    with pytest.raises(ts.StudyError, match=r"\[sweep\]"):
        ts.likelihood(sis(sweep={"b": [1, 2]}))


@quiet
def test_a_store_grows_and_is_drawn_and_exported(tmp_path):
    study = sis(100, 3, sweep={"b": [1.8, 2]}, observables={"share": "I / 200"})
    ts.run(study, tmp_path / "a.zarr")
    study["sweep"]["b"].append(2.2)
    study["run"]["realisations"] = 5
    ds = ts.run(study, tmp_path / "a.zarr")
    assert_same(ds, ts.run(study))
    np.testing.assert_allclose(200 * ds.share, ds.filtered_mean.sel(species="I"))
    names = {path.stem for path in ts.analysis.plot_dataset(ds, tmp_path / "figures")}
    assert {"log_likelihood", "filtered_observation", "filtered_mean"} <= names
    (drawn,) = fitting.figures_of(Subset(ds, "filtered_observation", ["b"]))
    assert "b = " in drawn.note
    assert "cases" in words(drawn.figure)
    ts.analysis.export_csv(ds, tmp_path / "tables")
    assert (tmp_path / "tables" / "log_likelihood.csv").exists()
    study["data"]["table"]["cases"] = [8, *COUNTED[1:]]
    with pytest.raises(ts.StudyError, match="data"):
        ts.run(study, tmp_path / "a.zarr")


def test_a_file_with_dates_and_gaps_gives_the_same_study_in_every_form(tmp_path):
    rows = [f"{day + 1:02}.03.2020;{'NA' if y is None else y}" for day, y in enumerate(COUNTED, 1)]
    (tmp_path / "cases.csv").write_text("\n".join(["Datum;in bed", *rows[::-1], "Source: us;"]))
    study = sis()
    study["run"]["origin"] = "2020-03-01"
    study["data"] |= {"table": tmp_path / "cases.csv", "time": "Datum", "date_format": "%d.%m.%Y"}
    study["data"]["observe"] = {"in bed": "binomial(I, 0.3)"}
    loaded = ts.load(study)
    assert ts.load(loaded.to_toml()) == ts.load(loaded.to_dict()) == loaded
    assert "in bed" in loaded._repr_html_()
    plain = ts.Study(loaded.model, ts.Run(realisations=32), data=ts.Data(**sis()["data"]))
    assert ts.likelihood(loaded)(seed=1) == ts.likelihood(plain)(seed=1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"data.observe.cases": "0.3 * I"}, "must be one distribution"),
        ({"data.observe.cases": "binomial(I, 3)"}, "probability of binomial.*from 0 to 1"),
        ({"data.observe.cases": "poisson(poisson(I))"}, "random draw"),
        ({"data.observe.cases": "poisson(increase(increase(I)))"}, "cannot hold another"),
        ({"data.observe.beds": "poisson(I)"}, "unknown column 'beds'"),
        ({"data.table.cases": [1.5] * 10}, "whole numbers.*1.5 at day = 1"),
        ({"data.table.day": list(range(-1, 9))}, "before the run's start"),
        ({"data.table.day": list(range(1990, 2000))}, "as years do"),
        ({"data.particles": 0}, "particles"),
        ({"lattice.shape": [3]}, r"write sum\("),
        ({"observables.new": "increase(I)"}, "only in data.observe"),
        ({"species.I": "negative_binomial(3, 2)"}, r"poisson\(gamma"),
        ({"rare.target": "I == 0"}, r"\[data\] cannot be combined with \[rare\]"),
        ({"record.totals": True}, r"totals cannot be combined with \[data\]"),
        ({"run.max_events": 5}, r"\[data\] cannot be combined with run.max_events"),
    ],
)
def test_refusals(changes, message):
    with warnings.catch_warnings(action="ignore"), pytest.raises(ts.StudyError, match=message):
        ts.load(sis(), changes)


def test_an_observation_without_a_density_is_an_error():
    study = immigration("poisson(increase(N))", [5, 6], [3, 1], {"realisations": 1})
    with pytest.raises(ts.RunError, match=r"data.observe.y has no density at time \d.*mean = -"):
        ts.run(study)
