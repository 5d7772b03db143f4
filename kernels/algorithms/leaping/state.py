"""What leaping adds to the state of the rejection SSA, which takes its single events."""

from typing import Annotated

import numpy as np

from thetasweep.kernels.algorithms.stepping import Stepping
from thetasweep.kernels.native.structs import ANY, Floats, Ints, Layout, Longs

DRIFT, SPREAD, TURNOVER = range(3)  # the columns of `Leaping.flux`


class Leaping(Stepping):
    leap_rates: Floats  # by entry; for a critical one, minus a bound of its rate
    leap_firings: Longs
    owed: Floats  # by entry: the part of its corrections that has not yet made a whole firing
    reach: Ints  # by pool: how far its count may move in this leap
    flux: Annotated[np.ndarray, Layout("float64", (ANY, 3))]
    leap_change: Longs
    leap_tallies: Longs  # what the leap will add to `tallies`
    firings_that_pay: float
    shares: Floats  # by species: of its count, the most that its reach may be
    stride_cost: float
    leap_tries: int  # in this run
    leaps: int  # how many have been taken, and the firings that they have held
    leapt: int
