"""The memory that a run is reckoned to need, against what it takes."""

import sys
import threading
import time
import tracemalloc

import pytest
from support.kernel import build, reactions
from support.peak_memory import reckoned_and_measured

import thetasweep as ts
from thetasweep.kernels.algorithms.rejection import allocation
from thetasweep.kernels.batch import Batch
from thetasweep.kernels.simulator import Simulator
from thetasweep.pipeline.dataset.schema import Schema
from thetasweep.pipeline.execution import memory
from thetasweep.pipeline.execution.context import RunContext


def lattice(side, species=1, initial=1, diffusion=1, record=None, mask=None, run=None, **more):
    return {
        "lattice": {"shape": [side, side]} | ({"mask": mask} if mask else {}),
        "species": {f"S{i}": {"initial": initial, "diffusion": diffusion} for i in range(species)},
        "run": {"times": [1e-3], "realisations": 1, "seed": 1} | (run or {}),
        "record": record or {"totals": True},
        **more,
    }


def times(count, end=1e-3, **more):
    return {"times": {"start": end / count, "stop": end, "points": count}, **more}


def well_mixed(run, species=1, **more):
    names = [f"S{i}" for i in range(species)]
    decays = reactions(*((f"{name} ->", 1) for name in names))
    return {"species": dict.fromkeys(names, 99), "reactions": decays, "run": run, **more}


def sums(count):
    return {f"o{i}": f"sum(S0 + {i})" for i in range(count)}


CHAIN = reactions(*((f"{n} S0 -> S1", 1e-3) for n in range(1, 61)))
DWELL = {"time_average": {"of": ["S0", "S1"]}, "first_time": {"many": "S0 > 9"}}
OCCUPANCY = {"occupancy": {"of": ["S0", "S1"], "max": [1000, 1000]}}
MOMENTS, COUNTS, FOUR = {"moments": True}, {"counts": True}, {"realisations": 4}
LONG_NAME = {"stop": {"n" * 200: "S0 < 1000"}, "times": [1], "realisations": 300_000}
SWEEP = {"sweep": {"theta": [1, 2, 3, 4]}}
QUICK = {
    "state": (lattice(512, 8), {}),
    "lanes": (well_mixed(times(100_000, realisations=16), 30), {"out": True}),
}
LONG = {
    "long names": (well_mixed(LONG_NAME), {}),
    "large state": (lattice(1024, 8), {}),
    "large sums": (lattice(512, observables=sums(200)), {}),
    "two workers": (lattice(1024, 2, run=FOUR | {"times": [0.1]}), {"workers": 2}),
    "mask": (lattice(1024, 4, mask="x < 200"), {}),
    "varying diffusion": (lattice(1024, 4, diffusion="1 + x / 100"), {}),
    "no particles": (lattice(1024, 4, initial=0), {}),
    "many particles": (lattice(1024, 3, initial="poisson(23)"), {}),
    "too many to list": (lattice(1024, 3, initial=100), {}),
    "netted": (lattice(1024, 3, initial=100, run={"theta": 5}), {}),
    "leaping": (lattice(512, 8, initial=10_000, run={"method": "tau"}), {}),
    "reactions": (lattice(1024, 2, diffusion=0, reactions=CHAIN), {}),
    "dwell": (lattice(1024, 2, record=DWELL), {}),
    "occupancy": (well_mixed({"times": [1], "realisations": 32}, 2, record=OCCUPANCY), {}),
    "counts": (lattice(256, 2, record=COUNTS, run=times(200) | FOUR), {"workers": 2}),
    "counts, stored": (lattice(256, 2, record=COUNTS, run=times(400) | FOUR), {"out": True}),
    "small counts, stored": (
        well_mixed(times(1000, realisations=20_000), 10),
        {"out": True, "workers": 2},
    ),
    "moments": (lattice(256, record=MOMENTS, run=times(50) | FOUR), {}),
    "moments, stored": (lattice(256, record=MOMENTS, run=times(50) | FOUR), {"out": True}),
    "swept moments": (
        lattice(256, record=MOMENTS, run=times(50) | FOUR, **SWEEP),
        {"out": True, "workers": 2},
    ),
    "histogram": (
        lattice(256, record={"histogram": {"max": 200, "times": [1e-3]}}, run=FOUR),
        {"out": True},
    ),
    "reduce": (lattice(256, 2, run=times(200) | FOUR), {"reduce": True}),
    "reduce, stored": (
        lattice(256, 2, run=times(200) | FOUR),
        {"reduce": True, "out": True, "workers": 2},
    ),
    "many realisations": (well_mixed({"times": [1e-3], "realisations": 5_000_000}), {}),
}


@pytest.mark.skipif(sys.platform != "linux", reason="it reads the peak from /proc")
@pytest.mark.parametrize(
    "name", [*QUICK, *(pytest.param(name, marks=pytest.mark.long) for name in LONG)]
)
@pytest.mark.long
def test_the_reckoning_is_within_a_factor_of_one_and_a_half(name, out):
    document, options = (QUICK | LONG)[name]
    options = options | {"out": out if "out" in options else None}
    reckoned, measured = reckoned_and_measured(document, **options)
    print(f"{name}: reckoned {reckoned / 1e6:.0f} MB, measured {measured / 1e6:.0f} MB")
    assert measured > 1e8
    assert 1 / 1.5 < reckoned / measured < 1.5


