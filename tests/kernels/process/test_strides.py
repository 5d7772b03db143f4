"""Strides against their master equation, and against the exact process that they stand for."""

import numpy as np
import pytest
from scipy import linalg, sparse, stats
from support.kernel import reactions, simulate
from support.netting import stride_length
from support.theory import (
    assert_distribution,
    assert_mean,
    assert_variance,
    changed,
    edges,
    generator,
    solve,
)

import thetasweep as ts
from thetasweep.models.process.guards import SHARE_FOR_TAILS, stride_share
from thetasweep.models.process.netting import strides

EXACT = ("direct", "rejection")


def keep(times, theta=10, **more):
    return {"times": times, "theta": theta, "noise": "keep", **more}


def logistic(capacity, run, key="rate", **more):
    laws = (1, 1 / capacity) if key == "rate" else ("N", f"N * (N - 1) / {capacity}")
    pair = reactions(*zip(("N -> 2 N", "2 N -> N"), laws, strict=True), key=key)
    return {"species": {"N": capacity}, "reactions": pair, "run": run, **more}


def strided(a, b, state, change, theta, held=(), **limits):
    """The moves of a pair. `change` maps places in the state to copies."""
    n = min(state[place] / copies**2 for place, copies in change.items())
    for firings, rate in strides(a, b, stride_length(a, b, n, theta, **limits)).items():
        steps = [(place, firings * n) for place, n in change.items() if place not in held]
        yield rate, changed(state, *steps)


def logistic_moves(capacity, theta):
    def moves(state):
        (n,) = state
        births = n * (n < capacity + 12 * capacity**0.5 + 20)
        return strided(births, n * (n - 1) / capacity, state, {0: 1}, theta)

    return moves


def steady(start, moves):
    states, rates = generator(start, moves)
    system = sparse.vstack([rates.T[:-1], np.ones((1, len(states)))]).tocsc()
    p = sparse.linalg.spsolve(system, np.eye(1, len(states), len(states) - 1)[0])
    n = np.array(states)[:, -1]
    return p @ n, np.sqrt(p @ (n - p @ n) ** 2), p @ -rates.diagonal()


def passage_time(start, level, births, deaths):
    """The mean for a chain of births and deaths, as a sum of its steps upwards."""
    step, total = 0.0, 0.0
    for n in range(level):
        step = (1 + deaths(n) * step) / births(n) if births(n) else 0.0
        total += step * (n >= start)
    return total


def test_strides_have_the_true_mean_and_variance_in_every_state():
    random = np.random.default_rng(1)
    lengths = set()
    for _ in range(3000):
        a, n, theta = 10 ** random.uniform([-3, 0, -1], [6, 6, 2])
        b = a * np.exp(random.normal() * 10 ** random.uniform(-3, 1))
        lengths.add(k := stride_length(a, b, n, theta))
        sizes, rates = np.transpose(list(strides(a, b, k).items()))
        assert rates.min() >= 0
        assert k == 1 or theta <= n >= 2 * k
        assert (rates @ sizes, rates @ sizes**2) == pytest.approx(
            (a - b, a + b), abs=1e-9 * (a + b)
        )
    assert {1, 2, 3, 100} <= lengths


@pytest.mark.parametrize(
    ("capacity", "mean_error", "sd_error", "fewer"),
    [(30, 2.5e-5, 3.5e-4, 2.6), (1000, 5e-6, 2.5e-5, 100)],
)
def test_the_rule_has_its_published_errors_for_logistic_growth(
    capacity, mean_error, sd_error, fewer
):
    exact, kept = (steady((capacity,), logistic_moves(capacity, theta)) for theta in (np.inf, 10))
    assert kept[0] == pytest.approx(exact[0], rel=mean_error)
    assert kept[1] == pytest.approx(exact[1], rel=sd_error)
    assert exact[2] / kept[2] == pytest.approx(fewer, rel=0.02)


def check(document, start, moves, algorithm, realisations=20_000):
    result = simulate(document, realisations, algorithm)
    probabilities, events = solve(start, moves, document["run"]["times"][-1])
    assert_distribution(result.counts[:, -1], probabilities)
    assert_mean(result.events, events)


