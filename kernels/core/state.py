"""The memory that kernels work on: a model's tables, a batch's outputs, a realisation's state.

A cell is one species in one site, numbered site * species + species' index. A channel is one way
for a site to change: a hop in one direction, or a reaction. An entry is one channel in one site,
numbered site * channels + channel.

A ragged table is one array: its row i is the items from `table[i]` up to `table[i + 1]`.
"""

from typing import Annotated

import numpy as np

from thetasweep.kernels.native.structs import (
    ANY,
    Bytes,
    Floats,
    FloatTable,
    Ints,
    IntTable,
    Layout,
    Longs,
    Struct,
    Words,
)

BLOCK = 128  # trials whose random numbers are drawn together
MAX_COUNT = 2**31 - 1
NONE = -1  # no such program, channel or species
FOLLOWER = -2  # while Θ is finite, the first channel of its side of a pair fires in its place

# The columns of `State.cells`, which fill half a cache line.
COUNT = 0
QUIET_LOW, QUIET_HIGH = 1, 2  # within these, a change needs nothing but the count updated
KIND = 3  # the site's row of `Tables.offsets`, plus the species' index << 16
GHOSTS = 4  # particles that are gone, but still in the particle list
HELD = 5  # -1 (every bit set) in a held cell or a wall, else 0
BASE = 6  # particles that the list leaves out
EXACT_COUNTS = 7  # a hop is netted if both its counts are above this
# The columns of `State.windows`, the counts for which the bounds hold, and of `State.slack`.
LOW, HIGH = 0, 1

# The columns of `State.channels`. A plain channel reads two cells, of which the second may be in
# a neighbour, and fires at rate * ((first & MASK_1) + ADD_1) * ((second & MASK_2) + ADD_2). That
# is every hop, and mass action up to order 2, in one formula without a branch.
READ_1, MASK_1, ADD_1, READ_2, MASK_2, ADD_2, DIRECTION = range(7)
RATE_AT, RATE_STEP = 7, 8  # its rate constant is values[RATE_AT + site * RATE_STEP]
EXACT_UP_TO = 9  # a hop is netted if both its counts are above this
CHANGE_1, DELTA_1, CHANGE_2, DELTA_2 = range(10, 14)
GENERAL = 14  # its rate needs more than the plain formula
INVOLVED = 15  # it has more than two changes
STAY = 7  # the direction of a reaction; those of hops are 2 * axis, + 1 if upwards

# The columns of `Tables.reactions`.
LAW, LAW_AT, LAW_STEP, MASS_ACTION = range(4)
# The columns of `Tables.species_table`. All but the last two are programs.
INITIAL, TOTAL, TOTAL_WHERE, DIFFUSION, HOP_AT, NETS = range(6)
# The columns of `Tables.programs`.
BEGIN, END, RESULT, BY_SITE = range(4)
# The columns of `Tables.parameters`.
SLOT, DEFINITION, INPUT, VARY = range(4)
# The columns of `Tables.conditions`, whose rows are first times, then stops, then events.
WHEN, WHERE, AT, AT_START, SCOPE = range(5)
LOCAL, WIDE, MIXED = range(3)  # a condition reads its site, sums over the lattice, or both

# What ended a realisation. Stops follow on from these, as in `Run.end_reasons`.
RUNNING, END_OF_TIME, END_OF_EVENTS, FIRST_STOP = range(-1, 3)
# Why a realisation failed.
(
    OVERFLOW,
    STALLED,
    BAD_PROPENSITY,
    UNBOUNDED,
    STARVED,
    BAD_VALUE,
    NO_ROOM,
    EVENT_LOOP,
) = range(1, 9)
# Why a kernel returned to Python.
PAUSED, FINISHED, FAILED = range(3)


