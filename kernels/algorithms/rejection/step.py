"""The rejection SSA's outer loop. It does whatever a strategy's trials cannot."""

from thetasweep.kernels.algorithms.rejection import tuning
from thetasweep.kernels.algorithms.rejection.bounds import particles
from thetasweep.kernels.algorithms.rejection.bounds.lookahead import renew_lookahead
from thetasweep.kernels.algorithms.rejection.rebuilding import rebuild
from thetasweep.kernels.algorithms.rejection.state import BLOCK, FULL_RANGE, NO_INTERVALS, Rejection
from thetasweep.kernels.algorithms.rejection.strategies import dispatch, particle_list, trials
from thetasweep.kernels.algorithms.rejection.strategies.firing import (
    decide,
    follow_count,
    follow_if_out_of_range,
    try_listed_reaction,
)
from thetasweep.kernels.core import state as st
from thetasweep.kernels.core.helpers import check_clock
from thetasweep.kernels.core.tables import NONE
from thetasweep.kernels.lifecycle import after_change, arrive
from thetasweep.kernels.native.jit import inline, on_demand, routine

_MANY_EXITS = 24  # in a block
_TRIALS = 32  # for each event, above which the active tree is in time given up


@on_demand
def take_in_edits(s: Rejection) -> None:
    """Follow the counts that events have set."""
    for index in range(s.edit_count):
        if particles.is_listed(s, s.edits[index, 0]):
            particles.relist(s, s.edits[index, 0], s.edits[index, 1])
    for index in range(s.edit_count):
        follow_count(s, s.edits[index, 0])
    s.edit_count = 0


@routine
def reach_horizon(s: Rejection) -> None:
    """Where the bounds change, the unused wait is dropped and the clock restarts from there."""
    if s.lookahead_end < s.horizon:
        s.time = s.lookahead_end
        s.block.cursor += 1
        renew_lookahead(s, 2.0)
    else:
        s.block.cursor += arrive(s)


@routine
def next_block(s: Rejection) -> None:
    trials.draw_block(s)
    check_clock(s, s.block.number * BLOCK)
    moves_often = s.tuning.exits > _MANY_EXITS
    s.plan.one_by_one = moves_often and s.tables.sites > 1  # a network's hubs reject many trials
    if moves_often:  # another plan might spare most of that work
        s.plan.next_review -= s.tuning.exits >> (3 + s.plan.repeats)
    if s.tuning.due_count and not (s.stale or s.edit_count):
        tuning.move_due(s)
    s.tuning.exits = 0
    if s.plan.mode == FULL_RANGE:
        tuning.is_wasteful(s, BLOCK)
    if s.plan.mode == NO_INTERVALS:
        excess = BLOCK - _TRIALS * (s.events - s.tuning.last_events)
        s.tuning.waste = max(s.tuning.waste + excess, 0)
        s.tuning.last_events = s.events
        s.active_tree.is_wasteful = s.tuning.waste > 8 * len(s.tree.weights)
        s.stale |= s.active_tree.is_wasteful
    if s.block.number >= s.plan.next_review:
        s.stale = 1


@on_demand
def try_last_hop(s: Rejection) -> int:
    direction = s.list.found[particle_list.DIRECTION, s.block.cursor - 1]
    return particles.try_general_hop(s, s.trial.entry, s.trial.source, s.trial.target, direction)


@inline
def _answer(s: Rejection, reason: int) -> None:
    """Do what the strategy's last trial asked for."""
    if reason == trials.GENERAL_HOP:
        if try_last_hop(s):
            s.events, reason = s.events + 1, trials.OUT_OF_RANGE
        s.trial.entry = NONE
    if reason == trials.OUT_OF_RANGE:
        follow_if_out_of_range(s, s.trial.source)
        follow_if_out_of_range(s, s.trial.target)
        if s.paired and not s.list.rate:
            follow_if_out_of_range(s, s.trial.third)
    elif reason == trials.UNDECIDED:
        decide(s)
    elif reason == trials.LISTED_REACTION:
        try_listed_reaction(s)
    elif reason == trials.HORIZON:
        reach_horizon(s)
    if s.tuning.countdown <= 0:
        tuning.tune_after_rejection(s)


@routine
def step(s: Rejection) -> int:
    """Advance a realisation by up to a block of trials."""
    if s.fresh:
        s.fresh = s.block.number = 0
    if s.block.number and s.block.cursor == BLOCK:
        next_block(s)
    while s.ended == st.RUNNING and not s.failure and s.batch.effort < s.batch.budget:
        if s.stale:
            rebuild(s)
        elif s.retimed:
            s.retimed = 0
            if s.tables.timed_channels:
                renew_lookahead(s, 1.0)
        elif s.edit_count:
            take_in_edits(s)
        elif s.block.cursor == BLOCK:
            break
        else:
            _answer(s, dispatch.run_trials(s))
            after_change(s)
    return 0