@pytest.mark.parametrize("algorithm", EXACT)
@pytest.mark.parametrize(("capacity", "theta"), [(8, 0), (8, 9), (30, 10), (300, 2.5)])
@pytest.mark.parametrize("time", [0.05, 2])
def test_logistic_growth_follows_the_master_equation(algorithm, capacity, theta, time):
    document = logistic(capacity, keep([time], theta))
    check(document, (capacity,), logistic_moves(capacity, theta), algorithm)


@pytest.mark.parametrize("algorithm", EXACT)
def test_dimers_binding_and_groups_follow_the_master_equation(algorithm):
    document = {
        "species": {"A": 40, "B": 12, "C": 10},
        "reactions": reactions(
            ("2 A <-> B", [0.01, 1]), ("A + B <-> C", [0.02, 0.6]), ("C -> A + B", 0.3)
        ),
        "run": keep([0.7], 1.5),
    }

    def moves(state):
        a, b, c = state
        yield from strided(0.01 * a * (a - 1), b, state, {0: -2, 1: 1}, 1.5)
        yield from strided(0.02 * a * b, 0.9 * c, state, {0: -1, 1: -1, 2: 1}, 1.5)

    check(document, (40, 12, 10), moves, algorithm)


@pytest.mark.parametrize("algorithm", EXACT)
def test_a_steep_law_and_a_level_shorten_strides_as_stated(algorithm):
    def birth(n):
        return 150 / (1 + (n / 70) ** 30)

    document = {
        "species": {"N": 60},
        "reactions": reactions(
            ("-> N", "150 / (1 + (N / 70)^30)"), ("N ->", "2 * N"), key="propensity"
        ),
        "run": keep([0.4], 1, stop="N <= 40"),
    }

    def moves(state):
        (n,) = state

        def is_clear(k):
            shifts = [abs(birth(n + step) - birth(n)) + 2 * k for step in (k, -k)]
            return max(shifts) <= (birth(n) + 2 * n) / 4 and n - 4 * k > 40

        if 40 < n < 100:
            yield from strided(birth(n), 2 * n, state, {0: 1}, 1, is_clear=is_clear, share=0.1)

    check(document, (60,), moves, algorithm)


@pytest.mark.parametrize("theta", [1, 9])
def test_hops_with_a_held_site_and_varying_diffusion_follow_the_master_equation(theta):
    hold = {"where": "ix == 0", "count": 14}
    document = {
        "lattice": {"shape": [3], "boundary": "periodic"},
        "species": {"N": {"initial": "3 + 5 * ix", "diffusion": "1 + ix", "hold": hold}},
        "reactions": reactions(("<-> N", [5, 0.4])),
        "run": keep([0.3], theta),
    }

    def moves(state):
        if max(state) < 60:
            for i, j in edges([3], periodic=[0]):
                rate = 2 / (1 / (1 + i) + 1 / (1 + j))
                yield from strided(
                    rate * state[i], rate * state[j], state, {i: -1, j: 1}, theta, [0]
                )
            for i in (1, 2):
                yield from strided(5, 0.4 * state[i], state, {i: 1}, theta)

    check(document, (14, 8, 13), moves, "tree")


@pytest.mark.parametrize("algorithm", ["tree", "list", "leaping"])
@pytest.mark.parametrize("theta", [1, 30])
def test_a_linear_model_on_a_lattice_has_the_exact_means_and_covariances(algorithm, theta):
    """Each particle moves alone, so the counts are a sum of multinomials."""
    copies = 5000 if algorithm == "leaping" else 50
    start = copies * np.array([1, 2, 1, 3, 2, 1, 1, 1])
    document = {
        "lattice": {"shape": [2, 2]},
        "species": {
            "A": {"initial": start[:4].reshape(2, 2), "diffusion": 1},
            "B": {"initial": start[4:].reshape(2, 2), "diffusion": 0.5},
        },
        "reactions": reactions(("A <-> B", [1, 1.5])),
        "run": keep([0.5], theta, epsilon=0.004 if algorithm == "leaping" else 0.03),
    }
    walk = np.zeros((4, 4))
    for i, j in edges([2, 2]):
        walk[i, j] = walk[j, i] = 1
    rates = np.block([[walk, np.eye(4)], [1.5 * np.eye(4), 0.5 * walk]])
    p = linalg.expm(0.5 * (rates - np.diag(rates.sum(axis=1))))
    result = simulate(document, 400 if algorithm == "leaping" else 20_000, algorithm)
    counts = result.counts.reshape(len(result.counts), 8) - start @ p
    assert_mean(counts, 0)
    assert_mean(counts[:, :, None] * counts[:, None], np.diag(start @ p) - p.T * start @ p)
    if algorithm == "tree":
        assert result.events.mean() < 0.5 * 0.5 * start @ rates.sum(axis=1)


