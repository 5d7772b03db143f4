"""The compiled forms of the rule in `models.netting`. No other kernel compares a count with Θ."""

from __future__ import annotations

import numpy as np

from thetasweep.kernels.core.helpers import INF, row
from thetasweep.kernels.core.state import State
from thetasweep.kernels.core.tables import MAX_COUNT
from thetasweep.kernels.native.jit import inline
from thetasweep.kernels.native.vectors import Vector, ceil, ones_if, select


@inline
def reaches(count: Vector, theta: Vector) -> Vector:
    return count >= theta


@inline
def net(a: Vector, b: Vector, reached: Vector) -> tuple[Vector, Vector]:
    """The rates of an opposing pair, given whether all its counts reach Θ. Scalars or vectors."""
    both = select(reached, select(a < b, a, b), 0.0)
    return a - both, b - both


@inline
def may_net(s: State) -> bool:
    return s.values[s.tables.theta_slot] < INF


@inline
def all_reach_theta(s: State, site: int, channel: int, counts: np.ndarray, column: int) -> bool:
    """Whether every count that a reaction channel changes reaches Θ, in a table by cell."""
    tables, lowest = s.tables, MAX_COUNT
    for at in row(tables.changes, channel, 2):
        lowest = min(lowest, counts[site * tables.species + tables.changes[at], column])
    return reaches(lowest, s.values[tables.theta_slot])


@inline
def exact_up_to(theta: float) -> int:
    """The highest count that does not reach Θ. Hops use this, to stay in whole numbers."""
    return int(min(ceil(theta) - 1.0, MAX_COUNT))


@inline
def is_netted(count: int, up_to: int) -> bool:
    return count > up_to


@inline
def matched(a: int, b: int, up_to: int) -> int:
    """What netting takes from a hop's rate, in particles: b if both counts reach Θ, or else 0.

    It subtracts counts for rates, which is right because both directions share one constant.
    """
    return b & ones_if((up_to - a) & (up_to - b) < 0)


@inline
def most_unmatched(a_low: int, a_high: int, b_low: int, up_to: int) -> int:
    """The most that a - matched(a, b) can be, and at least 0, for a and b in these ranges."""
    return max(a_high - b_low, 0) if is_netted(min(a_low, b_low), up_to) else a_high


@inline
def room_beside_theta(count: int, theta: float) -> int:
    """How far a count may move either way, and stay on its side of Θ."""
    up_to = exact_up_to(theta)
    return count - up_to - 1 if is_netted(count, up_to) else up_to - count
