import json
import math

import pytest
from matplotlib.figure import Figure
from support.calibration import birth_death

import thetasweep as ts
from thetasweep.calibration import methods, sampling, speed
from thetasweep.cli.main import main

INF = math.inf
ALL = tuple(methods.METHODS)
BRIEF = {"thetas": [5], "max_realisations": 4, "workers": 1, "progress": False}
DECAY = {
    "species": {"A": 50},
    "reactions": [{"equation": "A ->", "rate": 1}],
    "run": {"times": [1], "seed": 1},
}


@pytest.fixture(autouse=True)
def untimed(monkeypatch):
    monkeypatch.setattr(speed, "TIMING_SECONDS", 0)


@pytest.fixture
def runs(monkeypatch):
    """The study and the values of Θ of each run that is made."""
    made, simulate = [], sampling.simulate

    def noting(study, thetas, *rest):
        made.append((study, thetas))
        return simulate(study, thetas, *rest)

    monkeypatch.setattr(sampling, "simulate", noting)
    return made


@pytest.mark.parametrize(
    ("source", "overrides", "asked", "tried", "skipped"),
    [
        ("birth-death", {}, ALL, "drop 0, drop 1, drop 5, keep 1, keep 5, tau inf", ["split"]),
        (DECAY, {}, ALL, "tau inf", ["drop", "keep", "split"]),
        ("birth-death", {"run.net": "diffusion"}, ["drop"], "", ["drop"]),
        ("fisher", {}, ["split"], "split inf", []),
        ("fisher", {"run.net": "all"}, ["split"], "split+keep 1, split+keep 5, split inf", []),
        ("fisher", {"run.method": "tau"}, ["drop"], "drop 0, drop 1, drop 5", []),
        ("birth-death", {"run.noise": "keep"}, None, "keep 1, keep 5", []),
        ("birth-death", {"run.method": "tau"}, None, "tau+drop 0, tau+drop 1, tau+drop 5", []),
        ("birth-death", {"run.method": "split"}, None, "drop 0, drop 1, drop 5", ["split"]),
    ],
)  # fmt: skip
def test_only_distinct_approximations_are_tried(source, overrides, asked, tried, skipped):
    found, reasons = methods.candidates(ts.load(source, overrides), asked, (0, 1, 5))
    assert ", ".join(f"{a.label} {a.theta:g}" for a in found) == tried
    assert list(reasons) == skipped


def test_no_candidate_at_an_infinite_theta_drops_the_noise():
    study = ts.load("birth-death", {"run.method": "tau", "run.noise": "drop"})
    found, _ = methods.candidates(study, None, (5, INF))
    assert [(a.theta, a.noise) for a in found] == [(5, "drop"), (INF, "keep")]


def test_a_spent_budget_is_not_advice_to_run_exactly():
    cut = ts.calibrate(birth_death(), "N", thetas=[15], max_realisations=125, workers=1)
    assert cut.budget_spent and "the budget ran out with 1 candidate undecided" in repr(cut)
    assert "Use Θ" not in str(cut)
    decided = ts.calibrate(birth_death(), "N", "sd", thetas=[0], workers=1)
    assert not decided.budget_spent and "Use Θ = inf" in str(decided)


@pytest.mark.parametrize("name", ["a.png", "a.svg", "a.PDF"])
def test_only_its_own_figure_is_replaced_and_another_is_refused_at_once(
    name, tmp_path, capsys, runs
):
    path = tmp_path / name
    asked = "calibrate birth-death --observable N --thetas 5 --max-realisations 2 --no-dashboard"
    command = [*asked.split(), "--workers", "1", "--figure", str(path)]
    assert main(command) == main(command) == 0
    Figure().savefig(path)
    mine, runs[:] = path.read_bytes(), []
    assert main(command) == 2
    assert "did not draw it" in capsys.readouterr().err
    assert path.read_bytes() == mine and not runs