@pytest.mark.parametrize("algorithm", EXACT)
@pytest.mark.parametrize("key", ["rate", "propensity"])
def test_a_thousand_copies_keep_their_noise_in_a_hundredth_of_the_events(algorithm, key):
    result = simulate(logistic(1000, keep([8]), key), 10_000, algorithm)
    mean, sd, rate = steady((1000,), logistic_moves(1000, np.inf))
    assert_mean(result.counts, mean)
    assert_variance(result.counts, sd**2)
    assert result.events.mean() < 8 * rate / 95


def test_lanes_rest_from_strides_that_do_not_pay_and_keep_the_moments():
    document = {
        "species": {"N": "poisson(9)"},
        "reactions": reactions(("<-> N", [9, 1])),
        "run": keep([20]),
    }
    resting, striding = (simulate(document, 20_000, algorithm) for algorithm in (None, "direct"))
    assert striding.events.mean() < 0.9 * resting.events.mean() < 0.9 * 360
    assert_mean(resting.counts, 9)
    assert_variance(resting.counts, 9)
    assert simulate(logistic(1000, keep([8])), 100).events.mean() < 16_000 / 95


WALLS = {
    "neutral drift": (500, 1000, ["N * (1000 - N) / 1000"] * 2, 1500),
    "a step": (10_000, 10_050, ["1e4 * (N < 10050)", "N"], 3),
    "a gap": (10_000, 10_050, ["1e4 * (N != 10050)", "N"], 3),
    "a kink": (10_000, 10_050, ["1e4 * min(1, 10050 - N)", "N"], 3),
    "a slope": (9900, 10_000, ["100 * (10000 - N)", "N"], 0.1),
}


@pytest.mark.parametrize("algorithm", EXACT)
@pytest.mark.parametrize(
    "wall",
    [
        "neutral drift",
        "a gap",
        *(pytest.param(w, marks=pytest.mark.long) for w in ("a step", "a kink", "a slope")),
    ],
)
def test_no_stride_crosses_a_wall(algorithm, wall):
    start, most, laws, time = WALLS[wall]
    document = {
        "species": {"N": start},
        "reactions": reactions(*zip(("-> N", "N ->"), laws, strict=True), key="propensity"),
        "run": keep(np.linspace(0, time, 40)),
    }
    result = simulate(document, 2000 if algorithm == "direct" else 100, algorithm)
    assert 0 <= result.counts.min() <= result.counts.max() <= most
    if wall == "neutral drift":  # the mean of N (1000 - N) decays at the rate 2 / 1000
        assert_variance(result.counts[:, 13], 500**2 * -np.expm1(-2e-3 * 500))
    else:
        n = np.arange(9000, most + 1)
        births = 100 * (10_000 - n) if wall == "a slope" else np.full(len(n), 1e4)
        weights = np.concatenate([[0], np.cumsum(np.log(births[:-1] / n[1:]))])
        p = np.exp(weights - weights.max())
        assert_variance(result.counts[:, -1], np.cov(n, aweights=p, ddof=0))
        exact = time * 2 * np.average(n, weights=p)
        assert result.events.mean() < (exact if wall == "a slope" else exact / 3)


