"""Gillespie's direct method, for small well-mixed models, 16 runs at a time."""

import math

from thetasweep.kernels.algorithms.algorithm import Algorithm
from thetasweep.kernels.algorithms.direct.allocation import new_lanes
from thetasweep.kernels.algorithms.direct.codegen import fits_lanes, write_step
from thetasweep.kernels.algorithms.direct.lanes import run_lanes
from thetasweep.kernels.algorithms.direct.state import Lanes
from thetasweep.kernels.core.state import State
from thetasweep.kernels.lowering.lowered import LoweredModel
from thetasweep.kernels.lowering.states import new_state
from thetasweep.kernels.native import jit
from thetasweep.kernels.native.vectors import WIDTH
from thetasweep.models.limits import MAX_EVENTS


def _allocate(model: LoweredModel) -> tuple[Lanes, list[State]]:
    lanes, states = new_lanes(model, Lanes, new_state(model, State))
    lanes.first_pause, lanes.leaps_from = MAX_EVENTS + 1, math.inf
    return lanes, states


DIRECT = Algorithm(
    name="direct",
    methods=("ssa", "split"),
    allocate=_allocate,
    step=lambda model: jit.generated(write_step(model)[0]),
    loop=run_lanes,
    fits=fits_lanes,
    width=WIDTH,
)
