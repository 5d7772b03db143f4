"""The memory of 16 runs in the lanes of a vector. Each also has a State, for all but firings."""

from typing import Annotated

import numpy as np

from thetasweep.kernels.core.helpers import first_lane
from thetasweep.kernels.core.state import State
from thetasweep.kernels.native.jit import inline
from thetasweep.kernels.native.structs import ANY, FloatTable, Ints, Layout, Longs, Struct, sibling
from thetasweep.kernels.native.vectors import WIDTH, Rows, count_ones

# The rows of `Lanes.clock`. A lane's next firing is drawn ahead: SIZE times CHOICE, at time NEXT.
TIME, NEXT, CHOICE, SIZE, HORIZON, EVENTS, MAX_EVENTS = range(7)
LEVEL = 7  # a copy of `State.next_level`
END = 8  # of the lane's segment of time
# A doubtful firing takes place if its rate, for strides of this LENGTH, is above LEFTOVER.
LEFTOVER, LENGTH = 9, 10
TERM = 11  # the reaction that CHOICE stands for, if it has several and one is counted
# Strides are tried once the lane has had REVIEW events. If they do not pay, it adds WAIT.
REVIEW, WAIT = 12, 13
PROGRESS = 14  # of a copy, if lanes swap those themselves
LIVE = 15  # 1 if the lane has a run
STEP, HAZARD, CULPRIT, TRIES = range(16, 20)  # see `solving`. TRIES are steps that fire nothing
SHORTEST_WAIT, LONGEST_WAIT = 256.0, 2048.0
SHORTEST_REST = 24  # fewer steps are not worth changing to the loop that has no strides
NO_CHOICE, END_OF_SEGMENT = -1.0, -2.0
IGNORED = 2.0  # in `Lanes.truth`, beside 0 and 1: the condition is no longer tested
FEW = 2  # so many lanes are quicker one at a time
LONG = 2**17  # events


class Lanes(Struct):
    first: State
    states: Longs  # addresses
    first_pause: int  # a new run's events until its `pause_at`,
    leaps_from: float  # unless it has a count as high as this
    worthwhile: float  # strides pay if they leave at most this share of the events
    steps_left: int
    live: int  # masks of lanes: those with a run,
    flagged: int  # those whose last firing must be noticed,
    broken: int  # those with a propensity that is not valid,
    doubtful: int  # and those whose next firing depends on the exact time
    clock: Rows
    stream: Annotated[np.ndarray, Layout("uint64", (4, WIDTH))]
    counts: Rows
    lows: Rows
    highs: Rows
    truth: Rows  # by tested condition
    tallies: Rows  # by counted channel: its firings that the State has yet to be told of
    lengths: Rows  # by channel: those of its strides
    values: Rows
    slots: Ints  # the register behind each row of `values`

    solution: Rows  # the continuous variables at NEXT, then at TIME, then their peaks
    slopes: Rows
    longest_step: float

    forcing: Rows  # the least and the most of each, in the lane's segment
    # By schedule and segment: its end, and then the rows of `forcing`.
    segments: Annotated[np.ndarray, Layout("float64", (WIDTH, ANY, ANY))]
    schedules: FloatTable  # see `schedule`
    positions: Annotated[np.ndarray, Layout("int32", (WIDTH, 2))]  # by lane: schedule, segment


@inline
def state_of(lanes: Lanes, lane: int) -> State:
    return sibling(lanes.first, lanes.states[lane])


@inline
def alone(lanes: Lanes) -> int:
    """The lane to step by itself, or -1. A short run is not worth compiling a second step for."""
    lane, batch = first_lane(lanes.live), lanes.first.batch
    is_long = lanes.clock[EVENTS, lane] > LONG or batch.runs <= FEW
    return lane if count_ones(lanes.live) <= FEW and is_long else -1


@inline
def steps_without_strides(lanes: Lanes, only: int) -> int:
    """So many are sure to have none: in one lane or, if that is -1, in all."""
    steps, clock = float(lanes.steps_left), lanes.clock
    for lane in range(WIDTH):
        if lanes.live >> lane & 1 and only in (-1, lane):
            rest = clock[REVIEW, lane] - clock[EVENTS, lane] - 1.0
            steps = min(steps, rest if rest >= SHORTEST_REST and clock[SIZE, lane] == 1 else 0.0)
    return int(steps)