@pytest.mark.parametrize("level", [1010, 1032, pytest.param(1100, marks=pytest.mark.long)])
@pytest.mark.parametrize("way", ["first_passage", "first_time", "stop", "event"])
def test_passage_times_are_within_five_percent(level, way):
    run, condition, more = keep([5000]), f"N >= {level}", {}
    if way == "stop":
        run["stop"] = condition
    elif way == "event":
        more = {"events": [{"when": condition, "set": {"N": 0}}]}
        run["stop"] = "N == 0"
    else:
        wanted = (
            {"species": "N", "levels": [level]} if way == "first_passage" else {"at": condition}
        )
        more = {"record": {way: wanted}}
        run["times"] = [2000 if level == 1100 else 60]
    realisations = 4000 if level == 1100 else 60_000
    result = simulate(logistic(1000, run, **more), realisations)
    times = getattr(result, {"first_passage": way, "first_time": "at"}.get(way, "end_time"))
    exact = passage_time(1000, level, lambda n: n, lambda n: n * (n - 1) / 1000)
    assert exact == pytest.approx({1010: 0.4533, 1032: 2.097, 1100: 110.7}[level], rel=1e-3)
    assert abs(times.mean() - exact) < 0.02 * exact + 3 * stats.sem(times.ravel())


@pytest.mark.parametrize("way", ["first_passage", "stop"])
def test_hops_shorten_their_strides_near_a_level(way):
    document = {
        "lattice": {"shape": [2]},
        "species": {"N": {"initial": 1000, "diffusion": 1}},
        "run": keep([30]),
    }
    if way == "stop":
        document["run"]["stop"] = {"when": "N >= 1020", "where": "ix == 1"}
    else:
        document["record"] = {"first_passage": {"species": "N", "levels": [1020]}}
    result = simulate(document, 8000, "tree")
    times = result.end_time if way == "stop" else result.first_passage[:, 0, 1]
    exact = passage_time(1000, 1020, lambda n: 2000 - n, lambda n: n)
    assert abs(times.mean() - exact) < 0.02 * exact + 3 * stats.sem(times)
    assert result.events.mean() < 0.25 * 2000 * result.end_time.mean()


@pytest.mark.parametrize("algorithm", EXACT)
def test_strides_follow_a_rate_in_time(algorithm):
    document = {
        "species": {"N": "poisson(1000)"},
        "reactions": reactions(("<-> N", ["1000 + 200 * sin(time)", 1])),
        "run": keep([4]),
    }
    result = simulate(document, 10_000, algorithm)
    mean = 1000 + 100 * (np.sin(4) - np.cos(4) + np.exp(-4))
    assert_mean(result.counts, mean)
    assert_variance(result.counts, mean)
    assert result.events.mean() < 8000 / 30


def mean_time(start, level, births, deaths, share):
    """To a level above, by the master equation of the strides at Θ = 10."""

    def moves(state):
        (n,) = state
        if n < level:
            yield from strided(births(n), deaths(n), state, {0: 1}, 10, share=share, room=level - n)

    states, rates = generator((start,), moves)
    below = np.array(states)[:, 0] < level
    return sparse.linalg.spsolve(rates[below][:, below].tocsc(), -np.ones(below.sum()))[0]


@pytest.mark.parametrize("size", [30, 1000, 10_000])
@pytest.mark.parametrize("deviations", [1, 3, 4, 5])
def test_a_passage_far_into_the_tail_is_on_time(size, deviations):
    level, rates = round(size + deviations * size**0.5), (lambda n: size, lambda n: n)
    exact = passage_time(size, level, *rates)
    assert mean_time(size, level, *rates, SHARE_FOR_TAILS) == pytest.approx(exact, rel=0.015)
    assert deviations < 5 or mean_time(size, level, *rates, 1) > 1.15 * exact


@pytest.mark.parametrize(
    ("changes", "has_tails"),
    [
        ({}, False),
        ({"reactions.1": {"equation": "N ->", "propensity": "N * (N - 1) / 100"}}, False),
        ({"record.first_passage": {"species": "N", "levels": [1, 2]}}, False),
        ({"events": [{"when": "time > 0.5", "set": {"N": 50}}]}, False),
        ({"observables.square": "N^2"}, False),
        ({"run.stop": "N == 0"}, True),
        ({"record.first_passage": {"species": "N", "levels": [130]}}, True),
        ({"record.histogram.max": 200}, True),
        ({"observables.high": "N > 130"}, True),
        ({"reactions.0.rate": "2 / (1 + N / 100)"}, True),
        ({"reactions.1.equation": "3 N -> 2 N"}, True),
        ({"events": [{"rate": "exp(N / 10)", "set": {"N": 50}}]}, True),
    ],
)
def test_strides_are_shorter_wherever_tails_decide_a_result(changes, has_tails):
    study = ts.load(logistic(100, keep([1])), changes)
    share = stride_share(study.model, study.run, study.record)
    assert share == (SHARE_FOR_TAILS if has_tails else 1)