def test_with_nothing_to_compare_the_advice_is_exact_and_nothing_runs(runs):
    result = ts.calibrate(DECAY, "A", methods=["keep", "split"])
    assert result.settings == {"run.theta": INF, "run.noise": "keep", "run.method": "ssa"}
    assert "Left out split: nothing in this study diffuses" in str(result)
    assert result.plot()._repr_png_().startswith(b"\x89PNG")
    assert not runs


def test_the_settings_in_the_json_load_as_the_study_that_was_run(capsys, runs):
    asked = "calibrate birth-death --observable N --methods keep,tau drop --thetas 5 --json"
    options = "--set run.noise=keep --max-realisations 2 --no-figure --no-dashboard --workers 1"
    assert main([*asked.split(), *options.split()]) == 0
    answer = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    loaded = [ts.load("birth-death", c["settings"]) for c in (answer, *answer["candidates"])]
    expected = [(INF, "keep", "ssa"), (5, "drop", "ssa"), (5, "keep", "ssa"), (INF, "keep", "tau")]
    assert [(s.run.theta.value, s.run.noise, s.run.method) for s in loaded] == expected
    assert not any(study.sweep for study in loaded)
    made = [(t, s.run.noise, s.run.method) for s, thetas in runs for t in thetas]
    assert sorted(made) == sorted(expected)


def test_no_candidate_shares_its_random_streams_with_the_exact_process():
    # So few copies are never leapt over, and on one stream both would give the same paths.
    [leaping] = ts.calibrate(DECAY, "A", methods="tau", max_realisations=125).candidates
    assert leaping.spreads[0].value != leaping.spreads[0].exact


def test_streams_are_keyed_apart_from_those_of_the_exact_process(runs):
    ts.calibrate(birth_death(), "N", methods="all", **BRIEF)
    keys = {(s.run.noise, s.run.method, t): (s.run.seed, t) for s, thetas in runs for t in thetas}
    exact = keys.pop(("keep", "ssa", INF))
    assert len(keys) == 3
    assert exact not in keys.values()


@pytest.mark.parametrize(
    ("method", "times", "levels", "first_times"),
    [
        ("drop", (3,), (7,), []),
        ("keep", (3,), (7, 25), ["few"]),
        ("tau", (1, 2, 3), (7, 25), ["few"]),
        ("split", (1, 2, 3), (7, 25), ["few"]),
    ],
)
def test_what_can_change_a_path_is_recorded_as_in_the_study(
    method, times, levels, first_times, runs
):
    record = {"first_passage": {"species": "N", "levels": [25]}, "first_time": {"few": "N < 3"}}
    space = {"lattice.shape": [2], "species.N.diffusion": 1} if method == "split" else {}
    study = birth_death(**{"run.times": [1, 2, 3], "record": record, **space})
    ts.calibrate(
        study, f"first_passage(level=7{', x=0' * bool(space)})", "median", methods=method, **BRIEF
    )
    study = runs[-1][0]
    assert study.run.times == times
    assert (study.record.first_passage.levels, list(study.record.first_time)) == (
        levels,
        first_times,
    )


def test_a_folder_keeps_the_methods_apart_and_runs_only_a_new_one(tmp_path, runs):
    def findings(**asked):
        return [c.checks for c in ts.calibrate(birth_death(), "N", **BRIEF, **asked).candidates]

    fresh = findings(methods=["drop", "keep"])
    findings(out=tmp_path)
    runs.clear()
    assert findings(methods=["drop", "keep"], out=tmp_path) == fresh
    assert {study.run.noise for study, _ in runs} == {"keep"}


def test_a_certified_candidate_runs_on_alone_until_it_is_timed(monkeypatch, runs):
    def is_timed(ensemble, size):
        return size >= (125 if ensemble.approximation == methods.EXACT else 3000)

    monkeypatch.setattr(speed, "is_timed", is_timed)
    result = ts.calibrate(birth_death(), "N", tolerance=0.5, thetas=[15], workers=1)
    assert (result.certified, result.candidates[0].realisations) == ([15], 125)
    assert runs[-1][1] == [15]
