"""What the kernel records, against the counts themselves and against theory."""

import re

import numpy as np
import pytest
from scipy import stats
from scipy.sparse.linalg import spsolve
from support.kernel import SPATIAL, WELL_MIXED, birth_death, failure, reactions, simulate
from support.plain import Realisation
from support.theory import assert_follows, assert_mean, generator

import thetasweep as ts

well_mixed = pytest.mark.parametrize("algorithm", WELL_MIXED)
IMMIGRATION = {"species": {"A": 0}, "reactions": reactions(("-> A", 10), ("A ->", 1))}
SHEET = {
    "lattice": {"shape": [4, 3], "spacing": 0.5},
    "species": {"A": {"initial": "9 * (ix == 0)", "diffusion": 1}, "B": {}, "C": {"total": 30}},
    "reactions": reactions(("A -> 2 A", 1), ("2 A -> A + B", 0.1)),
    "run": {"times": [0, 0.5, 2]},
}


def test_reductions_agree_with_the_counts():
    record = {
        "species": ["C", "A"],
        **dict.fromkeys(["counts", "totals", "moments"], True),
        "histogram": {"max": 6, "times": [2]},
    }
    observables = {"each": "A + 2 * C * x", "left": "sum(A * (ix < 2)) / sum(C)"}
    result = simulate(SHEET | {"record": record, "observables": observables}, 50)
    counts = result.counts.astype(np.int64)
    c, a = counts[:, :, 0], counts[:, :, 1]
    assert np.array_equal(result.totals, counts.sum(axis=(3, 4)))
    assert np.array_equal(result.count_sum, counts.sum(axis=0))
    assert np.array_equal(result.square_low, (counts**2).sum(axis=0))
    capped = np.minimum(counts[:, 2], 6)[..., None]
    assert np.array_equal(result.histogram[0], (capped == np.arange(7)).sum(axis=0))
    assert np.array_equal(result.each, a + c * np.arange(4)[:, None])
    assert np.array_equal(result.left, a[:, :, :2].sum(axis=(2, 3)) / 30)


def test_sums_of_squares_carry_into_128_bits():
    big = 2**31 - 1
    result = simulate(
        {"species": {"A": big}, "run": {"times": [1]}, "record": {"moments": True}}, 99
    )
    assert (result.square_high.item() << 64) + result.square_low.item() == 99 * big**2


def test_only_the_first_trajectories_are_kept_if_asked():
    document = birth_death() | {"record": {"counts": {"realisations": 8}}}
    everything = simulate(birth_death(), 20).counts
    assert np.array_equal(simulate(document, range(5, 20)).counts, everything[5:8])
    assert len(simulate(document, range(10, 20)).counts) == 0


@well_mixed
def test_passages_come_at_the_times_of_their_events(algorithm):
    document = {
        "species": {"A": 1},
        "reactions": reactions(("-> 2 A", 3)),
        "run": {"times": [30]},
        "record": {"first_passage": {"species": "A", "levels": [1, 2, 3, 8, 9999]}},
    }
    times = simulate(document, 5000, algorithm).first_passage
    assert np.all(times[:, 0] == 0)
    assert np.array_equal(times[:, 1], times[:, 2])
    assert_follows(times[:, 1], stats.expon(scale=1 / 3))
    assert_follows(times[:, 3], stats.gamma(4, scale=1 / 3))
    assert np.all(times[:, 4] == np.inf)


@well_mixed
def test_the_mean_time_to_hit_a_level_solves_the_master_equation(algorithm):
    def moves(state):
        return [(10, (state[0] + 1,)), (state[0], (state[0] - 1,))] if state[0] < 14 else []

    states, rates = generator((0,), moves)
    expected = spsolve(rates[:-1, :-1].tocsc(), -np.ones(len(states) - 1))[0]
    record = {"first_time": {"hit": "A >= 14"}, "first_passage": {"species": "A", "levels": [14]}}
    run = {"times": [500], "stop": "A >= 15"}
    result = simulate(IMMIGRATION | {"record": record, "run": run}, 10_000, algorithm)
    assert_mean(result.hit, expected)
    assert np.array_equal(result.hit, result.first_passage[:, 0])


@well_mixed
def test_a_downward_passage(algorithm):
    record = {"first_passage": {"species": "A", "levels": [0, 5], "direction": "down"}}
    document = {"species": {"A": 5}, "reactions": reactions(("A ->", 1)), "record": record}
    times = simulate(document | {"run": {"times": [99]}}, 5000, algorithm).first_passage
    assert_follows((1 - np.exp(-times[:, 0])) ** 5, stats.uniform())
    assert np.all(times[:, 1] == 0)


