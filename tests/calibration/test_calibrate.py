import itertools
import json
import math
import types

import numpy as np
import pytest
from support.calibration import birth_death, true_statistic
from support.clusters import local_client

import thetasweep as ts
from thetasweep.calibration import sampling, speed
from thetasweep.calibration.methods import Approximation
from thetasweep.calibration.saved import Increment, SavedValues
from thetasweep.cli.main import main

SMALL = {"thetas": [0, 15], "tolerance": 0.1, "max_realisations": 4000, "progress": False}


@pytest.fixture(autouse=True)
def untimed(monkeypatch):
    monkeypatch.setattr(speed, "TIMING_SECONDS", 0)


@pytest.fixture
def simulated(monkeypatch):
    """Each Θ and its realisations, for each run that is made."""
    spans, simulate = [], sampling.simulate

    def noting(study, thetas, span, *rest):
        spans.extend((theta, span) for theta in thetas)
        return simulate(study, thetas, span, *rest)

    monkeypatch.setattr(sampling, "simulate", noting)
    return spans


def findings(result):
    return [candidate.checks for candidate in result.candidates]


def flips(**run):
    """Counts so large that netting or leaping saves nearly all the work."""
    return {
        "species": {"A": 30_000, "B": 10_000},
        "reactions": [{"equation": "A <-> B", "rate": [1, 1]}],
        "run": {"times": [2], "seed": 1, "noise": "drop", **run},
    }