class Tables(Struct):
    """A model, its run and what to record, as numbers. Nothing writes to it."""

    sites: int
    species: int
    directions: int
    shape: Longs  # three axes, padded with 1
    spacing: float
    site_kinds: Annotated[np.ndarray, Layout("int16")]  # a row of offsets; row 0 is a wall's
    usual_kind: int
    cell_offsets: Annotated[np.ndarray, Layout("int32", (ANY, 8))]  # `offsets`, counted in cells
    offsets: Annotated[np.ndarray, Layout("int32", (ANY, 8))]  # to each neighbour, or 0

    code: Annotated[np.ndarray, Layout("int32", (ANY, 5))]
    programs: Annotated[np.ndarray, Layout("int32", (ANY, 4))]
    site_arrays: FloatTable
    parameters: Annotated[np.ndarray, Layout("int32", (ANY, 4))]  # dependencies first
    name_hashes: Words
    varied: Ints  # slots
    theta: int  # a program
    theta_input: int
    theta_slot: int

    species_table: Annotated[np.ndarray, Layout("int32", (ANY, 6))]
    holds: IntTable  # species, where, count
    reactions: Annotated[np.ndarray, Layout("int32", (ANY, 4))]
    reactants: Ints  # ragged, by reaction: species, order, whether a suspect
    hop_channels: int
    plain: Bytes  # by channel
    terms: Ints  # ragged, by channel: its reaction, then those of its followers
    opposing: Ints  # by channel: the other side of its pair, NONE or FOLLOWER
    changes: Ints  # ragged, by channel: species, change
    reads: Ints  # ragged, by channel: species in its own site
    readers: Ints  # ragged, by species: reaction channels
    hops: Ints  # ragged, by species: hop channels
    timed: Bytes  # by channel: whether it reads the time
    timed_channels: int
    orders: Floats  # by species: the highest order of mass action in which it reacts, or 1

    times: Floats
    max_events: int
    epsilon: float
    conditions: Annotated[np.ndarray, Layout("int32", (ANY, 5))]
    first_stop: int
    first_event: int
    condition_reads: Ints  # ragged, by condition: species that it reads outside a sum
    assignments: Ints  # ragged, by event: species or NONE, parameter or NONE, program
    sums: IntTable  # program, slot, whether it is kept up to date
    sums_of: Ints  # ragged, by species: the sums kept up to date that read it
    watches: int  # whether there is any condition, time average or occupancy
    in_lanes: int  # whether generated code tests the conditions
    leaps: int  # whether the method is tau-leaping

    recorded: Ints  # species
    histogram_index: Ints  # by time: its place among the histogram's times, or NONE
    passage_species: int
    passage_sign: int  # 1 upwards, -1 downwards
    levels: Longs
    wave_species: int
    wave_behind: int
    wave_across: float
    quantities: IntTable  # observables, then derived: program, first column, columns
    dwellers: Ints  # the species of the time average, then those of the occupancy
    averaged: Ints  # their places among the recorded species
    average_start: float
    occupancy_bins: Longs
    occupancy_start: float


class Work(Struct):
    """A batch and its outputs. A job is one realisation at one point, point by point."""

    seed: Words
    inputs: FloatTable
    rows: Longs
    first_realisation: int
    realisations: int
    next_job: int
    failed: Bytes  # by point
    effort: int  # work done since Python last had control, in rough trials
    budget: int

    events: Longs
    end_time: Floats
    end_reason: Annotated[np.ndarray, Layout("int16")]
    kept: int  # realisations whose counts are kept
    counts: Annotated[np.ndarray, Layout("int32", (ANY, ANY, ANY))]
    totals: Annotated[np.ndarray, Layout("int64", (ANY, ANY, ANY))]
    count_sum: Annotated[np.ndarray, Layout("int64", (ANY, ANY, ANY))]
    square_low: Annotated[np.ndarray, Layout("uint64", (ANY, ANY, ANY))]
    square_high: Annotated[np.ndarray, Layout("uint64", (ANY, ANY, ANY))]
    bins: int
    histogram: Annotated[np.ndarray, Layout("int64", (ANY, ANY, ANY, ANY))]
    first_passage: Annotated[np.ndarray, Layout("float64", (ANY, ANY, ANY))]
    wave_speed: FloatTable
    quantities: Annotated[np.ndarray, Layout("float64", (ANY, ANY, ANY))]
    first_times: FloatTable
    varied: FloatTable
    time_average: Annotated[np.ndarray, Layout("float64", (ANY, ANY, ANY))]
    occupancy: FloatTable
    rounding: FloatTable  # a row of `State.rounding` that was far out, or zeros


