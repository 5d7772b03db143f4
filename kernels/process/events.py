"""First times, stops and events, tested in the sites that have changed."""

from __future__ import annotations

from thetasweep.kernels.core import state as st
from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.core.helpers import INF, fail, row, to_count
from thetasweep.kernels.core.state import COUNT, RUNNING, State
from thetasweep.kernels.core.tables import NONE
from thetasweep.kernels.expressions.interpreter import evaluate
from thetasweep.kernels.expressions.lattice_sums import add_up
from thetasweep.kernels.native.jit import inline, routine, routine_if
from thetasweep.kernels.outputs.dwell import credit
from thetasweep.kernels.process.calm import is_site_calm, mark_near, renew_calm, sums_have_left
from thetasweep.kernels.process.rates import set_constants
from thetasweep.kernels.process.start import apply_holds, selects
from thetasweep.kernels.process.watch import FOR_CONDITION, FOR_DWELL, FOR_SUM, mark_dirty, notice

SELECTED, TRUE, PENDING = 1, 2, 4  # the bits of `State.truth` and `State.overall`
ROUNDING = 0.01  # the share of a total that rounding may change unremarked
MAX_CASCADE = 10_000  # events that may fire at one moment, beyond one for each event


@routine
def mark_all_dirty(s: State) -> None:
    for site in range(s.tables.sites):
        mark_dirty(s, site)
    s.batch.effort += s.tables.sites


@routine
def renew_watch(s: State, only_beside_sums: int) -> None:
    """Find the calm ranges and the near sites afresh, and have every site tested."""
    renew_calm(s, only_beside_sums != 0)
    s.near_count = 0
    for site in range(s.tables.sites):
        s.is_near[site] = 0
        if not is_site_calm(s, site):
            mark_near(s, site)
    mark_all_dirty(s)


@inline
def _mark_near_dirty(s: State) -> None:
    """A sum has changed. Sites that have calmed down are tested a last time."""
    if sums_have_left(s):
        renew_watch(s, 1)
    for index in range(s.near_count - 1, -1, -1):
        site = s.near[index]
        mark_dirty(s, site)
        if is_site_calm(s, site):
            s.near_count -= 1
            s.is_near[site], s.near[index] = 0, s.near[s.near_count]


@inline
def _sort_agenda(s: State) -> None:
    """Shell's sort, which needs no memory."""
    agenda, times, gap = s.agenda, s.event_times, len(s.agenda)
    while gap > 1:
        gap = (gap + 1) // 3 | 1 if gap > 3 else 1
        for at in range(gap, len(agenda)):
            event = agenda[at]
            while at >= gap and (times[agenda[at - gap]], agenda[at - gap]) > (times[event], event):
                agenda[at], at = agenda[at - gap], at - gap
            agenda[at] = event


@routine_if(lambda tables: tables.watches)
def start_watching(s: State) -> None:
    """Find which cells need every change noticed, and when the timed events are."""
    tables, table = s.tables, s.tables.conditions
    for site in range(tables.sites):
        base = site * tables.species
        for species in range(tables.species):
            summed = tables.sums_of[species] < tables.sums_of[species + 1]
            s.watched[base + species] = FOR_SUM if summed else 0
        for index in range(len(tables.dwellers)):
            s.watched[base + tables.dwellers[index]] |= FOR_DWELL
        if len(tables.dwellers):
            s.dwell_since[site] = 0.0
            credit(s, site)
    if len(tables.sums):
        add_up(s, 1)
    for condition in range(len(table)):
        s.overall[condition], s.event_times[condition] = 0, INF
        if table[condition, tb.AT] != NONE:
            s.event_times[condition] = evaluate(s, table[condition, tb.AT], 0, 0.0)
            if not s.event_times[condition] >= 0:
                fail(s, st.BAD_VALUE, table[condition, tb.AT], 0, s.event_times[condition])
        for site in range(tables.sites):
            s.truth[condition, site] = selects(s, table[condition, tb.WHERE], site)
            if s.truth[condition, site] and not s.own_alarms:
                for at in row(tables.condition_reads, condition, 1):
                    s.watched[site * tables.species + tables.condition_reads[at]] |= FOR_CONDITION
            if not table[condition, tb.AT_START] and evaluate(
                s, table[condition, tb.WHEN], site, 0.0
            ):
                s.truth[condition, site] |= TRUE
                s.overall[condition] = TRUE
    for at in range(len(s.rounding)):
        s.rounding[at, 0] = s.rounding[at, 1] = 0.0
    _sort_agenda(s)
    renew_watch(s, 0)
    s.fired, s.released, s.sums_changed = 0, 0, 1


@routine_if(lambda tables: tables.watches)
def report_rounding(s: State) -> None:
    """Note the assignments whose total, in this realisation, rounding has changed by much."""
    for at in range(len(s.rounding)):
        amount, count = s.rounding[at, 0], s.rounding[at, 1]
        if abs(count - amount) >= max(ROUNDING * amount, 1.0):
            s.batch.rounding[at, 0], s.batch.rounding[at, 1] = amount, count


@routine_if(lambda tables: tables.watches)
def release_timed_events(s: State) -> None:
    """Make pending the events whose time has come, and find the time of the next."""
    mark_all_dirty(s)
    while s.released < len(s.agenda) and s.event_times[s.agenda[s.released]] <= s.time:
        condition, s.released = s.agenda[s.released], s.released + 1
        for site in range(s.tables.sites):
            if s.truth[condition, site] & SELECTED:
                s.truth[condition, site] |= PENDING
    s.next_event = s.event_times[s.agenda[s.released]] if s.released < len(s.agenda) else INF


