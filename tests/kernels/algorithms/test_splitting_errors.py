"""Where a step of splitting would be wrong, it is shorter, or is not taken."""

import numpy as np
import pytest
from scipy import linalg, stats
from support.kernel import simulate
from support.theory import assert_follows, assert_mean, assert_variance, edges

import thetasweep as ts

FEW_COPIES = {"initial": 30, "diffusion": 1}  # it takes no part, but makes steps pay


def study(shape, species, reactions, times, lattice=None, record=None, **run):
    return {
        "lattice": {"shape": shape, **(lattice or {})},
        "species": species,
        "reactions": reactions,
        "run": {"times": times, "method": "split", **run},
        "record": record or {"counts": True},
    }


def in_steps(document, realisations):
    result = simulate(document, realisations)
    assert result.state.steps > 0
    return result


def walk_rates(shape, **where):
    rates = np.zeros((np.prod(shape),) * 2)
    for i, j in edges(shape, **where):
        rates[i, j] = rates[j, i] = 1
    return rates - np.diag(rates.sum(axis=1))


def assert_within(samples, expected, share):
    """Beyond what chance explains."""
    excess = np.abs(samples.mean(axis=0) - expected) - 4 * stats.sem(samples)
    assert np.all(excess <= share * np.abs(expected)), (samples.mean(axis=0), expected)


@pytest.mark.parametrize("target", [{"initial": "ix + iy + iz == 0"}, {"total": 1}])
@pytest.mark.parametrize("rate", [3, 1000])
def test_a_rare_meeting_is_foreseen_beside_an_abundant_species(target, rate):
    species = {"T": {"total": 1, "diffusion": 1}, "P": target, "C": 0, "B": FEW_COPIES}
    document = study([3] * 3, species, {"T + P -> C": rate}, [4], {"boundary": "periodic"})
    result = simulate(document, 3000)
    rates = walk_rates([3] * 3, periodic=[0, 1, 2]) - rate * np.diag(np.eye(27)[0])
    bound = 1 - linalg.expm(4 * rates).sum(axis=0).mean()
    assert_within(result.counts[:, 0, 2].sum(axis=(1, 2, 3)), bound, 0.02)
    assert (result.state.steps > 0) == (rate == 3)


@pytest.mark.parametrize("start", [10, 10.02, 11])
@pytest.mark.parametrize("width", [1e-6, 0.01, 1])
def test_a_short_pulse_makes_its_copies(start, width):
    pulse = f"if(time >= {start} and time < {start} + {width}, 10 / {width}, 0)"
    document = study([50], {"A": {"initial": 20, "diffusion": 0.1}}, {"-> A": pulse}, [60])
    made = in_steps(document, 300).counts.sum(axis=(1, 2, 3)) - 1000
    assert_mean(made, 500)
    assert_variance(made, 500)


@pytest.mark.parametrize(
    ("species", "source"),
    [
        ({}, {"-> A": "1000 * (ix == 2 and iy == 2 and iz == 2)"}),
        ({"G": "ix == 2 and iy == 2 and iz == 2"}, {"G -> G + A": 1000}),
    ],
)
def test_a_point_source_has_its_mean_and_its_variance(species, source):
    document = study([5] * 3, {"A": {"diffusion": 1}} | species, source | {"A ->": 0.2}, [5])
    counts = in_steps(document, 400).counts[:, 0, 0, 2:, 2, 2]
    mean = ts.mean_field(document).counts.values[0, 0, 2:, 2, 2]
    assert_within(counts, mean, 0.035)
    assert_within((counts - counts.mean(axis=0)) ** 2, mean, 0.035)


@pytest.mark.parametrize("making", [{"-> 10 A": 1}, {"G -> G + A": 250}])
def test_bursts_and_a_scattered_source_keep_their_variance(making):
    """The study is even, so the means are right for any step."""
    species = {"A": {"initial": "poisson(10)", "diffusion": 1}, "G": {"total": 1}, "B": FEW_COPIES}
    document = study([5, 5], species, making | {"A ->": 1}, [10], {"boundary": "periodic"})
    counts = in_steps(document, 2000).counts[:, 0, 0].reshape(2000, -1)
    green = np.linalg.inv(np.eye(25) - walk_rates([5, 5], periodic=[0, 1]))
    excess = 45 * green[0, 0] if "-> 10 A" in making else np.var(250 * green[0])
    assert_within(((counts - 10.0) ** 2).mean(axis=1), 10 + excess, 0.05)


