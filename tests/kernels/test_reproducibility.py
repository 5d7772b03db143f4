"""A realisation depends on the seed, the point and its number, and on nothing else."""

import copy
import os
import subprocess
import sys

import numpy as np
import pytest
from support.kernel import birth_death, build, reactions, simulate
from support.random_studies import experiment_study

from thetasweep.kernels import simulator
from thetasweep.kernels.batch import Batch

REFILLED = birth_death(8, [10]) | {
    "parameters": {"k": 5},
    "reactions": reactions(("N -> 2 N", "k"), ("2 N -> N", 1)),
    "events": [{"when": "N < 3", "set": {"N": 12}}, {"at": 4, "set": {"k": 7}}],
}
LINE = {
    "lattice": {"shape": [12]},
    "species": {"N": {"total": 200, "diffusion": 20, "hold": [{"where": "ix == 0", "count": 3}]}},
    "reactions": reactions(("N -> 2 N", "1 + sin(time)"), ("2 N -> N", 0.1)),
    "events": [{"when": "N > 24", "set": {"N": 2}}],
    "run": {"times": [10]},
}
NETTED_LINE = LINE | {"run": {"times": [10], "theta": 6, "noise": "drop"}}
CASES = pytest.mark.parametrize(
    ("document", "algorithm"),
    [
        (REFILLED, "direct"),
        (REFILLED, "rejection"),
        (LINE, "rejection"),
        (LINE, "tree"),
        (NETTED_LINE, "rejection"),
        (NETTED_LINE, "list"),
    ],
)


@CASES
def test_members_differ_but_not_with_their_batch(document, algorithm):
    document = document | {"run": document["run"] | {"times": {"stop": 10, "step": 0.5}}}
    whole = simulate(document, 40, algorithm)
    parts = [
        simulate(document, part, algorithm) for part in (range(1), range(1, 22), range(22, 40))
    ]
    assert len(np.unique(whole.counts, axis=0)) == 40
    assert np.array_equal(whole.counts, np.concatenate([part.counts for part in parts]))
    assert np.array_equal(whole.events, np.concatenate([part.events for part in parts]))


@CASES
def test_a_path_does_not_depend_on_what_is_recorded_or_when(document, algorithm):
    watched = copy.deepcopy(document)
    watched["run"] |= {"times": {"stop": 12, "step": 0.25}, "stop": "N > 1000"}
    watched["observables"] = {"mass": "sum(N)"}
    watched["record"] = {
        "counts": True,
        "first_passage": {"species": "N", "levels": [4, 9, 22]},
        "first_time": {"odd": "mass % 7 == 3"},
        "time_average": {"of": ["N"]},
    }
    plain, busy = simulate(document, 20, algorithm), simulate(watched, 20, algorithm)
    assert np.array_equal(plain.counts[:, 0], busy.counts[:, 40])


@CASES
def test_a_path_does_not_depend_on_when_the_kernel_pauses(document, algorithm, monkeypatch):
    undisturbed = simulate(document, 20, algorithm)
    monkeypatch.setattr(simulator, "BUDGET", 37)
    paused = simulate(document, 20, algorithm)
    assert np.array_equal(undisturbed.counts, paused.counts)
    assert np.array_equal(undisturbed.events, paused.events)


@pytest.mark.parametrize("algorithm", ["direct", "rejection", "tau"])
def test_a_swept_point_equals_the_study_written_with_its_values(algorithm):
    points = {"theta": np.array([np.inf, 8.0, 8.0]), "k": np.array([5.0, 4.0, 5.0])}
    swept = build(REFILLED, algorithm, ("theta", "k")).simulate(Batch(1, range(20), points))
    assert np.array_equal(swept.variables["events"][2], simulate(REFILLED, 20, algorithm).events)


def test_the_seed_an_unused_parameter_and_the_row_each_change_the_stream():
    made = build(birth_death() | {"parameters": {"spare": 0}}, swept=("spare",))

    def events(seed=1, spare=0.0, row=0):
        batch = Batch(seed, range(2000), {"spare": np.array([spare])}, np.array([row]))
        return made.simulate(batch).variables["events"][0]

    assert np.array_equal(events(), events(spare=-0.0))
    for other in (events(seed=2), events(spare=1.0), events(row=1)):
        assert abs(np.corrcoef(events(), other)[0, 1]) < 4.6 / np.sqrt(2000)


@pytest.mark.parametrize("algorithm", ["direct", "rejection"])
def test_a_failing_point_leaves_the_others_as_they_would_be(algorithm):
    document = {
        "parameters": {"top": 5},
        "species": {"A": 0},
        "reactions": reactions(("-> A", "top - A"), key="propensity"),
        "run": {"times": [2]},
    }
    made = build(document, algorithm, ("top",))
    result = made.simulate(Batch(1, range(30), {"top": np.array([4.0, 2.5, 5.0, 0.5])}))
    assert sorted(failure.point for failure in result.failures) == [1, 3]
    assert np.array_equal(result.variables["counts"][2], simulate(document, 30, algorithm).counts)


def run_python(code, **environment):
    command = [sys.executable, "-c", code]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


SWEEPS = """
import thetasweep as ts
from thetasweep.kernels.native import jit
for name in ("birth-death", "fisher"):
    ds = ts.run(ts.load(name, ["run.realisations=3", "run.times=[1, 2]", "sweep.theta={}"]))
    print(ds.events.values.tolist(), ds.count_mean.values.sum())
print(jit.compilations)
"""


@pytest.mark.long
def test_a_second_run_compiles_nothing_even_at_other_points():
    run_python(SWEEPS.format("[0, 10]"))
    assert run_python(SWEEPS.format("[3, inf]")).split()[-1] == "0"


@pytest.mark.long
def test_a_cpu_without_vector_extensions_gives_the_same_bits(tmp_path):
    code, cache = SWEEPS.format("[3, inf]"), str(tmp_path)
    generic = run_python(code, NUMBA_CPU_NAME="generic", THETASWEEP_CACHE=cache).splitlines()
    assert int(generic[-1]) > 0
    assert generic[:-1] == run_python(code).splitlines()[:-1]


@pytest.mark.filterwarnings("ignore::thetasweep.StudyWarning")
@pytest.mark.parametrize("spatial", [False, True])
@pytest.mark.parametrize("seed", [0, 1, pytest.param(2, marks=pytest.mark.long)])
def test_an_exact_point_has_the_same_bits_in_a_sweep_of_strides(seed, spatial):
    document = experiment_study(seed, spatial)
    document["run"] |= {"theta": "inf", "noise": "keep"}
    batch = Batch(1, range(50), {"theta": np.array([np.inf])})
    swept = build(document, swept=("theta",)).simulate(batch).variables
    alone = simulate(document, 50)
    assert np.array_equal(swept["counts"][0], alone.counts)
    assert np.array_equal(swept["end_time"][0], alone.end_time)
