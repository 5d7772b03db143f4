"""Stops, events and sums over the lattice."""

import numpy as np
import pytest
from scipy import stats
from support.kernel import SPATIAL, WELL_MIXED, failure, reactions, simulate
from support.theory import assert_counts_follow, assert_follows, assert_mean

well_mixed = pytest.mark.parametrize("algorithm", WELL_MIXED)
spatial = pytest.mark.parametrize("algorithm", SPATIAL)


def frozen(species, events, times, **more):
    """A study in which only events change anything."""
    still = reactions((f"{next(iter(species))} ->", 0))
    return {
        "species": species,
        "reactions": still,
        "events": events,
        "run": {"times": times},
    } | more


@well_mixed
def test_the_end_reason_names_what_came_first(algorithm):
    run = {"times": [4], "max_events": 9, "stop": {"lost": "A == 0", "won": "A == 5"}}
    document = {"species": {"A": 2}, "reactions": reactions(("A <->", [0.4, 1])), "run": run}
    result = simulate(document, 2000, algorithm)
    final, reason = result.counts[:, 0, 0], result.end_reason
    assert set(reason) == {0, 1, 2, 3}
    assert np.array_equal(reason == 0, result.end_time == 4)
    assert np.array_equal(reason == 1, (result.events == 9) & (final % 5 != 0))
    assert np.array_equal(reason == 2, final == 0)
    assert np.array_equal(reason == 3, final == 5)


@well_mixed
def test_a_stop_is_tested_at_time_zero(algorithm):
    document = {"species": {"A": 2}, "reactions": reactions(("A ->", 1))}
    result = simulate(document | {"run": {"times": [1], "stop": "A > 0"}}, 40, algorithm)
    assert np.all((result.end_time == 0) & (result.events == 0) & (result.counts[:, 0, 0] == 2))


@well_mixed
def test_simultaneous_events_go_in_order_and_a_record_shows_the_state_after(algorithm):
    events = [
        {"at": 1, "set": {"A": "B", "B": "A"}},
        {"when": "A == 7", "set": {"C": "C + 100 * time"}},
        {"at": 1, "set": {"A": "A + C"}},
        {"when": "B == 7", "set": {"C": 1}},
        {"when": "A == 3", "set": {"C": 5000}, "at_start": False},
        {"at": 2.5, "set": {"A": 0}},
    ]
    result = simulate(frozen({"A": 3, "B": 7, "C": 0}, events, [0, 1, 2]), 20, algorithm)
    assert np.all(result.counts == [[3, 7, 1], [108, 3, 101], [108, 3, 101]])
    assert np.all(result.events == 0)


@well_mixed
def test_rates_follow_a_parameter_that_an_event_sets(algorithm):
    document = {
        "parameters": {"k": 0, "twice": "2 * k"},
        "species": {"A": 0},
        "reactions": reactions(("-> A", "twice")),
        "events": [{"at": 1, "set": {"k": 3}}, {"at": 2.5, "set": {"k": "k / 3"}}],
        "run": {"times": [3]},
    }
    assert_counts_follow(simulate(document, 10_000, algorithm).counts, stats.poisson(10))


@well_mixed
def test_a_parameter_follows_others_until_it_has_been_set_in_this_realisation(algorithm):
    events = [
        {"at": t, "set": {name: to}} for t, name, to in [(1, "a", 5), (2, "b", 3), (3, "a", 9)]
    ]
    document = {
        "parameters": {"a": 1, "b": "10 * a", "c": "b + a"},
        "species": {"A": 0},
        "reactions": reactions(("-> A", "b")),
        "observables": {"seen": "c"},
        "events": events,
        "run": {"times": [0, 1, 2, 3, 4]},
    }
    result = simulate(document, 4000, algorithm)
    assert np.all(result.seen == [11, 55, 8, 12, 12])
    assert_counts_follow(result.counts[:, -1], stats.poisson(66))


