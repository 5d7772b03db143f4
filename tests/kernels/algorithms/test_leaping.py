"""Tau-leaping at high counts, and beside them. The other suites leap at low counts."""

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from support.kernel import birth_death, reactions, simulate
from support.theory import (
    STANDARD_ERRORS,
    assert_counts_follow,
    assert_distribution,
    assert_follows,
    assert_mean,
    assert_variance,
    solve,
)

EPSILON = 0.03


def leap(document, realisations, share=0.9, algorithm="tau"):
    """Run with `method = "tau"`, and assert that leaps made so much of the firings."""
    result = simulate(document, realisations, algorithm)
    assert result.state.leapt > share * result.events.sum()
    return result


def beside_plenty(document):
    """With an abundant species that the others do not read, so that leaps pay."""
    species = document["species"] | {"plenty": 1e7}
    return document | {
        "species": species,
        "reactions": [*document["reactions"], {"equation": "plenty ->", "rate": 0.01}],
    }


def assert_close(samples, reference, share):
    """The means agree to a share of the reference's, beyond what chance explains."""
    errors = [np.std(x, axis=0) / np.sqrt(len(x)) for x in (samples, reference)]
    mean, expected = np.mean(samples, axis=0), np.mean(reference, axis=0)
    allowed = share * np.abs(expected) + STANDARD_ERRORS * np.hypot(*errors)
    assert np.all(np.abs(mean - expected) <= allowed), (mean, expected, allowed)


def squares(counts):
    return (counts - counts.mean(axis=0)) ** 2


def test_leaps_are_taken_and_no_count_goes_negative():
    document = {
        "species": {"A": 100_000, "B": 200},
        "reactions": reactions(("A ->", 1), ("A + B ->", 1e-5)),
        "run": {"times": {"stop": 30, "step": 0.25}},
        "record": {"counts": True, "first_passage": {"species": "A", "direction": "down"}},
    }
    document["record"]["first_passage"]["levels"] = [1, 2, 90_000, 90_001]
    result = leap(document, 200)
    assert result.counts.min() == 0
    assert np.all(result.counts[:, -1, 0] == 0)
    one, two, high, higher = result.first_passage.T
    assert np.all(one > two) and np.all(high > higher)  # no leap passes a level
    assert_mean(high, np.sum(1 / np.arange(90_001, 100_001)) / 1.002, 1e-5)


@pytest.mark.parametrize("epsilon", [0.2, 0.1])
def test_the_bias_of_a_decay_is_second_order_in_epsilon(epsilon):
    """A step h leaves 1 - h + h² / 2 of the count, which is about h² / 6 too much an e-fold."""
    run = {"times": [1], "epsilon": epsilon}
    document = {"species": {"A": 1e9}, "reactions": reactions(("A ->", 1)), "run": run}
    bias = leap(document, 50).counts.mean() / (1e9 / np.e) - 1
    h = epsilon / (1 + 2 * epsilon)
    assert bias == pytest.approx((1 - h + h * h / 2) ** (1 / h) * np.e - 1, rel=0.1)


@pytest.mark.parametrize("algorithm", ["tau", "leaping lanes"])
@pytest.mark.parametrize(("start", "reaction", "sign"), [(1e9, "N ->", -1), (1e4, "N -> 2 N", 1)])
def test_eleven_e_folds_add_up_to_no_error(algorithm, start, reaction, sign):
    document = {"species": {"N": start}, "reactions": {reaction: 1}, "run": {"times": [11]}}
    counts = leap(document, 200, 0.01, algorithm).counts  # of which one lane has its share
    assert_close(counts, [start * np.exp(11 * sign)], 0.005)


def test_an_oscillation_keeps_its_swing_and_its_phase_for_a_hundred_cycles():
    size, times = 1e9, np.arange(630, 637, 0.5)
    document = {
        "species": {"X": 1.5 * size, "Y": size},
        "reactions": {"X -> 2 X": 1, "X + Y -> 2 Y": 1 / size, "Y ->": 1},
        "run": {"times": times},
    }

    def rates(_, state):
        return [state[0] * (1 - state[1]), state[1] * (state[0] - 1)]

    path = solve_ivp(rates, (0, 637), [1.5, 1], "DOP853", times, rtol=1e-10).y.T
    assert leap(document, 4).counts.mean(axis=0) / size == pytest.approx(path, rel=0.02)


