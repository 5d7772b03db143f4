"""Inputs, draws, delays and events, against theory and on every algorithm."""

import math

import numpy as np
import pytest
from scipy import stats
from support.kernel import SPATIAL, WELL_MIXED, build, failure, reactions, run_batch, simulate
from support.theory import assert_counts_follow, assert_follows, assert_mean, assert_variance

from thetasweep.kernels import simulator
from thetasweep.kernels.batch import Batch

EXACT = ("direct", "rejection")
LINE = {"lattice": {"shape": [3]}}
EVERYWHERE = pytest.mark.parametrize("algorithm", [*EXACT, "tau", "list", "tree"])
BIRTH_DEATH = reactions(("-> A", "k"), ("A ->", "g"))


def study(algorithm, rows, times, species=("A",), **more):
    """On a lattice, the species diffuse along three sites."""
    spatial = algorithm in ("list", "tree")
    return {
        "parameters": {"k": 6, "g": 0, "next": 1},
        "species": {name: {"diffusion": 2 * spatial} for name in species},
        "reactions": rows,
        "run": {"times": times},
        **(LINE if spatial else {}),
        **more,
    }


def total(result, moment=-1, species=0):
    counts = result.counts[:, moment, species]
    return counts.reshape(len(counts), -1).sum(axis=1), counts[0].size


@EVERYWHERE
def test_geometric_bursts_give_the_negative_binomial(algorithm):
    burst = {"equation": "-> n A", "rate": 2, "draw": {"n": "geometric(4)"}}
    result = simulate(study(algorithm, [burst, *reactions(("A ->", 1))], [14]), 4000, algorithm)
    counts, sites = total(result)
    assert_counts_follow(counts, stats.nbinom(2 * sites, 1 / 5))


@pytest.mark.parametrize("mean", [0, 5, 3e6, -1])
def test_the_lanes_draw_a_burst_of_any_mean_in_any_lane(mean):
    burst = {"equation": "-> n A", "rate": 2, "draw": {"n": "geometric(k + g * A)"}}
    document = study("direct", [burst], [1], parameters={"k": mean, "g": 0})
    if mean < 0:
        assert "the draw n of -> n A is nan" in failure(document)
        return
    counts = simulate(document, 2000).counts
    assert_mean(counts.ravel(), 2 * mean)
    assert (simulate(document, range(7, 8)).counts == counts[7]).all()


@pytest.mark.parametrize("algorithm", EXACT)
def test_a_brood_replaces_its_parent_and_a_draw_may_be_shared(algorithm):
    brood = {"equation": "A -> n A + n B", "rate": 1, "draw": {"n": "poisson(0.5)"}}
    document = study(algorithm, [brood], [1, 60], record={"counts": True, "firings": True})
    result = simulate(document | {"species": {"A": 10, "B": 0}}, 3000, algorithm)
    assert_mean(result.counts[:, 0, 0], 10 * math.exp(-0.5))
    assert (result.counts[..., 0] == 10 + result.counts[..., 1] - result.firings[..., 0]).all()


@EVERYWHERE
def test_halving_gives_a_poisson_law_at_each_age(algorithm):
    division = {"at": {"start": 1, "step": 1}, "set": {"A": "binomial(A, 0.5)"}}
    result = simulate(study(algorithm, BIRTH_DEATH, [20, 20.5], events=[division]), 3000, algorithm)
    for moment, age in enumerate((0, 0.5)):
        counts, sites = total(result, moment)
        assert_counts_follow(counts, stats.poisson(6 * sites * (1 + age)))


@pytest.mark.parametrize(
    "at, fired",
    [
        ({"start": 0.1, "step": 0.1}, [0, 3, 7, 10]),
        ({"step": "k / 20", "stop": 0.7}, [1, 2, 3, 3]),
        ([0.3, "k / 10", 2], [0, 1, 2, 2]),
        ({"from": 0, "to": 1, "points": 3}, [1, 1, 2, 3]),
    ],
)
def test_repeats_meet_the_records_that_share_their_times(at, fired):
    tick = {"at": at, "set": {"A": "A + 1"}}
    result = simulate(study("rejection", [], [0, 0.3, 0.7, 1], events=[tick]), 2)
    assert (result.counts[..., 0] == fired).all()