@inline
def is_settled(s: State, condition: int) -> bool:
    """Whether a condition needs no more tests, being a first time that has come."""
    return condition < s.tables.first_stop and s.outputs.first_times[s.run, condition] < INF


@inline
def is_tested(s: State, condition: int, site: int) -> bool:
    return s.truth[condition, site] & SELECTED != 0 and not is_settled(s, condition)


@routine
def test_condition(s: State, condition: int) -> None:
    tables = s.tables
    program, scope = tables.conditions[condition, tb.WHEN], tables.conditions[condition, tb.SCOPE]
    if scope == tb.WIDE:
        was = s.overall[condition] & TRUE
        if not s.sums_changed or (evaluate(s, program, 0, s.time) != 0) == (was != 0):
            return
        s.overall[condition] ^= TRUE
    if scope in (tb.WIDE, tb.EVERYWHERE) and s.sums_changed:
        mark_all_dirty(s)
    for index in range(s.dirty_count):
        site = s.dirty[index]
        truth = s.truth[condition, site]
        if not truth & SELECTED or (evaluate(s, program, site, s.time) != 0) == (truth & TRUE != 0):
            continue
        s.truth[condition, site] = truth ^ TRUE
        if truth & TRUE:
            continue
        if condition < tables.first_stop:
            s.outputs.first_times[s.run, condition] = s.time
        elif condition >= tables.first_event:
            s.truth[condition, site] |= PENDING
            s.overall[condition] |= PENDING
        elif s.ended == RUNNING:
            s.ended = st.FIRST_STOP + condition - tables.first_stop


@routine
def follow_parameters(s: State) -> None:
    """Bring up to date all that depends on a parameter which an event has set."""
    table = s.tables.parameters
    for parameter in range(len(table)):
        if s.follows[parameter]:
            value = evaluate(s, table[parameter, tb.DEFINITION], 0, s.time)
            s.values[table[parameter, tb.SLOT]] = value
    set_constants(s)
    apply_holds(s)
    if len(s.tables.sums):
        add_up(s, 1)
    renew_watch(s, 0)
    for cell in range(len(s.cells)):
        notice(s, cell)
    mark_all_dirty(s)
    s.sums_changed = s.stale = 1


@routine
def assign_in_site(s: State, event: int, site: int) -> None:
    """Evaluate all right-hand sides, then set the counts. The parameters' wait in `assigned`."""
    table = s.tables.assignments
    for at in row(table, event, 3):
        s.assigned[at] = evaluate(s, table[at + 2], site, s.time)
    for at in row(table, event, 3):
        cell = site * s.tables.species + table[at]
        if table[at] != NONE and not s.cells[cell, st.HELD]:
            count = to_count(s, s.assigned[at], table[at + 2], site)
            s.rounding[at, 0] += s.assigned[at]
            s.rounding[at, 1] += count
            if s.edit_count < len(s.edits):
                s.edits[s.edit_count, 0] = cell
                s.edits[s.edit_count, 1] = count - s.cells[cell, COUNT]
                s.edit_count += 1
            else:
                s.stale = 1
            s.cells[cell, COUNT] = count


@routine
def fire_event(s: State, condition: int) -> None:
    """Fire in all its pending sites at once: sums and parameters change only after the last."""
    table, event = s.tables.assignments, condition - s.tables.first_event
    s.overall[condition] &= ~PENDING
    for index in range(s.dirty_count):
        if s.truth[condition, s.dirty[index]] & PENDING:
            assign_in_site(s, event, s.dirty[index])
    for index in range(s.dirty_count):
        site = s.dirty[index]
        if s.truth[condition, site] & PENDING:
            s.truth[condition, site] &= ~PENDING
            for at in row(table, event, 3):
                if table[at] != NONE:
                    notice(s, site * s.tables.species + table[at])
    parameters_set = False
    for at in row(table, event, 3):
        if table[at] == NONE:
            s.values[s.tables.parameters[table[at + 1], tb.SLOT]] = s.assigned[at]
            s.follows[table[at + 1]], parameters_set = 0, True
            if s.assigned[at] != s.assigned[at]:
                fail(s, st.BAD_VALUE, table[at + 2], 0, s.assigned[at])
    if parameters_set:
        follow_parameters(s)


@routine_if(lambda tables: tables.watches)
def resolve(s: State) -> None:
    """Test the conditions, and fire events in file order, testing again after each."""
    conditions, fired = len(s.tables.conditions), 0
    while True:
        if s.sums_changed and s.tables.has_mixed:
            _mark_near_dirty(s)
        timed = due = s.agenda[s.fired] if s.fired < s.released else NONE
        for index in range(len(s.tables.tested)):
            condition = s.tables.tested[index]
            if not is_settled(s, condition):
                test_condition(s, condition)
            if s.overall[condition] & PENDING and (due == NONE or condition < due):
                due = condition
        s.sums_changed = 0
        if fired > MAX_CASCADE + conditions:
            fail(s, st.EVENT_LOOP, due - s.tables.first_event, 0, 0.0)
        if due == NONE or s.ended != RUNNING or s.failure:
            break
        fire_event(s, due)
        fired, s.fired = fired + 1, s.fired + (due == timed)
    for index in range(s.dirty_count):
        s.is_dirty[s.dirty[index]] = 0
    s.dirty_count = 0
