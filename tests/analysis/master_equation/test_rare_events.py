"""Mean times and chances far beyond what a plain sparse solve can give."""

import numpy as np
import pytest

import thetasweep as ts

LONG = pytest.mark.long


def stopped(species, reactions, stop, **tables):
    run = {"times": [100], "stop": stop}
    return ts.load({"species": species, "reactions": reactions, "run": run} | tables)


def test_the_time_to_extinction_reaches_1e53():
    reactions = {"N -> 2 N": 1, "N ->": 0.5, "2 N -> N": "0.5 / K"}
    tables = {"parameters": {"K": 1}, "sweep": {"K": [10, 30, 100, 400]}}
    ds = ts.master_equation(stopped({"N": "K"}, reactions, "N == 0", **tables), steady=True)
    np.testing.assert_allclose(ds.mean_time, [83.299, 19_812.28, 2.17307e13, 1.01906e53], rtol=1e-5)
    np.testing.assert_allclose(ds.chance, 1, atol=1e-8)


@pytest.mark.parametrize(
    ("s", "a", "b", "expected"),
    [(10, 37, 3, 319.976), (30, 112, 8, 94_954.3), pytest.param(60, 224, 16, 5.047e8, marks=LONG)],
)
def test_a_toggles_switching_time(s, a, b, expected):
    reactions = {"-> A": f"4 * {s} / (1 + (B / {s})^2)", "-> B": f"4 * {s} / (1 + (A / {s})^2)"}
    toggle = stopped({"A": a, "B": b}, reactions | {"A ->": 1, "B ->": 1}, f"B - A >= {2 * s}")
    assert ts.master_equation(toggle, steady=True).mean_time == pytest.approx(expected, rel=1e-4)


def test_a_chance_far_below_the_tolerance():
    stops = {"lost": "N == 0", "large": "N == 100"}
    ds = ts.master_equation(stopped({"N": 1}, {"N -> 2 N": 1, "N ->": 1.25}, stops), steady=True)
    assert ds.chance.sel(stop="large") == pytest.approx(0.25 / (1.25**100 - 1), rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("level", "chance", "mean_time"),
    [(150, 3.4835e-4, 268_256), pytest.param(250, 3.7145e-12, 2.465e13, marks=LONG)],
)
def test_a_protein_that_rarely_reaches_a_level(level, chance, mean_time):
    reactions = {"-> M": 2, "M ->": 1, "M -> M + P": 5, "P ->": 0.2}
    gene = stopped({"M": 2, "P": 50}, reactions, f"P >= {level}")
    assert ts.master_equation(gene).reached.item() == pytest.approx(chance, rel=1e-4, abs=0)
    assert ts.master_equation(gene, steady=True).mean_time == pytest.approx(mean_time, rel=2e-4)


def test_a_stop_that_may_never_come_has_an_infinite_mean_time():
    ruin = stopped({"N": 3}, {"N -> 2 N": 1, "N ->": 1}, "N == 12")
    ds = ts.master_equation(ruin, steady=True)
    assert ds.mean_time == np.inf and ds.chance.item() == pytest.approx(3 / 12)


def test_a_likelier_stable_state_is_found_beyond_a_barrier_of_1e30():
    """Schlögl's model, whose distribution follows from detailed balance."""
    size, n = 1000, np.arange(1, 6000.0)
    up, down = "size * (0.15 + 3 * (N / size)^2)", "N * (1.8 + (N / size)^2)"
    reactions = [{"equation": "-> N", "propensity": up}, {"equation": "N ->", "propensity": down}]
    schlogl = stopped({"N": 0}, reactions, None, parameters={"size": size})
    ratios = size * (0.15 + 3 * ((n - 1) / size) ** 2) / (n * (1.8 + (n / size) ** 2))
    log = np.cumsum([0, *np.log(ratios)])
    expected = np.exp(log - np.logaddexp.reduce(log))
    assert expected[size // 2 : size].min() < 1e-30 * expected[: size // 2].max()
    assert expected[size:].sum() > 0.5
    found = ts.master_equation(schlogl, steady=True).probability.squeeze()
    assert abs(found.reindex(copies=range(6000), fill_value=0) - expected).sum() < 1e-8


@LONG
def test_a_long_wait_is_extrapolated_within_the_error():
    """The counts are in balance long before the switch flips, which it does at a constant rate."""
    reactions = {"-> A": 12, "A ->": 1, "-> B": 12, "B ->": 1, "-> On": 1e-7}
    slow = ts.load(stopped({"A": 0, "B": 0, "On": 0}, reactions, "On > 0"), {"run.times": [1e7]})
    ds = ts.master_equation(slow, tolerance=1e-5)
    assert abs(ds.reached.item() - (1 - 1 / np.e)) <= ds.error.item() <= 1e-5