@EVERYWHERE
def test_a_delayed_birth_is_a_shifted_poisson_process(algorithm):
    birth = {"equation": "-> A", "rate": "k", "delay": 2}
    result = simulate(study(algorithm, [birth], [2, 2.5, 4]), 3000, algorithm)
    (none, sites), (early, _), (late, _) = (total(result, moment) for moment in range(3))
    assert not none.any()
    assert_counts_follow(early, stats.poisson(3 * sites))
    assert_counts_follow(late - early, stats.poisson(9 * sites))


@pytest.mark.parametrize("algorithm", EXACT)
def test_a_gamma_delay_is_a_chain_of_stages(algorithm):
    """Each of 30 waits four exponential stages of mean 1/2: one to fire, and three on the way."""
    move = {"equation": "A + C -> B + C", "rate": 2, "delay": "gamma(3, 0.5)"}
    document = study(algorithm, [move], [0.5, 2]) | {"species": {"A": 30, "B": 0, "C": 1}}
    counts = simulate(document, 3000, algorithm).counts
    assert (counts[..., 2] == 1).all()
    assert_counts_follow(counts[:, 0, 0], stats.binom(30, math.exp(-1)))
    assert_counts_follow(counts[:, 1, 1], stats.binom(30, stats.gamma.cdf(2, 4, scale=0.5)))


def test_a_delayed_gain_comes_in_its_own_site():
    birth = {"equation": "-> A", "rate": "9 * (ix == 1)", "delay": "uniform(0, 1)"}
    counts = simulate(study("rejection", [birth], [3], **LINE), 500).counts[:, 0, 0]
    assert not counts[:, [0, 2]].any()
    assert_counts_follow(counts[:, 1], stats.poisson(22.5))


@pytest.mark.parametrize("algorithm", EXACT)
@pytest.mark.parametrize(
    "delay, message", [(20, "run.max_pending"), ("normal(0, 1)", "the delay of -> A is -")]
)
def test_a_delay_that_cannot_be_kept_fails_by_name(algorithm, delay, message):
    document = study(algorithm, [{"equation": "-> A", "rate": "k", "delay": delay}], [50])
    document["run"]["max_pending"] = 40
    assert message in failure(document, algorithm)


@EVERYWHERE
@pytest.mark.parametrize(
    "interpolate, areas", [("linear", [2, 7, 14.004]), ("previous", [2, 4, 14])]
)
def test_a_tabulated_input_gives_a_poisson_count(algorithm, interpolate, areas):
    table = {"time": [1, 2, 2.001, 3, 4], "value": [2, 8, 8, 0, 2]}
    inputs = {"u": {"table": table, "interpolate": interpolate}}
    rows = reactions(("-> A", "u"), ("A ->", "g"))
    result = simulate(study(algorithm, rows, [1, 2, 5], inputs=inputs), 3000, algorithm)
    for moment, area in enumerate(areas):
        counts, sites = total(result, moment)
        assert_counts_follow(counts, stats.poisson(area * sites))


@EVERYWHERE
def test_a_condition_is_caught_at_its_very_moment(algorithm):
    inputs = {"u": {"table": {"time": [0, 1, 2], "value": [0, 4, 0]}}}
    firsts = {"on": "time >= 0.3", "after": "time > 0.3", "high": "u >= 3", "blink": "time == 1.7"}
    document = study(algorithm, BIRTH_DEATH, [9], inputs=inputs, record={"first_time": firsts})
    document["run"]["stop"] = "sin(time) < -0.5"
    result = simulate(document, 20, algorithm)
    assert (result.on == 0.3).all() and (result.after == math.nextafter(0.3, 1)).all()
    assert (result.high == 0.75).all() and (result.blink == 1.7).all()
    np.testing.assert_allclose(result.end_time, 7 * math.pi / 6, rtol=1e-15)