@well_mixed
def test_occupancy_and_the_time_average_are_those_of_the_stationary_poisson(algorithm):
    record = {"occupancy": {"of": ["A"], "max": 18, "from": 20}, "time_average": {"from": 20}}
    result = simulate(IMMIGRATION | {"record": record, "run": {"times": [520]}}, 200, algorithm)
    assert np.allclose(result.occupancy.sum(axis=1), 500)
    poisson = stats.poisson(10)
    assert_mean(result.occupancy / 500, [*poisson.pmf(range(18)), poisson.sf(17)])
    assert_mean(result.time_average, 10)


@pytest.mark.parametrize("algorithm", SPATIAL)
def test_a_joint_occupancy_adds_over_sites_and_agrees_with_the_averages(algorithm):
    record = {"occupancy": {"of": ["B", "A"], "max": [40, 60]}, "time_average": {"of": ["A", "B"]}}
    result = simulate(SHEET | {"record": record}, 20, algorithm)
    averages = result.time_average.sum(axis=(2, 3))
    assert np.allclose(result.occupancy.sum(axis=(1, 2)), 12 * 2)
    assert np.allclose(result.occupancy.sum(axis=1) @ np.arange(61) / 2, averages[:, 0])
    assert np.allclose(result.occupancy.sum(axis=2) @ np.arange(41) / 2, averages[:, 1])
    assert np.all(np.isnan(averages[:, 2]))


@pytest.mark.parametrize("of", [["A"], ["B", "A"]])
@pytest.mark.parametrize(("late", "fails"), [(0.9995, False), (0.998, True)])
def test_occupancy_fails_once_it_outgrows_a_max_that_nobody_chose(of, late, fails):
    document = {"species": {"A": 254, "B": 0}, "events": [{"at": late, "set": {"A": 300}}]}
    document |= {"run": {"times": [1]}, "record": {"occupancy": {"of": of}}}
    if fails:
        words = "A is at 255 or more for 0.2% of the time.* record.occupancy.max"
        assert re.match(words, failure(document, realisations=3))
        with pytest.raises(ts.StudyError, match=words):
            Realisation(ts.load(document), np.random.default_rng(1)).run()
        document["record"]["occupancy"]["max"] = 255
    assert simulate(document, 1).occupancy[..., 255].sum() == pytest.approx(1 - late)


def test_occupancy_leaves_out_the_sites_outside_a_species_region():
    species = {"A": {"initial": 2, "region": "ix < 3"}, "B": {"initial": 1, "region": "ix > 0"}}
    document = {"lattice": {"shape": [9]}, "species": species, "run": {"times": [1]}}
    document["record"] = {"occupancy": {"of": ["A", "B"], "max": 2}}
    plain = Realisation(ts.load(document), np.random.default_rng(1)).run()["occupancy"]
    for times in (simulate(document, 1).occupancy[0], plain):
        assert times[2, 1] == times.sum() == 2
    with pytest.raises(ts.StudyError, match="the regions of A and B share no site"):
        ts.load(document, {"species.B.region": "ix > 5"})


@well_mixed
def test_a_time_average_ends_with_a_stopped_realisation(algorithm):
    document = {"species": {"A": 1}, "reactions": reactions(("A ->", 1))}
    document |= {"run": {"times": [50], "stop": "A == 0"}, "record": {"time_average": {"from": 1}}}
    result = simulate(document, 50, algorithm)
    expected = np.where(result.end_time > 1, 1.0, np.nan)
    assert np.array_equal(result.time_average[:, 0], expected, equal_nan=True)


def test_a_stopped_realisation_keeps_its_state_and_has_no_wave_speed():
    run = {"times": [0, 0.001, 50, 60], "stop": {"when": "A >= 3", "where": "ix == 12"}}
    record = {"counts": True, "wave_speed": {"species": "A", "behind": 10}}
    species = {"A": {"initial": "10 * (ix < 6)", "diffusion": 1}, "B": {}}
    wave = {"lattice": {"shape": [40, 3]}, "species": species, "run": run, "record": record}
    result = simulate(SHEET | wave, 30)
    assert np.all(result.counts[:, 2, 0, 12].max(axis=1) == 3)
    assert np.array_equal(result.counts[:, 2], result.counts[:, 3])
    assert np.all(np.isnan(result.wave_speed) == [False, True, True])
