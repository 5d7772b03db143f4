"""Gillespie's direct method, for small well-mixed models, 16 runs at a time."""

import numpy as np

from thetasweep.kernels.algorithms.algorithm import Algorithm
from thetasweep.kernels.algorithms.direct.codegen import fits_lanes, write_step
from thetasweep.kernels.algorithms.direct.lanes import MAX_EVENTS, Lanes, run_lanes
from thetasweep.kernels.core.state import State
from thetasweep.kernels.lowering.assemble import LoweredModel
from thetasweep.kernels.lowering.states import new_state
from thetasweep.kernels.native import jit
from thetasweep.kernels.native.structs import aligned_zeros
from thetasweep.kernels.native.vectors import WIDTH


def _allocate(model: LoweredModel) -> tuple[Lanes, list[State]]:
    def rows(count: int) -> np.ndarray:
        return aligned_zeros((count, WIDTH), np.float64)

    _, slots = write_step(model)
    states = [new_state(model, State) for _ in range(WIDTH)]
    for state in states:
        state.own_alarms = True
    species, clock = model.tables.species, rows(MAX_EVENTS + 1)
    clock[MAX_EVENTS] = model.tables.max_events
    lanes = Lanes(
        first=states[0],
        states=[state.address for state in states],
        clock=clock,
        stream=aligned_zeros((4, WIDTH), np.uint64),
        counts=rows(species),
        lows=rows(species),
        highs=rows(species),
        truth=rows(len(model.tables.conditions)),
        values=rows(len(slots)),
        slots=slots,
    )
    return lanes, states


LANES = Algorithm(
    name="lanes",
    methods=("ssa", "split"),
    allocate=_allocate,
    step=lambda model: jit.generated(write_step(model)[0]),
    loop=run_lanes,
    fits=fits_lanes,
    width=WIDTH,
)