def test_a_rare_species_follows_a_rate_that_changes_during_the_leaps():
    """M is lost at a rate that grows with A. Were it held in a leap, 10% more would be left."""
    document = {
        "species": {"A": 1e7, "M": 300},
        "reactions": reactions(("A -> 2 A", 1), ("A + M -> A", 1e-9)),
        "run": {"times": [5.3], "epsilon": 0.1},
    }
    left = leap(document, 2000).counts[:, 0, 1]
    assert_close(left, [300 * np.exp(-0.01 * np.expm1(5.3))], 0.02)


def test_the_variance_at_a_steady_state_is_kept():
    document = {"species": {"A": 1e6}, "reactions": reactions(("<-> A", [1e6, 1]))}
    counts = leap(document | {"run": {"times": [8]}}, 20_000).counts
    assert_mean(counts, 1e6)
    assert_mean((counts - 1e6) ** 2, 1e6)


def test_a_time_average_has_no_lag():
    document = {"species": {"A": 1e9}, "reactions": reactions(("A ->", 1)), "run": {"times": [2]}}
    average = leap(document | {"record": {"time_average": {"from": 0}}}, 4).time_average
    assert average == pytest.approx(1e9 * -np.expm1(-2) / 2, rel=0.001)


@pytest.mark.parametrize("way", ["first_passage", "first_time", "sum", "moving level"])
def test_every_kind_of_level_is_met_at_its_own_firing(way):
    """The level is 1% away, so a leap could pass it."""
    condition = {"sum": "sum(A) >= 2020000", "moving level": "A >= 1010000 + 1e-9 * time"}
    document = {
        "species": {"A": 1e6},
        "reactions": reactions(("-> A", 1e6)),
        "run": {"times": [0.03]},
        "record": {"first_time": {"met": condition.get(way, "A >= 1010000")}},
    }
    if way == "first_passage":
        document["record"] = {way: {"species": "A", "levels": [1_010_000]}}
    sites = 1 + (way == "sum")
    result = leap(document | {"lattice": {"shape": [sites]}}, 1000, 0.5)
    times = result.first_passage.ravel() if way == "first_passage" else result.met
    assert_follows(times, stats.gamma(10_000 * sites + (way == "moving level"), scale=1e-6 / sites))


@pytest.mark.parametrize("theta", [np.inf, 10])
def test_leaping_diffusion_conserves_copies_and_follows_the_heat_equation(theta):
    start = np.array([4e5, 1e5, 1e5, 0, 0, 0])
    document = {
        "lattice": {"shape": [6]},
        "species": {"A": {"initial": start, "diffusion": 1}},
        "run": {"times": [2], "theta": theta, "noise": "drop"},
    }
    counts = leap(document, 20, 0.5).counts[:, 0, 0]
    links = np.eye(6, k=1) + np.eye(6, k=-1)
    assert np.all(counts.sum(axis=1) == 6e5)
    assert np.allclose(
        counts.mean(axis=0), expm(2 * (links - np.diag(links.sum(0)))) @ start, rtol=0.015
    )


def test_netting_lowers_the_noise_of_leaps_too():
    document = {"species": {"A": 2e5}, "reactions": reactions(("<-> A", [1e5, 1]))}
    exact, netted = (
        leap(document | {"run": {"times": [3], "theta": theta, "noise": "drop"}}, 500).counts
        for theta in (np.inf, 10)
    )
    assert netted.mean() == pytest.approx(1e5 * (1 + np.exp(-3)), rel=0.01)
    assert netted.var() < 0.1 * exact.var()


def test_no_leap_crosses_theta():
    """Below Θ the count wanders, and from Θ on nothing moves it."""
    document = {"species": {"A": 99_700}, "reactions": reactions(("-> A", 1e5))}
    document["reactions"].append({"equation": "A ->", "propensity": 1e5})
    counts = leap(
        document | {"run": {"times": [1], "theta": 1e5, "noise": "drop"}}, 4000, 0.5
    ).counts
    assert counts.max() == 1e5
    assert_mean(counts == 1e5, 2 * stats.norm.sf(300 / np.sqrt(2e5)))