class State(Struct):
    """One realisation in progress."""

    tables: Tables
    work: Work
    active: int
    job: int
    point: int
    key: Words
    stream: Words
    values: Floats  # temporaries, parameters, numbers, sums and rate constants
    cells: Annotated[np.ndarray, Layout("int32", (ANY, 8))]
    channels: Annotated[np.ndarray, Layout("int32", (ANY, 16))]
    follows: Bytes  # by parameter: whether it is still given by its definition
    holders: Ints  # by cell, if there are holds: the one that holds it, or NONE
    time: float
    events: int
    ended: int
    next_record: int
    horizon: float  # the next recorded time or timed event
    wave_total: int
    mark_time: float  # the clock when it was last seen to advance
    mark_steps: int

    failure: int
    culprit: int  # a reaction, species, program or event, by the kind of failure
    failure_site: int
    failure_value: float

    # What watches the counts: passages, conditions, sums and time spent.
    limits: Annotated[np.ndarray, Layout("int32", (ANY, 2))]  # a count outside these is noticed
    watched: Bytes  # by cell: whether every change is
    truth: Annotated[np.ndarray, Layout("uint8", (ANY, ANY))]  # by condition and site
    overall: Bytes  # by condition: its truth if lattice-wide, and whether any site is pending
    event_times: Floats
    next_event: float
    assigned: Floats
    rounding: FloatTable  # by assignment: all the amounts that it gave, and the counts they became
    dirty: Ints  # sites whose conditions must be tested
    dirty_count: int
    is_dirty: Bytes
    sums_changed: int
    sum_trees: FloatTable
    dwell_since: Floats
    dwell_counts: IntTable
    edits: IntTable  # cell and change, for each count that events have set
    edit_count: int
    stale: int  # the algorithm must start afresh from the counts and rates

    # Thinning.
    nodes: Annotated[np.ndarray, Layout("int32", (ANY, 16))]
    first_entry: int
    weights: Ints
    total: int
    scale: float  # units of weight in a rate of 1
    windows: Annotated[np.ndarray, Layout("int32", (ANY, 2))]
    slack: Annotated[np.ndarray, Layout("float32", (ANY, 2))]
    lows: Floats
    highs: Floats
    span: float  # bounds hold for the times up to span_end, at most this far ahead
    span_end: float
    span_waste: int
    block_stream: Words
    waits: Floats
    picks: Floats
    found: Annotated[np.ndarray, Layout("int32", (3, BLOCK))]  # what each trial has picked
    cards: Annotated[np.ndarray, Layout("int32", (ANY, 16))]
    guesses: IntTable  # nodes and positions, for fetching ahead
    card_rates: Floats
    searched: int  # the trials before this one have been found; NONE if a weight has changed
    group: int
    cursor: int
    blocks: int
    next_review: int
    patience: int
    waste: int
    entry: int  # what the last trial drew, and the two cells that it changed or would change
    leftover: float
    source: int
    target: int

    # The particle list.
    particles: Ints
    particle_count: int
    particle_rate: float  # 0 while there is no list
    aimed: int
    list_room: int
    tree_room: int
    room: float  # both, counted in items
    bound_sums: Floats  # of each species' hops, then of all reactions
    costs: Floats  # `particles.COSTS`
    listed: Bytes  # by species
    slowness: Floats  # by species: particle_rate over its own rate
    thinned: int  # whether any listed hop may be refused
    fractions: Floats  # by trial: what is left of its pick, to decide that
    exact_up_to: Ints  # by species

    # Leaping.
    leap_rates: Floats
    reach: Ints  # by cell: how far its count may move in this leap
    flux: Annotated[np.ndarray, Layout("float64", (ANY, 3))]
    leap_change: Longs
    firings_that_pay: float
    leaps: int  # how many have been taken, and the firings that they have held
    leapt: int
    single_until: int  # fire single events until so many blocks of trials have been used
