"""The rejection SSA of Thanh, Priami and Zunino (2014): the exact algorithm for any model.

Each count has a fluctuation interval around it, and each channel a bound on its rate that holds
throughout those intervals. Trials arrive at the sum of the bounds. A trial fires with probability
rate / bound, and otherwise only time passes. Most events leave every count inside its interval, so
they change no bound.

Start reading at `step`. `bounds` computes the bounds, `strategies` draws trials from them, `plan`
chooses a strategy, and `tuning` sets the widths of the intervals.
"""

from thetasweep.kernels.algorithms.algorithm import Algorithm
from thetasweep.kernels.algorithms.rejection import allocation, step
from thetasweep.kernels.algorithms.rejection.state import Rejection

REJECTION = Algorithm(
    name="rejection",
    methods=("ssa", "split"),
    allocate=lambda model: (state := allocation.new_rejection(model, Rejection), [state]),
    step=lambda model: step.step,
    untouched_bytes=allocation.untouched_bytes,
)