@pytest.mark.long
def test_the_sd_of_birth_and_death_needs_theta_above_8_and_gains_little(
    capsys, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    asked = "calibrate birth-death --observable N --statistic sd --tolerance 0.02 --json"
    assert main([*asked.split(), "--no-dashboard", "--workers", "1"]) == 0
    answer = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    assert [c["theta"] for c in answer["candidates"]] == [0, 1, 2, 5, 8, 10, 15, 20, 50, 100]
    assert 15 in answer["certified"]
    assert min(answer["certified"]) > 8
    assert answer["theta"] in ("inf", 10)  # only 10 saves events: a tenth, so the clock decides
    for candidate in answer["candidates"]:
        truth = true_statistic(candidate["theta"], "sd") / true_statistic(math.inf, "sd") - 1
        assert candidate["interval"][0] <= truth <= candidate["interval"][1]
        assert candidate["verdict"] == ("certified" if abs(truth) < 0.02 else "outside")
    assert (tmp_path / "birth-death-calibration.png").read_bytes().startswith(b"\x89PNG")


def test_netting_that_saves_events_is_recommended_for_the_mean_but_not_for_the_sd():
    mean = ts.calibrate(flips(), "A", tolerance=0.1, thetas=[10, 1e6])
    assert (mean.theta, mean.certified) == (10, [10, 1e6])
    assert mean.speedup == mean.candidates[0].speedup
    assert "Use Θ = 10, with the paper's rule:" in str(mean)
    both = ts.calibrate(flips(), "A", ["mean", "sd"], 0.1, thetas=[10], max_realisations=500)
    assert (both.theta, both.certified) == (math.inf, [])
    assert [check.verdict for check in both.candidates[0].checks] == ["certified", "outside"]
    assert "no Θ is certified" in str(both)


def test_leaping_is_judged_against_the_exact_process_at_theta_inf_too():
    decay = {"species": {"A": 20_000}, "reactions": [{"equation": "A ->", "rate": 1}]}

    def calibrate(epsilon):
        run = {"times": [3], "seed": 1, "method": "tau", "epsilon": epsilon}
        return ts.calibrate({**decay, "run": run}, "A", tolerance=0.02, thetas=["inf"])

    fine, coarse = calibrate(0.01), calibrate(0.6)
    assert fine.certified == [math.inf]
    assert coarse.candidates[0].verdict == "outside"
    assert coarse.method == "ssa"
    exact = coarse.candidates[0].checks[0].exact
    assert exact == pytest.approx(20_000 * math.exp(-3), abs=4.6 * math.sqrt(1000 / 125))


def test_each_point_of_a_sweep_has_the_answer_that_it_has_alone():
    swept = ts.calibrate(birth_death(**{"sweep.birth": [5, 30]}), "N", **SMALL)
    assert [answer.point for answer in swept.points] == [{"birth": 5}, {"birth": 30}]
    assert swept.sel(birth=5).certified == [15]
    alone = ts.calibrate(birth_death(**{"parameters.birth": 30}), "N", **SMALL)
    assert findings(swept.sel(birth=30)) == findings(alone)
    assert swept.to_dict()["points"][1]["point"] == {"birth": 30}
    assert len(swept.plot().axes) == 6


def test_each_row_of_a_table_of_samples_is_a_point():
    study = ts.load(birth_death(), samples={"birth": [5, 30]})
    points = ts.calibrate(study, "N", **SMALL).points
    assert points[1].point == {"sample": 1, "birth": 30}
    assert [round(answer.candidates[1].checks[0].exact / 5) for answer in points] == [1, 6]


def test_a_function_and_its_text_give_the_same_answer():
    def last(dataset):
        return dataset.counts.sel(species="N").isel(time=-1)

    result = ts.calibrate(birth_death(), ["N", last], **SMALL)
    for text, function in findings(result):
        assert (text.interval, function.observable) == (function.interval, "last")
    assert result.certified == [15]


def test_a_cluster_gives_what_one_thread_gives():
    with local_client(2) as client:
        shared = ts.calibrate(birth_death(), "N", client=client, **SMALL)
    assert findings(shared) == findings(ts.calibrate(birth_death(), "N", workers=1, **SMALL))


def test_a_folder_resumes_and_repeats_nothing(tmp_path, simulated):
    study, out = birth_death(seed=None), tmp_path / "values"
    first = ts.calibrate(study, "N", "sd", out=out, **{**SMALL, "max_realisations": 300})
    assert first.candidates[1].verdict == "undecided"
    resumed = ts.calibrate(study, "N", "sd", out=out, **SMALL)
    runs = [(theta, number) for theta, span in simulated for number in span]
    assert len(set(runs)) == len(runs)
    simulated.clear()
    assert ts.calibrate(study, "N", "sd", out=out, **SMALL) == resumed
    assert not simulated
    fresh = ts.calibrate(birth_death(resumed.seed), "N", "sd", **SMALL)
    assert findings(resumed) == findings(fresh)


def test_a_folder_never_gives_the_values_of_another_study_or_of_a_damaged_file(tmp_path):
    other = birth_death(**{"parameters.birth": 9})
    ts.calibrate(birth_death(), "N", out=tmp_path, **SMALL)
    expected = findings(ts.calibrate(other, "N", **SMALL))
    assert findings(ts.calibrate(other, "N", out=tmp_path, **SMALL)) == expected
    for path in tmp_path.glob("values/*/2.npz"):
        path.write_bytes(path.read_bytes()[:100])
    assert findings(ts.calibrate(other, "N", out=tmp_path, **SMALL)) == expected


def test_a_saved_increment_is_its_own_values_or_none(tmp_path):
    saved, values = SavedValues(tmp_path), np.arange(6.0).reshape(2, 3)
    saved.put("a", 0, Increment(values, 1.0, 2.0))
    [path] = tmp_path.glob("values/*/0.npz")
    intact = path.read_bytes()
    for n in range(len(intact)):
        path.write_bytes(intact[:n] + bytes([intact[n] ^ 1]) + intact[n + 1 :])
        found = saved.get("a", 0)
        assert found is None or (found.values.tolist(), found.events) == (values.tolist(), 2)
    for start in (0, 3):
        path.with_stem(str(start)).write_bytes(intact)
        assert (saved.get("a", start) is None) == (start == 3)
    (tmp_path / "calibration.json").unlink()
    with pytest.raises(ts.StudyError, match=r"calibration\.json is missing"):
        SavedValues(tmp_path)


def test_a_folder_with_other_files_is_left_alone(tmp_path):
    (tmp_path / "thesis.tex").write_text("mine")
    with pytest.raises(ts.StudyError, match="not a calibration"):
        ts.calibrate(birth_death(), "N", out=tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["thesis.tex"]


def test_time_is_shared_among_the_points_and_its_end_certifies_nothing(monkeypatch):
    ticks = itertools.count()
    monkeypatch.setattr(sampling, "time", types.SimpleNamespace(monotonic=lambda: next(ticks)))
    study = birth_death(**{"sweep.birth": [5, 6]})
    result = ts.calibrate(study, "N", "sd", thetas=[15], max_seconds=60, progress=False)
    for answer in result.points:
        assert answer.candidates[0].realisations >= 125
        assert answer.candidates[0].note == "the budget was spent"
        assert (answer.theta, answer.certified) == (math.inf, [])
    json.dumps(ts.calibrate(study, "N", max_seconds=0.001).to_dict(), allow_nan=False)


def test_passages_that_never_come_end_the_calibration_at_once(simulated):
    study = birth_death(**{"record.first_time": {"lonely": "N == 1"}})
    result = ts.calibrate(study, "lonely", thetas=[15, 100])
    assert (result.certified, simulated[-1][1].stop) == ([], 125)
    assert "run for longer" in str(result)
    assert result.plot().axes


def test_a_candidate_that_fails_does_not_stop_the_others():
    # Only netting holds N at 6 for long enough to let the law of X turn negative.
    reactions = [
        *birth_death().to_dict()["reactions"],
        {"equation": "-> X", "propensity": "100 * (N == 6) - 999 * (X > 700)"},
    ]
    study = {**birth_death().to_dict(), "species": {"N": 20, "X": 0}, "reactions": reactions}
    result = ts.calibrate({**study, "record": {}}, "N", **SMALL)
    assert result.certified == [15]
    assert "it failed" in result.candidates[0].note


def ensemble(method, seconds, events):
    increments = [Increment(np.zeros((1, 100)), time, events) for time in seconds]
    return sampling.Ensemble(Approximation(5, method=method), increments)


@pytest.mark.parametrize(
    ("method", "exact_seconds", "events", "faster"),
    [
        ("ssa", [2, 2, 2], 500, True),
        ("ssa", [2, 2, 2], 990, False),  # as many events, so the gain is the machine's
        ("tau", [2, 2, 2], 1000, True),
        ("tau", [1, 4, 1], 1000, False),  # one disturbed increment
        ("tau", [1.05, 1.05, 1.05], 1000, False),
    ],
)
def test_noise_in_the_timing_is_not_taken_for_speed(method, exact_seconds, events, faster):
    ratio, trusted = speed.speedup(
        ensemble(method, [1, 1, 1], events), ensemble("ssa", exact_seconds, 1000)
    )
    assert (ratio, trusted) == (pytest.approx(np.mean(exact_seconds)), faster)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--tolerance 2", "2% is 0.02"),
        ("--statistic variance", "choose mean, sd"),
        ("--thetas 5,5", "thetas"),
        ("--thetas 1,-5", "negative"),
        ("--thetas inf", "the exact process itself"),
        ("--methods drop,leap", "tau"),
        ("--methods drop,keep --thetas inf", "the exact process itself"),
        ("--max-realisations 0", "max_realisations"),
        ("--max-seconds 0", "above 0"),
        ("--confidence 95", "95% is 0.95"),
        ("--figure a.txt", ".png"),
        ("--observable M", "unknown species"),
    ],
)
def test_bad_options_are_refused_before_any_work(options, message, capsys, simulated):
    assert main(["calibrate", "birth-death", "--observable", "N", "--json", *options.split()]) == 2
    printed = capsys.readouterr()
    assert message in printed.err
    assert not (printed.out or simulated)
