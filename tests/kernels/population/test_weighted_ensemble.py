"""Replicas are unbiased, whatever a copy's state holds and whichever algorithm advances it."""

from unittest import mock

import numpy as np
import pytest
from scipy import stats
from support.kernel import build
from support.random_studies import SPACES as ODD_SPACES
from support.random_studies import experiment_study, mixed_study, spatial_study
from support.rare_studies import CASES, coverage, document, logistic, walkers
from support.solvable_studies import SPACES, solvable_study
from support.theory import assert_mean, solve

import thetasweep as ts
from thetasweep.kernels import simulator
from thetasweep.kernels.batch import Batch

pytestmark = pytest.mark.filterwarnings("ignore::thetasweep.StudyWarning")
ALGORITHMS = pytest.mark.parametrize("algorithm", ["direct", "rejection"])


def replicas(study, count, algorithm=None):
    result = build(study, algorithm).simulate(Batch(1, range(count)))
    assert not result.failures, result.failures
    return {name: values[0] for name, values in result.variables.items()}


def assert_chance(study, expected, algorithm=None, count=100):
    """Within its noise, which must be under a tenth."""
    found = replicas(study, count, algorithm)["rare_probability"] / expected
    assert_mean(found, 1)
    assert (stats.sem(found) < 0.1).all()


@ALGORITHMS
@pytest.mark.parametrize(
    ("rate", "means"),
    [(5, [8.75, 10]), ("5 * time", [7.65625, 10]), ("10 * (time % 1 < 0.5)", [10, 10])],
)
@pytest.mark.long
def test_births_reach_a_far_level_as_poisson_says(rate, means, algorithm):
    births = document({"A": 0}, {"-> A": rate}, "A >= 30", times=[1.75, 2])
    assert_chance(births, stats.poisson(means).sf(29), algorithm)


@ALGORITHMS
@pytest.mark.long
def test_each_copy_has_its_own_pending_delays(algorithm):
    delayed = [{"equation": "-> A", "rate": 4, "delay": "uniform(0, 0.2)"}]
    births = document({"A": 0}, delayed, "A >= 24", times=[2])
    assert_chance(births, stats.poisson(4 * 1.9).sf(23), algorithm, 300)


@ALGORITHMS
def test_each_copy_has_its_own_parameters_and_triggers(algorithm):
    """Births slow at 5, and the timed event adds 2."""
    events = [
        {"when": "A >= 5", "set": {"k": "k / 2"}},
        {"at": {"start": 1.99, "step": 9}, "set": {"B": "B + 2"}},
    ]
    births = document({"A": 0, "B": 0}, {"-> A": "k"}, "A + B >= 22", times=[2])
    chances, _ = solve((0,), lambda s: [((8 if s[0] < 5 else 4) * (s[0] < 20), (s[0] + 1,))], 2)
    assert_chance(births | {"parameters": {"k": 8}, "events": events}, chances[20,], algorithm)


@ALGORITHMS
def test_a_stop_ends_a_copy(algorithm):
    ruin = document({"N": 1}, {"N -> 2 N": 1, "N ->": 2}, "N == 20", stop="N == 0", times=[40])
    found = replicas(ruin, 100, algorithm)
    assert_mean(found["rare_probability"] * (2**20 - 1), 1)
    np.testing.assert_allclose(found["rare_stopped"] + found["rare_probability"][:, 0], 1, 1e-9)


@pytest.mark.parametrize("space", ["lattice", "graph"])
@pytest.mark.long
def test_the_first_of_some_walkers_reaches_the_far_end(space):
    study = walkers(12, 10, 2)
    if space == "graph":
        names = [f"n{site}" for site in range(12)]
        edges = [names[site : site + 2] for site in range(11)]
        study = {key: value for key, value in study.items() if key != "lattice"}
        study["graph"] = {"nodes": {"name": names, "ix": list(range(12))}, "edges": edges}

    def moves(state):
        if 0 <= (site := state[0]) < 11:
            yield from ((1, (site + 1,)), (site > 0, (site - 1,)), (0.25, (-1,)))

    assert_chance(study, 1 - (1 - solve((0,), moves, 2)[0][11,]) ** 10)


