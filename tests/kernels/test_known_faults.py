"""Kinds of fault that users of other simulators have reported, on every algorithm."""

import itertools

import numpy as np
import pytest
from scipy import stats
from support.kernel import SPATIAL, WELL_MIXED, build, failure, reactions, simulate
from support.theory import assert_counts_follow, assert_follows, assert_mean, assert_variance

import thetasweep as ts
from thetasweep.kernels.batch import Batch, Interrupted

well_mixed = pytest.mark.parametrize("algorithm", WELL_MIXED)


def study(species, laws, times, key="rate", **run):
    return {
        "species": species,
        "reactions": reactions(*laws, key=key),
        "run": {"times": times, **run},
    }


def test_each_realisation_has_its_own_scatter():
    document = {
        "lattice": {"shape": [10]},
        "species": {"A": {"total": 1000}},
        "run": {"times": [0]},
    }
    counts = simulate(document, 4000).counts[:, 0, 0]
    assert np.all(counts.sum(axis=1) == 1000)
    assert_mean(counts, 100)
    assert_variance(counts, 90)


@well_mixed
def test_nothing_fires_after_extinction(algorithm):
    result = simulate(study({"A": 10_000}, [("A ->", 0.1), ("2 A ->", 1e-7)], [1e6]), 16, algorithm)
    assert np.all(result.counts == 0)
    assert np.all(result.events <= 10_000)


@well_mixed
def test_no_reaction_fires_without_its_reactants(algorithm):
    result = simulate(study({"A": 3, "B": 0}, [("A -> B", 5)], [100], "propensity"), 50, algorithm)
    assert np.all(result.counts == [0, 3])


@well_mixed
def test_a_squared_law_does_not_go_negative(algorithm):
    result = simulate(study({"X": 5}, [("2 X ->", "X^2")], [100], "propensity"), 50, algorithm)
    assert np.all(result.counts == 1)


@well_mixed
def test_a_reactant_listed_twice_is_of_order_two(algorithm):
    twice, doubled = (
        simulate(study({"A": 30, "B": 0}, [(equation, 0.1)], [0.3]), 50, algorithm).counts
        for equation in ("A + A -> B", "2 A -> B")
    )
    assert np.array_equal(twice, doubled)
    assert twice[:, 0, 1].std() > 0


@well_mixed
def test_a_high_order_is_not_cut_off(algorithm):
    result = simulate(
        study({"A": 6, "B": 0}, [("5 A -> B", 1)], [1], stop="B > 0"), 5000, algorithm
    )
    assert np.all(result.events == 1)
    assert_follows(result.end_time, stats.expon(scale=1 / 720))


@well_mixed
@pytest.mark.parametrize("count", [100_000, 2_000_000_000])
def test_a_product_of_large_counts_does_not_wrap(algorithm, count):
    document = study({"A": count, "B": 0}, [("2 A -> B", 1)], [1], max_events=1)
    assert_follows(
        simulate(document, 2000, algorithm).end_time * count * (count - 1), stats.expon()
    )


@well_mixed
def test_a_count_that_overflows_is_an_error_that_names_the_limit(algorithm):
    message = failure(study({"A": 2**31 - 5}, [("-> A", 1000)], [1]), algorithm)
    assert "count of A overflowed" in message
    assert "2^31 - 1" in message


@well_mixed
@pytest.mark.parametrize(
    ("law", "start", "words"),
    [
        ("5 - A", 10, ["negative (-5)", "at time 0,", "A = 10"]),
        ("4.5 - A", 0, ["negative (-0.5)", "A = 5"]),
        ("1 / (3 - A)", 0, ["not finite (inf)", "A = 3"]),
        ("exp(sqrt(3.5 - A))", 0, ["not finite (nan)", "A = 4"]),
    ],
)
def test_a_bad_propensity_names_the_reaction_the_time_and_the_state(algorithm, law, start, words):
    message = failure(study({"A": start}, [("-> A", law)], [1000], "propensity"), algorithm)
    assert all(word in message for word in ["-> A", *words]), message


