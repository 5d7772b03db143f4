"""First times, stops and events, tested in the sites that have changed."""

from thetasweep.kernels.core import state as st
from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.core.helpers import fail, last_time, row, to_count
from thetasweep.kernels.core.state import RUNNING, State
from thetasweep.kernels.core.tables import NONE
from thetasweep.kernels.expressions.interpreter import evaluate
from thetasweep.kernels.expressions.lattice_sums import add_up
from thetasweep.kernels.native.jit import inline, on_demand, routine
from thetasweep.kernels.outputs.dwell import credit
from thetasweep.kernels.outputs.path import add_step
from thetasweep.kernels.process import false_ranges, pending
from thetasweep.kernels.process.constants import set_constants
from thetasweep.kernels.process.continuous import end_step, take_step
from thetasweep.kernels.process.event_queue import fill_event_queue, first_event_time, pass_first
from thetasweep.kernels.process.firing import deliver_gains
from thetasweep.kernels.process.pending import end_of_delay, first_pending, put_off, take_first
from thetasweep.kernels.process.start import apply_holds, selects
from thetasweep.kernels.process.switches import renew_checks, reset_checks, run_due_checks
from thetasweep.kernels.process.watch import (
    FOR_CONDITION,
    FOR_DWELL,
    FOR_EQUATION,
    FOR_SUM,
    PENDING,
    SELECTED,
    TRUE,
    edit,
    is_finished,
    mark_all_dirty,
    mark_dirty,
    notice,
)
from thetasweep.models.limits import HALTS, REPEATS

MAX_CASCADE = 10_000  # events that may fire at one moment, beyond one for each event


@routine
def renew_watch(s: State, only_beside_sums: int) -> None:
    """Find the false ranges and the near sites afresh, and have every site tested."""
    false_ranges.renew_false_ranges(s, only_beside_sums != 0)
    s.near_count = 0
    for site in range(s.tables.sites):
        s.is_near[site] = 0
        if not false_ranges.is_site_in_false_ranges(s, site):
            false_ranges.mark_near(s, site)
    mark_all_dirty(s)


@inline
def _mark_near_dirty(s: State) -> None:
    """A sum has changed. Sites that are back in their false ranges are tested a last time."""
    if false_ranges.sums_have_left(s):
        renew_watch(s, 1)
    for index in range(s.near_count - 1, -1, -1):
        site = s.near[index]
        mark_dirty(s, site)
        if false_ranges.is_site_in_false_ranges(s, site):
            s.near_count -= 1
            s.is_near[site], s.near[index] = 0, s.near[s.near_count]


@on_demand
def start_watching(s: State) -> None:
    """Find which pools need every change noticed, and when the timed events are."""
    tables, table = s.tables, s.tables.conditions
    for site in range(tables.sites):
        base = site * tables.species
        for species in range(tables.species):
            summed = tables.sums_of[species] < tables.sums_of[species + 1]
            s.watched[base + species] = FOR_SUM if summed else 0
            if len(s.solution) and tables.drives[species]:
                s.watched[base + species] |= FOR_EQUATION
        for index in range(len(tables.dwellers)):
            s.watched[base + tables.dwellers[index]] |= FOR_DWELL
        if len(tables.dwellers):
            s.dwell_since[site] = 0.0
            credit(s, site)
    realisation, s.path_length = s.run - s.point * s.batch.realisations, 0
    s.path = s.point * s.outputs.paths + realisation if realisation < s.outputs.paths else NONE
    for index in range(len(tables.recorded) if s.path != NONE else 0):
        s.watched[tables.recorded[index]] |= FOR_CONDITION
    if len(tables.sums):
        add_up(s, 1)
    for condition in range(len(table)):
        s.overall[condition] = 0
        for site in range(tables.sites):
            s.truth[condition, site] = selects(s, table[condition, tb.WHERE], site)
            is_watched = table[condition, tb.WATCHED] or not s.tests_conditions
            if s.truth[condition, site] and is_watched:
                for at in row(tables.condition_reads, condition, 1):
                    s.watched[site * tables.species + tables.condition_reads[at]] |= FOR_CONDITION
            when = table[condition, tb.WHEN]
            if not table[condition, tb.AT_START] and evaluate(s, when, site, 0.0):
                s.truth[condition, site] |= TRUE
                s.overall[condition] = TRUE
    if len(s.event_queue):
        fill_event_queue(s)
    reset_checks(s)
    renew_watch(s, 0)
    s.pending_count, s.turns, s.sums_changed = 0, 0, 1
    s.halts_after = NONE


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
def watch_afresh(s: State) -> None:
    """Add up the sums, and have every condition tested, since anything may have changed."""
    if len(s.tables.sums):
        add_up(s, 1)
    renew_watch(s, 0)
    for pool in range(len(s.pools)):
        notice(s, pool)
    mark_all_dirty(s)
    reset_checks(s)
    s.sums_changed = 1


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
    watch_afresh(s)
    s.stale = 1


@routine
def compute_values(s: State, event: int, site: int) -> None:
    """Make the named draws, and leave the right-hand sides in `assigned`."""
    table, draws = s.tables.assignments, s.tables.event_draws
    for at in row(draws, event, 2):
        s.values[draws[at]] = evaluate(s, draws[at + 1], site, s.time)
    for at in row(table, event, 3):
        s.assigned[at] = evaluate(s, table[at + 2], site, s.time)


