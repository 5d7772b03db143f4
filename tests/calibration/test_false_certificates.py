"""The promise, where it is hardest to keep: every candidate is just outside the tolerance.

The long check is `pytest -m long -s tests/calibration`, which prints its rates.
"""

import math

import numpy as np
import pytest
from support.calibration import birth_death, mean_time_to_one, true_statistic

import thetasweep as ts
from thetasweep.calibration import procedure, speed, verdicts
from thetasweep.calibration.confidence import Sample, Statistic, compare

THETAS = [7.25, 7.5, 7.75, 8]  # counts are whole, so these are one process on four random streams
JUST_UNDER = 0.999


def of_counts(statistic, transform):
    def observable(dataset):
        return transform(dataset.totals.isel(time=-1, species=0))

    return observable, statistic, {}, lambda theta: true_statistic(theta, statistic, transform)


UNTIL_ONE = {"run.times": [1e6], "run.stop": "N == 1"}
CASES = {
    "mean time to N = 1": ("end_time", "mean", UNTIL_ONE, mean_time_to_one),
    "sd of N": ("N", "sd", {}, lambda theta: true_statistic(theta, "sd")),
    "mean of N": ("N", "mean", {}, lambda theta: true_statistic(theta, "mean")),
    "mean of exp(N/2)": of_counts("mean", lambda counts: np.exp(counts / 2)),
    "sd of N^3": of_counts("sd", lambda counts: counts**3),
}


def count_false(case, seeds, most):
    observable, statistic, overrides, truth = CASES[case]
    error = truth(8) / truth(math.inf) - 1
    options = {"thetas": THETAS, "max_realisations": most, "workers": 1, "progress": False}
    results = [
        ts.calibrate(
            birth_death(seed, **overrides),
            observable,
            statistic,
            JUST_UNDER * abs(error),
            **options,
        )
        for seed in seeds
    ]
    widths = [np.diff(c.interval)[0] for result in results for c in result.candidates]
    assert np.median(widths) < 2 * abs(error), "intervals so wide could never certify"
    return sum(bool(result.certified) for result in results), error


@pytest.fixture(autouse=True)
def untimed(monkeypatch):
    monkeypatch.setattr(speed, "TIMING_SECONDS", 0)


@pytest.mark.long
@pytest.mark.parametrize("case", CASES)
def test_at_most_one_in_twenty_of_200_calibrations_certifies_falsely(case):
    false, error = count_false(case, range(200), 16_000)
    print(f"\n{case}: true error {error:+.2%}, {false} of 200 calibrations certified falsely")
    assert false <= 10


@pytest.mark.long
def test_few_of_ten_calibrations_certify_falsely():
    false, _ = count_false("sd of N", range(10), 8000)
    assert false <= 2  # at a true rate of 5%, more has a probability of 0.012


@pytest.mark.long
def test_the_risk_is_shared_among_the_candidates_of_all_methods(monkeypatch):
    risks = []

    def noting(statistic, sample, exact, risk):
        risks.append(risk)
        return compare(statistic, sample, exact, risk)

    monkeypatch.setattr(procedure, "compare", noting)
    asked = {"methods": "all", "thetas": [0, 1, 15], "max_realisations": 250, "workers": 1}
    result = ts.calibrate(birth_death(), "N", tolerance=1e-3, **asked)
    assert len(result.candidates) == 6
    assert risks[:6] == pytest.approx([0.05 / 6 / 11] * 6)
    assert sum(risks) <= 0.05 * (1 / 11 + 10 / 11 / 12) + 1e-12


@pytest.mark.long
def test_among_several_methods_the_wrong_ones_are_seldom_certified():
    """At Θ = 8 the paper's rule is just outside the tolerance, and strides are well inside it."""
    tolerance = JUST_UNDER * abs(true_statistic(8, "sd") / true_statistic(math.inf, "sd") - 1)
    asked = {"methods": "all", "thetas": THETAS, "max_realisations": 8000, "workers": 1}
    results = (ts.calibrate(birth_death(seed), "N", "sd", tolerance, **asked) for seed in range(60))
    passed = [{c.label for c in r.candidates if c.verdict == "certified"} for r in results]
    false, true = (sum(label in labels for labels in passed) for label in ("drop", "keep"))
    print(f"\nall methods: {false} of 60 certified falsely, and {true} certified strides")
    assert false <= 3
    assert true >= 54


def certifies(draw, scale, statistic, tolerance, seed, most=4000):
    """One candidate with the whole risk, whose values are `scale` times the exact ones."""
    rng = np.random.default_rng(seed)
    ours, exact = scale * draw(rng, most), draw(rng, most)
    for size, risk in verdicts.interims(most, 0.05):
        result = compare(
            Statistic.parse(statistic), Sample(ours[:size]), Sample(exact[:size]), risk
        )
        verdict = verdicts.judge("", statistic, result, size, tolerance).verdict
        if verdict != "undecided":
            return verdict == "certified"
    return False


DRAWS = {
    "lognormal": lambda rng, n: rng.lognormal(0, 1, n),
    "exponential": lambda rng, n: rng.exponential(1, n),
    "rare ones": lambda rng, n: 1.0 * (rng.random(n) < 0.05),
}


@pytest.mark.parametrize(
    ("draw", "statistic", "scale"),
    [("lognormal", "mean", 1.2), ("exponential", "sd", 0.7), ("rare ones", "mean", 0.6),
     ("exponential", "q0.9", 1.3)],
)  # fmt: skip
def test_skewed_samples_keep_the_promise_and_can_still_pass(draw, statistic, scale):
    tolerance = JUST_UNDER * abs(scale - 1)
    false = sum(certifies(DRAWS[draw], scale, statistic, tolerance, seed) for seed in range(100))
    true = sum(certifies(DRAWS[draw], 1, statistic, tolerance, seed) for seed in range(20))
    assert false <= 5
    assert true >= 5


def test_a_rare_extinction_that_a_small_sample_misses_gives_no_certificate():
    """The bulk is so narrow that a t-test would certify whenever it saw no extinction."""
    false = 0
    for seed in range(200):
        rng = np.random.default_rng(seed)
        ours, exact = rng.normal(100, 1, (2, 125))
        exact *= rng.random(125) > 0.011
        result = compare(Statistic("mean"), Sample(ours), Sample(exact), 0.005)
        false += verdicts.judge("", "mean", result, 125, 0.01).verdict == "certified"
    assert false == 0


def test_the_interim_analyses_share_out_no_more_than_the_risk_whatever_the_budget():
    short, long = list(verdicts.interims(3000, 0.05)), list(verdicts.interims(2**31 - 1, 0.05))
    assert sum(risk for _, risk in long) < 0.05
    assert short[:-1] == long[: len(short) - 1]
    assert short[-1][0] == 3000