def test_leaps_follow_a_rate_that_depends_on_time_and_respect_max_events():
    document = {"species": {"A": 1e7}, "reactions": reactions(("-> A", "1e5 * (1 + sin(time))"))}
    result = leap(document | {"run": {"times": [3]}}, 20)
    assert result.events.mean() == pytest.approx(1e5 * (4 - np.cos(3)), rel=0.002)
    capped = leap(document | {"run": {"times": [3], "max_events": 123_456}}, 20)
    assert np.all(capped.events == 123_456)


def test_a_rare_species_beside_an_abundant_one_has_its_exact_law():
    document = {"species": {"M": 0}, "reactions": reactions(("<-> M", [1, 10]))}
    counts = leap(beside_plenty(document | {"run": {"times": [1]}}), 20_000).counts
    assert_counts_follow(counts[:, 0, 0], stats.poisson(0.1 * (1 - np.exp(-10))))


def test_a_rare_nonlinear_species_beside_an_abundant_one_follows_its_master_equation():
    def moves(state):
        (n,) = state
        return [(5 * n * (n < 60), (n + 1,)), (n * (n - 1), (n - 1,))]

    counts = leap(beside_plenty(birth_death(times=[1])), 10_000).counts
    assert_distribution(counts[:, 0, 0], solve((20,), moves, 1)[0])


def test_a_rare_species_that_hops_beside_an_abundant_one_has_its_exact_law():
    document = {
        "lattice": {"shape": [3]},
        "species": {"M": {"diffusion": 4}},
        "reactions": reactions(("-> M", "2 * (ix == 0)"), ("M ->", 10)),
        "run": {"times": [2]},
    }
    counts = leap(beside_plenty(document), 10_000).counts[:, 0, 0]
    means = np.linalg.solve([[14, -4, 0], [-4, 18, -4], [0, -4, 14]], [2, 0, 0])
    for site, mean in enumerate(means):
        assert_counts_follow(counts[:, site], stats.poisson(mean))


@pytest.mark.parametrize(("start", "rate", "rise"), [(0, 1, 3), (100_000, 1e4, 200)])
def test_a_stop_comes_at_the_firing_that_makes_it_true(start, rate, rise):
    run = {"times": [50], "stop": f"M >= {start + rise}"}
    document = {"species": {"M": start}, "reactions": reactions(("-> M", rate)), "run": run}
    result = leap(beside_plenty(document), 5000, 0.5)
    assert np.all(result.counts[:, 0, 0] == start + rise)
    assert_follows(result.end_time, stats.gamma(rise, scale=1 / rate))


def test_an_event_on_an_abundant_species_comes_at_its_level():
    document = {
        "species": {"A": 1e5, "resets": 0},
        "reactions": reactions(("-> A", 1e5)),
        "events": [{"when": "A >= 110000", "set": {"A": 1e5, "resets": "resets + 1"}}],
        "run": {"times": [1.05]},
    }
    a, resets = leap(document, 3000).counts[:, 0].T
    births = a - 100_000 + 10_000 * resets
    assert_mean(births, 105_000)
    assert_variance(births, 105_000)


@pytest.mark.parametrize("exponent", [4, 40, 200])
def test_a_steep_law_keeps_the_variance_of_linear_noise(exponent):
    """The count relaxes at the rate 1 + exponent / 2, and gains a variance of 2 K in unit time."""
    size, relaxation = 5e7, 1 + exponent / 2
    laws = [("-> A", f"{2 * size} / (1 + (A / {size})^{exponent})"), ("A ->", "A")]
    document = {"species": {"A": size}, "reactions": reactions(*laws, key="propensity")}
    counts = leap(document | {"run": {"times": [4 / relaxation]}}, 6000).counts
    assert_close(squares(counts), [size / relaxation], EPSILON)


