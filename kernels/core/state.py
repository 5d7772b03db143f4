"""What kernels write to: a batch's progress, its outputs, and the state of one run.

A run is one realisation at one point. A batch's runs are numbered point by point.
"""

from typing import Annotated

import numpy as np

from thetasweep.kernels.core.tables import Tables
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

# The columns of `State.pools`, which fill half a cache line. The others are the algorithm's.
COUNT = 0
KIND = 3  # the site's row of `Tables.offsets`, and the species; see `helpers.pack_kind`
HELD = 5  # -1 (every bit set) in a held pool, a wall or outside its species' region, else 0
START_COUNT, HAS_CHANGED = 6, 7  # only while changes are tracked
AROUND = 2  # where the sum's interval begins, in `State.gathered`

# The columns of `State.solution`, after a polynomial's four coefficients.
PEAK, START, SLOPES = 4, 5, 6  # the greatest size so far, and a step's start and seven stages

# What ended a realisation. Stops follow on from these, as in `Run.end_reasons`.
RUNNING, END_OF_TIME, END_OF_EVENTS, FIRST_STOP = range(-1, 3)
# Why a realisation failed.
(
    OVERFLOW,
    STALLED,
    BAD_PROPENSITY,
    UNBOUNDED,
    NO_REACTANT,
    BAD_VALUE,
    NO_ROOM,
    EVENT_LOOP,
    TOO_MANY_PENDING,
    UNRESOLVED,
    UNMET,
    ENDLESS_EVENT,
    ENDLESS_SWITCH,
    FULL_POPULATION,
    BAD_OBSERVATION,
    RUNAWAY,
    STIFF,
) = range(1, 18)
# Why a kernel returned to Python.
PAUSED, FINISHED, FAILED = range(3)


# The columns of `Population.table`. A copy begins its interval from the saved state of its PARENT,
# in the other generation. It ends with its own state saved, the EXTRAS from that place on.
WEIGHT, PARENT, EXTRAS, ENDED, END_TIME, PROGRESS = range(6)
# Its parent's progress and depth, and the range of its ancestors' progress, late in the run.
LAST_PROGRESS, LAST_DEPTH, LOWEST, HIGHEST = range(6, 10)


class Population(Struct):
    """The copies of one replica. In each generation they advance by an interval, in any order."""

    run: int
    point: int
    generation: int
    size: int  # 0 between replicas
    begun: int  # copies of this generation
    finished: int
    start: float
    end: float
    interval: float
    key: Words
    stream: Words
    # By generation, odd or even.
    table: Annotated[np.ndarray, Layout("float64", (2, ANY, 10))]
    counts: Annotated[np.ndarray, Layout("int32", (2, ANY, ANY))]
    extras: Annotated[np.ndarray, Layout("float64", (2, ANY))]  # the rest of each state
    # Of a particle: what each increase counts from, its quantities, and its recorded totals.
    marks: Annotated[np.ndarray, Layout("float64", (2, ANY, ANY))]
    extras_used: int
    room: int  # for copies
    extras_room: int
    extras_each: int
    # For resampling.
    order: Annotated[np.ndarray, Layout("int32", (2, ANY))]
    ranks: Words
    tally: Ints
    density: float  # copies for each unit of depth
    reached: float


class BatchState(Struct):
    """What a batch asks for, and how far it has come."""

    seed: Words
    inputs: FloatTable
    rows: Longs
    start_places: Longs  # by point: its place in `Tables.starts`
    first_realisation: int
    realisations: int
    runs: int
    next_run: int
    failed: Bytes  # by point
    effort: int  # work done since Python last had control, in rough trials
    budget: int
    cut_paths: int  # whether a path has had more steps than are kept
    population: Population  # if `Tables.most_copies`
    generations: int  # that have begun, in all its replicas


class Outputs(Struct):
    """What a batch records."""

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
    firings: Annotated[np.ndarray, Layout("int64", (ANY, ANY, ANY))]
    paths: int  # realisations whose path is kept
    path_time: FloatTable
    path_counts: Annotated[np.ndarray, Layout("int32", (ANY, ANY, ANY))]
    rare_probability: FloatTable
    rare_flux: Floats
    rare_arrivals: FloatTable
    rare_wait: Floats
    rare_stopped: Floats
    rare_apart: Floats
    log_likelihood: Floats
    filtered_mean: Annotated[np.ndarray, Layout("float64", (ANY, ANY, ANY))]
    filtered_observation: Annotated[np.ndarray, Layout("float64", (ANY, ANY, ANY))]
    effective_particles: FloatTable


