"""A study links what it can reach and no more, and a mistake in a kernel stops it by name."""

import os
import subprocess
import sys
import time
from unittest import mock

import numba
import numpy as np
import pytest
from support.kernel import birth_death, reactions, run_batch, simulate

from thetasweep.kernels.native import jit
from thetasweep.kernels.native.structs import FloatTable, Part, Struct
from thetasweep.kernels.native.vectors import load, store
from thetasweep.kernels.outputs import dwell

OPTIONAL = {"events", "draws", "dwell", "intervals", "leaping", "particle_list", "lattice_sums"}
LATTICE = {"lattice": {"shape": [4]}}
AVERAGE = {"record": {"time_average": {"of": ["N"]}}}


def test_a_small_well_mixed_study_links_no_other_algorithm(linked):
    simulate(birth_death(), 2)
    assert "direct" in linked()
    assert not linked() & {*OPTIONAL, "rejection"}


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({}, set()),
        ({"species": {"N": "poisson(20)"}}, {"draws"}),
        (LATTICE | {"species": {"N": {"total": 20}}}, {"draws"}),
        (LATTICE | {"species": {"N": {"initial": 5, "diffusion": 99}}}, {"particle_list"}),
        (LATTICE | {"observables": {"all": "sum(N)"}}, {"lattice_sums"}),
        ({"reactions": reactions(("-> N", "1 / (1 + N)"), key="propensity")}, {"intervals"}),
        ({"events": [{"at": 1, "set": {"N": 3}}]}, {"events"}),
        (AVERAGE, {"events", "dwell"}),
    ],
)
def test_a_feature_links_what_it_needs(linked, change, expected):
    simulate(birth_death() | change, 2, "rejection")
    assert linked() & OPTIONAL == expected


def test_leaping_links_the_intervals_that_bound_its_stops(linked):
    run = {"times": [1], "stop": "N > 200000"}
    simulate(birth_death() | {"species": {"N": 10**5}, "run": run}, 2, "leaping")
    assert {"leaping", "intervals"} <= linked()


@pytest.mark.parametrize("algorithm", ["direct", "rejection"])
def test_a_routine_is_linked_at_its_first_call_and_off_the_clock(linked, monkeypatch, algorithm):
    expected = simulate(birth_death() | AVERAGE, 2, algorithm).time_average
    load = dwell.credit._load

    def slow_load():
        end = time.thread_time() + 0.5
        while time.thread_time() < end:
            pass
        return load()

    dwell.credit._pointer.value = None
    monkeypatch.setattr(dwell.credit, "_load", slow_load)
    result = run_batch(birth_death() | AVERAGE, 2, algorithm)
    assert np.array_equal(result.variables["time_average"][0], expected)
    assert dwell.credit._pointer.value and result.cpu_time < 0.5


def test_an_error_in_linking_stops_the_kernel(linked, monkeypatch):
    monkeypatch.setattr(dwell.credit, "_load", mock.Mock(side_effect=MemoryError("no room")))
    with pytest.raises(MemoryError, match="no room"):
        simulate(birth_death() | AVERAGE, 2)


class Grid(Struct):
    numbers: FloatTable
    passed: int


@pytest.fixture(scope="module")
def touch():
    """A routine that reaches an index through an inline function and another routine."""

    def access(grid: Grid, way: int, row: int, column: int) -> None:
        if way == 0:
            grid.numbers[0, 0] = grid.numbers[row, column]
        elif way == 1:
            grid.numbers[row, column] = -1.0
        elif way == 2:
            store(grid.numbers, (0, 0), load(grid.numbers, (row, column)))
        else:
            store(grid.numbers, (row, column), load(grid.numbers, (0, 0)))

    inner = jit.Routine(access, cached=False)

    @jit.inline
    def between(grid, way, row, column):
        inner(grid, way, row, column)

    def outer(grid: Grid, way: int, row: int, column: int) -> None:
        between(grid, way, row, column)
        grid.passed += 1

    made = jit.Routine(outer, cached=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(numba.config, "BOUNDSCHECK", 1)
        made.link()
    return made


@pytest.mark.parametrize(("way", "last"), [(0, 19), (1, 19), (2, 4), (3, 4)])
def test_bounds_checking_stops_at_the_first_overrun(touch, way, last):
    memory = np.arange(80.0).reshape(4, 20)
    grid = Grid(numbers=memory[1:3])
    for row, column in [(1, last + 1), (0, last + 1), (2, 0), (-1, 0), (0, -1)]:
        with pytest.raises(jit.KernelFault, match="access, an index is out of bounds"):
            touch(grid, way, row, column)
    assert grid.passed == 0
    assert memory.ravel().tolist() == list(range(80))
    touch(grid, way, 1, last)
    assert grid.passed == 1


def test_bounds_checking_has_its_own_cache():
    command = [sys.executable, "-c", f"import {jit.__name__} as j; print(j._cache().folder)"]
    folders = {
        subprocess.check_output(command, env=os.environ | {"NUMBA_BOUNDSCHECK": mode})
        for mode in "01"
    }
    assert len(folders) == 2


class Inner(Part):
    numbers: FloatTable
    calls: int


class Outer(Struct):
    before: int
    inner: Inner
    after: int


def test_a_part_is_the_same_memory_in_python_and_in_a_kernel_and_is_copied_with_its_owner():
    def double(s: Outer) -> int:
        s.inner.numbers[0, 1] *= 2
        s.inner.calls += 1
        return s.before + s.after

    s = Outer(before=1, after=20)
    s.inner.numbers, s.inner.calls = np.array([[3.0, 4.0]]), 5
    first, second = s.copies(2)
    assert jit.Routine(double, cached=False)(first) == 21
    assert (first.inner.numbers.tolist(), first.inner.calls) == ([[3, 8]], 6)
    assert (second.inner.numbers.tolist(), second.inner.calls) == ([[3, 4]], 5)