@pytest.mark.parametrize("algorithm", EXACT)
def test_a_level_that_moves_with_time_catches_a_count(algorithm):
    """A Poisson process of rate 1/2 first falls a whole unit behind the clock by Borel's law."""
    record = {"first_time": {"caught": "A + 1 <= time", "both": "time >= 2 and A >= 1"}}
    document = study(algorithm, reactions(("-> A", 0.5), ("A ->", "g")), [200], record=record)
    result = simulate(document, 4000, algorithm)
    assert (result.caught % 1 == 0).all()
    assert_mean(result.caught, 2)
    assert_variance(result.caught, 4)
    assert_mean(result.both == 2, 1 - math.exp(-1))
    assert_follows(result.both[result.both > 2], stats.expon(2, 2))


def test_a_comparison_that_cannot_be_followed_fails_and_nan_does_not():
    document = study("rejection", [], [1], record={"first_time": {"never": "A / A > time"}})
    assert (simulate(document, 2).never == math.inf).all()
    document["record"]["first_time"]["never"] = "time > time"
    assert "time > time" in failure(document)


@pytest.mark.parametrize("algorithm", [*EXACT, "tree"])
def test_an_event_may_set_its_own_next_time(algorithm):
    dose = {"when": "time >= next", "set": {"A": "A + 1", "next": "next + exponential(0.5)"}}
    rows = reactions(("-> A", "g"), ("A ->", "g"))
    counts, sites = total(simulate(study(algorithm, rows, [4], events=[dose]), 3000, algorithm))
    assert_counts_follow(counts / sites - 1, stats.poisson(6))


@EVERYWHERE
@pytest.mark.parametrize("independent", [False, True])
def test_an_event_at_a_rate_is_a_poisson_process(algorithm, independent):
    tick = {"rate": "k * time", "independent": independent, "set": {"A": "A + 1"}}
    counts, sites = total(simulate(study(algorithm, [], [1], events=[tick]), 3000, algorithm))
    if independent:
        assert_counts_follow(counts, stats.poisson(3 * sites))
    else:
        assert_counts_follow(counts / sites, stats.poisson(3))


def test_an_events_draws_are_fresh_in_each_site_and_shared_by_name():
    move = {"at": 1, "draw": {"m": "binomial(A, 0.3)"}, "set": {"A": "A - m", "B": "B + m"}}
    document = study("rejection", [], [1], events=[move], **LINE) | {"species": {"A": 20, "B": 0}}
    counts = simulate(document, 3000).counts[:, 0]
    assert (counts.sum(axis=1) == 20).all()
    assert_counts_follow(counts[:, 1].sum(axis=1), stats.binom(60, 0.3))


NETWORK = reactions(("A -> 2 A", 3), ("-> A", "2 + sin(time)"), ("2 A -> A", 0.2), ("A -> B", 1))


@pytest.mark.parametrize("algorithm", [*WELL_MIXED, *SPATIAL[:2]])
@pytest.mark.parametrize("rows", [NETWORK, NETWORK[:1] + NETWORK[2:]], ids=["forced", "steady"])
def test_firings_times_the_stoichiometry_are_the_change(algorithm, rows):
    document = study(algorithm, rows, [0, 1, 3], "AB", record={"totals": True, "firings": True})
    document["species"]["A"]["initial"] = 3000 if algorithm == "leaping" else 10
    result = simulate(document, 40, algorithm)
    changes = np.array([[1, 0]] * (len(rows) - 2) + [[-1, 0], [-1, 1]])
    assert (result.firings @ changes == result.totals - result.totals[:, :1]).all()
    assert result.firings[:, -1].any(axis=0).all()
    if algorithm in WELL_MIXED:
        assert (result.firings[:, -1].sum(axis=1) == result.events).all()


