"""Allocate the lanes."""

from typing import TypeVar

import numpy as np

from thetasweep.kernels.algorithms.direct.codegen import write_step
from thetasweep.kernels.algorithms.direct.schedule import AREAS, SEGMENTS
from thetasweep.kernels.algorithms.direct.state import TRIES, Lanes
from thetasweep.kernels.core.state import State
from thetasweep.kernels.lowering.lowered import LoweredModel
from thetasweep.kernels.native.memory import aligned_zeros
from thetasweep.kernels.native.vectors import WIDTH
from thetasweep.kernels.process.continuous import STAGES

WORTHWHILE = 0.3  # a step with strides is about twice as slow, and in all lanes
S = TypeVar("S", bound=State)
L = TypeVar("L", bound=Lanes)


def new_lanes(model: LoweredModel, kind: type[L], state: S) -> tuple[L, list[S]]:
    """With a copy of a new state for each lane."""

    def rows(count: int) -> np.ndarray:
        return aligned_zeros((count, WIDTH), np.float64)

    _, slots = write_step(model)
    state.tests_conditions = True
    states = state.copies(WIDTH)
    species, clock = model.tables.species, rows(TRIES + 1)
    forcings, reads = len(model.tables.forcings), len(model.tables.forcing_reads)
    lanes = kind(
        first=states[0],
        states=[state.address for state in states],
        worthwhile=WORTHWHILE,
        clock=clock,
        stream=aligned_zeros((4, WIDTH), np.uint64),
        counts=rows(species),
        lows=rows(species),
        highs=rows(species),
        truth=rows(len(model.tested)),
        values=rows(len(slots)),
        lengths=rows(len(model.channels) * model.tables.strides),
        slots=slots,
        tallies=rows(len(model.tables.counted)),
        solution=rows(3 * len(state.solution)),
        slopes=rows(STAGES * (len(state.solution) + 1)),
        longest_step=model.tables.times[-1] or 1.0,
        forcing=rows(2 * forcings),
        segments=np.zeros((WIDTH, SEGMENTS if forcings else 0, 1 + 2 * forcings)),
        schedules=np.zeros((WIDTH, AREAS + forcings + reads)),
        positions=np.zeros((WIDTH, 2), np.int32),
    )
    return lanes, states