def test_a_bare_theta_keeps_the_noise_that_flips_a_switch():
    volume = 200
    document = {
        "species": {"X": volume // 2},
        "reactions": {"<-> X": [0.75 * volume, 2.75], "2 X <-> 3 X": [3 / volume, volume**-2]},
        "run": {"times": [5000], "stop": "X >= 300", "theta": 10},
    }
    result = simulate(document, 400)
    exact = passage_time(
        100,
        300,
        lambda n: 150 + 3 / volume * n * (n - 1),
        lambda n: 2.75 * n + n * (n - 1) * (n - 2) / volume**2,
    )
    assert_mean(result.end_time, exact)
    assert result.events.sum() < 0.3 * 600 * result.end_time.sum()


LEVELS = {
    "a sum": {"lattice": {"shape": [2]}, "run.stop": "sum(N) >= 1015"},
    "a weighted sum": {"lattice": {"shape": [2]}, "run.stop": "sum(2 * N) >= 2030"},
    "a rounded count": {"run.stop": "floor(N / 5) >= 203"},
    "a level in time": {"run.stop": "N >= 1014.5 + 1e-9 * time"},
    "a steep law of another reaction": {
        "species.M": 0,
        "reactions": [
            {"equation": "<-> N", "rate": [1000, 1]},
            {"equation": "-> M", "propensity": "exp(min(40 * (N - 1014.5), 20))"},
        ],
        "run.stop": "M > 0",
    },
    "another law's jump": {
        "species.M": 0,
        "reactions": [
            {"equation": "<-> N", "rate": [1000, 1]},
            {"equation": "-> M", "propensity": "1e9 * (N >= 1015)"},
        ],
        "run.stop": "M > 0",
    },
}


@pytest.mark.parametrize("level", LEVELS)
def test_no_level_is_passed_unseen(level):
    sites = 2 if "lattice" in LEVELS[level] else 1
    document = {
        "species": {"N": {"initial": 1000 / sites, "diffusion": 0.1 * (sites - 1)}},
        "reactions": reactions(("<-> N", [1000 / sites, 1])),
        "run": keep([100]),
    }
    times = simulate(ts.load(document, LEVELS[level]), 12_000).end_time
    assert_mean(times, passage_time(1000, 1015, lambda n: 1000, lambda n: n), 0.004)


@pytest.mark.parametrize("way", ["stop", "first_passage"])
def test_a_count_that_follows_a_strided_one_is_not_carried_over_its_level(way):
    """F is a hundred times A, a moment later. Strides of A would be a third of the way there."""
    document = {
        "species": {"A": 400, "F": 40_000},
        "reactions": {"<-> A": [400, 1], "A -> A + F": 30_000, "F ->": 300},
        "run": keep([0.4], stop="F >= 40650"),
    }
    if way == "first_passage":
        del document["run"]["stop"]
        document["record"] = {way: {"species": "F", "levels": [40_650]}}

    def times(changes):
        result = simulate(ts.load(document, changes), 3000)
        return (result.end_time if way == "stop" else result.first_passage.ravel()).clip(max=0.4)

    single = times({"species.A.net": False})
    assert_mean(times({}), single.mean(), stats.sem(single))


@pytest.mark.parametrize("stop", ["sum(N) > 5000", "sum(N) == 0", "N > 2000 + x"])
def test_hops_still_stride_beside_a_condition_that_they_can_follow(stop):
    document = {
        "lattice": {"shape": [3]},
        "species": {"N": {"initial": 1000, "diffusion": 1}},
        "run": keep([1], stop=stop),
    }
    assert simulate(document, 20, "tree").events.mean() < 4000 / 2
