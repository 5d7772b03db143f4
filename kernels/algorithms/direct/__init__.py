"""Gillespie's direct method, for small well-mixed models, 16 runs at a time."""

import numpy as np

from thetasweep.kernels.algorithms.algorithm import Algorithm
from thetasweep.kernels.algorithms.direct.codegen import fits_lanes, write_step
from thetasweep.kernels.algorithms.direct.lanes import run_lanes
from thetasweep.kernels.algorithms.direct.schedule import AREAS, SEGMENTS
from thetasweep.kernels.algorithms.direct.state import LENGTH, MAX_EVENTS, Lanes
from thetasweep.kernels.expressions.intervals import Windowed
from thetasweep.kernels.lowering.assemble import LoweredModel
from thetasweep.kernels.lowering.states import new_windowed
from thetasweep.kernels.native import jit
from thetasweep.kernels.native.structs import aligned_zeros
from thetasweep.kernels.native.vectors import WIDTH


def _allocate(model: LoweredModel) -> tuple[Lanes, list[Windowed]]:
    def rows(count: int) -> np.ndarray:
        return aligned_zeros((count, WIDTH), np.float64)

    _, slots = write_step(model)
    states = [new_windowed(model, Windowed) for _ in range(WIDTH)]
    for state in states:
        state.own_alarms = True
    species, clock = model.tables.species, rows(LENGTH + 1)
    forcings, reads = len(model.tables.forcings), len(model.tables.forcing_reads)
    clock[MAX_EVENTS] = model.tables.max_events
    lanes = Lanes(
        first=states[0],
        states=[state.address for state in states],
        clock=clock,
        stream=aligned_zeros((4, WIDTH), np.uint64),
        counts=rows(species),
        lows=rows(species),
        highs=rows(species),
        truth=rows(len(model.tested)),
        values=rows(len(slots)),
        slots=slots,
        forcing=rows(2 * forcings),
        segments=np.zeros((WIDTH, SEGMENTS if forcings else 0, 1 + 2 * forcings)),
        schedules=np.zeros((WIDTH, AREAS + forcings + reads)),
        places=np.zeros((WIDTH, 2), np.int32),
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
