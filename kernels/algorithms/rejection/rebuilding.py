"""Start afresh from the counts: choose a strategy and a mode, and build what trials come from."""

from thetasweep.kernels.algorithms.rejection.bounds.coupled_laws import bound_all_laws
from thetasweep.kernels.algorithms.rejection.bounds.fluctuation import set_interval
from thetasweep.kernels.algorithms.rejection.bounds.lookahead import start_lookahead
from thetasweep.kernels.algorithms.rejection.bounds.lookup_rows import cut_bounds, lower_ceilings
from thetasweep.kernels.algorithms.rejection.bounds.pairs import pair_up
from thetasweep.kernels.algorithms.rejection.bounds.particles import is_listed_hop
from thetasweep.kernels.algorithms.rejection.bounds.sum_tree import TARGET_TOTAL
from thetasweep.kernels.algorithms.rejection.bounds.weights import set_weights
from thetasweep.kernels.algorithms.rejection.plan import choose_listed, lookup_cost, unlist
from thetasweep.kernels.algorithms.rejection.state import (
    BLOCK,
    EXACT_UP_TO,
    FULL_RANGE,
    IN_LOOKUP,
    NO_INTERVALS,
    NO_WIDTH,
    OUT_OF_SCALE,
    WHEN_ZERO_ONE,
    ZERO_ONE,
    Rejection,
)
from thetasweep.kernels.algorithms.rejection.strategies import active_tree, dispatch, trials
from thetasweep.kernels.algorithms.rejection.tuning import TUNING_PERIOD, guess_widths, widen_listed
from thetasweep.kernels.core import state as st
from thetasweep.kernels.core.helpers import INF, fail, species_of
from thetasweep.kernels.core.state import COUNT
from thetasweep.kernels.core.streams import seed_word
from thetasweep.kernels.core.tables import NONE
from thetasweep.kernels.expressions.intervals import HIGH
from thetasweep.kernels.native.jit import inline, on_demand, routine
from thetasweep.kernels.process.netting import takes_strides

_WORTH_TRYING = 0.3  # other modes are tried if moving closed intervals is this share of the cost
_MANY_POOLS = 500  # so that few of them change twice in a block of trials


@routine
def open_realisation(s: Rejection) -> None:
    for word in range(4 * 16):
        s.block.stream[word >> 4, word & 15] = seed_word(s.key, 4 + word)
    s.plan.penalty, s.active_tree.is_wasteful = 1.0, 0
    s.lookahead, s.tuning.countdown, s.tuning.period = 1.0, TUNING_PERIOD, TUNING_PERIOD
    s.tuning.last_events, s.tuning.exits, s.plan.one_by_one = s.events, 0, 0
    trials.draw_block(s)


@routine
def try_mode(s: Rejection, mode: int) -> float:
    """Set every interval, add up the bounds, and choose what to list. Returns what that costs."""
    s.plan.mode, s.tuning.moves_early = mode, mode != FULL_RANGE and len(s.pools) >= _MANY_POOLS
    unlist(s)
    for pool in range(len(s.pools)):
        set_interval(s, pool, mode != NO_WIDTH or s.pools[pool, COUNT] > 0)
        s.pools[pool, EXACT_UP_TO] = s.exact_up_to[species_of(s.pools[pool, st.KIND])]
    start_lookahead(s, 1.0)
    if s.tables.couplings:
        bound_all_laws(s)
    set_weights(s, 0.0)
    return INF if mode == FULL_RANGE else choose_listed(s)


@inline
def _bound_total(s: Rejection) -> float:
    total = 0.0
    for channel in range(len(s.channels)):
        total += s.plan.bound_sums[channel] / (64 if is_listed_hop(s, channel) else 1)
    return total


