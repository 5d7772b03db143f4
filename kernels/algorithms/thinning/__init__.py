"""Thinning: the exact algorithm for any model."""

from thetasweep.kernels.algorithms.algorithm import Algorithm
from thetasweep.kernels.algorithms.thinning import allocation, step
from thetasweep.kernels.algorithms.thinning.state import Thinning

THINNING = Algorithm(
    name="thinning",
    methods=("ssa", "split"),
    allocate=lambda model: (state := allocation.new_thinning(model, Thinning), [state]),
    step=lambda model: step.step,
    untouched_bytes=allocation.untouched_bytes,
)
