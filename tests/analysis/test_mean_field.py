import numpy as np
import pytest
import xarray as xr
from scipy import linalg

import thetasweep as ts
from thetasweep.analysis import estimate, front_position
from thetasweep.analysis.mean_field import mean_field
from thetasweep.models.errors import StudyError


def study(species, reactions=(), times=(1,), **tables):
    laws = [{"equation": e, **(k if isinstance(k, dict) else {"rate": k})} for e, k in reactions]
    return {"species": species, "reactions": laws, "run": {"times": list(times)}, **tables}


def solution(*arguments, falling=False, **tables):
    return mean_field(study(*arguments, **tables), falling).counts.squeeze().values


@pytest.mark.parametrize(("falling", "growth"), [(False, 5), (True, 6)])
def test_birth_and_death_is_logistic_with_powers_or_falling_factorials(falling, growth):
    times = np.array([0, 0.01, 0.3, 10])
    reactions = [("N -> 2 N", 5), ("2 N -> N", 1)]
    counts = solution({"N": {"initial": 20}}, reactions, times, falling=falling)
    assert np.allclose(counts, growth / (1 + (growth / 20 - 1) * np.exp(-growth * times)), 1e-6)


def test_closed_ends_neither_leak_nor_reflect_twice():
    species = {"A": {"initial": "100000 * (ix == 0)", "diffusion": 0.25}}
    counts = solution(species, lattice={"shape": [5], "spacing": 0.5})
    assert np.allclose(counts, [52378, 30851, 12206, 3590, 974], atol=0.6)


@pytest.mark.parametrize("shape", [[400], [4, 3], [7, 8, 6]])
def test_a_walk_spreads_independently_along_each_axis(shape):
    start = " and ".join(f"i{axis} == 0" for axis in "xyz"[: len(shape)])
    boundary = ["closed", "periodic", "closed"][: len(shape)]
    species = {"A": {"initial": f"1000 * ({start})", "diffusion": 1}}
    expected = np.array(1000.0)
    for sites, kind in zip(shape, boundary, strict=True):
        hops = np.eye(sites, k=1) + np.eye(sites, k=sites - 1) * (kind == "periodic")
        hops = hops + hops.T
        expected = np.multiply.outer(expected, linalg.expm(hops - np.diag(hops.sum(0)))[0])
    counts = solution(species, lattice={"shape": shape, "boundary": boundary})
    assert np.allclose(counts, expected, atol=1e-4)


def test_edges_take_the_harmonic_mean_between_held_ends():
    hold = [{"where": "ix == 0", "count": 120}, {"where": "ix == 3", "count": 0}]
    species = {"A": {"diffusion": "1 + 2 * (ix >= 2)", "hold": hold}}
    # In series, resistances of 1, 2/3 and 1/3 share the drop of 120.
    assert np.allclose(solution(species, times=[100], lattice={"shape": [4]}), [120, 60, 20, 0])


def test_walls_stay_empty_and_a_total_spreads_over_its_sites():
    species = {"A": {"total": 12, "where": "ix < 3", "diffusion": 1}}
    lattice = {"shape": [5], "mask": "ix != 2"}
    counts = solution(species, [("-> A", 1)], lattice=lattice)
    assert np.allclose(counts, [7, 7, 0, 1, 1])


def test_a_fisher_front_nears_the_speed_of_its_lattice():
    species = {"N": {"initial": "100 * (ix < 5)", "diffusion": 1}}
    reactions = [("N -> 2 N", 1), ("2 N -> N", 0.01)]
    counts = mean_field(study(species, reactions, [100, 150], lattice={"shape": [400]})).counts
    speed = front_position(counts, 50).diff("time").item() / 50
    # Bramson's delay is 3 log(t) / (2 λ), where λ = 0.907 is the decay of the leading edge.
    assert speed == pytest.approx(2.0734 - 1.5 * np.log(1.5) / 0.907 / 50, abs=0.003)


