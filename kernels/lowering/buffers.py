"""Allocate what a kernel writes to, and label what it leaves."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np

from thetasweep.kernels.algorithms.direct.lanes import MAX_EVENTS, Lanes
from thetasweep.kernels.algorithms.leaping import step as leaping
from thetasweep.kernels.algorithms.thinning import particle_list as particles
from thetasweep.kernels.algorithms.thinning import tree
from thetasweep.kernels.algorithms.thinning import trials as blocks
from thetasweep.kernels.algorithms.thinning.tree_trials import cards_for
from thetasweep.kernels.batch import Batch, BatchResult, Failure
from thetasweep.kernels.core.state import State, Work
from thetasweep.kernels.explain import explain_rounding
from thetasweep.kernels.expressions.bytecode import TEMPORARIES
from thetasweep.kernels.lowering.assemble import Assembled, hash_words
from thetasweep.kernels.native.structs import aligned_zeros
from thetasweep.kernels.native.vectors import WIDTH
from thetasweep.models.evaluate import evaluate, parameter_values, site_values
from thetasweep.models.expression import Number
from thetasweep.models.model import Model
from thetasweep.models.study import Record

_EDITS = 256  # counts that events may set at one moment before everything is rebuilt instead


def new_work(model: Assembled, record: Record, swept: Sequence[str], batch: Batch) -> Work:
    """An output that is not recorded has no rows."""
    tables, realisations = model.tables, batch.realisations
    inputs = (
        np.array([batch.points[key] for key in swept], np.float64).T if swept else np.zeros((1, 0))
    )
    points, times = len(inputs), len(tables.times)
    jobs, width = points * len(realisations), len(record.species) * tables.sites
    kept = len(realisations) if record.counts or batch.all_counts else 0
    if record.counts_realisations is not None and not batch.all_counts:
        kept = min(kept, max(record.counts_realisations - realisations.start, 0))
    summed = (points * record.moments, times, width)
    bins = record.histogram.max + 1 if record.histogram else 0
    histograms = len(record.histogram.times) if record.histogram else 0
    time_average = np.full(
        (jobs * bool(record.time_average), len(record.species), tables.sites), np.nan
    )
    time_average[:, tables.averaged] = 0.0
    return Work(
        seed=hash_words(str(batch.seed), 2),
        inputs=np.ascontiguousarray(inputs),
        rows=np.full(points, -1) if batch.rows is None else np.array(batch.rows, np.int64),
        first_realisation=realisations.start,
        realisations=len(realisations),
        failed=np.zeros(points, np.uint8),
        events=np.zeros(jobs, np.int64),
        end_time=np.zeros(jobs),
        end_reason=np.zeros(jobs, np.int16),
        kept=kept,
        counts=np.zeros((points * kept, times, width), np.int32),
        totals=np.zeros((jobs * record.totals, times, len(record.species)), np.int64),
        count_sum=np.zeros(summed, np.int64),
        square_low=np.zeros(summed, np.uint64),
        square_high=np.zeros(summed, np.uint64),
        bins=bins,
        histogram=np.zeros((points, histograms, width, bins), np.int64),
        first_passage=np.full((jobs, len(tables.levels), tables.sites), np.inf),
        wave_speed=np.zeros((jobs * bool(record.wave_speed), times - 1)),
        quantities=np.zeros((jobs, times, model.columns)),
        first_times=np.full((jobs, len(record.first_time)), np.inf),
        varied=np.zeros((jobs, len(tables.varied))),
        time_average=time_average,
        rounding=np.zeros((len(tables.assignments), 2)),
        occupancy=np.zeros(
            (jobs * bool(record.occupancy), math.prod(tables.occupancy_bins.tolist()))
        ),
    )


def new_state(model: Assembled) -> State:
    """What every algorithm needs."""
    tables = model.tables
    cells, conditions = tables.sites * tables.species, len(tables.conditions)
    state = State(
        tables=tables,
        key=np.zeros(2, np.uint64),
        stream=np.zeros(4, np.uint64),
        values=np.zeros(model.value_count),
        cells=aligned_zeros((cells, 8), np.int32),
        channels=aligned_zeros(model.channels.shape, np.int32),
        follows=np.zeros(len(tables.parameters), np.uint8),
        holders=np.zeros(cells if len(tables.holds) else 0, np.int32),
        limits=np.zeros((cells, 2), np.int32),
        exact_up_to=np.zeros(tables.species, np.int32),
        sum_trees=np.zeros((len(tables.sums), 2 * tables.sites)),
    )
    state.values[: len(model.assembler.values)] = model.assembler.values
    state.channels[:] = model.channels
    if tables.watches:
        state.watched = np.zeros(cells, np.uint8)
        state.truth = np.zeros((conditions, tables.sites), np.uint8)
        state.overall, state.event_times = np.zeros(conditions, np.uint8), np.zeros(conditions)
        state.assigned = np.zeros(len(tables.assignments))
        state.rounding = np.zeros((len(tables.assignments), 2))
        state.edits = np.zeros((_EDITS, 2), np.int32)
        state.dirty = np.zeros(tables.sites, np.int32)
        state.is_dirty = np.zeros(tables.sites, np.uint8)
        state.dwell_since = np.zeros(tables.sites)
        state.dwell_counts = np.zeros((tables.sites, len(tables.dwellers)), np.int32)
    return state


def new_serial_state(model: Assembled, leaps: bool) -> State:
    """A State for thinning, and for leaping if asked."""
    state, tables = new_state(model), model.tables
    cells, entries = len(state.cells), tables.sites * len(model.channels)
    state.nodes, state.first_entry = tree.allocate(entries)
    state.weights, state.slack = np.zeros(entries, np.int32), np.zeros((cells, 2), np.float32)
    state.windows, state.bound_sums = np.zeros((cells, 2), np.int32), np.zeros(tables.species + 1)
    state.lows, state.highs = np.zeros(TEMPORARIES), np.zeros(TEMPORARIES)
    state.block_stream = aligned_zeros(4 * WIDTH, np.uint64)
    state.waits, state.picks, state.fractions = aligned_zeros((3, blocks.BLOCK), np.float64)
    state.found = aligned_zeros((3, blocks.BLOCK), np.int32)
    state.cards = aligned_zeros((cards_for(entries), 16), np.int32)
    state.guesses = np.zeros((blocks.BLOCK, 2), np.int32)
    state.card_rates = np.zeros(len(state.cards))
    state.particles = np.zeros(particles.capacity(cells) if tables.hop_channels else 0, np.int32)
    state.costs = np.array(particles.COSTS, np.float64)
    state.listed, state.slowness = np.zeros(tables.species, np.uint8), np.zeros(tables.species)
    if leaps:
        state.leap_rates, state.flux = np.zeros(entries), np.zeros((cells, 3))
        state.reach, state.leap_change = np.zeros(cells, np.int32), np.zeros(cells, np.int64)
        state.firings_that_pay = leaping.FIRINGS_THAT_PAY
    return state


def new_lanes(model: Assembled, states: Sequence[State], step: int, slots: list[int]) -> Lanes:
    def rows(count: int) -> np.ndarray:
        return aligned_zeros((count, WIDTH), np.float64)

    species, clock = model.tables.species, rows(MAX_EVENTS + 1)
    clock[MAX_EVENTS] = model.tables.max_events
    return Lanes(
        first=states[0],
        states=[state.address for state in states],
        step=step,
        clock=clock,
        stream=aligned_zeros((4, WIDTH), np.uint64),
        counts=rows(species),
        lows=rows(species),
        highs=rows(species),
        truth=rows(len(model.tables.conditions)),
        values=rows(len(slots)),
        slots=slots,
    )


def expected_bytes(model: Assembled, states: Sequence[State]) -> int:
    """How much of some new states a run will write to: all, but for the end of a particle list."""
    shared = model.tables.arrays()
    arrays = {at: a for state in states for at, a in state.arrays().items() if at not in shared}
    size = sum(array.nbytes for array in arrays.values())
    for items in (state.particles for state in states if state.particles is not None):
        start = _diffusing_copies(model.model) if len(items) else 0
        if start < len(items) * 3 / 4:
            used = max(start, len(items) / 4)  # how far it fills is not known, so allow for growth
        else:  # too many to list, though netting may leave few enough
            used = 0 if model.tables.leaps else len(items) / 4
        size -= items.nbytes - int(used) * items.itemsize
    return size


def _diffusing_copies(model: Model) -> float:
    """Roughly how many there are at the start. A random draw counts as its largest argument."""

    def draw(name: str, *arguments: np.ndarray) -> np.ndarray:
        return functools.reduce(np.maximum, arguments)

    values = {**site_values(model.lattice), **parameter_values(model, draw=draw)}
    sites, copies = int(model.inside().sum()), 0.0
    for species in model.species:
        amount = species.initial if species.total is None else species.total
        if amount is not None and species.diffusion != Number(0.0):
            value = np.nan_to_num(evaluate(model.expand(amount), values, draw=draw)).clip(0, 2**53)
            copies += float(value.mean()) * (sites if species.total is None else 1)
    return copies


def collect(
    model: Assembled,
    record: Record,
    work: Work,
    failures: list[Failure],
    cpu_time: float,
    counts: bool,
) -> BatchResult:
    tables, space = model.tables, model.model.shape
    points, times, species = len(work.failed), len(tables.times), len(record.species)

    def shaped(array: np.ndarray, *axes: int) -> np.ndarray:
        return array.reshape(points, work.realisations, *axes)

    variables = {name: shaped(getattr(work, name)) for name in ("events", "end_time", "end_reason")}
    if counts:
        variables["counts"] = work.counts.reshape(points, work.kept, times, species, *space)
    optional = {
        "totals": (times, species),
        "first_passage": (len(tables.levels), *space),
        "wave_speed": (times - 1,),
        "time_average": (species, *space),
        "occupancy": tables.occupancy_bins.tolist(),
    }
    for name, axes in optional.items():
        if getattr(record, name):
            variables[name] = shaped(getattr(work, name), *axes)
    observables, column = {}, 0
    for name, sites in model.observable_shapes.items():
        end = column + math.prod(sites)
        observables[name], column = shaped(work.quantities[:, :, column:end], times, *sites), end
    if model.model.derived:
        variables["derived"] = shaped(
            work.quantities[:, :, column:], times, len(model.model.derived), *space
        )
    names = ("count_sum", "square_low", "square_high") if record.moments else ()
    sums = {name: getattr(work, name).reshape(points, times, species, *space) for name in names}
    if record.histogram:
        sums["histogram"] = work.histogram.reshape(
            *work.histogram.shape[:2], species, *space, work.bins
        )
    first_times = {name: shaped(work.first_times[:, i]) for i, name in enumerate(record.first_time)}
    varied = {name: shaped(work.varied[:, i]) for i, name in enumerate(model.model.vary)}
    warnings = explain_rounding(model, work)
    return BatchResult(
        variables, observables, first_times, varied, sums, failures, cpu_time, warnings
    )
