"""Allocate the state of a run."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from thetasweep.kernels.core.state import State
from thetasweep.kernels.core.tables import AT, BY_SITE, NONE
from thetasweep.kernels.expressions.bytecode import TEMPORARIES
from thetasweep.kernels.lowering.lowered import LoweredModel
from thetasweep.kernels.native.memory import aligned_zeros, sparse_zeros
from thetasweep.kernels.native.vectors import WIDTH

S = TypeVar("S", bound=State)

_EDITS = 256  # counts that events may set at one moment before everything is rebuilt instead


def make_room_for_delays(model: LoweredModel, states: Sequence[State]) -> None:
    """It comes last, since the room is too large to be copied with a state."""
    for state in states if model.tables.max_pending else ():
        state.pending = sparse_zeros((model.tables.max_pending, 4), np.float64)


def new_state(model: LoweredModel, kind: type[S]) -> S:
    """With the fields that every algorithm shares."""
    tables = model.tables
    pools, conditions = tables.sites * tables.species, len(tables.conditions)
    state = kind(
        tables=tables,
        key=np.zeros(2, np.uint64),
        stream=np.zeros(4, np.uint64),
        values=np.zeros(model.value_count + WIDTH),  # a vector may be read from any of them
        pools=aligned_zeros((pools, 8), np.int32),
        channels=aligned_zeros(model.channels.shape, np.int32),
        follows=np.zeros(len(tables.parameters), np.uint8),
        holders=np.zeros(pools if len(tables.holds) else 0, np.int32),
        watch_range=np.zeros((pools, 2), np.int32),
        next_level=np.zeros(tables.sites if tables.strides and len(tables.levels) else 0),
        intervals=np.zeros((pools, 2), np.int32),
        solution=np.zeros((len(tables.continuous), 13)),
        solved_until=np.inf,
        lows=np.zeros(TEMPORARIES),
        highs=np.zeros(TEMPORARIES),
        exact_up_to=np.zeros(tables.species, np.int32),
        sum_trees=np.zeros((len(tables.sums), 2 * tables.sites)),
    )
    if tables.couplings:
        state.law_intervals = np.zeros((pools, 2), np.int32)
        state.gathered = np.zeros((model.coupled_gathers, tables.sites, 4))
    if tables.places > tables.sites:
        state.alike = np.zeros((tables.species, tables.sites), np.uint8)
    if tables.wave_species != NONE:
        state.profile, state.line = np.zeros((2, tables.shape[0]))
    state.values[: len(model.values)] = model.values
    state.channels[:] = model.channels
    state.firing = np.zeros(len(tables.changes) if tables.special.any() else 0, np.int64)
    state.tallies = np.zeros(len(model.channels) if len(tables.counted) else 0, np.int64)
    if tables.watches or tables.most_copies:
        state.edits = np.zeros((_EDITS, 2), np.int32)
    if tables.watches:
        by_site = tables.programs[tables.switches[:, 0], BY_SITE].any()
        state.checks = np.zeros((len(tables.switches), 2 * (tables.sites if by_site else 1)))
        state.moments, state.passed = np.zeros(len(tables.moments)), np.zeros(conditions, np.int64)
        state.watched = np.zeros(pools, np.uint8)
        state.truth = np.zeros((conditions, tables.sites), np.uint8)
        state.overall, state.event_times = np.zeros(conditions, np.uint8), np.zeros(conditions)
        state.event_queue = np.flatnonzero(tables.conditions[:, AT] != NONE).astype(np.int32)
        state.assigned = np.zeros(len(tables.assignments))
        state.dirty = np.zeros(tables.sites, np.int32)
        state.is_dirty = np.zeros(tables.sites, np.uint8)
        state.false_ranges = np.zeros((tables.species, 2), np.int32)
        state.sum_intervals = np.zeros((len(tables.sums), 2))
        state.near = np.zeros(tables.sites, np.int32)
        state.is_near = np.zeros(tables.sites, np.uint8)
        state.dwell_since = np.zeros(tables.sites)
        state.dwell_counts = np.zeros((tables.sites, len(tables.dwellers)), np.int32)
    return state
