"""The course of a realisation, which every algorithm shares: begin, change, arrive, finish."""

from collections.abc import Callable
from typing import Any

from thetasweep.kernels.core import state as st
from thetasweep.kernels.core.changed_pools import undo_changes
from thetasweep.kernels.core.helpers import INF
from thetasweep.kernels.core.state import RUNNING, BatchState, State
from thetasweep.kernels.core.tables import LAW, NONE, TIMED
from thetasweep.kernels.expressions.interpreter import evaluate
from thetasweep.kernels.native.jit import call_address, inline, on_demand, routine
from thetasweep.kernels.outputs.dwell import close_dwell
from thetasweep.kernels.outputs.snapshots import record
from thetasweep.kernels.population import weighted_ensemble
from thetasweep.kernels.population.copies import join_replica, load_copy, next_generation
from thetasweep.kernels.population.particle_filter import resample_particles, weigh_particle
from thetasweep.kernels.process.continuous import start_variables
from thetasweep.kernels.process.events import resolve, start_watching
from thetasweep.kernels.process.netting import takes_strides
from thetasweep.kernels.process.rates import channel_rate, terms
from thetasweep.kernels.process.start import set_parameters, set_start
from thetasweep.kernels.process.watch import notice


@inline
def after_change(s: State) -> None:
    """Act on what `notice` has found, once it has seen every pool that a firing changed."""
    if s.dirty_count or s.sums_changed:
        resolve(s)
    if s.events >= s.tables.max_events and s.ended == RUNNING:
        s.ended = st.END_OF_EVENTS


