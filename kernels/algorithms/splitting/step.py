"""Operator splitting, after Strang: half a step of reactions, a step of hops, and the other half.

Each part is sampled exactly, so the error comes from taking them in turn, and is of second order
in the step. Where nothing looks at the state between two steps, their halves are fired as one.
"""

from thetasweep.kernels.algorithms.rejection import step as rejection
from thetasweep.kernels.algorithms.splitting import pace
from thetasweep.kernels.algorithms.splitting import state as sp
from thetasweep.kernels.algorithms.splitting.bulk import prepare, to_bulk, to_pools
from thetasweep.kernels.algorithms.splitting.hops import EVERYONE, check_overflow, take_round, walk
from thetasweep.kernels.algorithms.splitting.links import walk_links
from thetasweep.kernels.algorithms.splitting.margins import is_near_level
from thetasweep.kernels.algorithms.splitting.state import Splitting
from thetasweep.kernels.algorithms.splitting.tracking import can_track, return_tracked, walk_tracked
from thetasweep.kernels.algorithms.stepping import credit_halves, is_in_fallback, start_fallback
from thetasweep.kernels.core import state as st
from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.core.tables import NONE
from thetasweep.kernels.lifecycle import after_change, arrive, take_runs
from thetasweep.kernels.native.jit import call_address, inline, routine
from thetasweep.kernels.native.vectors import ceil
from thetasweep.kernels.process.watch import notice, outside_watch_range

MOST_STEPS = 256  # between reviews
FIRST_STEPS = 4  # these are shorter, so that a count that shoots up is seen before it matters
# A species that reactions hardly feel within a step may take a fixed number of hops, with the true
# mean. True steps come in between, and before anything is recorded, to mend the finest detail.
HARDLY, TRUE_EVERY, TRUE_LAST = 0.02, 63, 12


@inline
def _diffuse_species(s: Splitting, species: int, unseen: bool) -> None:
    tables, axes = s.tables, s.tables.directions >> 1
    tries, first = 2.0 * s.walks[species, sp.FASTEST] * s.lapse, tables.hops[tables.hops[species]]
    if abs(tries * 64.0 - round(tries * 64.0)) < 1e-12 * tries:
        tries = round(tries * 64.0) / 64.0  # as was meant, and it takes fewer coins
    felt = s.walks[species, sp.SENSITIVITY] * s.lapse > HARDLY * pace.coarseness(s)
    if unseen and not felt and s.steps % TRUE_EVERY:
        if tries > 1.0 and round(tries) % 2 == 0:  # or odd and even sites would not mix
            tries += 1.0 if s.steps & 1 else -1.0
        for axis in range(axes):
            for taken in range(int(ceil(tries))):
                take_round(s, first + 2 * axis, min(tries - taken, 1.0), EVERYONE)
    elif s.commutes[species]:
        for axis in range(axes):
            walk(s, first + 2 * axis, 1, tries)
    else:
        walk(s, first, axes, axes * tries)
    if s.overflowing:
        check_overflow(s, species)
    s.batch.effort += axes * (8 + tables.sites)


@routine
def diffuse(s: Splitting) -> None:
    unseen = not pace.is_watched(s) and s.horizon - s.time > TRUE_LAST * s.length
    if s.is_tracking:
        walk_tracked(s)
    for species in range(s.tables.species):
        if s.tables.species_table[species, tb.ARCS] != NONE:
            walk_links(s, species)
        elif s.walks[species, sp.FASTEST]:
            _diffuse_species(s, species, unseen)
    if s.is_tracking:
        return_tracked(s)


@inline
def _start_reactions(s: Splitting, phase: int, start: float, length: float) -> None:
    s.phase, s.reacting_at, s.reacting_for = phase, start + 0.5 * length, length
    s.queued, s.live, s.firings = NONE, 0, 0


@inline
def _find_lapse(s: Splitting) -> bool:
    """Returns whether a step may be taken."""
    tables, lapse = s.tables, s.length / (1 << max(s.first_step + FIRST_STEPS - s.steps, 0))
    if tables.timed_channels:
        is_due = s.steady_until - s.time < min(lapse, 0.5 * s.steady_length)
        if is_due and not pace.find_steady_length(s):
            return False
        lapse = min(lapse, s.steady_until - s.time)
    s.lapse = lapse if s.horizon - s.time > lapse * (1.0 + 1e-6) else s.horizon - s.time
    s.is_tracking = len(tables.levels) and can_track(s)
    return not ((len(tables.tested) or len(tables.levels)) and is_near_level(s))


