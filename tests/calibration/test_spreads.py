import dataclasses
import math

import numpy as np
import pytest
from support.calibration import birth_death, true_statistic

import thetasweep as ts
from thetasweep.calibration import speed, spreads
from thetasweep.calibration.answer import SweepCalibration
from thetasweep.pipeline.dataset.selection import select

LOGISTIC = {
    "species": {"N": 660},
    "reactions": [{"equation": "N -> 2 N", "rate": 1}, {"equation": "2 N -> N", "rate": 1 / 700}],
    "run": {"times": [5], "seed": 1, "noise": "drop"},
}
# Each open site holds a Poisson count of A with mean 40, at all times.
RING = {
    "lattice": {"shape": [9], "boundary": "periodic", "mask": "ix > 0"},
    "species": {"A": {"initial": "poisson(40)", "diffusion": 5}, "B": {"initial": 1}},
    "observables": {"twice": "2 * sum(A)", "site_variance_0": "B"},
    "run": {"times": [1, 2], "seed": 1, "noise": "drop"},
    "record": {"first_time": {"full": "B > 1"}},
}


@pytest.fixture(autouse=True)
def timed_by_events(monkeypatch):
    def cost(increments):
        events = sum(p.events for p in increments) / sum(p.values.shape[1] for p in increments)
        return events, events

    monkeypatch.setattr(speed, "TIMING_SECONDS", 0)
    monkeypatch.setattr(speed, "_cost", cost)


def test_advice_on_a_mean_warns_that_the_sd_collapses():
    result = ts.calibrate(LOGISTIC, "N", tolerance=0.05, thetas=[10], workers=1)
    [sd] = result.candidates[0].spreads
    assert (result.theta, sd.far_off) == (10, True)
    assert sd.exact == pytest.approx(math.sqrt(700), rel=0.2)
    assert sd.error < -0.8
    assert "changes the sd of N" in str(result).splitlines()[-1]
    assert "--methods keep" in result.to_dict()["warnings"][0]
    assert "distorts" in result.plot().axes[1].get_title("left")


def test_the_error_of_the_sd_is_that_of_the_master_equation():
    result = ts.calibrate(birth_death(), "N", thetas=[5, 15], max_realisations=2000, workers=1)
    for candidate, far_off in zip(result.candidates, (True, False), strict=True):
        [sd] = candidate.spreads
        truth = true_statistic(candidate.theta, "sd") / true_statistic(math.inf, "sd") - 1
        assert sd.interval[0] <= truth <= sd.interval[1]
        assert sd.far_off == far_off
    assert not result.warnings


def test_advice_on_a_total_warns_that_the_sites_become_alike():
    result = ts.calibrate(RING, "A", tolerance=0.1, thetas=[0, 1000], workers=1)
    netted, untouched = (c.spreads for c in result.candidates)
    assert [s.far_off for s in (*netted, *untouched)] == [False, True, False, False]
    error = 40 * 7 / 8 * math.sqrt(2 / 7 / result.candidates[0].realisations)
    assert netted[1].exact == pytest.approx(40 * 7 / 8, abs=4 * error)
    assert "the variance across sites of A" in result.warnings[0]


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("twice", ["A"]),
        ("B(time=1, ix=2)", ["B(time=1)"]),
        ("first_passage(species=B, ix=2)", ["B"]),
        ("full", ["B"]),
        ("end_time", ["A", "B"]),
    ],
)
def test_the_variance_is_that_of_the_observed_species_at_the_observed_time(text, names):
    study = ts.load(RING)
    _, variances = spreads.with_site_variances(study, [select(text, study)])
    assert [variance.name for variance in variances] == names


def test_the_variance_leaves_out_the_walls():
    study = ts.load(RING, {"run.realisations": 3, "record.counts": True})
    study, [variance] = spreads.with_site_variances(study, [select("A(time=1)", study)])
    dataset = ts.run(study, workers=1)
    counts = dataset.counts.sel(species="A", time=1).values[:, 1:]
    np.testing.assert_allclose(variance(dataset), counts.var(axis=1))


def test_equal_samples_seldom_draw_a_warning():
    rng = np.random.default_rng(1)
    found = [spreads.measure("", "sd", *rng.exponential(1, (2, 125)), 0.02) for _ in range(200)]
    assert sum(spread.far_off for spread in found) <= 4


def test_a_notebook_shows_the_table_and_keeps_text_as_text():
    def function(dataset):
        return dataset.events

    page = ts.calibrate(
        birth_death(), ["N(time='10')", function], thetas=[5], max_realisations=4
    )._repr_html_()
    assert page.count("<tr>") == 2
    assert "N(time=&#x27;10&#x27;)" in page


def test_a_warning_names_the_strides_that_keep_the_noise():
    asked = {"tolerance": 0.2, "methods": ["drop", "keep"], "thetas": [10], "workers": 1}
    mean = ts.calibrate(LOGISTIC, "N", **asked)
    assert mean.settings["run.noise"] == "drop"
    assert "with strides (--set run.theta=10 run.noise=keep run.method=ssa)" in mean.warnings[0]
    both = ts.calibrate(LOGISTIC, "N", ["mean", "sd"], **asked)
    assert both.settings == {"run.theta": 10, "run.noise": "keep", "run.method": "ssa"}
    assert not both.warnings


def test_a_result_prints_its_table_but_has_a_repr_of_one_line():
    result = ts.calibrate(birth_death(), "N", thetas=[5], max_realisations=4)
    sweep = SweepCalibration([dataclasses.replace(result, point={"k": k}) for k in (1, 2)])
    assert "verdict" in str(result)
    assert repr(result).startswith("<Calibration: mean of N")
    assert str(result).splitlines()[-1] in repr(result)
    assert "\n" not in repr(result)
    assert repr(sweep) == "<SweepCalibration: 2 points (k)>"
    assert str(sweep).count("verdict") == 2
