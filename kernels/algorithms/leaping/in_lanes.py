"""Leaps for a model that fits the lanes: a run leaps by itself, and has single events there."""

from thetasweep.kernels.algorithms.direct.lanes import AT_PAUSE, run_lanes
from thetasweep.kernels.algorithms.direct.state import Lanes
from thetasweep.kernels.algorithms.leaping.state import Leaping
from thetasweep.kernels.algorithms.leaping.step import advance, open_run
from thetasweep.kernels.algorithms.stepping import refuse_steps
from thetasweep.kernels.core.state import PAUSED, RUNNING
from thetasweep.kernels.native.jit import routine
from thetasweep.kernels.native.structs import sibling
from thetasweep.kernels.native.vectors import WIDTH

QUICKER_IN_LANES = 5.0  # a single event, than by the rejection SSA
SINGLE_EVENTS = 512  # between tries, at first


class LeapingLanes(Lanes):
    leaper: Leaping  # `first`, under its own class


@routine
def run_leaping_lanes(lanes: LeapingLanes, step: int) -> int:
    batch = lanes.first.batch
    while True:
        outcome = run_lanes(lanes, step)
        if outcome != AT_PAUSE:
            return outcome
        for lane in range(WIDTH):
            s = sibling(lanes.leaper, lanes.states[lane])
            while s.active and s.events >= s.pause_at and s.ended == RUNNING and not s.failure:
                if batch.effort >= batch.budget:
                    return PAUSED
                if not s.has_paused:
                    s.has_paused = 1
                    open_run(s)
                if not advance(s):
                    s.pause_at, s.stale = s.events + refuse_steps(s, SINGLE_EVENTS), 1