class State(Struct):
    """One run in progress. An algorithm that needs more extends it."""

    tables: Tables
    batch: BatchState
    outputs: Outputs
    active: int
    fresh: int  # it has just begun; for the algorithm to clear
    run: int
    point: int
    key: Words
    stream: Words
    values: Floats  # temporaries, parameters, numbers, sums and rate constants
    pools: Annotated[np.ndarray, Layout("int32", (ANY, 8))]
    channels: Annotated[np.ndarray, Layout("int32", (ANY, 16))]
    follows: Bytes  # by parameter: whether it is still given by its definition
    # By species and site, if any edge is explicit: whether all its links have one rate.
    alike: Annotated[np.ndarray, Layout("uint8", (ANY, ANY))]
    nets: int  # whether pairs are netted just now
    exact_up_to: Ints  # by species: its hops are netted if both their counts are above this
    holders: Ints  # by pool, if there are holds: the one that holds it, or NONE
    time: float
    events: int
    ended: int
    next_record: int
    next_time: float  # the time of that record or, for a copy, the end of its interval
    horizon: float  # that, or `next_event` if that is sooner
    copy: int  # its place in the population
    replica: int  # one more than the run whose parameters it holds
    earlier_events: int  # of other copies
    mark_time: float  # the clock when it was last seen to advance
    mark_steps: int

    failure: int
    failure_index: int  # a reaction, species, program, requirement or event, by the kind of failure
    failure_site: int
    failure_value: float

    solution: Annotated[np.ndarray, Layout("float64", (ANY, 13))]  # by continuous variable
    solved_from: float  # the step in which its polynomial holds
    solved_until: float
    per_step: float  # 1 over that step's length
    next_step: float
    retimed: int  # there is a new step, so bounds over time are void; for the algorithm to clear
    slack: float  # the share by which their intervals are widened
    culprit: int  # the variable that had the greatest error
    tries: int  # of steps, since their pace was judged,
    span: float  # and the time that they have covered
    slow_tries: int  # the latest, at a pace that is too slow

    # What interval arithmetic reads: each pool's fluctuation interval, and the end of the
    # lookahead, an interval of time that begins now.
    intervals: Annotated[np.ndarray, Layout("int32", (ANY, 2))]
    lookahead_end: float
    far: int  # the site that `to` reads
    # Coupled laws are bounded over intervals of their own.
    law_intervals: Annotated[np.ndarray, Layout("int32", (ANY, 2))]
    # By gather and site: its term's interval over those, and then one that holds its sum.
    gathered: Annotated[np.ndarray, Layout("float64", (ANY, ANY, 4))]
    lows: Floats  # the interval in each temporary register
    highs: Floats
    loose_sums: int  # so many sums are read as their intervals, and not as their values
    sum_intervals: FloatTable

    # What watches the counts: passages, conditions, sums and time spent.
    watch_range: Annotated[np.ndarray, Layout("int32", (ANY, 2))]  # a count outside it is noticed
    next_level: Floats  # by site, for strides: that of its next first passage, or infinity
    tests_conditions: int  # whether the algorithm itself sees when a condition changes
    watched: Bytes  # by pool: whether every change is
    truth: Annotated[np.ndarray, Layout("uint8", (ANY, ANY))]  # by condition and site
    overall: Bytes  # by condition: its truth if lattice-wide, and whether any site is pending
    event_times: Floats  # by condition
    event_queue: (
        Ints  # the conditions that have a time: a heap, by that and then by their own order
    )
    moments: Floats  # the values of `Tables.moments`
    passed: Longs  # by condition: how many of its times have come
    checks: FloatTable  # by switch: see `process.switches`
    next_check: float
    pending: Annotated[np.ndarray, Layout("float64", (ANY, 4))]  # see `process.pending`
    pending_count: int
    turns: int  # how many times an event has been delayed
    next_event: float  # the first time in the event queue, the checks or what is pending
    # The moments that events and checks have taken since `halts_since`, with no firing among them.
    halts: int
    halts_since: float
    halts_after: int  # the number of firings until then
    last_event: int  # that fired at one of those, or NONE
    last_switch: int  # the program of the last check
    firing: Longs  # what a special channel's firing changes at once
    tallies: Longs  # by channel, if any is counted: its firings
    path: int  # the run's row among the paths, or NONE
    path_length: int
    assigned: Floats
    dirty: Ints  # sites whose conditions must be tested
    dirty_count: int
    is_dirty: Bytes
    false_ranges: IntTable  # by species: a range of counts in which no condition on it holds
    near: Ints  # the sites that may have a count outside it, where a sum decides
    near_count: int
    is_near: Bytes
    sums_changed: int
    sum_trees: FloatTable
    dwell_since: Floats
    dwell_counts: IntTable
    profile: Floats  # this and the next five: see `outputs.front`
    line: Floats
    front_goal: int
    front_way: int
    front_rear: int
    front_mass: float
    edits: IntTable  # pool and change, for each count that events have set
    edit_count: int
    has_fixed_start: int  # this and the next four: see `changed_pools`
    undo_point: int  # one more than the point whose changes are listed, or 0
    changed: Ints
    changed_count: int
    start_totals: Longs
    pause_at: int  # the number of events at which a lane hands the run back
    has_paused: int
    stale: int  # the algorithm must start afresh from the counts and rates
