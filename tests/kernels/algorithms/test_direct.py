"""The lanes' own paths: a single lane in scalars, and rates in time from a shared schedule."""

import numpy as np
import pytest
from scipy import integrate, stats
from support.kernel import birth_death, build, reactions, run_batch, simulate
from support.theory import assert_counts_follow, assert_mean

from thetasweep.kernels.algorithms.direct.schedule import SEGMENTS
from thetasweep.kernels.native import jit

FORCED = {
    "parameters": {"w": 3, "k": 5},
    "species": {"A": 0},
    "reactions": reactions(("<-> A", ["k * (1 + sin(w * time))", 0.5])),
    "run": {"times": [4]},
}


def mean_at(end, rate, start=0.0):
    return integrate.quad(lambda t: rate(t) * np.exp(0.5 * (t - end)), start, end, limit=500)[0]


@pytest.mark.parametrize(
    "document",
    [
        birth_death(8),
        birth_death(3) | {"run": {"times": [3], "theta": 3, "noise": "keep"}},
        FORCED
        | {"vary": {"w": "uniform(1, 9)"}, "run": {"times": [1, 9], "theta": 4, "noise": "drop"}},
    ],
)
def test_a_realisation_alone_has_the_bits_that_it_has_among_others(document):
    together = simulate(document, 40, "direct")
    for index in (0, 7, 39):
        alone = simulate(document, range(index, index + 1), "direct")
        assert alone.events[0] == together.events[index]
        assert np.array_equal(alone.counts[0], together.counts[index])


def test_a_forcing_follows_each_realisations_parameters_and_the_events_that_set_them():
    more = {"vary": {"w": "1 + 4 * binomial(1, 0.5)"}, "events": [{"at": 2, "set": {"w": "w + 1"}}]}
    result = simulate(FORCED | more, 30_000, "direct")
    for w in (1, 5):
        mean = mean_at(4, lambda t, w=w: 5 * (1 + np.sin((w + (t > 2)) * t)))
        assert_counts_follow(result.counts[result.w == w, 0, 0], stats.poisson(mean))


def test_a_long_run_goes_on_into_further_schedules():
    document, states = FORCED | {"run": {"times": [150]}}, []
    counts = run_batch(document, 3000, "direct", states=states).variables["counts"][0, :, 0, 0]
    assert 50 * 150 * 3 / (2 * np.pi) > SEGMENTS  # a period has well over 50
    assert_counts_follow(counts, stats.poisson(mean_at(150, lambda t: 5 + 5 * np.sin(3 * t), 120)))


@pytest.mark.parametrize("noise", ["drop", "keep"])
def test_a_netted_pair_with_a_forcing_agrees_with_the_rejection_ssa(noise):
    document = FORCED | {"run": {"times": [2, 4], "theta": 2, "noise": noise}}
    lanes, other = (simulate(document, 30_000, a).counts[:, :, 0] for a in ("direct", "rejection"))
    assert_mean(lanes, [mean_at(end, lambda t: 5 + 5 * np.sin(3 * t)) for end in (2, 4)])
    assert_mean(lanes**2 - other**2, 0)


def test_a_law_that_binds_the_time_to_a_count_leaves_the_lanes():
    bound = FORCED | {"reactions": reactions(("-> A", "1 + sin(time + A)"))}
    assert [build(d).algorithm.name for d in (FORCED, bound)] == ["direct", "rejection"]


def test_leaps_and_single_events_take_turns_in_the_lanes():
    document = {
        "species": {"A": 10**6},
        "reactions": reactions(("A ->", "1 + 0 * time")),
        "run": {"times": [2, 14], "method": "tau", "epsilon": 0.01},
    }
    states = []
    result = run_batch(document, 400, states=states)
    counts, events = result.variables["counts"][0, :, :, 0], result.variables["events"]
    assert 0.9 * events.sum() < sum(state.leapt for state in states) < events.sum() - 400 * 1000
    assert counts[:, 0].mean() == pytest.approx(10**6 * np.exp(-2), rel=0.01)
    assert_mean(counts[:, 1], 10**6 * np.exp(-14), 0.01)


@pytest.mark.parametrize("algorithm", ["direct", "rejection"])
def test_many_timed_events_fire_in_order_of_time_and_then_of_the_file(algorithm):
    times = np.random.default_rng(1).integers(50, size=300).tolist()
    events = [{"at": at, "set": {"A": f"(3 * A + {n}) % 9973"}} for n, at in enumerate(times)]
    document = {
        "species": {"A": 0, "B": 0},
        "reactions": reactions(("-> B", 1)),
        "events": events,
        "run": {"times": [50]},
    }
    expected = 0
    for number in np.argsort(times, kind="stable"):
        expected = (3 * expected + number) % 9973
    assert np.all(simulate(document, 20, algorithm).counts[:, 0, 0] == expected)


@pytest.mark.parametrize("birth", ["k", "k * (1 + sin(time) / 9)"])
def test_lanes_that_rest_from_strides_take_the_exact_loop_with_the_same_bits(linked, birth):
    """N is too low for strides to pay, but for a while after each dose."""
    document = {
        "parameters": {"k": 20},
        "species": {"N": 20},
        "reactions": reactions(("<-> N", [birth, 1])),
        "events": [{"at": 100, "set": {"k": 4000}}, {"at": 120, "set": {"k": 20}}],
        "run": {"times": [119, 400], "theta": 10, "noise": "keep"},
    }
    together = simulate(document, 200)
    used = {name.split(".")[-1] for name, made in jit.routines.items() if made._pointer.value}
    assert {"wide", "wide_exact"} <= used
    assert together.events.mean() < 60_000  # of 175,000
    swing = (np.sin([119, 400]) - np.cos([119, 400])) / 18 * (birth != "k")
    assert_mean(together.counts[:, :, 0], [4000, 20] * (1 + swing))
    for index in (0, 77):
        alone = simulate(document, range(index, index + 1))
        assert alone.events[0] == together.events[index]
        assert np.array_equal(alone.counts[0], together.counts[index])
