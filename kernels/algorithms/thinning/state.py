"""What thinning adds to the state of a run."""

from typing import Annotated

import numpy as np

from thetasweep.kernels.core.state import State
from thetasweep.kernels.native.structs import (
    ANY,
    Bytes,
    Floats,
    FloatTable,
    Ints,
    IntTable,
    Layout,
    Words,
)

BLOCK = 128  # trials whose random numbers are drawn together

# Its columns of `State.cells`.
QUIET_LOW, QUIET_HIGH = 1, 2  # within these, a change needs nothing but the count updated
GHOSTS = 4  # particles that are gone, but still in the particle list
BASE = 6  # particles that the list leaves out
EXACT_UP_TO = 7  # a copy of its species' `exact_up_to`

IN_LIST, IN_THINNED, HELD_EXTRA, BESIDE_LIST, IN_PAIRS, WHEN_AJAR, IN_DECK = range(
    7
)  # `plan.COSTS`
CLOSED, AJAR, WIDE_OPEN = range(3)  # see `Thinning.openness`
VARIED = 2  # see `Thinning.thinned`

# The columns of `Thinning.pairs`, by channel. A netted pair has one entry, which is its leader's.
ROLE, PARTNER, CHANGE_3, DELTA_3 = range(4)
SINGLE, LEADER, CARRIED = range(3)
RIDER = 3  # a reaction that is drawn from the particle list


class Thinning(State):
    nodes: Annotated[np.ndarray, Layout("int32", (ANY, 16))]
    first_entry: int
    weights: Ints
    total: int
    scale: float  # units of weight in a rate of 1
    slack: Annotated[np.ndarray, Layout("float32", (ANY, 2))]
    span: float  # bounds hold for the times up to span_end, at most this far ahead
    span_waste: int
    block_stream: Words
    waits: Floats
    picks: Floats
    turnings: Floats  # by trial, if any edge is listed: which link a hop takes
    found: Annotated[np.ndarray, Layout("int32", (3, BLOCK))]  # what each trial has picked
    cards: Annotated[np.ndarray, Layout("int32", (ANY, 16))]
    keeps_cards: int  # whether there is one for each entry, and not for each trial
    guesses: IntTable  # nodes and positions, for fetching ahead
    card_rates: Floats
    searched: int  # the trials before this one have been found; NONE if a weight has changed
    group: int
    cursor: int
    draws: int  # blocks of trials that this run has drawn
    next_review: int
    plan: int  # what the last review chose,
    repeats: int  # and how many before it in a row chose the same
    patience: int  # rejections until one is blamed
    period: int  # what that last began at, and the events by then
    blamed_at: int
    exits: int  # windows that have moved in this block
    singly: int  # whether they move too often for trials to be prepared together
    # The windows of low counts have no width, or hold 0 and 1; or all reach from 0 to a ceiling.
    openness: int
    open_waste: int  # rejections beyond those that were expected of that
    distrust: float  # a factor on the cost of open windows, which grows each time that they fail
    least_yield: float  # events for each rejection, below which windows are tightened in haste
    waste: int
    entry: int  # what the last trial drew, and the two cells that it changed or would change
    leftover: float
    source: int
    target: int

    # Netted pairs.
    paired: int  # whether there are any just now
    inverse_theta: float
    ceilings: Ints  # by species: the most that a window may hold, which is below Θ until it nets
    pairs: Annotated[np.ndarray, Layout("int32", (ANY, 4))]
    # By channel: the factors of its three counts in the rule's n, and that of its partner's rate.
    pair_factors: Annotated[np.ndarray, Layout("float64", (ANY, 4))]
    careful: Bytes  # by entry, if there are levels or guards: whether one may shorten its strides
    third: int  # a cell that the last trial changed, beside `source` and `target`

    # The deck, which is in use while the windows are wide open.
    deck: Annotated[np.ndarray, Layout("uint64", (ANY, 2))]
    slot_count: int
    unit: float  # the rate of each
    suits: Annotated[np.ndarray, Layout("int32", (ANY, 16))]
    memo: FloatTable  # by hop: values of its law, or -1
    pieces: int  # while it is being cut
    piece_bounds: Floats
    greatest: Floats  # by channel
    deck_cost: float

    # The particle list.
    particles: Ints
    particle_count: int
    particle_rate: float  # 0 while there is no list
    aimed: int
    list_room: int
    tree_room: int
    room: float  # both, counted in items
    riding: float  # the rate at which an item proposes reactions, over `particle_rate`
    bound_sums: Floats  # by channel
    closed_shares: Floats  # by species: of its particles, those in windows of no width
    exit_cost: float  # what moving those windows adds to the cost of the plan
    costs: Floats  # `plan.COSTS`
    fastest: Floats  # by species: a particle's rate, if all its edges were as fast as the fastest
    listed: Bytes  # by species
    slowness: Floats  # by species: `particle_rate` over that
    thinned: int  # whether any listed hop may be refused: 0, 1, or VARIED if by its edge's rate
    fractions: Floats  # by trial: what is left of its pick, to decide that
