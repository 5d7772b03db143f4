"""What the strategies share: their random numbers, and their reasons to return to `step`."""

import numpy as np

from thetasweep.kernels.algorithms.rejection.state import BLOCK, FAST_HIGH, FAST_LOW, Rejection
from thetasweep.kernels.core.space import ends_of
from thetasweep.kernels.core.streams import advance, load_state, minus_log, store_state, to_uniform
from thetasweep.kernels.core.tables import ALONG, DIRECTION, READ_1
from thetasweep.kernels.native.jit import inline, routine
from thetasweep.kernels.native.vectors import WIDTH, store
from thetasweep.kernels.process.constants import pick_link

(
    USED,  # nothing is asked
    HORIZON,  # the next trial comes after it, and has not been used
    OUT_OF_RANGE,  # `source` or `target` has left its fast range
    TUNE,  # the countdown ended at a rejection of `entry` or, if that is NONE, of a hop of `source`
    UNDECIDED,  # `entry` fires if its weighted rate exceeds `leftover`
    GENERAL_HOP,  # item `entry` of the particle list might hop from `source` to `target`
    LISTED_REACTION,  # `leftover` is an item of the list, plus a fraction that picks its reaction
) = range(7)


@routine
def draw_block(s: Rejection) -> None:
    """Draw each trial's exponential wait and uniform pick."""
    a, b, c, d = load_state(s.block.stream)
    for at in range(0, BLOCK, WIDTH):
        word, a, b, c, d = advance(a, b, c, d)
        store(s.block.waits, at, minus_log(to_uniform(word)))
        word, a, b, c, d = advance(a, b, c, d)
        store(s.block.picks, at, to_uniform(word))
    for at in range(0, BLOCK if s.tables.places > s.tables.sites else 0, WIDTH):
        word, a, b, c, d = advance(a, b, c, d)
        store(s.block.link_picks, at, to_uniform(word))
    store_state(s.block.stream, (a, b, c, d))
    s.block.cursor = s.tree.searched = s.list.is_ready = s.lookup.is_ready = 0
    s.block.number += 1
    s.batch.effort += BLOCK


@inline
def is_out_of_range(pools: np.ndarray, pool: int, count: int) -> bool:
    return count < pools[pool, FAST_LOW] or count > pools[pool, FAST_HIGH]


@inline
def ends_of_trial(s: Rejection, trial: int, place: int, channel: int) -> tuple[int, int]:
    """As `ends_of`, but a hop that stands for all of a site's links takes one of them."""
    if s.channels[channel, DIRECTION] == ALONG and place < s.tables.sites:
        return place, pick_link(s, s.channels[channel, READ_1], place, s.block.link_picks[trial])
    return ends_of(s, place, channel)


@inline
def last_trial(s: Rejection, end: int) -> int:
    """The end of a run of trials, brought forward so that it cannot pass `max_events`."""
    return min(end, s.block.cursor + (s.tables.max_events - s.events))
