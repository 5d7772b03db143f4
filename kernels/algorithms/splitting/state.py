"""What splitting adds to the state of the rejection SSA, which takes its single events."""

from typing import Annotated

import numpy as np

from thetasweep.kernels.algorithms.stepping import Stepping
from thetasweep.kernels.native.structs import ANY, Bytes, Floats, FloatTable, Ints, IntTable, Layout
from thetasweep.kernels.native.vectors import WIDTH, Rows

Unsigned = Annotated[np.ndarray, Layout("uint32")]
UnsignedTable = Annotated[np.ndarray, Layout("uint32", (ANY, ANY))]

ROUNDS = 40  # more hops than any particle takes along an axis in one step
# The columns of `Splitting.walks`: a particle's rate across its fastest edge, and across all that
# a site may have; the mean count, and one that calls for a review; and how much reactions feel it.
FASTEST, LEAVING, DENSITY, CEILING, SENSITIVITY = range(5)
# The most that reactions take and add in unit time for each copy, and then add in a site besides.
LOSS, GROWTH, SUPPLY = range(5, 8)
TABULATED, TAILS = 8, 9  # a mean number of hops; the chance of so many or more follows, from 0 up
# The columns of `Splitting.judged`: the fastest LEAVING of its species, and then sums over sites.
MIXING, FLUX, ANSWER, CORRELATION = range(4)
SPARSE_ROOM = 256  # particles that are moved together, each by its own draw
# What a row of `Splitting.by_site` holds, if not an operation of `bytecode`.
CONSTANT, FREE = -1, -2
LEFT, BUDGET = range(2)  # the rows of `Splitting.lane_clock`
STARTING, BEFORE_HOPS, AFTER_HOPS = range(3)  # the phases of a step


class Splitting(Stepping):
    """Arrays by site are padded to whole vectors."""

    in_bulk: int  # whether `bulk` holds the counts; `pools` then has them only when they are read
    bulk: UnsignedTable  # by species and site
    phase: int
    length: float  # of a whole step
    lapse: float  # of this one
    owed: float  # how far the reactions are behind the time
    steps: int  # taken in this run
    first_step: int  # the first since the start, an event or single events,
    disturbed_at: float  # and the time of that
    step_price: float  # what a step costs, against the usual reckoning
    review_at: int  # a number of steps
    reviewed_steps: int  # the steps and the time at the last review
    reviewed_time: float
    step_events: float  # expected
    steady_until: float  # laws that read the time change little until then
    steady_length: float

    # What `stiffness` reads of the model.
    is_uneven: int  # whether the study makes its sites differ
    is_general: Bytes  # by channel: whether its law is more than mass action in the counts
    orders: IntTable  # by channel and species: the copies that it needs
    changes: IntTable
    involves: IntTable  # whether it reads or changes the species
    least_counts: Ints  # by species: enough for any one of its reactions
    # And what it works out.
    longest: float
    judged: FloatTable  # by channel
    turnover: FloatTable  # by channel and species: its highest rate, for each copy if it needs any
    slopes: Floats  # by species: how much the rate in hand changes with one copy
    own_counts: Ints

    # Levels that are watched.
    is_read: Bytes  # by species: whether a condition or a first passage reads it
    largest_changes: Ints  # by species: in one firing
    extremes: IntTable  # by site
    is_tracking: int  # whether `tracking` follows the passages in this step
    zone: Ints
    zone_size: int
    tracked: Ints  # the site of each particle
    tracked_size: int
    tracked_counts: Ints  # by site

    # Hops.
    walks: FloatTable  # by species
    commutes: Bytes  # by species: whether the order of the axes makes no difference
    ways: UnsignedTable  # by species and site: a bit for each direction that is open
    wrap_edges: IntTable  # the edges that wrap around: axis, last site, first site
    held_pools: Ints
    held_count: int
    walkers: Unsigned  # by site: the particles that may hop again in this step
    waiting: Unsigned  # those of them that have yet to take an axis in this round
    moved: UnsignedTable  # by way and site, between margins: the particles that have just left
    margin: int
    sparse_moves: IntTable  # see `sparse`
    # By axis and site: the steps that it is from any wall or wrap, up to 255.
    clearance: Annotated[np.ndarray, Layout("uint8", (ANY, ANY))]
    overflowing: int  # whether the last round may have left a count too high
    coins: Annotated[np.ndarray, Layout("uint32", (4, WIDTH))]  # a stream
    high_counts: Annotated[np.ndarray, Layout("uint32", (4, WIDTH))]  # those too high for coins

    # Reactions.
    budgets: Floats  # by site: an exponential number, less the integral of its total rate
    alive: Ints  # by vector of sites: a mask of those that are inside
    by_site: FloatTable  # what the generated source reads
    site_sources: IntTable  # by row of that: an operation, CONSTANT or FREE, and its index
    registers: Rows
    slots: Ints  # the register behind each row of that
    reacting_for: float
    reacting_at: float  # the time that laws read
    queue: Ints  # the sites in which something fires
    queued: int  # NONE until they have been found
    served: int
    live: int  # a mask of the lanes that hold some of those just now
    firings: int
    lane_counts: Rows
    lane_sites: Rows
    lane_clock: Rows
    lane_stream: Annotated[np.ndarray, Layout("uint64", (4, WIDTH))]