@well_mixed
def test_a_law_that_is_negative_only_where_the_state_never_goes_is_fine(algorithm):
    document = study({"A": 0}, [("-> A", "5 - A")], [1000], "propensity")
    assert np.all(simulate(document, 50, algorithm).counts == 5)


@well_mixed
def test_species_may_have_any_name(algorithm):
    names = ["E", "S", "I", "N", "t", "x", "lambda", "gamma", "np", "time", "h", "pi"]
    laws = [(f"{a} -> {b}", f"2 * {a}") for a, b in itertools.pairwise(names)]
    document = study({name: 7 * (name == "E") for name in names}, laws, [1000], "propensity")
    assert np.all(simulate(document, 4, algorithm).counts == [0] * 11 + [7])


@well_mixed
def test_uneven_times_are_each_honoured(algorithm):
    times = np.array([0, 0.1, 1, 10, 100])
    counts = simulate(study({"A": 0}, [("-> A", 2)], times.tolist()), 5000, algorithm).counts
    assert_mean(counts[:, :, 0], 2 * times)


@pytest.mark.parametrize(
    ("law", "mean"),
    [
        ("2 * time", 100),
        ("5 * (1 + sin(3 * time))", 50 + 5 * (1 - np.cos(30)) / 3),
        ("4000 * (time > 7 and time < 7.005)", 20),
        ("exp(20 * (time - 10)) * 600", 30),
        ("time * time - 10 * time + 25", 250 / 3),
        ("9 * (time % 2 < 0.5)", 22.5),
        ("3 * (-1)^floor(time) + 3", 30),
        ("3 - 3 * (-1)^floor(time / 4)", 24),
        ("1 / (floor(time / 5) - 0.5)^2", 40),
        ("1 / sqrt(abs(time * time - 2))", np.pi / 2 + np.arccosh(10 / np.sqrt(2))),
    ],
)
def test_a_rate_that_depends_on_time_is_sampled_exactly(law, mean):
    counts = simulate(study({"A": 0}, [("-> A", law)], [10], "propensity"), 5000).counts
    assert_counts_follow(counts, stats.poisson(mean))


def test_a_rate_that_depends_on_time_and_counts_works_on_a_lattice():
    document = study({"A": {"total": 60, "diffusion": 5}}, [("A ->", "time")], [1.5])
    totals = simulate(document | {"lattice": {"shape": [6]}}, 3000).counts.sum(axis=-1)
    assert_counts_follow(totals, stats.binom(60, np.exp(-(1.5**2) / 2)))


@pytest.mark.parametrize(
    ("law", "cause"),
    [
        ("5 - time", "negative"),
        ("1 / (5 - time)^2", "stalled"),
        ("1 / abs(5 - time)", "without bound"),
        ("1 / abs(cos(time))", "without bound"),
    ],
)
def test_a_rate_that_time_ruins_is_an_error(law, cause):
    document = study({"A": 0, "B": 1}, [("-> A", law)], [5.001], "propensity")
    assert cause in failure(document) or "without bound" in failure(document)


@well_mixed
def test_an_event_on_a_count_is_never_missed(algorithm):
    document = study({"A": 100}, [("A ->", 1)], {"stop": 20, "step": 0.02})
    document["events"] = [{"when": "A <= 10", "set": {"A": 50}}]
    counts = simulate(document, 100, algorithm).counts
    assert counts.min() == 11
    assert counts[:, 500:].max() == 50


@well_mixed
def test_a_stop_on_a_count_comes_at_its_true_time(algorithm):
    result = simulate(study({"A": 100}, [("A ->", 1)], [50], stop="A <= 10"), 20_000, algorithm)
    assert np.all(result.counts == 10)
    assert_mean(result.end_time, sum(1 / n for n in range(11, 101)))


