"""A light run in memory begins in its caller's thread."""

import threading

import pytest
import xarray as xr
from support.runs import population

import thetasweep as ts
from thetasweep.kernels import simulator
from thetasweep.pipeline.execution import dispatch
from thetasweep.pipeline.units import Paused


@pytest.fixture
def tasks(monkeypatch):
    """Each task that is run, and whether that was in the caller's thread."""
    seen, run_task = [], dispatch.run_task

    def watched(context, caller, task):
        seen.append((task, threading.current_thread() is threading.main_thread()))
        return run_task(context, caller, task)

    monkeypatch.setattr(dispatch, "run_task", watched)
    return seen


def assert_as_in_threads(ds, study, monkeypatch):
    monkeypatch.setattr(dispatch, "INLINE_SECONDS", 0)
    xr.testing.assert_identical(ds.drop_vars("cpu_time"), ts.run(study).drop_vars("cpu_time"))


def test_a_run_that_ends_within_the_moment_needs_no_thread(tasks, monkeypatch):
    monkeypatch.setattr(dispatch, "INLINE_SECONDS", 1000)
    ds = ts.run(study := population())
    assert {is_here for _, is_here in tasks} == {True}
    assert_as_in_threads(ds, study, monkeypatch)
    assert not tasks[-1][1]


@pytest.mark.parametrize("realisations", [1, 16, 40])
def test_a_longer_one_is_handed_to_the_threads_with_its_state(tasks, monkeypatch, realisations):
    study = population(sweep={}, run__realisations=realisations, run__times=[0, 20_000])
    monkeypatch.setattr(simulator, "BUDGET", 20_000)
    monkeypatch.setattr(dispatch, "INLINE_SECONDS", 1e-3)
    ds = ts.run(study, workers=2)
    (_, is_here), *later = tasks
    assert is_here
    assert not any(is_here for _, is_here in later)
    paused = next(p.work for task, _ in later for p in task.portions if isinstance(p.work, Paused))
    assert paused.session and not paused.state
    assert paused.stage.worth > 0
    assert_as_in_threads(ds, study, monkeypatch)


def test_a_lattice_or_a_store_never_begins_there(tasks, out, monkeypatch):
    monkeypatch.setattr(dispatch, "INLINE_SECONDS", 1000)
    ts.run(population(lattice__shape=[2]))
    ts.run(population(), out)
    assert {is_here for _, is_here in tasks} == {False}