@pytest.mark.parametrize(
    ("document", "algorithm"),
    [
        (lattice(128, 2, diffusion=0, reactions=CHAIN[:5], record=DWELL), "rejection"),
        (lattice(128, diffusion=0, observables=sums(20)), "rejection"),
        (lattice(128, 2, diffusion=0, reactions=CHAIN[:5]), "leaping"),
    ],
)
def test_every_array_that_a_batch_allocates_is_reckoned(document, algorithm):
    simulator = build(document, algorithm)
    simulator.compile()
    peaks = []
    for _ in range(3):  # the trace is of the whole process, whose other threads can only add to it
        tracemalloc.start()
        try:
            result = simulator.simulate(Batch(1, range(1)))
            peaks.append(tracemalloc.get_traced_memory()[1])
        finally:
            tracemalloc.stop()
    outputs = sum(array.nbytes for array in result.variables.values())
    assert simulator.state_bytes + outputs == pytest.approx(min(peaks), rel=0.02)


@pytest.fixture
def spare(monkeypatch):
    """Sets how many bytes the machine has left."""
    monkeypatch.setattr(memory, "memory_held", lambda: 10**9)
    return lambda size: monkeypatch.setattr(memory, "memory_limit", lambda: 10**9 + size)


@pytest.mark.parametrize(
    ("document", "message"),
    [
        (lattice(1024, 8), "simulating a single realisation needs about 2.1 GB.* has 1.3 GB"),
        (lattice(512, observables=sums(200)), "simulating a single realisation"),
        (well_mixed(times(500_000, realisations=16), 30), "the record of a single task"),
    ],
)
def test_what_cannot_fit_is_refused_and_the_store_is_left_alone(spare, out, document, message):
    kept = ts.run(ts.load(well_mixed({"times": [1], "realisations": 2})), out).load()
    spare(3 * 10**8)
    with pytest.raises(ts.StudyError, match=message):
        ts.run(ts.load(document), out, overwrite=True)
    assert ts.open(out).equals(kept)


def test_a_result_too_large_for_its_strings_is_sent_to_a_store(spare):
    spare(2 * 10**8)
    with pytest.raises(ts.StudyError, match=r"the result needs .* write it to a store"):
        ts.run(ts.load(well_mixed(LONG_NAME)))


def test_reckoning_a_state_does_not_fill_it(monkeypatch):
    simulator, held = build(lattice(1024, 8, reactions=CHAIN[:5], record=DWELL), "leaping"), []
    monkeypatch.setattr(
        allocation, "_diffusing_copies", lambda m: held.append(memory.memory_held()) or 0
    )
    before = memory.memory_held()
    assert simulator.state_bytes > 20 * (held[0] - before)


def test_a_state_that_cannot_even_be_reserved_is_refused(monkeypatch):
    def refuse(*arguments):
        raise MemoryError

    monkeypatch.setattr(allocation, "new_state", refuse)
    with pytest.raises(ts.StudyError, match="needs more memory than can be reserved"):
        ts.run(ts.load(lattice(7, 3)))


def test_the_state_of_a_remote_worker_is_not_held_against_this_machine(spare):
    schema = Schema(ts.load(lattice(1024, 8)))
    spare(10**8)
    memory.check_run(schema, RunContext.of(schema, {}), workers=0)
    with pytest.raises(ts.StudyError, match="simulating"):
        memory.check_run(schema, RunContext.of(schema, {}), workers=1)


@pytest.mark.parametrize("stored", [False, True])
def test_fewer_workers_run_where_all_would_not_fit(spare, monkeypatch, capsys, out, stored):
    study = ts.load(lattice(8, run={"times": [1], "realisations": 12}))
    expected = ts.run(study, workers=1)
    running, seen, start = set(), [], Simulator.start

    def counted(*arguments):
        running.add(threading.get_ident())
        time.sleep(0.02)
        seen.append(len(running))
        running.remove(threading.get_ident())
        return start(*arguments)

    monkeypatch.setattr(Simulator, "start", counted)
    monkeypatch.setattr(Simulator, "state_bytes", property(lambda self: 10**9))
    spare(25 * 10**8)
    dataset = ts.run(study, out if stored else None, workers=6)
    assert max(seen) <= 2
    assert "Using 2 of the 6 workers: running them all needs about 7.0" in capsys.readouterr().err
    assert dataset.totals.equals(expected.totals)


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/jobs/7/step", "{}/memory.max"),
        ("4:cpu,memory:/jobs/7/step", "memory/{}/memory.limit_in_bytes"),
    ],
)
def test_the_limit_is_the_tightest_of_a_jobs_cgroups(line, file, tmp_path, monkeypatch):
    limits = {"jobs/7/step": "max", "jobs/7": 4000, "jobs": 9000, "jobs/8": 1000}
    for group, limit in limits.items():
        (path := tmp_path / file.format(group)).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{limit}\n")
    (tmp_path / "own").write_text(f"3:pids:/jobs/8\n{line}\n")
    monkeypatch.setattr(memory, "CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "OWN_CGROUPS", tmp_path / "own")
    assert memory.memory_limit() == 4000
