"""A session may be cut short, saved and restored at any pause, by any algorithm."""

import itertools

import numpy as np
import pytest
from support.runs import EVERYTHING, POPULATION

import thetasweep as ts
from thetasweep.kernels import simulator
from thetasweep.kernels.algorithms import ALGORITHMS
from thetasweep.kernels.algorithms.direct import DIRECT
from thetasweep.kernels.batch import Batch
from thetasweep.kernels.lowering.assemble import lower

CROWD = {"species.N.initial": 2000, "parameters.crowding": 0.002, "run.times": [0, 0.2, 0.4]}
BUSY = {"species.A.initial": 300, "parameters.spread": 2, "run.stop": {"full": "B >= 150"}}
STUDIES = [(POPULATION, CROWD), (EVERYTHING, BUSY)]


def simulators(algorithm):
    """One for each study, method and rule of netting that the algorithm takes."""
    for (source, changes), method, noise in itertools.product(
        STUDIES, algorithm.methods, ("drop", "keep")
    ):
        study = ts.load(source, {**changes, "sweep": {}, "run.method": method, "run.noise": noise})
        parts = study.model, study.run, study.record, ("theta",)
        if algorithm.fits(lower(*parts)):
            with pytest.MonkeyPatch.context() as patch:
                patch.setattr(simulator, "ALGORITHMS", [algorithm])
                made = simulator.Simulator(*parts)
            yield made


def batch(realisations=3, seed=3):
    return Batch(seed, range(realisations), {"theta": np.array([np.inf, 50])})


def arrays(result):
    groups = result.variables, result.observables, result.first_times, result.varied, result.sums
    return {name: array.tobytes() for group in groups for name, array in group.items()}


@pytest.fixture
def population(monkeypatch):
    monkeypatch.setattr(simulator, "BUDGET", 2000)
    return next(simulators(DIRECT))


SAVED = [a for a in ALGORITHMS if a.name != "coupled"]  # pairs never go to a store


@pytest.mark.parametrize("algorithm", SAVED, ids=lambda algorithm: algorithm.name)
def test_a_batch_that_moves_to_fresh_memory_again_and_again_ends_the_same(algorithm, monkeypatch):
    tried = 0
    for made in simulators(algorithm):
        monkeypatch.setattr(simulator, "BUDGET", 1000)
        session, pauses = made.start(batch()), 0
        while not session.advance():
            pauses += 1
        expected, session, shares = arrays(session.result()), made.start(batch()), []
        stride = max(pauses // 7, 1)
        left_behind = []  # kept, so that no address is used twice
        for pause in itertools.count(1):
            if session.advance():
                break
            if pause % stride == 0:
                left_behind.append(session)
                session = made.start(batch())
                assert session.restore(left_behind[-1].snapshot())
                shares += [run.share for run in session.under_way()]
        assert any(0 < share < 1 for share in shares)
        assert arrays(session.result()) == expected
        assert left_behind[0].worth() < session.worth() == 6
        tried += 1
    assert tried, "none of STUDIES suits this algorithm"


def test_a_snapshot_that_is_damaged_or_of_something_else_changes_nothing(population):
    session = population.start(batch())
    session.advance()
    data, rng = session.snapshot("ours"), np.random.default_rng(1)
    fresh = population.start(batch())
    untouched = fresh.snapshot()
    for at in [*range(16), *rng.integers(len(data), size=40)]:
        flipped = bytearray(data)
        flipped[at] ^= 1 << rng.integers(8)
        assert not fresh.restore(bytes(flipped), "ours")
        assert not fresh.restore(data[:at], "ours")
    assert not fresh.restore(data, "theirs")
    assert fresh.snapshot() == untouched
    assert not population.start(batch(seed=4)).restore(data, "ours")
    study = ts.load(POPULATION, {**CROWD, "sweep": {}, "parameters.birth": 6})
    other = simulator.Simulator(study.model, study.run, study.record, ("theta",))
    assert not other.start(batch()).restore(data, "ours")
    assert fresh.restore(data, "ours")


def test_a_batch_that_is_cut_short_holds_its_first_runs_and_their_sums(population):
    session = population.start(batch(40))
    session.advance()
    session.stop_at(47)
    while not session.advance():
        pass
    cut, whole = session.result(), population.simulate(batch(40)).variables["counts"]
    assert session.runs == 47
    assert np.array_equal(cut.variables["counts"].reshape(80, -1)[:47], whole.reshape(80, -1)[:47])
    assert np.array_equal(cut.sums["count_sum"], [whole[0].sum(axis=0), whole[1, :7].sum(axis=0)])


def test_memory_that_was_never_used_takes_no_room():
    study = ts.load(EVERYTHING, {"sweep": {}, "lattice": {"shape": [64, 64], "spacing": 0.1}})
    made = simulator.Simulator(study.model, study.run, study.record)
    session = made.start(Batch(1, range(1)))
    session.advance()
    assert len(session.snapshot()) < made.state_bytes / 4