@pytest.mark.parametrize("algorithm", EXACT)
@pytest.mark.parametrize("rate", [2, "4 * time"])
def test_reactions_that_make_the_same_change_are_counted_apart(algorithm, rate):
    rows = reactions(("-> A", 5), ("-> A", rate), ("A ->", 1))
    result = simulate(study(algorithm, rows, [1], record={"firings": True}), 3000, algorithm)
    assert_counts_follow(result.firings[:, 0, 0], stats.poisson(5))
    assert_counts_follow(result.firings[:, 0, 1], stats.poisson(2))


@pytest.mark.parametrize("algorithm", [*EXACT, "list", "tree"])
@pytest.mark.parametrize("theta", ["inf", 3])
def test_the_new_records_leave_a_path_as_it_was(algorithm, theta):
    rows = [*reactions(("A -> 2 A", 3), ("2 A -> A", 0.2), ("A ->", 0.5)), NETWORK[-1]]
    document = study(algorithm, rows, [1, 3], "AB")
    document["species"]["A"]["initial"] = 10
    document["run"] |= {"theta": theta, "noise": "drop"}
    record = {"counts": True, "firings": theta == "inf" or ["A -> B"]}
    record |= {"first_time": {"late": "A < 9 * time", "wave": "sin(9 * time) > 0.5 and B > 9"}}
    record |= {"path": {"realisations": 20}} if algorithm in EXACT else {}
    plain, full = (simulate(d, 40, algorithm) for d in (document, document | {"record": record}))
    assert (plain.counts == full.counts).all() and (plain.events == full.events).all()


@pytest.mark.parametrize("algorithm", EXACT)
def test_a_path_has_every_event_and_says_when_it_is_cut(algorithm):
    record = {"counts": True, "path": {"realisations": 3, "steps": 200}}
    dose = {"at": 1, "set": {"A": "A + 100"}}
    document = study(algorithm, BIRTH_DEATH, [0.5, 2], record=record, events=[dose])
    result = simulate(document, range(1, 30), algorithm)
    assert result.path_time.shape == (2, 200)
    for times, path, counts, events in zip(
        result.path_time, result.path_counts, result.counts, result.events, strict=False
    ):
        steps = events + 2
        assert np.isnan(times[steps:]).all() and (path[steps:] == -1).all()
        assert sorted(np.diff(path[:steps, 0])) == [1] * events + [100]
        assert (path[np.searchsorted(times[:steps], [0.5, 2], "right") - 1] == counts).all()
    record["path"]["steps"] = 2
    assert "steps" in run_batch(document, 1, algorithm).warnings["path"]


@pytest.mark.parametrize("algorithm", [*EXACT, "tree"])
@pytest.mark.parametrize("noise", ["drop", "keep"])
def test_experiments_keep_the_mean_beside_netting(algorithm, noise):
    burst = {"equation": "-> n A", "rate": 3, "draw": {"n": "geometric(20)"}, "delay": 1}
    rows = [*reactions(("-> A", 400), ("A ->", 1)), burst]
    halving = {"at": {"start": 2, "step": 2}, "set": {"A": "binomial(A, 0.5)"}}
    document = study(algorithm, rows, [3], events=[halving])
    exact = simulate(document, 50, algorithm)
    document["run"] |= {"theta": 5, "noise": noise}
    result = simulate(document, 2000, algorithm)
    counts, sites = total(result)
    fade = math.exp(-1)
    before = 400 * (1 - fade**2) + 60 * (1 - fade)
    assert_mean(counts, sites * (before / 2 * fade + 460 * (1 - fade)))
    assert result.events.mean() < 0.8 * exact.events.mean() or algorithm == "tree"


def test_small_experiments_run_in_the_lanes():
    burst = {"equation": "-> n A", "rate": "u", "draw": {"n": "geometric(4)"}, "delay": 1}
    events = [{"rate": 1, "set": {"A": 0}}, {"when": "u > A", "set": {"A": 5}}]
    inputs = {"u": {"table": {"time": [0, 1], "value": [1, 2]}}}
    assert (
        build(study("direct", [burst], [1], events=events, inputs=inputs)).algorithm.name
        == "direct"
    )


