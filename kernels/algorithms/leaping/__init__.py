"""Tau-leaping, which fires many events at once."""

import numpy as np

from thetasweep.kernels.algorithms.algorithm import Algorithm
from thetasweep.kernels.algorithms.leaping import step
from thetasweep.kernels.algorithms.leaping.state import Leaping
from thetasweep.kernels.algorithms.thinning.allocation import new_thinning, untouched_bytes
from thetasweep.kernels.lowering.assemble import LoweredModel


def _allocate(model: LoweredModel) -> tuple[Leaping, list[Leaping]]:
    state = new_thinning(model, Leaping)
    cells = len(state.cells)
    state.leap_rates, state.flux = np.zeros(len(state.weights)), np.zeros((cells, 3))
    state.reach, state.leap_change = np.zeros(cells, np.int32), np.zeros(cells, np.int64)
    state.firings_that_pay = step.FIRINGS_THAT_PAY
    return state, [state]


LEAPING = Algorithm(
    name="leaping",
    methods=("tau",),
    allocate=_allocate,
    step=lambda model: step.step,
    untouched_bytes=lambda model: untouched_bytes(model, share_if_crowded=0.0),
)