@inline
def _make_plan(s: Rejection, anew: int) -> None:
    """Choose the cheapest mode. Wider intervals move less often, and reject more trials."""
    best, cost = NO_WIDTH, try_mode(s, NO_WIDTH)
    if anew and s.list.rate and widen_listed(s):
        cost = try_mode(s, NO_WIDTH)
    closed = _bound_total(s)
    if s.plan.exit_cost > _WORTH_TRYING * cost:
        other = (try_mode(s, ZERO_ONE) + 1e-300) * s.plan.costs[WHEN_ZERO_ONE] * s.plan.penalty
        best, cost = (ZERO_ONE, other) if other < cost else (best, cost)
    if len(s.lookup.rows) and not s.nets and s.plan.costs[IN_LOOKUP] < INF:
        lower_ceilings(s)
        try_mode(s, FULL_RANGE)
        if lookup_cost(s, cut_bounds(s)) * s.plan.penalty < cost:
            best = FULL_RANGE
        else:
            pair_up(s)  # which restores the ceilings
            _forget_law_intervals(s)
    if best != s.plan.mode:
        try_mode(s, best)
    # Netting leaves low rates, and many rejections are then the lesser cost.
    s.tuning.least_yield = 0.125 if s.paired else 0.5
    if best != NO_WIDTH:
        s.tuning.least_yield *= 0.5 * min(closed / _bound_total(s), 1.0)


@inline
def _forget_law_intervals(s: Rejection) -> None:
    for pool in range(len(s.law_intervals)):
        s.law_intervals[pool, HIGH] = NONE


@on_demand
def use_intervals(s: Rejection, fresh: int, was_paired: int) -> None:
    """Recompute the intervals, the bounds and the scale, and prepare the cheapest strategy."""
    anew, s.undo_point = fresh or (s.tables.strides != 0 and s.paired != was_paired), 0
    if anew:
        guess_widths(s)
    if fresh or s.plan.mode == FULL_RANGE:
        _forget_law_intervals(s)
    _make_plan(s, anew)
    plan = 4 * s.plan.mode + 2 * (s.list.rate > 0) + (s.list.reaction_share > 0)
    s.plan.repeats = min(s.plan.repeats + 1, 8) if plan == s.plan.choice and not fresh else 0
    s.plan.choice = plan
    s.tuning.moves_early &= not s.list.rate
    set_scale(s)


@routine
def set_scale(s: Rejection) -> None:
    rate = _bound_total(s)
    if not rate < INF:
        fail(s, st.STALLED, 0, 0, rate)
        return
    s.scale = TARGET_TOTAL / max(rate, 1e-250) if rate > 0 else 1.0
    dispatch.prepare(s)
    s.batch.effort += 4 * len(s.tree.weights) + s.list.size


@routine
def rebuild(s: Rejection) -> None:
    # Rates that have grown may have made strides pay.
    needs_plan = s.edit_count or s.retimed or s.plan.mode == FULL_RANGE or takes_strides(s)
    if s.stale == OUT_OF_SCALE and not needs_plan:
        s.stale = 0
        set_weights(s, 0.0)
        set_scale(s)
        return
    fresh, was_paired, was_active = not s.block.number, s.paired, s.plan.mode == NO_INTERVALS
    if was_active:
        active_tree.clear(s)
    pair_up(s)
    if fresh:
        open_realisation(s)
    may_be_active = len(s.active_tree.slots) and not (s.nets or s.active_tree.is_wasteful)
    if may_be_active and (fresh or not s.list.rate) and active_tree.prepare(s, fresh):
        unlist(s)
        s.plan.mode, s.lookahead_end, s.list.size = NO_INTERVALS, INF, 0
    else:
        use_intervals(s, fresh or was_active, was_paired)
    s.stale = s.edit_count = s.tuning.due_count = s.tuning.waste = s.tuning.open_waste = 0
    cost = 32 + (4 * len(s.tree.weights) + s.list.size) // BLOCK
    wait = min(max(s.block.number, 8 * cost), 128 * cost)
    s.plan.next_review = s.block.number + wait * (3 if s.plan.repeats and not s.nets else 1)
    s.batch.effort += 4 * BLOCK
