"""What the rejection SSA adds to the state of a run. Each strategy has a part of its own."""

from typing import Annotated

import numpy as np

from thetasweep.kernels.core.state import State
from thetasweep.kernels.native.structs import ANY, Bytes, Floats, Ints, Layout, Part

BLOCK = 128  # trials whose random numbers are drawn together
ChannelRows = Annotated[np.ndarray, Layout("int32", (ANY, 16))]  # laid out as `State.channels` is

# The columns of `State.pools` that this algorithm uses.
FAST_LOW, FAST_HIGH = 1, 2  # the fast range: a change within it needs only the count updated
TOMBSTONES = 4  # particles that are gone, but still in the particle list
BASE = 6  # particles that the list leaves out
EXACT_UP_TO = 7  # a copy of its species' `exact_up_to`
SLOT = 4  # in the active tree, which needs no tombstones

# `Plan.mode`. A low count's interval has NO_WIDTH, or holds both ZERO and ONE. Or every interval
# has the FULL_RANGE from 0 to its species' ceiling, which selects the lookup table. NO_INTERVALS
# selects the active tree.
NO_WIDTH, ZERO_ONE, FULL_RANGE, NO_INTERVALS = range(4)
# The indices of `Plan.costs`.
IN_LIST, IN_THINNED, HELD_EXTRA, BESIDE_LIST, IN_PAIRS, WHEN_ZERO_ONE, IN_LOOKUP = range(7)
ACTIVE_COPIES = 7
OUT_OF_SCALE = 2  # in `State.stale`: the weights have overflowed, and nothing else is amiss
VARIED = 2  # see `ParticleList.thinned`

# The columns of `Rejection.pairs`, and the roles. A netted pair has one entry in the tree: the
# leader's, which carries its partner. A reaction in the list has none.
ROLE, PARTNER, CHANGE_3, DELTA_3 = range(4)
SINGLE, LEADER, CARRIED, IN_THE_LIST = range(4)


class Block(Part):
    """The random numbers of the next trials, by trial."""

    stream: Annotated[np.ndarray, Layout("uint64", (4, 16))]
    number: int  # how many blocks this run has drawn
    cursor: int  # the next trial
    waits: Floats  # exponential, with mean 1
    picks: Floats  # uniform: which entry is tried
    link_picks: Floats  # uniform, if any edge is explicit: which link a hop takes


class Trial(Part):
    """The last trial, as a strategy leaves it for `step`."""

    entry: int  # of the tree, or an item of the list
    leftover: float  # where it fell within the entry's weight
    source: int  # the pools that it changed, or would change
    target: int
    third: int


class Tree(Part):
    """The strategy that searches a sum tree of the bounds."""

    nodes: Annotated[np.ndarray, Layout("int32", (ANY, 16))]
    first_entry: int
    weights: Ints  # by entry: its bound times `Rejection.scale`, rounded up
    total: int
    searched: int  # the trials before this one have been found; NONE if a weight has changed
    group: int  # how many are searched together
    found: Annotated[np.ndarray, Layout("int32", (3, BLOCK))]
    rows: ChannelRows  # an entry's channel, with pools in place of species
    rates: Floats  # by row: its rate constant times the scale
    keeps_rows: int  # whether there is a row for each entry, and not for each trial


class ParticleList(Part):
    """The strategy that draws a hop from a list of the particles."""

    rate: float  # of the trials of one item; 0 while the list is not in use
    items: Ints  # the pool of each particle
    size: int
    has: Bytes  # by species: whether it is listed
    thinned: int  # whether a drawn hop may be rejected: 0, 1, or VARIED if by its edge's rate
    reaction_share: float  # the rate at which an item proposes reactions, over `rate`
    fastest: Floats  # by species: a particle's rate, if all its edges were as fast as the fastest
    slowness: Floats  # by species: `rate` over that
    is_ready: int  # whether the block's picks have been split, for the sizes below
    item_room: int
    tree_room: int
    room: float  # both, counted in items
    found: Annotated[np.ndarray, Layout("int32", (2, BLOCK))]
    fractions: Floats  # by trial: what is left of its pick
    guesses: Annotated[np.ndarray, Layout("int32", (BLOCK, 2))]  # nodes and positions, to prefetch