@inline
def _next_run(batch: BatchState) -> int:
    """Take it from the batch. It is NONE if there is none."""
    while batch.next_run < batch.runs and batch.failed[batch.next_run // batch.realisations]:
        batch.next_run += batch.realisations - batch.next_run % batch.realisations
    if batch.next_run >= batch.runs:
        return NONE
    batch.next_run += 1
    return batch.next_run - 1


@inline
def _set_counts(s: State, realisation: int) -> None:
    tables, word, s.undo_point = s.tables, s.stream[0], 0
    set_start(s, realisation)
    if tables.watches:
        start_watching(s)
    for pool in range(len(s.pools)):
        notice(s, pool)
    varies = len(tables.varied) + len(tables.started) + (s.stream[0] != word)
    is_watched = tables.watches or len(tables.levels)
    s.has_fixed_start = not (varies or is_watched or tables.takes_steps or tables.most_copies)


@routine
def start(s: State, run: int) -> None:
    """Put a run, or a copy, in its state of time 0."""
    tables, batch = s.tables, s.batch
    s.run, s.point = run, run // batch.realisations
    s.time = s.mark_time = 0.0
    s.events = s.next_record = s.mark_steps = s.edit_count = 0
    s.ended, s.next_event, s.stale, s.fresh = RUNNING, INF, 1, 1
    realisation = batch.first_realisation + run - s.point * batch.realisations
    set_parameters(s, realisation)
    s.next_time = tables.times[0]
    if tables.most_copies:
        join_replica(s)
    if len(s.solution):
        start_variables(s)
    if s.undo_point == s.point + 1:
        undo_changes(s)
    else:
        _set_counts(s, realisation)
    for channel in range(len(s.tallies)):
        s.tallies[channel] = 0
    after_change(s)
    s.horizon = min(s.next_event, s.next_time)


@on_demand
def begin_copy(s: State) -> int:
    """Take up the generation's next copy. Returns 0 if the others must finish first."""
    batch, population = s.batch, s.batch.population
    if not population.size or batch.failed[population.point]:
        population.run, population.size = _next_run(batch), 0
        if population.run == NONE:
            return 0
        population.point = population.run // batch.realisations
        population.size = s.tables.most_copies
        population.generation, population.end = -1, 0.0
        next_generation(s, 0.0)
        if s.tables.progress != NONE:
            weighted_ensemble.begin_ensemble(s)
    if population.begun == population.size:
        return 0
    s.copy = population.begun
    population.begun += 1
    if not population.generation or s.replica != population.run + 1:
        start(s, population.run)
    if population.generation:
        load_copy(s)
        after_change(s)
        s.horizon = min(s.next_event, s.next_time)
    s.earlier_events = s.events
    return 1


@on_demand
def finish_copy(s: State) -> None:
    population, is_particle = s.batch.population, s.tables.progress == NONE
    copies, side = population.table, population.generation & 1
    s.outputs.events[s.run] += s.events - s.earlier_events
    copies[side, s.copy, st.ENDED], copies[side, s.copy, st.END_TIME] = s.ended, s.time
    if is_particle:
        weigh_particle(s)
    elif s.ended == st.END_OF_TIME:
        weighted_ensemble.measure_copy(s)
    s.active = s.failure != 0  # so that it is reported
    population.finished += not s.failure
    if population.finished == population.size and is_particle:
        resample_particles(s)
    elif population.finished == population.size:
        weighted_ensemble.end_generation(s)


@routine
def begin(s: State) -> int:
    """Take up the batch's next run. Returns 0 if there is none."""
    if s.tables.most_copies:
        s.active = begin_copy(s)
        return s.active
    run = _next_run(s.batch)
    s.active = run != NONE
    if s.active:
        start(s, run)
    return s.active


@inline
def begin_partner(s: State, first: State) -> None:
    """Take up the same realisation at the batch's other point."""
    s.active = 1
    start(s, first.run + s.batch.realisations)


@on_demand
def check_timed_rates(s: State) -> None:
    """Fail if time has made a rate negative at the horizon. A sound forcing clears all sites."""
    tables = s.tables
    for channel in range(tables.hop_channels, len(tables.timed)):
        doubted = False
        for at in terms(s, channel):
            reaction = tables.terms[at]
            if tables.forced[reaction] != NONE:
                forcing = tables.forcings[tables.forced[reaction]]
                doubted |= not 0 <= evaluate(s, forcing, 0, s.horizon) < INF
            else:
                doubted |= tables.programs[tables.reactions[reaction, LAW], TIMED] != 0
        for site in range(tables.sites if doubted else 0):
            channel_rate(s, channel, site, s.horizon)


@routine
def arrive(s: State) -> int:
    """Nothing fires up to the horizon: record the state there, or fire the events that are due.

    Returns 1 for events, which move the clock and void any waiting time that was drawn. A record
    leaves both alone, so that a path does not depend on the recorded times. So does a check of
    a condition that fires nothing, unless it may have changed the length of a stride.
    """
    tables = s.tables
    events_due = s.next_event <= s.next_time
    if events_due:
        before, s.time = s.time, s.next_event
        if not (resolve(s) or s.ended != RUNNING or s.failure or takes_strides(s) or s.retimed):
            s.time, events_due = before, False
    else:
        if tables.timed_channels:
            check_timed_rates(s)
        if tables.most_copies:
            s.time, s.ended = s.horizon, st.END_OF_TIME
            return 1
        record(s)
    if s.next_record == len(tables.times):
        s.time, s.ended = s.horizon, st.END_OF_TIME
    else:
        if not tables.most_copies:
            s.next_time = tables.times[s.next_record]
        s.horizon = min(s.next_event, s.next_time)
    return events_due


@routine
def finish(s: State) -> None:
    outputs, s.active = s.outputs, 0
    if s.tables.most_copies:
        finish_copy(s)
        return
    while s.next_record < len(s.tables.times):
        record(s)
    if len(s.tables.dwellers):
        close_dwell(s)
    outputs.events[s.run], outputs.end_time[s.run] = s.events, s.time
    outputs.end_reason[s.run] = s.ended


@inline
def take_runs(s: State, advance: Callable[[int, Any], object], step: int) -> int:
    """Take the runs in turn, until the budget is spent. `step` is the address of a routine."""
    while s.batch.effort < s.batch.budget:
        if s.active:
            advance(step, s)
        elif not begin(s):
            return st.FINISHED
        if s.failure:
            return st.FAILED
        if s.ended != RUNNING:
            finish(s)
    return st.PAUSED


@routine
def run_in_turn(s: State, step: int) -> int:
    return take_runs(s, call_address, step)
