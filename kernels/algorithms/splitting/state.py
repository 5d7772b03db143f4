"""What splitting adds to the state of thinning, which takes over where steps would not pay."""

from typing import Annotated

import numpy as np

from thetasweep.kernels.algorithms.thinning.state import Thinning
from thetasweep.kernels.native.structs import ANY, Floats, FloatTable, Ints, IntTable, Layout
from thetasweep.kernels.native.vectors import WIDTH, Rows

Unsigned = Annotated[np.ndarray, Layout("uint32")]
UnsignedTable = Annotated[np.ndarray, Layout("uint32", (ANY, ANY))]

ROUNDS = 40  # more hops than any particle takes along an axis in one step
# The columns of `Splitting.walks`. The chance of so many hops or more follows, from 0 up.
FASTEST, SENSITIVITY, DENSITY, TABULATED, TAILS = range(5)
SPARSE_ROOM = 256  # particles that are moved together, each by its own draw
# What a row of `Splitting.by_site` holds, if not an operation of `bytecode`.
CONSTANT, FREE = -1, -2
LEFT, BUDGET = range(2)  # the rows of `Splitting.lane_clock`
STARTING, BEFORE_HOPS, AFTER_HOPS = range(3)  # the phases of a step


class Splitting(Thinning):
    """Arrays by site are padded to whole vectors."""

    in_bulk: int  # whether `bulk` holds the counts; `cells` then has them only when they are read
    bulk: UnsignedTable  # by species and site
    phase: int
    length: float  # of a whole step
    lapse: float  # of this one
    owed: float  # how far the reactions are behind the time
    steps: int  # taken in this run
    commutes: int  # whether the order of the axes makes no difference
    step_price: float  # what a step costs, against the usual reckoning
    review_at: int  # a number of steps
    reviewed_steps: int  # the steps and the time at the last review
    reviewed_time: float
    step_events: float  # expected
    usual_firings: int  # in a step, soon after that review
    stiffness: Floats  # by channel: how fast its rate answers to a change of the counts
    site_rates: Floats  # for finding that
    steady_until: float  # laws that read the time change little until then
    steady_span: float

    # Hops.
    walks: FloatTable  # by species
    ways: UnsignedTable  # by species and site: a bit for each direction that is open
    seams: IntTable  # the edges that wrap around: axis, last site, first site
    held_cells: Ints
    held_count: int
    walkers: Unsigned  # by site: the particles that may hop again in this step
    moved: UnsignedTable  # by way and site, between margins: the particles that have just left
    margin: int
    strays: IntTable  # see `sparse`
    # By axis and site: the steps that it is from any wall or seam, up to 255.
    clearance: Annotated[np.ndarray, Layout("uint8", (ANY, ANY))]
    overflowing: int  # whether the last round may have left a count too high
    coins: Annotated[np.ndarray, Layout("uint32", (4, WIDTH))]  # a stream
    crowd: Annotated[np.ndarray, Layout("uint32", (4, WIDTH))]  # for counts too high for coins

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