class LookupTable(Part):
    """The strategy that draws a trial from a table of equally likely rows."""

    rows: Annotated[np.ndarray, Layout("uint64", (ANY, 2))]
    gates: Ints  # by row
    gated_ends: Bytes  # by channel: whether its gates are at its second pool
    shut_share: float  # of the trials, when it was built; 0 if it has no gates
    size: int
    unit: float  # the rate of one row's trials
    channels: ChannelRows
    memo: Annotated[np.ndarray, Layout("float64", (ANY, ANY))]  # by hop: values of its law, or -1
    is_ready: int  # whether the block's rows have been drawn
    found: Ints  # by trial: its row
    drawn_gates: Ints
    fractions: Floats  # by trial: what is left of its pick
    # While it is being built.
    pieces: int
    piece_bounds: Floats
    greatest: Floats  # by channel: its largest piece
    cost: float


class ActiveTree(Part):
    """The strategy that searches a sum tree of only the units that can fire."""

    kinds: Bytes  # by channel
    owned: Ints  # ragged, by species: the channels in its pools' units
    readers: Ints  # ragged, by species: those that have a unit in each site
    apart: Ints  # the channels that are in no pool's unit
    greatest: Floats  # by channel: see `find_greatest`
    caps: Ints  # by species: the count for which those hold
    nodes: Annotated[np.ndarray, Layout("int32", (ANY, 16))]
    first_entry: int
    total: int
    slots: Annotated[np.ndarray, Layout("int32", (ANY, 4))]  # see `active_units`
    rates: Floats  # by slot
    recent: Annotated[np.ndarray, Layout("int32", (BLOCK, 3))]  # a slot, its old bound and its new
    recent_count: int
    risen: int  # the sum of those rises
    shares: Floats  # by trial: a uniform number, which picks an edge or a site
    size: int  # the slots that have been used,
    free: Ints  # those of them that are vacant again,
    vacant: int  # and how many those are
    first_units: Ints  # those that were active when it was prepared
    first_count: int
    is_wasteful: int  # whether this run has given it up


class Plan(Part):
    """How the strategy and the mode of the intervals are chosen."""

    mode: int
    one_by_one: int  # whether intervals move too often for trials to be prepared together
    next_review: int  # a block's number
    choice: int  # what the last review chose,
    repeats: int  # and how many before it in a row chose the same
    costs: Floats  # `plan.COSTS`
    penalty: float  # on the cost of any mode but NO_WIDTH; it doubles each time that one fails
    bound_sums: Floats  # by channel
    closed_shares: Floats  # by species: of its particles, those in intervals of no width
    exit_cost: float  # what moving those intervals adds to the cost


class Tuning(Part):
    """How the widths of the intervals are adjusted."""

    widths: Annotated[np.ndarray, Layout("float32", (ANY, 2))]  # by pool: below and above
    countdown: int  # rejections until an interval is next tightened
    period: int  # what the countdown began at,
    last_events: int  # and the number of events then
    least_yield: float  # events for each rejection, below which the period is short
    moves_early: int  # this and the next two: see `move_due`
    due: Ints
    due_count: int
    exits: int  # intervals that have moved in this block
    # Rejections that are put down to the scale, to the lookahead, and to the mode.
    waste: int
    time_waste: int
    open_waste: int


class Rejection(State):
    block: Block
    trial: Trial
    tree: Tree
    list: ParticleList
    lookup: LookupTable
    active_tree: ActiveTree
    plan: Plan
    tuning: Tuning
    scale: float  # units of weight in a rate of 1
    lookahead: float  # the length of time for which bounds are computed
    ceilings: Ints  # by species: the most that an interval may hold, which is below Θ until it nets

    paired: int  # whether any pair is netted just now
    inverse_theta: float
    pairs: Annotated[np.ndarray, Layout("int32", (ANY, 4))]  # by channel
    # By channel: the factors of its three counts in the rule's n, and that of its partner's rate.
    pair_factors: Annotated[np.ndarray, Layout("float64", (ANY, 4))]
    may_shorten: Bytes  # by entry, if there are levels or guards: whether one may shorten a stride
