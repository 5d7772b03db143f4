import itertools
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy import linalg

import thetasweep as ts
from thetasweep.analysis import estimate, front_position
from thetasweep.analysis.mean_field import mean_field
from thetasweep.analysis.mean_field.equations import RateEquations
from thetasweep.models.errors import StudyError

CASES = Path(__file__).parents[2] / "cases"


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


@pytest.mark.parametrize("scale", [10, 1e7])
@pytest.mark.parametrize(
    ("supply", "given"), [("exp(-time)", 1), ("1 + sin(time)", 31 - np.cos(30))]
)
def test_a_starved_law_passes_on_a_supply_that_dwindles(scale, supply, given, monkeypatch):
    slope, calls = RateEquations.slope, itertools.count()

    def counted(*arguments):
        assert next(calls) < 30_000, "the solver has stalled"
        return slope(*arguments)

    monkeypatch.setattr(RateEquations, "slope", counted)
    laws = [("-> A", f"{scale} * ({supply})"), ("A -> B", {"propensity": 1.5 * scale})]
    assert np.allclose(solution({"A": scale, "B": 0}, laws, [30]) / scale, [0, 1 + given], 1e-6)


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
        (study({"A": {"initial": 10}}, [("2 A -> 3 A", 1)]), "runs away"),
        (study({"A": {"initial": 10}}, [("-> A", {"propensity": "5 - A"})]), r"negative \(-5\)"),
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


def test_a_misspelt_name_gets_a_suggestion():
    with pytest.raises(StudyError, match="did you mean 'fisher'"):
        ts.mean_field("fishr")


@pytest.mark.parametrize(
    ("case", "expected"),
    [
        ("dose-into-empty", [1e4 / np.e, 1e4 - 1e4 / np.e]),
        ("reset-event", [1e9 * np.exp(-3), 1e8 - 1e9 * np.exp(-3)]),
        ("reactant-runs-out", [0, 4e7]),
        ("pulses", [2e4 * np.expm1(0.005) * np.exp(-0.24 * np.arange(1, 61)).sum()]),
    ],
)
def test_doses_resets_and_pulses_have_their_closed_forms(case, expected):
    counts = mean_field(CASES / f"mean-field-{case}.toml").counts[-1]
    assert np.allclose(counts, expected, rtol=1e-6, atol=0)


def test_an_event_that_fires_without_pause_is_refused():
    with pytest.raises(StudyError, match=r"events\.0 fires without pause"):
        mean_field(CASES / "mean-field-absorbing-event.toml")


@pytest.mark.parametrize(
    ("law", "made"),
    [
        ("3 * (-1)^floor(time) + 3", 30),
        ("1e9 * (time % 1 < 1e-9)", 10),
        ("1e9 * (time - floor(time) < 1e-9)", 10),
        ("1e9 * (ceil(time) - time < 1e-9)", 10),
        ("1e6 * (floor(max(0, min(2, 1e6 * (time - 4.321)))) == 1)", 1),
        ("if(max(0, abs(time - 4.321) - 5e-7), 0, 1e6)", 1),
        ("time - time % 2 >= 4", 6),
        ("1 + (time - 5) / abs(time - 5)", 10),
        ("1e4 * (sin(time) > 0.99999999)", 4e4 * np.arccos(0.99999999)),
        ("1e5 * (time * (6.6 - time) > 10.89 - 1e-8)", 20),
        ("1e6 * exp(-((time - 5.123) / 1e-6)^2)", np.sqrt(np.pi)),
        ("1e6 * max(0, 1 - 1e6 * abs(time - 3.3))", 1),
        ("1e6 * (tanh(1e8 * (time - 5.123)) - tanh(1e8 * (time - 5.123001)))", 2),
        ("1 + 999 * (5 < A < 5.01)", 10.00999),
        ("1 + 999 * (abs(A - 5) < 0.005)", 10.00999),
    ],
)
def test_every_jump_and_pulse_of_a_rate_is_found(law, made):
    assert solution({"A": {}}, [("-> A", law)], [10]) == pytest.approx(made, rel=1e-5)


