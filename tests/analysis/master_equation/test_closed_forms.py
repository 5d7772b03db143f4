"""Solutions against theory, with `error` as a bound on how far they may be from it."""

import numpy as np
import pytest
from scipy import special, stats
from support.theory import solve

import thetasweep as ts

TOLERANCES = pytest.mark.parametrize("tolerance", [1e-2, 1e-5, 1e-8, 1e-11])
ROUNDING = 2e-14  # of the references
COPIES = np.arange(3000)


def study(species, reactions, times=(1,), run=(), **tables):
    document = {"species": species, "reactions": reactions, "run": {"times": times, **dict(run)}}
    return ts.load(document | tables)


def assert_within_error(ds, expected, tolerance=1e-8, species=-1):
    """`expected` has a distribution over COPIES for each time."""
    found = ds.probability.isel(species=species).reindex(copies=COPIES, fill_value=0)
    assert (found >= 0).all() and (ds.error <= tolerance).all()
    assert (abs(found - expected).sum("copies") <= ds.error + ROUNDING).all()


@TOLERANCES
def test_immigration_and_death_is_poisson(tolerance):
    times = np.array([0, 0.01, 0.5, 3, 50])
    ds = ts.master_equation(study({"A": 0}, {"-> A": 40, "A ->": 1}, times), tolerance=tolerance)
    means = 40 * -np.expm1(-times)
    assert_within_error(ds, stats.poisson(means[:, None]).pmf(COPIES), tolerance)
    for moment in (ds.count_mean, ds.count_variance):
        np.testing.assert_allclose(moment.squeeze(), means, rtol=20 * tolerance)


def test_the_error_is_what_was_lost_and_not_just_the_tolerance():
    growing = study({"A": 1}, {"A -> 2 A": 1}, [3])
    ds = ts.master_equation(growing, tolerance=0.05)
    assert_within_error(ds, stats.geom(np.exp(-3)).pmf(COPIES), 0.05)
    assert ds.error.item() == pytest.approx(1 - ds.probability.sum().item(), rel=0.2)


@TOLERANCES
def test_bursts_are_negative_binomial(tolerance):
    burst = {"equation": "-> n P", "rate": 3, "draw": {"n": "geometric(8)"}}
    gene = study({"P": 0}, [burst, {"equation": "P ->", "rate": 1}], [45])
    expected = stats.nbinom(3, 1 / 9).pmf(COPIES)
    for steady in (False, True):
        ds = ts.master_equation(gene, steady=steady, tolerance=tolerance)
        assert_within_error(ds, expected, tolerance)


def telegraph(on, off, made):
    """Peccoud and Ycart's distribution, after Kummer's transformation so that nothing cancels."""
    n = COPIES[:400]
    ratio = special.betaln(on + n, off) - special.betaln(on, off)
    p = np.exp(stats.poisson(made).logpmf(n) + ratio) * special.hyp1f1(off, on + off + n, made)
    return np.pad(p, (0, len(COPIES) - len(n)))


@TOLERANCES
@pytest.mark.parametrize(("on", "off", "made"), [(0.6, 0.9, 30), (3, 20, 60)])
def test_the_telegraph_gene(on, off, made, tolerance):
    reactions = {"Off <-> On": [on, off], "On -> On + M": made, "M ->": 1}
    gene = study({"Off": 1, "On": 0, "M": 0}, reactions, [45])
    for steady in (False, True):
        ds = ts.master_equation(gene, steady=steady, tolerance=tolerance)
        assert_within_error(ds, telegraph(on, off, made), tolerance)