@pytest.mark.parametrize(
    ("seed", "space"),
    [
        pytest.param(seed, space, marks=[pytest.mark.long] * (seed > 1 or space != "mixed"))
        for seed in range(1, 25)
        for space in SPACES
    ],
)
def test_a_random_study_agrees_with_its_master_equation(seed, space):
    study = ts.load(solvable_study(seed, space), {"run.theta": "inf", "run.times": [1.5]})
    totals = ts.run(ts.load(study, {"run.realisations": 300})).counts.sel(species="A")
    target = f"sum(A) >= {np.quantile(totals.values.reshape(300, -1).sum(axis=1), 0.98) + 1}"
    stops = {"target": target} | dict(study.run.stops)
    try:
        solved = ts.master_equation(
            ts.load(study, {"run.stop": stops}), tolerance=1e-5, max_states=20_000
        )
    except ts.StudyError as error:
        assert seed > 1 and "raise max_states" in str(error)
        pytest.skip(str(error))
    found = replicas(ts.load(study, {"rare.target": target}), 300)
    exact, error = solved.reached.values[0], solved.error.item()
    assert_mean(found["rare_probability"], exact[0], error)
    assert_mean(found["rare_stopped"], exact[1:].sum(), error + exact[1:].any() / 300 / 32)


KINDS = [(make, spatial) for make in (mixed_study, experiment_study) for spatial in (False, True)]
KINDS += [(spatial_study, space) for space in ODD_SPACES]


@pytest.mark.long
@pytest.mark.parametrize(("make", "space"), KINDS)
@pytest.mark.parametrize("seed", range(8))
def test_a_passage_that_is_not_rare_agrees_with_plain_runs(seed, make, space):
    exact = {"run.theta": "inf", "run.max_events": "inf", "run.method": "ssa", "record": None}
    study = ts.load(make(seed, space), exact | {"run.realisations": 4000, "run.seed": seed})
    totals = ts.run(study).counts.isel(species=0).values.reshape(4000, len(study.run.times), -1)
    target = f"sum({study.model.species_names[0]}) > {np.quantile(totals.sum(-1).max(-1), 0.9)}"
    plain = ts.run(ts.load(study, {"run.stop": {"target": target} | dict(study.run.stops)}))
    found = replicas(ts.load(study, {"rare.target": target}), 60)
    reached = (plain.end_reason == "target").values
    stopped = plain.ended_by_stop.values & ~reached
    for values, runs in (
        (found["rare_probability"][:, -1], reached),
        (found["rare_stopped"], stopped),
        (found["rare_wait"], reached * plain.end_time.values),
    ):
        assert_mean(values, runs.mean(), stats.sem(runs) + 1 / 4000)


def test_lanes_swap_copies_with_the_bits_of_the_general_path():
    quick, general = build(logistic(20)), build(logistic(20))
    general._model.tables.swaps_copies = 0
    assert quick._model.tables.swaps_copies
    first, second = (made.simulate(Batch(1, range(2))).variables for made in (quick, general))
    np.testing.assert_equal(first, second)


DELAYED = document(
    {"A": 0}, [{"equation": "-> A", "rate": "time", "delay": 0.3}], "A > 9", times=[2]
)


@pytest.mark.parametrize("study", [logistic(12), walkers(8, 5, 2), DELAYED])
def test_a_replica_is_the_same_alone_paused_and_restored(study):
    together = replicas(study, 3)
    with mock.patch.object(simulator, "BUDGET", 10_000):
        session = build(study).start(Batch(1, range(2, 3)))
        assert not session.advance() and [run.run for run in session.under_way()] == [0]
        saved, session = session.snapshot(), build(study).start(Batch(1, range(2, 3)))
    assert session.restore(saved)
    while not session.advance():
        pass
    for name, values in session.result().variables.items():
        np.testing.assert_array_equal(values[0, 0], together[name][2])


@pytest.mark.long
@pytest.mark.parametrize("name", ["logistic-10", "logistic-30", "toggle-10", "ruin", "gene-150"])
def test_intervals_cover_the_exact_values(name):
    assert all(covered >= 90 for covered, _ in coverage(CASES[name], 100))