def test_a_rate_that_jumps_with_a_mobile_count_keeps_the_spread_of_its_product():
    species = {"A": {"initial": "poisson(10)", "diffusion": 1}, "M": 0}
    document = study([8], species, [{"equation": "-> M", "propensity": "2 * (A > 13)"}], [5])
    made = simulate(document, 3000, "splitting").counts[:, 0, 1]
    document["run"]["method"] = "ssa"
    exact = simulate(document, 12_000).counts[:, 0, 1]
    assert_within(made.var(axis=1), exact.var(axis=1).mean(), 0.05)


@pytest.mark.parametrize("diffusion", [0.1, 1, 10])
def test_an_average_and_a_half_life_do_not_wait_for_the_end_of_a_step(diffusion):
    record = {"time_average": {"from": 0}, "first_time": {"half": "sum(A) <= 5000"}}
    species = {"A": {"initial": 200, "diffusion": diffusion}}
    result = in_steps(study([50], species, {"A ->": 1}, [10], record=record), 100)
    assert_within(result.time_average.mean(axis=(1, 2)), 20 * -np.expm1(-10), 0.01)
    assert_mean(result.half, np.sum(1 / np.arange(5001, 10_001)))


def test_a_time_average_in_a_site_has_the_spread_of_the_true_walk():
    species = {"A": {"initial": "poisson(20)", "diffusion": 1}}
    record, ring = {"time_average": {"from": 0}}, {"boundary": "periodic"}
    averages = in_steps(study([3] * 3, species, {}, [5], ring, record), 1500).time_average
    decays = -5 * np.linalg.eigvalsh(walk_rates([3] * 3, periodic=[0, 1, 2]))[:-1]
    variance = 20 * (1 + np.sum(2 * (decays + np.expm1(-decays)) / decays**2)) / 27
    assert_within(((averages.reshape(1500, -1) - 20) ** 2).mean(axis=1), variance, 0.03)


@pytest.mark.parametrize("way", ["stop", "first_passage"])
def test_a_threshold_in_the_noise_of_a_site_is_not_missed(way):
    document = study(
        [20], {"A": {"initial": 20, "diffusion": 1}}, {}, [150], {"boundary": "periodic"}
    )
    if way == "stop":
        document["run"]["stop"] = "A >= 36"
        times = simulate(document, 1000).end_time
    else:
        document["run"]["times"] = [60]
        document["record"] = {way: {"species": "A", "levels": [36]}}
        times = simulate(document, 300).first_passage.min(axis=(1, 2)).clip(max=60)
    assert_mean(times, 8.57, 0.16)  # of the exact method, from 2,000 runs


@pytest.mark.parametrize("way", ["stop", "first_passage"])
def test_one_walker_beside_an_abundant_species_is_seen_at_its_first_visit(way):
    species = {"T": {"initial": "ix + iy == 0", "diffusion": 1}, "B": FEW_COPIES | {"initial": 3}}
    document = study([6, 6], species, {}, [1500])
    if way == "stop":
        document["run"]["stop"] = {"when": "T > 0", "where": "ix == 5 and iy == 5"}
    else:
        document["run"]["times"] = [700]
        document["record"] = {way: {"species": "T"}}
    result = simulate(document, 600)
    times = result.end_time if way == "stop" else result.first_passage[:, 0, 5, 5].clip(max=700)
    assert_mean(times, np.linalg.solve(-walk_rates([6, 6])[:-1, :-1], np.ones(35))[0])
    assert result.state.tracked.any() if way == "first_passage" else result.state.steps


def test_a_front_arrives_at_the_exact_time_while_its_bulk_moves_in_steps():
    """The first of independent walkers from a reservoir, near it and far from it."""
    study = ts.load("first-passage", {"run.theta": "inf", "run.method": "split", "run.times": [14]})
    result = in_steps(study, 1500)
    assert result.state.tracked.any()
    first = result.first_passage[:, 0]
    assert_mean(first[:, [10, 30, 50]], [0.35279, 3.12160, 8.27513])
    assert_follows(first[:, 1], stats.expon(scale=1e-4))


def test_a_record_at_the_start_calls_for_no_single_events():
    result = in_steps(study([50], {"A": FEW_COPIES}, {"A ->": 0.1}, [0, 10]), 1)
    assert result.state.block.number == 0


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"reactions": [{"equation": "-> A", "rate": 1, "delay": 1}]}, "a delay"),
        ({"lattice": None, "species.A.diffusion": None}, "nothing hops"),
    ],
)
def test_a_model_that_cannot_be_split_says_why(changes, cause):
    document = ts.load(study([5], {"A": FEW_COPIES}, {"A ->": 1}, [1]), changes)
    with pytest.warns(ts.StudyWarning, match=f'"split" runs this model exactly.*since {cause}'):
        ts.run(document, progress=False)