def test_a_tail_keeps_its_digits():
    ds = ts.master_equation(study({"A": 0}, {"-> A": 5, "A ->": 1}), tolerance=1e-60)
    expected = stats.poisson(5 * -np.expm1(-1)).pmf(np.arange(55))
    assert expected[-1] < 1e-45
    np.testing.assert_allclose(ds.probability.squeeze()[:55], expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("rate", "integral"),
    [
        ("10 * (1 + sin(3 * time))", lambda t: 10 * (t + (1 - np.cos(3 * t)) / 3)),
        ("3000 * (time > 1.3 and time < 1.31)", lambda t: 3000 * np.clip(t - 1.3, 0, 0.01)),
        ("20 * (time % 1 < 0.25)", lambda t: 20 * (t // 1 / 4 + np.minimum(t % 1, 0.25))),
        ("1e4 * exp(-((time - 3) / 0.001)^2)", lambda t: 10 * np.sqrt(np.pi) * (t > 3)),
    ],
)
def test_births_at_a_rate_in_time_are_poisson(rate, integral):
    times = np.array([0.7, 2.2, 5])
    ds = ts.master_equation(study({"A": 0}, {"-> A": rate}, times))
    assert_within_error(ds, stats.poisson(integral(times)[:, None]).pmf(COPIES))


def test_a_random_start_a_dose_and_a_division():
    events = [
        {"at": 1, "set": {"A": "A + poisson(7)"}},
        {"at": 2, "set": {"A": "binomial(A, 0.5)"}},
    ]
    ds = ts.master_equation(study({"A": "poisson(20)"}, {"A ->": 0.3}, [0, 1, 2], events=events))
    dosed = 20 * np.exp(-0.3) + 7
    means = np.array([20, dosed, dosed * np.exp(-0.3) / 2])
    assert_within_error(ds, stats.poisson(means[:, None]).pmf(COPIES))


def test_walkers_on_a_line_are_binomial():
    walkers = {"A": {"initial": "12 * (ix == 0)", "diffusion": 1}}
    ds = ts.master_equation(study(walkers, [], lattice={"shape": [4]}))
    one, _ = solve((0,), lambda s: [(1, (min(s[0] + 1, 3),)), (1, (max(s[0] - 1, 0),))], 1)
    for (site,), chance in one.items():
        assert_within_error(ds.isel(x=site), stats.binom(12, chance).pmf(COPIES))


def test_a_joint_distribution_is_multinomial():
    chain = study({"A": 9, "B": 0}, {"A -> B": 1, "B ->": 1})
    joint = ts.master_equation(chain, joint=["B", "A"]).joint_probability.sel(time=1)
    assert joint.dims == ("copies_B", "copies_A")
    for b, a in ((b, a) for b, a in np.ndindex(10, 10) if a + b <= 9):
        chance = stats.multinomial(9, [1 / np.e, 1 / np.e, 1 - 2 / np.e]).pmf([a, b, 9 - a - b])
        assert joint[b, a] == pytest.approx(chance, abs=1e-9)


def test_a_stopped_run_keeps_its_last_state():
    times = np.array([0.5, 2, 6])
    ds = ts.master_equation(study({"A": 0}, {"-> A": 2}, times, {"stop": {"full": "A >= 5"}}))
    for reached in (ds.reached.sel(stop="full"), ds.probability.sel(species="A", copies=5)):
        np.testing.assert_allclose(reached, stats.gamma(5, scale=0.5).cdf(times), atol=1e-8)
    assert ds.sizes["copies"] == 6


@pytest.mark.parametrize(
    ("theta", "time", "mean", "sd"),
    [
        *((theta, 0.01, 17.5982, 1.3337) for theta in (0, 5, 8, 10, 12)),
        ("inf", 0.01, 17.5911, 1.7808),
        (0, 10, 6, 0),
        (5, 10, 6, 0),
        (8, 10, 5.1809, 2.06),
        (10, 10, 5.0562, 2.1845),
        (12, 10, 5.0368, 2.2026),
        (15, 10, 5.034, 2.2052),
        ("inf", 10, 5.0339, 2.2053),
    ],
)
def test_the_papers_birth_and_death(theta, time, mean, sd):
    ds = ts.master_equation(ts.load("birth-death", {"run.times": [time], "sweep.theta": [theta]}))
    found = ds.count_mean.item(), ds.count_variance.item() ** 0.5
    assert found == pytest.approx((mean, sd), abs=6e-5)


def test_an_outbreaks_final_size_is_that_of_its_jumps():
    people, chances = 60, {(59, 1): 1.0}
    states = [(s, i) for s in range(59, -1, -1) for i in range(people - s, 0, -1)]
    for s, i in states:
        here, infects = chances.pop((s, i), 0), 2 * s / (2 * s + people)
        for state, share in (((s - 1, i + 1), infects), ((s, i - 1), 1 - infects)):
            chances[state] = chances.get(state, 0) + here * share
    sir = study({"I": 1, "S": 59}, {"S + I -> 2 I": 2 / people, "I ->": 1})
    ds = ts.master_equation(sir, steady=True)
    assert_within_error(ds, [chances.get((s, 0), 0) for s in COPIES])


def test_a_lattice_may_grow_into_stopped_states_alone():
    species = {"A": {"hop": "1 / (1 + A)"}}
    filling = study(species, {"-> A": 1}, run={"stop": "sum(A) >= 1"}, lattice={"shape": [2]})
    assert ts.master_equation(filling).reached.item() == pytest.approx(1 - np.exp(-2))
