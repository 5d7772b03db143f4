"""What would halt the clock for good fails soon, and is named."""

import numpy as np
import pytest
from support.kernel import failure, simulate
from support.plain import Realisation

import thetasweep as ts
from thetasweep.models import limits

AGAIN = {"when": "time > next", "set": {"N": 5, "next": "time + gap"}}
FIRES, TURNS = "events.1 fires without pause", "the comparison time % 1e-12 < 1e-13 turns without"
LOOP = "events keep triggering each other"
CASES = {
    "one float at a time": ({}, FIRES),
    "from time 0": ({"parameters.next": 0}, FIRES),
    "a tiny gap": ({"parameters.gap": 1e-12}, FIRES),
    "a gap that shrinks": ({"parameters.gap": 0.1, "events.1.set.gap": "gap / 2"}, FIRES),
    "a tiny delay": ({"events.1.delay": 1e-14}, FIRES),
    "a drawn step": (
        {"vary.gap": "uniform(1e-14, 2e-14)", "events.1": {"at": {"step": "gap"}, "set": {"N": 5}}},
        FIRES,
    ),
    "no delay": ({"events.1": {"when": "N > 0", "delay": 0, "set": {"N": 0}}}, LOOP),
    "a condition that fires nothing": ({"run.stop": "time % 1e-12 < 1e-13 and N > 99"}, TURNS),
}


def study(changes):
    document = {
        "parameters": {"next": 0.5, "gap": 0},
        "species": {"N": 5},
        "reactions": {"N ->": 1e-3},
        "events": [{"when": "N == 0", "set": {"N": 5}}, AGAIN],
        "run": {"times": [1], "max_events": 1000},
    }
    return ts.load(document, changes)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("algorithm", ["direct", "rejection", "leaping"])
def test_a_kernel_fails(case, algorithm):
    changes, words = CASES[case]
    assert words in failure(study(changes), algorithm)


def test_splitting_fails():
    space = {"lattice.shape": [4], "species.N.diffusion": 1, "events.0.when": "sum(N) == 0"}
    assert FIRES in failure(study(space), "splitting")


@pytest.mark.parametrize("case", [case for case in CASES if case != "no delay"])
def test_the_plain_simulator_and_the_mean_field_fail(case, monkeypatch):
    monkeypatch.setattr(limits, "HALTS", 30)  # for speed
    changes, words = CASES[case]
    endless = study(changes | {"events.0.when": "N <= 0"})
    with pytest.raises(ts.StudyError, match=words):
        Realisation(endless, np.random.default_rng(1)).run()
    if not (endless.model.vary or endless.run.stops):
        with pytest.raises(ts.StudyError, match=words):
            ts.mean_field(endless)


def test_frequent_events_that_end_are_not_refused():
    counted = {"parameters.gap": 2**-14, "events.1.when": "time >= next", "events.1.set.N": "N + 1"}
    assert simulate(study(counted | {"reactions": []}), 1).counts.item() == 5 + 2**13 + 1
    # Firings set these off, far faster than the clock could.
    burst = {"reactions": {"N -> 2 N": 1e12}, "events": [{"when": "N > 5", "set": {"N": 5}}]}
    assert simulate(study(burst | {"run.max_events": 5000}), 1).events == 5000