def test_a_law_stops_when_its_reactant_runs_out():
    counts = solution({"A": {"initial": 3}, "B": {}}, [("A -> B", {"propensity": 5})], [0.2, 9])
    assert np.allclose(counts, [[2, 1], [0, 3]], atol=1e-6)


@pytest.mark.parametrize(
    ("law", "made"), [("2 * time", 100), ("1e6 * (time > 3 and time < 3.00001)", 10)]
)
def test_rates_follow_time_however_short_a_pulse(law, made):
    assert solution({"A": {}}, [("-> A", law)], [10]) == pytest.approx(made, rel=1e-5)


def test_a_condition_fires_its_event_each_time_that_it_turns_true():
    events = [{"when": "A <= 10", "set": {"A": 50}}]
    counts = solution({"A": {"initial": 100}}, [("A ->", 1)], [6], events=events)
    assert counts == pytest.approx(50 * np.exp(-(6 - np.log(10) - 2 * np.log(5))), rel=1e-5)


def test_a_record_shows_the_state_after_an_event_and_parameters_follow_one_that_is_set():
    events = [{"at": 2, "set": {"k": 10, "A": "A + 100"}}]
    tables = {"parameters": {"k": 1, "double": "2 * k"}, "events": events}
    assert np.allclose(
        solution({"A": {}}, [("-> A", "double")], [1, 2, 3], **tables), [2, 104, 124]
    )


def test_a_random_start_is_replaced_by_its_mean():
    species = {"A": {"initial": "2 * poisson(1.3) + binomial(10, 0.25)"}}
    assert solution(species) == pytest.approx(5.1)


def test_every_point_of_a_sweep_is_solved_and_theta_changes_nothing():
    tables = {"parameters": {"k": 1}, "sweep": {"theta": [0, "inf"], "k": [1, 2, 3]}}
    assert np.allclose(solution({"A": {}}, [("-> A", "k")], **tables), [[1, 2, 3]] * 2)


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        (study({"A": {"initial": 10}}, [("2 A -> 3 A", 1)]), "runs away|has the rate inf"),
        (study({"A": {"initial": 10}}, [("-> A", {"propensity": "5 - A"})]), "the rate -5"),
        (study({"A": {"initial": "poisson(3)^2"}}), "mean start of A"),
        (study({"A": {}}, [("-> A", "k")], vary={"k": "uniform(0, 1)"}), r"\[vary\]"),
        (study({"A": {}}, [("-> A", 9)], events=[{"when": "A == 3", "set": {"A": 0}}]), "<= or >="),
    ],
)
def test_what_has_no_mean_field_is_refused_with_its_cause(source, cause):
    with pytest.raises(StudyError, match=cause):
        mean_field(source)


@pytest.mark.parametrize("record", [{"counts": True}, {"counts": True, "totals": True}])
def test_the_labels_are_those_of_a_run_and_a_linear_model_has_its_mean(record):
    parameters = dict.fromkeys(["Time", "totals", "theta", "k"], 1)
    source = study(
        {"A": {"diffusion": "0.01 * (1 + ix)", "total": 30}, "B": {}},
        [("A -> B", "k * Time * totals * theta")],
        [0.5, 1],
        parameters=parameters,
        lattice={"shape": [4, 2], "spacing": 0.1, "mask": "ix + iy > 0"},
        sweep={"Time": [2], "totals": [1], "theta": [0, "inf"], "parameters.theta": [0.5]},
        record={**record, "species": ["B"]},
    )
    source["run"] |= {"realisations": 300, "seed": 1}
    loaded = ts.load(source, samples={"k": [2.0, 1.0]})
    ours, mean = ts.mean_field(loaded).counts, estimate(ts.run(loaded, workers=1).counts)
    assert ours.dims == mean.value.dims
    xr.testing.assert_equal(ours.coords.to_dataset(), mean.coords.to_dataset())
    assert (abs(mean.value - ours) <= 4.5 * mean.standard_error + 1e-9).all()


def test_a_bundled_study_is_found_by_name():
    assert ts.mean_field("birth-death").counts.sel(time=10, theta=0).item() == pytest.approx(5)
