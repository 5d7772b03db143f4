"""A model, its run and what to record, as the numbers that kernels read.

- A pool is one species in one site, numbered site * species + the species' index.
- A channel is one way for a site to change: a hop in one direction, or a reaction.
- A lattice's own edges are found by offsets. Those of a graph or a surface are explicit, and a
  species that takes them has two hop channels: along an edge, and back.
- An arc is one way along an explicit edge, numbered 2 * edge + way. A link is an arc as seen from
  the site that it leaves.
- A place is where a channel fires: a site or, numbered on from those, an explicit edge.
- An entry is one channel in one place, numbered place * channels + channel.
- A law is coupled if it reads another site, or is a hop's and reads a count or the time.
- A gather is one sum over the neighbours of a site, written `neighbours(...)` in a law.
- A program is an expression in bytecode, known by its number.
- A ragged table is one array: its row i is the items from `table[i]` up to `table[i + 1]`.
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

MAX_COUNT = 2**31 - 1
NONE = -1  # no such program, channel or species
FOLLOWER = -2  # while Θ is finite, the first channel of its side of a pair fires in its place

# The columns of `State.channels`. A plain channel reads two pools, of which the second may be in
# a neighbour, and fires at rate * ((first & MASK_1) + ADD_1) * ((second & MASK_2) + ADD_2). That
# is every hop, and mass action up to order 2, in one formula without a branch.
READ_1, MASK_1, ADD_1, READ_2, MASK_2, ADD_2, DIRECTION = range(7)
RATE_AT, RATE_STEP = 8, 9  # its rate constant is values[RATE_AT + place * RATE_STEP]
CHANGE_1, DELTA_1, CHANGE_2, DELTA_2 = range(10, 14)
GENERAL = 14  # the plain formula gives only a lower bound of its rate, unless it is coupled
INVOLVED = 15  # it has more than two changes, or is special, counted or coupled
# The direction of a hop on a lattice is 2 * axis, + 1 if upwards.
ALONG, STAY = 6, 7  # those of a hop along an explicit edge, and of a reaction

# The columns of `Tables.reactions`. The constant of a coupled law is only its upper bound.
LAW, LAW_AT, LAW_STEP, MASS_ACTION, COUPLED = range(5)
# The columns of `Tables.species_table`. The first four are programs.
INITIAL, TOTAL, TOTAL_WHERE, DIFFUSION, HOP_AT, NETS = range(6)
REGION, SHARES = 6, 7  # rows of `Tables.site_arrays`, or NONE. The second divides its total
ARCS = 8  # its row of `Tables.arc_weights`, or NONE
EVEN = 9  # whether both ways along each edge have one constant
# The columns of `Tables.programs`.
BEGIN, END, RESULT, BY_SITE, TIMED = range(5)
# The columns of `Tables.parameters`.
SLOT, DEFINITION, INPUT, VARY = range(4)
# The columns of `Tables.continuous`, after its SLOT: programs. The last adds up the sizes of
# the terms in the derivative.
INITIALLY, DERIVATIVE, TERMS = range(1, 4)
# The columns of `Tables.sums`. A live one is kept up to date; a plain one adds just a species.
SUM_TERM, SUM_SLOT, LIVE, PLAIN = range(4)
# The columns of `Tables.gathers`: a program, and the species if that is all that it reads.
GATHER_TERM, GATHER_SPECIES = range(2)
# The columns of `Tables.conditions`, whose rows are first times, then stops, then events.
WHEN, WHERE, AT, AT_START, SCOPE, DELAY = range(6)
EARLY = 6  # its values are computed before its delay
WATCHED = 7  # every change of its species is noticed, even if an algorithm tests conditions itself
LISTED, REPEATED = range(2)  # in AT, beside NONE: its moments are times, or a start, step and stop
# The columns of `Tables.observations`: a distribution, and the programs of its arguments.
KIND, FIRST, SECOND = range(3)
# A condition reads its site, sums over the lattice, both, or sums and a site without its counts.
LOCAL, WIDE, MIXED, EVERYWHERE = range(4)


class Tables(Struct):
    """No kernel writes to it."""

    sites: int
    species: int
    directions: int
    shape: Longs  # three axes, padded with 1
    spacing: float
    site_kinds: Annotated[np.ndarray, Layout("int16")]  # a row of offsets; row 0 is a wall's
    usual_kind: int
    pool_offsets: Annotated[np.ndarray, Layout("int32", (ANY, 8))]  # `offsets`, counted in pools
    offsets: Annotated[np.ndarray, Layout("int32", (ANY, 8))]  # to each neighbour, or 0
    places: int
    ends: Annotated[np.ndarray, Layout("int32", (ANY, 2))]  # of each explicit edge
    first_link: Ints  # by site, if any edge is explicit, and then the number of links
    link_sites: Ints  # where each leads
    link_arcs: Ints
    link_weights: Floats  # on a graph, of the arc that comes the other way; empty if all are 1
    arc_weights: FloatTable  # the first row is a graph's own

    code: Annotated[np.ndarray, Layout("int32", (ANY, 5))]
    programs: Annotated[np.ndarray, Layout("int32", (ANY, 5))]
    site_arrays: FloatTable
    curves: Floats  # see `expressions.curves`
    parameters: Annotated[np.ndarray, Layout("int32", (ANY, 4))]  # dependencies first
    name_hashes: Words
    varied: Ints  # slots
    theta: int  # a program
    theta_input: int
    theta_slot: int
    may_net: int  # whether Θ may be finite. It decides what is compiled, and never a result
    strides: int  # whether, besides, netting keeps the noise
    stride_share: float  # see `models.process.guards.stride_share`

    species_table: Annotated[np.ndarray, Layout("int32", (ANY, 10))]
    starts: Annotated[np.ndarray, Layout("int32", (ANY, ANY, ANY, ANY))]  # `StoredCounts.counts`
    stored_realisations: int
    started: Ints  # the species in those
    holds: IntTable  # species, where, count
    requirements: Ints  # programs: the breach of each of `models.process.requirements`
    reactions: Annotated[np.ndarray, Layout("int32", (ANY, 5))]
    reactants: Ints  # ragged, by reaction: species, order, whether a suspect
    hop_channels: int
    varied_hops: int  # whether any hop's constant differs from site to site
    laws: Ints  # by channel: its reaction's or its hop's program, or NONE for plain diffusion
    plain: Bytes  # by channel
    terms: Ints  # ragged, by channel: its reaction, then those of its followers
    opposing: Ints  # by channel: the other side of its pair, NONE or FOLLOWER
    changes: Ints  # ragged, by channel: species, change
    special: Bytes  # by channel: whether it has a draw or a delay
    draws: Ints  # ragged, by channel: register, program
    drawn: Ints  # beside `changes`: the register of a draw that adds to the change, or NONE
    delays: Ints  # by channel: a program
    draw_reads: Ints  # ragged, by channel: the species that its draws and its delay read
    max_pending: int  # 0 if nothing is delayed
    reads: Ints  # ragged, by channel: species in its own site
    readers: Ints  # ragged, by species: reaction channels
    exact_readers: Ints  # the same, while nothing is netted
    hops: Ints  # ragged, by species: hop channels
    guards: Ints  # ragged, by channel: program, and its condition or NONE
    guarded_hops: Ints  # ragged, by species: the hop channels of others whose guards read it
    nets_only_hops: int  # whether no reaction is in a pair, or changes more than two counts
    nettable: Bytes  # by species: whether an opposing pair changes it
    forcings: Ints  # programs: the factor of a law that reads the time, and nothing that changes
    forced: Ints  # by reaction: its place among those, or NONE
    forcing_reads: Ints  # the slots of the parameters in those
    timed: Bytes  # by channel: whether it reads the time
    timed_channels: int
    orders: Floats  # by species: the highest order of mass action in which it reacts, or 1

    gathers: Annotated[np.ndarray, Layout("int32", (ANY, 2))]  # the terms of `neighbours`
    gather_reads: Ints  # ragged, by gather: species
    gathers_of: Ints  # ragged, by species: the gathers in coupled laws that read it
    gather_readers: Ints  # ragged, by gather: channels
    couplings: int  # how many channels are coupled
    coupled: Bytes  # by channel
    leaders: Ints  # by channel: the first of its pair's, or itself
    near_reads: Ints  # ragged, by coupled channel: own site's species, whether its law reads it
    far_reads: Ints  # ragged, by coupled channel: species in the site that it hops to
    law_gathers: Ints  # ragged, by coupled channel
    near_readers: Ints  # ragged, by species: coupled channels
    far_readers: Ints
    linear_in: Ints  # by channel: the gather of a species that its rate is in proportion to,
    coefficients: Ints  # and the program of its law with 1 for that gather; or NONE
    # By hop: the species that its law reads here and there, if it reads nothing else that varies.
    memo_keys: Annotated[np.ndarray, Layout("int32", (ANY, 2))]
    read_by_coupled: Bytes  # by species: whether any coupled law reads it

    continuous: IntTable  # by variable. Each is among the parameters too
    drives: Bytes  # by species: whether their equations read it
    pulses: IntTable  # a part of an equation that may hide a pulse; whether it reads a variable
    tableau: FloatTable  # see `process.continuous`
    most_steps: int

    times: Floats
    max_events: int
    epsilon: float
    conditions: Annotated[np.ndarray, Layout("int32", (ANY, 8))]
    moments: Ints  # ragged, by condition: programs
    switches: IntTable  # a comparison that reads the time: program, condition, whether of counts
    tested: Ints  # the conditions that have a `when`
    first_stop: int
    first_event: int
    condition_reads: Ints  # ragged, by condition: species that it reads outside a sum
    range_conditions: Ints  # ragged, by species: its conditions, if each reads no other and no site
    beside_sums: Bytes  # by species: whether a condition reads it and a sum
    has_mixed: int  # whether there is any such species
    sums_beside_sites: int  # whether every condition that reads a sum reads such a species too
    assignments: Ints  # ragged, by event: species or NONE, parameter or NONE, program
    assigners: Ints  # beside `assignments`: the condition
    event_draws: Ints  # ragged, by event: register, program
    sums: IntTable
    sums_of: Ints  # ragged, by species: the sums kept up to date that read it
    watches: int  # whether there is any condition, delay, path, time average or occupancy

    common_streams: int  # whether a realisation has the same random numbers at every point
    paired: int  # whether a batch has two points, whose runs are coupled in pairs

    most_copies: int  # in a population, or 0 if realisations are none
    takes_steps: int  # whether the method is not "ssa"
    progress: int  # a program, with [rare], whose target is the first stop
    swaps_copies: int  # whether a lane can take up another copy with no help from its State
    has_extras: int  # whether a state is more than its counts
    observations: IntTable  # by column of [data]
    observed: FloatTable  # by time and column, or NaN
    log_constants: Floats  # by time: the part of the log-density that reads no state
    is_row: Bytes  # by time
    increases: IntTable  # a program, and the register of its increase

    recorded: Ints  # species
    counted: Ints  # the channels whose firings are recorded
    path_steps: int  # the most that are kept, or 0
    histogram_index: Ints  # by time: its place among the histogram's times, or NONE
    passage_species: int
    passage_sign: int  # 1 upwards, -1 downwards
    levels: Longs
    wave_species: int
    wave_behind: int
    wave_across: float  # the mean number of its sites at one ix
    wave_wraps: int  # whether x is periodic
    quantities: IntTable  # observables, then derived: program, first column, columns
    dwellers: Ints  # the species of the time average, then those of the occupancy
    averaged: Ints  # their places among the recorded species
    average_start: float
    occupancy_bins: Longs
    occupancy_start: float