def test_no_leap_crosses_a_wall_and_a_wall_holds_back_no_other_count():
    laws = [("-> A", "1e4 * (A < 100100)"), ("B ->", "B * (A < 100101)")]
    document = {"species": {"A": 1e5, "B": 1e7}, "reactions": reactions(*laws, key="propensity")}
    counts = leap(document | {"run": {"times": [0.005, 1]}}, 3000, 0.99).counts
    assert_counts_follow(counts[:, 0, 0] - 100_000, stats.poisson(50))
    assert np.all(counts[:, 1, 0] == 100_100)


def test_a_count_held_by_a_small_step_in_its_law_keeps_its_narrow_spread():
    """Each step away from the level is 0.8 times as likely as the step back."""
    laws = [("-> A", "if(A < 100000, 500, 320)"), ("A ->", 400)]
    document = {"species": {"A": 1e5}, "reactions": reactions(*laws, key="propensity")}
    document["run"] = {"times": [2]}
    counts = leap(beside_plenty(document), 1000, 0.5).counts[:, 0, 0]
    assert_counts_follow(counts - 100_000, stats.dlaplace(-np.log(0.8)))


def random_network(rng):
    """Two abundant species and two rare, each made, lost and regulated, perhaps steeply."""
    sizes = {"P": 10 ** rng.uniform(4.3, 4.8), "Q": 10 ** rng.uniform(3, 4.3)}
    sizes |= {"M": 10 ** rng.uniform(-1, 0.7), "G": 10 ** rng.uniform(0, 1.7)}
    names, laws = list(sizes), []
    for name, size in sizes.items():
        other = rng.choice([n for n in names if n != name])
        level, speed = (
            f"({other} / {sizes[other]:.4g})",
            10 ** rng.uniform(-0.3, 0.3 + (name == "M")),
        )
        steep = 1 + rng.integers(8)
        made = rng.choice(
            [
                "1",
                f"2 / (1 + {level}^{steep})",
                f"2 * {level} / (1 + {level})",
                f"0.5 + ({level} > 1)",
            ]
        )
        burst = rng.choice([1, 1, 3])
        laws.append((f"-> {burst} {name}", f"{speed * size / burst:.4g} * ({made})"))
        laws.append((f"{name} ->", f"{speed:.4g} * {name}"))
    a, b, c = rng.permutation(names)[:3]
    binding = 0.5 * min(sizes[a], sizes[b], sizes[c]) / (sizes[a] * sizes[b])
    document = {
        "species": {name: round(size * rng.uniform(0, 2)) for name, size in sizes.items()},
        "reactions": reactions(*laws, key="propensity") + reactions((f"{a} + {b} -> {c}", binding)),
        "run": {"times": [0.3, 1]},
    }
    if rng.random() < 0.3:
        document["lattice"] = {"shape": [2]}
        document["species"] = {
            name: {"initial": [count, count // 2], "diffusion": rng.uniform(0, 0.5)}
            for name, count in document["species"].items()
        }
    return document


@pytest.mark.parametrize(
    "seed", [*range(2), *(pytest.param(seed, marks=pytest.mark.long) for seed in range(2, 80))]
)
@pytest.mark.long
def test_random_networks_of_rare_and_abundant_species_agree_with_the_exact_method(seed):
    document = random_network(np.random.default_rng(seed))
    realisations = 200 if "lattice" in document else 2000
    exact = simulate(document, realisations).counts
    # Left to choose, the kernel may find that few leaps pay, so it is also made to take them all.
    for result in (leap(document, realisations, 0), leap(document, realisations, 0.9, "leaping")):
        assert_close(result.counts, exact, EPSILON)
        assert_close(squares(result.counts), squares(exact), 2 * EPSILON)


@pytest.mark.parametrize(("theta", "leaps"), [(np.inf, True), (10, False)])
def test_leaps_give_way_where_strides_are_cheaper(theta, leaps):
    document = {
        "species": {"N": 10_000},
        "reactions": reactions(("<-> N", [10_000, 1])),
        "run": {"times": [5], "theta": theta, "method": "tau"},
    }
    result = simulate(document, 400)
    assert bool(result.state.leaps) == leaps
    assert_mean(result.counts[:, 0, 0], 10_000)