def test_which_hold_a_site_has_is_settled_at_the_start():
    holds = [{"where": "ix < L", "count": "5 + L"}, {"where": "ix >= L and ix < 4", "count": 1}]
    document = frozen({"A": {"hold": holds}}, [{"at": 1, "set": {"L": 1}}], [0, 2])
    result = simulate(document | {"lattice": {"shape": [5]}, "parameters": {"L": 2}}, 2)
    assert np.all(result.counts[:, :, 0] == [[7, 7, 1, 1, 0], [6, 6, 1, 1, 0]])


@well_mixed
def test_events_that_trigger_each_other_for_ever_are_an_error(algorithm):
    events = [{"when": "A == 0", "set": {"A": 1}}, {"when": "A == 1", "set": {"A": 0}}]
    assert "keep triggering" in failure(frozen({"A": 0}, events, [1]), algorithm)


@well_mixed
def test_an_event_that_sets_a_negative_count_is_an_error(algorithm):
    message = failure(frozen({"A": 2}, [{"at": 1, "set": {"A": "A - 5"}}], [2]), algorithm)
    assert "events.0 gives to A is -3 at time 1" in message


def test_an_event_sees_the_sums_from_before_it_in_all_its_sites_and_spares_held_ones():
    species = {"A": {"initial": "ix", "hold": [{"where": "ix == 3", "count": "top"}]}}
    events = [
        {"at": 1, "where": "ix > 0", "set": {"A": "sum(A) + ix"}},
        {"at": 2, "set": {"top": 4}},
    ]
    document = frozen(species, events, [1, 2], lattice={"shape": [4]}, parameters={"top": 10})
    assert simulate(document, 1).counts[0, :, 0].tolist() == [[0, 14, 15, 10], [0, 14, 15, 4]]


@spatial
@pytest.mark.parametrize("sites", [5, 300], ids=["few edits", "more edits than are queued"])
def test_particles_that_an_event_adds_or_removes_hop_at_their_rate(algorithm, sites):
    document = {
        "lattice": {"shape": [sites], "boundary": "periodic"},
        "species": {"A": {"initial": 5, "diffusion": 1}},
        "events": [{"at": 1e-12, "set": {"A": "12 * (ix == 1)"}}],
        "run": {"times": [2]},
    }
    result = simulate(document, 1000, algorithm)
    assert np.all(result.counts.sum(axis=-1) == 12)
    assert_counts_follow(result.events, stats.poisson(12 * 2 * 2))


@spatial
def test_a_when_event_fires_site_by_site_within_its_where(algorithm):
    document = {
        "lattice": {"shape": [4]},
        "species": {"A": {}, "resets": {}},
        "reactions": reactions(("-> A", 6)),
        "events": [{"when": "A >= 3", "where": "ix < 3", "set": {"A": 0, "resets": "resets + 1"}}],
        "run": {"times": [2]},
    }
    a, resets = simulate(document, 3000, algorithm).counts[:, 0].transpose(1, 0, 2)
    assert a[:, :3].max() == 2
    assert resets[:, 3].max() == 0
    assert_counts_follow((a + 3 * resets).ravel(), stats.poisson(12))


@spatial
def test_a_sum_of_fractions_is_exactly_zero_at_extinction(algorithm):
    document = {
        "lattice": {"shape": [3, 3], "mask": "ix + iy > 0"},
        "species": {"A": {"total": 8, "diffusion": 4}},
        "reactions": reactions(("A ->", 1)),
        "observables": {"mass": "sum(A * (0.1 + x / 3))", "sites": "sum(1)"},
        "run": {"times": [99], "stop": "mass == 0"},
        "record": {"first_time": {"half": "sum(A) <= 4", "alone": "A == sum(A) and A > 0"}},
    }
    result = simulate(document, 3000, algorithm)
    assert_follows((1 - np.exp(-result.end_time)) ** 8, stats.uniform())
    assert_mean(result.half, sum(1 / n for n in range(5, 9)))
    assert np.all(result.alone < result.end_time)
    assert np.all(result.sites == 8)