@well_mixed
@pytest.mark.parametrize("small", [1e-300, 1e-17, 1e-9, -1e-4])
def test_tanh_keeps_its_digits_near_zero(algorithm, small):
    law = f"tanh({small} * B) / {small}"
    document = study({"A": 0, "B": 1}, [("-> A", law)], [3], "propensity")
    result = simulate(document | {"observables": {"ratio": law}}, 2000, algorithm)
    assert result.ratio == pytest.approx(np.tanh(small) / small, rel=1e-15)
    assert_counts_follow(result.counts[:, 0, 0], stats.poisson(3))


@pytest.mark.parametrize("spacing", [0.1, 0.07, 1 / 3, 2.5e-7])
def test_a_position_in_an_expression_is_the_coordinate_in_the_dataset(spacing):
    document = {
        "lattice": {"shape": [40, 9], "spacing": spacing},
        "species": {"A": 0},
        "observables": {"across": "x + A", "up": "y + A"},
        "run": {"times": [0]},
    }
    ds = ts.run(document, progress=False)
    assert (ds.across == ds.x).all()
    assert (ds.up == ds.y).all()


def test_a_position_is_the_decimal_that_a_user_would_type():
    document = {
        "lattice": {"shape": [10], "spacing": 0.1, "mask": "x != 0.7"},
        "species": {"A": {"initial": "(x == 0.3) + 10 * (x <= 0.3) + 100"}},
        "run": {"times": [0]},
    }
    expected = [110, 110, 110, 111, 100, 100, 100, 0, 100, 100]
    assert simulate(document, 1).counts.ravel().tolist() == expected


def test_an_amount_is_rounded_and_not_truncated():
    species = {"A": 24.999999999999996, "B": 2.5, "C": 2.4}
    assert simulate({"species": species, "run": {"times": [1]}}, 1).counts.tolist() == [
        [[25, 3, 2]]
    ]


@pytest.mark.long
def test_no_hidden_limit_ends_a_run_early():
    """Over 1e9 events in one batch. The long test below has them in one realisation."""
    document = study({"A": 1, "B": 0}, [("A <-> B", [1, 1])], [7e7])
    assert simulate(document, 16).events.sum() == pytest.approx(1.12e9, rel=1e-3)


@pytest.mark.long
@pytest.mark.parametrize("algorithm", ["direct", "rejection"])
def test_one_realisation_of_over_2_to_the_31_events_finishes(algorithm):
    document = study({"A": 100, "B": 100}, [("A <-> B", [1, 1])], [1.1e7])
    assert simulate(document, 1, algorithm).events[0] == pytest.approx(2.2e9, rel=1e-3)


@well_mixed
def test_an_explosion_can_be_interrupted(algorithm):
    polls = itertools.count()
    made = build(study({"A": 10}, [("2 A -> 3 A", 1)], [10], epsilon=1e-6), algorithm)
    with pytest.raises(Interrupted):
        made.simulate(Batch(1, range(1)), lambda: next(polls) == 2)


@well_mixed
def test_an_explosion_left_alone_names_the_runaway_species(algorithm):
    laws = [("2 A -> 3 A", 1), ("B -> 10 A", 1e-4)]  # it starts late, so the clock stalls soon
    message = failure(study({"A": 0, "B": 1}, laws, [1e6]), algorithm)
    assert "largest count is A" in message or "count of A overflowed" in message


@pytest.mark.parametrize("algorithm", SPATIAL)
def test_closed_ends_neither_leak_nor_reflect_twice(algorithm):
    document = {
        "lattice": {"shape": [5]},
        "species": {"A": {"initial": "100 * (ix == 0)", "diffusion": 1}},
        "run": {"times": [1]},
    }
    counts = simulate(document, 4000, algorithm).counts[:, 0, 0]
    assert np.all(counts.sum(axis=1) == 100)
    assert_mean(counts / 100, [0.52378, 0.30851, 0.12206, 0.03590, 0.00974])