@inline
def _leave_bulk(s: Splitting) -> None:
    """Once `pools` has the counts."""
    s.in_bulk, s.stale = 0, 1
    start_fallback(s)


@routine
def start_step(s: Splitting) -> None:
    if _find_lapse(s):
        _start_reactions(s, sp.BEFORE_HOPS, s.time - s.owed, s.owed + 0.5 * s.lapse)
    else:  # no reactions are owed where there are laws in time, or levels
        to_pools(s)
        _leave_bulk(s)


@routine
def take_hops(s: Splitting) -> None:
    """The middle of a step. If its end must be seen, the second half of its reactions starts."""
    diffuse(s)
    s.time = s.horizon if s.lapse == s.horizon - s.time else s.time + s.lapse
    s.steps, s.owed, s.phase = s.steps + 1, 0.5 * s.lapse, sp.STARTING
    taken = s.steps - s.first_step
    if (s.steps >= s.review_at or pace.has_risen(s)) and not s.failure:
        to_pools(s)
        s.in_bulk = pace.review(s)
        s.review_at = s.steps + min(max(taken, FIRST_STEPS), MOST_STEPS)
        s.steady_until = s.time
    if taken > 2 * FIRST_STEPS:
        s.refusals = 0
    s.in_bulk &= _has_room(s)
    if not s.in_bulk or s.time >= s.horizon or pace.is_watched(s) or s.tables.timed_channels:
        _start_reactions(s, sp.AFTER_HOPS, s.time - s.owed, s.owed)
        s.owed = 0.0


@inline
def _has_room(s: Splitting) -> bool:
    """The last events before `max_events` are single, so that it is met exactly."""
    return s.tables.max_events - s.events > 4.0 * (s.step_events + s.firings) + 64.0


@routine
def end_step(s: Splitting) -> None:
    s.phase = sp.STARTING
    if not s.in_bulk or s.time >= s.horizon or pace.is_watched(s):
        to_pools(s)
        if len(s.tables.dwellers):
            credit_halves(s, s.lapse)
        for pool in range(len(s.pools) if pace.is_watched(s) else 0):
            if outside_watch_range(s, pool):
                notice(s, pool)
        after_change(s)
    if not s.in_bulk:
        _leave_bulk(s)


@routine
def open_run(s: Splitting) -> None:
    s.fresh = s.block.number = s.fallback_end = s.refusals = s.in_bulk = s.steps = s.firings = 0
    s.phase, s.owed, s.steady_until, s.reviewed_steps = sp.STARTING, 0.0, 0.0, 0
    for species in range(s.tables.species):
        s.walks[species, sp.LOSS] = 0.0


@routine
def try_bulk(s: Splitting) -> None:
    """From `pools`: at the start, after single events, or after an event has changed the state."""
    s.in_bulk, s.first_step, s.disturbed_at = 0, s.steps, s.time
    if pace.review(s) and _has_room(s):
        if not s.steps:
            prepare(s)
        to_bulk(s)
        s.fallback_end, s.review_at = 0, s.steps + FIRST_STEPS
        s.steady_until, s.steady_length = s.time, s.length
    else:
        s.stale |= not s.fallback_end
        start_fallback(s)


@routine
def step(react: int, s: Splitting) -> None:
    """Take steps until the run needs attention. `react` is the address of the model's reactions."""
    if s.fresh:
        open_run(s)
    while s.ended == st.RUNNING and not s.failure and s.batch.effort < s.batch.budget:
        if s.phase != sp.STARTING:
            if call_address(react, s) and not s.failure:
                s.events += s.firings
                if s.phase == sp.BEFORE_HOPS:
                    take_hops(s)
                else:
                    end_step(s)
        elif is_in_fallback(s):
            rejection.step(s)
        elif not s.in_bulk or s.stale or s.edit_count:
            try_bulk(s)
        elif s.time >= s.horizon:
            arrive(s)
        else:
            start_step(s)


@routine
def run_splitting(s: Splitting, react: int) -> int:
    return take_runs(s, step, react)