@routine
def set_counts(s: State, event: int, site: int) -> None:
    table = s.tables.assignments
    for at in row(table, event, 3):
        pool = site * s.tables.species + table[at]
        if table[at] != NONE and not s.pools[pool, st.HELD]:
            edit(s, pool, to_count(s, s.assigned[at], table[at + 2], site))


@routine
def complete_event(s: State, condition: int) -> None:
    """Its counts are set in all its pending sites. Only now do sums and parameters change."""
    table, event = s.tables.assignments, condition - s.tables.first_event
    if len(s.solution):
        end_step(s)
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


@on_demand
def delay_event(s: State, condition: int) -> None:
    tables, table, event = s.tables, s.tables.assignments, condition - s.tables.first_event
    then, s.turns = end_of_delay(s, tables.conditions[condition, tb.DELAY], 0), s.turns + 1
    for index in range(s.dirty_count):
        site = s.dirty[index]
        if s.truth[condition, site] & PENDING:
            s.truth[condition, site] &= ~PENDING
            if tables.conditions[condition, tb.EARLY]:
                compute_values(s, event, site)
            for at in row(table, event, 3):
                put_off(s, then, s.turns, site * len(table) + at, s.assigned[at])


@on_demand
def fire_delayed_event(s: State) -> None:
    """The first that is pending."""
    tables, table, turn = s.tables, s.tables.assignments, s.pending[0, pending.TURN]
    condition = tables.assigners[int(s.pending[0, pending.PLACE]) % len(table)]
    event = condition - tables.first_event
    while s.pending_count and s.pending[0, pending.TURN] == turn:
        site = int(s.pending[0, pending.PLACE]) // len(table)
        for at in row(table, event, 3):
            s.assigned[at] = take_first(s)
        if not tables.conditions[condition, tb.EARLY]:
            compute_values(s, event, site)
        set_counts(s, event, site)
        s.truth[condition, site] |= PENDING
        mark_dirty(s, site)
    complete_event(s, condition)


@routine
def fire_event(s: State, condition: int) -> None:
    """In all its pending sites at once or, if it has a time, in all that it selects."""
    s.overall[condition] &= ~PENDING
    if s.tables.conditions[condition, tb.AT] != NONE:
        pass_first(s)
        mark_all_dirty(s)
        for site in range(s.tables.sites):
            s.truth[condition, site] |= PENDING if s.truth[condition, site] & SELECTED else 0
    if s.tables.conditions[condition, tb.DELAY] != NONE:
        delay_event(s, condition)
        return
    for index in range(s.dirty_count):
        if s.truth[condition, s.dirty[index]] & PENDING:
            compute_values(s, condition - s.tables.first_event, s.dirty[index])
            set_counts(s, condition - s.tables.first_event, s.dirty[index])
    complete_event(s, condition)


@inline
def _count_halt(s: State, event: int) -> None:
    """Fail if events and checks come ever faster with no firing. NONE stands for a check."""
    if s.halts_after != s.events or s.halts == HALTS:
        s.halts, s.halts_since, s.halts_after, s.last_event = 0, s.time, s.events, NONE
    s.halts, s.last_event = s.halts + 1, s.last_event if event == NONE else event
    gap = (s.time - s.halts_since) / (HALTS - 1)
    if s.halts == HALTS and gap * REPEATS < last_time(s):
        if s.last_event == NONE:
            fail(s, st.ENDLESS_SWITCH, s.last_switch, 0, gap)
        fail(s, st.ENDLESS_EVENT, s.last_event, 0, gap)


@on_demand
def resolve(s: State) -> int:
    """Do what `Process.settle` does, and find the next horizon. Returns whether anything fired."""
    tables, fired, gained, event, checked = s.tables, 0, 0, NONE, s.next_check <= s.time
    if s.pending_count:
        gained = deliver_gains(s)
    if checked:
        run_due_checks(s)
    while True:
        if s.path != NONE:
            add_step(s)
        if s.sums_changed and tables.has_mixed:
            _mark_near_dirty(s)
        due = s.event_queue[0] if first_event_time(s) <= s.time else NONE
        for index in range(len(tables.tested)):
            condition = tables.tested[index]
            if not is_finished(s, condition):
                test_condition(s, condition)
            if s.overall[condition] & PENDING and (due == NONE or condition < due):
                due = condition
        s.sums_changed = 0
        if s.ended != RUNNING or s.failure or (due == NONE and first_pending(s) > s.time):
            break
        if due == NONE:
            fire_delayed_event(s)
        elif fired > MAX_CASCADE + len(tables.conditions):
            fail(s, st.EVENT_LOOP, due - tables.first_event, 0, 0.0)
        else:
            fire_event(s, due)
            event = due - tables.first_event
        fired += 1
    if checked or event != NONE:
        _count_halt(s, event)
    if s.solved_until <= s.time and s.ended == RUNNING:
        s.tries += s.solved_from < s.time
        end_step(s)
        take_step(s)
        if len(s.checks):
            reset_checks(s)
            mark_all_dirty(s)
    if len(s.checks) and s.ended == RUNNING and not s.failure:
        renew_checks(s)
    for index in range(s.dirty_count):
        s.is_dirty[s.dirty[index]] = 0
    s.dirty_count = 0
    s.next_event = min(first_event_time(s), first_pending(s), s.next_check, s.solved_until)
    s.horizon = min(s.next_event, s.next_time)
    return fired > 0 or gained != 0