def test_pulses_move_with_the_site_and_with_a_parameter_that_is_set():
    law = "1e6 * (1 + ix) * (0 < time - start - x < 1e-6)"
    tables = {"parameters": {"start": 0.3}, "events": [{"at": 2, "set": {"start": 4.4}}]}
    counts = solution({"A": {}}, [("-> A", law)], [10], lattice={"shape": [3]}, **tables)
    assert np.allclose(counts, [2, 4, 3])


def test_a_pulse_may_be_timed_from_a_count():
    species = {"A": {}, "T": {"initial": 3}}
    assert np.allclose(solution(species, [("-> A", "1e6 * (T < time < T + 1e-6)")], [7]), [1, 3])


@pytest.mark.parametrize(
    ("law", "level"),
    [
        ("1000 * (A < 50)", 50),
        ("if(A - 50 >= 0, 0, 1000)", 50),
        ("1000 * (A <= 50 and time < 20)", 50),
        ("1000 * (1 - floor(A / 50))", 50),
        ("1000 * (2 - ceil(A / 50))", 50),
        ("1000 * (A % 100 < 50)", 50),
    ],
)
def test_a_count_rests_at_a_jump_that_pushes_it_back(law, level):
    counts = solution({"A": {}, "B": {}}, [("-> A", law), ("A -> B", 1)], [5, 10])
    assert np.allclose(counts[:, 0], level, rtol=1e-5)
    assert counts[1, 1] - counts[0, 1] == pytest.approx(5 * level, rel=1e-5)


def test_a_staircase_is_climbed_step_by_step():
    time = np.sum(1 / np.arange(1, 31))
    assert solution({"A": {}}, [("-> A", "1 + floor(A)")], [time]) == pytest.approx(30, rel=1e-5)


@pytest.mark.parametrize("when", ["5 < A < 5.001", "abs(A - 5) < 1e-6"])
def test_a_condition_that_holds_only_briefly_fires(when):
    events = [{"when": when, "set": {"B": "time"}}]
    assert np.allclose(solution({"A": {}, "B": {}}, [("-> A", 1)], [100], events=events), [100, 5])


def test_running_out_can_set_off_an_event():
    events = [{"when": "A <= 0", "set": {"A": 3}}]
    counts = solution({"A": {"initial": 3}}, [("A ->", {"propensity": 5})], [2], events=events)
    assert counts == pytest.approx(2, rel=1e-5)


def test_a_law_that_vanishes_with_its_reactant_is_exact_at_tiny_amounts():
    reactions = [("A ->", {"propensity": "A * (time < 19)"}), ("A -> 2 A", "time >= 19")]
    assert solution({"A": {"initial": 1}}, reactions, [38]) == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize(
    ("reaction", "start", "end"),
    [(("-> A", "1e8 - A"), 0, 1e8), (("2 A ->", {"propensity": "A * (A - 1)"}), 9, 1)],
)
def test_a_rate_that_settles_at_zero_is_not_taken_for_negative(reaction, start, end):
    assert solution({"A": {"initial": start}}, [reaction], [100]) == pytest.approx(end)


def test_too_many_jumps_are_refused():
    with pytest.raises(StudyError, match="more than 1,000,000 times"):
        solution({"A": {}}, [("-> A", "time % 1e-7 < 1e-8")])


@pytest.mark.parametrize("seed", range(5))
def test_a_sum_that_crosses_a_level_fires_its_event_once(seed):
    start = np.random.default_rng(seed).integers(1e5, 1e6, (5, 4))
    species = {"A": {"initial": start, "diffusion": 3}, "B": {}, "C": {}}
    events = [{"when": f"sum(A) > {start.sum() + 7.3}", "set": {"B": "B + 1"}}]
    reactions = [("-> A", 1), ("B -> B + C", 1e4)]
    counts = solution(species, reactions, lattice={"shape": [5, 4]}, events=events)
    assert (counts[1] == 1).all()