def test_splitting_follows_a_table_an_event_and_a_condition_and_counts_its_firings():
    rows = reactions(("-> A", "100 * u"), ("-> A", 50), ("A ->", 0.5))
    inputs = {"u": {"table": {"time": [0, 1, 2], "value": [0, 2, 1]}}}
    record = {"totals": True, "firings": True, "first_time": {"high": "u >= 1"}}
    dose = {"at": {"start": 0.7, "step": 0.7}, "set": {"A": "A + 10"}}
    document = study("tree", rows, [0, 2], inputs=inputs, record=record, events=[dose])
    document["lattice"], document["run"]["method"] = {"shape": [32]}, "split"
    document["species"]["A"] = {"initial": 300, "diffusion": 50}
    result = simulate(document, 200)
    assert result.state.steps > 10 and (result.high == 0.5).all()
    assert (result.firings[:, 1] @ [1, 1, -1] + 640 == np.diff(result.totals[..., 0]).ravel()).all()
    assert_mean(result.firings[:, 1, :2], [32 * 250, 32 * 100])
    for more in (
        {"reactions": [rows[0] | {"delay": 1}]},
        {"events": [{"rate": 1, "set": {"A": 0}}]},
    ):
        assert build(document | more).algorithm.name == "rejection"


@pytest.mark.parametrize("algorithm", ["leaping", "leaping lanes"])
def test_leaps_go_on_between_bursts_delays_and_random_events(algorithm):
    burst = {"equation": "-> n A", "rate": 2, "draw": {"n": "geometric(500)"}, "delay": 0.5}
    rows = [*reactions(("-> A", 1e5), ("A ->", "g")), burst]
    dose = {"rate": 3, "set": {"A": "A + 200"}}
    document = study(algorithm, rows, [2], events=[dose], record={"counts": True, "firings": True})
    result = simulate(document, 1000, algorithm)
    assert_mean(result.counts[:, 0, 0] - result.firings[:, 0, 0], 1500 + 1200)
    assert_counts_follow(result.firings[:, 0, 2], stats.poisson(4))


@pytest.mark.parametrize("algorithm", [*EXACT, "tree"])
def test_an_experiment_goes_on_from_a_snapshot_bit_for_bit(algorithm, monkeypatch):
    burst = {"equation": "-> n A", "rate": 9, "draw": {"n": "geometric(4)"}, "delay": "gamma(2, 1)"}
    events = [
        {"at": {"step": 0.7}, "delay": 1, "set": {"A": "binomial(A, 0.5)"}},
        {"when": "A < time", "set": {"A": "A + 30"}},
    ]
    record = {"counts": True, "firings": True, "path": algorithm in EXACT and {"steps": 900}}
    document = study(algorithm, [burst, *BIRTH_DEATH], [9, 30], events=events, record=record)
    document["run"]["max_pending"] = 1000
    made, batch = build(document, algorithm), Batch(1, range(4))
    whole = made.simulate(batch)
    monkeypatch.setattr(simulator, "BUDGET", 3000)
    session, pauses = made.start(batch), 0
    while not session.advance():
        saved, session, pauses = session.snapshot(), made.start(batch), pauses + 1
        assert session.restore(saved)
    assert pauses > 3
    np.testing.assert_equal(session.result().variables, whole.variables)


@pytest.mark.parametrize("algorithm", EXACT)
def test_no_spike_of_a_long_table_is_passed_over(algorithm):
    times = np.cumsum(np.random.default_rng(1).uniform(0.001, 0.02, 777))
    values = np.where(np.arange(777) % 97 == 3, 300.0, 0.0)
    inputs = {"u": {"table": {"time": times, "value": values}}}
    document = study(algorithm, reactions(("-> A", "u"), ("A ->", "g")), [9], inputs=inputs)
    counts = simulate(document, 2000, algorithm).counts.ravel()
    assert_counts_follow(counts, stats.poisson(np.trapezoid(values, times)))
