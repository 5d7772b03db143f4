"""Tau-leaping, which fires many events at once."""

from dataclasses import replace

import numpy as np

from thetasweep.kernels.algorithms.algorithm import Algorithm
from thetasweep.kernels.algorithms.direct import DIRECT
from thetasweep.kernels.algorithms.direct.allocation import new_lanes
from thetasweep.kernels.algorithms.leaping import step
from thetasweep.kernels.algorithms.leaping.in_lanes import (
    QUICKER_IN_LANES,
    SINGLE_EVENTS,
    LeapingLanes,
    run_leaping_lanes,
)
from thetasweep.kernels.algorithms.leaping.state import Leaping
from thetasweep.kernels.algorithms.rejection.allocation import untouched_bytes
from thetasweep.kernels.algorithms.stepping import new_stepping
from thetasweep.kernels.lowering.lowered import LoweredModel


def _new_state(model: LoweredModel, firings_that_pay: float) -> Leaping:
    state = new_stepping(model, Leaping)
    pools, entries = len(state.pools), len(state.tree.weights)
    state.leap_rates, state.flux = np.zeros(entries), np.zeros((pools, 3))
    state.reach, state.leap_change = np.zeros(pools, np.int32), np.zeros(pools, np.int64)
    state.leap_firings, state.owed = np.zeros(entries, np.int64), np.zeros(entries)
    state.leap_tallies = np.zeros_like(state.tallies)
    shares = [(1.0 + model.tables.epsilon) ** (1.0 / n) - 1.0 for n in model.tables.orders.tolist()]
    state.shares = np.array(shares)
    state.firings_that_pay = firings_that_pay
    return state


def _allocate(model: LoweredModel) -> tuple[Leaping, list[Leaping]]:
    state = _new_state(model, step.FIRINGS_THAT_PAY)
    return state, [state]


def _allocate_lanes(model: LoweredModel) -> tuple[LeapingLanes, list[Leaping]]:
    state = _new_state(model, step.FIRINGS_THAT_PAY * QUICKER_IN_LANES)
    lanes, states = new_lanes(model, LeapingLanes, state)
    lanes.leaper, lanes.first_pause = states[0], 4 * SINGLE_EVENTS
    lanes.leaps_from = step.CRITICAL_FIRINGS / model.tables.epsilon * (step.FIRINGS_THAT_PAY > 0)
    return lanes, states


LEAPING_IN_LANES = replace(
    DIRECT, name="leaping lanes", methods=("tau",), allocate=_allocate_lanes, loop=run_leaping_lanes
)
LEAPING = Algorithm(
    name="leaping",
    methods=("tau",),
    allocate=_allocate,
    step=lambda model: step.step,
    untouched_bytes=lambda model: untouched_bytes(model, share_if_dense=0.0),
)
